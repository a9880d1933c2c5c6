"""Powers: power, square, sqrt, inv_pos and sum_squares."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from proxmodel import functions
from proxmodel.atoms.base import (
    AWAY_FROM_ZERO,
    Entrywise,
    Reduction,
    Rewrite,
    snapped,
    squared_sizes,
    unaliased,
)
from proxmodel.atoms.exponential import exp, log
from proxmodel.atoms.piecewise import Abs, pos, weighted
from proxmodel.atoms.radial import of_norm
from proxmodel.atoms.reading import exactly, plain, taking
from proxmodel.composite import Formula, Function
from proxmodel.errors import UnsupportedError
from proxmodel.expressions import Expression, as_expression
from proxmodel.expressions.affine import Weights
from proxmodel.expressions.arithmetic import Negate, Scaling
from proxmodel.expressions.base import DECREASING, INCREASING, NONNEG, QUADRATIC, builds
from proxmodel.expressions.foreign import reads
from proxmodel.expressions.leaves import trusted
from proxmodel.expressions.pairs import Pair
from proxmodel.expressions.printing import TIGHT, Printer
from proxmodel.expressions.rearrange import (
    Stack,
)
from proxmodel.expressions.reductions import Sum
from proxmodel.linops import (
    Array,
)


class Power(Entrywise):
    """xᵖ. `sides` says what it is for x < 0: "both" is |x|ᵖ, "positive" is 0, "domain" is nothing.

    With `sides=None` it is CVXPY's: even for p = 2, 4, 8, …, and otherwise defined for x ≥ 0.
    """

    title, range_signs = "power", NONNEG
    formula = Formula("xᵖ", "x^p")
    examples = ("square(x)", "power(x, 4)", "power(X, 1.5)", "sqrt(X)", "inv_pos(X)")

    def __init__(self, x: Any, p: float, sides: str | None = None) -> None:
        even = p > 1 and float(np.log2(p)).is_integer()
        self.p, self.options, self.is_square = p, {"p": p}, p == 2
        self.sides = sides or ("both" if even else "positive" if p > 1 else "domain")
        self.has_domain = sides is None and not even
        self.degree = QUADRATIC if p == 2 else None
        self.bend = -1 if 0 < p < 1 else 1
        self.slope = AWAY_FROM_ZERO if self.sides == "both" else INCREASING if p > 0 else DECREASING
        super().__init__(x)

    def numeric(self, *values: Any) -> Any:
        x = values[0]
        if not self.has_domain:
            return (np.abs(x) if self.sides == "both" else np.maximum(x, 0.0)) ** self.p
        if self.p > 1 and not (float(self.p).is_integer() and self.args[0].linear):
            return np.maximum(x, 0.0) ** self.p  # a constraint outside g holds only nearly
        return snapped(x) ** self.p

    def rebuild(self, args: Sequence[Expression]) -> Expression:
        return Power(args[0], self.p, None if self.has_domain else self.sides)

    def function(self, weights: Weights) -> Function:
        if self.p == 2 and self.sides == "both":
            return functions.Squares(self.size, weights)
        return functions.Power(self.size, weights, self.p, self.sides)

    def implied(self) -> list[Any]:
        x = self.args[0]
        return (
            [x >= 0.0] if self.has_domain and self.p > 1 and x.linear and not x.is_nonneg() else []
        )

    def simplify(self) -> Rewrite | None:
        x, p = unaliased(self.args[0]), self.p
        if p < 1 or x.linear:
            return None
        if isinstance(x, Abs):
            return Rewrite(Power(x.args[0], p, "both"), "a power of |z| is smooth")
        if isinstance(x, pos):
            return Rewrite(Power(x.args[0], p, "positive"), "a power of pos(z) is smooth")
        if p == 2 and x.title == "norm2":
            return Rewrite(
                sum_squares(x.args[0], **x.options), "a squared norm is a sum of squares"
            )
        if self.sides != "both":
            return Rewrite(Power(x, p, "both")) if x.is_nonneg() else super().simplify()
        if isinstance(x, Negate):
            return Rewrite(self.applied_to(x.operand))
        if isinstance(x, Scaling):
            return Rewrite(x.rebuild([self.applied_to(arg) for arg in x.args]))
        return super().simplify()

    def split(self) -> Rewrite | None:
        return (of_norm(self) if self.sides == "both" else None) or super().split()

    def interval(self, bound: Array) -> tuple[Any, Any] | None:
        if self.p < 0 and (bound <= 0).any():
            return None
        if 0 < self.p < 1:
            return np.maximum(-bound, 0.0) ** (1 / self.p), np.inf
        edge = bound ** (1 / self.p)
        if self.p < 0:
            return edge, np.inf
        return -edge if self.sides == "both" else -np.inf, edge

    def as_norm(self, weights: Weights) -> tuple[str, Expression] | None:
        if self.p == 2 and self.sides == "both":
            return "sum_squares", weighted(self.args[0], weights**0.5)
        return None

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        return exactly(cp.power, args[0], self.p)

    def show(self, printer: Printer) -> str:
        x = self.args[0]
        if printer.latex:
            return rf"{{{printer(x, TIGHT)}}}^{{{self.p:g}}}"
        name = {2: "square", 0.5: "sqrt", -1: "inv_pos"}.get(self.p)
        return f"{name}({printer(x)})" if name else f"power({printer(x)}, {self.p:g})"


@builds("power")
def power(x: Any, p: Any, max_denom: int = 1024, approx: bool = True) -> Expression:
    """xᵖ, entry by entry, on x ≥ 0 unless p is 0, 1, 2, 4, 8, …. The exponent is used exactly."""
    x, p = as_expression(x), as_expression(p)
    if x.constant and not p.constant:
        return exp(log(x) * p)
    if not p.constant or p.parametric or p.size != 1 or p.is_complex():
        raise UnsupportedError(
            f"The exponent {p} must be one fixed real number: it sets the curvature."
        )
    exponent = p.array().item()
    if exponent in (0, 1):
        return x if exponent else trusted(np.ones(x.shape))
    return Power(x, int(exponent) if exponent.is_integer() else exponent)


def square(x: Any) -> Expression:
    """x², entry by entry."""
    return Power(x, 2)


def sqrt(x: Any) -> Expression:
    """√x, entry by entry, on x ≥ 0."""
    return Power(x, 0.5)


def inv_pos(x: Any) -> Expression:
    """1/x, entry by entry, on x > 0."""
    return Power(x, -1)


@builds("sum_squares")
class sum_squares(Reduction):
    """Σ |xᵢ|², over all entries or along an axis."""

    degree = QUADRATIC
    title, slope, range_signs, is_total = "sum_squares", AWAY_FROM_ZERO, NONNEG, True
    formula, notation = Formula("Σ xᵢ²", r"\sum_i x_i^2"), r"\left\|#\right\|_2^2"
    examples = ("sum_squares(x)", "sum_squares(X, axis=0)")
    takes_complex = 1

    def __init__(self, expr: Any, axis: Any = None, keepdims: bool = False) -> None:
        super().__init__(expr, axis, keepdims)  # CVXPY's name for the argument

    def numeric(self, *values: Any) -> Any:
        if not self.shape and np.ndim(values[0]) == 1:  # with no temporary array
            return np.vdot(values[0], values[0]).real
        return np.sum(squared_sizes(values[0]), **self.options)

    def of_pairs(self, *pairs: Pair) -> Expression:
        return pairs[0].reduced_with(self)

    def function(self, weights: Weights) -> Function:
        return functions.Squares(self.args[0].size, self.per_entry(weights))

    def entries_function(self) -> Function:
        return functions.SumSquares(self.blocks)

    def simplify(self) -> Rewrite | None:
        return None if self.args[0].linear else Rewrite(Sum(square(self.args[0]), **self.options))

    def split(self) -> Rewrite | None:
        x = self.args[0]
        return Rewrite(Sum(square(x), **self.options)) if isinstance(x, Stack) else None

    def sublevel(self, bound: Array) -> Function:
        return functions.Ball(self.blocks, np.sqrt(bound))

    def multiplier(self, y: Array, bound: Array) -> Array:
        return np.sqrt(np.bincount(self.blocks, y * y) / np.where(bound > 0, 4 * bound, np.inf))

    def as_norm(self, weights: Weights) -> tuple[str, Expression]:
        return "sum_squares", weighted(self.args[0], self.per_entry(weights) ** 0.5)


reads("Power")(taking(lambda node: [*node.args, node.p])(plain(power)))
