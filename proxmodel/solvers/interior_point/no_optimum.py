"""Look for the proof that a programme is infeasible or unbounded, starting from the engine's hint.

Two plainer programmes help where the hint is not enough. The point deepest inside the cones is
feasible if any point is, and the steepest ray falls if any ray does.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from functools import cached_property
from itertools import islice

import numpy as np
import scipy.sparse as sp

from proxmodel.certify.claims import UNDECIDED, Descent, Separation, Verdict
from proxmodel.certify.judge import Judge
from proxmodel.certify.tolerances import FAR, ROUNDING
from proxmodel.linalg.least_norm import least_norm
from proxmodel.linops import Array
from proxmodel.solvers.interior_point.engines import (
    MAX_STEPS,
    AnchoredClarabel,
    Answer,
    EngineFailure,
)
from proxmodel.solvers.interior_point.rays import FAINTEST, descent_directions, separating_duals
from proxmodel.solvers.interior_point.scaled import Scaled
from proxmodel.solvers.interior_point.watch import Watcher
from proxmodel.solvers.monitor import Budget

_MARGIN = 1e-3  # a point is deep enough once its error is this share of its depth


def separation(scaled: Scaled, duals: Array, judge: Judge, tries: int | None = None) -> Verdict:
    """The verdict on these duals as a contradiction."""
    for version in islice(separating_duals(scaled, duals), tries):
        slopes = scaled.program.slopes(None, scaled.duals(version))
        if (verdict := judge.separation(Separation(slopes))) is not UNDECIDED:
            return verdict
    return UNDECIDED


class NoOptimum:
    """The search for one scaled programme. Each of the two plainer ones is solved at most once."""

    def __init__(self, scaled: Scaled, judge: Judge, budget: Budget) -> None:
        self.scaled, self.judge, self.budget = scaled, judge, budget

    def verdict(self, ray: Array) -> Verdict:
        """Infeasible or unbounded, if either can be shown. `ray` is a first guess at a descent."""
        judge, budget = self.judge, self.budget
        try:
            if self._deepest.hint == "infeasible" or self._feasible_point is None:
                return separation(self.scaled, self._deepest.duals, judge)
            if judge.problem.floor > -np.inf:
                return UNDECIDED
            verdict = self._descent(ray)
            return verdict if verdict.is_final or not budget.left else self._descent(self._steepest)
        except EngineFailure:
            return UNDECIDED

    @cached_property
    def _deepest(self) -> Answer:
        """argmin t + ½t² with Au + b + te in the cones. If t > 0, the duals show why, sparsely."""
        eased, width = copy(self.scaled), len(self.scaled.q)
        eased.A = sp.hstack([eased.A, sp.csc_matrix(eased.cones.inward[:, None])], format="csc")
        eased.q = np.append(np.zeros(width), 1.0)
        eased.P = sp.csc_matrix(([1.0], ([width], [width])), (width + 1, width + 1))
        answer = self._solved(eased, lambda cost, error: error < _MARGIN * min(-cost, 1.0))
        return answer._replace(u=answer.u[:width])

    @cached_property
    def _feasible_point(self) -> Array | None:
        """That point, with its equations put right to rounding."""
        scaled, problem, u = self.scaled, self.judge.problem, self._deepest.u
        equations, offsets = scaled.A.tocsr()[: scaled.cones.zeros], scaled.b[: scaled.cones.zeros]
        for version in (u + least_norm(equations, -(equations @ u + offsets), FAINTEST), u):
            x = scaled.point(version)[: problem.size]
            for block in problem.blocks:
                x[block.where] = block.function.retract(x[block.where])
            if self.judge.is_feasible(x):
                return x
        return None

    @cached_property
    def _steepest(self) -> Array:
        """argmin qᵀd + ½‖d‖² over the cones of directions, with any curvature made very dear."""
        rays = copy(self.scaled)
        rays.b, rays.P = 0 * rays.b, (sp.identity(len(rays.q)) + FAR**2 * rays.P).tocsc()
        return self._solved(rays, lambda cost, error: False).u

    def _descent(self, ray: Array) -> Verdict:
        x = self._feasible_point
        assert x is not None
        for direction in descent_directions(self.scaled, ray):
            verdict = self.judge.descent(Descent(x, self.scaled.point(direction)[: len(x)]))
            if verdict.is_final or not self.budget.left:
                return verdict
        return UNDECIDED

    def _solved(self, scaled: Scaled, is_enough: Callable[[float, float], bool]) -> Answer:
        budget, origin = self.budget, np.zeros(self.judge.problem.size)
        with Watcher(budget, scaled.objective, lambda _: origin) as watcher:

            def watch(step: int, cost: float, error: float) -> bool:
                return watcher.step(step, cost, error) or is_enough(cost, error)

            answer = AnchoredClarabel(scaled).solve(ROUNDING * FAR, MAX_STEPS, watch)
        watcher.raise_again()
        budget.iterations = min(budget.iterations + answer.iterations, budget.max_iters)
        return answer
