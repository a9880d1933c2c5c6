"""The default method for f + g: rounds of a quadratic model on a working set.

Each round takes one full gradient, picks the entries that are free or most want to move, and
minimises the second-order model of f plus g on those alone. For a quadratic f the model is exact.
"""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from proxmodel.linops import Array, Explicit
from proxmodel.solvers.curvature import row_curvatures
from proxmodel.solvers.line_search import RESOLUTION
from proxmodel.solvers.model import minimise_model
from proxmodel.solvers.model_steps import Progress
from proxmodel.solvers.monitor import Budget, Outcome, State
from proxmodel.solvers.separable import Separable
from proxmodel.solvers.smooth import Point
from proxmodel.solvers.stopping import MARGIN, Assessment, jacobi_metric
from proxmodel.solvers.workspace import Workspace

_LEAST, _LEAST_IF_SMALL = 120, 25  # new entries a round
_GROWTH = 0.7  # the same, as a share of the free entries, if that is more
_NEARLY = 1.1  # an entry that would move under this multiple of its force may as well come too
_PATIENCE = 8  # rounds without progress
_SMALL_WORK = 60_000  # below this many multiplications a gradient, compiling never pays


def working_set_states(
    point: Point, g: Separable, constant: float, tol: float, budget: Budget, workspace: Workspace
) -> Generator[State, None, Outcome]:
    """One state a round, until the point is optimal or progress stops."""
    f, curvature = point.f, workspace.curvature
    curvature.keep_only([term.operator for term in f.terms])
    work = sum(term.operator.cost for term in f.terms)
    work += sum(h.array.size for h in point.hessians if isinstance(h, Explicit))
    is_small, entries = work <= _SMALL_WORK, np.zeros(0, np.intp)
    curvature.is_exact = is_small
    reached = Progress(point.x, point.x, np.inf, 1.0, 0)
    damping, decrease, steps, g_value = 1.0, np.inf, 10, g.value(point.x)
    best_bound, largest, idle = np.inf, 0, 0
    error: Assessment | None = None
    while True:
        scores = violations(point, g)
        if (
            error is not None
            and damping == 1
            and np.count_nonzero(scores) == np.count_nonzero(scores[entries])
        ):
            # Nothing outside the last set wants to move, so its metric serves for the test.
            error = Assessment(
                point, g, constant, entries, error.g_on_entries, error.metric, g_value
            )
            if error.is_optimal(tol, decrease):
                workspace.point = point
                yield State(budget.iterations, point.x, error.objective, error.residual)
                return error.outcome("optimal")
        entries, is_complete = choose_entries(
            point, g, scores, _LEAST_IF_SMALL if is_small else _LEAST, len(entries)
        )
        x, gradient = point.x[entries], point.gradient[entries]
        g_here, magnitude = g.restrict(entries, point.x), point.magnitude + abs(g_value)
        hessian = curvature.on(entries, point, row_curvatures(point, magnitude, damping), steps)
        jacobi = g_here.tie(jacobi_metric(hessian.diagonal(), gradient, magnitude))
        error = Assessment(point, g, constant, entries, g_here, jacobi, g_value)

        is_better = error.bound < best_bound / 2 or len(entries) > largest
        best_bound = error.bound if is_better else best_bound
        largest, idle = max(largest, len(entries)), 0 if is_better else idle + 1
        curvature.is_exact |= idle > (1 if is_complete and error.residual < 1e-2 else 12)
        is_optimal = is_complete and (
            error.is_optimal(tol, decrease)
            or (
                idle > 0
                and damping == 1
                and error.is_at_rounding
                and error.is_optimal_at_last(tol, decrease)
            )
        )
        workspace.point = point
        yield State(budget.iterations, point.x, error.objective, error.residual)
        if is_optimal:
            return error.outcome("optimal")
        if not budget.left:
            return error.outcome("user_limit")
        if idle >= _PATIENCE * (1 if is_complete else 4) or not error.bound < 1e150:
            return error.outcome("stalled")

        target = _inner_target(error, tol, is_complete, f.is_quadratic)
        polish = is_complete and error.residual < (1e-2 if is_small else tol)
        stiffness = reached.stiffness if np.isfinite(reached.stiffness) else 1.0
        start, before = Progress(x, gradient, np.inf, stiffness, 0), budget.iterations
        reached = minimise_model(hessian, jacobi, g_here, start, target, budget, polish, work)
        steps = max(steps, 2 * (budget.iterations - before))

        far = point.x.copy()
        far[entries] = reached.x
        slope = float(gradient @ (reached.x - x)) + g_here.value(reached.x) - g_here.value(x)
        landed, share = _line_search(point, f.at(far), slope, magnitude, g, g_value)
        damping = max(damping / 10, 1.0) if share == 1 else min(damping * 10, 1e8)
        decrease, g_value = point.value - landed.value + g_value, g.value(landed.x)
        decrease -= g_value
        if share < 1 and decrease > RESOLUTION * magnitude:
            decrease = np.inf  # a shortened step has not settled, and its zeros are not exact
        point = landed


