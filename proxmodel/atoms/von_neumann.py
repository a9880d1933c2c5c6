"""The entropy of a matrix."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from proxmodel import functions
from proxmodel.atoms.base import (
    weight_of,
)
from proxmodel.atoms.entropy import entr
from proxmodel.atoms.lambda_sum import largest_eigenvalues_bound
from proxmodel.atoms.reading import plain
from proxmodel.atoms.symmetry import OfSymmetric, eigenvalues
from proxmodel.composite import Formula, Function
from proxmodel.cones import ConeBuilder, Linear
from proxmodel.expressions import Expression
from proxmodel.expressions.affine import Weights
from proxmodel.expressions.foreign import reads
from proxmodel.expressions.pairs import Pair
from proxmodel.expressions.rearrange import square_matrix
from proxmodel.functions.spectral import OfEigenvalues
from proxmodel.linalg.precision import EDGE
from proxmodel.linops import Array


class NegMatrixEntropy(OfEigenvalues):
    """weight · Σ λᵢ log λᵢ, on Z ⪰ 0.

    It is used by its prox alone. A minimiser often has eigenvalues that are lost in the rounding
    of Z, and the gradient needs their logarithms.
    """

    name = "negative von Neumann entropy"
    formula = Formula("w tr(Z log Z)", r"w \operatorname{tr}(Z \log Z)")
    prox_formula = Formula(
        "Q diag(t W(exp(λ/t − 1)/t)) Qᵀ, for V = Q diag(λ) Qᵀ, t = w/u and Lambert's W",
        r"Q \operatorname{diag}(t W(e^{\lambda/t - 1}/t)) Q^\top,\ t = w/u",
    )

    def __init__(self, n: int, weight: float = 1.0) -> None:
        super().__init__(n, functions.NegEntropy(n, weight))

    def values(self, z: Array) -> Array:
        spectrum = eigenvalues(z.reshape(self.shape))
        return np.array([self.inner.value(np.maximum(spectrum, EDGE))])

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        # A symmetric convex function can only be larger at a vector that majorises the spectrum.
        n = self.shape[0]
        above = cones.variables(n)
        cones.nonneg(above[:-1] - above[1:])
        cones.zero(above.sum() - largest_eigenvalues_bound(cones, z, n, n))
        for k in range(1, n):
            cones.nonneg(above[:k].sum() - largest_eigenvalues_bound(cones, z, n, k))
        return self.inner.cone_form(cones, above).sum()


class von_neumann_entr(OfSymmetric):
    """−tr(X log X). It constrains X to be symmetric and semidefinite, and is never approximated."""

    title, bend = "von_neumann_entr", -1
    formula = Formula("−tr(X log X)", r"-\operatorname{tr}(X \log X)")
    examples = ("von_neumann_entr(S)",)

    def __init__(self, X: Any, quad_approx: Any = ()) -> None:
        super().__init__(square_matrix(X, self.title))

    def numeric(self, *values: Any) -> Any:
        spectrum = eigenvalues(values[0])
        return entr(0.0).numeric(spectrum).sum()

    def of_pairs(self, *pairs: Pair) -> Expression:
        return von_neumann_entr(pairs[0].matrix_form()) / 2

    def function(self, weights: Weights) -> Function:
        return NegMatrixEntropy(self.args[0].shape[0], weight_of(weights))

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        return cp.von_neumann_entr(cp.hermitian_wrap(args[0]))


reads("von_neumann_entr")(plain(von_neumann_entr))
