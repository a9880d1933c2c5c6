"""From a subgradient of each term to the dual of each constraint that the user wrote."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from proxmodel.canonicalize.lone import row_duals
from proxmodel.canonicalize.parts import Lowered
from proxmodel.canonicalize.rewrite import Dual
from proxmodel.expressions import Constraint
from proxmodel.expressions.affine import Weights
from proxmodel.linops import Array


def constraints_of(parts: Sequence[Lowered]) -> list[Constraint]:
    """The constraints that get a dual."""
    targets = [dual.target for part in parts for dual in part.duals]
    return [target for target in targets if isinstance(target, Constraint)]


def shaped(total: Array, shape: tuple[int, ...]) -> Any:
    """A flat dual as the user sees it: a new array without −0, or a scalar."""
    return (total + 0.0).reshape(shape)[()]


class _Share(NamedTuple):
    """A `Dual` that names itself and its target by `id`."""

    key: int
    size: int
    rows: tuple[int, slice] | None  # its term, and its place in that
    read: Callable[[Array], Array]
    scale: Weights
    target: int
    owners: (
        tuple[Array, int] | None
    )  # the parent's entry for each of its own, and the parent's size


class Collector:
    """Adds the duals up, children before parents.

    It refers to no constraint. So one may keep it without making a cycle, which would hold the
    model's arrays until Python's next search for garbage.
    """

    def __init__(self, parts: Sequence[Lowered]) -> None:
        self._shares, first = list[_Share](), 0
        for part in parts:
            for dual in reversed(part.duals):
                place, target = None if dual.piece is None else part.places[dual.piece], dual.target
                rows = None if place is None else (first + place[0], place[1])
                owners = None
                if isinstance(target, Dual) and dual.owners is not None:
                    owners = dual.owners, target.size
                own = id(dual), dual.size, rows, dual.read, dual.scale
                if target is not None:
                    self._shares.append(_Share(*own, id(target), owners))
            first += len(part.terms)

    def totals(self, subgradients: Iterable[Array | None]) -> dict[int, Array]:
        """Each constraint's flat dual by its `id`, given a subgradient of each term."""
        normals, totals = list(subgradients), dict[int, Array]()
        for key, size, rows, read, scale, target, owners in self._shares:
            value = totals.pop(key, None)
            if rows is not None and (normal := normals[rows[0]]) is not None:
                value = read(normal[rows[1]])
            value = np.zeros(size) if value is None else value / scale
            if owners is not None:
                value = np.bincount(owners[0], value, owners[1])
            totals[target] = totals[target] + value if target in totals else value
        return totals


class LateDuals:
    """The duals of a model with a lone block, worked out when the first is read."""

    _totals: dict[int, Array] | None = None

    def __init__(
        self,
        collector: Collector,
        spans: Sequence[slice | None],
        factors: Array | None,
        forces: Sequence[Array],
    ) -> None:
        self._collector, self._spans = collector, spans
        self._factors, self._forces = factors, forces

    def of(self, key: int, shape: tuple[int, ...]) -> Any:
        """The dual of the constraint with that `id`."""
        if self._totals is None:
            with np.errstate(all="ignore"):
                rows = row_duals(self._forces[0], self._factors)
                found = [None if span is None else rows[span] for span in self._spans]
                self._totals = self._collector.totals(found)
        return shaped(self._totals[key], shape)
