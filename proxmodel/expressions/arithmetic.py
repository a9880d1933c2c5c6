"""Entrywise arithmetic: +, −, * and /."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from proxmodel import linops
from proxmodel.errors import DataError, warn
from proxmodel.expressions.affine import (
    Affine,
    Bilinear,
    Weights,
    broadcast_shape,
    broadcaster,
    paired,
    spread,
)
from proxmodel.expressions.base import (
    DECREASING,
    Expression,
    Shape,
    as_expression,
    builds,
    check_depth,
    flip,
)
from proxmodel.expressions.data import as_dense
from proxmodel.expressions.interop import pair_entrywise
from proxmodel.expressions.leaves import Constant
from proxmodel.expressions.printing import PRODUCT, SUM, TIGHT, Printer
from proxmodel.linops import Gather, LinOp, repeated


class Add(Affine):
    """A sum of any number of terms. Adding one more takes constant time.

    The sums of a loop share one growing list of terms, and each knows how many are its own.
    """

    adds_constants, binding = True, SUM
    _caches = (*Affine._caches, "_shared")
    _shared: list[Expression] | None = None
    count: int

    def __init__(self, a: Expression, b: Expression) -> None:
        if a.shape != b.shape:
            a, b = paired(a, b)
        shape = broadcast_shape(a, b)
        if a.labels or b.labels:
            self.labels = pair_entrywise(a, b)
        if isinstance(b, Add) and _is_running_total(b, a):
            a, b = b, a
        if isinstance(a, Add):
            self._shared, self.count = a._extended(b), a.count + 1
            depth = max(a.depth, b.depth + 1)
        else:
            self._shared, self.count = [a, b], 2
            depth = max(a.depth, b.depth) + 1
        self.shape, self.depth = shape, check_depth(depth)
        self.size = a.size if shape == a.shape else int(np.prod(shape))
        self.constant, self.linear = a.constant and b.constant, a.linear and b.linear
        self.convex, self.concave = a.convex and b.convex, a.concave and b.concave
        if not self.size:
            self.constant = self.linear = self.convex = self.concave = True
        self.parametric = a.parametric or b.parametric
        if a.remote or b.remote:
            self.remote = True
        if a.has_complex or b.has_complex:
            self.has_complex, self.field = True, a.field | b.field

    def _extended(self, term: Expression) -> list[Expression]:
        shared = self._shared
        if shared is not None and len(shared) == self.count:
            shared.append(term)
            if shared[self.count] is term:  # or else another thread got there first
                return shared
        return [*self.args, term]

    @cached_property
    def args(self) -> tuple[Expression, ...]:  # type: ignore[override]
        return tuple((self._shared or ())[: self.count])

    def numeric(self, *values: Any) -> Any:
        return sum(values[1:], start=values[0])

    def operator(self, maps: Sequence[LinOp | None], values: Sequence[Any]) -> LinOp:
        return linops.add(
            [
                m if arg.size == self.size else linops.compose(broadcaster(arg, self.shape), m)
                for arg, m in zip(self.args, maps, strict=True)
                if m is not None
            ]
        )

    def pull(self, weights: Weights) -> list[tuple[Expression, Weights]]:
        size, shape = self.size, self.shape
        return [(a, weights if a.size == size else _folded(weights, a, shape)) for a in self.args]

    def show(self, printer: Printer) -> str:
        first, *others = printer.each(self.args, SUM)
        signed = [f" - {text[1:]}" if text[0] == "-" else f" + {text}" for text in others]
        return first + "".join(signed)

    def rebuild(self, args: Sequence[Expression]) -> Expression:
        return self.numeric(*args)

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        while len(args) > 1:  # in pairs, since CVXPY copies a sum's terms at each +
            args = [self.numeric(*args[i : i + 2]) for i in range(0, len(args), 2)]
        return args[0]


def _is_running_total(total: Add, term: Expression) -> bool:
    """Whether `term + total` should extend the total. Short sums keep the order they were given."""
    longer = total.count > max(8, term.count if isinstance(term, Add) else 0)
    return longer or total.depth > term.depth + 8


def _folded(weights: Weights, arg: Expression, shape: Shape) -> Weights:
    """The adjoint of broadcasting `arg` to `shape`."""
    if isinstance(weights, np.ndarray):
        return broadcaster(arg, shape).rmatvec(weights)
    return weights * (int(np.prod(shape)) // arg.size)


class Scaling(Affine):
    """An operand times a constant coefficient, entry by entry."""

    binding = PRODUCT

    @property
    def operand(self) -> Expression:
        """The argument that is scaled."""
        return self.args[-1] if self.args[0].constant else self.args[0]

    @property
    def factor(self) -> Expression | None:
        """The other argument, if there is one."""
        return None if len(self.args) == 1 else self.args[self.operand is self.args[0]]

    def coefficient(self, value: Any = None) -> Weights:
        """What multiplies the operand. `value` is that of `factor`, if it is at hand."""
        assert self.factor is not None
        return spread(self.factor.array() if value is None else as_dense(value), self.shape)

    def linear_map(self, values: Sequence[Any]) -> LinOp:
        scale = self.coefficient(values[self.args[0] is self.operand] if len(values) > 1 else None)
        scale = scale if isinstance(scale, np.ndarray) else repeated(self.size, scale)
        if self.operand.size == self.size:
            return Gather.window(0, self.size, self.size, scale)
        return Gather(broadcaster(self.operand, self.shape).index, self.operand.size, scale)

    def pull(self, weights: Weights) -> list[tuple[Expression, Weights]]:
        weights, operand = weights * self.coefficient(), self.operand
        same = operand.size == self.size
        return [(operand, weights if same else _folded(weights, operand, self.shape))]


@builds("negate")
class Negate(Scaling):
    """−x."""

    takes_sparse = True

    def __init__(self, x: Expression) -> None:
        self.labels = x.labels
        super().__init__((x,), x.shape)

    def coefficient(self, value: Any = None) -> Weights:
        return -1.0

    def numeric(self, *values: Any) -> Any:
        return -values[0]

    def monotonicity(self, i: int) -> int:
        return DECREASING

    def derive_signs(self) -> int:
        return flip(self.operand.signs)

    def show(self, printer: Printer) -> str:
        text = printer(self.operand, PRODUCT)
        return "-" + (printer.bracket(text) if text[0] == "-" else text)

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        return -args[0]


class Multiply(Scaling, Bilinear):
    """The entrywise product of two expressions, with broadcasting."""

    title, takes_sparse = "multiply", True

    def __init__(self, lh_expr: Any, rh_expr: Any) -> None:
        left, right = paired(as_expression(lh_expr), as_expression(rh_expr))
        if left.labels or right.labels:
            self.labels = pair_entrywise(left, right)
        Bilinear.__init__(self, left, right, broadcast_shape(left, right))

    def numeric(self, *values: Any) -> Any:
        left, right = values
        if not self.linear:  # a zero weight cancels an infinite atom, as in 0 · log 0
            left, right = as_dense(left), as_dense(right)
            return np.where((left if self.args[0].constant else right) == 0, 0.0, left * right)
        if self.args[0].shape and self.args[1].shape:
            return as_dense(left) * as_dense(right)
        return left * right if self.args[0].shape else right * left

    def show(self, printer: Printer) -> str:
        left, right = printer(self.args[0], PRODUCT), printer(self.args[1], PRODUCT)
        right = printer.bracket(right) if right[0] == "-" else right
        entrywise = self.args[0].shape and self.args[1].shape
        symbol = "*" if not printer.latex else r"\odot" if entrywise else r"\cdot"
        return f"{left} {symbol} {right}"


class Divide(Multiply):
    """The entrywise quotient."""

    def __init__(self, numerator: Any, denominator: Any) -> None:
        numerator, denominator = as_expression(numerator), as_expression(denominator)
        if not denominator.constant:
            self.bend = None
        super().__init__(numerator, denominator)
        if isinstance(denominator, Constant) and self.size:
            self.coefficient(denominator.data.value)

    @property
    def operand(self) -> Expression:
        return self.args[0]

    def coefficient(self, value: Any = None) -> Weights:
        divisor = super().coefficient(value)
        if not np.all(divisor):
            raise DataError(f"{self} divides by zero.")
        return 1 / divisor

    def numeric(self, *values: Any) -> Any:
        return (as_dense(values[0]) if self.args[1].shape else values[0]) / as_dense(values[1])

    def why_not_dcp(self) -> str:
        return "It divides by a variable. Write inv_pos(y) for 1/y, or quad_over_lin(x, y)."

    def show(self, printer: Printer) -> str:
        if printer.latex:
            return rf"\frac{{{printer(self.args[0])}}}{{{printer(self.args[1])}}}"
        return f"{printer(self.args[0], PRODUCT)} / {printer(self.args[1], TIGHT)}"

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        return args[0] / args[1]


builds("multiply")(Multiply)
builds("divide")(Divide)


@builds("*")
def _star(a: Any, b: Any) -> Expression:
    """a * b, entry by entry. It warns where other libraries would take a matrix product."""
    product = Multiply(a, b)
    left, right = product.args[0].shape, product.args[1].shape
    if left and right and len(left) + len(right) > 2 and left[-1] == right[-2:][0] > 1:
        writer = sys._getframe(2).f_globals.get("__name__", "")  # of the operator's caller
        if not writer.startswith("proxmodel."):
            warn(
                f"{product} multiplies shapes {left} and {right} entry by entry, where CVXPY and "
                "the matrix classes of NumPy and SciPy take the matrix product. Write @ for the "
                "matrix product, or multiply(a, b) for the entrywise one."
            )
    return product


@builds("add")
def add(a: Any, b: Any) -> Expression:
    """a + b."""
    if type(a) is int and a == 0:  # how Python's sum starts
        return b
    return Add(as_expression(a), as_expression(b))


@builds("subtract")
def subtract(a: Any, b: Any) -> Expression:
    """a − b."""
    return Add(as_expression(a), Negate(as_expression(b)))
