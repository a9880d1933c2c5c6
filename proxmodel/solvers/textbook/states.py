"""Run a textbook method with nothing added but the stopping test."""

from __future__ import annotations

from collections.abc import Generator, Iterator

import numpy as np

from proxmodel.linops import Array
from proxmodel.objective.separable import Separable
from proxmodel.objective.smooth import Point
from proxmodel.solvers.monitor import Budget, Options, Outcome, State
from proxmodel.solvers.stopping import Assessment, assess, full_metric
from proxmodel.solvers.textbook.line_search import Step
from proxmodel.solvers.textbook.metrics import (
    DiagonalBB,
    KeepMetric,
    MetricRule,
    ScalarBB,
    bb_steps,
)
from proxmodel.solvers.textbook.proximal_gradient import first_metric, fista, variable_metric

TEXTBOOK_SOLVERS = ("dbb", "bb", "fista", "pg")


def textbook_states(
    point: Point, g: Separable, constant: float, options: Options, budget: Budget
) -> Generator[State, None, Outcome]:
    """One state an iteration, until the point is optimal or the method can do no more."""
    judge = _Judge(g, constant, options.tol)
    long = short = np.nan
    for step in _steps(point, g, options):
        origin, point = step.origin, step.point
        budget.iterations += 1
        # FISTA has the gradient only where it steps from, so a test at x would cost a product.
        is_final = judge.is_done(point if options.solver != "fista" else origin, point)
        yield State(
            budget.iterations,
            point.x,
            point.value + step.g_value + constant,
            judge.residual,
            origin.x,
            origin.gradient,
            step.gradient_step,
            step.metric,
            long,
            short,
            step.backtracks,
        )
        if is_final or not budget.left or judge.is_stuck(step):
            break
        if options.solver != "fista":
            long, short = bb_steps(point.x - origin.x, point.gradient - origin.gradient)
    return judge.outcome(point, limited=not budget.left)


def _steps(point: Point, g: Separable, options: Options) -> Iterator[Step]:
    metric, beta = first_metric(point), options.beta
    if options.solver == "fista":
        return fista(point, g, metric, beta)
    if options.solver == "pg":
        return variable_metric(point, g, metric, KeepMetric(), 1, beta)
    if isinstance(options.solver, MetricRule):
        rule = options.solver
    else:
        rule = DiagonalBB(options.mu, g.ties) if options.solver == "dbb" else ScalarBB()
    return variable_metric(point, g, metric, rule, options.memory, beta)


class _Judge:
    """Applies the stopping test along a run, at a cost of almost no products."""

    def __init__(self, g: Separable, constant: float, tol: float) -> None:
        self.g, self.constant, self.tol = g, constant, tol
        self.residual, self.accepted = np.inf, False
        self._metric: Array | None = None
        self._objectives: list[float] = []
        self._best_bound, self._best_at = np.inf, 0
        self._refresh_at, self._confirm_at = 1, 0

    def _assess(self, point: Point, refresh: bool) -> Assessment:
        if self._metric is None or (refresh and not point.f.is_quadratic):
            self._metric = full_metric(point, self.g)
        return assess(point, self.g, self.constant, self._metric)

    def _decrease(self) -> float:
        """What the objective gained over the last tenth of the run."""
        recent = self._objectives[-2 - len(self._objectives) // 10 :]
        return recent[0] - recent[-1] if len(recent) > 1 else np.inf

    def is_done(self, probe: Point, point: Point) -> bool:
        """Screen with `probe`, whose gradient is known, then confirm at `point`."""
        count = len(self._objectives) + 1
        refresh = count >= self._refresh_at
        self._refresh_at *= 4 if refresh else 1
        screen = self._assess(probe, refresh)
        self.residual = screen.residual
        self._objectives.append(screen.objective - self.constant)
        if screen.bound < self._best_bound:
            self._best_bound, self._best_at = screen.bound, count
        stagnant = screen.is_at_rounding and count >= self._best_at + 10
        if count < self._confirm_at or not (screen.residual <= self.tol or stagnant):
            return False
        if probe is not point or stagnant:
            screen, self._confirm_at = self._assess(point, False), count + 1 + count // 20
        test = Assessment.is_optimal_at_last if stagnant else Assessment.is_optimal
        if test(screen, self.tol, self._decrease()):
            final = self._assess(point, True)  # the metric may be many iterations old
            self.residual = final.residual
            self.accepted = test(final, self.tol, self._decrease())
        return self.accepted

    def is_stuck(self, step: Step) -> bool:
        """Whether the iterates have stopped moving or are about to overflow."""
        return step.length == 0 or not np.abs(step.point.x).max(initial=0) < 1e150

    def outcome(self, point: Point, limited: bool) -> Outcome:
        """The verdict on the last point."""
        final = self._assess(point, True)
        if self.accepted or (not limited and final.is_optimal_at_last(self.tol, 0.0)):
            return final.outcome("optimal")
        return final.outcome("user_limit" if limited else "stalled")
