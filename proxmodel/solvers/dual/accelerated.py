"""Accelerated proximal steps on the dual, for short rows such as the differences of an image.

The response to the last multipliers is a poor point: it is rough where the solution is flat. A
weighted mean of all the responses so far has a much smaller error, and costs no product.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from proxmodel.linops import Array
from proxmodel.solvers.dual.momentum_kernel import CompiledSteps, suits_kernel
from proxmodel.solvers.dual.prices import prox_seconds, response_seconds
from proxmodel.solvers.dual.problem import Dual
from proxmodel.solvers.dual.progress import LONGEST, Progress, Stride

_ENTRY, _ROW, _STEP = 2e-9, 6e-9, 3e-5  # seconds for a step: each nonzero, each row, and fixed
_FUSED = 1.8  # how many times quicker the compiled loop is
_UNKNOWN_SPREAD = 1e3  # ‖y*‖²_U over the objective; along a chain of constraints, y adds up
_POWER_STEPS = 8
_MARGIN = 1.1  # on the largest eigenvalue, which a few power steps underestimate
_LOOK = 10  # the fewest steps between two looks at the gap
_MEMORY = 6.0  # the newest response has this many times its plain share in the mean


def step_seconds(dual: Dual) -> float:
    """One step."""
    passes = _ENTRY * dual.operator.cost + _ROW * (dual.size + dual.problem.size)
    if suits_kernel(dual):
        return passes / _FUSED
    return _STEP + passes + prox_seconds(dual) + response_seconds(dual)


def expected_steps(dual: Dual, tol: float) -> float:
    """From the method's bound: its error after k steps is about ‖y*‖²_U/k².

    A bounded domain of g limits ‖y*‖, and what one step gains stands for the objective.
    """
    pair = dual.pair(np.zeros(dual.size))
    u = dual.metric(pair.x)
    near = dual.g.prox(pair.z / u, u)
    far = dual.g.prox(pair.z / (u * tol), u * tol)
    gain = float(near @ pair.z) - dual.g.value(near) - float(near @ (u * near)) / 2
    spread = float(far @ (u * far)) / gain if gain > 0 else 0.0
    is_bounded = spread < 0.01 / tol**2
    return _LOOK + ((spread if is_bounded else _UNKNOWN_SPREAD) / tol) ** 0.5


def accelerated_strides(dual: Dual, y: Array, progress: Progress) -> Iterator[Stride]:
    """FISTA in the Jacobi metric, restarted when its momentum points uphill."""
    u = dual.metric(dual.rest.centre)
    u = u * (_MARGIN * _largest_eigenvalue(dual, u))
    steps = CompiledSteps.of(dual, y, u, _MEMORY) or Steps(dual, y, u, _MEMORY)
    seconds, taken = step_seconds(dual), 0
    while True:
        # A look costs several steps, so it waits for much of the work that seems to be left.
        wanted = min(max(progress.forecast / seconds, taken / 10), taken)
        count = int(min(max(_LOOK, min(wanted, LONGEST / seconds)), progress.steps_left))
        y, taken = steps.take(count), taken + count
        yield Stride(dual.blended(dual.pair(y), steps.mean), count, count * seconds)


class Steps:
    """The steps for any g, and the `mean` of the responses since the last restart."""

    def __init__(self, dual: Dual, y: Array, u: Array, memory: float) -> None:
        self._dual, self._u, self._memory = dual, u, memory
        self._y, self._ahead, self._age = y, y, 0
        self.mean, self._held = np.zeros(dual.problem.size), np.zeros(len(dual.flat))

    def take(self, count: int) -> Array:
        """That many steps, and the multipliers after them."""
        dual, u, y, ahead = self._dual, self._u, self._y, self._ahead
        for age in range(self._age + 1, self._age + count + 1):
            x = dual.rest.response(dual.operator.rmatvec(ahead))
            self.mean += (x - self.mean) * (self._memory / (age + self._memory - 1))
            v, last, origin = ahead + (dual.operator.matvec(x) + dual.offset) / u, y, ahead
            if len(dual.flat):
                y, self._held = dual.balanced.solve(v, u, self._held)
            else:
                y = dual.g.prox(v, u)
            ahead = y + (age - 1) / (age + 2) * (y - last)
        is_uphill = float(((origin - y) * u) @ (y - last)) > 0
        self._y, self._ahead, self._age = (y, y, 0) if is_uphill else (y, ahead, age)
        return y


def _largest_eigenvalue(dual: Dual, u: Array) -> float:
    """Of U⁻¹∇²f, where no block holds any entry. It is at least 1 for the Jacobi metric."""
    v, root, largest = np.random.default_rng(0).random(dual.size) - 0.5, np.sqrt(u), 1.0
    for _ in range(_POWER_STEPS):
        v /= float(np.linalg.norm(v)) or 1.0
        v = dual.operator.matvec(dual.rest.give * dual.operator.rmatvec(v / root)) / root
        largest = max(largest, float(np.linalg.norm(v)))
    return largest
