"""The error of a primal-dual point of any composite problem, free of the model's units.

Every slope yₖ is a subgradient at its anchor pₖ, so Σ φₖ(pₖ) + yₖᵀ(Kₖx + cₖ − pₖ) + cᵀx is an
affine function under F. Its distance below F at x, plus what its slope could gain over a distance
the size of x, estimates F(x) − F*.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from proxmodel.certify.gap import EPSILON
from proxmodel.composite import Composite
from proxmodel.linops import Array, Explicit, Gather
from proxmodel.objective.separable import Separable
from proxmodel.solvers.monitor import Outcome
from proxmodel.solvers.multipliers.lagrangian import Iterate, Lagrangian
from proxmodel.solvers.multipliers.pieces import Piece
from proxmodel.solvers.stopping import MARGIN, ROUNDING, relative


class KKTError:
    """An iterate, moved into the domain of g by one prox, and how far it is from optimal."""

    def __init__(
        self,
        problem: Composite,
        g: Separable,
        lagrangian: Lagrangian,
        iterate: Iterate,
        force: Array,
        least_size: float,
    ) -> None:
        self.lagrangian, self.iterate, self.force = lagrangian, iterate, force
        self.subgradients, self.duals = _multipliers(problem, lagrangian, iterate, force)
        self.x = x = _settle(g, lagrangian, iterate, self.subgradients)
        sizes, lagrangian.peaks = lagrangian.sizes, np.maximum(lagrangian.peaks, np.abs(iterate.x))
        # How large x is, as a multiple of its typical size.
        moved = np.abs(x - lagrangian.origin)
        self.size = max(float(np.sqrt(np.mean((moved / sizes) ** 2))), least_size)
        reach = np.where(lagrangian.fixed, 0.0, np.maximum(moved, self.size * sizes))
        self.dual = float(np.abs(force) @ reach)
        # What is forgiven must not grow with a size that x has never had.
        self._modest = np.maximum(np.abs(x), np.minimum(reach, lagrangian.peaks))

        varying = float(lagrangian.linear @ x)
        self.floor = -np.inf if lagrangian.linear.any() else 0.0
        self._outside: list[tuple[Piece, float]] = []
        self.primal = self.infeasibility = curvature = 0.0
        # The size of the objective's parts. Multipliers stay out of it, as they may be wild.
        self.work = float(np.abs(lagrangian.linear) @ self._modest)
        self.arguments = [piece.operator.matvec(x) + piece.offset for piece in lagrangian.pieces]
        for piece, z, y, anchor in zip(
            lagrangian.pieces, self.arguments, iterate.slopes, iterate.anchors, strict=True
        ):
            function, rows = piece.function, self.size * piece.sizes
            value = function.value(z)
            if value == np.inf and piece.multiplier is not None:  # on the very edge of a domain
                self._outside.append((piece, float(np.abs((z - anchor) / piece.sizes).max())))
                values = function.values(z)
                value = float(np.where(values < np.inf, values, function.values(anchor)).sum())
            varying += value
            self.floor += function.minimum
            self.work += abs(value) if np.isfinite(value) else 0.0
            if piece.multiplier is None:
                self.primal += abs(float((function.gradient(z) - y) @ (z - anchor)))
                moved = z - piece.offset
                self.work += float(np.abs(y) @ np.abs(moved))
                curvature += float(function.hessian(z).diagonal() @ moved**2)
                continue
            self.primal += abs(value - function.value(anchor))
            self.primal += float(np.abs(y) @ np.abs(z - anchor))
            if function.labels is not None or not function.is_indicator:
                # y = ρ(v − p) is a subgradient only to within the rounding of p, times ρ.
                counts = y != 0 if function.is_indicator else 1.0
                self.dual += EPSILON * float((piece.penalty * counts) @ anchor**2)
            if piece.domain is None:
                self.work += float(np.abs(y) @ np.sqrt(piece.operator.row_squares(self._modest**2)))
            elif function.is_smooth:
                self.work += float(np.abs(y) @ np.abs(anchor))
            if piece.domain is not None and piece.owner[0] != "blocks":
                excess = np.abs(z - piece.domain.prox_near(z, piece.penalty, anchor))
                own = _own_sizes(piece, x, y)
                # A row whose terms all fall to zero is measured by what they have been.
                seen = np.sqrt(piece.operator.row_squares(lagrangian.peaks**2))
                least = np.clip(seen, 1e-6 * rows, 1e-3 * rows) + 1e-100 * piece.sizes
                worst = (excess / np.maximum(own, least)).max()
                self.infeasibility = max(self.infeasibility, float(worst))

        self.varying, self.objective = varying, varying + problem.constant
        self.scale = min(abs(self.objective), abs(varying), self.work + curvature)
        self.bound = self.primal + self.dual
        if self.bound < 1e-100 * lagrangian.ridge[0] * sizes[0] ** 2:  # a stand-in for zero
            self.bound = 0.0
        self.residual = max(relative(self.bound, self.scale), self.infeasibility)
        self._parts = self.work
        # Far along a ray that leads down for ever, curvature would make any error look like noise.
        self.work += curvature if self.floor > -np.inf else min(curvature, 1e4 * self.work)
        # The residual again, but forgiving an objective that is zero only by cancellation.
        forgiving = max(self.scale, 1e-4 * self.work)
        self.progress = max(relative(self.bound, forgiving), self.infeasibility)

    def outcome(self, status: str) -> Outcome:
        """This point as the end of a solve. Its bound is a true gap if the force is rounding."""
        noise, subgradients, duals = ROUNDING * self.work, self.subgradients, self.duals
        gap = self.bound + noise if self.dual <= 10 * noise else None
        if self.varying - self.floor < self.bound and self._is_at_floor(1e-11):
            # Nothing pushes on anything here, so zero is the better multiplier.
            subgradients, duals = [0 * s for s in subgradients], [0 * y for y in duals]
            gap = max(self.varying - self.floor, 0.0)
        return Outcome(
            status,
            self.x,
            self.residual,
            self.objective,
            subgradients=subgradients,
            duals=duals,
            magnitude=self.work + 1e11 * (self.primal + self._noise(1e-11)),
            reach=np.maximum(np.abs(self.x), 1e-3 * self.size * self.lagrangian.sizes),
            gap=gap,
        )

    def unbalanced(self, tol: float) -> Array:
        """Mask of the variables whose forces do not cancel, judged without the typical sizes.

        A variable whose size was underestimated hardly moves, and adds nothing to `dual`. This
        test compares its net force with the forces on it instead.
        """
        lagrangian, scale = self.lagrangian, max(self.scale, 1e-4 * self.work)
        units, limits = lagrangian.linear**2, []
        for piece, z, y in zip(lagrangian.pieces, self.arguments, self.iterate.slopes, strict=True):
            if piece.function.is_indicator:
                limits.append((piece.operator, y))
                continue
            squares = y * y + piece.steepness**2
            if piece.multiplier is None:
                squares = squares + scale * piece.function.hessian(z).diagonal()
            units = units + piece.operator.column_squares(squares)
        # A constraint counts where it pushes noticeably on a variable that the objective reaches.
        inverse, total = np.where(units > 0, 1 / units, 0.0), units
        for operator, y in limits:
            is_felt = y * y * operator.row_squares(inverse) > 1e-8
            total = total + operator.column_squares(y * y * is_felt)
        return (self.force**2 > max(1e-4 * tol, 1e-12) * total) & (total > 0) & ~lagrangian.fixed

    def is_clearly_below(self, other: KKTError, tol: float) -> bool:
        """Whether this point refutes the claim that `other` is optimal."""
        margin = tol * other.scale + 10 * self.primal + ROUNDING * self.work
        return self.infeasibility <= tol and self.varying < other.varying - margin

    def push_inside(self) -> bool:
        """Whether x is just outside a domain, such as a logarithm's. If so, aim further in."""
        for piece, drift in self._outside:
            inward = piece.function.interior_point()
            if inward is not None:
                piece.margin = (
                    piece.margin + max(3 * drift, 1e-14 * self.size) * inward * piece.sizes
                )
        return bool(self._outside)

    def is_optimal(self, tol: float, decrease: float) -> bool:
        """Whether the promise holds with room to spare."""
        is_settled = decrease <= tol * self.scale + ROUNDING * self.work
        if self.residual <= MARGIN * tol and is_settled and not self.unbalanced(tol).any():
            return True
        # No multiplier weighs a violation here, so only rounding may be left of it.
        return self.infeasibility <= 1e-14 and self._is_at_floor(4e-15)

    def is_optimal_at_last(self, tol: float, decrease: float) -> bool:
        """The same for a solver that can get no further, with rounding forgiven."""
        if not self.infeasibility <= 0.1 * tol:
            return False
        if self.infeasibility <= 1e-12 and self._is_at_floor(1e-13):
            return True
        if self.scale <= 1e-11 * self._parts:  # zero, by cancellation
            forgiven = 1e-12 * self.work
        else:  # data at a large common level has a huge curvature, which must not excuse all error
            forgiven = min(4e-15 * self.work, 4e-15 * self._parts + 1e-3 * self.scale)
        allowed = 0.1 * tol * self.scale + forgiven
        return (
            self.bound <= allowed
            and decrease <= allowed + self._noise(1e-13)
            and not self.unbalanced(tol).any()
        )

    def _is_at_floor(self, rounding: float) -> bool:
        """Whether every term is at its own minimum, as in an exact fit."""
        return self.floor > -np.inf and self.varying - self.floor <= self._noise(rounding)

    def _noise(self, rounding: float) -> float:
        """How far the objective moves when every argument moves by `rounding` of its size."""
        noise = rounding * float(np.abs(self.lagrangian.linear) @ np.abs(self.x))
        for piece, z, size in zip(
            self.lagrangian.pieces, self.arguments, self._row_sizes, strict=True
        ):
            function = piece.function
            nudge = rounding * size * np.cos(np.arange(len(z)))
            changes = np.abs(function.values(z + nudge) - function.values(z))
            noise += float(changes[np.isfinite(changes)].sum())
            if function.is_quadratic and isinstance(hessian := function.hessian(z), Explicit):
                noise += 0.01 * rounding * float(hessian.diagonal() @ z**2)
        return noise if self.floor > -np.inf else min(noise, 1e-8 * self.work)

    @cached_property
    def _row_sizes(self) -> list[Array]:
        squares = np.maximum(np.abs(self.x), 1e-2 * self._modest) ** 2
        pieces = self.lagrangian.pieces
        return [np.sqrt(p.operator.row_squares(squares)) + np.abs(p.offset) for p in pieces]


