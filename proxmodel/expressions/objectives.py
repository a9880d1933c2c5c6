"""Objectives: a scalar expression and a direction."""

from __future__ import annotations

import math
import numbers
from typing import Any

from proxmodel.errors import DataError, DCPError, ShapeError
from proxmodel.expressions.base import as_expression, build
from proxmodel.expressions.dcp import require
from proxmodel.expressions.members import ModelPart


class Objective(ModelPart):
    """Minimise `sign` times a scalar expression."""

    sign = 1
    __array_ufunc__ = None  # so that a NumPy number on the left leaves the product to us

    def __init__(self, expr: Any) -> None:
        self.expr = as_expression(expr)
        self.args = (self.expr,)
        if self.expr.size != 1:
            raise ShapeError(
                f"An objective must be a scalar, but {self.expr} has shape {self.expr.shape}. "
                "Add its entries up with sum."
            )
        if self.expr.has_complex and self.expr.is_complex():
            raise DataError(
                f"An objective must be real, but {self.expr} is complex. Take real or abs of it."
            )

    @property
    def value(self) -> float | None:
        """The expression's value."""
        value = self.expr.value
        return None if value is None else float(value.item())

    def is_dcp(self, dpp: bool = False) -> bool:
        """Whether it minimises a convex expression or maximises a concave one."""
        if dpp and not build("curvature in parameters", self.expr)[self.sign < 0]:
            return False
        return self.expr.convex if self.sign > 0 else self.expr.concave

    def check(self) -> None:
        """Raise a DCPError that names the offending term, unless `is_dcp`."""
        require(self.expr, "convex" if self.sign > 0 else "concave", "The objective")

    def is_quadratic(self) -> bool:
        return self.expr.is_quadratic()

    def is_qpwa(self) -> bool:
        return self.expr.is_qpwa()

    def __add__(self, other: Any) -> Objective:
        if isinstance(other, numbers.Real) and other == 0:  # how Python's sum starts
            return self
        if not isinstance(other, Objective) or other.sign != self.sign:
            raise DCPError("Only two Minimize, or two Maximize, objectives can be added.")
        return type(self)(self.expr + other.expr)

    def __sub__(self, other: Any) -> Objective:
        return self + -other

    def __rsub__(self, other: Any) -> Objective:
        return -self + other

    def __mul__(self, weight: float) -> Objective:
        weight = _number(weight)
        return (Minimize if (weight >= 0) == (self.sign > 0) else Maximize)(weight * self.expr)

    def __truediv__(self, divisor: float) -> Objective:
        if _number(divisor) == 0:
            raise DataError(f"The objective {self} is divided by zero.")
        return self * (1 / _number(divisor))

    def __neg__(self) -> Objective:
        return self * -1

    __radd__, __rmul__ = __add__, __mul__

    def latex(self) -> str:
        """Its LaTeX, without dollar signs."""
        return rf"\text{{{type(self).__name__.lower()}}} \quad {self.expr.latex()}"

    def _repr_latex_(self) -> str:
        return f"${self.latex()}$"

    def __str__(self) -> str:
        return f"{type(self).__name__.lower()} {self.expr}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.expr})"


def _number(weight: Any) -> float:
    if getattr(weight, "shape", ()) != () or not hasattr(weight, "__float__"):
        weight = repr(weight)
    elif math.isfinite(weight):
        return float(weight)
    raise DataError(
        f"An objective can be scaled by a finite number, not by {weight}. "
        "Put any other weight inside Minimize or Maximize."
    )


class Minimize(Objective):
    """The objective of making a convex expression small."""


class Maximize(Objective):
    """The objective of making a concave expression large."""

    sign = -1
