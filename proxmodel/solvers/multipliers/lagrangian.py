"""The augmented Lagrangian of a composite problem, and a Newton step on it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from proxmodel.composite import Composite
from proxmodel.linalg.scaling import one_row, row_sizes, typical_sizes
from proxmodel.linops import Array, Gather
from proxmodel.solvers.multipliers.newton_system import NewtonSystem
from proxmodel.solvers.multipliers.pieces import pieces_of, scale_hints
from proxmodel.solvers.multipliers.slope_search import slope_search


class Iterate(NamedTuple):
    """x, with each piece's argument, slope and anchor."""

    x: Array
    arguments: list[Array]
    slopes: list[Array]
    anchors: list[Array]


class Lagrangian:
    """Σ pieces + cᵀx + a ridge around the last point, with the scales of its variables and rows."""

    def __init__(self, problem: Composite) -> None:
        self.size = problem.size
        self.linear = np.zeros(self.size) if problem.linear is None else problem.linear
        self.pieces = pieces_of(problem)
        self.lower, self.upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        self.origin = np.zeros(self.size)  # the kinks and bounds of g, from which sizes count
        for piece in self.pieces:
            if (index := piece.entries) is not None:
                low, high = piece.limits - piece.offset
                self.origin[index] = -piece.offset
                self.lower[index] = np.maximum(self.lower[index], low)
                self.upper[index] = np.minimum(self.upper[index], high)
        self._shapes = [scale_hints(piece, self.origin) for piece in self.pieces]
        cost = [one_row(slopes) for slopes in (self.linear, self._slopes()) if slopes.any()]
        self.resize(typical_sizes(self.size, self._shapes + cost))
        self._highest = 1.0
        self._boost = np.ones(self.size)  # what `follow` has added to the sizes
        self.fixed = self.lower == self.upper
        operators = [piece.operator for piece in self.pieces]
        self.system = NewtonSystem(operators, np.flatnonzero(~self.fixed), self.size)
        self.ridge = np.zeros(self.size)
        self.peaks = np.zeros(self.size)  # the largest that each entry has been

    def resize(self, sizes: Array) -> None:
        """Take these as the typical sizes of the variables."""
        self.sizes = sizes
        for piece, shape in zip(self.pieces, self._shapes, strict=True):
            piece.sizes = row_sizes(shape, sizes)

    def follow(self, iterate: Iterate) -> bool:
        """Let sizes follow the points on curved constraints, where t = eᶻ can be of any size.

        Says whether any has reached a new height.
        """
        boost = np.ones(self.size)
        for piece, anchor in zip(self.pieces, iterate.anchors, strict=True):
            if piece.function.is_curved:
                operator, plain = piece.operator, self.sizes / self._boost
                rows = np.sqrt(operator.row_squares(plain**2)) + np.abs(piece.offset) + 1e-300
                ratios = np.abs(anchor) / rows
                excess = ratios / max(100 * float(np.quantile(ratios, 0.25, method="lower")), 100.0)
                total = operator.column_squares(np.clip(excess, 0.0, 1e60) ** 2 / rows**2)
                if excess.max() > 1:
                    boost = np.fmax(
                        boost, 30 * np.sqrt(total / operator.column_squares(1 / rows**2))
                    )
        if np.abs(np.log10(boost / self._boost)).max() > 0.5:
            self.resize(self.sizes * boost / self._boost)
            self._boost = boost
        is_higher, self._highest = boost.max() > 2 * self._highest, max(self._highest, boost.max())
        return is_higher

    def _slopes(self) -> Array:
        """How steeply the entrywise penalties rise with each variable, which tells its unit."""
        total = np.zeros(self.size)
        for piece in self.pieces:
            if piece.function.labels is None and isinstance(piece.operator, Gather):
                total += piece.operator.column_squares(piece.steepness**2)
        return np.sqrt(total)

    def adopt(self, slopes: list[Array]) -> None:
        """Take these slopes as the multipliers."""
        for piece, slope in zip(self.pieces, slopes, strict=True):
            piece.multiplier = None if piece.multiplier is None else slope

    def at(self, x: Array, arguments: list[Array] | None = None) -> Iterate:
        """Every piece's response at x."""
        if arguments is None:
            arguments = [piece.operator.matvec(x) + piece.offset for piece in self.pieces]
        responses = [p.respond(z) for p, z in zip(self.pieces, arguments, strict=True)]
        return Iterate(x, arguments, [r[0] for r in responses], [r[1] for r in responses])

    def force(self, iterate: Iterate) -> Array:
        """c + Σ Kᵀ slope: the gradient without the ridge, and zero at an optimum."""
        total = self.linear.copy()
        for piece, slope in zip(self.pieces, iterate.slopes, strict=True):
            total += piece.operator.rmatvec(slope)
        return total

    def newton_step(self, iterate: Iterate, gradient: Array) -> tuple[Iterate, float]:
        """The minimum along the Newton direction, and the step's length as a share of it."""
        triples = zip(self.pieces, iterate.arguments, iterate.anchors, strict=True)
        hessians = [piece.hessian(z, anchor) for piece, z, anchor in triples]
        direction = self.system.solve(self.ridge, hessians, -gradient)
        images = [piece.operator.matvec(direction) for piece in self.pieces]
        first = float(gradient @ direction)
        if not -np.inf < first < 0:
            return iterate, 0.0
        stiffness = float(direction @ (self.ridge * direction))

        def trial(share: float) -> tuple[Iterate, float]:
            # Arguments move by increments, which keeps small residuals free of rounding noise.
            arguments = [z + share * dz for z, dz in zip(iterate.arguments, images, strict=True)]
            moved = self.at(iterate.x + share * direction, arguments)
            slope = first + share * stiffness
            for dz, new, old in zip(images, moved.slopes, iterate.slopes, strict=True):
                slope += float(dz @ (new - old))
            return moved, (slope / -first if self._is_inside(moved) else np.nan)

        moved, share = slope_search(trial, iterate)
        for piece, hessian, dz, old, new in zip(
            self.pieces, hessians, images, iterate.slopes, moved.slopes, strict=True
        ):
            if piece.multiplier is not None:
                piece.dual = piece.function.next_dual(piece.dual, old + hessian.apply(dz), new)
        return moved, share

    def _is_inside(self, iterate: Iterate) -> bool:
        """Whether the smooth pieces that have a domain but no prox are inside it."""
        return all(
            np.isfinite(piece.function.value(z))
            for piece, z in zip(self.pieces, iterate.arguments, strict=True)
            if piece.multiplier is None and not piece.function.is_quadratic
        )
