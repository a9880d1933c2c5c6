"""One move: minimise the model on the working set, then search along the line to its minimiser."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from proxmodel.certify.stationary import ProxStep
from proxmodel.certify.tolerances import EPSILON, FAR
from proxmodel.linops import Array, Symmetric
from proxmodel.objective.smooth import COMPARABLE, Point
from proxmodel.solvers.monitor import Budget
from proxmodel.solvers.working_set.face_newton import predicted_step
from proxmodel.solvers.working_set.model import Aim, minimise_model
from proxmodel.solvers.working_set.model_steps import Progress

CLOSE = 1e-2  # a residual below which the face has probably been found
_FAR = 0.2  # a residual from which one step does not get close
_MIN_PREDICTED = 200  # nonzeros; with fewer, a prediction costs more than the steps it saves
_MAX_DAMPING = 1e8
_SINGLE = 1e-6  # the share of a residual that one solve in single precision can leave
_ARMIJO = 1e-4  # the share of the model's slope that a step must gain
_NOISE = 1e-14  # of the objective's terms: a rise below this is rounding
_ROUND_WORK = 1e6  # multiplications that take as long as a round does beside its gradient


class Mover:
    """Takes the moves, and remembers how stiff and how trustworthy the models have been."""

    def __init__(
        self,
        tol: float,
        work: float,
        is_small: bool,
        is_warm: bool,
        trend: list[tuple[Array, Array]],
    ) -> None:
        self._tol, self._work, self._is_small = tol, work, is_small
        self._trend = trend  # the last few solutions and their gradients, up to the start
        self.is_warm = is_warm
        self.is_far = not is_warm  # and every step so far was taken in full
        self._stiffness, self.damping, self.steps, self._has_pivoted = 1.0, 1.0, 10, False

    def advance(
        self, step: ProxStep, hessian: Symmetric, is_complete: bool, budget: Budget
    ) -> Point:
        """The next point."""
        (point, entries, metric), g, before = step.claim, step.g_here, budget.iterations
        x, gradient = point.x[entries], point.gradient[entries]
        target = _inner_target(step, self._tol, is_complete, self.is_warm)
        if hessian.preconditioner is not None and not point.f.is_quadratic:
            # Truncated Newton: far from the optimum, the model is not worth solving well.
            target = max(target, min(step.errors.residual, 1.0) ** 0.5 * step.length / 5)
        polish = is_complete and step.errors.residual < (CLOSE if self._is_small else self._tol)
        start = Progress(x, gradient, np.inf, self._stiffness, 0)
        trend, self._trend = self._trend, []
        if len(trend) > 1 and g.has_faces and np.count_nonzero(x) > _MIN_PREDICTED:
            moves = np.diff([earlier[entries] for earlier, _ in trend], axis=0)
            images = np.diff([slope[entries] for _, slope in trend], axis=0)
            if ahead := predicted_step(hessian, gradient, x, g, metric, moves, images):
                start = start._replace(x=ahead[0], gradient=ahead[1])
        # While the set or the model may change, steps that cost less than a round can save one.
        is_final = is_complete and point.f.is_quadratic
        spare = 0.0 if is_final else 3 * (self._work + _ROUND_WORK)
        is_stubborn = self._has_pivoted and is_final and step.errors.residual < CLOSE
        rows = sum(map(len, point.arguments))
        aim = Aim(target, polish, spare, self.is_warm, not self._is_small, rows, is_stubborn)
        reached = minimise_model(hessian, metric, g, start, aim, budget)
        self._has_pivoted = reached.has_pivoted
        self._stiffness = reached.stiffness if np.isfinite(reached.stiffness) else 1.0
        self.steps = max(self.steps, 2 * (budget.iterations - before))
        far, g_before = point.x.copy(), g.value(x)
        far[entries] = reached.x

        def g_change(trial: Point) -> float:
            return g.value(trial.x[entries]) - g_before

        magnitude = point.magnitude + abs(step.g_value)
        point, share = _line_search(point, point.f.at(far), entries, g_change, magnitude)
        self.damping = min(max(self.damping * (0.1 if share == 1 else 10), 1.0), _MAX_DAMPING)
        self.is_far &= share == 1 and step.errors.residual > _FAR
        return point


def _inner_target(step: ProxStep, tol: float, is_complete: bool, is_warm: bool) -> float:
    """The residual to solve the model to: loosely while the set or the model may still change."""
    is_quadratic, residual = step.claim.point.f.is_quadratic, step.errors.residual
    if not is_complete:
        return 0.1 * step.length
    share = min(0.03, residual**2 if is_quadratic else residual**0.5)
    if is_quadratic and (is_warm or step.g_here is step.g):
        share = _SINGLE  # the set is unlikely to change
    enough = 0.1 * (tol if residual > tol else tol / FAR)
    share = max(share, min(0.03, enough / residual if residual else 1.0))
    return max(share * step.length, EPSILON / 2 * step.norm)


def _line_search(
    point: Point,
    far: Point,
    entries: Array | slice,
    g_change: Callable[[Point], float],
    magnitude: float,
) -> tuple[Point, float]:
    """Backtrack from `far` until the objective falls by a share of the model's slope."""
    slope = float(point.gradient[entries] @ (far.x[entries] - point.x[entries])) + g_change(far)
    trial, share = far, 1.0
    for _ in range(60):
        change = 0.0 if point.f.is_quadratic else trial.value - point.value + g_change(trial)
        if abs(change) <= COMPARABLE * magnitude:
            change = share * slope + point.bregman_to(trial) - _NOISE * magnitude
        if change <= _ARMIJO * share * slope:
            return trial, share
        share /= 2 if share > 0.1 else 5
        trial = point.toward(far, share)
    return point, 0.0
