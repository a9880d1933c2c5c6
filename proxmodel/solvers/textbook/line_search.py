"""The proximal gradient step, with the paper's non-monotone backtracking."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from proxmodel.certify.tolerances import RESOLUTION, ZERO
from proxmodel.linalg.precision import HUGE
from proxmodel.linops import Array
from proxmodel.objective.separable import Separable
from proxmodel.objective.smooth import COMPARABLE, Point


class Step(NamedTuple):
    """One step: origin.x → gradient_step = x − U⁻¹∇f(x) → point.x = prox_{g,U}(gradient_step)."""

    origin: Point
    gradient_step: Array
    point: Point
    g_value: float
    metric: Array
    length: float  # ‖x⁺ − x‖²_U
    backtracks: int


def backtrack(
    origin: Point, g: Separable, metric: Array, beta: float, accept: Callable[[Step], bool]
) -> Step | None:
    """Scale the metric by β until `accept` takes the step. None if the step collapses first."""
    backtracks = 0
    while metric.max() < HUGE**3:
        gradient_step = origin.x - origin.gradient / metric
        x = g.prox(gradient_step, metric)
        s = x - origin.x
        length = float(s @ (metric * s))
        step = Step(origin, gradient_step, origin.f.at(x), g.value(x), metric, length, backtracks)
        if np.isfinite(step.point.value + length) and accept(step):
            return step
        metric, backtracks = beta * metric, backtracks + 1
    return None


class NonMonotoneTest:
    """F(x⁺) ≤ max(the last `memory` objectives) − ½‖x⁺ − x‖²_U."""

    def __init__(self, memory: int, g_value: float) -> None:
        self.memory, self.g_value = memory, g_value
        # The objectives are kept as heights above the newest, which no large constant can blur.
        self.heights = [0.0]

    def __call__(self, step: Step) -> bool:
        change = step.point.value - step.origin.value + (step.g_value - self.g_value)
        if abs(change) < COMPARABLE * (step.origin.magnitude + abs(self.g_value)):
            change = step.origin.bregman_to(step.point) - step.length
        if not change <= max(self.heights) - step.length / 2:
            return False
        self.heights = [*(height - change for height in self.heights), 0.0][-self.memory :]
        self.g_value = step.g_value
        return True


def is_majorised(step: Step) -> bool:
    """f(x⁺) ≤ f(x) + ∇f(x)ᵀ(x⁺ − x) + ½‖x⁺ − x‖²_U, the test of FISTA and plain gradient."""
    origin, point = step.origin, step.point
    excess = point.value - origin.value - float(origin.gradient @ (point.x - origin.x))
    if abs(excess) < COMPARABLE * origin.magnitude:
        excess = origin.bregman_to(point)
    blur = RESOLUTION**2 * float(point.x @ (step.metric * point.x))  # a step of a few last digits
    return excess <= step.length / 2 * (1 + ZERO) + blur
