"""Powers of each entry."""

from __future__ import annotations

import numpy as np

from proxmodel.composite import Formula, Function
from proxmodel.cones import ConeBuilder, Linear
from proxmodel.functions.families import Entrywise
from proxmodel.functions.logarithmic import FAR
from proxmodel.functions.roots import increasing_root
from proxmodel.linalg.precision import EDGE
from proxmodel.linops import Array

_NEAR_ZERO = 1e-12  # of the largest entry: where the curvature is read for an entry that is 0


class Power(Entrywise):
    """Σ wᵢ φ(zᵢ) for a convex power φ, chosen by `sides`.

    "both" is |z|ᵖ and "positive" is max(z, 0)ᵖ, for p > 1. "domain" is zᵖ on z > 0, negated if
    0 < p < 1.
    """

    name = "power"
    prox_formula = Formula(
        "the root z of uᵢ(z − vᵢ) + wᵢφ′(z)", r"z : u_i(z - v_i) + w_i \varphi'(z) = 0"
    )

    def __init__(
        self, size: int, weights: float | Array = 1.0, p: float = 2.0, sides: str = "both"
    ) -> None:
        super().__init__(size, weights)
        self.p, self.sides, self.settings = float(p), sides, (float(p), sides)
        self.is_positive_only = sides == "domain"
        self.sign = -1.0 if 0 < p < 1 else 1.0
        self.minimum = 0.0 if self.sign > 0 else -np.inf

    @property
    def formula(self) -> Formula:  # type: ignore[override]
        bases = {"both": ("|zᵢ|", "|z_i|"), "positive": ("max(zᵢ, 0)", r"\max(z_i, 0)")}
        text, latex = bases.get(self.sides, ("zᵢ", "z_i"))
        sign = "" if self.sign > 0 else "-"
        return Formula(f"{sign}Σ wᵢ {text}^{self.p:g}", rf"{sign}\sum_i w_i {latex}^{{{self.p:g}}}")

    def _base(self, z: Array) -> Array:
        return np.abs(z) if self.sides == "both" else np.maximum(z, 0.0)

    def _value(self, z: Array) -> Array:
        return self.sign * self._base(z) ** self.p

    def _slope(self, z: Array) -> Array:
        return self.sign * self.p * np.sign(z) * self._base(z) ** (self.p - 1)

    def _curvature(self, z: Array) -> Array:
        p = self.p
        curvature = abs(p * (p - 1)) * np.maximum(self._base(z), EDGE) ** (p - 2)
        if 1 < p < 2:  # it is infinite at 0, where a Newton step could then never leave
            floor = _NEAR_ZERO * self._base(z).max(initial=0.0) or 1.0
            curvature = np.where(z == 0, p * (p - 1) * floor ** (p - 2), curvature)
        return curvature * (z > 0) if self.sides == "positive" else curvature

    def _prox(self, v: Array, t: Array) -> Array:
        p, goal = self.p, v if self.p < 1 else self._base(v)

        def equation(z: Array) -> tuple[Array, Array]:
            pull = t * self.sign * p * z ** (p - 1)
            return z - goal + pull, 1 + (p - 1) * pull / z

        if p < 1:
            balance = (t * abs(p)) ** (1 / (2 - p))  # the root for v = 0
            upper = np.maximum(np.maximum(v, 0.0) + balance, EDGE)
            lower = np.where(v < 0, (t * abs(p) / (balance - v)) ** (1 / (1 - p)), upper / 2)
            lower = np.maximum(lower, EDGE)
            return increasing_root(equation, lower, upper, lower)
        if p == 2:
            z = goal / (1 + 2 * t)
        else:
            upper = np.minimum(goal, (goal / (t * p)) ** (1 / (p - 1)))
            z = increasing_root(equation, np.zeros(self.size), upper, upper)
        return np.where(v >= 0, z, -z if self.sides == "both" else v)

    def _conjugate(self, s: Array) -> Array:
        p = self.p
        slope = self._base(s if p > 1 else -s)
        return self.sign * (p - 1) * (slope / abs(p)) ** (p / (p - 1))

    def recession(self) -> Function:
        return self._wall(below=self.sides == "both", above=self.p > 1)

    def fading(self, z: Array) -> Array | None:
        if self.p > 1:
            return None
        far = FAR if self.p > 0 else np.exp(min(-12 / self.p, np.log(FAR)))
        return (z > far) & (self.weights > 0)

    def _cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        p = self.p
        if self.sides == "positive":
            z, below = cones.variables(len(z)), z
            cones.nonneg(z - below)
        if p == 2:
            return cones.squares(z)
        t = cones.variables(len(z))
        if p > 1:
            cones.power(t, 1.0, z, 1 / p)
        elif p > 0:
            cones.power(z, 1.0, t, p)
        else:
            cones.power(t, z, 1.0, 1 / (1 - p))
        return t * self.sign