def _own_sizes(piece: Piece, x: Array, y: Array) -> Array:
    """The size of the terms in each row of a constraint whose slope is y."""
    operator, labels = piece.operator, piece.function.labels
    own = np.sqrt(operator.row_squares(x * x)) + np.abs(piece.offset)
    if not piece.function.is_curved or labels is None:
        return own
    # The constant in φ(z) ≤ 0 has no terms but those of φ, which are about ∂φ/∂zᵢ · zᵢ.
    is_bound = piece.is_constant & (y != 0)
    return np.where(is_bound, np.bincount(labels, np.abs(y) * own)[labels] / np.abs(y), own)


def _multipliers(
    problem: Composite, lagrangian: Lagrangian, iterate: Iterate, force: Array
) -> tuple[list[Array], list[Array]]:
    """The subgradient of each block and of each coupled term, gathered from their pieces."""
    totals = {
        "blocks": [
            np.where(lagrangian.fixed, -force, 0.0)[block.index] for block in problem.blocks
        ],
        "coupled": [np.zeros(term.function.size) for term in problem.coupled],
    }
    for piece, slope in zip(lagrangian.pieces, iterate.slopes, strict=True):
        kind, index = piece.owner
        if kind in totals:
            totals[kind][index] += slope if piece.link is None else piece.link.rmatvec(slope)
    return totals["blocks"], totals["coupled"]


def _settle(g: Separable, lagrangian: Lagrangian, iterate: Iterate, slopes: list[Array]) -> Array:
    """prox_g(x + s/ρ), which is x at an optimum and has exact zeros and constraints anywhere."""
    x, metric = iterate.x.copy(), np.zeros(g.size)
    for piece, anchor in zip(lagrangian.pieces, iterate.anchors, strict=True):
        operator = piece.operator
        if piece.owner[0] == "blocks":
            metric += operator.column_squares(piece.penalty)
        elif piece.owner[0] == "smooth" and isinstance(operator, Gather):
            # An entry that a logarithm reads takes the anchor's value, which is inside the domain.
            read = operator.values != 0
            x[operator.index[read]] = (anchor + piece.margin - piece.offset)[
                read
            ] / operator.values[read]
    x = np.where(lagrangian.fixed, lagrangian.lower, x)
    if not g.blocks:
        return x
    metric = g.tie(np.where(metric > 0, metric, lagrangian.ridge))
    for block, slope in zip(g.blocks, slopes, strict=True):
        x[block.index] += slope / metric[block.index]
    return g.prox(x, metric)
