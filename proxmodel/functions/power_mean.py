"""The p-norms and the geometric mean: N(z) = (Σ aᵢ|zᵢ|ᵖ)^(1/p), or Π zᵢ^aᵢ for p = 0.

N is convex for p > 1. For p < 1 it is concave on z ≥ 0, and the function is −N. Write the prox
as z = ry with N(y) = 1. Given r, each entry solves ryᵢ ± (w/uᵢ) aᵢ yᵢ^(p−1) = vᵢ, which is the
prox of a power, so only the one number r is left to find for each block.

None counts as smooth: each has a kink where it vanishes, and a minimiser may well lie there.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from proxmodel.composite import Formula, Function
from proxmodel.cones import ConeBuilder, Linear
from proxmodel.functions.families import Weighted
from proxmodel.functions.logarithmic import NegLog
from proxmodel.functions.partition import Partition, join_labels, ratio
from proxmodel.functions.piecewise import Piecewise
from proxmodel.functions.power import Power
from proxmodel.functions.roots import increasing_root
from proxmodel.linalg.precision import EDGE, EPSILON
from proxmodel.linops import Array, BlockRankOne, Symmetric, filled

_REACH = 1e40  # r is within this factor of the size of the data, or else as good as 0
_JUST_INSIDE = 1e-2  # from the side of a logarithm's pole, Newton's method never overshoots
_STEEPEST = 1e100  # stands for the infinite curvature of yᵖ at 0


class PowerMean(Weighted):
    """±Σⱼ wⱼ N(zⱼ). The `fractions` aᵢ are positive, and for p = 0 add up to 1 on each block."""

    prox_formula = Formula(
        "ry, where ryᵢ ± wⱼaᵢyᵢ^(p−1)/uᵢ = vᵢ (− if concave), with r such that N(y) = 1",
        r"r y,\ r y_i \pm w_j a_i y_i^{p-1}/u_i = v_i,\ r : N(y) = 1",
    )
    is_homogeneous = True
    labels: Array

    def __init__(
        self, labels: Array, weights: float | Array, p: float, fractions: float | Array = 1.0
    ) -> None:
        self.labels, self.size, self.blocks = labels, len(labels), Partition(labels)
        self.weights, self.fractions = (
            filled(self.blocks.count, weights),
            filled(self.size, fractions),
        )
        self.p, self.sign = float(p), 1.0 if p > 1 else -1.0
        self.minimum = 0.0 if p > 1 else -np.inf
        self.name = f"{p:g}-norm" if p else "geometric mean"
        text, latex = (
            (f"‖zⱼ‖_{p:g}", rf"\|z_j\|_{{{p:g}}}") if p else ("Π zᵢ^aᵢ", r"\prod z_i^{a_i}")
        )
        minus = "" if p > 1 else "-"
        self.formula = Formula(f"{minus}Σ wⱼ {text}", rf"{minus}\sum_j w_j {latex}")

    def reweighted(self, weights: Array) -> Self:
        return type(self)(self.labels, weights, self.p, self.fractions)

    def _base(self, z: Array) -> Array:
        return np.abs(z) if self.p > 1 else np.maximum(z, 0.0)

    def means(self, z: Array) -> Array:
        """N of each block, at the nearest point of its domain."""
        z, blocks, p = self._base(z), self.blocks, self.p
        with np.errstate(all="ignore"):
            if p == 0:
                return np.exp(blocks.sum(self.fractions * np.log(z)))
            unit = blocks.max(z) if p > 0 else blocks.min(z)  # so that no power overflows
            means = unit * blocks.sum(self.fractions * (z / unit[self.labels]) ** p) ** (1 / p)
        return np.where((unit == 0) | (unit == np.inf), unit, means)

    def values(self, z: Array) -> Array:
        return self.sign * self.weights * self.means(z)

    def _bends(self, y: Array) -> Array:
        """∇N/y entry by entry, at a y ≥ 0 with N(y) = 1."""
        with np.errstate(all="ignore"):
            return np.minimum(self.fractions * y ** (self.p - 2), _STEEPEST)

    def _vanishes(self, v: Array, t: Array) -> Array:
        """Whether N is 0 at the prox with the steps t: whether N(y) ≤ 1 already for r = 0."""
        with np.errstate(all="ignore"):
            y = (self._base(self.sign * v) / (t * self.fractions)) ** (1 / (self.p - 1))
        return self.means(y) <= 1

    def _solve(self, v: Array, t: Array, r: Array) -> Array:
        """y, given r."""
        p, pulls, r = self.p, t * self.fractions, r[self.labels]
        sides = "both" if p > 1 else "domain"
        power = Power(self.size, pulls / abs(p), p, sides) if p else NegLog(self.size, pulls)
        return power.prox(v / r, r)

    def _log_mean(self, v: Array, t: Array, r: Array) -> tuple[Array, Array, Array]:
        """log N(y) given r, and the rates at which it falls with r and with ±t, entry by entry."""
        y = np.abs(self._solve(v, t, r))
        means, bends = self.means(y), self._bends(y)
        shares = self.fractions * (y / means[self.labels]) ** self.p
        rates = shares / (r[self.labels] + t * abs(self.p - 1) * bends)
        return np.where(np.abs(means - 1) > 4 * EPSILON, np.log(means), 0.0), rates, rates * bends

    def prox(self, v: Array, u: Array) -> Array:
        t = np.maximum(self.weights[self.labels] / u, EDGE)
        vanishes = self._vanishes(v, t)

        def equation(r: Array) -> tuple[Array, Array]:
            miss, rates, _ = self._log_mean(v, t, r)
            slope = self.blocks.sum(rates)
            if self.p == 0:  # r may be tiny, and log N is nearly linear in log r: step in that
                target = np.clip(r * np.exp(miss / (r * slope)), start / _REACH, start * _REACH)
                slope = np.where(target != r, miss / (target - r), slope)
            return -miss * ~vanishes, slope

        start = np.maximum(self.means(v if self.p > 1 else np.abs(v) + t * self.fractions), EDGE)
        r = increasing_root(equation, start / _REACH, start * _REACH, start)
        z = np.where(vanishes[self.labels], 0.0, r[self.labels] * self._solve(v, t, r))
        z = np.where((self.weights > 0)[self.labels], z, v)
        return z if self.p > 1 else np.maximum(z, np.maximum(v, 0.0))

    def epigraph_equation(
        self, v: Array, s: Array, u: Array, u_t: Array, lam: Array
    ) -> tuple[Array, Array]:
        """∓log N(y) and its slope in λ. The height s + λ/u_t gives r, which needs no root."""
        steps, height = self.weights[self.labels] / u, s + lam / u_t
        t, r = lam[self.labels] * steps, self.sign * height / self.weights
        miss, by_r, by_t = self._log_mean(v, t, np.where(r > 0, r, 1.0))
        slope = self.blocks.sum(by_r) / (u_t * self.weights) + self.blocks.sum(by_t * steps)
        # Where r ≤ 0 only the sign is known. The slope then sends λ to where r is just positive.
        back = self.sign / (-u_t * s * (1 + self.sign * _JUST_INSIDE) - lam)
        miss, slope = -self.sign * np.where(r > 0, miss, 1.0), np.where(r > 0, slope, back)
        vanishes = self._vanishes(v, t)
        return np.where(vanishes, height, miss), np.where(vanishes, 1 / u_t, slope)

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> Symmetric:
        # (I + U^-½ ∇²φ U^-½)⁻¹ by Sherman-Morrison. As yᵀ∇N = 1, nothing need cancel in it.
        r, labels = self.means(p), self.labels
        y, moves = ratio(np.abs(p), r[labels], 1.0), r > 0
        rate, bends = ratio(self.weights * abs(self.p - 1), r), self._bends(y)
        slopes = bends * y
        stays = (self.weights == 0)[labels] if self.p > 1 else v > 0
        d = np.where(moves[labels], 1 / (1 + rate[labels] * bends / u), stays)
        w = moves[labels] * d * slopes * np.sign(p) / np.sqrt(u)
        return BlockRankOne(d, w, labels, ratio(rate, self.blocks.sum(d * slopes * y)))

    def tangent(self, anchor: Array, slope: Array) -> tuple[Array, float]:
        if self.p < 1:
            return super().tangent(anchor, slope)
        # dom φ* is a ball of the dual norm. Shrinking into it needs no root search.
        q = self.p / (self.p - 1)
        lengths = PowerMean(self.labels, 1.0, q, self.fractions ** (1 - q)).means(slope)
        slope = slope * np.minimum(ratio(self.weights, lengths, 1.0), 1.0)[self.labels]
        return slope, float(slope @ anchor)

    def domain(self) -> Function | None:
        return None if self.p > 1 else Piecewise.box(self.size, 0.0, np.inf)

    def restrict(self, entries: Array, z: Array | None = None) -> Self:
        kept, labels = self.blocks.take(entries)
        return type(self)(labels, self.weights[kept], self.p, self.fractions[entries])

    @property
    def kind(self) -> Any:
        return PowerMean, self.p

    @classmethod
    def concatenate(cls, functions: Sequence[Self]) -> Self:
        return cls(
            join_labels([function.blocks for function in functions]),
            np.concatenate([function.weights for function in functions]),
            functions[0].p,
            np.concatenate([function.fractions for function in functions]),
        )

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        r, p = cones.variables(self.blocks.count), self.p
        if p == 0:
            self.bound_by_product(cones, z, r)
            return r * -self.weights
        # Each part stands for |zᵢ|ᵖ r^(1−p), and together they make r.
        parts, each = cones.variables(self.size), r[self.labels]
        cones.zero((parts * self.fractions).sum(self.labels) - r)
        if p > 1:
            cones.power(parts, each, z, 1 / p)
        elif p > 0:
            cones.power(z, each, parts, p)
        else:
            cones.power(parts, z, each, 1 / (1 - p))
        return r * (self.sign * self.weights)

    def bound_by_product(self, cones: ConeBuilder, z: Linear, r: Linear) -> None:
        """|rⱼ| ≤ Π zᵢ^aᵢ, as a tree whose every node is the weighted mean of two others."""
        order = np.argsort(self.labels, kind="stable")
        z, labels, shares = z[order], self.labels[order], self.fractions[order]
        if (lone := self.blocks.sizes[labels] == 1).any():
            cones.nonneg(Linear.join([z[lone] - r[labels[lone]], z[lone] + r[labels[lone]]]))
            z, labels, shares = z[~lone], labels[~lone], shares[~lone]
        while len(labels):
            sizes, rank = np.bincount(labels)[labels], np.arange(len(labels))
            rank = rank - np.searchsorted(labels, labels)
            left = np.flatnonzero((rank % 2 == 0) & (rank + 1 < sizes))
            odd = np.flatnonzero((rank % 2 == 0) & (rank + 1 == sizes))
            inner, last = left[sizes[left] > 2], left[sizes[left] == 2]
            nodes, pairs = cones.variables(len(inner)), np.concatenate([inner, last])
            totals = shares[pairs] + shares[pairs + 1]
            tops = Linear.join([nodes, r[labels[last]]])
            cones.power(z[pairs], z[pairs + 1], tops, shares[pairs] / totals)
            order = np.argsort(np.concatenate([inner, odd]))
            z = Linear.join([nodes, z[odd]])[order]
            shares = np.concatenate([totals[: len(inner)], shares[odd]])[order]
            labels = np.concatenate([labels[inner], labels[odd]])[order]
