"""The default method for f + g: rounds of a quadratic model on a working set.

Each round takes one full gradient, picks the entries that are free or most want to move, and
minimises the second-order model of f plus g on those alone. For a quadratic f the model is exact.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from proxmodel.certify.claims import Stationary, Verdict
from proxmodel.certify.judge import Judge, is_optimal
from proxmodel.certify.stationary import ProxStep
from proxmodel.certify.tolerances import FAR, ROUNDING
from proxmodel.composite import Term
from proxmodel.linops import Array, Diagonal, Explicit, Symmetric
from proxmodel.objective.jacobi import jacobi_metric, row_curvatures
from proxmodel.objective.separable import Separable
from proxmodel.objective.smooth import Point, Smooth
from proxmodel.solvers.monitor import OVERFLOWING, Budget, State, States
from proxmodel.solvers.working_set.advance import CLOSE, Mover
from proxmodel.solvers.working_set.curvature import Curvature
from proxmodel.solvers.working_set.secants import Secants
from proxmodel.solvers.working_set.selection import WorkingSet

_MAX_WHOLE = 1500  # entries
_TREND = 3  # earlier solutions, from which the next is predicted
_BRISK = 0.03  # of the residual; a round with an aged Gram matrix that leaves more earns a new one
_PATIENCE = 8  # rounds without progress
SMALL_WORK = 60_000  # below this many multiplications a gradient, compiling never pays


class Memory:
    """What one solve leaves for the next: Gram matrices, a gradient, and the last few starts."""

    def __init__(self) -> None:
        self.curvature = Curvature()
        self.point: Point | None = None  # its gradient holds while f is the same
        self.last: tuple[WorkingSet, _Model] | None = None  # and so do these
        self.is_used = False
        self._f: Smooth | None = None
        self._starts: list[tuple[Array, Array]] = []

    def trend(self, start: Point) -> list[tuple[Array, Array]]:
        """Note where a solve starts, and return x and ∇f at the last few starts that had this f."""
        earlier = self._starts[-_TREND:] if start.f is self._f else []
        self._f, self._starts = start.f, [*earlier, (start.x, start.gradient)]
        return self._starts


def working_set_states(point: Point, judge: Judge, budget: Budget, memory: Memory) -> States:
    """One state a round, until the judge is satisfied or progress stops."""
    g, verdict = judge.g, None
    is_warm, memory.is_used = memory.is_used, True
    chosen, model = _prepared(point, g, memory)
    mover = Mover(judge.tol, model.work, model.is_small, is_warm, memory.trend(point))
    stopping, patience = _Stopping(judge), _Patience()
    while True:
        memory.point, step = point, None
        if chosen.holds(point) and mover.damping == 1:  # then the last metric serves for a test
            step = judge.step(Stationary(point, chosen.entries, model.metric))
            if verdict := stopping.ask(step, step.errors.residual <= judge.tol):
                break
        if step is None or not (chosen.is_complete and model.is_final):
            is_slow = step is not None and step.errors.residual > _BRISK * patience.residual
            model.curvature.is_due = is_slow and model.curvature.is_stale
            chosen.renew(point, mover.is_warm)
            model.renew(point, g, chosen.entries, mover)
            step = judge.step(Stationary(point, chosen.entries, model.metric))
        patience.note(step, chosen.is_complete)
        model.curvature.is_exact |= patience.wants_precision
        is_ripe = chosen.is_complete and (step.errors.residual <= judge.tol or patience.idle > 0)
        stopping.is_stalled = patience.idle > 0
        if patience.is_over or not budget.left:
            verdict = judge.stationary(step)
        if verdict := verdict or stopping.ask(step, is_ripe):
            break
        stopping.objective = step.errors.objective
        yield State(budget.iterations, point.x, step.errors.objective, step.errors.residual)
        point = mover.advance(step, model.hessian, chosen.is_complete, budget)
        del step  # it holds the last point, whose vectors are as long as the data
    if model.curvature.is_exact == model.is_small:  # else the next may do without that precision
        memory.last = chosen, model
    yield State(budget.iterations, point.x, verdict.objective, verdict.residual)
    return verdict


def _prepared(point: Point, g: Separable, memory: Memory) -> tuple[WorkingSet, _Model]:
    """The last solve's set and model, if only g has changed since; or else empty ones."""
    last, memory.last = memory.last, None
    if last is not None and point is memory.point and last[0].adopt(g, point.x):
        return last
    work = gradient_work(point.f.terms)
    model = _Model(memory.curvature, point, g, work)
    is_tall = g.size <= _MAX_WHOLE and work >= g.size**2
    return WorkingSet(g, model.is_small, point.f.is_quadratic, is_tall), model


