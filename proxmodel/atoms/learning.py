"""Losses and penalties of statistics that CVXPY has no name for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from proxmodel.atoms.base import (
    Defined,
    Entrywise,
    squared_sizes,
)
from proxmodel.atoms.exponential import logistic
from proxmodel.atoms.norms import norm1
from proxmodel.atoms.power import sum_squares
from proxmodel.composite import Formula
from proxmodel.errors import DataError, ShapeError
from proxmodel.expressions import Expression, as_expression
from proxmodel.expressions.reductions import Sum
from proxmodel.linops import (
    Array,
)


def _label_signs(y: Array) -> Array:
    """Labels that are ±1 or 0/1, as ±1."""
    wrong = (y != 1) & (y != (0 if np.any(y == 0) else -1))
    if np.any(wrong):
        first = int(np.argmax(wrong))
        found = ", ".join(f"{label:g}" for label in np.unique(y)[:5])
        raise DataError(
            f"The labels of logistic_loss must be all ±1, all 0/1 or boolean, but they include "
            f"{found}; position {first} is {np.ravel(y)[first]:g}. Pass y == positive_class."
        )
    return np.where(y > 0, 1.0, -1.0)


class _LabelSigns(Entrywise):
    title = "sign"

    def numeric(self, *values: Any) -> Any:
        return _label_signs(values[0])


class logistic_loss(Defined):
    """Σ log(1 + exp(−yᵢzᵢ)), for labels y that are ±1, 0/1 or boolean."""

    title, is_total = "logistic_loss", True
    formula = Formula("Σ log(1 + exp(−yᵢzᵢ))", r"\sum_i \log(1 + e^{-y_i z_i})")
    prox_text = "the root z of uᵢ(z − vᵢ) − wyᵢ/(1 + exp(yᵢz))"
    examples = ("logistic_loss(x[:3], [1, 0, 1])",)

    def __init__(self, z: Any, y: Any) -> None:
        z, y = as_expression(z), as_expression(y)
        if not y.constant:
            raise DataError(f"The labels {y} hold a variable. The order is logistic_loss(z, y).")
        if z.shape != y.shape and max(z.size, y.size) > 1:
            raise ShapeError(f"logistic_loss has scores of shape {z.shape}, labels of {y.shape}.")
        if not (y.parametric or y.remote):
            _label_signs(y.array())
        super().__init__(z, y)

    def numeric(self, *values: Any) -> Any:
        margins = np.where(values[1] > 0, values[0], -values[0])
        return np.sum(np.maximum(-margins, 0.0) + np.log1p(np.exp(-np.abs(margins))))

    def expand(self, *args: Any, **options: Any) -> Expression:
        return Sum(logistic(-_LabelSigns(args[1]) * args[0]))

    def summed_axes(self) -> list[tuple[int, ...]]:
        return [(0, 0)] if self.args[0].shape == self.args[1].shape else []

    def tallies(self) -> dict[str, int]:
        # Each chunk's labels may be valid, and yet one have 0 where another has −1.
        labels = self.args[1].array()
        return {"zeros": int(np.sum(labels == 0)), "minuses": int(np.sum(labels == -1))}

    def check_tallies(self, totals: Mapping[str, Any]) -> None:
        if totals.get("zeros") and totals.get("minuses"):
            raise DataError(
                f"The labels of {self} must be all ±1, all 0/1 or boolean, but they include "
                "both -1 and 0. Pass y == positive_class."
            )

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        z, y = args
        signs = 2 * cp.pos(y) - 1 if self.args[1].parametric else _label_signs(self.args[1].array())
        return cp.sum(cp.logistic(-cp.multiply(signs, z)))


class elastic_net(Defined):
    """l1 ‖x‖₁ + l2 ‖x‖₂²."""

    title, takes_complex = "elastic_net", 1
    formula = Formula("l1 ‖x‖₁ + l2 ‖x‖₂²", r"l_1 \|x\|_1 + l_2 \|x\|_2^2")
    # For `explain`, which shows it when the two parts go separate ways.
    undivided_prox = Formula(
        "sign(vᵢ) max(uᵢ|vᵢ| − w l1, 0)/(uᵢ + 2w l2)",
        r"\operatorname{sign}(v_i) \max(u_i |v_i| - w l_1,\, 0)/(u_i + 2 w l_2)",
    )
    prox_text = undivided_prox.text
    examples = ("elastic_net(x, 0.5, 2)",)

    def __init__(self, x: Any, l1: Any, l2: Any) -> None:
        l1, l2 = as_expression(l1), as_expression(l2)
        for weight in (l1, l2):
            if weight.shape or not (weight.constant and weight.is_nonneg()):
                raise DataError(
                    f"elastic_net's weight {weight} must be a number ≥ 0, "
                    "or a Parameter with nonneg=True."
                )
        super().__init__(x, l1, l2)

    def numeric(self, *values: Any) -> Any:
        x, l1, l2 = values
        return l1 * np.abs(x).sum() + l2 * np.sum(squared_sizes(x))

    def expand(self, *args: Any, **options: Any) -> Expression:
        x, l1, l2 = args
        return l1 * norm1(x) + l2 * sum_squares(x)

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        return args[1] * cp.norm1(args[0]) + args[2] * cp.sum_squares(args[0])
