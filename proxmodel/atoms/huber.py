"""Huber's loss."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from proxmodel.atoms.base import (
    AWAY_FROM_ZERO,
    Entrywise,
    Rewrite,
    unaliased,
)
from proxmodel.atoms.piecewise import Abs, pos
from proxmodel.atoms.radial import of_norm
from proxmodel.atoms.reading import plain, taking
from proxmodel.composite import Formula, Function
from proxmodel.cones import ConeBuilder, Linear
from proxmodel.errors import DataError
from proxmodel.expressions import as_expression
from proxmodel.expressions.affine import Weights
from proxmodel.expressions.arithmetic import Negate
from proxmodel.expressions.base import INCREASING, NONNEG, PIECEWISE_QUADRATIC
from proxmodel.expressions.foreign import reads
from proxmodel.functions import Piecewise, families
from proxmodel.linops import Array, filled


class huber(Entrywise):
    """x² for |x| ≤ M and 2M|x| − M² beyond, entry by entry: twice the textbook form."""

    degree = PIECEWISE_QUADRATIC
    title, slope, range_signs = "huber", AWAY_FROM_ZERO, NONNEG
    formula = Formula("x² if |x| ≤ M, else 2M|x| − M²", r"\operatorname{huber}_M(x)")
    examples = ("huber(x, 0.7)", "huber(pos(x), 0.7)", "huber(norm2(x), 0.7)")

    def __init__(self, x: Any, M: Any = 1) -> None:
        M = as_expression(M)
        if not (M.constant and M.size == 1 and M.is_nonneg()):
            raise DataError(
                f"huber's M is {M}. It must be a number ≥ 0, or a Parameter with nonneg=True."
            )
        self._attach(x, M)

    def numeric(self, *values: Any) -> Any:
        x, M = values[0], values[1].item()
        inner = np.clip(x, -M, M)
        return inner * (2 * x - inner)

    def function(self, weights: Weights) -> Function:
        return HuberLoss(self.size, weights, self.args[1].array().item())

    def simplify(self) -> Rewrite | None:
        x = unaliased(self.args[0])
        if isinstance(x, Abs | Negate) and not x.linear:
            return Rewrite(self.applied_to(x.args[0]), "huber is even")
        if isinstance(x, pos):
            return Rewrite(_HuberOfPos(x.args[0], self.args[1]), "huber of pos(z) is smooth")
        return super().simplify()

    def split(self) -> Rewrite | None:
        return of_norm(self) or super().split()


reads("huber")(taking(lambda node: [*node.args, node.M])(plain(huber)))


class _HuberOfPos(Entrywise):
    title, slope, range_signs = "huber_of_pos", INCREASING, NONNEG

    def __init__(self, x: Any, M: Any) -> None:
        self._attach(x, M)

    def numeric(self, *values: Any) -> Any:
        inner = np.clip(values[0], 0.0, values[1].item())
        return inner * (2 * values[0] - inner)

    def function(self, weights: Weights) -> Function:
        return OneSidedHuber(self.size, weights, self.args[1].array().item())


class HuberLoss(families.Entrywise):
    """Σ wᵢ h(zᵢ), where h(z) is z² for |z| ≤ M and 2M|z| − M² beyond."""

    name = "Huber loss"
    formula = Formula(
        "Σ wᵢ (zᵢ² if |zᵢ| ≤ M, else 2M|zᵢ| − M²)", r"\sum_i w_i \operatorname{huber}_M(z_i)"
    )
    prox_formula = Formula(
        "vᵢ − tᵢ clip(vᵢ/(1 + tᵢ), −M, M), for tᵢ = 2wᵢ/uᵢ",
        r"v_i - t_i \operatorname{clip}(v_i/(1 + t_i), -M, M),\ t_i = 2w_i/u_i",
    )
    minimum = 0.0

    def __init__(self, size: int, weights: float | Array = 1.0, M: float | Array = 1.0) -> None:
        super().__init__(size, weights)
        self.M = filled(size, M)
        self.settings = (self.M,)

    def _clip(self, z: Array) -> Array:
        return np.minimum(np.maximum(z, -self.M), self.M)

    def values(self, z: Array) -> Array:
        inner = self._clip(z)
        return self.weights * inner * (2 * z - inner)

    def gradient(self, z: Array) -> Array:
        return 2 * self.weights * self._clip(z)

    def _curvature(self, z: Array) -> Array:
        return 2.0 * (np.abs(z) < self.M)

    def _prox(self, v: Array, t: Array) -> Array:
        inner = v / (1 + 2 * t)
        return np.where(np.abs(inner) <= self.M, inner, v - 2 * t * self._clip(inner))

    def _conjugate(self, s: Array) -> Array:
        return s * s / 4

    def recession(self) -> Function:
        slope = 2 * self.weights * self.M
        return Piecewise.kinked(self.size, -slope, slope)

    def restrict(self, entries: Array, z: Array | None = None) -> HuberLoss:
        return HuberLoss(len(entries), self.weights[entries], self.M[entries])

    @property
    def kind(self) -> Any:
        return HuberLoss

    @classmethod
    def concatenate(cls, functions: Sequence[HuberLoss]) -> HuberLoss:
        weights = np.concatenate([function.weights for function in functions])
        return cls(len(weights), weights, np.concatenate([function.M for function in functions]))

    def _cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        # z is a part that is squared, plus an excess that is paid for at the slope 2M.
        inner, above, below = (cones.variables(len(z), nonneg=k > 0) for k in range(3))
        cones.zero(inner + above - below - z)
        return cones.squares(inner) + (above + below) * (2 * self.M)


class OneSidedHuber(HuberLoss):
    """Σ wᵢ huber(max(zᵢ, 0))."""

    name = "one-sided Huber loss"
    formula = Formula("Σ wᵢ huber(max(zᵢ, 0))", r"\sum_i w_i \operatorname{huber}_M((z_i)_+)")
    prox_formula = Formula(
        "vᵢ − tᵢ clip(vᵢ/(1 + tᵢ), 0, M), for tᵢ = 2wᵢ/uᵢ",
        r"v_i - t_i \operatorname{clip}(v_i/(1 + t_i), 0, M),\ t_i = 2w_i/u_i",
    )

    def _clip(self, z: Array) -> Array:
        return np.clip(z, 0.0, self.M)

    def _curvature(self, z: Array) -> Array:
        return super()._curvature(z) * (z > 0)

    def _prox(self, v: Array, t: Array) -> Array:
        return np.where(v > 0, super()._prox(v, t), v)

    def recession(self) -> Function:
        return Piecewise.kinked(self.size, 0.0, 2 * self.weights * self.M)

    def restrict(self, entries: Array, z: Array | None = None) -> OneSidedHuber:
        return OneSidedHuber(len(entries), self.weights[entries], self.M[entries])

    @property
    def kind(self) -> Any:
        return OneSidedHuber

    def _cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        inner, above = cones.variables(len(z)), cones.variables(len(z), nonneg=True)
        cones.nonneg(inner + above - z)
        return cones.squares(inner) + above * (2 * self.M)
