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
from proxmodel.solvers.interior_point.scaled import Scaled
from proxmodel.solvers.interior_point.settle import candidates
from proxmodel.solvers.interior_point.watch import Watcher
from proxmodel.solvers.monitor import Budget, State

_MAX_STEPS = 200


class Attempt(NamedTuple):
    """How an attempt ended."""

    verdict: Verdict
    u: Array | None = None  # the programme's own point, whose sizes may scale the next attempt
    is_near: bool = False  # whether Newton's method has a chance from there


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
    return Attempt(
        verdict, scaled.point(answer.u), answer.hint == "solution" or verdict.residual < NEARLY
    )


def _best_point(scaled: Scaled, answer: Answer, judge: Judge) -> Verdict:
    verdicts: list[Verdict] = []
    for claim in candidates(scaled, answer, judge.g):
        if any(np.array_equal(claim.x, verdict.x) for verdict in verdicts):  # type: ignore[arg-type]
            continue
        verdicts.append(judge.candidate(claim))
        if verdicts[-1].finding != "undecided":
            return verdicts[-1]
    return min(verdicts, key=lambda verdict: verdict.residual)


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
