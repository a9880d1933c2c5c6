"""How far a point and its multipliers are from the optimality conditions.

Each multiplier yₖ gives an affine function under its term: φₖ(z) ≥ yₖᵀz − φₖ*(yₖ). Adding them up,

    F(x) − F* ≤ Σ [φₖ(zₖ) + φₖ*(yₖ) − yₖᵀzₖ]  +  rᵀ(x − x*),     r = c + Σ Kₖᵀyₖ.
                  the gap                         the imbalance

g takes as much of the force r as it can bear. If that is all of it, the bound is a true gap.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from proxmodel.certify.claims import Candidate
from proxmodel.certify.tolerances import (
    EPSILON,
    PROJECTED,
    RESOLUTION,
    ROUNDING,
    TRUSTED_MULTIPLIERS,
    UNBALANCED,
    VANISHED,
    ZERO,
)
from proxmodel.composite import Composite, Term
from proxmodel.linops import Array
from proxmodel.objective.recession import steepness
from proxmodel.objective.sizes import Sizes


@dataclass(frozen=True)
class Errors:
    """The measurements on which `optimal` is decided. All but the first are in objective units."""

    infeasibility: float  # the worst violation, over the size of that constraint's terms
    gap: float
    imbalance: float  # what the leftover force could gain over a distance the size of x
    objective: float
    scale: float  # the objective, with or without its constant: whichever is smaller
    work: float  # what the objective's own forces do over that distance
    magnitude: float  # of the terms that cancel in the objective

    @property
    def residual(self) -> float:
        """One number for the relative error."""
        scale = self.scale if self.scale > ZERO * self.magnitude else self.magnitude
        error = relative(self.gap + self.imbalance, min(scale, self.work or np.inf))
        return max(error, self.infeasibility)


def relative(error: float, scale: float) -> float:
    """error / scale, where 0/0 is 0 and NaN is inf."""
    if error == 0:
        return 0.0
    return error / scale if scale > 0 and error >= 0 else np.inf


class Placed:
    """A term at x: its argument, the size of each row's terms, and the nearest allowed point."""

    def __init__(self, term: Term, x: Array) -> None:
        self.term, self.function = term, term.function
        self.z = term.argument(x)
        self.sizes = np.sqrt(term.operator.row_squares(x * x)) + np.abs(term.offset)
        self.inside = self.function.retract(self.z)
        self.excess = np.abs(self.z - self.inside)
        self.value = self.function.value(self.inside)

    def violation(self, least: Array | float = 0.0) -> float:
        """The worst excess over the size of its terms, which count as at least `least`."""
        if not self.excess.any():
            return 0.0
        sizes = self.function.shared_sizes(self.inside, np.maximum(self.sizes, least))
        return float(np.max(self.excess / sizes, where=self.excess != 0, initial=0.0))

    def tangent(self, anchor: Array, slope: Array) -> Tangent:
        """The multiplier nearest to `slope` that the function allows, and its share of the gap."""
        slope, height = self.function.tangent(anchor, slope)
        gap = abs(self.value - height - float(slope @ (self.inside - anchor)))
        return Tangent(slope, gap + float(np.abs(slope) @ self.excess))

    def sway(self, share: float) -> float:
        """How far the value moves when every row moves by that share of its terms."""
        function, nudge = self.function, share * self.sizes * np.cos(np.arange(len(self.z)))
        change = np.abs(function.values(self.inside + nudge) - function.values(self.inside))
        return float(change[np.isfinite(change)].sum())


class Tangent(NamedTuple):
    """A verified multiplier."""

    slope: Array
    gap: float


class Standing:
    """A point of any composite form, before its multipliers are looked at."""

    def __init__(self, problem: Composite, x: Array, sizes: Sizes) -> None:
        self.problem, self.x, self.sizes = problem, x, sizes
        self.placed = [Placed(term, x) for term in problem.terms]
        self.blocks = range(len(problem.smooth), len(problem.smooth) + len(problem.blocks))
        self.cost = np.zeros(problem.size) if problem.linear is None else problem.linear
        self.varying = float(self.cost @ x) + sum(term.value for term in self.placed)

    @cached_property
    def moved(self) -> Array:
        """|x|, or its distance from the kinks and bounds of g if that is less."""
        return np.minimum(np.abs(self.x), np.abs(self.x - self.sizes.origin))

    @cached_property
    def level(self) -> float:
        """How large that is, as a multiple of the typical sizes that the data suggests."""
        return float(np.sqrt(np.mean((self.moved / self.sizes.variables) ** 2)))

    @cached_property
    def reach(self) -> Array:
        """The same, but no less than each entry's typical size in a point as large as this one."""
        return np.maximum(self.moved, (self.level or 1.0) * self.sizes.variables)

    def usual_sizes(self, term: Placed) -> Array:
        """The size of each row's terms if every entry were at its reach."""
        return np.sqrt(term.term.operator.row_squares(self.reach**2))

    @cached_property
    def infeasibility(self) -> float:
        """The worst violation of a constraint. One in g must hold to rounding, or counts as inf."""
        worst = 0.0
        for k, term in enumerate(self.placed):
            if (violation := term.violation()) > ROUNDING:
                violation = term.violation(VANISHED * self.usual_sizes(term))
            if k in self.blocks:
                violation = 0.0 if violation <= PROJECTED else np.inf
            worst = max(worst, violation)
        return worst if np.isfinite(self.varying) else np.inf


