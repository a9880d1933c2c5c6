"""Check a solver's answer on the model as the user wrote it, not on its composite form."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from proxmodel.canonicalize import Form
from proxmodel.certify.claims import Verdict
from proxmodel.certify.tolerances import AS_WRITTEN, NUDGES, RESOLUTION, ROUNDING
from proxmodel.expressions import Constraint, Expression, Objective
from proxmodel.expressions.data import as_dense
from proxmodel.expressions.traverse import evaluate
from proxmodel.linops import Array

_DIRECTIONS = 4  # of nudges, in case the terms cancel along one of them too


def verify(
    objective: Objective,
    constraints: Sequence[Constraint],
    form: Form,
    verdict: Verdict,
    tol: float,
) -> tuple[float, str]:
    """The objective at the variables' values, and what is wrong with the answer, if anything."""
    assert verdict.x is not None
    value, *sides = evaluate([objective.expr, *(side for c in constraints for side in c.args)])
    value = float(np.ravel(as_dense(value))[0])
    if verdict.finding != "optimal":
        return value, ""
    claimed = form.user_objective(verdict.objective)
    rounding = AS_WRITTEN * (verdict.magnitude + abs(form.composite.constant))
    allowed = tol * abs(claimed) + form.user_gap(verdict.objective, rounding)
    miss = abs(value - claimed) - allowed - RESOLUTION * abs(claimed)
    if not (miss <= 0 or miss <= ROUNDING * _objective_terms(objective, value, form, verdict)):
        return value, f"the objective as written is {value:.9g}, not the {claimed:.9g} it found"
    suspects = []
    for constraint, lhs, rhs in zip(constraints, sides[::2], sides[1::2], strict=True):
        suspect = _Suspect(constraint, as_dense(lhs), as_dense(rhs))
        excess = constraint.worst_excess(suspect.lhs, suspect.rhs)
        if excess != 0 and not excess <= tol * suspect.sides:
            suspects.append(suspect._replace(excess=excess))
    for frequency in range(_DIRECTIONS):
        if suspects:
            sizes = _term_sizes(suspects, form, verdict, frequency)
            suspects = [
                s
                for s, size in zip(suspects, sizes, strict=True)
                if not s.excess <= tol * (size + s.sides)
            ]
    if suspects:
        return (
            value,
            f"the constraint {suspects[0].constraint} is broken by {suspects[0].excess:.1e}",
        )
    return value, ""


class _Suspect(NamedTuple):
    """A constraint that misses by more than `tol` of its sides, in which terms may cancel."""

    constraint: Constraint
    lhs: Array
    rhs: Array
    excess: float = 0.0

    @property
    def sides(self) -> float:
        return _largest(self.lhs) + _largest(self.rhs)


def _largest(*sides: Any) -> float:
    return max(
        float(np.abs(side[np.isfinite(side)]).max(initial=0)) for side in map(np.asarray, sides)
    )


def _objective_terms(objective: Objective, value: float, form: Form, verdict: Verdict) -> float:
    """The size of the terms inside the objective as written, such as those of a residual."""
    roots, values = [objective.expr], [np.array(value)]
    return max(_responses(roots, values, form, verdict, k)[0] for k in range(_DIRECTIONS))


def _term_sizes(suspects: list[_Suspect], form: Form, verdict: Verdict, frequency: int) -> Array:
    roots = [side for suspect in suspects for side in suspect.constraint.args]
    values = [side for suspect in suspects for side in (suspect.lhs, suspect.rhs)]
    return _responses(roots, values, form, verdict, frequency).reshape(-1, 2).max(axis=1)


def _responses(
    roots: list[Expression], values: list[Array], form: Form, verdict: Verdict, frequency: int
) -> Array:
    """The size of the terms in each expression, from its response to a nudge of every variable."""
    assert verdict.x is not None
    x = form.presolved.values(verdict.x)
    reach = np.abs(x)
    if verdict.reach is not None and frequency:  # x itself is usually enough, and is at hand
        reach[form.presolved.entries] = np.maximum(verdict.reach(), np.abs(verdict.x))
    direction = reach * np.cos((frequency + 1) % _DIRECTIONS * np.arange(len(x)))
    sizes = np.full(len(roots), np.inf)
    for nudge in NUDGES[: 1 if all(root.linear for root in roots) else None]:
        moved = evaluate(roots, form.unpacked(x + nudge * direction))
        changes = np.array([_largest(as_dense(m) - v) for m, v in zip(moved, values, strict=True)])
        sizes = np.where(changes > 0, np.minimum(sizes, changes / nudge), sizes)
    return np.where(sizes < np.inf, sizes, 0.0)
