"""An entrywise function with one linear constraint a block: simplices, budgets, SVM duals.

    φ(z) = ψ(z) + I(floorⱼ ≤ aⱼᵀzⱼ ≤ ceilingⱼ),     prox(v) = prox_ψ(v − νa/u)

aᵀz falls piecewise linearly as the multiplier ν rises, so Newton's method finds ν exactly.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from proxmodel.composite import Face, Formula, Function, Term
from proxmodel.cones import ConeBuilder, Linear
from proxmodel.functions.partition import Partition, join_labels, ratio
from proxmodel.functions.piecewise import Piecewise
from proxmodel.functions.wording import BUDGET
from proxmodel.linalg.precision import EPSILON
from proxmodel.linops import Array, BlockRankOne, Coordinates, Gather, Symmetric, filled

_NEWTON_STEPS = 25  # after these, only bisect the breakpoints
_FEW = 60  # entries, up to which trying every breakpoint at once is quicker than bisection
_SORTED = 2000  # entries; more take longer to sort than a few Newton steps do
_TIGHT = 1e-11  # a constraint this close to its limit, relatively, is active


class Budget(Function):
    """`entrywise` is ψ, and `normal` is a, which has no zeros."""

    has_prox = has_faces = True
    labels: Array

    def __init__(
        self,
        entrywise: Piecewise,
        labels: Array,
        normal: float | Array,
        floor: float | Array,
        ceiling: float | Array,
    ) -> None:
        self.entrywise, self.labels, self.size = entrywise, labels, len(labels)
        self.blocks, self.normal = Partition(labels), filled(self.size, normal)
        self.floor = filled(self.blocks.count, floor)
        self.ceiling = filled(self.blocks.count, ceiling)
        self.is_indicator = entrywise.is_indicator

    @cached_property
    def is_homogeneous(self) -> bool:  # type: ignore[override]
        limits = np.concatenate([self.floor, self.ceiling])
        return bool((np.isinf(limits) | (limits == 0)).all()) and self.entrywise.is_homogeneous

    @cached_property
    def minimum(self) -> float:  # type: ignore[override]
        return self.entrywise.minimum

    @cached_property
    def _wording(self) -> tuple[str, Formula, Formula]:
        if self.entrywise.is_sloped:
            return BUDGET["general"]
        plain = (self.normal == 1).all() and (self.floor == self.ceiling).all()
        if plain and self.entrywise.name == "nonnegativity":
            return BUDGET["simplex"]
        return BUDGET["box" if self.entrywise.is_bounded else "linear"]

    name = property(lambda self: self._wording[0])  # type: ignore[assignment]
    formula = property(lambda self: self._wording[1])  # type: ignore[assignment]
    prox_formula = property(lambda self: self._wording[2])  # type: ignore[assignment]

    @cached_property
    def reach(self) -> tuple[Array, Array]:
        """The least and the most that aᵀz can be within the bounds."""
        if not self.entrywise.is_bounded:
            return np.full(self.blocks.count, -np.inf), np.full(self.blocks.count, np.inf)
        ends = self.entrywise.table[:2] * self.normal
        return self.blocks.sum(ends.min(0)), self.blocks.sum(ends.max(0))

    @cached_property
    def rounding(self) -> Array:
        """The relative error to expect in each block's aᵀz."""
        return EPSILON * (2 + np.sqrt(self.blocks.sizes))

    def values(self, z: Array) -> Array:
        return self.blocks.sum(self.entrywise.values(z))

    def value(self, z: Array) -> float:
        return 0.0 if self.is_indicator else self.entrywise.value(z)

    def with_entrywise(self, entrywise: Piecewise) -> Budget:
        """The same constraints with another ψ."""
        return Budget(entrywise, self.labels, self.normal, self.floor, self.ceiling)

    def scaled(self, weight: float) -> Budget:
        return self.with_entrywise(self.entrywise.scaled(weight))

    def prox(self, v: Array, u: Array) -> Array:
        z = self._by_sorting(v, u) if self._is_one_simplex and self.size <= _SORTED else None
        return self.solve(v, u)[0] if z is None else z

    @cached_property
    def _is_one_simplex(self) -> bool:
        if not (self.is_indicator and self.blocks.count == 1):
            return False
        ends, is_equality = self.entrywise.table[:2], self.floor[0] == self.ceiling[0] > 0
        return bool(
            is_equality and self.normal.min() > 0 and not ends[0].any() and ends[1].min() == np.inf
        )

    def _by_sorting(self, v: Array, u: Array) -> Array | None:
        """ν is the largest of the multipliers that the k highest entries would need alone."""
        rate, total = self.normal / u, self.floor[0]
        order = np.argsort(v / -rate)
        normal = self.normal[order]
        nu = (((normal * v[order]).cumsum() - total) / (normal * rate[order]).cumsum()).max()
        z = np.maximum(v - nu * rate, 0.0)
        return z if abs(self.normal @ z - total) <= 2 * self.rounding[0] * total else None

    def solve(self, v: Array, u: Array) -> tuple[Array, Array]:
        """The prox, and each block's multiplier ν."""
        entrywise, rate = self.entrywise, self.normal / u
        if self.is_linear and (found := self._project(v, rate)) is not None:
            return found
        centres = v - entrywise.staircase[1] / u if entrywise.is_sloped else v[None]
        z = self._settle(centres)
        target = np.minimum(np.maximum(self.blocks.sum(self.normal * z), self.floor), self.ceiling)
        target = np.minimum(np.maximum(target, self.reach[0]), self.reach[1])
        total = np.zeros(self.blocks.count)
        # A large v hides the last digits of ν. Each pass moves the origin to ν and finds 15 more.
        for _ in range(12):
            quick = len(target) == 1 and self._newton(centres, rate, float(target[0]), z)
            z, nu, met = quick or self._search(centres, rate, target, z)
            total += nu
            if met:
                break
            centres = centres - nu[self.labels] * rate
        return z, total

    @cached_property
    def is_linear(self) -> bool:
        """Whether ψ is zero, so that φ is the linear constraints alone."""
        return self.is_indicator and not self.entrywise.is_bounded

    def _project(self, v: Array, rate: Array) -> tuple[Array, Array] | None:
        """The prox of linear constraints, by its formula. None if that has lost digits."""
        total = self.blocks.sum(self.normal * v)
        target = np.minimum(np.maximum(total, self.floor), self.ceiling)
        nu = (total - target) / self.blocks.sum(self.normal * rate)
        parts = self.normal * (z := v - nu[self.labels] * rate)
        miss = np.abs(self.blocks.sum(parts) - target)
        return (z, nu) if (miss <= self.rounding * self.blocks.sum(np.abs(parts))).all() else None

    def _settle(self, centres: Array) -> Array:
        entrywise = self.entrywise
        return entrywise.settle(centres) if entrywise.is_sloped else entrywise.clip(centres[0])

    def _newton(
        self, centres: Array, rate: Array, target: float, z: Array
    ) -> tuple[Array, Array, bool] | None:
        """`_search` for one block, in scalars. None as soon as it would need a safeguard."""
        normal, curvature, rounding = self.normal, self.normal * rate, float(self.rounding[0])
        nu, low, high = 0.0, -np.inf, np.inf
        for _ in range(_NEWTON_STEPS):
            parts = normal * z
            excess = float(parts.sum()) - target
            if not abs(excess) > rounding * float(np.abs(parts).sum()):
                return z, np.array([nu]), True
            low, high = (nu, high) if excess > 0 else (low, nu)
            slope = float(curvature @ self.entrywise.free(z))
            if slope and abs(excess) <= 4 * EPSILON * abs(nu) * slope:
                return z, np.array([nu]), False
            if slope:
                nu += excess / slope
            else:  # every entry is at a bound: jump to where ν would be if none were
                nu = (float(normal @ centres[-1]) - target) / float(curvature.sum())
            if not low < nu < high:
                break
            z = self._settle(centres - nu * rate)
        return None

    def _search(
        self, centres: Array, rate: Array, target: Array, z: Array
    ) -> tuple[Array, Array, bool]:
        """Newton's method from ν = 0, where the prox is z, kept inside a shrinking bracket."""
        blocks, curvature = self.blocks, self.normal * rate
        nu = np.zeros(blocks.count)
        low, high, breakpoints = nu - np.inf, nu + np.inf, None
        for step in range(_NEWTON_STEPS + 80):
            parts = self.normal * z
            excess = blocks.sum(parts) - target
            unmet = np.abs(excess) > self.rounding * blocks.sum(np.abs(parts))
            if not unmet.any():
                return z, nu, True
            low, high = np.where(excess > 0, nu, low), np.where(excess < 0, nu, high)
            trial = nu + ratio(excess, blocks.sum(curvature * self.entrywise.free(z)), np.nan)
            unmet &= ~(np.abs(trial - nu) <= 4 * EPSILON * np.abs(nu))
            lost = unmet & ~((trial > low) & (trial < high) & (step < _NEWTON_STEPS))
            if lost.any():
                if breakpoints is None:
                    breakpoints = _Breakpoints(self, centres, rate)
                # With no breakpoint left to try, take the step that no slope can overshoot.
                inside = (trial > low) & (trial < high)
                last = np.where(inside, trial, nu + excess / blocks.sum(curvature))
                trial = np.where(lost, breakpoints.median(low, high, last), trial)
                unmet &= (trial > low) & (trial < high)
            if not unmet.any():
                break
            nu = np.where(unmet, trial, nu)
            z = self._settle(centres - nu[self.labels] * rate)
        return z, nu, False

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> Symmetric:
        free = self.entrywise.free(p).astype(float)
        total = self.blocks.sum(self.normal * self.entrywise.prox(v, u))
        active = (total <= self.floor) | (total >= self.ceiling)
        w = free * self.normal / np.sqrt(u)
        return BlockRankOne(free, w, self.labels, ratio(-1.0 * active, self.blocks.sum(w * w)))

    def pieces(self) -> Sequence[Term]:
        # Apart, the constraint's rows can be scaled on their own, whatever the units of z.
        count, entries = self.blocks.count, np.arange(self.size)
        rows = Coordinates(self.labels, entries, self.normal, (count, self.size))
        origin = np.where(np.isfinite(self.floor), self.floor, self.ceiling)
        origin[np.isinf(origin)] = 0.0
        limits = Piecewise.box(count, self.floor - origin, self.ceiling - origin)
        own = Term(self.entrywise, Gather.identity(self.size), np.zeros(self.size))
        return [own, Term(limits, rows, -origin)]

    def shares(self, z: Array, slope: Array) -> Sequence[Array]:
        nu = self.multiplier(z, slope)
        return [slope - nu[self.labels] * self.normal, nu]

    def _active(self, z: Array) -> tuple[Array, Array]:
        """Which blocks are at their floor, and which at their ceiling."""
        equality = self.floor == self.ceiling
        if np.count_nonzero(equality) == len(equality):
            return equality, equality
        parts = self.normal * z
        total, slack = self.blocks.sum(parts), _TIGHT * self.blocks.sum(np.abs(parts))
        return equality | (total <= self.floor + slack), equality | (total >= self.ceiling - slack)

    def multiplier(self, z: Array, w: Array) -> Array:
        """The ν that best makes w − νa a subgradient of ψ at z."""
        blocks, normal = self.blocks, self.normal
        if self._is_one_simplex and (used := normal * (z > 0)).any():
            return np.array([used @ w / (used @ used)])
        least, most = self.entrywise.subdifferential(z)
        free = least == most
        fitted = blocks.sum(np.where(free, w - least, 0.0) * normal)
        weight = blocks.sum(free * normal**2)
        nu = ratio(fitted, weight)
        if not weight.all():  # at a vertex every entry only bounds ν
            first, second = (w - most) / normal, (w - least) / normal
            low, high = blocks.max(np.minimum(first, second)), blocks.min(np.maximum(first, second))
            middle = (
                np.minimum(np.maximum(low, 0), high) + np.maximum(np.minimum(high, 0), low)
            ) / 2
            nu = np.where(weight > 0, nu, middle)
        at_floor, at_ceiling = self._active(z)
        return np.where(np.where(nu > 0, at_ceiling, at_floor), nu, 0.0)

    def violation(self, z: Array, w: Array) -> Array:
        return self.entrywise.violation(z, w - self.multiplier(z, w)[self.labels] * self.normal)

    def free(self, z: Array) -> Array:
        return self.entrywise.free(z)

    def face(self, z: Array) -> Face:
        face = self.entrywise.face(z)
        active = np.flatnonzero(np.logical_or(*self._active(z)) & self.blocks.any(face.free))
        if len(active) == 0:
            return face
        return face._replace(normals=(self.labels == active[:, None]) * self.normal)

    def restrict(self, entries: Array, z: Array | None = None) -> Budget:
        if self._is_one_simplex:  # the others rest at zero
            entrywise, labels = self.entrywise.restrict(entries), self.labels[entries]
            part = Budget(entrywise, labels, self.normal[entries], self.floor, self.ceiling)
            part._is_one_simplex = True
            return part
        kept, labels = self.blocks.take(entries)
        spent = np.zeros(len(kept))
        if z is not None:
            resting = self.normal * z
            resting[entries] = 0.0
            spent = self.blocks.sum(resting)[kept]
        floor, ceiling = self.floor[kept] - spent, self.ceiling[kept] - spent
        return Budget(
            self.entrywise.restrict(entries), labels, self.normal[entries], floor, ceiling
        )

    def conjugate(self, s: Array) -> float:
        """min over ν of ψ*(s − νa) + max(ν floor, ν ceiling), by bisecting its breakpoints."""
        if self.is_linear:
            return float((nu := self._along_normal(s)) @ self._limit(nu))
        if self._is_one_simplex:  # the best vertex
            return float(self.floor[0] * (s / self.normal).max())
        entrywise, blocks, normal, labels = self.entrywise, self.blocks, self.normal, self.labels
        turns = (s - entrywise.staircase[1]) / normal
        # An entry without a bound, or a missing floor or ceiling, limits ν on one side.
        no_lower, no_upper = np.isinf(entrywise.table[:2])
        up = normal > 0
        highs = np.where(np.where(up, no_lower, no_upper), turns.max(0), np.inf)
        lows = np.where(np.where(up, no_upper, no_lower), turns.min(0), -np.inf)
        sign_low = np.where(np.isinf(self.floor), 0.0, -np.inf)
        sign_high = np.where(np.isinf(self.ceiling), 0.0, np.inf)
        low, high = np.maximum(blocks.max(lows), sign_low), np.minimum(blocks.min(highs), sign_high)
        owners = np.concatenate([np.tile(labels, len(turns)), np.arange(blocks.count)])
        corner = np.where(self.floor == self.ceiling, turns[0, blocks.members], 0.0)
        points = np.clip(np.append(turns, corner), low[owners], high[owners])
        points = np.clip(points, sign_low[owners], sign_high[owners])
        if self.is_indicator and blocks.count == 1 and self.size <= _FEW:
            forces = s - points[:, None] * normal
            levels = (forces * entrywise.maximizer(forces)).sum(1) + points * self._limit(points)
            return float(levels.min())
        points = points[np.lexsort((points, owners))]
        last = np.cumsum(np.bincount(owners)) - 1
        first = last - blocks.sizes * len(turns)
        while (points[first] < points[last]).any():
            middle = (first + last) // 2
            left, right = points[middle], points[np.minimum(middle + 1, last)]
            nu = (left + right) / 2
            total = blocks.sum(normal * entrywise.maximizer(s - nu[labels] * normal))
            falling = np.where(nu > 0, self.ceiling, self.floor) < total
            falling = (nu <= low) | (falling & (nu < high))
            first, last = (
                np.where(falling & (first < last), middle + 1, first),
                np.where(falling, last, middle),
            )
        nu = points[first]
        return entrywise.conjugate(s - nu[labels] * normal) + float(nu @ self._limit(nu))

    def tangent(self, anchor: Array, slope: Array) -> tuple[Array, float]:
        if not self.is_linear:
            return super().tangent(anchor, slope)
        nu = self._along_normal(slope)
        height = nu @ (self.blocks.sum(self.normal * anchor) - self._limit(nu))
        return nu[self.labels] * self.normal, float(height)

    def _along_normal(self, s: Array) -> Array:
        """The ν with νa nearest to s, and no push against a floor or a ceiling that is missing."""
        nu = self.blocks.sum(self.normal * s) / self.blocks.sum(self.normal**2)
        return np.where(np.isinf(self._limit(nu)), 0.0, nu)

    def _limit(self, nu: Array) -> Array:
        return np.where(nu > 0, self.ceiling, np.where(nu < 0, self.floor, 0.0))

    def domain(self) -> Budget:
        entrywise = self.entrywise
        if self.is_indicator:
            return self
        return self.with_entrywise(Piecewise.box(self.size, entrywise.lower, entrywise.upper))

    def recession(self) -> Function:
        if np.isfinite(self.reach[0]).all() and np.isfinite(self.ceiling).all():
            return Piecewise.box(self.size, 0.0, 0.0)
        floor, ceiling = [np.where(np.isinf(end), end, 0.0) for end in (self.floor, self.ceiling)]
        return Budget(self.entrywise.recession(), self.labels, self.normal, floor, ceiling)

    @property
    def kind(self) -> Any:
        return Budget

    @classmethod
    def concatenate(cls, functions: Sequence[Budget]) -> Budget:
        return cls(
            Piecewise.concatenate([function.entrywise for function in functions]),
            join_labels([function.blocks for function in functions]),
            np.concatenate([function.normal for function in functions]),
            np.concatenate([function.floor for function in functions]),
            np.concatenate([function.ceiling for function in functions]),
        )

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        count = self.blocks.count
        cones.between(self.floor, (z * self.normal).sum(self.labels, count), self.ceiling)
        return self.entrywise.cone_form(cones, z).sum(self.labels, count)


