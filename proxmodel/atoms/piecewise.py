"""Entrywise atoms made of straight pieces: abs, pos, neg, scalene, maximum and minimum."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np

from proxmodel import functions
from proxmodel.atoms.base import (
    AWAY_FROM_ZERO,
    Atom,
    Defined,
    Entrywise,
    Limit,
    Rewrite,
)
from proxmodel.atoms.reading import (
    SPELLED_AS_NEGATIVES,
    SPELLED_AS_SUMS,
    entrywise,
    is_number,
    plain,
)
from proxmodel.composite import Formula, Function
from proxmodel.expressions import Constant, Expression, as_expression
from proxmodel.expressions.affine import Weights, spread
from proxmodel.expressions.arithmetic import Add, Multiply
from proxmodel.expressions.base import INCREASING, NONNEG, NONPOS, PIECEWISE_LINEAR, builds
from proxmodel.expressions.data import as_dense, is_finite
from proxmodel.expressions.foreign import reads
from proxmodel.expressions.leaves import trusted
from proxmodel.expressions.pairs import Pair
from proxmodel.expressions.printing import print_as
from proxmodel.expressions.rearrange import (
    broadcast_to,
    vec,
)
from proxmodel.functions import Piecewise
from proxmodel.linops import (
    Array,
)


@builds("abs")
class Abs(Entrywise):
    """|x|, entry by entry."""

    degree = PIECEWISE_LINEAR
    title, slope, range_signs = "abs", AWAY_FROM_ZERO, NONNEG
    formula, notation = Formula("|x|", "|x|"), r"\left|#\right|"
    examples = ("abs(x)",)
    takes_complex = 1

    def of_pairs(self, *pairs: Pair) -> Expression:
        return pairs[0].magnitudes()

    def numeric(self, *values: Any) -> Any:
        return np.abs(values[0])

    def function(self, weights: Weights) -> Function:
        return functions.L1(self.size, weights)

    def simplify(self) -> Rewrite | None:
        x = self.args[0]
        if not x.linear and x.signs:
            return Rewrite(x if x.is_nonneg() else -x, "|z| is ±z where z has one sign")
        return super().simplify()

    def sublevel(self, bound: Array) -> Function:
        return Piecewise.box(self.size, -bound, bound)

    def multiplier(self, y: Array, bound: Array) -> Array:
        return np.abs(y)

    def limits(self, bound: Expression) -> list[Limit]:
        return [Limit(self.args[0] - bound), Limit(-self.args[0] - bound)]

    def as_norm(self, weights: Weights) -> tuple[str, Expression]:
        return "norm1", weighted(self.args[0], weights)


class pos(Entrywise):
    """max(x, 0), entry by entry."""

    degree = PIECEWISE_LINEAR
    title, slope, range_signs = "pos", INCREASING, NONNEG
    formula, notation = Formula("max(x, 0)", r"\max(x, 0)"), r"\left(#\right)_+"
    prox_text = "min(vᵢ, max(vᵢ − λᵢ/uᵢ, 0))"
    examples = ("pos(x)",)

    def numeric(self, *values: Any) -> Any:
        return np.maximum(values[0], 0.0)

    def function(self, weights: Weights) -> Function:
        return Piecewise.kinked(self.size, 0.0, weights)

    def simplify(self) -> Rewrite | None:
        x = self.args[0]
        if not x.linear and x.is_nonneg():
            return Rewrite(x, "pos(z) is z where z is nonnegative")
        return super().simplify()

    def split(self) -> Rewrite | None:
        x = self.args[0]
        if isinstance(x, Add) and not x.linear and len(x.args) == 2:
            shift, magnitude = sorted(x.args, key=lambda arg: not arg.constant)
            if isinstance(magnitude, Abs) and shift.constant and shift.is_nonpos():
                z = magnitude.args[0]
                if z.linear:
                    sides = pos(z + shift) + pos(shift - z)
                    return Rewrite(sides, "pos(|z| − ε) is pos(z − ε) + pos(−z − ε)")
        return super().split()

    def limits(self, bound: Expression) -> list[Limit]:
        return [Limit(self.args[0] - bound), Limit(-bound)]


class neg(Defined):
    """max(−x, 0), entry by entry."""

    title, formula = "neg", Formula("max(−x, 0)", r"\max(-x, 0)")
    prox_text = "max(vᵢ, min(vᵢ + λᵢ/uᵢ, 0))"
    examples = ("neg(x)",)

    def __init__(self, x: Any) -> None:
        super().__init__(x)

    def numeric(self, *values: Any) -> Any:
        return np.maximum(-values[0], 0.0)

    def expand(self, *args: Any, **options: Any) -> Expression:
        return pos(-args[0])


class scalene(Defined):
    """α pos(x) + β neg(x), entry by entry: the loss of quantile regression."""

    title = "scalene"
    formula = Formula("α pos(x) + β neg(x)", r"\alpha (x)_+ + \beta (x)_-")
    prox_text = "vᵢ − clip(vᵢ, −βλᵢ/uᵢ, αλᵢ/uᵢ)"
    examples = ("scalene(x, 0.3, 0.7)",)

    def __init__(self, x: Any, alpha: Any, beta: Any) -> None:
        super().__init__(x, alpha, beta)

    def numeric(self, *values: Any) -> Any:
        x, alpha, beta = values
        return np.where(x > 0, alpha * x, -beta * x)

    def expand(self, *args: Any, **options: Any) -> Expression:
        x, alpha, beta = args
        slopes = alpha, beta
        if x.linear and all(
            s.constant and s.is_nonneg() and s.shape in ((), x.shape) for s in slopes
        ):
            return _Kinked(x, alpha, beta)
        return alpha * pos(x) + beta * neg(x)

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        return cp.multiply(args[1], cp.pos(args[0])) + cp.multiply(args[2], cp.neg(args[0]))


class _Kinked(Entrywise):
    """max(αx, −βx) for α, β ≥ 0, which reads x once."""

    degree = PIECEWISE_LINEAR
    title, range_signs, numeric = "scalene", NONNEG, scalene.numeric

    def __init__(self, x: Expression, alpha: Expression, beta: Expression) -> None:
        self._attach(x, alpha, beta)

    def function(self, weights: Weights) -> Function:
        alpha, beta = (spread(arg.array(), self.shape) for arg in self.args[1:])
        return Piecewise.kinked(self.size, -weights * beta, weights * alpha)

    def limits(self, bound: Expression) -> list[Limit]:
        x, alpha, beta = self.args
        return [Limit(alpha * x - bound), Limit(-(beta * x) - bound)]


def _contenders(args: Sequence[Any], never: float) -> tuple[Expression, ...]:
    """The arguments of maximum or minimum, without the infinity that `never` wins.

    Such an entry, as in a cap that some rows lack, repeats another argument's instead.
    """
    items = [as_expression(arg, infinite=True) for arg in args]
    fixed = {i: item.data.value for i, item in enumerate(items) if isinstance(item, Constant)}
    endless = {i: value for i, value in fixed.items() if not is_finite(value)}
    other = next((item for i, item in enumerate(items) if i not in endless), None)
    for i, value in endless.items():
        is_absent = as_dense(value) == never if other is not None else False
        rest = as_expression(np.where(is_absent, 0.0, as_dense(value)))  # refuses other infinities
        items[i] = print_as(rest + Multiply(1.0 * is_absent, other), items[i].show)
    return tuple(items)


class maximum(Atom):
    """The largest of its arguments, entry by entry."""

    degree = PIECEWISE_LINEAR
    title, slope, arity, is_alias = "maximum", INCREASING, None, True
    is_entrywise = True
    prox_text = "against a constant c, min(vᵢ, max(vᵢ − λᵢ/uᵢ, c))"
    formula = Formula("max(x, y, …)", r"\max(x, y, \dots)")
    examples = ("maximum(x, 0.2)", "maximum(x, -2 * x, 0.3)")

    def __init__(self, arg1: Any, arg2: Any, *args: Any) -> None:
        items = _contenders((arg1, arg2, *args), -np.inf)
        shapes = reduce(Add, items).shape, *(item.shape for item in items)
        super().__init__(items, np.broadcast_shapes(*shapes))

    def numeric(self, *values: Any) -> Any:
        return reduce(np.maximum, values)

    def derive_signs(self) -> int:
        nonneg = any(arg.is_nonneg() for arg in self.args)
        return NONNEG * nonneg | NONPOS * all(arg.is_nonpos() for arg in self.args)

    @cached_property
    def arguments(self) -> tuple[Expression, ...]:  # type: ignore[override]
        return tuple(a if a.shape == self.shape else broadcast_to(a, self.shape) for a in self.args)

    def function(self, weights: Weights) -> Function:
        return functions.SumLargest(np.tile(np.arange(self.size), len(self.args)), weights, 1.0)

    def simplify(self) -> Rewrite | None:
        if len(self.args) == 2:
            for x, other in (self.args, self.args[::-1]):
                if other.constant and x.shape == self.shape and other.is_zero():
                    return Rewrite(pos(x))
        return None

    def split(self) -> Rewrite | None:
        a, b = sorted(self.args, key=lambda arg: arg.linear + arg.constant)[:2]
        if len(self.args) == 2 and b.linear:
            if a.linear and b.constant and not b.is_nonneg():
                a, b = b, a  # a very negative floor would swamp the other argument
            return Rewrite(b + pos(a - b), "max(a, b) is b + pos(a − b)")
        return None

    def limits(self, bound: Expression) -> list[Limit]:
        return [Limit(arg - bound) for arg in self.arguments]


class minimum(Defined):
    """The smallest of its arguments, entry by entry."""

    title, formula = "minimum", Formula("min(x, y, …)", r"\min(x, y, \dots)")
    is_entrywise = True
    prox_text = "against a constant c, max(vᵢ, min(vᵢ + λᵢ/uᵢ, c))"
    examples = ("minimum(x, 0.2)",)

    def __init__(self, arg1: Any, arg2: Any, *args: Any) -> None:
        super().__init__(*_contenders((arg1, arg2, *args), np.inf))

    def numeric(self, *values: Any) -> Any:
        return reduce(np.minimum, values)

    def expand(self, *args: Any, **options: Any) -> Expression:
        return -maximum(*[-arg for arg in args])


def weighted(x: Expression, weights: Weights) -> Expression:
    """The entries of x as a vector, each times its weight."""
    flat = vec(x, "C")
    return flat if np.all(weights == 1) else trusted(weights) * flat


def _maximum(*args: Expression) -> Expression:
    return pos(args[0]) if len(args) == 2 and is_number(args[1], 0) else maximum(*args)


def _as_neg(x: Expression) -> Expression | None:
    """−minimum(z, 0) as neg(z)."""
    is_neg = isinstance(x, minimum) and len(x.args) == 2 and is_number(x.args[1], 0)
    return neg(x.args[0]) if is_neg else None


def _as_scalene(a: Expression, b: Expression) -> Expression | None:
    """α pos(x) + β neg(x) as one atom, which reads x once."""
    if type(a) is Multiply and type(b) is Multiply:
        (alpha, above), (beta, below) = a.args, b.args
        if isinstance(above, pos) and isinstance(below, neg) and above.args[0] is below.args[0]:
            return scalene(above.args[0], alpha, beta)
    return None


reads("abs")(plain(Abs))
reads("maximum")(entrywise(_maximum))
reads("minimum")(entrywise(minimum))
SPELLED_AS_NEGATIVES.append(_as_neg)
SPELLED_AS_SUMS.append(_as_scalene)
