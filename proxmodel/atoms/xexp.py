"""x eˣ."""

from __future__ import annotations

from typing import Any

import numpy as np

from proxmodel.atoms.base import (
    Entrywise,
)
from proxmodel.atoms.reading import plain
from proxmodel.composite import Formula, Function
from proxmodel.cones import ConeBuilder, Linear
from proxmodel.expressions import as_expression
from proxmodel.expressions.affine import Weights
from proxmodel.expressions.base import INCREASING
from proxmodel.expressions.foreign import reads
from proxmodel.functions import Piecewise, families
from proxmodel.functions.logarithmic import omega
from proxmodel.functions.roots import increasing_root
from proxmodel.linops import Array


class XExp(families.Entrywise):
    """Σ wᵢ zᵢ exp(zᵢ). Below 0 it follows its tangent, so that rounding cannot leave a domain."""

    name = "x exp(x)"
    formula = Formula("Σ wᵢ zᵢ exp(zᵢ)", r"\sum_i w_i z_i e^{z_i}")
    prox_formula = Formula(
        "the root z of uᵢ(z − vᵢ) + wᵢ(1 + z) exp(z)", r"z : u_i(z - v_i) + w_i (1 + z) e^z = 0"
    )

    def _value(self, z: Array) -> Array:
        return z * np.exp(np.maximum(z, 0.0))

    def _slope(self, z: Array) -> Array:
        above = np.maximum(z, 0.0)
        return (1 + above) * np.exp(above)

    def _curvature(self, z: Array) -> Array:
        return np.where(z > 0, (2 + z) * np.exp(z), 0.0)

    def _prox(self, v: Array, t: Array) -> Array:
        def equation(z: Array) -> tuple[Array, Array]:
            return z - v + t * self._slope(z), 1 + t * self._curvature(z)

        upper = np.minimum(v - t, np.log(np.maximum(v / t, 1.0)))
        return increasing_root(equation, np.minimum(v - t, 0.0), upper, upper)

    def _conjugate(self, s: Array) -> Array:
        z = omega(1 + np.log(np.maximum(s, 1.0))) - 1
        return z * z * np.exp(z)

    def recession(self) -> Function:
        tangent = Piecewise.kinked(self.size, self.weights, self.weights)
        both = Piecewise.concatenate([tangent, self._wall(below=False, above=True)])
        return both.collected(np.tile(np.arange(self.size), 2), self.size)

    def _cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        # y exp(y) is y exp(y²/y), for y = max(z, 0).
        y, t, square = cones.positive_part(z), cones.variables(len(z)), cones.variables(len(z))
        cones.rotated(y, np.arange(len(z)), square, 1.0)
        cones.exponential(square, y, t)
        return t - y + z


class xexp(Entrywise):
    """x eˣ, entry by entry. It counts as convex only if x is known to be nonnegative."""

    title, slope = "xexp", INCREASING
    formula = Formula("x eˣ, on x ≥ 0", "x e^x")
    prox_text = "max(z, 0), for the root z of uᵢ(z − vᵢ) + wᵢ(1 + z) exp(z)"
    examples = ("xexp(s * np.arange(1, 4))", "xexp(abs(x))")

    def __init__(self, x: Any) -> None:
        x = as_expression(x)
        self.bend = 1 if x.is_nonneg() else None
        super().__init__(x)

    def numeric(self, *values: Any) -> Any:
        return values[0] * np.exp(values[0])

    def derive_signs(self) -> int:
        return self.args[0].signs

    def why_not_dcp(self) -> str:
        return f"It is convex for x ≥ 0, but the sign of {self.args[0]} is unknown or negative."

    def function(self, weights: Weights) -> Function:
        return XExp(self.size, weights)

    def interval(self, bound: Array) -> tuple[Any, Any] | None:
        return (-np.inf, omega(np.log(bound))) if (bound > 0).all() else None


reads("xexp")(plain(xexp))
