"""The p-norm for any p but 1, 2 and ∞, and the harmonic mean."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from proxmodel.atoms.base import (
    AWAY_FROM_ZERO,
    Defined,
    Reduction,
    snapped,
)
from proxmodel.atoms.reading import exactly
from proxmodel.composite import Formula, Function
from proxmodel.expressions import Expression
from proxmodel.expressions.affine import Weights
from proxmodel.expressions.base import INCREASING, NONNEG
from proxmodel.expressions.pairs import Pair
from proxmodel.functions import PowerMean


class Pnorm(Reduction):
    """(Σ |xᵢ|ᵖ)^(1/p). It is convex for p > 1, and for p < 1 concave on x ≥ 0."""

    title, range_signs = "pnorm", NONNEG
    formula = Formula("N(x) = (Σ |xᵢ|ᵖ)^(1/p), on x ≥ 0 if p < 1", r"\|x\|_p")
    prox_text = (
        "ry, where ryᵢ ± w sign(yᵢ)|yᵢ|^(p−1)/uᵢ = vᵢ (− if concave), with r such that N(y) = 1"
    )
    examples = ("pnorm(x, 3)", "pnorm(x, 1.5)", "pnorm(X, 0.5)", "pnorm(X, -2)")

    def __init__(self, x: Any, p: float, axis: Any = None, keepdims: bool = False) -> None:
        self.p = p
        self.bend, self.slope = (1, AWAY_FROM_ZERO) if p > 1 else (-1, INCREASING)
        self.takes_complex = int(p > 1)
        super().__init__(x, axis, keepdims)
        self.options = {"p": p, **self.options}

    def numeric(self, *values: Any) -> Any:
        if not values[0].size:
            return np.zeros(self.shape)
        x, norms = np.ravel(values[0]), PowerMean(self.blocks, 1.0, self.p)
        x = x if self.args[0].is_real() else np.abs(x)
        outside = norms.blocks.any(snapped(x) < 0) & (self.p < 1)
        return np.where(outside, -np.inf, norms.means(x)).reshape(self.shape)

    def of_pairs(self, *pairs: Pair) -> Expression:
        return self.rebuild([pairs[0].magnitudes()])

    def function(self, weights: Weights) -> Function:
        return PowerMean(self.blocks, weights, self.p)

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        x = cp.vec(args[0], order="C")  # CVXPY takes an axis only for p = 2
        if not self.shape:
            return exactly(cp.pnorm, x, self.p)
        slices = np.argsort(self.blocks, kind="stable").reshape(self.size, -1)
        norms = cp.hstack([exactly(cp.pnorm, x[entries], self.p) for entries in slices])
        return cp.reshape(norms, self.shape, order="C")


class harmonic_mean(Defined):
    """n / Σ 1/xᵢ, on x ≥ 0."""

    title, formula = "harmonic_mean", Formula("n / Σ 1/xᵢ", r"n / \sum_i 1/x_i")
    prox_text = "that of `pnorm` for p = −1, with n times the weight"
    examples = ("harmonic_mean(X)",)

    def __init__(self, x: Any) -> None:
        super().__init__(x)

    def numeric(self, *values: Any) -> Any:
        return self.args[0].size * Pnorm(self.args[0], -1).numeric(*values)

    def expand(self, *args: Any, **options: Any) -> Expression:
        return args[0].size * Pnorm(args[0], -1)
