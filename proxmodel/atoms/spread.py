"""Statistics of spread and of risk: var, std, ptp and cvar."""

from __future__ import annotations

from typing import Any

import numpy as np

from proxmodel.atoms.base import (
    Defined,
)
from proxmodel.atoms.norms import Norm2
from proxmodel.atoms.order import Max, Min, sum_largest
from proxmodel.atoms.power import sum_squares
from proxmodel.composite import Formula
from proxmodel.errors import DataError, ShapeError
from proxmodel.expressions import Expression, as_expression
from proxmodel.expressions.affine import reduced
from proxmodel.expressions.base import NONNEG, builds
from proxmodel.expressions.reductions import mean


class _Spread(Defined):
    is_reduction, range_signs, takes_complex = True, NONNEG, 1

    def __init__(self, x: Any, axis: Any = None, keepdims: bool = False, ddof: float = 0) -> None:
        x = as_expression(x)
        count = x.size // int(np.prod(reduced(x, axis, keepdims)))
        if not ddof < count:
            raise DataError(f"{self.title} of {count} entries needs a smaller ddof than {ddof}.")
        self._freedom = count - ddof
        super().__init__(x, axis=axis, keepdims=keepdims, ddof=ddof)


@builds("var")
class var(_Spread):
    """Σ (xᵢ − mean(x))² / (n − ddof), over all entries or along an axis."""

    title = "var"
    formula = Formula("Σ (xᵢ − x̄)²/(n − ddof)", r"\sum_i (x_i - \bar x)^2/n")
    examples = ("var(x)", "var(X, axis=1, ddof=1)")

    def numeric(self, *values: Any) -> Any:
        return np.var(values[0], **self.options)

    def expand(self, *args: Any, **options: Any) -> Expression:
        x, axis = args[0], options["axis"]
        return sum_squares(x - mean(x, axis, True), axis, options["keepdims"]) / self._freedom


@builds("std")
class std(_Spread):
    """The square root of `var`."""

    title, formula = "std", Formula("√var(x)", r"\sqrt{\operatorname{var}(x)}")
    examples = ("std(x)", "std(X, axis=0, keepdims=True, ddof=1)")

    def numeric(self, *values: Any) -> Any:
        return np.std(values[0], **self.options)

    def expand(self, *args: Any, **options: Any) -> Expression:
        x, axis = args[0], options["axis"]
        return Norm2(x - mean(x, axis, True), axis, options["keepdims"]) / self._freedom**0.5


@builds("ptp")
class ptp(Defined):
    """max(x) − min(x), over all entries or along an axis."""

    title, is_reduction, range_signs = "ptp", True, NONNEG
    formula = Formula("max(x) − min(x)", r"\max_i x_i - \min_i x_i")
    examples = ("ptp(x)", "ptp(X, axis=0)")

    def __init__(self, x: Any, axis: Any = None, keepdims: bool = False) -> None:
        super().__init__(x, axis=axis, keepdims=keepdims)

    def numeric(self, *values: Any) -> Any:
        return np.ptp(values[0], **self.options)

    def expand(self, *args: Any, **options: Any) -> Expression:
        return Max(args[0], **options) - Min(args[0], **options)


class cvar(Defined):
    """The conditional value at risk of a vector: the mean of its largest (1 − β)n entries."""

    title = "cvar"
    formula = Formula("sum_largest(x, k)/k, for k = (1 − β)n", r"\operatorname{CVaR}_\beta(x)")
    prox_text = "clip(ν, vᵢ − λ/(kuᵢ), vᵢ), with ν such that Σ uᵢ(vᵢ − zᵢ) = λ"
    examples = ("cvar(x, 0.6)",)

    def __init__(self, x: Any, beta: float) -> None:
        x = as_expression(x)
        if isinstance(beta, Expression) or not 0 <= beta < 1:
            raise DataError(f"The level beta of cvar must be a number in [0, 1), not {beta}.")
        if x.ndim != 1:
            raise ShapeError(f"cvar takes a vector, but {x} has shape {x.shape}.")
        self._tail = sum_largest(x, (1 - beta) * x.size)
        super().__init__(x, beta=beta)

    def numeric(self, *values: Any) -> Any:
        return self._tail.numeric(*values) / self._tail.options["k"]

    def expand(self, *args: Any, **options: Any) -> Expression:
        return self._tail / self._tail.options["k"]
