"""Matrix products. The data is held by reference, and no Kronecker product is formed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxmodel.errors import ShapeError
from proxmodel.expressions.affine import Bilinear
from proxmodel.expressions.arithmetic import Divide, Multiply, Scaling
from proxmodel.expressions.base import Expression, as_expression, build, builds
from proxmodel.expressions.complex_parts import Conjugate, conj
from proxmodel.expressions.data import as_dense, is_operator
from proxmodel.expressions.interop import axis_labels, pair_axes
from proxmodel.expressions.printing import PRODUCT, TIGHT, Printer, print_as, print_as_call
from proxmodel.expressions.real_form import operator_times
from proxmodel.expressions.rearrange import (
    Transpose,
    broadcast_to,
    deep_flatten,
    moveaxis,
    reshape,
    swapaxes,
    vec,
)
from proxmodel.expressions.sameness import are_same
from proxmodel.expressions.scatter import DiagonalMatrix
from proxmodel.linops import Coordinates, Dense, Kronecker, LinOp, Sparse, from_matrix


class MatMul(Bilinear):
    """left @ right, for vectors and matrices."""

    title, binding, takes_sparse = "matmul", PRODUCT, True

    def __init__(self, left: Expression, right: Expression) -> None:
        a, b = left.shape, right.shape
        _check_inner_axes(left, right)
        if left.labels or right.labels:
            pair_axes(left, -1, right, -len(b))
            rows, columns = (axis_labels(left, -2),), (axis_labels(right, -1),)
            self.labels = rows[: len(a) - 1] + columns[: len(b) - 1]
        super().__init__(left, right, a[:-1] + b[1:])

    def numeric(self, *values: Any) -> Any:
        return _value(self, *values)

    def linear_map(self, values: Sequence[Any]) -> LinOp:
        left, right = values
        on_left = left is not None
        data = left if on_left else right.T
        operand = self.args[on_left]
        matrix = from_matrix(data[None, :] if len(data.shape) == 1 else data)
        copies = operand.size // matrix.shape[1]
        if copies == 1:
            return matrix
        if len(data.shape) == 1:
            # Weighted row or column sums, in the form in which budgets are recognised.
            row, column = np.divmod(np.arange(operand.size), operand.shape[1])
            target, along = (column, row) if on_left else (row, column)
            return Coordinates(target, np.arange(operand.size), data[along], (copies, operand.size))
        return Kronecker(matrix, copies) if on_left else Kronecker(copies, matrix)

    def show(self, printer: Printer) -> str:
        left, right = self.args
        if not printer.latex:
            return f"{printer(left, PRODUCT)} @ {printer(right, TIGHT)}"
        first = rf"{{{printer(left, TIGHT)}}}^\top" if left.ndim == 1 else printer(left, PRODUCT)
        return rf"{first} \, {printer(right, TIGHT)}"


class BatchProduct(Bilinear):
    """left[i] @ right[i] for each i. If one factor is constant, it is the left."""

    title, binding = "matmul", PRODUCT

    def __init__(self, left: Expression, right: Expression) -> None:
        super().__init__(left, right, (*left.shape[:-1], right.shape[-1]))

    def numeric(self, *values: Any) -> Any:
        return _value(self, *values)

    def linear_map(self, values: Sequence[Any]) -> LinOp:
        # One block-diagonal matrix multiplies the right factors, set one above the other.
        count, rows, inner = self.args[0].shape
        blocks = np.ascontiguousarray(values[0]), np.arange(count), np.arange(count + 1)
        matrix = Sparse(sp.bsr_array(blocks, shape=(count * rows, count * inner)).tocsr())
        return matrix if self.shape[-1] == 1 else Kronecker(matrix, self.shape[-1])

    def rebuild(self, args: Sequence[Expression]) -> Expression:
        return matmul(*args)

    def show(self, printer: Printer) -> str:
        symbol = r"\," if printer.latex else "@"
        return f"{printer(self.args[0], PRODUCT)} {symbol} {printer(self.args[1], TIGHT)}"


def _check_inner_axes(left: Expression, right: Expression) -> None:
    a, b = left.shape, right.shape
    if not a or not b:
        raise ShapeError(f"{left} @ {right} has a scalar operand. Use * to scale.")
    if a[-1] != b[-2:][0]:
        raise ShapeError(
            f"{left} has shape {a} and {right} has shape {b}, so their product is not "
            f"defined: {a[-1]} columns meet {b[-2:][0]} rows."
        )


def _value(node: Bilinear, left: Any, right: Any) -> Any:
    on_left = node.args[0].constant
    operand = right if on_left else left
    if node.linear or node.bend is None or not np.isinf(operand).any():
        return _product(left, right)

    def times(atoms: Any) -> Any:
        return _product(left, atoms) if on_left else _product(atoms, right)

    # A zero weight cancels an infinite atom, as in 0 · log 0.
    infinite = np.isinf(operand)
    reached = times(np.sign(operand) * infinite)
    finite = times(np.where(infinite, 0.0, operand))
    return np.where(reached == 0, finite, reached * np.inf)


def _product(left: Any, right: Any) -> Any:
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return Dense(left).matvec(right) if left.ndim == 2 else left @ right
    if is_operator(left):
        return operator_times(left, as_dense(right))
    if is_operator(right):
        return operator_times(right, as_dense(left).T.conj(), adjoint=True).conj().T
    return left @ right


@builds("matmul")
def matmul(lh_exp: Any, rh_exp: Any) -> Expression:
    """The matrix product, of batches too. `x.H @ Q @ x` becomes `quad_form(x, Q)`."""
    left, right = as_expression(lh_exp), as_expression(rh_exp)
    if len(left.shape) > 2 or len(right.shape) > 2:
        return _batched(left, right)
    if _is_diagonal_of_unknowns(left) or _is_diagonal_of_unknowns(right):
        written = MatMul(left, right)
        return print_as(_scaled_by_diagonal(left, right), written.show, written.binding)
    if isinstance(left, Scaling):
        # c * A @ x is (c * A) @ x to Python. With c outside, A is never copied, and
        # 0.5 * x @ Q @ x is seen to be a quadratic form.
        *scalars, matrix = sorted(left.args, key=lambda arg: arg.ndim)
        divides = isinstance(left, Divide) and matrix is left.args[1]
        if not divides and not isinstance(matrix, Scaling) and all(map(_is_number, scalars)):
            product = matmul(matrix, right)
            return left.rebuild([product if arg is matrix else arg for arg in left.args])
    if left.constant or right.constant:
        return MatMul(left, right)
    if isinstance(left, MatMul) and _is_form(left.args[0], left.args[1], right):
        form = build("quad_form", right, left.args[1])
    elif isinstance(right, MatMul) and _is_form(left, *right.args):
        form = build("quad_form", right.args[1], right.args[0])
    elif _mirrors(left, right):
        form = build("sum_squares", right)
    else:
        return MatMul(left, right)
    return form if right.ndim == 1 else reshape(form, (1, 1))


def _is_diagonal_of_unknowns(x: Expression) -> bool:
    """Whether x is diag(v), so that a product with it scales rows or columns by v."""
    return isinstance(x, DiagonalMatrix) and not (x.k or x.constant)


def _scaled_by_diagonal(left: Expression, right: Expression) -> Expression:
    if _is_diagonal_of_unknowns(left):
        rows = left.args[0]
        return Multiply(rows if right.ndim == 1 else reshape(rows, (rows.size, 1), "C"), right)
    return Multiply(left, reshape(right.args[0], (1,) * (left.ndim - 1) + (-1,), "C"))


def _batched(left: Expression, right: Expression) -> Expression:
    """The product by NumPy's rules: of the last two axes, with the others broadcast."""
    _check_inner_axes(left, right)
    a, b = left.shape, right.shape
    if len(b) <= 2:  # the batch is more rows
        rows = reshape(left, (math.prod(a[:-1]), a[-1]), "C")
        return reshape(MatMul(rows, right), a[:-1] + b[1:], "C")
    if len(a) <= 2:  # the batch is more columns
        others = b[:-2] + b[-1:]
        columns = reshape(moveaxis(right, -2, 0), (b[-2], math.prod(others)), "C")
        product = reshape(MatMul(left, columns), a[:-1] + others, "C")
        return moveaxis(product, 0, -2) if len(a) == 2 else product
    try:
        batch = np.broadcast_shapes(a[:-2], b[:-2])
    except ValueError:
        raise ShapeError(
            f"{left} has shape {a} and {right} has shape {b}, whose batches do not broadcast."
        ) from None
    if right.constant and not left.constant:
        return swapaxes(_batched(swapaxes(right, -1, -2), swapaxes(left, -1, -2)), -1, -2)
    products = BatchProduct(_as_batch(left, batch), _as_batch(right, batch))
    return products if len(batch) == 1 else reshape(products, (*batch, a[-2], b[-1]), "C")


