"""The exponential family: Σ wᵢ exp(zᵢ), Σ wᵢ log(1 + exp(zᵢ)) and Σ wⱼ log Σ exp(zⱼ)."""

from __future__ import annotations

import numpy as np

from proxmodel.composite import Formula, Function
from proxmodel.cones import ConeBuilder, Linear
from proxmodel.functions.families import Blockwise, Entrywise
from proxmodel.functions.logarithmic import omega, x_log_x
from proxmodel.functions.order import SumLargest
from proxmodel.functions.partition import ratio
from proxmodel.functions.piecewise import Piecewise
from proxmodel.functions.roots import increasing_root
from proxmodel.linalg.precision import EDGE, ONCE_EQUAL
from proxmodel.linops import Array, BlockRankOne, Diagonal, Symmetric

_TAIL = -12.0  # below this, eᶻ is too small to hold a minimiser in place


class Exp(Entrywise):
    """Σ wᵢ exp(zᵢ)."""

    name = "exponential"
    formula = Formula("Σ wᵢ exp(zᵢ)", r"\sum_i w_i e^{z_i}")
    prox_formula = Formula("vᵢ − W(wᵢ exp(vᵢ)/uᵢ), for Lambert's W", r"v_i - W(w_i e^{v_i}/u_i)")
    minimum = 0.0

    def _value(self, z: Array) -> Array:
        return np.exp(z)

    _slope = _curvature = _value

    def value_and_gradient(self, z: Array) -> tuple[float, Array]:
        slope = self.gradient(z)
        return float(slope.sum()), slope

    def _prox(self, v: Array, t: Array) -> Array:
        step = omega(v + np.log(t))
        return np.where(step > 1, np.log(step) - np.log(t), v - step)

    def _conjugate(self, s: Array) -> Array:
        return x_log_x(s) - np.maximum(s, 0.0)

    def recession(self) -> Function:
        return self._wall(below=False, above=True)

    def fading(self, z: Array) -> Array:
        return (z < _TAIL) & (self.weights > 0)

    def _cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        t = cones.variables(len(z))
        cones.exponential(z, 1.0, t)
        return t


class Logistic(Entrywise):
    """Σ wᵢ log(1 + exp(zᵢ))."""

    name = "logistic loss"
    formula = Formula("Σ wᵢ log(1 + exp(zᵢ))", r"\sum_i w_i \log(1 + e^{z_i})")
    prox_formula = Formula(
        "the root z of uᵢ(z − vᵢ) + wᵢ/(1 + exp(−z))", r"z : u_i(z - v_i) + w_i/(1 + e^{-z}) = 0"
    )
    minimum = 0.0

    def values(self, z: Array) -> Array:
        return self.weights * (np.log1p(np.exp(-np.abs(z))) + np.maximum(z, 0.0))

    def _slope(self, z: Array) -> Array:
        small = np.exp(-np.abs(z))
        return np.maximum(small, z > 0) / (1.0 + small)

    def _curvature(self, z: Array) -> Array:
        small = np.exp(-np.abs(z))
        return small / (1.0 + small) ** 2

    def gradient(self, z: Array) -> Array:
        return self.weights * self._slope(z)

    def value_and_gradient(self, z: Array) -> tuple[float, Array]:
        small = np.exp(-np.abs(z))
        value = float(self.weights @ np.log1p(small) + self.weights @ np.maximum(z, 0.0))
        slope = np.maximum(small, z > 0)
        slope *= self.weights
        slope /= np.add(small, 1.0, out=small)
        return value, slope

    def hessian(self, z: Array) -> Symmetric:
        return Diagonal(self.weights * self._curvature(z))

    def _prox(self, v: Array, t: Array) -> Array:
        def equation(z: Array) -> tuple[Array, Array]:
            return z - v + t * self._slope(z), 1 + t * self._curvature(z)

        return increasing_root(equation, v - t, v, (v - t / 2) / (1 + t / 4))

    def _conjugate(self, s: Array) -> Array:
        s = np.clip(s, 0.0, 1.0)
        return x_log_x(s) + np.where(s < 1, (1 - s) * np.log1p(-s), 0.0)

    def recession(self) -> Function:
        return Piecewise.kinked(self.size, 0.0, self.weights)

    def fading(self, z: Array) -> Array:
        return (np.abs(z) > -_TAIL) & (self.weights > 0)

    def _cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        t, u = cones.variables(len(z)), cones.variables(len(z))
        cones.exponential(z - t, 1.0, u)
        cones.exponential(-t, 1.0, 1 - u)
        return t


class LogSumExp(Blockwise):
    """Σⱼ wⱼ log Σ exp(zⱼ)."""

    name = "log-sum-exp"
    formula = Formula("Σ wⱼ log Σ exp(zⱼ)", r"\sum_j w_j \log \sum_{i \in G_j} e^{z_i}")
    prox_formula = Formula(
        "vᵢ − W(wⱼ exp(vᵢ − c)/uᵢ), with c = log Σ exp(zⱼ)",
        r"v_i - W(w_j e^{v_i - c}/u_i),\ c = \log \sum_i e^{z_i}",
    )
    is_smooth = True

    def _softmax(self, z: Array) -> tuple[Array, Array]:
        """Each block's log Σ exp, and each entry's share of that sum."""
        top = self.blocks.max(z)
        shares = np.exp(z - top[self.labels])
        total = self.blocks.sum(shares)
        return top + np.log(total), shares / total[self.labels]

    def values(self, z: Array) -> Array:
        return self.weights * self._softmax(z)[0]

    def gradient(self, z: Array) -> Array:
        return self.value_and_gradient(z)[1]

    def value_and_gradient(self, z: Array) -> tuple[float, Array]:
        values, shares = self._softmax(z)
        return float(self.weights @ values), self.weights[self.labels] * shares

    def hessian(self, z: Array) -> BlockRankOne:
        shares = self._softmax(z)[1]
        return BlockRankOne(self.weights[self.labels] * shares, shares, self.labels, -self.weights)

    def prox(self, v: Array, u: Array) -> Array:
        blocks, t = self.blocks, np.maximum(self.weights[self.labels] / u, EDGE)
        shifted = v + np.log(t)

        def equation(c: Array) -> tuple[Array, Array]:
            step = omega(shifted - c[self.labels])
            total = blocks.sum(step / t)
            miss = np.where(np.abs(total - 1) > ONCE_EQUAL, -np.log(total), 0.0)
            return miss, blocks.sum(step / (t * (1 + step))) / total

        highest = self._softmax(v)[0]
        c = increasing_root(equation, self._softmax(v - t)[0], highest, highest)
        return v - omega(shifted - c[self.labels])

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> Symmetric:
        return self.hessian(p).resolvent(u)

    def conjugate(self, s: Array) -> float:
        weights = self.weights[self.labels]
        return float(weights @ x_log_x(ratio(s, weights)))

    def recession(self) -> Function:
        return SumLargest(self.labels, self.weights, 1.0)

    def fading(self, z: Array) -> Array:
        return (z - self.blocks.max(z)[self.labels] < _TAIL) & (self.weights[self.labels] > 0)

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        t, shares = cones.variables(self.blocks.count), cones.variables(self.size)
        cones.exponential(z - t[self.labels], 1.0, shares)
        cones.nonneg(1 - shares.sum(self.labels))
        return t * self.weights
