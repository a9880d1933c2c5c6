"""Run a textbook method with nothing added but the stopping test."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from proxmodel.certify.claims import UNDECIDED, Stationary, Verdict
from proxmodel.certify.judge import Judge
from proxmodel.certify.stationary import ProxStep
from proxmodel.certify.tolerances import FAR, ROUNDING
from proxmodel.objective.jacobi import full_metric
from proxmodel.objective.separable import Separable
from proxmodel.objective.smooth import Point
from proxmodel.solvers.monitor import OVERFLOWING, Budget, Options, State, States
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


def textbook_states(point: Point, judge: Judge, options: Options, budget: Budget) -> States:
    """One state an iteration, until the judge is satisfied or the method can do no more."""
    g, constant, stopping = judge.g, judge.problem.constant, _Stopping(judge)
    long = short = np.nan
    for step in _steps(point, g, options):
        origin, point = step.origin, step.point
        budget.iterations += 1
        # FISTA has the gradient only where it steps from, so a test at x would cost a product.
        verdict = stopping.ask(point if options.solver != "fista" else origin, point)
        yield State(
            budget.iterations,
            point.x,
            point.value + step.g_value + constant,
            stopping.residual,
            origin.x,
            origin.gradient,
            step.gradient_step,
            step.metric,
            long,
            short,
            step.backtracks,
        )
        if verdict.finding != "undecided":
            return verdict
        if not (budget.left and step.length and np.abs(point.x).max(initial=0) < OVERFLOWING):
            break
        if options.solver != "fista":
            long, short = bb_steps(point.x - origin.x, point.gradient - origin.gradient)
    return judge.stationary(judge.step(Stationary(point, slice(None), full_metric(point, g))))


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


class _Stopping:
    """Decides when to ask the judge, at a cost of almost no products."""

    def __init__(self, judge: Judge) -> None:
        self._judge, self.residual = judge, np.inf
        self._metric, self._count, self._next = np.zeros(0), 0, 0
        self._least, self._least_at = np.inf, 0

    def ask(self, probe: Point, point: Point) -> Verdict:
        """Screen with `probe`, whose gradient is known, and then put `point` to the judge."""
        judge, count = self._judge, self._count + 1
        if count == 1 or (not probe.f.is_quadratic and math.log(count, 4).is_integer()):
            self._metric = full_metric(probe, judge.g)
        errors = (step := self._step(probe)).errors
        self._count, self.residual = count, errors.residual
        if errors.gap + errors.imbalance < self._least:
            self._least, self._least_at = errors.gap + errors.imbalance, count
        is_faint = errors.imbalance <= ROUNDING * errors.work
        is_level = errors.gap <= judge.tol / FAR * errors.scale
        is_blurred = (is_faint or is_level) and count >= self._least_at + 10
        if count < self._next or not (self.residual <= judge.tol or is_blurred):
            return UNDECIDED
        if probe is not point or is_blurred:
            self._next = count + 1 + count // 20
        verdict = judge.stationary(step if probe is point else self._step(point))
        if verdict.finding == "undecided" or point.f.is_quadratic:
            return verdict
        self._metric = full_metric(point, judge.g)  # it may have been many iterations old
        return judge.stationary(self._step(point))

    def _step(self, point: Point) -> ProxStep:
        return self._judge.step(Stationary(point, slice(None), self._metric))
