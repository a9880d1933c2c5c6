"""Gradient steps on a quadratic model plus g: DBB first, then momentum when DBB is slow.

Everything happens in Jacobi-scaled coordinates, that is with metrics U = diag(u)·D, and the
model's decrease is bounded without evaluating g: F(x⁺) − F(x) ≤ ½sᵀHs − ‖s‖²_U.
`kernels.py` has the same steps as compiled loops.
"""

from __future__ import annotations

import time
from typing import NamedTuple

import numpy as np

from proxmodel.linops import Array, Symmetric
from proxmodel.objective.separable import Separable

DBB_STEPS = 12  # before momentum takes over
MEMORY = 8  # of the non-monotone test
MU = 0.3  # the paper's μ over mean(s²), which makes it free of units
SOFTENING = 0.95  # a step; the curvature that matters falls as entries come to rest
SLACK = 1e-5  # by which single precision may overstate a curvature


class Progress(NamedTuple):
    """Where some steps ended."""

    x: Array
    gradient: Array
    residual: float  # ‖U(x⁺ − x)‖ in the norm of D⁻¹, at the last step
    stiffness: float  # the largest curvature met, over D
    steps: int
    has_pivoted: bool = False


def gradient_steps(
    hessian: Symmetric,
    jacobi: Array,
    g: Separable,
    start: Progress,
    target: float,
    max_steps: int,
    dbb_steps: int,
    deadline: float = np.inf,
) -> Progress:
    """Step from `start` until the residual is at most `target`."""
    reached = _dbb(hessian, jacobi, g, start, target, min(dbb_steps, max_steps))
    if reached.residual <= target or reached.steps >= max_steps:
        return reached
    return _momentum(hessian, jacobi, g, reached, target, max_steps, deadline)


def _growth(sy: float, length: float) -> float:
    """The factor on the metric after a refused step: enough for the curvature that it met."""
    return sy / length if sy > 1.5 * length > 0 else 1.5


def _dbb(
    hessian: Symmetric, jacobi: Array, g: Separable, start: Progress, target: float, max_steps: int
) -> Progress:
    x, gradient, residual, stiffness, steps = *start[:4], 0
    u, heights = np.full(len(x), stiffness), [0.0]
    for steps in range(1, max_steps + 1):  # noqa: B007
        metric = g.tie(u * jacobi)
        trial = g.prox(x - gradient / metric, metric)
        s = trial - x
        y = hessian.apply(s)
        pull, sy = metric * s, float(s @ y)
        length = float(s @ pull)
        change = sy / 2 - length
        if not change <= max(heights) - length / 4:
            u *= _growth(sy, length)
            continue
        x, gradient = trial, gradient + y
        heights = [*(height - change for height in heights[-MEMORY:]), 0.0]
        residual = float(pull @ (pull / jacobi)) ** 0.5
        squares = s * s * jacobi
        ss = float(squares.sum())
        if residual <= target or not (sy > 0 and ss > 0):
            break
        low, high, mu = sy / ss, float(y @ (y / jacobi)) / sy, MU * ss / len(x)
        u = np.minimum(np.maximum((s * y + mu * u) / (squares + mu), low), high)
        stiffness = max(stiffness, low)
    return Progress(x, gradient, residual, stiffness, steps)


def _momentum(
    hessian: Symmetric,
    jacobi: Array,
    g: Separable,
    start: Progress,
    target: float,
    max_steps: int,
    deadline: float,
) -> Progress:
    x, gradient, residual, stiffness, steps = start[:5]
    ahead, ahead_gradient, t = x, gradient, 1.0
    while steps < max_steps and time.perf_counter() < deadline:
        steps += 1
        metric = stiffness * jacobi
        trial = g.prox(ahead - ahead_gradient / metric, metric)
        s = trial - ahead
        y = hessian.apply(s)
        pull, sy = metric * s, float(s @ y)
        length = float(s @ pull)
        if not sy <= length * (1 + SLACK):
            stiffness *= _growth(sy, length)
            continue
        move, trial_gradient = trial - x, ahead_gradient + y
        if float(pull @ move) < 0:  # momentum points uphill: restart
            t = 1.0
        t_next = (1 + (1 + 4 * t * t) ** 0.5) / 2
        share = (t - 1) / t_next
        ahead = trial + share * move
        ahead_gradient = trial_gradient + share * (trial_gradient - gradient)
        x, gradient, t = trial, trial_gradient, t_next
        residual = (stiffness * length) ** 0.5
        if residual <= target:
            break
        stiffness *= SOFTENING
    return Progress(x, gradient, residual, stiffness, steps)
