"""Nodes that only move entries: indexing, transposes, reshapes and stacks.

Each is a NumPy function. Applied to the arguments' positions instead of their values, the same
function tells where every entry comes from.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxmodel import linops
from proxmodel.errors import DataError, ShapeError
from proxmodel.expressions.affine import Affine, Weights, checked_axes, full
from proxmodel.expressions.base import Expression, as_expression, builds
from proxmodel.expressions.data import as_dense
from proxmodel.expressions.printing import TIGHT, Printer, print_as_call, show_key
from proxmodel.linops import Array, Gather, LinOp

_EAGER_SIZE = 4096  # entries; a larger argument's positions are not listed until a solve needs them


class Rearrange(Affine):
    """Each entry is one entry of an argument."""

    adds_constants = True
    _caches = (*Affine._caches, "origins")

    def __init__(self, *args: Expression) -> None:
        self.args = args
        try:
            if len(args) == 1 and args[0].size <= _EAGER_SIZE and not args[0].constant:
                moved = self.numeric(args[0].positions)
                self.origins = moved.ravel()
            else:
                moved = self.numeric(*[_blank(arg) for arg in args])
        except (ValueError, IndexError, TypeError) as error:
            shapes = ", ".join(str(arg.shape) for arg in args[:6])
            raise ShapeError(f"{self} cannot be formed from shape {shapes}: {error}.") from None
        super().__init__(args, moved.shape)

    @property
    def starts(self) -> Array:
        """Where each argument starts when all are flattened and joined, and where they end."""
        return np.cumsum([0] + [arg.size for arg in self.args])

    @cached_property
    def origins(self) -> Array:
        """For each entry, its position among the joined arguments."""
        if len(self.args) == 1:
            return self.numeric(self.args[0].positions).ravel()
        pairs = zip(self.args, self.starts, strict=False)
        return self.numeric(*[arg.positions + start for arg, start in pairs]).ravel()

    def linear_map(self, values: Sequence[Any]) -> LinOp:
        return Gather(self.origins, self.args[0].size)

    def pull(self, weights: Weights) -> list[tuple[Expression, Weights]]:
        arg = self.args[0]
        return [(arg, np.bincount(self.origins, full(weights, self.size), arg.size))]


def _blank(arg: Expression) -> Array:
    return np.ndarray(arg.shape, bool, bytes(1), strides=(0,) * arg.ndim)


@builds("index")
class Index(Rearrange):
    """x[key], by NumPy's rules."""

    takes_sparse = True

    def __init__(self, x: Expression, key: Any) -> None:
        if not isinstance(key, int | slice):
            key = tuple(map(_own_key, key)) if isinstance(key, tuple) else _own_key(key)
        self.key = key
        super().__init__(x)

    def numeric(self, *values: Any) -> Any:
        if not sp.issparse(matrix := values[0]):
            return as_dense(matrix)[self.key]
        # Only the entries that are read are made dense.
        grids = np.indices(matrix.shape, sparse=True)
        rows, columns = (np.broadcast_to(grid, matrix.shape)[self.key] for grid in grids)
        return as_dense(matrix[rows.ravel(), columns.ravel()]).reshape(rows.shape)

    def linear_map(self, values: Sequence[Any]) -> LinOp:
        arg, key = self.args[0], self.key
        key = key[0] if isinstance(key, tuple) and len(key) == 1 else key
        if arg.ndim == 1 and isinstance(key, slice) and (run := range(arg.size)[key]).step == 1:
            return Gather.window(run.start, run.start + len(run), arg.size)  # stores no index
        return super().linear_map(values)

    def show(self, printer: Printer) -> str:
        base, key = printer(self.args[0], TIGHT), show_key(self.key)
        return f"{{{base}}}_{{{printer.name(key)}}}" if printer.latex else f"{base}[{key}]"

    def rebuild(self, args: Sequence[Expression]) -> Expression:
        return args[0][self.key]

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        return args[0][self.key]


def _own_key(key: Any) -> Any:
    if key is None or key is Ellipsis or isinstance(key, int | slice | np.integer):
        return key
    if isinstance(key, Expression):
        raise DataError(f"{key} cannot be an index. Use integers, slices or a boolean mask.")
    array = np.array(key)
    return array if array.size or array.dtype == bool else array.astype(np.intp)


