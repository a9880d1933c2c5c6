"""`diag`, `trace` and `upper_tri`. Each costs what it reads, and not the whole matrix."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxmodel.errors import DataError
from proxmodel.expressions.arithmetic import Multiply
from proxmodel.expressions.base import NONNEG, NONPOS, Expression, as_expression, builds
from proxmodel.expressions.complex_parts import real
from proxmodel.expressions.data import is_operator
from proxmodel.expressions.foreign import reads
from proxmodel.expressions.leaves import Constant, Declared, trusted
from proxmodel.expressions.matmul import MatMul
from proxmodel.expressions.printing import Printer, print_as_call
from proxmodel.expressions.rearrange import Index, square_matrix, vec
from proxmodel.expressions.reductions import Sum
from proxmodel.expressions.scatter import DiagonalMatrix, diagonal_places
from proxmodel.expressions.traits import is_hermitian
from proxmodel.linops import Array


class Diagonal(Index):
    """The k-th diagonal of a square matrix, or of each in a batch."""

    def __init__(self, x: Expression, k: int = 0) -> None:
        self.k = k
        super().__init__(x, (...,) * (x.ndim > 2) + diagonal_places(x.shape[-1], k))

    @cached_property
    def origins(self) -> Array:
        x, (rows, columns) = self.args[0], self.key[-2:]
        n = x.shape[-1]
        return (np.arange(0, x.size, n * n)[:, None] + n * rows + columns).ravel()

    def derive_signs(self) -> int:
        x = self.args[0]
        if self.k or not isinstance(x, Declared):
            return x.signs
        return x.signs | NONNEG * x.is_psd() | NONPOS * x.is_nsd()

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        return cp.diag(args[0], self.k) if self.args[0].is_matrix() else args[0][self.key]

    def show(self, printer: Printer) -> str:
        return printer.call("diag", [printer(self.args[0])] + [str(self.k)] * bool(self.k))


def diag(expr: Any, k: int = 0) -> Expression:
    """The k-th diagonal of a square matrix, or the matrix with a vector on that diagonal."""
    expr = as_expression(expr)
    try:
        k = operator.index(k)
    except TypeError:
        raise DataError(f"The offset k of a diagonal must be an integer, not {k!r}.") from None
    if expr.is_vector():
        return DiagonalMatrix(vec(expr), k)
    return _diagonal(square_matrix(expr, "diag"), k)


def _diagonal(matrix: Expression, k: int) -> Expression:
    if isinstance(matrix, DiagonalMatrix) and matrix.k == k:
        return matrix.args[0]
    if k == 0 and _is_plain_product(matrix):
        left, right = matrix.args
        sums = Sum(Multiply(left, right.T), axis=1)  # (LR)ᵢᵢ = Σⱼ Lᵢⱼ Rⱼᵢ
        return print_as_call(sums, "diag", matrix)
    return Diagonal(matrix, k)


def _is_plain_product(matrix: Expression) -> bool:
    """Whether it is a product of matrices whose entries are at hand."""
    if not isinstance(matrix, MatMul) or matrix.remote or matrix.bend is None:
        return False
    return not any(is_operator(data.data.value) for data in matrix.constants())


@builds("trace")
def trace(expr: Any) -> Expression:
    """Σ Xᵢᵢ, of a square matrix or of each in a batch."""
    expr = square_matrix(expr, "trace", batch=True)
    total, factors = _trace(expr), expr.args if isinstance(expr, MatMul) else (expr,)
    # It is real for a Hermitian matrix, and for a product of two.
    is_real = expr.is_complex() and all(map(is_hermitian, factors))
    return print_as_call(real(total) if is_real else total, "trace", expr)


def _trace(expr: Expression) -> Expression:
    if _is_plain_product(expr):
        for data, other in (expr.args, expr.args[::-1]):
            if isinstance(data, Constant) and sp.issparse(data.data.value):
                entries = data.data.value.tocoo(copy=True)
                return MatMul(trusted(entries.data), other[entries.col, entries.row])
        return Sum(Multiply(expr.args[0], expr.args[1].T))
    return Sum(_diagonal(expr, 0), axis=None if expr.ndim == 2 else expr.ndim - 2)


def upper_tri(expr: Any) -> Expression:
    """The entries above the diagonal, row by row, as a column; of a batch, a column for each."""
    expr = square_matrix(expr, "upper_tri", batch=True)
    rows, columns = np.triu_indices(expr.shape[-1], 1)
    entries = expr[(...,) * (expr.ndim > 2) + (rows[:, None], columns[:, None])]
    return print_as_call(entries, "upper_tri", expr)


reads("diag_vec", "diag_mat")(lambda node, x: diag(x, node.k))
reads("upper_tri")(lambda node, x: upper_tri(x))
reads("Trace")(lambda node, x: trace(x))
