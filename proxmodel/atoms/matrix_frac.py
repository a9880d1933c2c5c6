"""The matrix fraction."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from proxmodel.atoms.base import (
    Atom,
    Rewrite,
    squared_sizes,
)
from proxmodel.atoms.graph import Graph, Hidden
from proxmodel.atoms.power import sum_squares
from proxmodel.atoms.reading import plain
from proxmodel.atoms.symmetry import symmetry_of
from proxmodel.composite import Formula
from proxmodel.errors import DataError, ShapeError
from proxmodel.expressions import Constraint, Expression, as_expression
from proxmodel.expressions.base import NONNEG, QUADRATIC
from proxmodel.expressions.diagonals import trace
from proxmodel.expressions.foreign import reads
from proxmodel.expressions.pairs import Pair
from proxmodel.expressions.rearrange import bmat, reshape, square_matrix
from proxmodel.linops import Array

_SINGULAR = 1e-9  # an eigenvalue within a solver's tolerance of 0, relative to the largest


class matrix_frac(Graph):
    """tr(XᴴP⁻¹X), for a vector or matrix X. It constrains P to be Hermitian and semidefinite."""

    title, range_signs, takes_complex = "matrix_frac", NONNEG, 2
    formula = Formula("tr(XᵀP⁻¹X)", r"\operatorname{tr}(X^\top P^{-1} X)")
    examples = (
        "matrix_frac(x[:4], X)",
        "matrix_frac(X[:2, 1:], X[2:, 2:])",
        "matrix_frac(x[:2], np.array([[2, 1], [1, 3]]))",
    )

    def __init__(self, X: Any, P: Any) -> None:
        X, P = as_expression(X), square_matrix(P, self.title)
        if X.ndim not in (1, 2) or X.shape[0] != P.shape[0]:
            raise ShapeError(f"matrix_frac of {X}, of shape {X.shape}, with P of shape {P.shape}.")
        if P.constant and not P.parametric and not X.constant:
            _require_definite(P, P.array())
        self.degree = QUADRATIC if P.constant else None
        super().__init__((X, P), ())

    def numeric(self, *values: Any) -> Any:
        X, P = values[0].reshape(len(values[1]), -1), values[1]
        if not np.isfinite(P).all():
            return np.float64(np.nan)
        if _is_definite(P):
            return np.sum(X.conj() * np.linalg.solve(P, X))
        # On the edge of the domain, X must lie in the range of P.
        spectrum, vectors = np.linalg.eigh((P + P.T.conj()) / 2)
        squares, floor = squared_sizes(vectors.T.conj() @ X).sum(1), _SINGULAR * spectrum[-1]
        kept = spectrum > floor
        if spectrum[0] < -floor or squares[~kept].sum() > _SINGULAR * squares.sum():
            return np.float64(np.inf)
        return np.sum(squares[kept] / spectrum[kept])

    def of_pairs(self, *pairs: Pair) -> Expression:
        X, P = pairs
        if P.is_real:
            first, *rest = (matrix_frac(part, P.real) for part in X.parts())
            return sum(rest, start=first)
        return matrix_frac(X.column_form(), P.matrix_form())

    def simplify(self) -> Rewrite | None:
        X, P = self.args
        if P.constant:
            squares = sum_squares(_InverseRoot(P) @ X)
            return Rewrite(squares, "matrix_frac by a constant is a sum of squares")
        return super().simplify()

    def graph(self, height: Expression) -> list[Constraint]:
        # By its Schur complement, the block matrix is semidefinite just if T ⪰ XᵀP⁻¹X.
        X, P = reshape(self.args[0], (self.args[1].shape[0], -1)), self.args[1]
        T = self._corner if X.shape[1] > 1 else reshape(height, (1, 1))
        total = [trace(T) <= height] if X.shape[1] > 1 else []
        return [bmat([[P, X], [X.T, T]]) >> 0.0, *total, *symmetry_of(P)]

    @cached_property
    def _corner(self) -> Hidden:
        return Hidden((self.args[0].shape[1],) * 2, "T_matrix_frac", symmetric=True)


def _is_definite(P: Array) -> bool:
    try:
        np.linalg.cholesky((P + P.T.conj()) / 2)
    except np.linalg.LinAlgError:
        return False
    return True


def _require_definite(P: Expression, value: Array) -> None:
    if not _is_definite(value):
        raise DataError(f"The matrix {P} of matrix_frac is not positive definite.")


class _InverseRoot(Atom):
    """R with xᵀP⁻¹x = ‖Rx‖², for a constant P."""

    title = "inverse_root"

    def __init__(self, P: Expression) -> None:
        super().__init__((P,), P.shape)

    def numeric(self, *values: Any) -> Any:
        P = values[0]
        _require_definite(self.args[0], P)
        # For the symmetric part S = LLᵀ of P, that of P⁻¹ is P⁻ᵀSP⁻¹.
        return np.linalg.solve(P.T, np.linalg.cholesky((P + P.T) / 2)).T


reads("MatrixFrac")(plain(matrix_frac))