class Balance:
    """The point with its multipliers, once each is verified and g has taken what force it can."""

    def __init__(self, standing: Standing, candidate: Candidate) -> None:
        self.standing, placed = standing, standing.placed
        offers = list(zip(candidate.anchors, candidate.slopes, strict=True))
        tangents, self.force = {}, standing.cost.copy()
        for k, term in enumerate(placed):
            if k not in standing.blocks:
                tangents[k] = term.tangent(*offers[k])
                if (
                    term.function.is_indicator
                    and tangents[k].gap > abs(tangents[k].slope) @ term.sizes
                ):
                    tangents[k] = Tangent(0 * term.z, 0.0)  # a limit that far off is best let go
                self.force += term.term.operator.rmatvec(tangents[k].slope)
        for k, block in zip(standing.blocks, standing.problem.blocks, strict=True):
            tangents[k] = self._absorb(placed[k], block.index, *offers[k])
            self.force[block.index] += tangents[k].slope
        self.slopes = [tangents[k].slope for k in range(len(placed))]
        self.gap = sum(tangent.gap for tangent in tangents.values())

    def _absorb(self, term: Placed, index: Array, anchor: Array, offered: Array) -> Tangent:
        """All the force on a block; or, if a far bound makes that dear, the offered subgradient."""
        force = self.force[index]
        options = term.tangent(anchor, -force), term.tangent(anchor, offered)
        if options[0].gap <= 2 * options[1].gap:
            return options[0]
        reach = self.standing.reach[index]
        return min(options, key=lambda t: t.gap + float(np.abs(force + t.slope) @ reach))

    @cached_property
    def forces(self) -> Array:
        """The size of the forces on each variable, before they cancel."""
        standing = self.standing
        return np.hypot(gross_forces(standing.problem.terms, self.slopes), standing.cost)

    @cached_property
    def pushes(self) -> float:
        """The size of the terms of the Lagrangian."""
        pairs = zip(self.standing.placed, self.slopes, strict=True)
        return sum(float(np.abs(y) @ term.sizes) for term, y in pairs)

    @cached_property
    def reach(self) -> Array:
        """How far each entry may have to move: its typical size, with two checks on that guess."""
        standing, forces = self.standing, self.forces
        # No variable outweighs all the terms of the Lagrangian.
        most = np.where(forces > 0, (self.pushes or np.inf) / forces, np.inf)
        reach = np.maximum(standing.moved, np.minimum(standing.reach, most))
        # One whose own forces do not cancel can go on until the objective feels it.
        if (is_unbalanced := np.abs(self.force) > UNBALANCED * forces).any():
            pull = self._objective_pull()
            felt = np.where(is_unbalanced & (pull > 0), abs(standing.varying) / pull, 0.0)
            reach = np.maximum(reach, felt)
        return reach

    def _objective_pull(self) -> Array:
        """For each variable, the slopes that the objective has, or would have after a long move."""
        standing, squares = self.standing, self.standing.cost**2
        for term, y in zip(standing.placed, self.slopes, strict=True):
            if not (function := term.function).is_indicator:
                rows = y * y + steepness(function) ** 2
                if function.is_smooth:
                    rows = rows + abs(standing.varying) * function.hessian(term.inside).diagonal()
                squares = squares + term.term.operator.column_squares(rows)
        return np.sqrt(squares)

    def errors(self) -> Errors:
        """The measurements."""
        standing, reach, costs = self.standing, self.reach, np.abs(self.standing.cost)
        work, bending, own = float(costs @ reach), 0.0, float(costs @ np.abs(standing.x))
        for term, y in zip(standing.placed, self.slopes, strict=True):
            if not (function := term.function).is_indicator:
                sizes = np.sqrt(term.term.operator.row_squares(reach**2))
                work += float(np.abs(y) @ sizes) + (
                    abs(term.value) if function.is_homogeneous else 0
                )
                own += term.sway(ZERO) / ZERO + function.cancellation(term.inside)
                if function.is_smooth and function.domain() is None:
                    bending += float(function.hessian(term.inside).diagonal() @ sizes**2)
        magnitude = max(own, min(self.pushes, TRUSTED_MULTIPLIERS * max(own, work)))
        gap = self.gap + max(EPSILON * self.pushes - RESOLUTION * magnitude, 0.0)
        imbalance = float(np.abs(self.force) @ reach)
        objective = standing.varying + standing.problem.constant
        scale = min(abs(objective), abs(standing.varying))
        return Errors(
            standing.infeasibility, gap, imbalance, objective, scale, work + bending, magnitude
        )


def gross_forces(terms: Sequence[Term], slopes: Sequence[Array]) -> Array:
    """For each variable, the size of the forces Kᵢⱼyᵢ on it, before they cancel."""
    squares = [t.operator.column_squares(y * y) for t, y in zip(terms, slopes, strict=True)]
    return np.sqrt(sum(squares))
