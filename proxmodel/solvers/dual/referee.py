"""When to put a point of the dual to the judge."""

from __future__ import annotations

from functools import partial

import numpy as np

from proxmodel.certify.claims import UNDECIDED
from proxmodel.certify.judge import Judge
from proxmodel.certify.tolerances import FAR
from proxmodel.solvers.dual.problem import Dual, Pair, Reading
from proxmodel.solvers.monitor import Budget, LateState, State, States

_RETRY = 3.0  # after a refusal, the error must fall by this factor before the judge is asked again


class Referee:
    """Reads each pair, and asks for a `verdict` when its error is under the `bar`."""

    def __init__(self, dual: Dual, judge: Judge) -> None:
        self._dual, self._judge, self.bar, self.verdict = dual, judge, judge.tol, UNDECIDED
        self._best: Pair | None = None
        self._least = np.inf

    @property
    def is_stuck(self) -> bool:
        """Whether the judge refuses a pair whose gap is far too small to be the cause."""
        return self.bar < self._judge.tol / FAR**2

    def read(self, pair: Pair) -> Reading:
        """The objective and the error; the judge's own, if it was asked."""
        reading = self._dual.reading(pair)
        if reading.residual < self._least:
            self._least, self._best = reading.residual, pair
        if not reading.residual < self.bar:
            return reading
        self.verdict = self._judge.candidate(self._dual.candidate(pair))
        self.bar = reading.residual / _RETRY
        return Reading(self.verdict.objective, self.verdict.residual)

    def state(self, iteration: int, pair: Pair, reading: Reading) -> State:
        """The state to show. Its point is settled into g only if someone reads it."""
        if self.verdict.is_final and self.verdict.x is not None:
            return State(iteration, self.verdict.x, *reading)
        return LateState(iteration, partial(self._dual.point, pair), *reading)

    def conclusion(self, budget: Budget) -> States:
        """The verdict on the best pair, if it may pass or another route may start from it."""
        if self._best is None or not (budget.left or self._least <= self._judge.tol):
            return UNDECIDED
        verdict = self._judge.candidate(self._dual.candidate(self._best))
        if verdict.is_final and verdict.x is not None:
            yield State(budget.iterations, verdict.x, verdict.objective, verdict.residual)
        return verdict