def _as_batch(x: Expression, batch: tuple[int, ...]) -> Expression:
    """x with one matrix for each place in the batch, along a single axis."""
    matrix = x.shape[-2:]
    x = x if x.shape[:-2] == batch else broadcast_to(x, batch + matrix)
    return x if len(batch) == 1 else reshape(x, (math.prod(batch), *matrix), "C")


def _is_number(node: Expression) -> bool:
    return node.constant and not node.shape


def _is_form(row: Expression, matrix: Expression, column: Expression) -> bool:
    """Whether their product is a quadratic form. A complex one is real only if Q = Qᴴ."""
    if not (matrix.constant and _mirrors(row, column)):
        return False
    return (matrix.is_real() and column.is_real()) or matrix.is_hermitian()


def _mirrors(row: Expression, column: Expression) -> bool:
    if column.is_complex():
        if not isinstance(row, Conjugate):
            return False
        row = row.args[0]
    if column.ndim == 1:
        return are_same(row, column)
    is_turned = isinstance(row, Transpose) and row.shape == column.shape[::-1]
    return is_turned and column.shape[1:] == (1,) and are_same(row.args[0], column)


def outer(x: Any, y: Any) -> Expression:
    """The matrix x yᵀ of two vectors."""
    x, y = as_expression(x), as_expression(y)
    return print_as_call(Multiply(reshape(x, (-1, 1)), reshape(y, (1, -1))), "outer", x, y)


def vdot(x: Any, y: Any) -> Expression:
    """Σ conj(xᵢ) yᵢ over all entries. Either may be a nested list of expressions."""
    return matmul(conj(_entries(x)), _entries(y))


def _entries(x: Any) -> Expression:
    return deep_flatten(x) if _holds_expression(x) else vec(x)


def _holds_expression(x: Any) -> bool:
    return any(map(_holds_expression, x)) if isinstance(x, list) else isinstance(x, Expression)


def kron(lh_expr: Any, rh_expr: Any) -> Expression:
    """The Kronecker product of two matrices, one of them constant."""
    left, right = as_expression(lh_expr), as_expression(rh_expr)
    if left.ndim != 2 or right.ndim != 2:
        raise ShapeError(f"kron takes two matrices, not shapes {left.shape} and {right.shape}.")
    (a, b), (c, d) = left.shape, right.shape
    product = Multiply(reshape(left, (a, 1, b, 1), "C"), reshape(right, (1, c, 1, d), "C"))
    return print_as_call(reshape(product, (a * c, b * d), "C"), "kron", left, right)
