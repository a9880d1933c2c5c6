"""Affine operations that add entries up: sums, differences, running sums and convolutions."""

from __future__ import annotations

import builtins
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxmodel.errors import ShapeError
from proxmodel.expressions.affine import (
    Affine,
    Bilinear,
    Weights,
    block_labels,
    checked_axes,
    reduced,
)
from proxmodel.expressions.base import Expression, as_expression, builds
from proxmodel.expressions.foreign import reads
from proxmodel.expressions.rearrange import reshape, vec
from proxmodel.linops import Array, Coordinates, LinOp, Matrix

_EXPLICIT_ENTRIES = 500_000  # a larger convolution is applied by FFT


class Sum(Affine):
    """The sum of all entries, or along an axis."""

    title = "sum"

    def __init__(self, expr: Expression, axis: Any = None, keepdims: bool = False) -> None:
        self.options = {"axis": axis, "keepdims": keepdims}
        super().__init__((expr,), reduced(expr, axis, keepdims))

    def numeric(self, *values: Any) -> Any:
        return np.sum(values[0], **self.options)

    def linear_map(self, values: Sequence[Any]) -> LinOp:
        arg = self.args[0]
        axis, columns = self.options["axis"], np.arange(arg.size)
        if axis is not None:  # row by row, which spares every later reader a sort
            axes = sorted(checked_axes(arg, axis))
            columns = np.moveaxis(columns.reshape(arg.shape), axes, range(-len(axes), 0)).ravel()
        rows = np.arange(self.size).repeat(arg.size // max(self.size, 1))
        return Coordinates(rows, columns, np.ones(arg.size), (self.size, arg.size))

    def pull(self, weights: Weights) -> list[tuple[Expression, Weights]]:
        if isinstance(weights, np.ndarray):
            weights = weights[block_labels(self.args[0], self.options["axis"])]
        return [(self.args[0], weights)]


@builds("sum")
def sum(expr: Any, axis: Any = None, keepdims: bool = False) -> Expression:
    """Σ xᵢ, over all entries or along `axis`. A list of expressions is added term by term."""
    expr = list(expr) if isinstance(expr, Iterator) else expr
    if isinstance(expr, list) and any(isinstance(item, Expression) for item in expr):
        return as_expression(builtins.sum(expr))
    return Sum(as_expression(expr), axis, keepdims)


@builds("mean")
def mean(x: Any, axis: Any = None, keepdims: bool = False) -> Expression:
    """The average, over all entries or along `axis`."""
    total = Sum(as_expression(x), axis, keepdims)
    if total.size and not total.args[0].size:
        raise ShapeError(f"{total.args[0]} has no entries, so it has no mean.")
    return total / (total.args[0].size // total.size) if total.size else total


def diff(x: Any, k: int = 1, axis: int = 0) -> Expression:
    """The k-th differences along an axis: xᵢ₊₁ − xᵢ, taken k times."""
    x = as_expression(x)
    (axis,) = checked_axes(x, axis)
    if not 0 <= k < x.shape[axis]:
        raise ShapeError(f"{x} has shape {x.shape}, so it has no differences of order {k}.")
    before = (slice(None),) * axis
    for _ in range(k):
        x = x[(*before, slice(1, None))] - x[(*before, slice(-1))]
    return x


@builds("cumsum")
class cumsum(Affine):
    """Running sums along an axis; with `axis=None`, of the entries row by row."""

    title = "cumsum"

    def __init__(self, expr: Any, axis: int | None = 0) -> None:
        expr = as_expression(expr)
        if axis is None or not expr.shape:
            expr, axis = vec(expr, "C"), 0
        self.options = {"axis": checked_axes(expr, axis)[0]}
        super().__init__((expr,), expr.shape)

    def numeric(self, *values: Any) -> Any:
        return np.cumsum(values[0], **self.options)

    def linear_map(self, values: Sequence[Any]) -> LinOp:
        axis = self.options["axis"]
        return _RunningSum(self.shape[axis], int(np.prod(self.shape[axis + 1 :])), self.size)


class _RunningSum(LinOp):
    def __init__(self, length: int, stride: int, size: int) -> None:
        self._folded = (-1, length, stride)
        self.shape, self.entries = (size, size), size * (length + 1) / 2

    @property
    def cost(self) -> float:
        return 4.0 * self.shape[0]

    def matvec(self, x: Array) -> Array:
        return x.reshape(self._folded).cumsum(axis=1).ravel()

    def rmatvec(self, y: Array) -> Array:
        return self.matvec(y[::-1])[::-1].copy()

    row_squares, column_squares = matvec, rmatvec  # type: ignore[assignment]

    def columns(self, index: Array) -> Matrix:
        _, length, stride = self._folded
        counts = length - index // stride % length
        pointers = np.concatenate([[0], np.cumsum(counts)])
        steps = np.arange(pointers[-1]) - np.repeat(pointers[:-1], counts)
        rows = np.repeat(index, counts) + stride * steps
        return sp.csc_array((np.ones(len(rows)), rows, pointers), (self.shape[0], len(index)))


class convolve(Bilinear):
    """The full convolution of two vectors, one of them constant: (c ∗ x)ₖ = Σ cᵢ xₖ₋ᵢ."""

    title = "convolve"

    def __init__(self, lh_expr: Any, rh_expr: Any) -> None:
        left, right = as_expression(lh_expr), as_expression(rh_expr)
        if left.ndim > 1 or right.ndim > 1:
            raise ShapeError(f"convolve takes vectors, not shapes {left.shape} and {right.shape}.")
        if not (left.size and right.size):
            raise ShapeError(f"convolve needs entries in both {left} and {right}.")
        super().__init__(left, right, (left.size + right.size - 1,))

    def numeric(self, *values: Any) -> Any:
        return _convolve(np.ravel(values[0]), np.ravel(values[1]))

    def linear_map(self, values: Sequence[Any]) -> LinOp:
        kernel = np.ravel(values[values[0] is None])
        return _Convolution(kernel, self.size - len(kernel) + 1)

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        return cp.convolve(*(args if self.args[0].constant else args[::-1]))


def conv(lh_expr: Any, rh_expr: Any) -> Expression:
    """`convolve` by its older name, which also takes rows and columns, and then gives a column."""
    left, right = as_expression(lh_expr), as_expression(rh_expr)
    if not (left.is_vector() and right.is_vector()):
        raise ShapeError(f"conv takes vectors, not shapes {left.shape} and {right.shape}.")
    full = convolve(vec(left), vec(right))
    return reshape(full, (full.size, 1), "C") if 2 in (left.ndim, right.ndim) else full


reads("conv")(lambda node, left, right: conv(left, right))


def _convolve(a: Array, b: Array) -> Array:
    if len(a) * len(b) <= _EXPLICIT_ENTRIES or min(len(a), len(b)) <= 200:
        return np.convolve(a, b)
    if np.iscomplexobj(a):
        return _convolve(b, a.real) + 1j * _convolve(b, a.imag)
    if np.iscomplexobj(b):
        return _convolve(b, a)
    size = len(a) + len(b) - 1
    padded = 1 << (size - 1).bit_length()
    return np.fft.irfft(np.fft.rfft(a, padded) * np.fft.rfft(b, padded), padded)[:size]


class _Convolution(LinOp):
    def __init__(self, kernel: Array, size: int) -> None:
        self.kernel = kernel
        self.shape, self.entries = (size + len(kernel) - 1, size), size * len(kernel)

    @property
    def cost(self) -> float:
        return min(self.entries, 200.0 * self.shape[0])

    def _correlate(self, kernel: Array, y: Array) -> Array:
        return _convolve(kernel[::-1], y)[len(kernel) - 1 : len(y)]

    def matvec(self, x: Array) -> Array:
        return _convolve(self.kernel, x)

    def rmatvec(self, y: Array) -> Array:
        return self._correlate(self.kernel, y)

    def row_squares(self, weights: Array) -> Array:
        return np.abs(_convolve(self.kernel**2, weights))

    def column_squares(self, weights: Array) -> Array:
        return np.abs(self._correlate(self.kernel**2, weights))

    def columns(self, index: Array) -> Matrix:
        width = len(self.kernel)
        rows = (index[:, None] + np.arange(width)).ravel()
        parts = np.tile(self.kernel, len(index)), rows, width * np.arange(len(index) + 1)
        return sp.csc_array(parts, (self.shape[0], len(index)))
