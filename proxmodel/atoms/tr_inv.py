"""The trace of an inverse."""

from __future__ import annotations

from typing import Any

import numpy as np

from proxmodel import functions
from proxmodel.atoms.base import (
    Atom,
    weight_of,
)
from proxmodel.atoms.reading import plain
from proxmodel.composite import Formula, Function
from proxmodel.cones import ConeBuilder, Linear
from proxmodel.expressions import Expression
from proxmodel.expressions.affine import Weights
from proxmodel.expressions.base import NONNEG
from proxmodel.expressions.foreign import reads
from proxmodel.expressions.pairs import Pair
from proxmodel.expressions.real_form import real_form
from proxmodel.expressions.rearrange import square_matrix
from proxmodel.functions.spectral import OfEigenvalues
from proxmodel.linops import Array, Implicit, Symmetric


class TraceInverse(OfEigenvalues):
    """weight · tr Z⁻¹, on Z ≻ 0."""

    name = "trace of the inverse"
    formula = Formula("w tr Z⁻¹", r"w \operatorname{tr} Z^{-1}")
    prox_formula = Formula(
        "Q diag(z) Qᵀ, with z the root of u(z − λ) = w/z², for V = Q diag(λ) Qᵀ",
        r"Q \operatorname{diag}(z) Q^\top,\ u(z - \lambda) = w/z^2",
    )
    is_smooth = True
    inner: functions.Power

    def __init__(self, n: int, weight: float = 1.0) -> None:
        super().__init__(n, functions.Power(n, weight, -1.0, "domain"))

    def _inverse(self, z: Array) -> Array:
        """Z⁻¹, or NaN off the domain. Cholesky stays accurate when Z has mixed units."""
        try:
            root = np.linalg.inv(np.linalg.cholesky(self._symmetric(z)))
        except np.linalg.LinAlgError:
            return np.full(self.shape, np.nan)
        return root.T @ root

    def values(self, z: Array) -> Array:
        total = np.trace(self._inverse(z))
        return np.array([self.inner.weights[0] * total if np.isfinite(total) else np.inf])

    def gradient(self, z: Array) -> Array:
        inverse = self._inverse(z)
        return -self.inner.weights[0] * (inverse @ inverse).ravel()

    def hessian(self, z: Array) -> Symmetric:
        inverse = self._inverse(z)
        pull = self.inner.weights[0] * inverse @ inverse

        def product(h: Array) -> Array:
            return 2 * self._symmetric(inverse @ self._symmetric(h) @ pull).ravel()

        diagonal = self._symmetric(np.outer(inverse.diagonal(), pull.diagonal())) + inverse * pull
        return Implicit(product, diagonal.ravel())

    def interior_point(self) -> Array:
        return np.eye(self.shape[0]).ravel()

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        n = self.shape[0]
        above = cones.symmetric(n)
        cones.semidefinite_blocks(z, Linear.constant(n * n, np.eye(n).ravel()), above)
        return above[:: n + 1].sum() * self.inner.weights[0]


class tr_inv(Atom):
    """tr X⁻¹, of the Hermitian part of X, which must be positive definite."""

    title, range_signs, keeps_definite = "tr_inv", NONNEG, True
    formula = Formula("tr X⁻¹", r"\operatorname{tr} X^{-1}")
    examples = ("tr_inv(X)",)
    takes_complex = 1

    def __init__(self, X: Any) -> None:
        super().__init__((square_matrix(X, self.title),), ())

    def numeric(self, *values: Any) -> Any:
        X, weight = (values[0], 1.0) if self.args[0].is_real() else (real_form(values[0]), 0.5)
        return TraceInverse(len(X), weight).values(np.ravel(X))[0]

    def of_pairs(self, *pairs: Pair) -> Expression:
        return tr_inv(pairs[0].matrix_form()) / 2

    def function(self, weights: Weights) -> Function:
        return TraceInverse(self.args[0].shape[0], weight_of(weights))


reads("tr_inv")(plain(tr_inv))
