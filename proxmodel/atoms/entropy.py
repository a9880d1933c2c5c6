"""Entropies: entr, rel_entr and kl_div."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from proxmodel import functions
from proxmodel.atoms.base import (
    Atom,
    Defined,
    Entrywise,
    Rewrite,
    snapped,
)
from proxmodel.atoms.exponential import log
from proxmodel.atoms.indicators import Indicator
from proxmodel.atoms.reading import entrywise, plain
from proxmodel.composite import Formula, Function
from proxmodel.errors import DataError
from proxmodel.expressions import Expression, as_expression
from proxmodel.expressions.affine import Weights, broadcast_shape
from proxmodel.expressions.base import DECREASING, NONNEG
from proxmodel.expressions.foreign import reads
from proxmodel.expressions.leaves import trusted
from proxmodel.expressions.rearrange import (
    broadcast_to,
    take,
)
from proxmodel.linops import (
    Array,
)


def _x_log_ratio(x: Array, y: Any) -> Array:
    x, y = snapped(x), snapped(y)
    inside = np.where((x > 0) & (y > 0), x * np.log(x / y), np.inf)
    return np.where((x == 0) & (y >= 0), 0.0, inside)


class entr(Entrywise):
    """−x log x, entry by entry, on x ≥ 0."""

    title, bend, has_domain = "entr", -1, True
    formula = Formula("−x log x", r"-x \log x")
    examples = ("entr(X)",)

    def numeric(self, *values: Any) -> Any:
        return -_x_log_ratio(values[0], 1.0)

    def function(self, weights: Weights) -> Function:
        return functions.NegEntropy(self.size, weights)


class rel_entr(Atom):
    """x log(x/y), entry by entry, on x, y ≥ 0."""

    title, arity, is_entrywise = "rel_entr", 2, True
    formula = Formula("x log(x/y)", r"x \log(x/y)")
    examples = ("rel_entr(X[0], X[1])", "rel_entr(X, 2.0)", "rel_entr(2.0, X)")

    def __init__(self, x: Any, y: Any) -> None:
        x, y = as_expression(x), as_expression(y)
        super().__init__((x, y), broadcast_shape(x, y))

    def monotonicity(self, i: int) -> int:
        return DECREASING if i else 0

    def numeric(self, *values: Any) -> Any:
        return _x_log_ratio(*values)

    @cached_property
    def arguments(self) -> tuple[Expression, ...]:  # type: ignore[override]
        return tuple(a if a.shape == self.shape else broadcast_to(a, self.shape) for a in self.args)

    def function(self, weights: Weights) -> Function:
        return functions.RelativeEntropy(self.size, weights)

    def simplify(self) -> Rewrite | None:
        x, y = self.arguments
        if x.constant:
            return Rewrite(-entr(x) - x * log(y), "c log(c/z) is a constant minus c log z")
        if y.constant and not y.parametric and not y.array().all():
            # Where c is 0 so is z, and the entry counts as 1 log(1/1).
            empty = trusted(1.0 * (y.array() == 0))
            held = Indicator([take(x, np.flatnonzero(y.array() == 0)) == 0.0])
            return Rewrite(rel_entr((1.0 - empty) * x + empty, y + empty) + held)
        if y.constant:
            return Rewrite(-entr(x) - x * _CheckedLog(y), "z log(z/c) is z log z − z log c")
        return None


class _CheckedLog(Entrywise):
    """The logarithm of a constant, which must be positive."""

    title = "log"

    def numeric(self, *values: Any) -> Any:
        if np.any(values[0] <= 0):
            raise DataError(
                f"The second argument of an entropy, {self.args[0]}, has an entry ≤ 0. The first "
                "must be 0 there: leave those entries out, and fix them by a constraint."
            )
        return np.log(values[0])


class kl_div(Defined):
    """x log(x/y) − x + y, entry by entry, on x, y ≥ 0."""

    title, range_signs, is_entrywise = "kl_div", NONNEG, True
    formula = Formula("x log(x/y) − x + y", r"x \log(x/y) - x + y")
    prox_text = "a = v − w log ρ/u and b = v′ + w(ρ − 1)/u′, with ρ such that a = ρb"
    examples = ("kl_div(X[0], X[1])", "kl_div(2.0, X)")

    def __init__(self, x: Any, y: Any) -> None:
        super().__init__(x, y)

    def numeric(self, *values: Any) -> Any:
        return _x_log_ratio(*values) - values[0] + values[1]

    def expand(self, *args: Any, **options: Any) -> Expression:
        x, y = args
        return rel_entr(x, y) - x + y


reads("entr")(plain(entr))
reads("rel_entr")(entrywise(rel_entr))
reads("kl_div")(entrywise(kl_div))
