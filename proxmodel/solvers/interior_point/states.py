"""One attempt by an engine: solve, settle the answer into g, and put it to the judge."""

from __future__ import annotations

from collections.abc import Generator
from copy import copy
from typing import NamedTuple

import numpy as np

from proxmodel.certify.claims import UNDECIDED, Descent, Separation, Verdict
from proxmodel.certify.judge import Judge
from proxmodel.certify.tolerances import FAR, NEARLY, ROUNDING
from proxmodel.linops import Array
from proxmodel.solvers.interior_point.engines import Answer, Clarabel, Engine, EngineFailure
from proxmodel.solvers.interior_point.rays import descent_directions, separating_duals
from proxmodel.solvers.interior_point.rebalance import rebalanced
from proxmodel.solvers.interior_point.scaled import Scaled
from proxmodel.solvers.interior_point.settle import as_it_is, candidates
from proxmodel.solvers.interior_point.watch import Watcher
from proxmodel.solvers.monitor import Budget, State

_MAX_STEPS = 200


class Attempt(NamedTuple):
    """How an attempt ended."""

    verdict: Verdict
    u: Array | None = None  # the programme's own point, whose sizes may scale the next attempt
    is_spent: bool = False  # the engine converged on a well-scaled programme, and can do no better
    is_near: bool = False


def engine_states(engine: Engine, judge: Judge, budget: Budget) -> Generator[State, None, Attempt]:
    """One state, at the end. The observer glimpses the engine's own steps."""
    scaled, accuracy = engine.scaled, max(judge.tol / (10 * FAR), ROUNDING)
    budget.begin(f"interior point ({engine.name})")

    def point_after(steps: int) -> Array:
        answer = type(engine)(scaled).solve(accuracy, steps, lambda *_: False)
        return next(candidates(scaled, answer, judge.g)).x

    try:
        with Watcher(budget, scaled.objective, point_after) as watcher:
            answer = engine.solve(accuracy, min(_MAX_STEPS, budget.left), watcher.step)
        budget.iterations += answer.iterations
        if answer.hint in ("infeasible", "unbounded"):
            watcher.raise_again()
            find = _separation if answer.hint == "infeasible" else _descent
            return Attempt(find(scaled, answer, judge, budget))
    except EngineFailure as failure:
        return Attempt(Verdict("undecided", detail=str(failure)))
    verdict = _best_point(scaled, answer, judge)
    assert verdict.x is not None
    yield State(budget.iterations, verdict.x, verdict.objective, verdict.residual)
    watcher.raise_again()
    if verdict.finding == "undecided" and not verdict.is_feasible and answer.hint == "unsure":
        ray = _separation(scaled, answer, judge, budget)
        verdict = ray if ray.is_final else verdict
    sizes = np.abs(answer.u).max(), np.abs(answer.duals).max(initial=0.0) or 1.0
    is_sized = all(1 / FAR < size < FAR for size in sizes)
    return Attempt(
        verdict, scaled.point(answer.u), answer.is_converged and is_sized, verdict.residual < NEARLY
    )


def _best_point(scaled: Scaled, answer: Answer, judge: Judge) -> Verdict:
    verdicts: list[Verdict] = []
    balanced = None
    for claim in candidates(scaled, answer, judge.g):
        if verdicts and np.array_equal(claim.x, verdicts[-1].x):  # type: ignore[arg-type]
            continue
        verdicts.append(verdict := judge.candidate(claim))
        if verdict.finding == "undecided" and _lacks_only_balance(verdict, judge.tol):
            balanced = balanced or as_it_is(scaled, rebalanced(scaled, answer))
            verdicts.append(verdict := judge.candidate(balanced._replace(x=claim.x)))
        if verdict.finding != "undecided":
            return verdict
    return min(verdicts, key=lambda verdict: verdict.residual)


def _lacks_only_balance(verdict: Verdict, tol: float) -> bool:
    errors = verdict.errors
    return errors is not None and verdict.is_feasible and errors.gap <= tol * errors.scale


def _separation(scaled: Scaled, answer: Answer, judge: Judge, budget: Budget) -> Verdict:
    for duals in separating_duals(scaled, answer.duals):
        slopes = scaled.program.slopes(None, scaled.duals(duals))
        if (verdict := judge.separation(Separation(slopes))) is not UNDECIDED or not budget.left:
            return verdict
    return UNDECIDED


def _descent(scaled: Scaled, answer: Answer, judge: Judge, budget: Budget) -> Verdict:
    """A ray proves nothing without a feasible point, so solve once more with no objective."""
    aimless = copy(scaled)
    aimless.q, aimless.P = 0 * scaled.q, 0 * scaled.P
    with Watcher(budget, scaled.objective, lambda _: np.zeros(judge.problem.size)) as watcher:
        found = Clarabel(aimless).solve(ROUNDING * FAR, _MAX_STEPS, watcher.step)
    watcher.raise_again()
    budget.iterations = min(budget.iterations + found.iterations, budget.max_iters)
    if found.hint == "infeasible":
        return _separation(scaled, found, judge, budget)
    size = judge.problem.size
    x = scaled.point(found.u)[:size]
    for block in judge.problem.blocks:
        x[block.where] = block.function.retract(x[block.where])
    for direction in descent_directions(scaled, answer.u):
        verdict = judge.descent(Descent(x, (direction * scaled.scaling.columns)[:size]))
        if verdict.is_final or not budget.left:
            return verdict
    return UNDECIDED
