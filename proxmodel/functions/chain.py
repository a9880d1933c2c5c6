"""Penalties on neighbouring differences: total variation, monotone and nearly monotone fits.

    φ(z) = Σᵢ max(leftᵢ dᵢ, rightᵢ dᵢ),     dᵢ = zᵢ₊₁ − zᵢ

An infinite slope forbids that sign of dᵢ. Two zero slopes end one chain and start the next.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from proxmodel.composite import Face, Formula, Term
from proxmodel.cones import ConeBuilder, Linear
from proxmodel.functions.monotone import monotone_fit
from proxmodel.functions.partition import Partition
from proxmodel.functions.piecewise import Piecewise
from proxmodel.jit import compiled, is_compiled
from proxmodel.linops import Array, Coordinates, repeated
from proxmodel.linops.structural import unrepeated
from proxmodel.pools import Pooled, Pools

_SHORT = 500  # up to this length, plain Python beats loading the compiler
_PATIENCE = 20_000  # entries of longer chains that it sweeps first, in a fraction of that time


class Chain(Pooled):
    """`left` ≤ `right` are the slopes of each of the size − 1 differences."""

    prox_formula = Formula(
        "zᵢ = clip(zᵢ₊₁, lᵢ, hᵢ), with limits from one pass of dynamic programming",
        r"z_i = \operatorname{clip}(z_{i+1}, l_i, h_i)\text{, by dynamic programming}",
    )
    has_prox = is_homogeneous = True
    _interpreted = 0  # such entries so far, in this process; it only ever changes the speed

    def __init__(self, size: int, left: float | Array, right: float | Array) -> None:
        if size > _SHORT:
            left, right = _single(left), _single(right)
        self.size, self._slopes = size, (left, right)
        self.left, self.right = repeated(size - 1, left), repeated(size - 1, right)
        self.linked = np.broadcast_to((left != 0) | (right != 0), size - 1)
        self.is_indicator = not any((np.isfinite(s) & (s != 0)).any() for s in (left, right))
        tilt = np.clip(0.0, left, right)  # the part that is linear in d
        self.tilt, self.minimum = repeated(size - 1, tilt), -np.inf if tilt.any() else 0.0
        if self.is_indicator:
            self.name = "monotone cone"
            self.formula = Formula("I(±(zᵢ₊₁ − zᵢ) ≥ 0)", r"I(\pm(z_{i+1} - z_i) \ge 0)")
        elif np.all(left == -right):
            self.name = "total variation"
            self.formula = Formula("Σ λᵢ|zᵢ₊₁ − zᵢ|", r"\sum_i \lambda_i |z_{i+1} - z_i|")
        else:
            self.name = "penalty on differences"
            self.formula = Formula(
                "Σ max(aᵢ(zᵢ₊₁ − zᵢ), bᵢ(zᵢ₊₁ − zᵢ))",
                r"\sum_i \max(a_i(z_{i+1} - z_i),\, b_i(z_{i+1} - z_i))",
            )

    @cached_property
    def labels(self) -> Array:  # type: ignore[override]
        """The chain that each entry is in."""
        labels = np.zeros(self.size, np.intp)
        if not unrepeated(self.linked).all():
            labels[1:] = np.cumsum(~self.linked)
        return labels

    @cached_property
    def blocks(self) -> Partition:
        """The chains."""
        return Partition(self.labels, int(self.labels[-1]) + 1)

    @cached_property
    def links(self) -> Piecewise:
        """φ as a function of the differences."""
        no_fall, no_rise = np.isinf(self.left), np.isinf(self.right)
        table = np.zeros((6, self.size - 1))
        table[0], table[1] = np.where(no_fall, 0.0, -np.inf), np.where(no_rise, 0.0, np.inf)
        table[4] = np.where(no_fall, np.where(no_rise, 0.0, self.right), self.left)
        table[5] = np.where(no_rise, table[4], self.right)
        return Piecewise(table)

    def values(self, z: Array) -> Array:
        if self.is_indicator:
            return np.zeros(self.blocks.count)
        heights = self.links.values(z[1:] - z[:-1])
        return Partition(self.labels[1:], self.blocks.count).sum(heights)

    def value(self, z: Array) -> float:
        return 0.0 if self.is_indicator else self.links.value(z[1:] - z[:-1])

    def scaled(self, weight: float) -> Chain:
        return Chain(self.size, *[weight * slope for slope in self._slopes])

    @cached_property
    def _direction(self) -> int:
        """1 if φ only asks z to rise throughout, −1 if to fall, and otherwise 0."""
        left, right = self._slopes
        rises, falls = (left == -np.inf) & (right == 0), (left == 0) & (right == np.inf)
        return 1 if np.all(rises) else -1 if np.all(falls) else 0

    def prox(self, v: Array, u: Array) -> Array:
        if self._direction:
            return monotone_fit(v, u, self._direction > 0)
        left, right, blocks = self.left, self.right, self.blocks
        if self.minimum < 0:
            v = v + np.diff(self.tilt, prepend=0.0, append=0.0) / u
            left, right = left - self.tilt, right - self.tilt
        # No link ever carries more force than this. A steeper slope would only drown the data.
        force = (blocks.sum(u) * (blocks.max(v) - blocks.min(v)))[self.labels[1:]]
        left, right = np.where(left < -force, -np.inf, left), np.where(right > force, np.inf, right)
        n = self.size
        data = [np.array(v, float), np.array(u, float), left, right]
        work = [np.empty(length) for length in (2 * n + 2, 2 * n + 2, 2 * n + 2, n, n, n)]
        Chain._interpreted += n * (n > _SHORT)
        if Chain._interpreted > _PATIENCE or is_compiled(_sweep):
            return compiled(_sweep)(*data, *work)
        return np.array(_sweep(*[array.tolist() for array in data + work]))

    def pools(self, z: Array) -> Pools:
        jumps, far = self.links.face(z[1:] - z[:-1]), np.full(self.size, np.inf)
        labels = np.append(0, np.cumsum(jumps.free))
        gradient = -np.diff(jumps.gradient * jumps.free, prepend=0.0, append=0.0)
        before_rise, before_fall = [labels[:-1][jumps.free & (end == 0)] for end in jumps[2:4]]
        pairs = np.append(before_rise + 1, before_fall), np.append(before_rise, before_fall + 1)
        face = Face(np.ones(self.size, bool), gradient, -far, far)
        return Pools(face, labels, np.ones(self.size), *pairs)

    def pieces(self) -> Sequence[Term]:
        links = np.flatnonzero(self.linked)
        operator = differences(links, links + 1, self.size)
        return [Term(self.links.restrict(links), operator, np.zeros(len(links)))]

    def shares(self, z: Array, slope: Array) -> Sequence[Array]:
        return [-np.cumsum(slope)[:-1][self.linked]]

    def domain(self) -> Chain | None:
        if not any(np.isinf(slope).any() for slope in self._slopes):
            return None
        walls = [np.where(np.isinf(slope), slope, 0.0) for slope in self._slopes]
        return self if self.is_indicator else Chain(self.size, *walls)

    @property
    def kind(self) -> Any:
        return Chain

    @classmethod
    def concatenate(cls, functions: Sequence[Chain]) -> Chain:
        left = np.concatenate([np.append(function.left, 0.0) for function in functions])
        right = np.concatenate([np.append(function.right, 0.0) for function in functions])
        return cls(len(left), left[:-1], right[:-1])

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        heights = self.links.cone_form(cones, z[1:] - z[:-1])
        return heights.sum(self.labels[1:], self.blocks.count)


def _single(slopes: Any) -> Any:
    """One number in place of a run of equal ones."""
    return slopes[0] if np.ndim(slopes) and (slopes == slopes[0]).all() else slopes


def differences(tails: Array, heads: Array, size: int) -> Coordinates:
    """The map z ↦ z[heads] − z[tails]."""
    count = len(tails)
    rows, values = np.tile(np.arange(count), 2), np.repeat([-1.0, 1.0], count)
    return Coordinates(rows, np.concatenate([tails, heads]), values, (count, size))


def _sweep(
    v: Any, u: Any, left: Any, right: Any, knot: Any, da: Any, db: Any, low: Any, high: Any, z: Any
) -> Any:
    """The prox in O(n), on lists or on arrays. The arguments after `right` are work space.

    F(t) is the least cost of the entries up to i, given zᵢ = t. Its derivative is increasing and
    piecewise linear: at + b on its two outer pieces, with a queue of knots between them at which
    a and b jump by da and db. A link clips F′ to [left, right], and the next entry adds a line.
    """
    n = len(v)
    first, last = n + 1, n
    a_low = b_low = a_high = b_high = 0.0
    for i in range(n):
        a_low, b_low = a_low + u[i], b_low - u[i] * v[i]
        a_high, b_high = a_high + u[i], b_high - u[i] * v[i]
        floor, ceiling = (left[i], right[i]) if i < n - 1 else (0.0, 0.0)
        low[i], high[i] = -np.inf, np.inf
        if floor > -np.inf:
            while first <= last and a_low * knot[first] + b_low < floor:
                a_low, b_low = max(a_low + da[first], u[i]), b_low + db[first]
                first += 1
            if first > last:
                a_low, b_low = a_high, b_high
            low[i] = (floor - b_low) / a_low
        if floor == ceiling:  # the end of a chain
            high[i] = low[i]
            first, last = n + 1, n
            a_low = b_low = a_high = b_high = 0.0
            continue
        if ceiling < np.inf:
            while first <= last and a_high * knot[last] + b_high > ceiling:
                a_high, b_high = max(a_high - da[last], u[i]), b_high - db[last]
                last -= 1
            if first > last:
                a_high, b_high = a_low, b_low
            high[i] = max((ceiling - b_high) / a_high, low[i])
            last += 1
            knot[last], da[last], db[last] = high[i], -a_high, ceiling - b_high
            a_high, b_high = 0.0, ceiling
        if floor > -np.inf:
            first -= 1
            knot[first], da[first], db[first] = low[i], a_low, b_low - floor
            a_low, b_low = 0.0, floor
    z[n - 1] = low[n - 1]
    for i in range(n - 2, -1, -1):
        z[i] = min(max(z[i + 1], low[i]), high[i])
    return z
