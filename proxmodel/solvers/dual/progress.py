"""What the inner methods report, and a forecast of the work that is left."""

from __future__ import annotations

import math
from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from proxmodel.solvers.dual.problem import Pair
from proxmodel.solvers.monitor import Budget

LONGEST = 0.3  # seconds of work in a stride, so that a time limit or an interrupt is soon felt


class Stride(NamedTuple):
    """Some steps of a method, and where they ended."""

    pair: Pair
    steps: int
    seconds: float  # a count of work, in the unit of `Costs`


class Progress:
    """One method's error against its work. The method steers by it, and so does the route."""

    def __init__(self, tol: float, budget: Budget) -> None:
        self.tol, self._budget = tol, budget
        self.residual, self.seconds = np.inf, 0.0
        self._times, self._least = [0.0], [np.inf]

    @property
    def steps_left(self) -> int:
        """The most steps that the next stride may take."""
        return max(self._budget.left, 1)

    def inner_budget(self, most: float) -> Budget:
        """The same limits and at `most` so many steps, for a method that counts its own."""
        steps = int(min(self.steps_left, most))
        return Budget(steps, self._budget.time_limit, started=self._budget.started)

    def note(self, stride: Stride, residual: float) -> None:
        """Record a stride, and the error at its end."""
        self.residual, self.seconds = (
            max(residual, np.finfo(float).tiny),
            self.seconds + stride.seconds,
        )
        self._times.append(self.seconds)
        self._least.append(min(self._least[-1], self.residual))

    @property
    def forecast(self) -> float:
        """The work still needed, if the error goes on falling as the same power of the work."""
        half = bisect_right(self._times, self.seconds / 2) - 1
        then, now = self._least[half], self._least[-1]
        if half == 0 or then == np.inf:
            return 0.0
        if not now < then:
            return np.inf
        power = math.log(then / now) / math.log(self.seconds / self._times[half])
        return self.seconds * float(np.expm1(max(math.log(now / self.tol), 0.0) / power))
