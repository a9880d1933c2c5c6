"""Logarithms on z > 0: the barrier −Σ wᵢ log zᵢ and the negative entropy Σ wᵢ zᵢ log zᵢ."""

from __future__ import annotations

import math

import numpy as np

from proxmodel.composite import Formula, Function
from proxmodel.cones import ConeBuilder, Linear
from proxmodel.functions.families import Entrywise
from proxmodel.linops import Array

FAR = 1e12  # an argument this large suggests that nothing holds it back


class NegLog(Entrywise):
    """−Σ wᵢ log zᵢ."""

    name = "negative logarithm"
    formula = Formula("−Σ wᵢ log zᵢ", r"-\sum_i w_i \log z_i")
    prox_formula = Formula("(vᵢ + √(vᵢ² + 4wᵢ/uᵢ))/2", r"(v_i + \sqrt{v_i^2 + 4w_i/u_i})/2")
    is_positive_only = has_smooth_conjugate = True

    def _value(self, z: Array) -> Array:
        return -np.log(z)

    def _slope(self, z: Array) -> Array:
        return -1 / z

    def _curvature(self, z: Array) -> Array:
        return 1 / (z * z)

    def _prox(self, v: Array, t: Array) -> Array:
        larger = (np.abs(v) + np.sqrt(v * v + 4 * t)) / 2
        return np.where(v > 0, larger, t / larger)

    def _conjugate(self, s: Array) -> Array:
        return -1 - np.log(np.maximum(-s, 0.0))

    def _maximizer(self, s: Array) -> Array:
        return np.where(s < 0, -1 / s, np.inf)

    def recession(self) -> Function:
        return self._wall(below=True, above=False)

    def fading(self, z: Array) -> Array:
        return (z > FAR) & (self.weights > 0)

    def _cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        t = cones.variables(len(z))
        cones.exponential(-t, 1.0, z)
        return t


class NegEntropy(Entrywise):
    """Σ wᵢ zᵢ log zᵢ."""

    name = "negative entropy"
    formula = Formula("Σ wᵢ zᵢ log zᵢ", r"\sum_i w_i z_i \log z_i")
    prox_formula = Formula(
        "tᵢ W(exp(vᵢ/tᵢ − 1)/tᵢ), for tᵢ = wᵢ/uᵢ and Lambert's W",
        r"t_i W(e^{v_i/t_i - 1}/t_i),\ t_i = w_i/u_i",
    )
    is_positive_only = has_smooth_conjugate = True

    @property
    def minimum(self) -> float:  # type: ignore[override]
        return -float(self.weights.sum()) / math.e

    def _value(self, z: Array) -> Array:
        return z * np.log(z)

    def _slope(self, z: Array) -> Array:
        return 1 + np.log(z)

    def _curvature(self, z: Array) -> Array:
        return 1 / z

    def _prox(self, v: Array, t: Array) -> Array:
        return t * omega(v / t - 1 - np.log(t))

    def _conjugate(self, s: Array) -> Array:
        return np.exp(s - 1)

    _maximizer = _conjugate

    def growth(self) -> Array:
        return 1 / self.weights

    def recession(self) -> Function:
        return self._wall(below=True, above=True)

    def _cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        t = cones.variables(len(z))
        cones.exponential(-t, z, 1.0)
        return t


def omega(x: Array) -> Array:
    """Wright's function W(eˣ), the root of ω + log ω = x."""
    from scipy.special import wrightomega

    return wrightomega(x)


def x_log_x(x: Array) -> Array:
    """x log x, and 0 for x ≤ 0."""
    return x * np.log(np.where(x > 0, x, 1.0))
