"""The default method for f + g: rounds of a quadratic model on a working set.

Each round takes one full gradient, picks the entries that are free or most want to move, and
minimises the second-order model of f plus g on those alone. For a quadratic f the model is exact.
"""

from __future__ import annotations

from collections.abc import Callable, Generator

import numpy as np

from proxmodel.linops import Array, Diagonal, Explicit, Symmetric
from proxmodel.objective.separable import Separable
from proxmodel.objective.smooth import Point
from proxmodel.solvers.monitor import Budget, Outcome, State
from proxmodel.solvers.stopping import MARGIN, Assessment, jacobi_metric
from proxmodel.solvers.textbook.line_search import RESOLUTION
from proxmodel.solvers.working_set.curvature import Curvature, row_curvatures
from proxmodel.solvers.working_set.face_newton import predicted_step
from proxmodel.solvers.working_set.model import minimise_model
from proxmodel.solvers.working_set.model_steps import Progress
from proxmodel.solvers.workspace import Workspace

_LEAST, _LEAST_IF_SMALL = 120, 25  # new entries a round
_GROWTH = 0.7  # the same, as a share of the free entries, if that is more
_NEARLY = 1.1  # an entry that would move under this multiple of its force may as well come too
_MAX_WHOLE = 1500  # entries
_MIN_PREDICTED = 200  # entries; with fewer, a prediction costs more than the steps it saves
_PATIENCE = 8  # rounds without progress
_SMALL_WORK = 60_000  # below this many multiplications a gradient, compiling never pays


def working_set_states(
    point: Point, g: Separable, constant: float, tol: float, budget: Budget, workspace: Workspace
) -> Generator[State, None, Outcome]:
    """One state a round, until the point is optimal or progress stops."""
    search = _Search(point, g, constant, tol, workspace.curvature)
    search.trend = workspace.trend(point.x)
    del point  # its vectors are as long as the data
    while True:
        is_optimal = search.examine()
        error, workspace.point = search.error, search.point
        yield State(budget.iterations, error.point.x, error.objective, error.residual)
        if is_optimal:
            return error.outcome("optimal")
        if not budget.left:
            return error.outcome("user_limit")
        if search.is_stalled:
            return error.outcome("stalled")
        search.advance(budget)
        workspace.point = search.point
        del error


