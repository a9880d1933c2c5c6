"""How far a point and its multipliers are from the optimality conditions.

Each multiplier yₖ gives an affine function under its term: φₖ(z) ≥ yₖᵀz − φₖ*(yₖ). Adding them up,

    F(x) − F* ≤ Σ [φₖ(zₖ) + φₖ*(yₖ) − yₖᵀzₖ]  +  rᵀ(x − x*),     r = c + Σ Kₖᵀyₖ.
                  the gap                         the imbalance

g takes as much of the force r as it can bear. If that is all of it, the bound is a true gap.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from proxmodel.certify.claims import Candidate, Errors
from proxmodel.certify.tolerances import (
    EPSILON,
    FAR,
    NUDGES,
    PROJECTED,
    RESOLUTION,
    TRUSTED_MULTIPLIERS,
    UNBALANCED,
    VANISHED,
    ZERO,
)
from proxmodel.composite import Composite, Term
from proxmodel.linalg.precision import NEAR_EDGE
from proxmodel.linops import Array
from proxmodel.objective.recession import steepness
from proxmodel.objective.sizes import Sizes

_WOBBLE = np.cos(np.arange(4099))  # a prime count, so that it keeps no step with a matrix's rows


class Placed:
    """A term at x: its argument, the size of each row's terms, and the nearest allowed point."""

    _probe: tuple[Array, Array] | None = None  # a direction to nudge the rows in, and their values

    def __init__(self, term: Term, x: Array) -> None:
        self.term, self.function = term, term.function
        self.z = term.argument(x)
        self.sizes = np.sqrt(term.operator.row_squares(x * x)) + np.abs(term.offset)
        self.inside = self.function.retract(self.z)
        self.excess = np.abs(self.z - self.inside)
        self.value = self.function.value(self.inside)

    def violation(self, sizes: Array | None = None) -> float:
        """The worst excess over the size of its terms, or over the sizes given."""
        if not self.excess.any():
            return 0.0
        sizes = self.function.shared_sizes(self.inside, self.sizes if sizes is None else sizes)
        shares = np.where(sizes < np.inf, self.excess / sizes, np.inf)  # overflow forgives nothing
        return float(np.max(shares, where=self.excess != 0, initial=0.0))

    def tangent(self, anchor: Array, slope: Array) -> Tangent:
        """The multiplier nearest to `slope` that the function allows, and its share of the gap."""
        slope, height = self.function.tangent(anchor, slope)
        gap = abs(self.value - height - float(slope @ (self.inside - anchor)))
        return Tangent(slope, gap + float(np.abs(slope) @ self.excess))

    def sway(self, share: float) -> float:
        """How far the value moves when every row moves by that share of its terms."""
        change = self._changes(share)
        return float(change[np.isfinite(change)].sum())

    def terms(self) -> float:
        """The size of the terms in the value, from its response to a nudge."""
        slopes = self._changes(ZERO) / ZERO
        if self.function.is_smooth and self.function.domain() is not None:
            # On the edge of a domain the slope is larger than any term, but only very near it.
            for share in (NUDGES[1], -NUDGES[1]):
                slopes = np.fmin(slopes, self._changes(share) / abs(share))
        return float(slopes[np.isfinite(slopes)].sum()) + self.function.cancellation(self.inside)

    def breach(self) -> Array:
        """How far each row of a constraint must move back, after a nudge either way."""
        nudge = ZERO * self.sizes * _wobble(len(self.z))
        ends = self.inside + nudge, self.inside - nudge
        return np.fmax(*(np.abs(end - self.function.retract(end)) for end in ends))

    def _changes(self, share: float) -> Array:
        if self._probe is None:
            self._probe = self.sizes * _wobble(len(self.z)), self.function.values(self.inside)
        nudge, values = self._probe
        return np.abs(self.function.values(self.inside + share * nudge) - values)


def _wobble(size: int) -> Array:
    """Factors of about 1, of both signs and with no short period."""
    return _WOBBLE[:size] if size <= len(_WOBBLE) else np.resize(_WOBBLE, size)


class Tangent(NamedTuple):
    """A verified multiplier."""

    slope: Array
    gap: float


class Standing:
    """A point of any composite form, before its multipliers are looked at."""

    def __init__(self, problem: Composite, x: Array, sizes: Sizes, tol: float) -> None:
        # An error below `slight` passes as it is, which spares working out the typical sizes.
        self.tol, self.slight = tol, tol / FAR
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

    def _own_sizes(self, term: Placed) -> Array:
        """The size of each row's terms, less any common level such as dates have."""
        if not (term.excess.any() and self.sizes.origin.any()):
            return term.sizes
        origin, operator = self.sizes.origin, term.term.operator
        spread = np.sqrt(operator.row_squares((self.x - origin) ** 2))
        spread += np.abs(term.term.argument(origin))
        return np.clip(spread, RESOLUTION / self.tol * term.sizes, term.sizes)

    def infeasibility(self, enough: float) -> float:
        """The worst violation, if over `enough`. One in g must be rounding, or counts as inf."""
        worst = 0.0
        for k, term in enumerate(self.placed):
            sizes = term.sizes if k in self.blocks else self._own_sizes(term)
            if (violation := term.violation(sizes)) > (PROJECTED if k in self.blocks else enough):
                violation = term.violation(np.maximum(sizes, VANISHED * self.usual_sizes(term)))
            if k in self.blocks:
                violation = 0.0 if violation <= PROJECTED else np.inf
            worst = max(worst, violation)
        return worst if np.isfinite(self.varying) else np.inf