@builds("transpose")
class Transpose(Rearrange):
    """The axes reversed, or in the order `axes`."""

    title, takes_sparse = "transpose", True

    def __init__(self, expr: Any, axes: Sequence[int] | None = None) -> None:
        expr = as_expression(expr)
        self.options = {"axes": None if axes is None else tuple(axes)}
        self.takes_sparse = axes is None
        self.labels = expr.labels[::-1] if expr.labels and axes is None else None
        super().__init__(expr)

    def numeric(self, *values: Any) -> Any:
        axes = self.options["axes"]
        return values[0].T if axes is None else np.transpose(values[0], axes)

    def show(self, printer: Printer) -> str:
        if self.options["axes"] is not None:
            return super().show(printer)
        base = printer(self.args[0], TIGHT)
        return rf"{{{base}}}^\top" if printer.latex else f"{base}.T"


def permute_dims(expr: Any, axes: Sequence[int]) -> Expression:
    """The expression with its axes in the order `axes`."""
    return Transpose(expr, axes)


def swapaxes(expr: Any, axis1: int, axis2: int) -> Expression:
    """The expression with two axes exchanged."""
    expr = as_expression(expr)
    (first,), (second,) = checked_axes(expr, axis1), checked_axes(expr, axis2)
    axes = list(range(expr.ndim))
    axes[first], axes[second] = second, first
    return Transpose(expr, axes)


def moveaxis(expr: Any, source: Any, destination: Any) -> Expression:
    """The expression with the axes `source` moved to `destination`; the rest keep their order."""
    expr = as_expression(expr)
    moved, places = checked_axes(expr, source), checked_axes(expr, destination)
    if len(moved) != len(places):
        raise ShapeError(f"moveaxis cannot move {len(moved)} axes of {expr} to {len(places)}.")
    placed = dict(zip(places, moved, strict=True))
    others = (axis for axis in range(expr.ndim) if axis not in moved)
    return Transpose(expr, [placed[i] if i in placed else next(others) for i in range(expr.ndim)])


@builds("reshape")
class reshape(Rearrange):
    """The entries in a new shape, read column by column unless `order="C"`."""

    title = "reshape"

    def __init__(self, expr: Any, shape: Any, order: str | None = None) -> None:
        if order not in (None, "F", "C"):
            hint = " A shape is one tuple: (m, n)." * isinstance(order, int | np.integer)
            raise DataError(f"order must be 'F' or 'C', not {order!r}.{hint}")
        self.options = {"shape": shape, "order": order or "F"}
        super().__init__(as_expression(expr))
        self.options["shape"] = self.shape

    def numeric(self, *values: Any) -> Any:
        return np.reshape(values[0], self.options["shape"], order=self.options["order"])

    def linear_map(self, values: Sequence[Any]) -> LinOp:
        keeps_order = self.options["order"] == "C"
        return Gather.identity(self.size) if keeps_order else super().linear_map(values)


class broadcast_to(Rearrange):
    """The expression repeated to fill `shape`."""

    title = "broadcast_to"

    def __init__(self, expr: Any, shape: Any) -> None:
        self.options = {"shape": shape}
        super().__init__(as_expression(expr))

    def numeric(self, *values: Any) -> Any:
        return np.broadcast_to(values[0], self.options["shape"])


def promote(expr: Any, shape: Any) -> Expression:
    """A scalar repeated to fill `shape`."""
    expr = as_expression(expr)
    if expr.shape == tuple(shape):
        return expr
    if expr.size != 1:
        raise ShapeError(f"promote takes a scalar, but {expr} has shape {expr.shape}.")
    return broadcast_to(reshape(expr, ()) if expr.shape else expr, tuple(shape))


