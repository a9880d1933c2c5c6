"""Functions of singular values and of eigenvalues."""

from __future__ import annotations

from typing import Any

import numpy as np

from proxmodel import functions
from proxmodel.atoms.base import (
    Atom,
    Defined,
    weight_of,
)
from proxmodel.atoms.reading import plain
from proxmodel.atoms.symmetry import OfSymmetric, eigenvalues
from proxmodel.composite import Formula, Function
from proxmodel.errors import ShapeError
from proxmodel.expressions import Expression, as_expression
from proxmodel.expressions.affine import Weights
from proxmodel.expressions.base import NONNEG
from proxmodel.expressions.foreign import reads
from proxmodel.expressions.pairs import Pair
from proxmodel.expressions.rearrange import (
    square_matrix,
)
from proxmodel.linops import (
    Array,
)


class _OfSingularValues(Atom):
    range_signs, takes_complex = NONNEG, 1
    nuclear: bool

    def __init__(self, A: Any) -> None:
        A = as_expression(A)
        if A.ndim != 2:
            raise ShapeError(f"{self.title} takes a matrix, but {A} has shape {A.shape}.")
        self.matrix_shape = (A.shape[0], A.shape[1])
        super().__init__((A,), ())

    def numeric(self, *values: Any) -> Any:
        if not np.isfinite(values[0]).all():
            return np.float64(np.nan)
        return np.linalg.norm(values[0], "nuc" if self.nuclear else 2)

    def of_pairs(self, *pairs: Pair) -> Expression:
        norm = self.rebuild([pairs[0].matrix_form()])
        return norm / 2 if self.nuclear else norm

    def sublevel(self, bound: Array) -> Function:
        return functions.SpectralBall(self.matrix_shape, bound.item(), self.nuclear)

    def multiplier(self, y: Array, bound: Array) -> Array:
        return np.array(
            [np.linalg.norm(y.reshape(self.matrix_shape), 2 if self.nuclear else "nuc")]
        )


class normNuc(_OfSingularValues):
    """The nuclear norm Σ σᵢ(A)."""

    title, nuclear = "normNuc", True
    formula, notation = Formula("Σ σᵢ(X)", r"\|X\|_*"), r"\left\|#\right\|_*"
    examples = ("normNuc(X[:3])",)

    def function(self, weights: Weights) -> Function:
        return functions.NuclearNorm(self.matrix_shape, weight_of(weights))


class sigma_max(_OfSingularValues):
    """The largest singular value σ₁(A)."""

    title, nuclear = "sigma_max", False
    formula, notation = Formula("σ₁(X)", r"\sigma_1(X)"), r"\sigma_1\left(#\right)"
    prox_text = (
        "P diag(min(σ, ν)) Qᵀ, for V = P diag(σ) Qᵀ and the least ν ≥ 0 with Σ max(σᵢ − ν, 0) ≤ w/u"
    )
    examples = ("sigma_max(X[:3])",)

    def function(self, weights: Weights) -> Function:
        return functions.SpectralNorm(self.matrix_shape, weight_of(weights))


class lambda_max(OfSymmetric):
    """The largest eigenvalue of a matrix, which it keeps symmetric, or of each in a batch."""

    title = "lambda_max"
    formula, notation = Formula("λ₁(X)", r"\lambda_1(X)"), r"\lambda_{\max}\left(#\right)"
    prox_text = "Q diag(min(λ, ν)) Qᵀ, for V = Q diag(λ) Qᵀ and Σ max(λᵢ − ν, 0) = w/u"
    examples = ("lambda_max(X)", "lambda_max(stack([X[:2, :2], X[2:, 2:]]))")

    def numeric(self, *values: Any) -> Any:
        return eigenvalues(values[0])[..., -1]

    def of_pairs(self, *pairs: Pair) -> Expression:
        return lambda_max(pairs[0].matrix_form())

    def function(self, weights: Weights) -> Function:
        return functions.LargestEigenvalue(self.args[0].shape[0], weight_of(weights))


class lambda_min(Defined):
    """The smallest eigenvalue. It constrains its argument to be symmetric."""

    title, formula = "lambda_min", Formula("λₙ(X)", r"\lambda_n(X)")
    prox_text = "Q diag(max(λ, ν)) Qᵀ, for V = Q diag(λ) Qᵀ and Σ max(ν − λᵢ, 0) = w/u"
    examples = ("lambda_min(X)",)
    takes_complex = 1

    def __init__(self, X: Any) -> None:
        super().__init__(X)

    def numeric(self, *values: Any) -> Any:
        return eigenvalues(values[0])[..., 0]

    def expand(self, *args: Any, **options: Any) -> Expression:
        return -lambda_max(-args[0])


class log_det(Atom):
    """log det A, for a matrix whose Hermitian part is positive definite."""

    title, bend, keeps_definite, takes_complex = "log_det", -1, True, 1
    formula, notation = Formula("log det X", r"\log\det X"), r"\log\det\left(#\right)"
    examples = ("log_det(X)",)

    def __init__(self, A: Any) -> None:
        super().__init__((square_matrix(A, self.title),), ())

    def numeric(self, *values: Any) -> Any:
        try:
            root = np.linalg.cholesky((values[0] + values[0].T.conj()) / 2)
        except np.linalg.LinAlgError:
            return np.float64(-np.inf)
        return 2 * np.log(root.diagonal().real).sum()

    def of_pairs(self, *pairs: Pair) -> Expression:
        return log_det(pairs[0].matrix_form()) / 2

    def function(self, weights: Weights) -> Function:
        return functions.NegLogDet(self.args[0].shape[0], weight_of(weights))


reads("normNuc")(plain(normNuc))
reads("sigma_max")(plain(sigma_max))
reads("lambda_max")(plain(lambda_max))
reads("log_det")(plain(log_det))
