"""The textbook methods, each a generator of steps. `variable_metric` is the paper's Algorithm 2."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from proxmodel.errors import DataError
from proxmodel.linalg.precision import HUGE
from proxmodel.linops import Array
from proxmodel.objective.separable import Separable
from proxmodel.objective.smooth import Point
from proxmodel.solvers.textbook.line_search import NonMonotoneTest, Step, backtrack, is_majorised
from proxmodel.solvers.textbook.metrics import MetricRule


def variable_metric(
    point: Point, g: Separable, metric: Array, rule: MetricRule, memory: int, beta: float
) -> Iterator[Step]:
    """xᵏ⁺¹ = prox_{g,Uᵏ}(xᵏ − (Uᵏ)⁻¹∇f(xᵏ)), with Uᵏ from `rule` and a non-monotone search."""
    decreases = NonMonotoneTest(memory, g.value(point.x))
    while step := backtrack(point, g, metric, beta, decreases):
        yield step
        s, y = step.point.x - point.x, step.point.gradient - point.gradient
        metric = g.tie(_as_metric(rule.update(s, y, step.metric.copy()), rule, len(s)))
        point = step.point


def fista(point: Point, g: Separable, metric: Array, beta: float) -> Iterator[Step]:
    """Beck and Teboulle's accelerated method: each step starts beyond the last point."""
    ahead, t = point, 1.0
    while step := backtrack(ahead, g, metric, beta, is_majorised):
        yield step
        t_next = (1 + np.sqrt(1 + 4 * t * t)) / 2
        ahead = step.point.toward(point, (1 - t) / t_next)
        if not np.isfinite(ahead.value):  # momentum left the domain of f
            ahead, t_next = step.point, 1.0
        point, metric, t = step.point, step.metric, t_next


def first_metric(point: Point) -> Array:
    """A multiple of the identity: the curvature of f along its gradient."""
    direction = point.gradient if point.gradient.any() else np.ones(point.f.size)
    length = float(np.linalg.norm(direction))
    curvature = 0.0
    for term, hessian in zip(point.f.terms, point.hessians, strict=True):
        image = term.operator.matvec(direction / length)
        curvature += float(image @ hessian.apply(image))
    if not 1 / HUGE < curvature < np.inf:
        curvature = length / (float(np.linalg.norm(point.x)) or 1.0)
    return np.full(point.f.size, curvature)


def _as_metric(proposal: Array | float, rule: MetricRule, size: int) -> Array:
    metric = np.asarray(proposal, dtype=float)
    if metric.shape not in ((), (size,)) or not metric.min() > 0:
        raise DataError(
            f"{type(rule).__name__}.update returned {np.array2string(metric, threshold=6)}, "
            f"which is not a metric. Return one positive number, or {size} of them."
        )
    return metric if metric.ndim else np.full(size, metric)
