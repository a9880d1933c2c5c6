"""Choose the method for a composite problem, run it, and settle the status."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from proxmodel.certify.dependence import hides_descent
from proxmodel.composite import Composite
from proxmodel.errors import UnsupportedError
from proxmodel.linops import Array
from proxmodel.objective.separable import Separable
from proxmodel.objective.smooth import Smooth
from proxmodel.solvers.certificates import diagnose, unattained
from proxmodel.solvers.monitor import Budget, Options, Outcome, State
from proxmodel.solvers.multipliers.states import multiplier_states
from proxmodel.solvers.start import first_point, sparser_point
from proxmodel.solvers.textbook.states import textbook_states
from proxmodel.solvers.working_set.rounds import working_set_states
from proxmodel.solvers.workspace import Workspace

States = Generator[State, None, Outcome]


def solve_states(
    problem: Composite, guess: Array | None, options: Options, budget: Budget, workspace: Workspace
) -> States:
    """The solver's states, and at the end its outcome. Overflow is expected and handled inside."""
    states = _run(problem, guess, options, budget, workspace)
    while True:
        try:
            with np.errstate(all="ignore"):
                state = next(states)
        except StopIteration as end:
            return end.value
        yield state


def _run(
    problem: Composite, guess: Array | None, options: Options, budget: Budget, workspace: Workspace
) -> States:
    if problem.contradiction is not None:
        return Outcome("infeasible", None, advice=problem.contradiction)
    if problem.size == 0:
        return Outcome("optimal", np.zeros(0), 0.0, problem.constant, subgradients=(), gap=0.0)
    if guess is None:
        workspace.forget()
    if options.solver == "auto":
        outcome = yield from _auto(problem, guess, options.tol, budget, workspace)
        if guess is not None and _is_doubtful(outcome, options.tol) and budget.left:
            workspace.forget()
            outcome = yield from _auto(problem, None, options.tol, budget, workspace)
    else:
        outcome = yield from _textbook(problem, guess, options, budget)
    if outcome.x is not None and outcome.status in ("optimal", "stalled", "user_limit"):
        verdict = (
            unattained(problem, outcome.x) if outcome.residual < np.inf or budget.left else None
        )
        if verdict is not None and (verdict.x is not None or problem.is_separable):
            return replace(verdict, residual=outcome.residual, objective=outcome.objective)
    if (
        outcome.status == "optimal"
        and (outcome.gap is None or not problem.is_separable)
        and hides_descent(problem, outcome, options.tol)
    ):
        return replace(outcome, status="dependent", gap=None)
    return outcome


def _is_doubtful(outcome: Outcome, tol: float) -> bool:
    """Whether a far-off start could be to blame: it raises the rounding that a stall forgives."""
    return outcome.status == "stalled" or (outcome.status == "optimal" and outcome.residual > tol)


def _auto(
    problem: Composite, guess: Array | None, tol: float, budget: Budget, workspace: Workspace
) -> States:
    f = Smooth(problem.size, problem.smooth, problem.linear)
    g = Separable(problem.size, problem.blocks)
    start = np.zeros(problem.size) if guess is None else guess
    outcome = None
    if (
        problem.is_separable
        and problem.smooth
        and (point := first_point(f, g, guess, workspace.point))
    ):
        budget.methods.append("working set")
        point = sparser_point(point, g) if guess is None else point
        states = working_set_states(point, g, problem.constant, tol, budget, workspace)
        start, point = point.x, None  # its vectors are as long as the data: let them go
        outcome = yield from states
        if outcome.status != "stalled":
            return outcome
        start = outcome.x if outcome.x is not None and outcome.residual < 1e-2 else start
    elif any(not term.function.has_prox for term in problem.smooth):
        direct = [term for term in problem.smooth if not term.function.has_prox]
        point = first_point(Smooth(problem.size, direct, None), g, guess)
        start = start if point is None else point.x
    budget.methods.append("multipliers")
    last = yield from multiplier_states(
        problem, start, tol, budget, lambda x: diagnose(problem, x, budget), workspace
    )
    if outcome is not None and last.status in ("optimal", "stalled"):
        rise = last.objective - outcome.objective
        if rise > tol * abs(outcome.objective) + 1e-20 * outcome.magnitude:
            return outcome  # the stalled point is feasible and better, so this one is not optimal
    return last


def _textbook(problem: Composite, guess: Array | None, options: Options, budget: Budget) -> States:
    name = options.solver if isinstance(options.solver, str) else type(options.solver).__name__
    if not problem.is_separable:
        names = ", ".join(dict.fromkeys(str(s) for t in problem.coupled for s in t.sources[:2]))
        raise UnsupportedError(
            f"solver={name!r} is a proximal gradient method and needs the form f + g, but this "
            f"model has coupled terms with no prox in x: {names}. Use solver='auto', or see "
            "explain() for why they are coupled."
        )
    budget.methods.append(name)
    f = Smooth(problem.size, problem.smooth, problem.linear)
    g = Separable(problem.size, problem.blocks)
    outcome = Outcome("stalled", None)
    if point := first_point(f, g, guess):
        outcome = yield from textbook_states(point, g, problem.constant, options, budget)
    if guess is not None and outcome.status == "optimal" and _is_doubtful(outcome, options.tol):
        cold = first_point(f, g, None)
        if cold is None or abs(outcome.objective - problem.constant) > 1e-12 * cold.magnitude:
            outcome = replace(outcome, status="stalled")
    if outcome.status == "stalled":
        x = np.zeros(problem.size) if outcome.x is None else outcome.x
        return diagnose(problem, x, budget) or outcome
    return outcome
