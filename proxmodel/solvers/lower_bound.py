"""A true duality gap, worked out on demand for a verdict that came without one."""

from __future__ import annotations

import numpy as np

from proxmodel.certify.claims import Verdict
from proxmodel.certify.judge import Judge
from proxmodel.certify.tolerances import ROUNDING
from proxmodel.composite import Composite
from proxmodel.solvers.monitor import Budget, Options, outcome_of
from proxmodel.solvers.multipliers.states import multiplier_states
from proxmodel.solvers.routes import solve_states
from proxmodel.solvers.workspace import Workspace

_MAX_STEPS = 5000


def certified_gap(problem: Composite, verdict: Verdict) -> float | None:
    """A bound on F(x) − F* from a dual feasible point, or None if none can be built.

    Where the domain of the dual has no interior, as with a free intercept, the multipliers of x
    are not feasible. A copy of x is then solved on until its own are, to rounding.
    """
    if verdict.gap is not None or verdict.x is None:
        return verdict.gap
    if verdict.finding in ("unattained", "dependent") or not np.isfinite(verdict.objective):
        return None
    options, other = Options(tol=Options.tol**2), verdict
    if problem.is_separable or verdict.finding != "optimal":
        other = outcome_of(
            solve_states(problem, verdict.x, options, Budget(_MAX_STEPS), Workspace())
        )
    if other.gap is None and other.x is not None:
        slopes = None if other.claim is None else list(other.claim.slopes)
        states = multiplier_states(Judge(problem, options.tol), other.x, Budget(200), slopes)
        with np.errstate(all="ignore"):
            other = outcome_of(states)
    if other.gap is None:
        return None
    return max(verdict.objective - other.objective + other.gap, 0.0) + ROUNDING * abs(
        other.objective
    )