class Balance:
    """The point with its multipliers, once each is verified and g has taken what force it can."""

    own_magnitude = 0.0  # of the objective's terms, with no help from the multipliers

    def __init__(
        self, standing: Standing, candidate: Candidate, enough: float, nested: float = 0.0
    ) -> None:
        """`nested` is from `nested_terms`, if those are to count among the objective's."""
        self._infeasibility, self._nested = standing.infeasibility(enough), nested
        self.standing, placed = standing, standing.placed
        offers = list(zip(candidate.anchors, candidate.slopes, strict=True))
        tangents, self.force = {}, standing.cost.copy()
        for k, term in enumerate(placed):
            if k not in standing.blocks:
                tangents[k] = term.tangent(*offers[k])
                if term.function.is_indicator and self._is_far(term, tangents[k]):
                    tangents[k] = Tangent(0 * term.z, 0.0)  # a limit that far off is best let go
                self.force += term.term.operator.rmatvec(tangents[k].slope)
        for k, block in zip(standing.blocks, standing.problem.blocks, strict=True):
            tangents[k] = self._absorb(placed[k], block.index, *offers[k])
            self.force[block.index] += tangents[k].slope
        self.slopes = [tangents[k].slope for k in range(len(placed))]
        self.gap = sum(tangent.gap for tangent in tangents.values())

    def _is_far(self, term: Placed, tangent: Tangent) -> bool:
        pull = np.abs(tangent.slope)
        return bool(tangent.gap > pull @ term.sizes) and bool(
            tangent.gap > VANISHED * (pull @ self.standing.usual_sizes(term))
        )

    def _absorb(self, term: Placed, index: Array, anchor: Array, offered: Array) -> Tangent:
        """All the force on a block; or, if a far bound makes that dear, the offered subgradient."""
        force = self.force[index]
        whole = term.tangent(anchor, -force)
        if whole.gap <= self.standing.slight * abs(self.standing.varying):
            return whole
        options, reach = (whole, term.tangent(anchor, offered)), self.standing.reach[index]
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
        return self._nested + sum(float(np.abs(y) @ term.sizes) for term, y in pairs)

    @cached_property
    def widest(self) -> Array:
        """How far each variable could move before it outweighed all of those terms."""
        most = np.where(self.forces > 0, (self.pushes or np.inf) / self.forces, np.inf)
        return np.maximum(self.standing.moved, most)

    @cached_property
    def reach(self) -> Array:
        """How far each entry may have to move: its typical size, with two checks on that guess."""
        standing, forces = self.standing, self.forces
        reach = np.minimum(standing.reach, self.widest)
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

    def nested_terms(self) -> float:
        """The size of the terms that reach the objective through a bound, as in φ(z) ≤ t.

        A nudge of the rows moves t, at the price of its multiplier. That is capped by the
        objective's own slopes along t, so that a wild one cannot make an objective count as zero.
        """
        pairs = zip(self.standing.placed, self.slopes, strict=True)
        if not (curved := [(term, y) for term, y in pairs if term.function.is_curved]):
            return 0.0
        pull, most = self._objective_pull(), 0.0
        for term, y in curved:
            squares = term.term.operator.row_squares
            ease = np.sqrt(squares(np.where(pull > 0, pull**-2.0, 0.0)))
            is_priced = (squares(1.0 * (pull == 0)) == 0) & (ease > 0)
            costs = term.breach() * np.where(is_priced, np.minimum(np.abs(y), 1 / ease), 0.0)
            most = max(most, float(costs[np.isfinite(costs)].max(initial=0.0)))
        return most / ZERO

    def errors(self) -> Errors:
        """The measurements."""
        standing, left = self.standing, np.abs(self.force)
        if not left.any():
            return self._errors(0.0, standing.moved)
        roughly = self._errors(float(left[left > 0] @ self.widest[left > 0]), standing.moved)
        if roughly.imbalance <= standing.slight * min(roughly.scale, roughly.work):
            return roughly
        return self._errors(float(left @ self.reach), self.reach)

    def _errors(self, imbalance: float, reach: Array) -> Errors:
        standing, costs = self.standing, np.abs(self.standing.cost)
        work, bending, own = float(costs @ reach), 0.0, float(costs @ np.abs(standing.x))
        for term, y in zip(standing.placed, self.slopes, strict=True):
            if not (function := term.function).is_indicator:
                sizes = np.sqrt(term.term.operator.row_squares(reach**2))
                work += float(np.abs(y) @ sizes) + (
                    abs(term.value) if function.is_homogeneous else 0
                )
                own += term.terms()
                if function.is_smooth and function.domain() is None:
                    bending += float(function.hessian(term.inside).diagonal() @ sizes**2)
        self.own_magnitude = own = own + self._nested
        magnitude = max(own, min(self.pushes, TRUSTED_MULTIPLIERS * max(own, work)))
        if magnitude == 0 and self.gap <= EPSILON * work + NEAR_EDGE:
            magnitude = work + NEAR_EDGE  # only forces are left to round
        gap = self.gap + max(EPSILON * self.pushes - RESOLUTION * magnitude, 0.0)
        objective = standing.varying + standing.problem.constant
        scale = min(abs(objective), abs(standing.varying))
        return Errors(
            self._infeasibility, gap, imbalance, objective, scale, work + bending, magnitude
        )


def gross_forces(terms: Sequence[Term], slopes: Sequence[Array]) -> Array:
    """For each variable, the size of the forces Kᵢⱼyᵢ on it, before they cancel."""
    squares = [t.operator.column_squares(y * y) for t, y in zip(terms, slopes, strict=True)]
    return np.sqrt(sum(squares))
