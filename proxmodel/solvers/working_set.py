"""The default method for f + g: rounds of a quadratic model on a working set.

Each round takes one full gradient, picks the entries that are free or most want to move, and
minimises the second-order model of f plus g on those alone. For a quadratic f the model is exact.
"""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from proxmodel.linops import Array
from proxmodel.solvers.curvature import Curvature, row_curvatures
from proxmodel.solvers.line_search import RESOLUTION
from proxmodel.solvers.model import minimise_model
from proxmodel.solvers.model_steps import Progress
from proxmodel.solvers.monitor import Budget, Outcome, State
from proxmodel.solvers.separable import Separable
from proxmodel.solvers.smooth import Point
from proxmodel.solvers.stopping import MARGIN, Assessment, jacobi_metric

_GROWTH = 0.7  # new entries a round, as a share of the free ones
_PATIENCE = 8  # rounds without progress
_SMALL_WORK = 60_000  # below this many multiplications a gradient, compiling never pays


def working_set_states(
    point: Point, g: Separable, constant: float, tol: float, budget: Budget, curvature: Curvature
) -> Generator[State, None, Outcome]:
    """One state a round, until the point is optimal or progress stops."""
    f = point.f
    compiled = sum(term.operator.cost for term in f.terms) > _SMALL_WORK
    stiffness, damping, decrease = 1.0, 1.0, np.inf
    best_bound, largest, idle = np.inf, 0, 0
    while True:
        entries, is_complete = choose_entries(point, g, 100 if compiled else 25)
        x, gradient, g_value = point.x[entries], point.gradient[entries], g.value(point.x)
        g_here = g.restrict(entries, point.x)
        magnitude = point.magnitude + abs(g_value)
        hessian = curvature.on(entries, point, row_curvatures(point, magnitude, damping))
        jacobi = g_here.tie(jacobi_metric(hessian.diagonal(), gradient, magnitude))
        error = Assessment(point, g, constant, entries, g_here, jacobi)

        is_better = error.bound < best_bound / 2 or len(entries) > largest
        best_bound = error.bound if is_better else best_bound
        largest, idle = max(largest, len(entries)), 0 if is_better else idle + 1
        is_optimal = is_complete and (
            error.is_optimal(tol, decrease)
            or (
                idle > 0
                and damping == 1
                and error.is_at_rounding
                and error.is_optimal_at_last(tol, decrease)
            )
        )
        yield State(budget.iterations, point.x, error.objective, error.residual)
        if is_optimal:
            return error.outcome("optimal")
        if not budget.left:
            return error.outcome("user_limit")
        if idle >= _PATIENCE * (1 if is_complete else 4) or not error.bound < 1e150:
            return error.outcome("stalled")

        target, exact = _inner_target(error, tol, is_complete, f.is_quadratic)
        start = Progress(x, gradient, np.inf, stiffness, 0)
        reached = minimise_model(hessian, jacobi, g_here, start, target, budget, exact, compiled)
        stiffness = reached.stiffness if np.isfinite(reached.stiffness) else 1.0

        far = point.x.copy()
        far[entries] = reached.x
        slope = float(gradient @ (reached.x - x)) + g.value(far) - g_value
        landed, share = _line_search(point, f.at(far), g, slope, magnitude)
        damping = max(damping / 10, 1.0) if share == 1 else min(damping * 10, 1e8)
        decrease = point.value + g_value - landed.value - g.value(landed.x)
        if share < 1 and decrease > RESOLUTION * magnitude:
            decrease = np.inf  # a shortened step has not settled, and its zeros are not exact
        point = landed


def choose_entries(point: Point, g: Separable, least: int) -> tuple[Array, bool]:
    """The free entries and the worst violators, and whether that is every violator."""
    if not g.has_faces or not g.blocks or g.size <= least:
        return np.arange(g.size), True
    scores = g.violation(point.x, -point.gradient)
    free = g.face(point.x).free
    violators = np.flatnonzero((scores > 0) & ~free)
    room = max(least, int(_GROWTH * np.count_nonzero(free)))
    is_complete = len(violators) <= room
    if not is_complete:
        scores = scores[violators]
        violators = violators[scores >= np.partition(scores, -room)[-room]]
    chosen = free.copy()
    chosen[violators] = True
    if not chosen.any():
        chosen[0] = True
    return np.flatnonzero(chosen), is_complete


def _inner_target(
    error: Assessment, tol: float, is_complete: bool, is_quadratic: bool
) -> tuple[float, bool]:
    """The residual to solve the model to, and whether this round may be the last."""
    if not is_complete:
        return 0.1 * error.step, False
    share = min(0.03, error.residual) if is_quadratic else min(0.03, error.residual**0.5)
    enough = 0.1 * tol if error.residual > tol else 0.1 * MARGIN * tol
    share = max(share, min(0.03, enough / error.residual if error.residual else 1.0))
    return max(share * error.step, 1e-16 * error.norm), error.residual < 1e-2


def _line_search(
    point: Point, far: Point, g: Separable, slope: float, magnitude: float
) -> tuple[Point, float]:
    """Backtrack from `far` until the objective falls by a share of the model's slope."""
    before, trial, share = point.value + g.value(point.x), far, 1.0
    for _ in range(60):
        change = trial.value + g.value(trial.x) - before
        if abs(change) <= RESOLUTION * magnitude or point.f.is_quadratic:
            change = share * slope + point.bregman_to(trial) - RESOLUTION * 1e-4 * magnitude
        if change <= 1e-4 * share * slope or (point.f.is_quadratic and np.isfinite(change)):
            return trial, share
        share /= 2 if share > 0.1 else 5
        trial = point.toward(far, share)
    return point, 0.0
