"""What is worked out after a solve, on demand: the multipliers and a true duality gap."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from proxmodel.composite import Composite
from proxmodel.linops import Array
from proxmodel.objective.separable import Separable
from proxmodel.objective.smooth import Smooth
from proxmodel.solvers.monitor import Budget, Outcome, outcome_of
from proxmodel.solvers.multipliers.states import multiplier_states
from proxmodel.solvers.stopping import assess, full_metric
from proxmodel.solvers.working_set.rounds import working_set_states
from proxmodel.solvers.workspace import Workspace

_POLISH_TOL = 1e-13


def block_subgradients(
    problem: Composite, outcome: Outcome
) -> tuple[Sequence[Array], Sequence[Array]]:
    """A subgradient for each block and each coupled term. In f + g, they are −∇f."""
    duals = outcome.duals or [np.zeros(term.function.size) for term in problem.coupled]
    if outcome.subgradients is not None:
        return outcome.subgradients, duals
    assert outcome.x is not None
    with np.errstate(all="ignore"):
        gradient = Smooth(problem.size, problem.smooth, problem.linear).at(outcome.x).gradient
    return [-gradient[block.index] for block in problem.blocks], duals


def certified_gap(problem: Composite, outcome: Outcome) -> float | None:
    """A bound on F(x) − F* from a dual feasible point, or None if none can be built.

    Where the domain of the dual has no interior, as with a free intercept, the gradient at x is
    not feasible. Newton steps then polish a copy of x until its gradient is, to rounding.
    """
    if (
        outcome.x is None
        or outcome.status in ("unattained", "dependent")
        or not np.isfinite(outcome.objective)
    ):
        return None
    if outcome.gap is not None:
        return outcome.gap
    with np.errstate(all="ignore"):
        gap = (
            _separable_gap(problem, outcome.x)
            if problem.is_separable and problem.smooth
            else np.inf
        )
        if gap == np.inf:
            polished = outcome_of(multiplier_states(problem, outcome.x, _POLISH_TOL, Budget(500)))
            if polished.gap is not None:
                gap = outcome.objective - polished.objective + polished.gap
    return max(gap, 0.0) if gap < np.inf else None


def _separable_gap(problem: Composite, x: Array) -> float:
    f, g = (
        Smooth(problem.size, problem.smooth, problem.linear),
        Separable(problem.size, problem.blocks),
    )
    first = f.at(x)
    if not np.isfinite(first.value):
        return np.inf
    states = working_set_states(first, g, 0.0, _POLISH_TOL, Budget(5000), Workspace())
    best, objective = np.inf, first.value + g.value(x)
    for state in states:
        point = f.at(state.x)
        error = assess(point, g, 0.0, full_metric(point, g))
        moved = 0.0 if state.x is x else objective - error.objective + error.objective_noise
        best = min(best, moved + error.gap.value)
        if error.gap.is_sharp or error.gap.value <= 1e-9 * abs(objective):
            break
    return best
