"""The proximal method of multipliers, for coupled terms and for f + g too hard for gradients.

Each round minimises the augmented Lagrangian plus a ridge around the last point, and takes the
envelopes' slopes as the new multipliers.
"""

from __future__ import annotations

from collections.abc import Callable, Generator

import numpy as np

from proxmodel.composite import Composite
from proxmodel.linops import Array
from proxmodel.objective.separable import Separable
from proxmodel.solvers.monitor import Budget, Outcome, State
from proxmodel.solvers.multipliers.kkt import KKTError
from proxmodel.solvers.multipliers.lagrangian import Lagrangian
from proxmodel.solvers.multipliers.rounds import minimise_lagrangian
from proxmodel.solvers.multipliers.schedule import Schedule
from proxmodel.solvers.stopping import MARGIN
from proxmodel.solvers.workspace import Workspace

_PATIENCE = 14  # rounds without progress
_SUSPICION = 5  # rounds without progress before asking whether there is a solution at all
_MAX_RESIZES = 12
_MAX_ESCAPES = 2  # rounds in which the objective has converged while x runs on
_MAX_PUSHES = 3  # attempts to move a converged point inside an open domain


def multiplier_states(
    problem: Composite,
    start: Array,
    tol: float,
    budget: Budget,
    diagnose: Callable[[Array], Outcome | None] | None = None,
    workspace: Workspace | None = None,
) -> Generator[State, None, Outcome]:
    """One state a round. `diagnose` is asked once, when progress stops, for a certificate."""
    g, lagrangian = Separable(problem.size, problem.blocks), Lagrangian(problem)
    x = np.where(lagrangian.fixed, lagrangian.lower, start if start.any() else lagrangian.origin)
    is_warm = workspace is not None and workspace.restore(lagrangian)
    schedule, record = Schedule(lagrangian, x, tol, is_warm), _Record(tol)
    while True:
        last = minimise_lagrangian(lagrangian, x, budget)
        error = KKTError(problem, g, lagrangian, last.iterate, last.force, 1e-4 * record.largest)
        yield State(budget.iterations, error.x, error.objective, error.residual)
        if workspace is not None and error.progress < 1e-2:
            workspace.remember(lagrangian, last.iterate)
        record.note_move((last.iterate.x - x) / lagrangian.sizes, error)
        if status := record.final_status(error, last.end == "solved"):
            return error.outcome(status)

        # A feasible problem with no ray may still have its solution far away.
        record.note_progress(error, last.end == "unfinished", may_travel=diagnose is None)
        is_lost = not np.isfinite(last.force).all() or not error.size < 1e40
        is_over = record.idle >= _PATIENCE or is_lost or not budget.left
        if is_over and record.acceptable is not None:
            return record.acceptable.outcome("optimal")
        if diagnose and (record.idle >= _SUSPICION or is_lost) and not record.best.progress < 1e-9:
            verdict, diagnose = diagnose(record.best.x if is_lost else error.x), None
            if verdict is not None:
                return verdict
        if is_over:
            return record.best.outcome("stalled" if budget.left else "user_limit")

        x = last.iterate.x
        if last.end != "unfinished":
            lagrangian.adopt(last.iterate.slopes)
        if error.progress <= MARGIN * min(tol, 1e-5):
            stuck = error.unbalanced(tol)
            if stuck.any() and record.may_resize():
                lagrangian.resize(np.where(stuck, 1e3, 1.0) * lagrangian.sizes)
        if lagrangian.follow(last.iterate):
            record.idle = min(record.idle, _SUSPICION)
        schedule.update(last, error)


class _Record:
    """The errors of the rounds so far."""

    best: KKTError

    def __init__(self, tol: float) -> None:
        self.tol, self.largest, self.idle = tol, 0.0, 0.0
        self._resizes = self._steady = self._escapes = 0
        self._move, self._highest = np.zeros(1), -np.inf
        self.acceptable: KKTError | None = None  # optimal, if nothing better turns up
        self._objective, self._mark, self._first, self._pushes = np.inf, np.inf, 0.0, 0

    def note_move(self, move: Array, error: KKTError) -> None:
        """Count the rounds in which x has gone on in one direction without slowing down."""
        length, before = float(np.linalg.norm(move)), float(np.linalg.norm(self._move))
        is_onward = float(np.sum(move * self._move)) > 0.9 * length * before > 0
        is_steady = is_onward and length > max(0.8 * before, 1e-4 * error.size)
        self._move, self._steady = move, self._steady + 1 if is_steady else 0

    def final_status(self, error: KKTError, is_solved: bool) -> str | None:
        """ "optimal" with room to spare or no room to improve; "unattained"; or None to go on."""
        decrease, self._objective = abs(self._objective - error.varying), error.varying
        is_optimal = error.is_optimal(self.tol, decrease)
        if not is_optimal and error.is_optimal_at_last(self.tol, decrease):
            is_stuck = self.acceptable is not None and error.bound >= self.acceptable.bound / 2
            # After a clean round, what is left may be a slight slope that x has yet to follow.
            is_optimal = is_stuck and (
                not is_solved or error.dual <= max(error.primal, 1e-13 * error.work)
            )
            self.acceptable = error
        elif self.acceptable is not None and error.is_clearly_below(self.acceptable, self.tol):
            self.acceptable = None
        if self._steady >= 2 and (is_optimal or self.acceptable is error):
            self._escapes, self.acceptable = self._escapes + 1, None
            return "unattained" if self._escapes > _MAX_ESCAPES else None
        if is_optimal and self._pushes < _MAX_PUSHES and error.push_inside():
            self._pushes, self.acceptable = self._pushes + 1, None
            return None
        return "optimal" if is_optimal else None

    def may_resize(self) -> bool:
        """Allow a few corrections of the variables' sizes. Each starts the record afresh."""
        self._resizes += 1
        if self._resizes <= _MAX_RESIZES:
            self.idle, self._mark, self.largest = 0.0, np.inf, 0.0
            del self.best
        return self._resizes <= _MAX_RESIZES

    def note_progress(self, error: KKTError, is_partial: bool, may_travel: bool) -> None:
        """Count the rounds since the error last fell by a third."""
        is_first = not hasattr(self, "best")
        # An objective that falls to zero never gets a small relative error.
        is_closer = (
            not is_first and error.infeasibility <= self.tol and error.bound < self.best.bound / 3
        )
        if is_first or is_closer or error.progress < self.best.progress:
            self.best = error
        self._first = self._first or error.bound
        if error.progress < self._mark / 1.5:
            self.idle, self._mark = 0.0, error.progress
        else:
            self.idle += 0.25 if is_partial else 1.0
        # While the multipliers build up, the objective climbs and no error need fall.
        is_climbing = error.varying - 0.05 * abs(error.varying) > self._highest
        self._highest = error.varying if is_climbing else self._highest
        if may_travel and (
            error.size > 2 * self.largest
            or (is_closer and error.bound > 1e-80 * self._first)
            or (is_climbing and error.infeasibility > 1e-3)
        ):
            self.idle = min(self.idle, _SUSPICION)
        self.largest = max(self.largest, error.size)
