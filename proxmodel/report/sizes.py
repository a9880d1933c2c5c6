"""How large a problem is."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from proxmodel.expressions import Constraint, Expression
from proxmodel.expressions.constraints import Equality, Inequality


class SizeMetrics(NamedTuple):
    """The sizes of a problem as it was written, under CVXPY's names."""

    num_scalar_variables: int
    num_scalar_data: int  # entries of constants and parameters
    num_scalar_eq_constr: int
    num_scalar_leq_constr: int
    max_data_dimension: int
    max_big_small_squared: float  # the most of (long side)(short side)² among the data

    @classmethod
    def of(
        cls,
        variables: Sequence[Expression],
        data: Sequence[Expression],
        constraints: Sequence[Constraint],
    ) -> SizeMetrics:
        """Of a problem with these parts."""
        sides = [(max(item.shape or (1,)), min(item.shape or (1,))) for item in data]
        return cls(
            sum(variable.size for variable in variables),
            sum(item.size for item in data),
            sum(c.size for c in constraints if isinstance(c, Equality)),
            sum(c.size for c in constraints if isinstance(c, Inequality)),
            max((big for big, _ in sides), default=0),
            max((float(big) * small**2 for big, small in sides), default=0.0),
        )
