"""Operations on one factor of a matrix that acts on a tensor product of spaces."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from proxmodel.errors import ShapeError
from proxmodel.expressions.base import Expression
from proxmodel.expressions.printing import print_as_call
from proxmodel.expressions.rearrange import reshape, square_matrix, swapaxes
from proxmodel.expressions.reductions import Sum
from proxmodel.expressions.wraps import hermitian_wrap, psd_wrap, symmetric_wrap


def partial_trace(expr: Any, dims: Sequence[int], axis: int = 0) -> Expression:
    """The trace over the factor `axis`, of sizes `dims`: A ⊗ B becomes tr(A) B for axis 0."""
    X, sizes = _factors(expr, dims, axis, "partial_trace")
    # rows[i, j] is the row of X for place i in the other factors and place j in this one.
    rows = np.arange(X.shape[0]).reshape(sizes).swapaxes(1, 2).reshape(-1, sizes[1])
    traced: Expression = Sum(X[rows[:, None], rows[None, :]], axis=2)
    traced = psd_wrap(traced) if X.is_psd() else _as_mirrored_as(X, traced)
    return print_as_call(traced, "partial_trace", X, np.ravel(dims).tolist(), axis)


def partial_transpose(expr: Any, dims: Sequence[int], axis: int = 0) -> Expression:
    """The transpose of the factor `axis`, of sizes `dims`: A ⊗ B becomes Aᵀ ⊗ B for axis 0."""
    X, sizes = _factors(expr, dims, axis, "partial_transpose")
    moved = reshape(swapaxes(reshape(X, sizes + sizes, "C"), 1, 4), X.shape, "C")
    written = X, np.ravel(dims).tolist(), axis
    return print_as_call(_as_mirrored_as(X, moved), "partial_transpose", *written)


def _as_mirrored_as(X: Expression, result: Expression) -> Expression:
    if X.is_symmetric():
        return symmetric_wrap(result)
    return hermitian_wrap(result) if X.is_hermitian() else result


def _factors(
    expr: Any, dims: Sequence[int], axis: int, user: str
) -> tuple[Expression, tuple[int, ...]]:
    """The matrix, and the sizes of the factors before `axis`, at it and after it."""
    X, dims = square_matrix(expr, user), tuple(np.atleast_1d(dims).tolist())
    if not all(isinstance(n, int) and n > 0 for n in dims) or math.prod(dims) != X.shape[0]:
        raise ShapeError(f"{user} needs sizes whose product is {X.shape[0]}, not {dims}.")
    if not isinstance(axis, numbers.Integral) or not -len(dims) <= axis < len(dims):
        raise ShapeError(f"{user} has {len(dims)} factors, so it has no axis {axis!r}.")
    axis %= len(dims)
    return X, (math.prod(dims[:axis]), dims[axis], math.prod(dims[axis + 1 :]))
