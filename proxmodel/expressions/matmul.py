"""Matrix products. The data is held by reference, and no Kronecker product is formed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from proxmodel.errors import ShapeError, UnsupportedError
from proxmodel.expressions.affine import Bilinear
from proxmodel.expressions.arithmetic import Divide, Multiply, Scaling
from proxmodel.expressions.base import Expression, as_expression, build, builds
from proxmodel.expressions.data import as_dense, is_operator
from proxmodel.expressions.interop import axis_labels, pair_axes
from proxmodel.expressions.printing import PRODUCT, TIGHT, Printer
from proxmodel.expressions.rearrange import Transpose, reshape, vec
from proxmodel.linops import Coordinates, Dense, Kronecker, LinOp, MatrixFree, from_matrix


class MatMul(Bilinear):
    """left @ right, for vectors and matrices."""

    title, binding, takes_sparse = "matmul", PRODUCT, True

    def __init__(self, left: Expression, right: Expression) -> None:
        a, b = left.shape, right.shape
        if not a or not b:
            raise ShapeError(f"{left} @ {right} has a scalar operand. Use * to scale.")
        if len(a) > 2 or len(b) > 2:
            raise UnsupportedError(f"@ takes vectors and matrices, not shapes {a} and {b}.")
        if a[-1] != b[0]:
            raise ShapeError(
                f"{left} has shape {a} and {right} has shape {b}, so their product is not "
                f"defined: {a[-1]} columns meet {b[0]} rows."
            )
        if left.labels or right.labels:
            pair_axes(left, -1, right, -len(b))
            rows, columns = (axis_labels(left, -2),), (axis_labels(right, -1),)
            self.labels = rows[: len(a) - 1] + columns[: len(b) - 1]
        super().__init__(left, right, a[:-1] + b[1:])

    def numeric(self, *values: Any) -> Any:
        left, right = values
        on_left = self.args[0].constant
        if self.linear or self.bend is None or not np.isinf(values[on_left]).any():
            return _product(left, right)

        def times(atoms: Any) -> Any:
            return _product(left, atoms) if on_left else _product(atoms, right)

        # A zero weight cancels an infinite atom, as in 0 · log 0.
        infinite = np.isinf(values[on_left])
        reached = times(np.sign(values[on_left]) * infinite)
        finite = times(np.where(infinite, 0.0, values[on_left]))
        return np.where(reached == 0, finite, reached * np.inf)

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


def _product(left: Any, right: Any) -> Any:
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return Dense(left).matvec(right) if left.ndim == 2 else left @ right
    if is_operator(left):
        return MatrixFree(left).matvec(as_dense(right))
    if is_operator(right):
        return MatrixFree(right).rmatvec(as_dense(left).T).T
    return left @ right


@builds("matmul")
def matmul(lh_exp: Any, rh_exp: Any) -> Expression:
    """The matrix product. `x.T @ Q @ x` becomes `quad_form(x, Q)`."""
    left, right = as_expression(lh_exp), as_expression(rh_exp)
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
    if isinstance(left, MatMul) and left.args[1].constant and _mirrors(left.args[0], right):
        form = build("quad_form", right, left.args[1])
    elif isinstance(right, MatMul) and right.args[0].constant and _mirrors(left, right.args[1]):
        form = build("quad_form", right.args[1], right.args[0])
    elif _mirrors(left, right):
        form = build("sum_squares", right)
    else:
        return MatMul(left, right)
    return form if right.ndim == 1 else reshape(form, (1, 1))


def _is_number(node: Expression) -> bool:
    return node.constant and not node.shape


def _mirrors(row: Expression, column: Expression) -> bool:
    if column.ndim == 1:
        return row is column
    return isinstance(row, Transpose) and row.args[0] is column and column.shape[1:] == (1,)


def outer(x: Any, y: Any) -> Expression:
    """The matrix x yᵀ of two vectors."""
    return Multiply(reshape(x, (-1, 1)), reshape(y, (1, -1)))


def vdot(x: Any, y: Any) -> Expression:
    """Σ xᵢyᵢ over all entries."""
    return matmul(vec(x), vec(y))


def kron(lh_expr: Any, rh_expr: Any) -> Expression:
    """The Kronecker product of two matrices, one of them constant."""
    left, right = as_expression(lh_expr), as_expression(rh_expr)
    if left.ndim != 2 or right.ndim != 2:
        raise ShapeError(f"kron takes two matrices, not shapes {left.shape} and {right.shape}.")
    (a, b), (c, d) = left.shape, right.shape
    product = Multiply(reshape(left, (a, 1, b, 1), "C"), reshape(right, (1, c, 1, d), "C"))
    return reshape(product, (a * c, b * d), "C")