class _Breakpoints:
    """The multipliers at which an entry reaches or leaves a kink or a bound, sorted by block."""

    def __init__(self, budget: Budget, centres: Array, rate: Array) -> None:
        entrywise = budget.entrywise
        ends = entrywise.table[:2]
        if entrywise.is_sloped:
            kinks = np.clip(entrywise.staircase[0], ends[0], ends[1])
            ends = np.vstack([ends[:1], kinks, kinks, ends[1:]])
            centres = np.vstack([centres, centres])
        # Each is taken just before and just after, as rounding blurs the exact point.
        finite = np.isfinite(ends)
        gaps = (centres - ends)[finite]
        blur = 8 * EPSILON * (np.abs(centres) + np.abs(ends))[finite]
        entries = np.tile(np.nonzero(finite)[1], 2)
        points, labels = np.append(gaps - blur, gaps + blur) / rate[entries], budget.labels[entries]
        order = np.lexsort((points, labels)) if budget.blocks.count > 1 else np.argsort(points)
        self.points, self.blocks = points[order], Partition(labels[order], budget.blocks.count)
        self.starts = np.cumsum(self.blocks.sizes) - self.blocks.sizes

    def median(self, low: Array, high: Array, otherwise: Array) -> Array:
        """The middle one of those strictly inside each bracket, or `otherwise` if there is none."""
        blocks = self.blocks
        first = blocks.sum(self.points <= low[blocks.labels]).astype(np.intp)
        stop = blocks.sum(self.points < high[blocks.labels]).astype(np.intp)
        out, inside = otherwise.copy(), first < stop
        out[inside] = self.points[(self.starts + (first + stop) // 2)[inside]]
        return out