class Stack(Rearrange):
    """Expressions joined by NumPy's `hstack`, `vstack` or `concatenate`."""

    def __init__(self, title: str, items: Iterable[Any], **options: Any) -> None:
        self.title, self.options = title, options
        args = [as_expression(item) for item in items]
        if not args:
            raise ShapeError(f"{title} needs at least one expression.")
        super().__init__(*args)

    def numeric(self, *values: Any) -> Any:
        return getattr(np, self.title)(values, **self.options)

    def operator(self, maps: Sequence[LinOp | None], values: Sequence[Any]) -> LinOp:
        columns = next(m for m in maps if m is not None).shape[1]
        pairs = zip(self.args, maps, strict=True)
        joined = linops.stack([m or Gather.zero(arg.size, columns) for arg, m in pairs])
        return linops.compose(Gather(self.origins, self.size), joined)

    def places(self) -> list[Array]:
        """For each argument, the flat position in the stack of each of its entries."""
        inverse = np.empty(self.size, np.intp)
        inverse[self.origins] = np.arange(self.size)
        return np.split(inverse, self.starts[1:-1])

    def pull(self, weights: Weights) -> list[tuple[Expression, Weights]]:
        if not isinstance(weights, np.ndarray):
            return [(arg, weights) for arg in self.args]
        return [(arg, weights[at]) for arg, at in zip(self.args, self.places(), strict=True)]

    def show(self, printer: Printer) -> str:
        return printer.call(self.title, [f"[{', '.join(printer.each(self.args))}]"])

    def rebuild(self, args: Sequence[Expression]) -> Expression:
        return Stack(self.title, args, **self.options)

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        return getattr(cp, self.title)(list(args), **self.options)


def hstack(arg_list: Iterable[Any]) -> Expression:
    """Expressions side by side; scalars and vectors end to end."""
    return Stack("hstack", arg_list)


def vstack(arg_list: Iterable[Any]) -> Expression:
    """Expressions one above the other; a vector is a row."""
    return Stack("vstack", arg_list)


def concatenate(arg_list: Iterable[Any], axis: int | None = 0) -> Expression:
    """Expressions joined along an existing axis."""
    return Stack("concatenate", arg_list, axis=axis)


def stack(arrays: Iterable[Any], axis: int = 0) -> Expression:
    """Expressions of one shape joined along a new axis."""
    return Stack("stack", arrays, axis=axis)


def bmat(block_lists: Iterable[Iterable[Any]]) -> Expression:
    """A block matrix, from a list of rows of blocks. A scalar is 1 x 1, and a vector a row."""
    written = [[as_expression(block) for block in row] for row in block_lists]
    rows = [[_as_block(block) for block in row] for row in written]
    try:
        return print_as_call(vstack(map(hstack, rows)), "bmat", written)
    except ShapeError:
        raise ShapeError(
            f"The blocks of bmat have shapes {[[block.shape for block in row] for row in rows]}. "
            "Those in a row need one height, and the rows one width. A scalar counts as 1 x 1 and "
            "a vector as a row: write np.zeros((m, n)) for zeros, and x[:, None] for a column."
        ) from None


def _as_block(block: Expression) -> Expression:
    return block if block.ndim > 1 else reshape(block, (1, block.size), "C")


@builds("vec")
def vec(X: Any, order: str | None = None) -> Expression:
    """The entries as a vector, column by column unless `order="C"`."""
    X = as_expression(X)
    return X if X.ndim == 1 else reshape(X, X.size, order)


def deep_flatten(x: Any) -> Expression:
    """The entries of an expression, or of a nested list of them, as a vector, column by column."""
    return hstack(map(deep_flatten, x)) if isinstance(x, list) else vec(x)


def squeeze(expr: Any, axis: Any = None) -> Expression:
    """The expression without its axes of length one, or without those in `axis`."""
    expr = as_expression(expr)
    axes = [i for i, n in enumerate(expr.shape) if n == 1]
    axes = axes if axis is None else list(checked_axes(expr, axis))
    return reshape(expr, tuple(n for i, n in enumerate(expr.shape) if i not in axes))


def take(x: Expression, positions: Array) -> Expression:
    """The entries of x at these positions, counted row by row."""
    return vec(x, "C")[positions]


def square_matrix(expr: Any, user: str, batch: bool = False) -> Expression:
    """The expression, which the function `user` needs to be a square matrix, or a `batch`."""
    expr = as_expression(expr)
    if not (expr.ndim == 2 or (batch and expr.ndim > 2)) or expr.shape[-2] != expr.shape[-1]:
        raise ShapeError(f"{user} takes a square matrix, but {expr} has shape {expr.shape}.")
    return expr