class _Search:
    """The current point, its working set and model, and what the earlier rounds have shown."""

    error: Assessment
    hessian: Symmetric
    trend: list[Array]  # how the last few solutions moved

    def __init__(
        self, point: Point, g: Separable, constant: float, tol: float, curvature: Curvature
    ) -> None:
        self.point, self.g, self.constant, self.tol = point, g, constant, tol
        self.work = sum(term.operator.cost for term in point.f.terms)
        self.work += sum(h.array.size for h in point.hessians if isinstance(h, Explicit))
        self.curvature, self.is_small = curvature, self.work <= _SMALL_WORK
        curvature.keep_only([term.operator for term in point.f.terms])
        curvature.is_exact = self._was_exact = self.is_small
        # With tall data, or a given matrix, the whole Hessian spares all further passes.
        is_tall = g.size <= _MAX_WHOLE and self.work >= g.size**2
        self._suits_whole = is_tall and point.f.is_quadratic and not self.is_small
        self.entries, self.is_complete = np.zeros(0, np.intp), False
        self.g_value, self.decrease = g.value(point.x), np.inf
        self.stiffness, self.damping, self.steps = 1.0, 1.0, 10
        self.best_bound, self.largest, self.idle = np.inf, 0, 0

    @property
    def is_stalled(self) -> bool:
        """Whether several rounds have gained nothing, or the point is about to overflow."""
        patience = _PATIENCE * (1 if self.is_complete else 4)
        return self.idle >= patience or not self.error.bound < 1e150

    def examine(self) -> bool:
        """Say whether the point is optimal. If not, choose the working set and build its model."""
        point, g, entries = self.point, self.g, self.entries
        scores = violations(point, g)
        is_contained = np.count_nonzero(scores) == np.count_nonzero(scores[entries])
        if len(entries) and is_contained and self.damping == 1:
            # Nothing outside the last set wants to move, so its metric serves for the test.
            self._assess(self.error.g_on_entries, self.error.metric)
            if self.error.is_optimal(self.tol, self.decrease):
                return True

        if len(entries):
            del self.error  # it holds the last point, which would add to the peak memory
        last, magnitude = len(entries), point.magnitude + abs(self.g_value)
        if last < g.size or not self._suits_whole:
            least = _LEAST_IF_SMALL if self.is_small else _LEAST
            entries, self.is_complete = choose_entries(point, g, scores, least, last)
        if self._suits_whole and last and 4 * len(entries) > g.size:
            entries, self.is_complete = np.arange(g.size), True
        self.entries = entries
        del scores
        is_kept = point.f.is_quadratic and last == len(entries) == g.size
        if not is_kept or self._was_exact != self.curvature.is_exact:
            self.hessian = Diagonal(np.zeros(0))  # lets go of the last model first
            self.hessian = self.curvature.on(
                entries, point, row_curvatures(point, magnitude, self.damping), self.steps
            )
            self._was_exact = self.curvature.is_exact
        jacobi = jacobi_metric(self.hessian.diagonal(), point.gradient[entries], magnitude)
        g_here = g.restrict(entries, point.x)
        error = self._assess(g_here, g_here.tie(jacobi))

        if error.bound < self.best_bound / 2 or len(entries) > self.largest:
            self.best_bound, self.largest, self.idle = (
                error.bound,
                max(self.largest, len(entries)),
                0,
            )
        else:
            self.idle += 1
        is_close = self.is_complete and error.residual < 1e-2
        self.curvature.is_exact |= self.idle > (1 if is_close else 12)
        if self.is_complete and self.idle and self.damping == 1 and error.is_at_rounding:
            return error.is_optimal_at_last(self.tol, self.decrease)
        return self.is_complete and error.is_optimal(self.tol, self.decrease)

    def _assess(self, g_here: Separable, metric: Array) -> Assessment:
        self.error = Assessment(
            self.point, self.g, self.constant, self.entries, g_here, metric, self.g_value
        )
        return self.error

    def advance(self, budget: Budget) -> None:
        """Minimise the model on the working set, and move toward its minimiser."""
        point, error, entries, before = self.point, self.error, self.entries, budget.iterations
        x, gradient, g_here = point.x[entries], point.gradient[entries], error.g_on_entries
        target = _inner_target(error, self.tol, self.is_complete, bool(self.trend))
        polish = self.is_complete and error.residual < (1e-2 if self.is_small else self.tol)
        start = Progress(x, gradient, np.inf, self.stiffness, 0)
        if self.trend and self.g.has_faces and len(entries) > _MIN_PREDICTED:
            trend, self.trend = np.array([move[entries] for move in self.trend]), []
            if ahead := predicted_step(self.hessian, gradient, x, g_here, error.metric, trend):
                start = start._replace(x=ahead[0], gradient=ahead[1])
        # While the set or the model may change, steps that cost less than a round can save one.
        spare = 0.0 if self.is_complete and point.f.is_quadratic else 3 * (self.work + 1e6)
        reached = minimise_model(
            self.hessian, error.metric, g_here, start, target, budget, polish, spare
        )
        self.stiffness = reached.stiffness if np.isfinite(reached.stiffness) else 1.0
        self.steps = max(self.steps, 2 * (budget.iterations - before))

        far, g_before = point.x.copy(), g_here.value(x)
        far[entries] = reached.x

        def g_change(trial: Point) -> float:
            return g_here.value(trial.x[entries]) - g_before

        magnitude = point.magnitude + abs(self.g_value)
        self.point, share = _line_search(point, point.f.at(far), entries, g_change, magnitude)
        self.g_value = self.g.value(self.point.x)
        self.damping = max(self.damping / 10, 1.0) if share == 1 else min(self.damping * 10, 1e8)
        self.decrease = point.value - self.point.value - g_change(self.point)
        if share < 1 and self.decrease > RESOLUTION * magnitude:
            self.decrease = np.inf  # a shortened step has not settled, and its zeros are not exact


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
    count = int(np.count_nonzero(chosen))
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


def _inner_target(error: Assessment, tol: float, is_complete: bool, is_warm: bool) -> float:
    """The residual to solve the model to: loosely while the set or the model may still change."""
    is_quadratic = error.point.f.is_quadratic
    if not is_complete:
        return 0.1 * error.step
    share = min(0.03, error.residual**2 if is_quadratic else error.residual**0.5)
    if is_quadratic and (is_warm or error.g_on_entries is error.g):
        share = 1e-6  # the set is unlikely to change, so go as far as single precision allows
    enough = 0.1 * tol if error.residual > tol else 0.1 * MARGIN * tol
    share = max(share, min(0.03, enough / error.residual if error.residual else 1.0))
    return max(share * error.step, 1e-16 * error.norm)


def _line_search(
    point: Point, far: Point, entries: Array, g_change: Callable[[Point], float], magnitude: float
) -> tuple[Point, float]:
    """Backtrack from `far` until the objective falls by a share of the model's slope."""
    slope = float(point.gradient[entries] @ (far.x[entries] - point.x[entries])) + g_change(far)
    trial, share = far, 1.0
    for _ in range(60):
        change = 0.0 if point.f.is_quadratic else trial.value - point.value + g_change(trial)
        if abs(change) <= RESOLUTION * magnitude:
            change = share * slope + point.bregman_to(trial) - 1e-14 * magnitude
        if change <= 1e-4 * share * slope:
            return trial, share
        share /= 2 if share > 0.1 else 5
        trial = point.toward(far, share)
    return point, 0.0
