"""What all affine nodes share: a linear map for values going up and weights going down."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from proxmodel.errors import ShapeError
from proxmodel.expressions.base import (
    COMPLEX,
    IMAGINARY,
    INCREASING,
    NONNEG,
    NONPOS,
    REAL,
    Expression,
    Shape,
    flip,
)
from proxmodel.linops import Array, Gather, LinOp, compose

Weights: TypeAlias = Any  # one float for all entries, or a flat array with one for each


class Affine(Expression):
    """An operation that is affine in its non-constant arguments.

    In the methods, `values` holds the constant arguments' values, and None for the others.
    """

    adds_constants = False  # constant arguments shift the result, instead of being coefficients

    def linear_map(self, values: Sequence[Any]) -> LinOp:
        """The map from its one non-constant argument to itself, both flattened by rows."""
        raise NotImplementedError

    def operator(self, maps: Sequence[LinOp | None], values: Sequence[Any]) -> LinOp:
        """Its map from x, given each non-constant argument's."""
        return compose(self.linear_map(values), next(m for m in maps if m is not None))

    def pull(self, weights: Weights) -> list[tuple[Expression, Weights]]:
        """Pairs (argument, w) such that Σ weights · self = Σ w · argument."""
        values = [arg.matrix() if arg.constant else None for arg in self.args]
        operand = next(arg for arg in self.args if not arg.constant)
        return [(operand, self.linear_map(values).rmatvec(full(weights, self.size)))]

    def monotonicity(self, i: int) -> int:
        return INCREASING

    def derive_signs(self) -> int:
        signs = NONNEG | NONPOS
        for arg in self.args:
            signs &= arg.signs
        return signs

    def derive_field(self) -> int:
        field = 0
        for arg in self.args:
            field |= arg.field
        return field


class Bilinear(Affine):
    """A product. It is affine if one factor is constant."""

    def __init__(self, left: Expression, right: Expression, shape: Shape) -> None:
        if not (left.constant or right.constant):
            self.bend = None
        super().__init__((left, right), shape)

    def monotonicity(self, i: int) -> int:
        return self.args[1 - i].signs

    def derive_signs(self) -> int:
        left, right = self.args[0].signs, self.args[1].signs
        if NONNEG | NONPOS in (left, right):
            return NONNEG | NONPOS
        return right if left == NONNEG else flip(right) if left == NONPOS else 0

    def derive_field(self) -> int:
        left, right = self.args[0].field, self.args[1].field
        return COMPLEX if COMPLEX in (left, right) else REAL if left == right else IMAGINARY

    def why_not_dcp(self) -> str:
        return (
            "Both factors hold variables. For a square or a quadratic form, "
            "write square, sum_squares or quad_form, and for x log x write -entr(x)."
        )


def full(weights: Weights, size: int) -> Array:
    """One weight for each entry."""
    return weights if isinstance(weights, np.ndarray) else np.full(size, weights)


def spread(value: Any, shape: Shape) -> Weights:
    """A value broadcast to `shape` and flattened; a single number stays a float."""
    if value.size == 1:
        return value.item()
    return (value if value.shape == shape else np.broadcast_to(value, shape)).ravel()


def paired(a: Expression, b: Expression) -> tuple[Expression, Expression]:
    """The operands of an entrywise operator. As in CVXPY, a single entry adds no axis."""
    if a.size == 1 != b.size and len(a.shape) > len(b.shape):
        return a.reshape(()), b
    if b.size == 1 != a.size and len(b.shape) > len(a.shape):
        return a, b.reshape(())
    return a, b


def broadcast_shape(a: Expression, b: Expression) -> Shape:
    """NumPy's broadcast shape, except that a column does not meet a flat vector."""
    if a.shape == b.shape or not b.shape:
        return a.shape
    if not a.shape:
        return b.shape
    flat, column = sorted((a.shape, b.shape), key=len)
    if len(flat) == 1 and flat[0] > 1 and column == (flat[0], 1):
        raise ShapeError(
            f"{a} has shape {a.shape} and {b} has shape {b.shape}, which would broadcast to a "
            f"{flat[0]} x {flat[0]} matrix. Flatten the column, or make the vector a row."
        )
    try:
        return np.broadcast_shapes(a.shape, b.shape)
    except ValueError:
        has_matrix = max(a.ndim, b.ndim) > 1
        raise ShapeError(
            f"{a} has shape {a.shape} and {b} has shape {b.shape}, which do not broadcast."
            + (" Note that * is entrywise, and the matrix product is @." if has_matrix else "")
        ) from None


def broadcaster(arg: Expression, shape: Shape) -> Gather:
    """The map that broadcasts `arg` to `shape`."""
    return Gather(np.broadcast_to(arg.positions, shape).ravel(), arg.size)


def reduced(arg: Expression, axis: Any, keepdims: bool) -> Shape:
    """The shape left by a reduction of `arg` along `axis`."""
    if axis is None:
        return (1,) * arg.ndim if keepdims else ()
    axes = checked_axes(arg, axis)
    if keepdims:
        return tuple(1 if i in axes else n for i, n in enumerate(arg.shape))
    return tuple(n for i, n in enumerate(arg.shape) if i not in axes)


def checked_axes(arg: Expression, axis: Any) -> tuple[int, ...]:
    """`axis` as a tuple of nonnegative axes of `arg`."""
    try:
        return np.lib.array_utils.normalize_axis_tuple(axis, arg.ndim)
    except (ValueError, TypeError):
        is_operand = hasattr(axis, "curvature") or isinstance(axis, float | np.ndarray)
        hint = " To compare two operands, use maximum or minimum." if is_operand else ""
        raise ShapeError(
            f"{arg} has shape {arg.shape}, so it has no axis {axis!r}.{hint}"
        ) from None


def block_labels(arg: Expression, axis: Any) -> Array:
    """For each entry of `arg`, the entry that a reduction along `axis` sends it to."""
    if axis is None:
        return np.zeros(arg.size, np.intp)
    kept = reduced(arg, axis, keepdims=True)
    return np.broadcast_to(np.arange(np.prod(kept)).reshape(kept), arg.shape).ravel()
