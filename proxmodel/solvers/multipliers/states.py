"""The proximal method of multipliers, for coupled terms and for f + g too hard for gradients.

Each round minimises the augmented Lagrangian plus a ridge around the last point, and takes the
envelopes' slopes as the new multipliers.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from proxmodel.certify.claims import Candidate, Errors
from proxmodel.certify.judge import Judge
from proxmodel.certify.tolerances import FAR, ROUNDING
from proxmodel.linops import Array
from proxmodel.objective.pieces import by_piece
from proxmodel.objective.settle import settled
from proxmodel.solvers.monitor import OVERFLOWING, Budget, State, States
from proxmodel.solvers.multipliers.lagrangian import Iterate, Lagrangian
from proxmodel.solvers.multipliers.rounds import Round, minimise_lagrangian
from proxmodel.solvers.multipliers.schedule import Schedule

_PATIENCE = 14  # rounds without progress


def multiplier_states(
    judge: Judge,
    x: Array,
    budget: Budget,
    slopes: list[Array] | None = None,
    patience: float = _PATIENCE,
) -> States:
    """One state a round, from x and perhaps from a multiplier for each of the problem's terms."""
    lagrangian, aim = Lagrangian(judge.sizes), max(judge.tol / FAR, ROUNDING)
    x = np.where(lagrangian.fixed, lagrangian.lower, x if x.any() else lagrangian.origin)
    if slopes is not None:
        lagrangian.adopt(by_piece(judge.problem, judge.sizes.pieces, x, slopes))
    schedule, progress = Schedule(lagrangian, x, aim, slopes is not None), _Progress()
    while True:
        last = minimise_lagrangian(lagrangian, x, budget)
        claim = _candidate(judge, lagrangian, last.iterate)
        errors = judge.errors(claim)
        yield State(budget.iterations, claim.x, errors.objective, errors.residual)
        progress.note(claim, errors, last)
        is_lost = not np.abs(last.iterate.x / lagrangian.sizes).max() < OVERFLOWING**0.25
        is_over = progress.idle >= patience or is_lost or not budget.left
        if errors.residual <= aim or progress.idle >= 1 or is_over:
            verdict = judge.candidate(claim)
            if verdict.finding == "undecided" and progress.is_worth_a_look(claim, judge, is_over):
                verdict = judge.candidate(progress.best)
            if verdict.finding != "undecided" or is_over:
                return verdict
        x = last.iterate.x
        if last.end != "unfinished":
            lagrangian.adopt(last.iterate.slopes)
        schedule.update(last, errors)


def _candidate(judge: Judge, lagrangian: Lagrangian, iterate: Iterate) -> Candidate:
    """The iterate, moved into g by one prox in the metric of the penalties."""
    slopes, anchors = lagrangian.multipliers(iterate)
    metric = lagrangian.ridge.copy()
    for piece in lagrangian.pieces:
        if piece.piece.is_in_g or (piece.function.is_smooth and piece.multiplier is not None):
            metric += piece.operator.column_squares(piece.penalty)
    x = settled(judge.problem, judge.g, iterate.x, slopes, metric)
    return Candidate(x, slopes, anchors)


class _Progress:
    """The best candidate so far, and the rounds since the error last fell by a third."""

    best: Candidate

    def __init__(self) -> None:
        self.idle, self._residual = 0.0, np.nan
        self._marks, self._highest = np.full(2, np.inf), -np.inf

    def note(self, claim: Candidate, errors: Errors, last: Round) -> None:
        if not errors.residual >= self._residual:
            self.best, self._residual = claim, errors.residual
        # An objective that falls to zero never gets a small relative error, so both kinds count.
        absolute = replace(errors, scale=errors.work).residual, errors.gap + errors.imbalance
        now = np.array(
            [absolute[0], absolute[1] if errors.infeasibility < ROUNDING**0.5 else np.inf]
        )
        # While the multipliers build up, the objective climbs and no error need fall.
        is_climbing = errors.objective - 0.05 * errors.scale > self._highest
        self._highest = errors.objective if is_climbing else self._highest
        if (has_fallen := now < self._marks / 1.5).any():
            self.idle, self._marks = 0.0, np.where(has_fallen, now, self._marks)
        else:
            self.idle += 0.25 if last.end == "unfinished" or is_climbing else 1.0

    def is_worth_a_look(self, claim: Candidate, judge: Judge, is_over: bool) -> bool:
        return self.best is not claim and (is_over or self._residual <= judge.tol)
