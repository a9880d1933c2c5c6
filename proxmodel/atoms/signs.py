"""CVXPY's names for comparing one expression with zero: Zero, NonNeg, NonPos and PSD."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from proxmodel.expressions import Constraint, Expression
from proxmodel.expressions.constraints import Equality, Inequality, Semidefinite


class Zero(Equality):
    """expr == 0."""

    def __init__(self, expr: Any) -> None:
        super().__init__(expr, 0.0)

    def rebuild(self, args: Sequence[Expression]) -> Constraint:
        return Equality(*args)


class NonNeg(Inequality):
    """expr >= 0, for a concave expression. Its dual is nonnegative."""

    def __init__(self, expr: Any) -> None:
        super().__init__(0.0, expr)

    def rebuild(self, args: Sequence[Expression]) -> Constraint:
        return Inequality(*args)


class NonPos(Inequality):
    """expr <= 0, for a convex expression. Its dual is nonnegative."""

    def __init__(self, expr: Any) -> None:
        super().__init__(expr, 0.0)

    def rebuild(self, args: Sequence[Expression]) -> Constraint:
        return Inequality(*args)


class PSD(Semidefinite):
    """expr >> 0."""

    def __init__(self, expr: Any) -> None:
        super().__init__(expr, 0.0)

    def rebuild(self, args: Sequence[Expression]) -> Constraint:
        return Semidefinite(*args)
