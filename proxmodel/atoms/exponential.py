"""Exponentials and logarithms: exp, log, log1p, logistic and log_sum_exp."""

from __future__ import annotations

from typing import Any

import numpy as np

from proxmodel import functions
from proxmodel.atoms.base import (
    Defined,
    Entrywise,
    Reduction,
    Rewrite,
)
from proxmodel.atoms.reading import along_axis, plain
from proxmodel.composite import Formula, Function
from proxmodel.expressions import Expression
from proxmodel.expressions.affine import Weights
from proxmodel.expressions.base import INCREASING, NONNEG
from proxmodel.expressions.foreign import reads
from proxmodel.expressions.rearrange import (
    Stack,
    reshape,
)
from proxmodel.linops import (
    Array,
)


class exp(Entrywise):
    """eˣ, entry by entry."""

    title, slope, range_signs = "exp", INCREASING, NONNEG
    formula, notation = Formula("eˣ", "e^x"), r"\exp\left(#\right)"
    examples = ("exp(x)",)

    def numeric(self, *values: Any) -> Any:
        return np.exp(values[0])

    def function(self, weights: Weights) -> Function:
        return functions.Exp(self.size, weights)

    def interval(self, bound: Array) -> tuple[Any, Any] | None:
        return (-np.inf, np.log(bound)) if (bound > 0).all() else None


class log(Entrywise):
    """The natural logarithm, entry by entry, on x > 0."""

    title, bend, slope, has_domain = "log", -1, INCREASING, True
    formula, notation = Formula("log x", r"\log x"), r"\log\left(#\right)"
    examples = ("log(X)",)

    def numeric(self, *values: Any) -> Any:
        return np.log(values[0])

    def function(self, weights: Weights) -> Function:
        return functions.NegLog(self.size, weights)

    def interval(self, bound: Array) -> tuple[Any, Any] | None:
        return (np.exp(-bound), np.inf) if (np.abs(bound) < 700).all() else None


class log1p(Defined):
    """log(1 + x), entry by entry, on x > −1."""

    title, formula = "log1p", Formula("log(1 + x)", r"\log(1 + x)")
    prox_text = "(vᵢ − 1 + √((vᵢ + 1)² + 4wᵢ/uᵢ))/2"
    examples = ("log1p(X)",)

    def __init__(self, x: Any) -> None:
        super().__init__(x)

    def numeric(self, *values: Any) -> Any:
        return np.log1p(values[0])

    def derive_signs(self) -> int:
        return self.args[0].signs

    def expand(self, *args: Any, **options: Any) -> Expression:
        return log(args[0] + 1.0)


class logistic(Entrywise):
    """log(1 + eˣ), entry by entry. It is not the sigmoid."""

    title, slope, range_signs = "logistic", INCREASING, NONNEG
    formula = Formula("log(1 + eˣ)", r"\log(1 + e^x)")
    examples = ("logistic(x)",)

    def numeric(self, *values: Any) -> Any:
        return np.maximum(values[0], 0.0) + np.log1p(np.exp(-np.abs(values[0])))

    def function(self, weights: Weights) -> Function:
        return functions.Logistic(self.size, weights)


class log_sum_exp(Reduction):
    """log Σ exp(xᵢ), over all entries or along an axis."""

    title, slope = "log_sum_exp", INCREASING
    formula = Formula("log Σ exp(xᵢ)", r"\log \sum_i e^{x_i}")
    examples = ("log_sum_exp(x)", "log_sum_exp(X, axis=1)")

    def numeric(self, *values: Any) -> Any:
        top = np.max(values[0], self.options["axis"], keepdims=True)
        return np.log(np.sum(np.exp(values[0] - top), **self.options)) + top.reshape(self.shape)

    def derive_signs(self) -> int:
        return self.args[0].signs & NONNEG

    def function(self, weights: Weights) -> Function:
        return functions.LogSumExp(self.blocks, weights)

    def simplify(self) -> Rewrite | None:
        x = self.args[0]
        if not (isinstance(x, Stack) and len(x.args) == 2 and any(a.constant for a in x.args)):
            return None
        if not all(np.array_equal(self.blocks[at], np.arange(self.size)) for at in x.places()):
            return None
        z, c = (reshape(a, self.shape, "C") for a in sorted(x.args, key=lambda a: a.constant))
        return Rewrite(c + logistic(z - c), "log(eᶜ + eᶻ) is c + logistic(z − c)")


reads("exp")(plain(exp))
reads("log")(plain(log))
reads("log1p")(plain(log1p))
reads("logistic")(plain(logistic))
reads("log_sum_exp")(along_axis(log_sum_exp))
