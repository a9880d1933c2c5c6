"""CVXPY's approximation of the logarithm of the normal distribution function."""

from __future__ import annotations

from typing import Any

import numpy as np

from proxmodel.atoms.base import (
    Entrywise,
)
from proxmodel.composite import Formula, Function
from proxmodel.cones import ConeBuilder, Linear
from proxmodel.expressions.affine import Weights
from proxmodel.expressions.base import INCREASING, NONPOS, PIECEWISE_QUADRATIC
from proxmodel.functions import families
from proxmodel.linops import Array

# It is −Σ cₖ max(bₖ − x, 0)², with CVXPY's knots bₖ and coefficients cₖ.
_KNOTS = np.array([3.0, 2.0, 1.0, 0.0, -1.0, -2.5, -3.5])
_COEFFICIENTS = np.array(
    [0.02301291, 0.08070214, 0.16411522, 0.09003495, 0.08200854, 0.01371543, 0.04641081]
)
# Its slope is the least of the lines that count the first k knots, for k = 0, 1, ….
_RISES = 2 * np.cumsum(np.append(0.0, _COEFFICIENTS))
_PULLS = 2 * np.cumsum(np.append(0.0, _COEFFICIENTS * _KNOTS))


def _shortfalls(z: Array) -> Array:
    return np.maximum(_KNOTS - np.asarray(z)[..., None], 0.0)


class ProbitLoss(families.Entrywise):
    """Σᵢ wᵢ Σₖ cₖ max(bₖ − zᵢ, 0)²."""

    name = "probit loss"
    formula = Formula("Σ wᵢ Σ cₖ max(bₖ − zᵢ, 0)²", r"\sum_i w_i \sum_k c_k (b_k - z_i)_+^2")
    prox_formula = Formula(
        "maxₖ (uᵢvᵢ + 2wᵢ(c₁b₁ + … + cₖbₖ))/(uᵢ + 2wᵢ(c₁ + … + cₖ)), for k = 0, …, 7",
        r"\max_k (u_i v_i + 2 w_i \sum_{j \le k} c_j b_j)/(u_i + 2 w_i \sum_{j \le k} c_j)",
    )
    minimum = 0.0

    def _value(self, z: Array) -> Array:
        return _shortfalls(z) ** 2 @ _COEFFICIENTS

    def _slope(self, z: Array) -> Array:
        return -2 * _shortfalls(z) @ _COEFFICIENTS

    def _curvature(self, z: Array) -> Array:
        return 2 * (_shortfalls(z) > 0) @ _COEFFICIENTS

    def _prox(self, v: Array, t: Array) -> Array:
        return ((v[:, None] + np.outer(t, _PULLS)) / (1 + np.outer(t, _RISES))).max(1)

    def _conjugate(self, s: Array) -> Array:
        s = np.minimum(s, 0.0)
        z = ((s[:, None] + _PULLS[1:]) / _RISES[1:]).max(1)
        return s * z - self._value(z)

    def recession(self) -> Function:
        return self._wall(below=True, above=False)

    def _cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        entries, knots = np.divmod(np.arange(len(z) * len(_KNOTS)), len(_KNOTS))
        shortfalls = cones.variables(len(entries))
        cones.nonneg(shortfalls + z[entries] - _KNOTS[knots])
        return cones.squares(shortfalls * np.sqrt(_COEFFICIENTS)[knots], entries)


class log_normcdf(Entrywise):
    """log Φ(x), entry by entry, by CVXPY's piecewise quadratic fit, which is for |x| ≤ 4."""

    degree = PIECEWISE_QUADRATIC
    title, bend, slope, range_signs = "log_normcdf", -1, INCREASING, NONPOS
    formula = Formula("−Σ cₖ max(bₖ − x, 0)² ≈ log Φ(x)", r"\log \Phi(x)")
    examples = ("log_normcdf(2 * x)",)

    def numeric(self, *values: Any) -> Any:
        return -(_shortfalls(values[0]) ** 2) @ _COEFFICIENTS

    def function(self, weights: Weights) -> Function:
        return ProbitLoss(self.size, weights)
