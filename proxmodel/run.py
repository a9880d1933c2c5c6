"""One solve from start to end: compile, iterate, then write the answer into the model."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Generator, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from proxmodel.canonicalize import Compiler, Form
from proxmodel.certify.claims import UNDECIDED, Verdict
from proxmodel.certify.judge import status_of
from proxmodel.certify.tolerances import RESOLUTION, ZERO
from proxmodel.linops import Array
from proxmodel.objective.smooth import Smooth
from proxmodel.report.advice import advice_for
from proxmodel.report.progress import Bar, Log
from proxmodel.report.stats import SolverStats
from proxmodel.report.verify import verify
from proxmodel.solvers.lower_bound import certified_gap
from proxmodel.solvers.monitor import Budget, LateState, Observer, Options, Record, State, States
from proxmodel.solvers.routes import ROUTES, solve_states
from proxmodel.solvers.workspace import Workspace

_FINER = 100  # a bound on a maximum may be met to `tol` and still move that maximum by more


class Solution(NamedTuple):
    """Where a solve ended, in the composite form: ∇f(x) + Σ subgradients + Σ Kᵀ duals ≈ 0."""

    form: Form
    x: Array
    subgradients: Sequence[Array]  # one a block of g
    duals: Sequence[Array]  # one a coupled term


class Run(Observer):
    """A solve. After `states` ends, however it ends, the fields below hold the result."""

    status: str | None = None
    value: float = math.nan
    advice = ""
    stats: SolverStats | None = None
    _verdict = UNDECIDED
    _checked: tuple[Verdict, tuple[float, str]] | None = None
    _callback: Callable[[State], Any] | None = None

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
        self._form = compiler.compile(plain=options.solver not in ROUTES)
        self._objective, self._constraints = compiler.objective, compiler.constraints
        self._setup_time = time.perf_counter() - self._started
        self._options, self._workspace, self._verbose = options, workspace, verbose
        self._guess = self._form.start(workspace.x) if warm_start else None
        self._history: list[Record] = []

    def complete(self, callback: Callable[[State], Any] | None) -> None:
        """Run until the solve ends, or the callback returns True."""
        self._callback, self.may_stop = callback, callback is not None
        states = self.states(show=False)
        try:
            for state in states:
                if self._budget.is_stopped or (callback is not None and _is_true(callback(state))):
                    break
        finally:
            states.close()

    def states(self, show: bool) -> Generator[State, None, None]:
        """The states, with the user's objective. `show` puts each one's point in the variables."""
        form, options = self._form, self._options
        budget = Budget(options.max_iters, options.time_limit, started=self._started, observer=self)
        self._budget = budget
        self._display = Log(self._title()) if self._verbose else Bar(options.tol)
        source = self._solve(budget)
        best: State | None = None
        verdict: Verdict | None = None
        try:
            while True:
                try:
                    state = next(source)
                except StopIteration as end:
                    verdict = end.value
                    return
                if best is None or not self._rank(state) > self._rank(best):
                    best = state
                state = self._record(state)
                if show:
                    form.store(state.x)
                yield state
        finally:
            budget.is_stopped |= verdict is None
            is_cut_short = verdict is None or (verdict.finding == "undecided" and not budget.left)
            if best is not None and is_cut_short and (verdict is None or verdict.x is not best.x):
                verdict = Verdict("undecided", best.x, best.residual, best.objective)
            if verdict is not None:
                with np.errstate(all="ignore"):
                    self._finish(verdict, budget, is_cut_short)
            summary = f"{self.status} after {budget.iterations} iterations: {self.value:.10g}"
            self._display.close(summary)
            budget.observer = Observer()  # or else a cycle would keep the model's arrays alive

    def _solve(self, budget: Budget) -> States:
        """The routes' states; and more, with a finer aim, if the model as written needs that."""
        problem, options, workspace = self._form.composite, self._options, self._workspace
        verdict = yield from solve_states(problem, self._guess, options, budget, workspace)
        if verdict.finding == "optimal" and self._is_rough(verdict) and budget.left:
            options = replace(options, tol=options.tol / _FINER)
            self._checked = None  # the states may overwrite the variables
            finer = yield from solve_states(problem, verdict.x, options, budget, workspace)
            return finer if finer.finding == "optimal" else verdict
        return verdict

    def _is_rough(self, verdict: Verdict) -> bool:
        value, complaint = self._as_written(verdict)
        claimed = self._form.user_objective(verdict.objective)
        miss = abs(value - claimed) - self._options.tol * abs(claimed)
        is_zero = abs(verdict.objective) <= ZERO * verdict.magnitude
        blur = self._form.user_gap(verdict.objective, RESOLUTION * verdict.magnitude)
        return bool(complaint) or (not is_zero and miss > blur)

    def _as_written(self, verdict: Verdict) -> tuple[float, str]:
        """Store the point, and give its objective and any fault on the user's own expressions."""
        if self._checked is None or self._checked[0] is not verdict:
            self._form.store(verdict.x)
            model = self._objective, self._constraints
            with np.errstate(all="ignore"):
                self._checked = verdict, verify(*model, self._form, verdict, self._options.tol)
        return self._checked[1]

    def begin(self, method: str) -> None:
        self._display.begin(method)

    def glimpse(self, state: LateState) -> bool:
        shown = self._record(state)
        return self._callback is not None and _is_true(self._callback(shown))

    def _record(self, state: State) -> State:
        """Log the state, and return it with the user's objective."""
        if (objective := self._form.user_objective(state.objective)) != state.objective:
            state = copy(state)
            vars(state)["objective"] = objective
        self._history.append(
            Record(state.iteration, objective, state.residual, self._budget.seconds)
        )
        self._display.update(self._history[-1])
        return state

    def solution(self) -> Solution | None:
        """The last point with its multipliers; None if the solve left no point."""
        verdict, problem = self._verdict, self._form.composite
        if verdict.x is None:
            return None
        subgradients, duals = verdict.subgradients, verdict.duals
        if len(subgradients) + len(duals) < len(problem.blocks) + len(problem.coupled):
            with np.errstate(all="ignore"):  # the solve was cut short before it had multipliers
                force = -Smooth(problem.size, problem.smooth, problem.linear).at(verdict.x).gradient
            subgradients = [force[block.index] for block in problem.blocks]
            duals = [np.zeros(term.function.size) for term in problem.coupled]
        return Solution(self._form, verdict.x, subgradients, duals)

    def _rank(self, state: State) -> float:
        """Lower is better. With coupled terms, a low objective may just be an infeasible point."""
        return state.objective if self._form.composite.is_separable else state.residual

    def _title(self) -> str:
        problem = self._form.composite
        return (
            f"proxmodel: {problem.size:,} unknowns; smooth terms: {len(problem.smooth)}, kinds of "
            f"block: {len(problem.blocks)}, coupled terms: {len(problem.coupled)}"
        )

    def _finish(self, verdict: Verdict, budget: Budget, is_cut_short: bool) -> None:
        form, problem, x = self._form, self._form.composite, verdict.x
        self._workspace.x, self._verdict = x, verdict
        if x is None:
            form.store(x)
            form.clear_duals()
            ends = {"infeasible": math.inf, "unbounded": -math.inf}
            self.value = form.sign * ends.get(verdict.finding, math.nan)
        else:
            self.value, complaint = self._as_written(verdict)
            if complaint:
                verdict = replace(verdict, finding="mismatch", detail=complaint)
            if form.has_duals and (solution := self.solution()) is not None:
                form.store_duals(x, solution.subgradients, solution.duals)
        self.status = status_of(verdict, is_cut_short)
        self.advice = advice_for(verdict, self.status, self._options, budget)

        value = self.value

        def find_gap() -> float | None:
            gap = certified_gap(problem, verdict)
            # A bound on a maximum may be broken within `tol`, and then the objective is higher.
            extra = form.sign * (value - form.user_objective(verdict.objective))
            return None if gap is None else form.user_gap(verdict.objective, gap) + max(0.0, extra)

        solver = self._options.solver
        moved = {key: n - self._traffic_before.get(key, 0) for key, n in self._traffic().items()}
        self.stats = SolverStats(
            solver if isinstance(solver, str) else type(solver).__name__,
            budget.seconds - self._setup_time,
            self._setup_time,
            budget.iterations,
            {"methods": budget.methods, **moved},
            verdict.residual,
            self._history,
            find_gap,
            verdict.gap is None and not problem.is_separable,
        )


def _is_true(answer: Any) -> bool:
    """Only True stops a solve, so a callback that happens to return something does not."""
    return getattr(answer, "shape", ()) == () and str(answer) == "True"