def gradient_work(terms: Sequence[Term]) -> float:
    """About how many multiplications a gradient takes, with those by a given matrix."""
    work = sum(term.operator.cost for term in terms)
    given = [
        t.function.hessian(t.offset)
        for t in terms
        if t.function.is_quadratic and t.function.labels is not None
    ]
    return work + sum(hessian.array.size for hessian in given if isinstance(hessian, Explicit))


class _Stopping:
    """Without a true gap, one more round is worth its cost until the objective has settled."""

    def __init__(self, judge: Judge) -> None:
        self._judge, self.objective = judge, np.inf  # that of the last round
        self.is_stalled = False

    def ask(self, step: ProxStep, is_ripe: bool) -> Verdict | None:
        judge, errors = self._judge, step.errors
        if not is_ripe:
            return None
        calm = 10 * judge.tol / FAR * errors.scale + ROUNDING * errors.magnitude
        has_settled = self.objective - errors.objective <= calm
        # Short of either test the judge has only a costly one left, so go on while that helps.
        is_likely = has_settled and (self.is_stalled or is_optimal(errors, judge.tol))
        if not (is_likely or step.true_gap <= judge.tol * errors.scale):
            return None
        verdict = judge.stationary(step)
        return None if verdict.finding == "undecided" else verdict


class _Model:
    """The Hessian of f on the working set, and its diagonal as a metric."""

    def __init__(self, curvature: Curvature, point: Point, g: Separable, work: float) -> None:
        self.work, self.is_small = work, work <= SMALL_WORK
        curvature.keep_only([term.operator for term in point.f.terms])
        curvature.is_exact = self._was_exact = self.is_small
        curvature.may_sweep = not self.is_small and g.is_entrywise and g.kernel_form is not None
        curvature.is_tiny = self.is_small and g.is_entrywise
        curvature.is_unconstrained = not g.blocks
        self._is_constant, self._secants = point.f.is_quadratic, Secants()
        self.curvature, self.metric = curvature, np.zeros(0)
        self.hessian: Symmetric = Diagonal(self.metric)

    @property
    def is_final(self) -> bool:
        """Whether a new model on the same entries would be no better."""
        is_settled = self._is_constant and self._was_exact == self.curvature.is_exact
        is_best = isinstance(self.hessian, Explicit) or self.curvature.is_wide
        return is_settled and is_best

    def renew(self, point: Point, g: Separable, entries: Array, mover: Mover) -> None:
        magnitude = point.magnitude + abs(g.value_at(point))
        is_kept = point.f.is_quadratic and self.hessian.size == len(entries) == g.size
        if not is_kept or self._was_exact != self.curvature.is_exact:
            self.hessian = Diagonal(np.zeros(0))  # lets go of the last model first
            self.curvature.is_far = mover.is_far
            rows = row_curvatures(point, magnitude, mover.damping)
            self.hessian = self.curvature.on(entries, point, rows, mover.steps)
            self._was_exact = self.curvature.is_exact
            if self.curvature.may_age and isinstance(self.hessian, Explicit):
                self._secants.note(point, not self.curvature.is_stale)
                self._secants.correct(self.hessian.array, entries)
        diagonal, gradient = self.hessian.diagonal(), point.gradient[entries]
        self.metric = jacobi_metric(diagonal, gradient, magnitude)
        if not g.has_faces or g.ties is not None:
            g = g.restrict(entries, point.x)
            for block in g.blocks:  # its prox mixes its entries, so idle ones need its own units
                if block.function.labels is not None and diagonal[at := block.where].any():
                    self.metric = self.metric.copy()
                    self.metric[at] = jacobi_metric(diagonal[at], gradient[at], magnitude)
            self.metric = g.tie(self.metric)


class _Patience:
    """Counts the rounds since the error last halved, or the working set last grew."""

    def __init__(self) -> None:
        self.idle, self._least, self._largest, self.residual = 0, np.inf, 0, np.inf
        self.is_over = self.wants_precision = False

    def note(self, step: ProxStep, is_complete: bool) -> None:
        error, size = step.errors.gap + step.errors.imbalance, len(step.claim.metric)
        self.idle, self.residual = self.idle + 1, step.errors.residual
        if error < self._least / 2 or size > self._largest:
            self.idle, self._least, self._largest = 0, error, max(self._largest, size)
        is_close = is_complete and step.errors.residual < CLOSE
        self.wants_precision = self.idle > (1 if is_close else 12)
        self.is_over = self.idle >= _PATIENCE * (1 if is_complete else 4) or not error < OVERFLOWING
