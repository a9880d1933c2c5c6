"""CVXPY's approximation of the logarithm of the gamma function."""

from __future__ import annotations

from typing import Any

from proxmodel.atoms.base import (
    Defined,
)
from proxmodel.atoms.entropy import entr
from proxmodel.atoms.exponential import log
from proxmodel.atoms.piecewise import maximum
from proxmodel.composite import Formula
from proxmodel.expressions import Expression
from proxmodel.expressions.traverse import evaluate

_EULER, _LOG_ROOT_TWO_PI = 0.577216, 0.918939
# The intercept and slope of each of CVXPY's lines.
_LINES = (
    (2.18382, -3.62887),
    (1.79241, -2.4902),
    (1.21628, -1.37035),
    (0.261474, -0.28904),
    (_EULER, -_EULER),
    (-0.175517, 0.03649),
    (-1.27572, 0.621514),
    (-0.845568, 0.422784),
)


class loggamma(Defined):
    """log Γ(x), entry by entry, on x > 0, as the largest of CVXPY's ten lower bounds."""

    title, is_entrywise = "loggamma", True
    formula = Formula("the largest of ten lower bounds ≈ log Γ(x)", r"\log \Gamma(x)")
    examples = ("loggamma(X[0])",)

    def __init__(self, x: Any) -> None:
        super().__init__(x)

    def numeric(self, *values: Any) -> Any:
        return evaluate([self.expansion], {self.args[0]: values[0]})[0]

    def expand(self, *args: Any, **options: Any) -> Expression:
        x, logarithm = args[0], log(args[0])
        near_zero = -_EULER * x - logarithm
        stirling = _LOG_ROOT_TWO_PI - x - entr(x) - 0.5 * logarithm
        return maximum(near_zero, stirling, *[level + slope * x for level, slope in _LINES])
