"""Which entries a round works on: those that are free, and those that most want to move."""

from __future__ import annotations

import numpy as np

from proxmodel.linops import Array
from proxmodel.objective.separable import Separable
from proxmodel.objective.smooth import Point

_LEAST, _LEAST_IF_SMALL = 120, 25  # new entries a round
_FEW = 250  # entries of a small quadratic model, which cost less all at once than in rounds
_GROWTH = 0.7  # the same, as a share of the free entries, if that is more
_NEARLY = 1.1  # an entry that would move under this multiple of its force may as well come too
_SPARE, _SPARE_IF_WARM = 10, 40  # such entries; along a path, more let a set serve several points


class WorkingSet:
    """The present `entries`, and whether they hold every violator."""

    def __init__(self, g: Separable, is_small: bool, is_quadratic: bool, is_tall: bool) -> None:
        self.g, self._least = g, _LEAST_IF_SMALL if is_small else _LEAST
        # With tall data, or a given matrix, the whole Hessian spares all further passes.
        self._suits_whole = is_quadratic and is_tall and not is_small
        if is_small and is_quadratic and g.size <= _FEW and g.kernel_form is not None:
            self._least = g.size
        self.entries, self.is_complete = np.zeros(0, np.intp), False

    def holds(self, point: Point) -> bool:
        """Whether nothing outside the set wants to move."""
        if len(self.entries) in (0, self.g.size):
            return len(self.entries) > 0
        scores = self.g.violation_at(point)
        return np.count_nonzero(scores[self.entries]) == np.count_nonzero(scores)

    def adopt(self, g: Separable, x: Array) -> bool:
        """Go on with another g, if that has the same blocks and rests on the entries left out."""
        if not (g.has_faces and _outline(g) == _outline(self.g)):
            return False
        self.g = g
        if len(self.entries) == g.size:
            return True
        free = g.free(x)
        return np.count_nonzero(free) == np.count_nonzero(free[self.entries])

    def renew(self, point: Point, is_warm: bool) -> None:
        """Choose the set for the next round."""
        size, last = self.g.size, len(self.entries)
        if last < size or not self._suits_whole:
            self.entries, self.is_complete = choose_entries(
                point, self.g, self._least, last, is_warm
            )
        if self._suits_whole and last and 4 * len(self.entries) > size:
            self.entries, self.is_complete = np.arange(size), True


def _outline(g: Separable) -> list[tuple[type, int]]:
    return [(type(block.function), block.function.size) for block in g.blocks]


def choose_entries(
    point: Point, g: Separable, least: int, last: int, is_warm: bool
) -> tuple[Array, bool]:
    """The free entries and the worst violators, and whether that is every violator."""
    if not g.can_rest or g.size <= least:
        return np.arange(g.size), True
    chosen = g.free(point.x)
    count = int(np.count_nonzero(chosen))
    is_full = count > 0.9 * last > 0  # the last set was far too small
    room = max(least, int(_GROWTH * count * (2 if is_full else 1)))
    violators = _worst(g.violation_at(point), chosen, room)
    chosen[violators] = True
    if 0 < len(violators) < room // 2:
        spare = min(room - len(violators), (_SPARE_IF_WARM if is_warm else _SPARE) + count // 4)
        nearly = _NEARLY**3 if is_warm else _NEARLY
        chosen[_worst(g.violation(point.x, -nearly * point.gradient), chosen, spare)] = True
    chosen[0] |= count + len(violators) == 0
    return np.flatnonzero(chosen), len(violators) < room


def _worst(scores: Array, excluded: Array, count: int) -> Array:
    """About `count` entries with the largest positive scores; ties stay together."""
    candidates = np.flatnonzero((scores > 0) > excluded)
    if len(candidates) <= count:
        return candidates
    scores = scores[candidates]
    return candidates[scores >= np.partition(scores, -count)[-count]]
