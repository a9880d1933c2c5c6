"""The perspective of any convex or concave expression."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from proxmodel.atoms.graph import Graph
from proxmodel.atoms.reading import taking
from proxmodel.composite import Formula
from proxmodel.errors import DataError, ShapeError
from proxmodel.expressions import Constraint, Expression, Variable, as_expression
from proxmodel.expressions.base import INCREASING
from proxmodel.expressions.data import as_dense
from proxmodel.expressions.foreign import reads
from proxmodel.expressions.leaves import trusted
from proxmodel.expressions.printing import Printer
from proxmodel.expressions.reductions import Sum
from proxmodel.expressions.traverse import evaluate, post_order
from proxmodel.transforms.conic import ConicForm

_NEAR_ZERO = 1e-10  # the s at which the limit for s = 0 is read off, if no formula is given


class Perspective(Graph):
    """s f(x/s). Its arguments are f, s, the recession function if given, and the variables x."""

    title = "perspective"
    formula = Formula("s f(x/s), for the variables x of f", "s f(x/s)")
    examples = ("perspective(sum_squares(x - 1), s)", "perspective(sum(log(X[0])), s)")

    def __init__(self, f: Expression, s: Expression, *recession: Expression) -> None:
        self.bend, self._given = -1 if f.concave else 1, 2 + len(recession)
        variables = dict.fromkeys(v for part in (f, *recession) for v in part.variables())
        super().__init__((f, s, *recession, *variables), f.shape)
        self.convex, self.concave = f.convex, f.concave

    def monotonicity(self, i: int) -> int:
        return 0 if i else INCREASING

    def derive_signs(self) -> int:
        return self.args[0].signs

    def numeric(self, *values: Any) -> Any:
        f, s = self.args[0], values[1].item()
        if s < -_NEAR_ZERO:
            return np.full(self.shape, np.inf * (self.bend or 1))
        if s <= 0 and self._given == 3:
            return np.reshape(values[2], self.shape)
        s = s if s > 0 else _NEAR_ZERO
        pairs = zip(self.args[self._given :], values[self._given :], strict=True)
        return s * as_dense(evaluate([f], {variable: x / s for variable, x in pairs})[0])

    def graph(self, height: Expression) -> list[Constraint]:
        f, s, sign = self.args[0], self.args[1], self.bend or 1
        form = ConicForm(sign * Sum(f), [], f.variables())
        cost, inside = form.primal(form.point(form.shown), Sum(s))
        return [cost <= sign * Sum(height), *inside]

    def rebuild(self, args: Sequence[Expression]) -> Expression:
        return perspective(*args[: self._given])

    def show(self, printer: Printer) -> str:
        return printer.call(self.title, printer.each(self.args[:2]))

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        return cp.perspective(*args[: self._given])


def perspective(f: Any, s: Any, f_recession: Any = None) -> Expression:
    """s f(x/s), for a scalar expression f of the variables x and a nonnegative variable s.

    At s = 0 it is the limit. `f_recession` may give that limit as an expression, for `.value`.
    """
    f, s = as_expression(f), as_expression(s)
    recession = [] if f_recession is None else [as_expression(f_recession)]
    for part in (f, s, *recession):
        if part.size != 1:
            raise ShapeError(f"perspective takes scalars, but {part} has shape {part.shape}.")
    if not (isinstance(s, Variable) and s.is_nonneg()):
        raise DataError(f"The scale {s} of perspective must be a Variable with nonneg=True.")
    return f + (Sum(s) - 1.0) * _at_zero(f) if f.linear else Perspective(f, s, *recession)


def _at_zero(f: Expression) -> Expression:
    """The constant term of an affine expression, with its parameters kept."""
    zeroed: dict[Expression, Expression] = {}
    for node in post_order([f]):
        if node.constant:
            zeroed[node] = node
        elif node.args:
            zeroed[node] = node.rebuild([zeroed[arg] for arg in node.args])
        else:
            zeroed[node] = trusted(np.zeros(node.shape))
    return zeroed[f]


@reads("perspective")
@taking(
    lambda node: [part for part in (node.f, node.args[0], node.f_recession) if part is not None]
)
def _read(node: Any, *args: Expression) -> Expression:
    return perspective(*args)
