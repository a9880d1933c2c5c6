"""What a problem keeps from one solve to the next."""

from __future__ import annotations

from itertools import pairwise

from proxmodel.linops import Array
from proxmodel.objective.smooth import Point
from proxmodel.solvers.multipliers.lagrangian import Iterate, Lagrangian
from proxmodel.solvers.working_set.curvature import Curvature


class Workspace:
    """Gram matrices, which are tied to the data they came from, and starting guesses."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        """Start cold, so that the next solve repeats a first one exactly."""
        self.curvature = Curvature()
        self.x: Array | None = None  # auxiliary variables included
        self.point: Point | None = None  # with its gradient, which holds while f is the same
        self._starts: list[Array] = []
        self.multipliers: list[tuple[tuple[str, int], Array]] | None = None

    def trend(self, start: Array) -> list[Array]:
        """Note where a solve starts, and return the moves between the last few starts."""
        self._starts = [x for x in self._starts[-2:] if len(x) == len(start)] + [start]
        return [later - earlier for earlier, later in pairwise(self._starts)]

    def remember(self, lagrangian: Lagrangian, iterate: Iterate) -> None:
        """Keep the iterate's multipliers."""
        pairs = zip(lagrangian.pieces, iterate.slopes, strict=True)
        self.multipliers = [(piece.owner, slope) for piece, slope in pairs]

    def restore(self, lagrangian: Lagrangian) -> bool:
        """Start from the kept multipliers, if the problem still has the same pieces."""
        kept, self.multipliers = self.multipliers or [], None
        shapes = [(piece.owner, piece.function.size) for piece in lagrangian.pieces]
        if not kept or shapes != [(owner, len(y)) for owner, y in kept]:
            return False
        lagrangian.adopt([y for _, y in kept])
        return True
