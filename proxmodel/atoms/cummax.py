"""The running maximum."""

from __future__ import annotations

from typing import Any

import numpy as np

from proxmodel.atoms.graph import Graph
from proxmodel.composite import Formula
from proxmodel.errors import ShapeError
from proxmodel.expressions import Constraint, Expression, as_expression
from proxmodel.expressions.affine import checked_axes
from proxmodel.expressions.base import INCREASING, PIECEWISE_LINEAR
from proxmodel.expressions.foreign import reads
from proxmodel.expressions.rearrange import vec
from proxmodel.expressions.reductions import diff


class cummax(Graph):
    """The largest entry so far, along an axis; with `axis=None`, along the flattened entries."""

    degree = PIECEWISE_LINEAR
    title, slope = "cummax", INCREASING
    formula = Formula("max(x₁, …, xᵢ)", r"\max_{k \le i} x_k")
    examples = ("cummax(x)", "cummax(X, axis=1)", "cummax(abs(x))")

    def __init__(self, x: Any, axis: int | None = 0) -> None:
        x = as_expression(x)
        x, axis = (vec(x, "C"), 0) if axis is None else (x, axis)
        if len(axes := checked_axes(x, axis)) != 1:
            raise ShapeError(f"cummax runs along one axis, not {axis!r}.")
        self.options = {"axis": axes[0]}
        super().__init__((x,), x.shape)

    def numeric(self, *values: Any) -> Any:
        return np.maximum.accumulate(values[0], **self.options)

    def derive_signs(self) -> int:
        return self.args[0].signs

    def graph(self, height: Expression) -> list[Constraint]:
        is_long = self.shape[self.options["axis"]] > 1
        return [self.args[0] <= height, *([diff(height, **self.options) >= 0.0] if is_long else [])]


reads("cummax")(lambda node, x: cummax(x, node.axis))