def violations(point: Point, g: Separable) -> Array:
    """How much each entry wants to move; a lot, for all anyone knows, if g has no faces."""
    return g.violation(point.x, -point.gradient) if g.has_faces else np.ones(g.size)


def choose_entries(
    point: Point, g: Separable, scores: Array, least: int, last: int
) -> tuple[Array, bool]:
    """The free entries and the worst violators, and whether that is every violator."""
    if not g.has_faces or not g.blocks or g.size <= least:
        return np.arange(g.size), True
    chosen = g.free(point.x)
    count = np.count_nonzero(chosen)
    is_full = count > 0.9 * last > 0  # the last set was far too small
    room = max(least, int(_GROWTH * count * (2 if is_full else 1)))
    violators = _worst(scores, chosen, room)
    chosen[violators] = True
    if 0 < len(violators) < room // 2:
        spare = min(room - len(violators), 10 + count // 4)
        chosen[_worst(g.violation(point.x, -_NEARLY * point.gradient), chosen, spare)] = True
    chosen[0] |= count + len(violators) == 0
    return np.flatnonzero(chosen), len(violators) < room


def _worst(scores: Array, excluded: Array, count: int) -> Array:
    """About `count` entries with the largest positive scores; ties stay together."""
    candidates = np.flatnonzero((scores > 0) > excluded)
    if len(candidates) <= count:
        return candidates
    scores = scores[candidates]
    return candidates[scores >= np.partition(scores, -count)[-count]]


def _inner_target(error: Assessment, tol: float, is_complete: bool, is_quadratic: bool) -> float:
    """The residual to solve the model to: loosely while the set or the model may still change."""
    if not is_complete:
        return 0.1 * error.step
    share = min(0.03, error.residual**2 if is_quadratic else error.residual**0.5)
    enough = 0.1 * tol if error.residual > tol else 0.1 * MARGIN * tol
    share = max(share, min(0.03, enough / error.residual if error.residual else 1.0))
    return max(share * error.step, 1e-16 * error.norm)


def _line_search(
    point: Point, far: Point, slope: float, magnitude: float, g: Separable, g_value: float
) -> tuple[Point, float]:
    """Backtrack from `far` until the objective falls by a share of the model's slope."""
    trial, share = far, 1.0
    for _ in range(60):
        change = 0.0
        if not point.f.is_quadratic:
            change = trial.value - point.value + g.value(trial.x) - g_value
        if abs(change) <= RESOLUTION * magnitude:
            change = share * slope + point.bregman_to(trial) - 1e-14 * magnitude
        if change <= 1e-4 * share * slope:
            return trial, share
        share /= 2 if share > 0.1 else 5
        trial = point.toward(far, share)
    return point, 0.0
