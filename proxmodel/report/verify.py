"""Check a solver's answer on the model as the user wrote it, not on its composite form."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from proxmodel.canonicalize import Form
from proxmodel.expressions import Constraint, Objective
from proxmodel.expressions.data import as_dense
from proxmodel.expressions.traverse import evaluate
from proxmodel.linops import Array
from proxmodel.solvers.monitor import Outcome

_NUDGES = (1e-6, 1e-4, 1e-2)


def verify(
    objective: Objective,
    constraints: Sequence[Constraint],
    form: Form,
    outcome: Outcome,
    tol: float,
) -> tuple[float, str]:
    """The objective at the variables' values, and what is wrong with the answer, if anything."""
    assert outcome.x is not None
    value, *sides = evaluate([objective.expr, *(side for c in constraints for side in c.args)])
    value = float(np.ravel(as_dense(value))[0])
    if outcome.status != "optimal":
        return value, ""
    claimed = form.user_objective(outcome.objective)
    rounding = 1e-11 * (outcome.magnitude + abs(form.composite.constant))
    allowed = tol * abs(claimed) + form.user_gap(outcome.objective, rounding)
    if not abs(value - claimed) <= allowed + 1e-15 * abs(claimed):
        return value, f"the objective as written is {value:.9g}, not the {claimed:.9g} it found"
    for constraint, lhs, rhs in zip(constraints, sides[::2], sides[1::2], strict=True):
        lhs, rhs = as_dense(lhs), as_dense(rhs)
        excess = np.max(constraint.excess(lhs, rhs))
        if excess == 0 or excess <= tol * _largest(lhs, rhs):
            continue
        if not excess <= tol * _sensitivity(constraint, form, outcome, lhs, rhs):
            return value, f"the constraint {constraint} is broken by {excess:.1e}"
    return value, ""


def _largest(*sides: Any) -> float:
    return max(
        float(np.abs(side[np.isfinite(side)]).max(initial=0)) for side in map(np.asarray, sides)
    )


def _sensitivity(constraint: Constraint, form: Form, outcome: Outcome, lhs: Any, rhs: Any) -> float:
    """The size of the terms that cancel in a constraint, from its response to a nudge of x."""
    x = outcome.x
    assert x is not None
    reach: Array = np.abs(x) if outcome.reach is None else outcome.reach

    def response(direction: Array, nudge: float) -> Array:
        left, right = evaluate(constraint.args, form.values(x + nudge * direction))
        with np.errstate(invalid="ignore"):
            return np.maximum(np.abs(as_dense(left) - lhs), np.abs(as_dense(right) - rhs)) / nudge

    largest = 0.0
    for frequency in (0.0, 1.0, 2.0):
        direction = reach * np.cos(frequency * np.arange(len(reach)))
        # On the edge of a domain, as for log 0, a slope is far larger than any term.
        slope = np.fmin.reduce([response(direction, nudge) for nudge in _NUDGES])
        largest = max(largest, _largest(slope))
    return largest
