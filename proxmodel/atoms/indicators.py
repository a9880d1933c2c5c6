"""Indicators: bags of ordinary constraints, for the objective or the list of constraints."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from proxmodel.atoms.base import (
    Atom,
)
from proxmodel.composite import Formula
from proxmodel.errors import DataError, ShapeError
from proxmodel.expressions import Constraint, Expression, as_expression
from proxmodel.expressions.base import NONNEG, REAL
from proxmodel.expressions.data import probe
from proxmodel.expressions.foreign import reads
from proxmodel.expressions.leaves import trusted
from proxmodel.expressions.printing import Printer
from proxmodel.expressions.reductions import Sum
from proxmodel.expressions.traverse import evaluate
from proxmodel.linops import (
    Array,
)

_TOLERANCE = 1e-6  # of a constraint's own scale


class Indicator(Atom):
    """0 where all its `constraints` hold, and inf elsewhere."""

    title, arity, range_signs = "indicator", None, NONNEG
    formula = Formula("0 on the set, else ∞", r"I_C(x)")

    def __init__(self, constraints: Iterable[Any], title: str = "indicator") -> None:
        self.constraints, self.title = flatten_constraints(constraints), title
        self.bend = None
        super().__init__(tuple(side for c in self.constraints for side in c.args), ())
        self.convex, self.concave = all(c.is_dcp() for c in self.constraints), self.constant

    def numeric(self, *values: Any) -> Any:
        for constraint, lhs, rhs in zip(self.constraints, values[::2], values[1::2], strict=True):
            if not np.all(constraint.excess(lhs, rhs) <= _TOLERANCE * _scale(constraint, lhs, rhs)):
                return np.float64(np.inf)
        return np.float64(0.0)

    def derive_field(self) -> int:
        return REAL  # each constraint has answered for its own sides

    def implied(self) -> list[Any]:
        return self.constraints

    def why_not_dcp(self) -> str:
        return (
            f"The constraint {next(c for c in self.constraints if not c.is_dcp())} is not convex."
        )

    def violation(self) -> float:
        """The largest violation of its constraints."""
        return max(
            (float(np.max(c.violation(), initial=0.0)) for c in self.constraints), default=0.0
        )

    @property
    def dual_value(self) -> list[Any]:
        """The duals of its constraints."""
        return [constraint.dual_value for constraint in self.constraints]

    def show(self, printer: Printer) -> str:
        shown = [constraint.show(printer) for constraint in self.constraints[:3]]
        return printer.call(self.title, shown + [printer.dots] * (len(self.constraints) > 3))

    def rebuild(self, args: Sequence[Expression]) -> Expression:
        rebuilt = [c.rebuild(args[2 * i : 2 * i + 2]) for i, c in enumerate(self.constraints)]
        return Indicator(rebuilt, self.title)

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        twins = [c.to_cvxpy(cp, args[2 * i : 2 * i + 2]) for i, c in enumerate(self.constraints)]
        return cp.transforms.indicator(twins)


def _scale(constraint: Constraint, lhs: Array, rhs: Array) -> float:
    """The size of what a constraint compares, with the terms that cancel inside its sides."""
    sizes = [
        np.abs(side)[np.isfinite(side)].max(initial=0.0) for side in map(np.asarray, (lhs, rhs))
    ]
    if np.all(constraint.excess(lhs, rhs) <= _TOLERANCE * max(sizes)):
        return float(max(sizes))
    variables = [v for v in constraint.variables() if v.value is not None]
    for seed in range(1, 4):  # random signs on the variables undo the cancellation
        noise = {v: v.value * probe(v.size + seed)[seed:].reshape(v.shape) for v in variables}
        moved = evaluate([constraint.expr], noise)[0]
        if moved is not None:
            sizes.append(np.abs(moved)[np.isfinite(moved)].max(initial=0.0))
    return float(max(sizes))


def flatten_constraints(items: Iterable[Any]) -> list[Constraint]:
    """Constraints and indicators as a plain list of constraints."""
    found: list[Constraint] = []
    for position, item in enumerate(
        [items] if isinstance(items, Constraint | Indicator) else items
    ):
        if isinstance(item, Indicator):
            found += item.constraints
        elif isinstance(item, Constraint):
            found.append(item)
        elif isinstance(item, bool | np.bool_):
            found.append(trusted(float(not item)) <= 0.0)
        else:
            raise DataError(
                f"Constraint {position} is {item!s:.60} ({type(item).__name__}), which is not a "
                "constraint. Write one with ==, <=, >= or >>, and join lists with +."
            )
    return found


def indicator(constraints: Iterable[Any]) -> Indicator:
    """0 where the constraints hold, and inf elsewhere."""
    return Indicator(constraints)


def nonneg(x: Any) -> Indicator:
    """The indicator of x ≥ 0."""
    return Indicator([as_expression(x) >= 0.0], "nonneg")


def box(x: Any, lower: Any, upper: Any) -> Indicator:
    """The indicator of lower ≤ x ≤ upper. A bound may be infinite, or None."""
    x = as_expression(x)
    bounds = ([] if lower is None else [x >= lower]) + ([] if upper is None else [x <= upper])
    return Indicator(bounds, "box")


def simplex(x: Any, total: Any = 1, axis: int | None = None) -> Indicator:
    """The indicator of x ≥ 0 and Σ xᵢ = total, over all entries or along an axis."""
    x = as_expression(x)
    return Indicator([x >= 0.0, Sum(x, axis) == total], "simplex")


def consensus(xs: Iterable[Any]) -> Indicator:
    """The indicator of x₁ = x₂ = …, for expressions of one shape or the rows of a matrix."""
    items = [as_expression(x) for x in xs]
    if len({item.shape for item in items}) != 1:
        shapes = sorted({item.shape for item in items})
        raise ShapeError(f"consensus needs expressions of one shape, not {shapes}.")
    return Indicator([item == items[0] for item in items[1:]], "consensus")


@reads("indicator")
def _read(node: Any, *groups: list[Constraint]) -> Expression:
    return Indicator([constraint for group in groups for constraint in group])
