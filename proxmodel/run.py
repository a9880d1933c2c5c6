"""One solve from start to end: compile, iterate, then write the answer into the model."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from proxmodel.canonicalize import Compiler, Form
from proxmodel.linops import Array
from proxmodel.report.advice import status_and_advice
from proxmodel.report.progress import Bar, Log
from proxmodel.report.stats import SolverStats
from proxmodel.report.verify import verify
from proxmodel.solvers.lower_bound import block_subgradients, certified_gap
from proxmodel.solvers.monitor import Budget, Options, Outcome, Record, State
from proxmodel.solvers.routes import solve_states
from proxmodel.solvers.workspace import Workspace


class Solution(NamedTuple):
    """Where a solve ended, in the composite form: ∇f(x) + Σ subgradients + Σ Kᵀ duals ≈ 0."""

    form: Form
    x: Array
    subgradients: Sequence[Array]  # one a block of g
    duals: Sequence[Array]  # one a coupled term


class Run:
    """A solve. After `states` ends, however it ends, the fields below hold the result."""

    status: str | None = None
    value: float = math.nan
    advice = ""
    stats: SolverStats | None = None
    _outcome: Outcome | None = None

    def __init__(
        self,
        compiler: Compiler,
        options: Options,
        warm_start: bool,
        workspace: Workspace,
        verbose: bool = False,
    ) -> None:
        self._started = time.perf_counter()
        self._traffic, self._traffic_before = compiler.traffic, compiler.traffic()
        self._form = compiler.compile()
        self._objective, self._constraints = compiler.objective, compiler.constraints
        self._setup_time = time.perf_counter() - self._started
        self._options, self._workspace, self._verbose = options, workspace, verbose
        self._guess = self._form.start(workspace.x) if warm_start else None
        self._history: list[Record] = []

    def complete(self, callback: Callable[[State], Any] | None) -> None:
        """Run until the solve ends, or the callback returns True."""
        states = self.states(show=False)
        try:
            for state in states:
                if callback is not None and _is_true(callback(state)):
                    break
        finally:
            states.close()

    def states(self, show: bool) -> Generator[State, None, None]:
        """The states, with the user's objective. `show` puts each one's point in the variables."""
        form, options = self._form, self._options
        budget = Budget(options.max_iters, options.time_limit, started=self._started)
        display = Log(self._title()) if self._verbose else Bar(options.tol)
        source = solve_states(form.composite, self._guess, options, budget, self._workspace)
        best: State | None = None
        outcome: Outcome | None = None
        try:
            while True:
                try:
                    state = next(source)
                except StopIteration as end:
                    outcome = end.value
                    return
                if best is None or not self._rank(state) > self._rank(best):
                    best = state
                if (objective := form.user_objective(state.objective)) != state.objective:
                    state = replace(state, objective=objective)
                self._history.append(
                    Record(state.iteration, objective, state.residual, budget.seconds)
                )
                display.update(self._history[-1])
                if show:
                    form.store(state.x)
                yield state
        finally:
            if best is not None and (outcome is None or outcome.status == "user_limit"):
                outcome = outcome or Outcome("interrupted", best.x)
                outcome = replace(
                    outcome, x=best.x, residual=best.residual, objective=best.objective, gap=None
                )
            if outcome is not None:
                with np.errstate(all="ignore"):
                    self._finish(outcome, budget)
            display.close(f"{self.status} after {budget.iterations} iterations: {self.value:.10g}")

    def solution(self) -> Solution | None:
        """The last point with its multipliers; None if the solve left no point."""
        outcome = self._outcome
        if outcome is None or outcome.x is None:
            return None
        return Solution(self._form, outcome.x, *block_subgradients(self._form.composite, outcome))

    def _rank(self, state: State) -> float:
        """Lower is better. With coupled terms, a low objective may just be an infeasible point."""
        return state.objective if self._form.composite.is_separable else state.residual

    def _title(self) -> str:
        problem = self._form.composite
        return (
            f"proxmodel: {problem.size:,} unknowns; smooth terms: {len(problem.smooth)}, kinds of "
            f"block: {len(problem.blocks)}, coupled terms: {len(problem.coupled)}"
        )

    def _finish(self, outcome: Outcome, budget: Budget) -> None:
        form, problem, x = self._form, self._form.composite, outcome.x
        form.store(x)
        self._workspace.x, self._outcome = x, outcome
        if x is None:
            form.clear_duals()
            ends = {"infeasible": math.inf, "unbounded": -math.inf}
            self.value = form.sign * ends.get(outcome.status, math.nan)
        else:
            self.value, complaint = verify(
                self._objective, self._constraints, form, outcome, self._options.tol
            )
            if complaint and outcome.status == "optimal":
                outcome = replace(outcome, status="mismatch", advice=complaint)
            if form.has_duals:
                subgradients, duals = block_subgradients(problem, outcome)
                form.store_duals(x, subgradients, duals)
        self.status, self.advice = status_and_advice(outcome, self._options, budget)

        def find_gap() -> float | None:
            gap = certified_gap(problem, outcome)
            return None if gap is None else form.user_gap(outcome.objective, gap)

        solver = self._options.solver
        moved = {key: n - self._traffic_before.get(key, 0) for key, n in self._traffic().items()}
        self.stats = SolverStats(
            solver if isinstance(solver, str) else type(solver).__name__,
            budget.seconds - self._setup_time,
            self._setup_time,
            budget.iterations,
            {"methods": budget.methods, **moved},
            outcome.residual,
            self._history,
            find_gap,
        )


def _is_true(answer: Any) -> bool:
    """Only True stops a solve, so a callback that happens to return something does not."""
    return getattr(answer, "shape", ()) == () and str(answer) == "True"
