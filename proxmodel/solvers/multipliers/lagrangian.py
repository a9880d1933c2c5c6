"""The augmented Lagrangian of a composite problem, and a Newton step on it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from proxmodel.linops import Array
from proxmodel.objective.pieces import by_term
from proxmodel.objective.sizes import Sizes
from proxmodel.solvers.multipliers.envelopes import Envelope
from proxmodel.solvers.multipliers.newton_system import NewtonSystem
from proxmodel.solvers.multipliers.slope_search import slope_search


class Iterate(NamedTuple):
    """x, with each piece's argument, slope and anchor."""

    x: Array
    arguments: list[Array]
    slopes: list[Array]
    anchors: list[Array]


class Lagrangian:
    """Σ pieces + cᵀx + a ridge around the last point, with the scales of its variables and rows."""

    def __init__(self, sizes: Sizes) -> None:
        self.problem = problem = sizes.problem
        self.size, self.sizes, self.origin = problem.size, sizes.variables, sizes.origin
        self.linear = np.zeros(self.size) if problem.linear is None else problem.linear
        self.pieces = list(map(Envelope, sizes.pieces, sizes.rows()))
        self.lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        for piece in sizes.pieces:
            if (index := piece.entries) is not None:
                low, high = piece.limits - piece.offset
                self.lower[index] = np.maximum(self.lower[index], low)
                upper[index] = np.minimum(upper[index], high)
        self.fixed = self.lower == upper
        operators = [piece.operator for piece in self.pieces]
        self.system = NewtonSystem(operators, np.flatnonzero(~self.fixed), self.size)
        self.ridge = np.zeros(self.size)

    def multipliers(self, iterate: Iterate) -> tuple[list[Array], list[Array]]:
        """The slope and the anchor of each of the problem's terms."""
        pieces = [envelope.piece for envelope in self.pieces]
        pairs = zip(pieces, iterate.anchors, strict=True)
        known = {piece.owner: anchor for piece, anchor in pairs if piece.link is None}
        terms = enumerate(self.problem.terms)
        anchors = [known[k] if k in known else term.argument(iterate.x) for k, term in terms]
        return by_term(self.problem, pieces, iterate.slopes), anchors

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
