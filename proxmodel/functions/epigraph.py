"""The epigraph of a function with a prox: the indicator of φⱼ(zⱼ) ≤ tⱼ, on [z; t].

The projection of (v, s) is z = prox_{λφ}(v) and t = s + λ/u, where the multiplier λ ≥ 0 of each
block is the root of the increasing function t − φ(z).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxmodel.composite import Formula, Function
from proxmodel.cones import ConeBuilder, Linear
from proxmodel.functions.euclidean import GroupNorm
from proxmodel.functions.families import Weighted
from proxmodel.functions.partition import Partition, ratio
from proxmodel.functions.piecewise import Piecewise
from proxmodel.functions.reordered import Reordered
from proxmodel.functions.roots import increasing_root
from proxmodel.linalg.precision import EPSILON, HUGE
from proxmodel.linops import Array, BlockRankOne, Diagonal, Explicit, Implicit, Symmetric

_LEAST, _MOST = 1 / HUGE, HUGE  # the range of a multiplier
_REAL_MISS = 1e-6  # of the heights: more than rounding can explain
_TINY_STEP = 1e-9  # of the multiplier: too little to close such a miss
_MAX_EXPLICIT = 1_000_000  # entries of a Jacobian that is written out


def epigraph(function: Function) -> Function:
    """The indicator of φⱼ(zⱼ) ≤ tⱼ on [z; t], with one t for each block of φ."""
    return SecondOrderCone(function) if isinstance(function, GroupNorm) else Epigraph(function)


class Epigraph(Function):
    """The general case, by a root search in λ."""

    formula = Formula("I(φⱼ(zⱼ) ≤ tⱼ)", r"I(\varphi_j(z_j) \le t_j)")
    prox_formula = Formula(
        "z = the prox of λφ at v and t = s + λ/u, with the least λ ≥ 0 such that φ(z) ≤ t",
        r"z = \operatorname{prox}_{\lambda\varphi}(v),\ t = s + \lambda/u,\ "
        r"\lambda \ge 0 : \varphi(z) \le t",
    )
    has_prox = is_indicator = True
    minimum = 0.0
    labels: Array

    def __init__(self, inner: Function) -> None:
        self.inner, self.split = inner, inner.size
        self.blocks = Partition(np.arange(inner.size) if inner.labels is None else inner.labels)
        self.labels = np.concatenate([self.blocks.labels, np.arange(self.blocks.count)])
        self.size, self.is_homogeneous = len(self.labels), inner.is_homogeneous
        self.is_curved = not inner.is_homogeneous
        self.name = f"epigraph of {inner.name}"
        self._tie(inner.ties)

    def _tie(self, ties: Array | None) -> None:
        if ties is not None:
            self.ties = np.concatenate([ties, ties.max() + 1 + np.arange(self.blocks.count)])

    def values(self, z: Array) -> Array:
        return np.zeros(self.blocks.count)

    def scaled(self, weight: float) -> Function:
        return self

    def _excess(self, v: Array, s: Array, u: Array) -> Array:
        """φ(v) − s, and inf outside the domain of φ."""
        excess, domain = self.inner.values(v) - s, self.inner.domain()
        if domain is None or self.inner.is_smooth:
            return excess
        return np.where(self.blocks.any(domain.prox(v, u) != v), np.inf, excess)

    def _multiplier(self, v: Array, s: Array, u: Array, u_t: Array, t: Array | None) -> Array:
        inner, blocks = self.inner, self.blocks
        excess = self._excess(v, s, u)
        if not (excess > 0).any():
            return np.zeros(blocks.count)

        def equation(lam: Array) -> tuple[Array, Array]:
            if hasattr(inner, "epigraph_equation") and np.all(getattr(inner, "weights", 1)):
                return inner.epigraph_equation(v, s, u, u_t, lam)  # it spares a nested root
            metric = u / lam[blocks.labels]
            z = inner.prox(v, metric)
            normal = self._normal(v, z, u, metric)
            along = blocks.sum(normal * inner.prox_jacobian(v, metric, z).apply(normal))
            height, slope = inner.values(z), 1 / u_t + along
            miss = s + lam / u_t - height
            # Rounding z moves φ(z) too, which is all that counts where φ is near zero, as log 1.
            swing = np.nan_to_num(blocks.sum(np.abs(normal * np.sqrt(u) * z)), posinf=0.0)
            miss[np.abs(miss) <= EPSILON * (4 * (np.abs(s) + lam / u_t) + swing)] = 0.0
            # A slope that would close a real miss in a tiny step is rounding: bisect.
            is_real = np.abs(miss) > _REAL_MISS * (np.abs(s) + np.abs(height))
            return miss, np.where(
                is_real & (np.abs(miss) < _TINY_STEP * np.abs(slope) * lam), np.nan, slope
            )

        lower, upper = np.full(blocks.count, _LEAST), np.clip(u_t * excess, _LEAST, _MOST)
        if np.isinf(excess).any():  # the nearest point of the domain may already be low enough
            with np.errstate(all="ignore"):
                upper = np.where(inner.values(inner.prox(v, u / _LEAST)) <= s, _LEAST, upper)
        start = u_t * (np.abs(s) + blocks.norm(v))
        start = start if t is None else np.where(t > s, u_t * (t - s), start)
        lam = increasing_root(equation, lower, upper, start)
        return np.where(excess > 0, lam, 0.0)

    def _normal(self, v: Array, z: Array, u: Array, metric: Array) -> Array:
        """U^-½ times the subgradient of φ at z = prox(v)."""
        if self.inner.is_smooth:
            return self.inner.gradient(z) / np.sqrt(u)
        moved = self.blocks.norm(v - z) > 100 * EPSILON * self.blocks.norm(v)  # beyond rounding
        return moved[self.blocks.labels] * metric * (v - z) / np.sqrt(u)

    def _solve(
        self, point: Array, metric: Array, guess: Array | None
    ) -> tuple[Array, Array, Array]:
        """z, the metric of the prox that gives it, and the multipliers."""
        v, u = point[: self.split], metric[: self.split]
        t = None if guess is None else guess[self.split :]
        lam = self._multiplier(v, point[self.split :], u, metric[self.split :], t)
        stretched = u / np.where(lam > 0, lam, 1.0)[self.blocks.labels]
        z = np.where((lam > 0)[self.blocks.labels], self.inner.prox(v, stretched), v)
        return z, stretched, lam

    def prox(self, v: Array, u: Array) -> Array:
        return self.prox_near(v, u, None)

    def prox_near(self, v: Array, u: Array, guess: Array | None) -> Array:
        z, _, lam = self._solve(v, u, guess)
        s, height = v[self.split :], self.inner.values(z)
        # t = φ(z) meets the constraint exactly, unless z is within rounding of the domain's edge.
        t = np.where(np.isfinite(height), np.maximum(height, s), s + lam / u[self.split :])
        return np.concatenate([z, t])

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> Symmetric:
        # diag(J, 1) − wwᵀ/(gᵀJg + 1/u_t) with w = [Jg; −1/√u_t], for the scaled subgradient g.
        split, count = self.split, self.blocks.count
        z, stretched, lam = self._solve(v, u, p)
        active = lam > 0
        moved = np.where(active[self.blocks.labels], 1.0, 0.0)
        with np.errstate(all="ignore"):
            inner = self.inner.prox_jacobian(v[:split], stretched, z).congruent(moved)
            normal = np.where(moved, self._normal(v[:split], z, u[:split], stretched), 0.0)
            normal = np.clip(normal, -_MOST, _MOST)
        image = inner.apply(normal)
        tight = active & (p[split:] > v[split:])
        c = tight * -1.0 / (self.blocks.sum(normal * image) + 1 / u[split:])
        d, w = np.append(1 - moved, np.ones(count)), np.append(image, -1 / np.sqrt(u[split:]))
        if isinstance(inner, Diagonal):
            return BlockRankOne(d + np.append(inner.d, np.zeros(count)), w, self.labels, c)
        outer = BlockRankOne(d, w, self.labels, c)
        if isinstance(inner, BlockRankOne) and (self.blocks.sizes**2).sum() <= _MAX_EXPLICIT:
            padded = sp.block_diag([inner.matrix(), sp.csr_array((count, count))], format="csr")
            return Explicit(padded + outer.matrix())
        return Implicit(
            lambda h: outer.apply(h) + np.append(inner.apply(h[:split]), np.zeros(count)),
            np.maximum(outer.diagonal() + np.append(inner.diagonal(), np.zeros(count)), 0.0),
        )

    def _priced(self, prices: Array) -> Function | None:
        """Σⱼ pricesⱼ φⱼ, if φ can be weighted block by block."""
        inner = self.inner
        if isinstance(inner, Weighted):
            return inner.reweighted(prices * inner.weights)
        if isinstance(inner, Piecewise):
            return inner.scaled(prices)
        return inner.scaled(prices[0]) if len(prices) == 1 and prices[0] > 0 else None

    def conjugate(self, s: Array) -> float:
        if self.is_homogeneous:
            return 0.0
        priced = self._priced(np.maximum(-s[self.split :], 0.0))
        return np.inf if priced is None else priced.conjugate(s[: self.split])

    def tangent(self, anchor: Array, slope: Array) -> tuple[Array, float]:
        # A multiplier is a price λ ≥ 0 on each t, and a multiplier of λφ on z.
        prices = np.maximum(-slope[self.split :], 0.0)
        if not prices.any() and self.inner.domain() is None:
            return np.zeros(self.size), 0.0
        if (priced := self._priced(prices)) is None:
            return super().tangent(anchor, slope)
        inner, height = priced.tangent(anchor[: self.split], slope[: self.split])
        return np.concatenate([inner, -prices]), height - float(prices @ anchor[self.split :])

    def retract(self, z: Array) -> Array:
        # Raising t is the violation as the user measures it, and needs no root search.
        inside = self.inner.retract(z[: self.split])
        return np.concatenate([inside, np.maximum(z[self.split :], self.inner.values(inside))])

    def shared_sizes(self, z: Array, sizes: Array) -> Array:
        inner, inside, own = self.inner, z[: self.split], sizes[: self.split]
        if inner.is_smooth:  # the terms of φ are about ∂φ/∂zᵢ · zᵢ
            terms = self.blocks.sum(np.abs(inner.gradient(inside) * inside))
        else:
            terms = np.abs(inner.values(own))
        return np.concatenate([own, sizes[self.split :] + np.nan_to_num(terms, posinf=0.0)])

    def recession(self) -> Function | None:
        if self.is_homogeneous:
            return self
        recession = self.inner.recession()
        if isinstance(recession, Piecewise) and recession.is_indicator:
            return Piecewise.concatenate([recession, Piecewise.box(self.blocks.count, 0.0, np.inf)])
        return recession and epigraph(recession)

    @property
    def kind(self) -> Any:
        return self.inner.kind and (Epigraph, self.inner.kind)

    @classmethod
    def concatenate(cls, functions: Sequence[Epigraph]) -> Function:
        inner = functions[0].inner.concatenate([function.inner for function in functions])
        sections = [(function.split, function.blocks.count) for function in functions]
        return Reordered.of_sections(epigraph(inner), sections)

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        cones.nonneg(z[self.split :] - self.inner.cone_form(cones, z[: self.split]))
        return Linear.constant(self.blocks.count)


class SecondOrderCone(Epigraph):
    """The indicator of wⱼ‖zⱼ‖₂ ≤ tⱼ. With one metric value on each zⱼ, λ has a closed form."""

    formula = Formula("I(‖zⱼ‖₂ ≤ tⱼ)", r"I(\|z_j\|_2 \le t_j)")
    inner: GroupNorm

    def __init__(self, inner: GroupNorm) -> None:
        super().__init__(inner)
        self.name = "second-order cone"
        self._tie(inner.labels)

    def _multiplier(self, v: Array, s: Array, u: Array, u_t: Array, t: Array | None) -> Array:
        weights, norms = self.inner.weights, self.blocks.norm(v)
        on_side = ratio(weights * norms - s, weights**2 / u[self.blocks.members] + 1 / u_t)
        return np.maximum(np.maximum(on_side, -u_t * s), 0.0)

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        labels = self.blocks.labels
        cones.second_order(z[: self.split] * self.inner.weights[labels], labels, z[self.split :])
        return Linear.constant(self.blocks.count)
