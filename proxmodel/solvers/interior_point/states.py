"""One attempt by an engine: solve, settle the answer into g, and put it to the judge."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from proxmodel.certify.claims import UNDECIDED, Candidate, Verdict
from proxmodel.certify.judge import Judge
from proxmodel.certify.tolerances import FAR, NEARLY, ROUNDING
from proxmodel.linops import Array
from proxmodel.solvers.interior_point.engines import MAX_STEPS, Answer, Engine, EngineFailure
from proxmodel.solvers.interior_point.no_optimum import separation
from proxmodel.solvers.interior_point.rebalance import rebalanced, restored
from proxmodel.solvers.interior_point.scaled import Scaled
from proxmodel.solvers.interior_point.settle import as_it_is, candidates, vanished
from proxmodel.solvers.interior_point.watch import Watcher
from proxmodel.solvers.monitor import Budget, State

_ROOM = 0.01  # of `tol`, as many rows may add up in one constraint; a worse point is a last resort
_HOPEFUL = 3  # better balanced duals may also narrow the gap by about this factor


class Attempt(NamedTuple):
    """How an attempt ended."""

    verdict: Verdict
    u: Array | None = None  # the programme's own point, whose sizes may scale the next attempt
    duals: Array | None = None
    is_spent: bool = False  # the engine converged on a well-scaled programme, and can do no better
    is_near: bool = False
    ray: Array | None = None  # the scaled point, if the engine doubts that there is an optimum
    is_broken: bool = True  # it gave up far from any answer


def engine_states(engine: Engine, judge: Judge, budget: Budget) -> Generator[State, None, Attempt]:
    """One state, at the end. The observer glimpses the engine's own steps."""
    scaled, accuracy = engine.scaled, max(judge.tol / (10 * FAR), ROUNDING)
    budget.begin(f"interior point ({engine.name})")

    def point_after(steps: int) -> Array:
        answer = type(engine)(scaled).solve(accuracy, steps, lambda *_: False)
        return next(candidates(scaled, answer, judge.g)).x

    try:
        with Watcher(budget, scaled.objective, point_after) as watcher:
            answer = engine.solve(accuracy, min(MAX_STEPS, budget.left), watcher.step)
    except EngineFailure as failure:
        return Attempt(Verdict("undecided", detail=str(failure)))
    budget.iterations += answer.iterations
    if answer.hint in ("infeasible", "unbounded"):
        watcher.raise_again()
        is_infeasible = answer.hint == "infeasible"
        tries = None if engine.finds_rays else 1  # sharpening a crude ray costs more than Clarabel
        verdict = separation(scaled, answer.duals, judge, tries) if is_infeasible else UNDECIDED
        return Attempt(verdict, ray=answer.u if engine.finds_rays else None)
    verdict = _best_point(scaled, answer, judge)
    if verdict.finding == "undecided" and _lacks_feasibility(verdict):
        again = _best_point(scaled, restored(scaled, answer), judge)
        verdict = again if again.is_final or again.residual < verdict.residual else verdict
    assert verdict.x is not None
    yield State(budget.iterations, verdict.x, verdict.objective, verdict.residual)
    watcher.raise_again()
    sizes = np.abs(answer.u).max(), np.abs(answer.duals).max(initial=0.0) or 1.0
    is_sized = all(1 / FAR < size < FAR for size in sizes)
    is_spent, is_near = answer.is_converged and is_sized, verdict.residual < NEARLY
    is_doubtful = (
        not is_near and engine.finds_rays and (answer.hint == "unsure" or sizes[0] > FAR**2)
    )
    u = scaled.point(answer.u) if answer.u.any() else None
    ray = answer.u if is_doubtful else None
    return Attempt(verdict, u, scaled.duals(answer.duals), is_spent, is_near, ray, answer.is_broken)


def _best_point(scaled: Scaled, answer: Answer, judge: Judge) -> Verdict:
    verdicts: list[Verdict] = []
    balanced = None
    if (claim := vanished(scaled, answer, judge.g)) and (
        verdict := judge.candidate(claim)
    ).is_final:
        return verdict
    for claim in _worth_judging(candidates(scaled, answer, judge.g), judge):
        verdicts.append(verdict := judge.candidate(claim))
        if verdict.finding == "undecided" and _lacks_only_balance(verdict, judge.tol):
            balanced = balanced or as_it_is(scaled, rebalanced(scaled, answer))
            verdicts.append(verdict := judge.candidate(balanced._replace(x=claim.x)))
        if verdict.finding != "undecided" and not _is_tight(verdict, judge.tol):
            return verdict
    return min(verdicts, key=lambda verdict: (verdict.finding == "undecided", verdict.residual))


def _is_tight(verdict: Verdict, tol: float) -> bool:
    """Whether its rows hold with so little room that a sum of them may not."""
    return verdict.errors is not None and verdict.errors.infeasibility > _ROOM * tol


def _worth_judging(claims: Iterator[Candidate], judge: Judge) -> Iterator[Candidate]:
    """The first, then those that are new and feasible, and the last in any case."""
    yield (judged := next(claims))
    claim = judged
    for claim in claims:
        if not np.array_equal(claim.x, judged.x) and judge.infeasibility(claim.x) <= judge.tol:
            yield (judged := claim)
    if not np.array_equal(claim.x, judged.x):
        yield claim


def _lacks_feasibility(verdict: Verdict) -> bool:
    errors = verdict.errors
    is_close = errors is not None and errors.gap + errors.imbalance <= NEARLY * errors.scale
    return is_close and not verdict.is_feasible


def _lacks_only_balance(verdict: Verdict, tol: float) -> bool:
    errors = verdict.errors
    return (
        errors is not None and verdict.is_feasible and errors.gap <= _HOPEFUL * tol * errors.scale
    )
