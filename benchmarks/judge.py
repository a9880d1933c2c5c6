"""Decides whether a point is accurate, by the benchmark's own arithmetic."""

from typing import Any

import numpy as np

from benchmarks.datasets import Array
from benchmarks.models import Model

ACCURACY = 1e-6


class Judge:
    """Holds the best known objective of a model: a number, or one for each point of a path."""

    def __init__(self, model: Model, best: Any = np.inf) -> None:
        self.model, self.best = model, np.asarray(best, dtype=float)

    def consider(self, point: Array) -> None:
        """Lower the best known objective if the point, made exactly feasible, beats it."""
        if not np.isfinite(point).all():
            return
        with np.errstate(all="ignore"):
            feasible = self.model.repair(point)
            if self.model.violation(feasible) <= 1e-11:
                self.best = np.fmin(self.best, self.model.objective(feasible))

    def error(self, point: Array) -> float:
        """The larger of the violation and the relative distance from the best known objective.

        The distance counts on both sides, as a slightly infeasible point can undercut the optimum.
        """
        if not (np.isfinite(point).all() and np.isfinite(self.best).all()):
            return np.inf
        distance = np.max(np.abs(self.model.objective(point) / self.best - 1))
        return float(max(distance, self.model.violation(point)))

    def accepts(self, point: Array) -> bool:
        return self.error(point) <= ACCURACY
