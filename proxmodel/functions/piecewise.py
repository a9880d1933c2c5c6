"""Entrywise convex piecewise-linear functions with bounds: ℓ1, hinges, boxes and their sums.

    φ(z) = Σᵢ levelᵢ + Σₖ max(leftₖᵢ(zᵢ − kinkₖᵢ), rightₖᵢ(zᵢ − kinkₖᵢ)),   lower ≤ z ≤ upper

Each k is a layer. Most functions have one; entries with fewer kinks than layers have zero slopes.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from proxmodel.composite import Face, Formula, Function, KernelForm, Stairs, Term
from proxmodel.cones import ConeBuilder, Linear
from proxmodel.functions.wording import PIECEWISE
from proxmodel.linops import Array, Diagonal, Gather, Symmetric
from proxmodel.linops.structural import unrepeated

KEEP = 0.1  # the share of its distance from the edge that a dual estimate keeps at each step
_FLAT = 1e-14  # a chord below this is the rounding of none
_ON_KINK = 1e-9  # a slope within this share of a piece's own still belongs to it


def _table(size: int, *rows: float | Array) -> Array:
    """A table of one layer. If it is long and every entry is alike, it holds one column."""
    is_uniform = size > 2000 and not any(np.ndim(row) for row in rows)
    table = np.zeros((6, 1 if is_uniform else size))
    for i, row in enumerate(rows):
        table[i] = row
    return np.broadcast_to(table, (6, size)) if is_uniform else table


class Piecewise(Function):
    """Its table has a column an entry: lower, upper, level, then kink, left, right a layer."""

    has_prox = has_faces = True

    def __init__(self, table: Array) -> None:
        self.table, self.size, self.layers = table, table.shape[1], len(table) // 3 - 1

    @classmethod
    def kinked(
        cls, size: int, left: float | Array, right: float | Array, kink: float | Array = 0.0
    ) -> Piecewise:
        """max(left (z − kink), right (z − kink)), for left ≤ right."""
        function = cls(_table(size, -np.inf, np.inf, 0.0, kink, left, right))
        function.is_bounded = False
        return function

    @classmethod
    def box(cls, size: int, lower: float | Array, upper: float | Array) -> Piecewise:
        """The indicator of lower ≤ z ≤ upper."""
        function = cls(_table(size, lower, upper))
        function.is_sloped, function.is_indicator = False, True
        return function

    lower = property(lambda self: self.table[0])
    upper = property(lambda self: self.table[1])
    level = property(lambda self: self.table[2])
    kinks = property(lambda self: self.table[3::3])
    lefts = property(lambda self: self.table[4::3])
    rights = property(lambda self: self.table[5::3])

    @cached_property
    def is_bounded(self) -> bool:
        """Whether any entry has a bound."""
        return bool(self.bounded_entries.any())

    @cached_property
    def is_sloped(self) -> bool:
        """Whether any entry has a slope."""
        return bool(self.lefts.any() or self.rights.any())

    @cached_property
    def sloped_entries(self) -> Array:
        """Mask of the entries that have a slope."""
        return (self.lefts != 0).any(0) | (self.rights != 0).any(0)

    @cached_property
    def bounded_entries(self) -> Array:
        """Mask of the entries that have a bound."""
        return (self.table[0] > -np.inf) | (self.table[1] < np.inf)

    @cached_property
    def is_indicator(self) -> bool:  # type: ignore[override]
        return not self.is_sloped and not self.level.any()

    @cached_property
    def homogeneous_entries(self) -> Array:
        """Mask of the entries on which φ(tz) = tφ(z) for t > 0."""
        ends = self.table[:2]
        shifted = (self.kinks != 0) & ((self.lefts != 0) | (self.rights != 0))
        return ((ends == 0) | np.isinf(ends)).all(0) & ~shifted.any(0) & (self.level == 0)

    @cached_property
    def is_homogeneous(self) -> bool:  # type: ignore[override]
        if not self.is_bounded and self.layers == 1 and not self.table[2:4].any():
            return True
        return bool(self.homogeneous_entries.all())

    @cached_property
    def staircase(self) -> tuple[Array, Array]:
        """The sorted kinks, and the slopes before, between and after them."""
        if self.layers == 1:
            return self.table[3:4], self.table[4:6]
        order = np.argsort(self.kinks, axis=0)
        kinks, lefts, rights = [
            np.take_along_axis(rows, order, 0) for rows in (self.kinks, self.lefts, self.rights)
        ]
        slopes = np.zeros((self.layers + 1, self.size))
        slopes[1:] += np.cumsum(rights, axis=0)
        slopes[:-1] += np.cumsum(lefts[::-1], axis=0)[::-1]
        return kinks, slopes

    @cached_property
    def minimum(self) -> float:  # type: ignore[override]
        slopes = self.staircase[1]
        rises, falls = slopes[0] > 0, slopes[-1] < 0
        if not (rises.any() or falls.any() or self.is_bounded) and self.layers == 1:
            return float(self.level.sum())
        if np.isinf(self.lower[rises]).any() or np.isinf(self.upper[falls]).any():
            return -np.inf
        return 0.0 - self.conjugate(np.zeros(self.size))

    @cached_property
    def _wording(self) -> tuple[str, Formula, Formula]:
        if not self.is_sloped:
            signs = (self.lower == 0).all() and (self.upper == np.inf).all()
            fixed = (self.lower == self.upper).all()
            return PIECEWISE["nonnegative" if signs else "fixed" if fixed else "box"]
        if self.layers == 1 and self.is_homogeneous and (self.lefts == -self.rights).all():
            if not self.is_bounded:
                return PIECEWISE["l1"]
            if (self.lower == 0).all() and (self.upper == np.inf).all():
                return PIECEWISE["nonnegative l1"]
        if self.layers > 1:
            return PIECEWISE["general"]
        return PIECEWISE["bounded kink" if self.is_bounded else "kink"]

    name = property(lambda self: self._wording[0])  # type: ignore[assignment]
    formula = property(lambda self: self._wording[1])  # type: ignore[assignment]
    prox_formula = property(lambda self: self._wording[2])  # type: ignore[assignment]

    def values(self, z: Array) -> Array:
        table = self.table
        if self.layers == 1:
            past = z - table[3]
            return np.maximum(table[4] * past, table[5] * past) + table[2]
        past = z - self.kinks
        return np.maximum(self.lefts * past, self.rights * past).sum(0) + table[2]

    def scaled(self, weight: float | Array) -> Piecewise:
        is_uniform = self.table.strides[1] == 0 and np.ndim(weight) == 0
        table = (self.table[:, :1] if is_uniform else self.table).copy()
        table[2::3] *= weight  # the level and the right slopes
        table[4::3] *= weight
        return Piecewise(np.broadcast_to(table, self.table.shape) if is_uniform else table)

    def prox(self, v: Array, u: Array) -> Array:
        if not self.is_sloped:
            return self.clip(v)
        return self.settle(v - self.staircase[1] / u)

    def settle(self, centres: Array) -> Array:
        """The prox, given v − slope/u for each linear piece: the minimiser if it had no ends."""
        kinks = self.staircase[0]
        if self.layers == 1:
            z = np.maximum(np.minimum(centres[0], kinks[0]), centres[1])
        else:
            z = np.maximum(np.minimum(centres[:-1], kinks).max(0), centres[-1])
        return self.clip(z) if self.is_bounded else z

    def clip(self, z: Array) -> Array:
        """The nearest point within the bounds."""
        return np.minimum(np.maximum(z, self.table[0]), self.table[1])

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> Symmetric:
        return Diagonal(self.free(p).astype(float))

    def pieces(self) -> Sequence[Term] | None:
        # Measured from its own kink or bound, a small move is not lost in a large level.
        lower, upper, kink = map(unrepeated, (self.lower, self.upper, self.table[3]))
        if not np.minimum(np.maximum(kink, lower), upper).any():
            return None
        centre = self.clip(self.table[3])
        return [Term(self.substituted(None, centre), Gather.identity(self.size), -centre)]

    def shares(self, z: Array, slope: Array) -> Sequence[Array]:
        return [slope]

    def secant_jacobian(self, v: Array, u: Array, p: Array, dual: Array) -> Symmetric:
        run = u * (v - self.maximizer(dual)) - dual
        chord = np.divide(u * (v - p) - dual, run, out=np.zeros(self.size), where=run != 0)
        chord[chord < _FLAT] = 0.0
        return Diagonal(self.free(p) * (1 - np.minimum(chord, 1.0)))

    def next_dual(self, dual: Array | None, predicted: Array, slope: Array) -> Array | None:
        if self.layers > 1:
            return None
        # The subgradients at a kink or a bound lie between two neighbouring slopes.
        left, right = self.table[4], self.table[5]
        if dual is None:
            dual = np.where((slope < left) | (slope > right), slope, (left + right) / 2)
        low = np.where(dual > right, right, np.where(dual < left, -np.inf, left))
        high = np.where(dual < left, left, np.where(dual > right, np.inf, right))
        moved = np.clip(
            predicted,
            low + KEEP * (dual - np.where(low > -np.inf, low, dual)),
            high - KEEP * (np.where(high < np.inf, high, dual) - dual),
        )
        blur = _ON_KINK * np.maximum(np.abs(left), np.abs(right))
        is_elsewhere = (slope < low - blur) | (slope > high + blur)
        return np.where(is_elsewhere, slope, moved) if self.is_bounded else moved

    def free(self, z: Array) -> Array:
        """Mask of the entries at no kink and no bound."""
        table = self.table
        if not self.is_sloped:
            return (z > table[0]) & (z < table[1])
        if self.layers == 1:
            free = (z != table[3]) | (table[4] == table[5])
        else:
            free = ((z != self.kinks) | (self.lefts == self.rights)).all(0)
        return free & (z > table[0]) & (z < table[1]) if self.is_bounded else free

    def subdifferential(self, z: Array) -> tuple[Array, Array]:
        """The ends of the interval ∂φ(z), for each entry."""
        table = self.table
        if not self.is_sloped:
            least, most = np.zeros((2, self.size))
        elif self.layers == 1:
            kink, left, right = table[3], table[4], table[5]
            least, most = np.where(z > kink, right, left), np.where(z < kink, left, right)
        else:
            least = np.where(z > self.kinks, self.rights, self.lefts).sum(0)
            most = np.where(z < self.kinks, self.lefts, self.rights).sum(0)
        if self.is_bounded:
            least[z <= table[0]], most[z >= table[1]] = -np.inf, np.inf
        return least, most

    def violation(self, z: Array, w: Array) -> Array:
        least, most = self.subdifferential(z)
        return np.maximum(np.maximum(least - w, w - most), 0.0)

    def face(self, z: Array) -> Face:
        table = self.table
        if not self.is_sloped:
            return Face(self.free(z), np.zeros(self.size), table[0], table[1])
        if self.layers == 1:
            kink, left, right = table[3], table[4], table[5]
            above, bent = z > kink, left != right
            gradient = np.where(above, right, left)
            lower = np.where(above & bent, kink, -np.inf)
            upper = np.where(bent > above, kink, np.inf)
        else:
            above, bent = z > self.kinks, self.lefts != self.rights
            gradient = np.where(above, self.rights, self.lefts).sum(0)
            lower = np.where(above & bent, self.kinks, -np.inf).max(0)
            upper = np.where(bent > above, self.kinks, np.inf).min(0)
        if not self.is_bounded:
            return Face(z < upper, gradient, lower, upper)
        lower, upper = np.maximum(lower, table[0]), np.minimum(upper, table[1])
        return Face((z > lower) & (z < upper), gradient, lower, upper)

    def restrict(self, entries: Array, z: Array | None = None) -> Piecewise:
        if self.table.strides[1] == 0:
            part = Piecewise(_table(len(entries), *self.table[:, 0]))
        else:
            part = Piecewise(self.table.take(entries, axis=1))
        if not self.is_bounded:
            part.is_bounded = False
        if not self.is_sloped:
            part.is_sloped = False
        return part

    def kernel_form(self) -> KernelForm | None:
        if self.layers > 1:
            return None
        lower, upper, _, kink, left, right = self.table
        return KernelForm(kink, left, right, lower, upper, np.full(self.size, -1), np.zeros(0))

    def maximizer(self, s: Array) -> Array:
        """A finite z that maximises sᵀz − φ(z), for s in the domain of φ* up to rounding.

        s may be several vectors, one a row.
        """
        kinks, slopes = self.staircase
        if self.layers == 1:
            z = kinks[0]
        else:
            z = kinks[(s[..., None, :] > slopes[1:-1]).sum(-2), np.arange(self.size)]
        if not self.is_bounded:
            return z
        z = np.where((s < slopes[0]) & (self.lower > -np.inf), self.lower, z)
        return self.clip(np.where((s > slopes[-1]) & (self.upper < np.inf), self.upper, z))

    def stairs(self) -> Stairs:
        return Stairs(*self.staircase, self.lower, self.upper)

    def conjugate_function(self) -> Piecewise:
        """Kinks and slopes change places: φ* has a kink at each slope of φ, and the reverse."""
        if self.table.strides[1] == 0 and self.size > 1:
            column = Piecewise(self.table[:, :1].copy()).conjugate_function().table
            return Piecewise(np.broadcast_to(column, (len(column), self.size)))
        kinks, slopes = self.staircase
        if not self.is_bounded and self.layers == 1:
            return Piecewise(_table(self.size, *slopes, -self.level, 0.0, kinks[0], kinks[0]))
        has_lower, has_upper = np.isfinite(self.table[:2])
        inner = self.clip(kinks)
        first = np.where(has_lower, self.lower, inner[0])
        ends = np.vstack([first, inner, np.where(has_upper, self.upper, inner[-1])])
        jumps = np.diff(ends, axis=0)  # of the slope of φ*, at each slope of φ
        turn = np.take_along_axis(slopes, jumps.argmax(0)[None], 0)
        is_single = ((jumps == 0) | (slopes == turn)).all()
        table = np.zeros((6 if is_single else 3 + 3 * len(slopes), self.size))
        table[0] = np.where(has_lower, -np.inf, slopes[0])
        table[1] = np.where(has_upper, np.inf, slopes[-1])
        if is_single:
            table[3:] = turn[0], first, ends[-1]
        else:
            table[3::3], table[5::3] = slopes, jumps
            table[4:6] += first
        touch = self.maximizer(turn[0])
        table[2] = turn[0] * touch - self.values(touch) - Piecewise(table).values(turn[0])
        return Piecewise(table)

    def conjugate(self, s: Array) -> float:
        z = self.maximizer(s)
        return float((s * z - self.values(z)).sum())

    def tangent(self, anchor: Array, slope: Array) -> tuple[Array, float]:
        slopes, table = self.staircase[1], self.table
        slope = np.where(table[0] > -np.inf, slope, np.maximum(slope, slopes[0]))
        slope = np.where(table[1] < np.inf, slope, np.minimum(slope, slopes[-1]))
        touch = self.maximizer(slope)
        return slope, self.value(touch) + float(slope @ (anchor - touch))

    def retract(self, z: Array) -> Array:
        return self.clip(z) if self.is_bounded else z

    def domain(self) -> Piecewise | None:
        return Piecewise.box(self.size, self.lower, self.upper) if self.is_bounded else None

    def recession(self) -> Piecewise:
        if self.is_homogeneous:
            return self
        table = np.zeros((6, self.size))
        table[:2] = np.where(np.isinf(self.table[:2]), self.table[:2], 0.0)
        table[4], table[5] = self.lefts.sum(0), self.rights.sum(0)
        return Piecewise(table)

    def substituted(self, scale: Array | None, offset: Array) -> Piecewise:
        """x ↦ φ(scale ∘ x + offset), for a scale without zeros; None stands for ones."""
        table = self.table.copy()
        table[:2] -= offset
        table[3::3] -= offset
        if scale is not None:
            ends, lefts, rights = table[:2] / scale, self.lefts * scale, self.rights * scale
            table[:2] = np.where(scale > 0, ends, ends[::-1]) + 0.0  # no negative zeros
            table[3::3] = table[3::3] / scale + 0.0
            table[4::3], table[5::3] = np.minimum(lefts, rights), np.maximum(lefts, rights)
        return Piecewise(table)

    def collected(self, owners: Array, size: int) -> Piecewise:
        """x ↦ φ(x[owners]) on vectors of that size: the entries with one owner add up."""
        if len(owners) == size and (owners[1:] > owners[:-1]).all():
            return self
        if np.bincount(owners).max(initial=0) <= 1:
            table = np.zeros((len(self.table), size))
            table[0], table[1] = -np.inf, np.inf
            table[:, owners] = self.table
            return Piecewise(table)
        layer, entry = np.nonzero((self.lefts != 0) | (self.rights != 0))
        order = np.lexsort((self.kinks[layer, entry], owners[entry]))
        layer, entry = layer[order], entry[order]
        owner, kink = owners[entry], self.kinks[layer, entry]
        fresh = np.ones(len(owner), bool)
        fresh[1:] = (owner[1:] != owner[:-1]) | (kink[1:] != kink[:-1])
        distinct, owner = np.cumsum(fresh) - 1, owner[fresh]
        row = 3 + 3 * (np.arange(len(owner)) - np.searchsorted(owner, owner))
        table = np.zeros((row.max(initial=3) + 3, size))
        table[0], table[1], table[2] = -np.inf, np.inf, np.bincount(owners, self.level, size)
        np.maximum.at(table[0], owners, self.lower)
        np.minimum.at(table[1], owners, self.upper)
        table[row, owner] = kink[fresh]
        table[row + 1, owner] = np.bincount(distinct, self.lefts[layer, entry])
        table[row + 2, owner] = np.bincount(distinct, self.rights[layer, entry])
        return Piecewise(table)

    @property
    def kind(self) -> Any:
        return Piecewise

    @classmethod
    def concatenate(cls, functions: Sequence[Piecewise]) -> Piecewise:
        if len(functions) == 1:
            return functions[0]
        height = max(len(function.table) for function in functions)
        tables = [
            table if len(table) == height else np.pad(table, ((0, height - len(table)), (0, 0)))
            for table in (function.table for function in functions)
        ]
        return Piecewise(np.concatenate(tables, axis=1))

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        cones.between(self.lower, z, self.upper)
        heights = Linear.constant(self.size, self.level)
        for kink, left, right in zip(self.kinks, self.lefts, self.rights, strict=True):
            if not (left.any() or right.any()):
                continue
            # A kink that the bounds keep z to one side of needs no variable.
            left = np.where(kink <= self.lower, right, left)
            bent = np.flatnonzero((left != right) & (kink < self.upper))
            past = z - kink
            rise = cones.positive_part(past[bent]) * (right - left)[bent]
            heights = heights + past * left + rise.sum(bent, self.size)
        return heights
