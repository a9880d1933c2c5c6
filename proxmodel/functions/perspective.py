"""Perspectives: the relative entropy a log(a/b), and a sum of squares over a denominator."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from proxmodel.composite import Formula, Function
from proxmodel.cones import ConeBuilder, Linear
from proxmodel.functions.families import Weighted
from proxmodel.functions.partition import Partition, join_labels, ratio
from proxmodel.functions.piecewise import Piecewise
from proxmodel.functions.reordered import Reordered
from proxmodel.functions.roots import increasing_root
from proxmodel.linalg.precision import EDGE, HUGE
from proxmodel.linops import Array, BlockRankOne, Explicit, Symmetric, filled

_LEAST_RATIO = 1e-140  # of a to b in a prox; with less, a would be lost below the edge


class RelativeEntropy(Weighted):
    """Σ wᵢ aᵢ log(aᵢ/bᵢ) of z = [a; b] > 0."""

    name = "relative entropy"
    formula = Formula("Σ wᵢ aᵢ log(aᵢ/bᵢ)", r"\sum_i w_i a_i \log(a_i/b_i)")
    prox_formula = Formula(
        "a = v − w(1 + log ρ)/u and b = v′ + wρ/u′, with ρ such that a = ρb",
        r"a = v - w(1 + \log\rho)/u,\ b = v' + w\rho/u',\ \rho : a = \rho b",
    )
    is_smooth = is_homogeneous = True
    labels: Array

    def __init__(self, pairs: int, weights: float | Array = 1.0) -> None:
        self.pairs, self.size, self.weights = pairs, 2 * pairs, filled(pairs, weights)
        self.labels = np.arange(self.size) % pairs

    def reweighted(self, weights: Array) -> Self:
        return type(self)(self.pairs, weights)

    def values(self, z: Array) -> Array:
        a, b = z.reshape(2, -1)
        with np.errstate(all="ignore"):
            return np.where((a > 0) & (b > 0), self.weights * a * np.log(a / b), np.inf)

    def gradient(self, z: Array) -> Array:
        a, b = z.reshape(2, -1)
        with np.errstate(all="ignore"):
            return np.concatenate([self.weights * (1 + np.log(a / b)), -self.weights * a / b])

    def hessian(self, z: Array) -> BlockRankOne:
        a, b = z.reshape(2, -1)
        direction = np.concatenate([1 / np.sqrt(a), -np.sqrt(a) / b])
        return BlockRankOne(np.zeros(self.size), direction, self.labels, self.weights)

    def prox(self, v: Array, u: Array) -> Array:
        (va, vb), (ta, tb) = v.reshape(2, -1), self.weights / u.reshape(2, -1)

        def point(rho: Array) -> tuple[Array, Array]:
            return va - ta * (1 + np.log(rho)), vb + tb * rho

        def equation(rho: Array) -> tuple[Array, Array]:
            a, b = point(rho)
            return rho * b - a, b + rho * tb + ta / rho

        # b > 0 needs ρ above this. If a ≤ 0 already there, the prox is the origin.
        lower = np.clip(ratio(-vb, tb, HUGE) * (vb < 0), _LEAST_RATIO, HUGE)
        apex = (vb <= 0) & (point(lower)[0] <= 0)
        upper = np.where(apex | (equation(lower)[0] >= 0), lower, HUGE)
        rho = increasing_root(equation, lower, upper, np.ones(self.pairs))
        a, b = point(rho)
        # Take each pair from the formula that cancels less.
        from_b = b * (np.abs(va) + np.abs(va - a)) > np.abs(a) * (np.abs(vb) + tb * rho)
        z = np.where(from_b | (vb > 0), [rho * b, b], [a, a / rho])
        return np.maximum(np.where(apex, 0.0, z).ravel(), EDGE)

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> Symmetric:
        # Each pair moves freely along its ray, and is damped across it.
        (a, b), (ua, ub) = p.reshape(2, -1), u.reshape(2, -1)
        ray = p.reshape(2, -1) / np.maximum(a, b) * np.sqrt([ua, ub])
        with np.errstate(over="ignore"):
            across = 1 / (1 + self.weights / a / ua + self.weights * (a / b) / b / ub)
        moves = np.maximum(a, b) > EDGE
        along = moves * (1 - across) / (ray**2).sum(0)
        return BlockRankOne(np.tile(moves * across, 2), ray.ravel(), self.labels, along)

    def tangent(self, anchor: Array, slope: Array) -> tuple[Array, float]:
        # dom φ* is t ≤ −w exp(s/w − 1). Move whichever of s and t has less far to go.
        (s, t), w = slope.reshape(2, -1), self.weights
        with np.errstate(all="ignore"):
            highest_t = np.where(w > 0, -w * np.exp(s / w - 1), np.where(s > 0, -np.inf, 0.0))
            highest_s = np.where(w > 0, w * (1 + np.log(-t / w)), np.where(t > 0, np.nan, 0.0))
            moves_s = (t > highest_t) & (s - highest_s < t - highest_t)
        s = np.where(moves_s, highest_s, np.where(np.isinf(highest_t), 0.0, s))
        t = np.where(moves_s, t, np.minimum(t, np.where(np.isinf(highest_t), -w, highest_t)))
        slope = np.concatenate([s, t])
        return slope, float(slope @ anchor)

    def retract(self, z: Array) -> Array:
        return np.maximum(z, EDGE)

    def interior_point(self) -> Array:
        return np.ones(self.size)

    def domain(self) -> Function:
        # b stays off zero, where the least rounding in a would make the value infinite.
        return Piecewise.box(self.size, np.repeat([0.0, EDGE], self.pairs), np.inf)

    @property
    def kind(self) -> Any:
        return RelativeEntropy

    @classmethod
    def concatenate(cls, functions: Sequence[RelativeEntropy]) -> Function:
        weights = np.concatenate([function.weights for function in functions])
        sections = [(function.pairs, function.pairs) for function in functions]
        return Reordered.of_sections(cls(len(weights), weights), sections)

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        t = cones.variables(self.pairs)
        cones.exponential(-t, z[: self.pairs], z[self.pairs :])
        return t * self.weights


class QuadOverLin(Weighted):
    """Σⱼ wⱼ‖aⱼ‖²/tⱼ of z = [a; t], with t > 0; `labels` gives the block of each entry of a."""

    name = "quadratic over linear"
    formula = Formula("Σ wⱼ‖aⱼ‖₂²/tⱼ", r"\sum_j w_j \|a_j\|_2^2/t_j")
    prox_formula = Formula(
        "aᵢ = uᵢvᵢt/(uᵢt + 2w), with t the root of u′(t − v′) = w‖a‖²/t²",
        r"a_i = u_i v_i t/(u_i t + 2w),\ t : u'(t - v') = w\|a\|^2/t^2",
    )
    is_smooth = is_homogeneous = True
    minimum = 0.0
    labels: Array

    def __init__(self, labels: Array, weights: float | Array = 1.0) -> None:
        self.blocks, self.split = Partition(labels), len(labels)
        self.weights = filled(self.blocks.count, weights)
        self.labels = np.concatenate([labels, np.arange(self.blocks.count)])
        self.size = len(self.labels)

    def reweighted(self, weights: Array) -> Self:
        return type(self)(self.blocks.labels, weights)

    def values(self, z: Array) -> Array:
        a, t = z[: self.split], z[self.split :]
        with np.errstate(all="ignore"):
            return np.where(t > 0, self.weights * self.blocks.sum(a * a) / t, np.inf)

    def _quotients(self, z: Array) -> Array:
        return z[: self.split] / z[self.split :][self.blocks.labels]

    def gradient(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            q = self._quotients(z)
            top = 2 * self.weights[self.blocks.labels] * q
            return np.concatenate([top, -self.weights * self.blocks.sum(q * q)])

    def hessian(self, z: Array) -> Symmetric:
        # Σᵢ (2w/t) rᵢrᵢᵀ, where rᵢ is 1 at aᵢ and −aᵢ/t at t.
        labels, entries = self.blocks.labels, np.arange(self.split)
        root = np.sqrt(2 * self.weights / z[self.split :])[labels]
        data = np.concatenate([root, -root * self._quotients(z)])
        where = np.tile(entries, 2), np.concatenate([entries, self.split + labels])
        rows = sp.csr_array((data, where), shape=(self.split, self.size))
        return Explicit((rows.T @ rows).tocsr())

    def prox(self, v: Array, u: Array) -> Array:
        blocks, labels, split = self.blocks, self.blocks.labels, self.split
        top, goal = v[:split], v[split:]
        shift, rate = 2 * self.weights[labels] / u[:split], self.weights / u[split:]

        def equation(t: Array) -> tuple[Array, Array]:
            bottom = t[labels] + shift
            pulls = (rate[labels] * top / bottom) * (top / bottom)
            return t - goal - blocks.sum(pulls), 1 + 2 * blocks.sum(pulls / bottom)

        upper = np.maximum(goal, EDGE) + np.cbrt(rate * blocks.sum(top * top))
        lower = np.maximum(goal, EDGE)
        t = increasing_root(equation, lower, upper, lower)
        return np.concatenate([top * (t[labels] / (t[labels] + shift)), t])

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> Symmetric:
        # The inverse of an arrow matrix, by its Schur complement at t.
        labels, split = self.blocks.labels, self.split
        t, root = p[split:], np.sqrt(u)
        curvature = (2 * self.weights / t)[labels] / u[:split]
        d = 1 / (1 + curvature)
        slope = self._quotients(p) * root[:split] / root[split:][labels]
        pull = curvature * d * slope
        c = (t > 2 * EDGE) / (1 + self.blocks.sum(pull * slope))
        return BlockRankOne(np.append(d, 0 * t), np.append(pull, np.ones(len(t))), self.labels, c)

    def tangent(self, anchor: Array, slope: Array) -> tuple[Array, float]:
        # dom φ* is t ≤ −‖s‖²/4w.
        s = slope[: self.split] * (self.weights > 0)[self.blocks.labels]
        highest = -ratio(self.blocks.sum(s * s), 4 * self.weights)
        slope = np.concatenate([s, np.minimum(slope[self.split :], highest)])
        return slope, float(slope @ anchor)

    def retract(self, z: Array) -> Array:
        return np.concatenate([z[: self.split], np.maximum(z[self.split :], EDGE)])

    def interior_point(self) -> Array:
        return np.append(np.zeros(self.split), np.ones(self.blocks.count))

    def domain(self) -> Function:
        lower = np.where(np.arange(self.size) < self.split, -np.inf, 0.0)
        return Piecewise.box(self.size, lower, np.inf)

    @property
    def kind(self) -> Any:
        return QuadOverLin

    @classmethod
    def concatenate(cls, functions: Sequence[QuadOverLin]) -> Function:
        labels = join_labels([function.blocks for function in functions])
        weights = np.concatenate([function.weights for function in functions])
        sections = [(function.split, function.blocks.count) for function in functions]
        return Reordered.of_sections(cls(labels, weights), sections)

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        heights = cones.variables(self.blocks.count)
        cones.rotated(z[: self.split], self.blocks.labels, heights, z[self.split :])
        return heights * self.weights
