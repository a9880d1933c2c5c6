"""The smallest weight at which a penalty in g is zero at the optimum."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from proxmodel.composite import Composite
from proxmodel.objective.separable import Separable
from proxmodel.objective.smooth import Point, Smooth
from proxmodel.solvers.monitor import Budget, Options, outcome_of
from proxmodel.solvers.routes import solve_states
from proxmodel.solvers.start import first_point
from proxmodel.solvers.workspace import Workspace

_TOL = 1e-9  # of the solve at a large weight, whose gradient decides the threshold
_RANGE = 1e20  # the threshold is within this factor of the largest force, in any sane units
_BRACKET = 1 + 1e-10  # where bisection ends; the result is this far above, so that it is safe
_SAME = 1e-14  # two values of g that differ by this share differ by rounding


def zeroing_weight(problem_at: Callable[[float], Composite]) -> float | None:
    """The threshold for the family `problem_at(weight)`, or None if it has none.

    Above the threshold the solution no longer changes. So solve once at a large weight, and find
    the least weight at which a proximal step from that solution still leaves the penalty at zero.
    """
    problem = problem_at(1.0)
    if not problem.is_separable or problem.contradiction:
        return None
    size, workspace = problem.size, Workspace()
    single, double = Separable(size, problem.blocks), Separable(size, problem_at(2.0).blocks)

    def is_zero(x: np.ndarray) -> bool:
        return double.value(x) - single.value(x) <= _SAME * abs(single.value(x))

    def threshold(point: Point) -> float | None:
        # A step of about the size of x, so that neither x nor the step is lost in rounding.
        force, reach = np.abs(point.gradient).max(), np.abs(point.x).max()
        metric = np.full(size, force / reach if reach else 1.0)
        moved = point.x - point.gradient / metric
        return _least(
            lambda weight: is_zero(Separable(size, problem_at(weight).blocks).prox(moved, metric)),
            float(force),
        )

    with np.errstate(all="ignore"):
        point = first_point(Smooth(size, problem.smooth, problem.linear), single, None)
        weight = threshold(point) if point is not None and point.gradient.any() else None
        for _ in range(8):
            if weight is None:
                break
            weight *= 10
            problem, options = problem_at(weight), Options(tol=_TOL)
            x = outcome_of(solve_states(problem, None, options, Budget(100_000), workspace)).x
            if x is not None and is_zero(x):
                return threshold(Smooth(size, problem.smooth, problem.linear).at(x))
    return None


def _least(holds: Callable[[float], bool], guess: float) -> float | None:
    """The least weight at which `holds`, by bisection on its logarithm."""
    low, high = guess / _RANGE, guess * _RANGE
    if not 0 < guess < np.inf or holds(low) or not holds(high):
        return None
    while high > low * _BRACKET:
        middle = low * (high / low) ** 0.5
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high * _BRACKET
