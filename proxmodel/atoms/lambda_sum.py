"""Sums of the largest and of the smallest eigenvalues."""

from __future__ import annotations

from typing import Any

import numpy as np

from proxmodel import functions
from proxmodel.atoms.base import (
    Defined,
    weight_of,
)
from proxmodel.atoms.symmetry import OfSymmetric, eigenvalues
from proxmodel.composite import Formula, Function
from proxmodel.cones import ConeBuilder, Linear
from proxmodel.errors import DataError
from proxmodel.expressions import Expression
from proxmodel.expressions.affine import Weights
from proxmodel.expressions.foreign import reads
from proxmodel.expressions.pairs import Pair
from proxmodel.functions.spectral import OfEigenvalues
from proxmodel.linops import Array


def largest_eigenvalues_bound(cones: ConeBuilder, z: Linear, n: int, k: float) -> Linear:
    """kt + tr E with E ⪰ 0 and tI + E ⪰ Z: each eigenvalue is a level t, plus an excess."""
    identity = np.eye(n).ravel()
    if k >= n:
        return (z * identity).sum()
    t = cones.variables(1)
    if k <= 1:
        cones.semidefinite(t * identity - z)
        return t * k
    excess = cones.symmetric(n)
    cones.semidefinite(excess)
    cones.semidefinite(t * identity + excess - z)
    return t * k + excess[:: n + 1].sum()


class LargestEigenvalues(OfEigenvalues):
    """weight · (λ₁(Z) + … + λₖ(Z))."""

    name = "sum of the largest eigenvalues"
    formula = Formula("w (λ₁(Z) + … + λₖ(Z))", r"w \sum_{i \le k} \lambda_i(Z)")
    prox_formula = Formula(
        "Q diag(clip(ν, λ − w/u, λ)) Qᵀ, for V = Q diag(λ) Qᵀ, with ν such that the trace falls "
        "by kw/u",
        r"Q \operatorname{diag}(\operatorname{clip}(\nu, \lambda - w/u, \lambda)) Q^\top",
    )
    inner: functions.SumLargest

    def __init__(self, n: int, weight: float, k: float) -> None:
        super().__init__(n, functions.SumLargest(np.zeros(n, np.intp), weight, k))
        self.k = k

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        return largest_eigenvalues_bound(cones, z, self.shape[0], self.k) * self.inner.weights[0]


def _sum_first(spectra: Array, k: float) -> Array:
    return spectra @ np.clip(k - np.arange(spectra.shape[-1]), 0.0, 1.0)


class lambda_sum_largest(OfSymmetric):
    """The sum of the k largest eigenvalues. A fractional k counts that part of the next one."""

    title = "lambda_sum_largest"
    formula = Formula("λ₁(X) + … + λₖ(X)", r"\sum_{i \le k} \lambda_i(X)")
    examples = ("lambda_sum_largest(X, 2)", "lambda_sum_largest(X, 2.5)")

    def __init__(self, X: Any, k: float) -> None:
        if isinstance(k, Expression) or not 0 < k < np.inf:
            raise DataError(f"The count k of eigenvalues must be a positive number, not {k}.")
        self.options = {"k": k}
        super().__init__(X)

    def numeric(self, *values: Any) -> Any:
        return _sum_first(eigenvalues(values[0])[..., ::-1], self.options["k"])

    def of_pairs(self, *pairs: Pair) -> Expression:
        return lambda_sum_largest(pairs[0].matrix_form(), 2 * self.options["k"]) / 2

    def function(self, weights: Weights) -> Function:
        n = self.args[0].shape[0]
        return LargestEigenvalues(n, weight_of(weights), float(min(self.options["k"], n)))


class lambda_sum_smallest(Defined):
    """The sum of the k smallest eigenvalues."""

    title, takes_complex = "lambda_sum_smallest", 1
    formula = Formula("−lambda_sum_largest(−X, k)", r"\sum_{i > n - k} \lambda_i(X)")
    prox_text = (
        "Q diag(clip(ν, λ, λ + w/u)) Qᵀ, for V = Q diag(λ) Qᵀ, with ν such that the trace rises "
        "by kw/u"
    )
    examples = ("lambda_sum_smallest(X, 2)",)

    def __init__(self, X: Any, k: float) -> None:
        super().__init__(X, k=k)

    def numeric(self, *values: Any) -> Any:
        return _sum_first(eigenvalues(values[0]), self.options["k"])

    def expand(self, *args: Any, **options: Any) -> Expression:
        return -lambda_sum_largest(-args[0], **options)


reads("lambda_sum_largest")(lambda node, X: lambda_sum_largest(X, node.k))
