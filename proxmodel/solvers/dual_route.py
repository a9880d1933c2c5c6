"""The dual route: which steps run on the dual, when to ask the judge, and when to hand over."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from proxmodel.certify.judge import Judge
from proxmodel.certify.tolerances import EPSILON
from proxmodel.linops import Array
from proxmodel.objective.smooth import Point, Smooth
from proxmodel.solvers.costs import Costs
from proxmodel.solvers.dual.accelerated import accelerated_strides, expected_steps, step_seconds
from proxmodel.solvers.dual.prices import Price, screening_price, working_set_price
from proxmodel.solvers.dual.problem import Dual
from proxmodel.solvers.dual.progress import Progress, Stride
from proxmodel.solvers.dual.referee import Referee
from proxmodel.solvers.dual.scaling import scaling_seconds, scaling_strides, totals_of
from proxmodel.solvers.dual.screening import Screened, doubtful
from proxmodel.solvers.dual.split import NoDual
from proxmodel.solvers.dual.sweeps import (
    expected_sweeps,
    suits_sweeps,
    sweep_seconds,
    sweep_strides,
)
from proxmodel.solvers.monitor import OVERFLOWING, Budget, Options, States, outcome_of
from proxmodel.solvers.multipliers.states import multiplier_states
from proxmodel.solvers.start import first_point
from proxmodel.solvers.textbook.states import textbook_states
from proxmodel.solvers.working_set.rounds import Memory, working_set_states
from proxmodel.solvers.workspace import Workspace

_SET_UP, _COMPILER = 0.02, 0.05  # seconds to build any dual, and a share of loading compiled loops
_TRIAL, _OVERRUN = 0.1, 1.5  # the least and the most that the route gets, of its rival's estimate
_LAST_CHANCE = 0.3  # the share of that estimate which a finishing method may cost
_MAX_STEPS = 30_000  # so that the next route has most of the default `max_iters` left
_SCALINGS = 100  # sweeps that a solve usually takes
_MAX_NEWTON_STEPS = 200  # on a screened model
_FEW_ROWS = 1500  # Newton's equations on so many are cheaper than many short steps
_LONG_ROWS = 8  # nonzeros in a row or a column, from which sweeps beat momentum
_SOFTNESS = 1e-2  # of resting entries, far from the solution; it falls with the error
_NEWTON_AIM = 1e-2  # of `tol`: one more round costs little, and sharpens x and the multipliers


class Method(NamedTuple):
    """One way to take steps on the dual."""

    name: str
    seconds: float  # what it should cost
    strides: Callable[[Array, Progress], Iterator[Stride]]
    is_newton: bool = False


class DualRoute:
    """The route for one problem. Nothing is worked out until it is asked for."""

    def __init__(self, judge: Judge, costs: Costs) -> None:
        self.judge, self.costs = judge, costs

    @cached_property
    def _built(self) -> Dual | str:
        try:
            with np.errstate(all="ignore"):
                return Dual(self.judge.problem)
        except NoDual as reason:
            return str(reason)

    @property
    def obstacle(self) -> str | None:
        """Why the dual of this coupled problem is not of the form f + g; None if it is."""
        return self._built if isinstance(self._built, str) else None

    @property
    def dual(self) -> Dual:
        """The dual, if there is no `obstacle`."""
        assert isinstance(self._built, Dual)
        return self._built

    # The choice

    @property
    def is_first(self) -> bool:
        """Whether the dual should cost less than the engine and the multipliers."""
        if self.judge.problem.is_separable or not self._beats_rival(_SET_UP) or self.obstacle:
            return False
        return self._beats_rival(self.method.seconds)

    def _beats_rival(self, seconds: float) -> bool:
        costs = self.costs
        return seconds < costs.least or seconds < min(costs.engine, costs.multipliers)

    @cached_property
    def method(self) -> Method:
        """The steps that suit this dual. If they slow down, Newton's method may finish."""
        dual, tol, size = self.dual, self.judge.tol, self.judge.problem.size
        with np.errstate(all="ignore"):
            if (totals := totals_of(dual)) is not None:
                seconds = _COMPILER + _SCALINGS * scaling_seconds(dual)
                return Method("scaling", seconds, partial(scaling_strides, dual, totals))
            if dual.parts.curves or dual.size <= min(_FEW_ROWS, size / 2):
                return self._working_set(dual.size)
            if dual.operator.entries > _LONG_ROWS * min(dual.size, size) and suits_sweeps(dual):
                seconds = _COMPILER + expected_sweeps(dual, tol) * sweep_seconds(dual)
                return Method("coordinate sweeps", seconds, partial(sweep_strides, dual))
            seconds = expected_steps(dual, tol) * step_seconds(dual)
        return Method("accelerated steps", seconds, partial(accelerated_strides, dual))

    def _working_set(self, free: int) -> Method:
        price = working_set_price(self.dual, free)
        return Method("working set", price.total, partial(self._rounds, price), is_newton=True)

    def _screening(self, free: int) -> Method:
        spare = 2 * free + self.judge.problem.size  # resting rows that come along
        price = screening_price(self.dual, free + spare)
        return Method("screening", price.total, partial(self._screened, price, spare), True)

    # The run

    def states(self, guess: Array | None, budget: Budget, workspace: Workspace) -> States:
        """One state a stride, until the judge is satisfied or another route looks cheaper."""
        y, referee = self._start(guess, workspace), Referee(self.dual, self.judge)
        budget.turn = budget.iterations + _MAX_STEPS
        method: Method | None = self.method
        while method is not None:
            budget.begin(f"dual {method.name}")
            progress = Progress(self.judge.tol, budget)
            referee.bar = self.judge.tol * (_NEWTON_AIM if method.is_newton else 1.0)
            strides, running, method = method.strides(y, progress), method, None
            for stride in strides:
                budget.iterations += stride.steps
                y, reading = stride.pair.y, referee.read(stride.pair)
                progress.note(stride, reading.residual)
                workspace.dual = y
                yield referee.state(budget.iterations, stride.pair, reading)
                if referee.verdict.is_final:
                    return referee.verdict
                if referee.is_stuck or not (budget.left and np.abs(y).max() < OVERFLOWING):
                    break
                if (then := self._next(running, progress, y)) is not running:
                    method = then
                    break
        return (yield from self._conclusion(referee, budget, workspace))

    def _next(self, method: Method, progress: Progress, y: Array) -> Method | None:
        """The method to go on with; None for another route. Only the work ahead counts."""
        spent, g = progress.seconds, self.dual.g
        ahead = min(progress.forecast, spent / _TRIAL)
        if method.is_newton:  # Newton's error falls late and fast, so a slow start says little
            ahead = min(ahead, 2 * spent)
        elif g.has_faces and spent > _TRIAL * method.seconds:
            free = int(np.count_nonzero(g.free(y)))
            finish = self._working_set(free)
            if method.name == "coordinate sweeps":
                finish = min(finish, self._screening(free), key=lambda other: other.seconds)
            # It comes in once as much has been spent, or else as the last chance of the route.
            is_due = finish.seconds < spent or not self._beats_rival(ahead)
            is_cheap = finish.seconds < ahead and self._beats_rival(finish.seconds / _LAST_CHANCE)
            if is_due and is_cheap:
                return finish
        return method if self._beats_rival(max(ahead, spent / _OVERRUN)) else None

    @staticmethod
    def _conclusion(referee: Referee, budget: Budget, workspace: Workspace) -> States:
        budget.turn = np.inf
        if budget.left:  # then another route follows, and leaves better multipliers
            workspace.dual = None
        return referee.conclusion(budget)

    def _start(self, guess: Array | None, workspace: Workspace) -> Array:
        if guess is None:
            return np.zeros(self.dual.size)
        if (y := workspace.dual) is not None and len(y) == self.dual.size and np.isfinite(y).all():
            return y
        return self.dual.start(workspace.verdict[1].claim if workspace.verdict else None)

    # The other methods, on the dual

    def _first_point(self, y: Array) -> tuple[Point | None, Judge]:
        """A start on the dual, and a judge of the dual that leaves the stopping to the model's."""
        composite = self.dual.composite
        judge = Judge(composite, EPSILON)
        f = Smooth(composite.size, composite.smooth, composite.linear)
        if len(self.dual.flat) or composite.blocks:
            y = judge.g.domain.prox(y, self.dual.metric(self.dual.rest.centre + 1.0))
        return first_point(f, judge.g, y), judge

    def _rounds(self, price: Price, y: Array, progress: Progress) -> Iterator[Stride]:
        """The working-set method: DBB steps, and Newton steps on the face."""
        dual, memory, counted = self.dual, Memory(), 0
        dual.rest.softness = _SOFTNESS
        point, judge = self._first_point(y)
        budget = progress.inner_budget(max(price.total, self.costs.least) / price.step)
        for state in working_set_states(point, judge, budget, memory) if point else ():
            assert memory.point is not None
            steps, counted = budget.iterations - counted, budget.iterations
            pair = dual.pair(state.x, memory.point.arguments[0])
            yield Stride(pair, steps, price.of_round(steps))
            dual.rest.softness = _SOFTNESS * min(progress.residual, 1.0)

    def _screened(self, price: Price, spare: int, y: Array, progress: Progress) -> Iterator[Stride]:
        """Solve the model on the rows in doubt, and again with any others that then object."""
        pair, is_kept = self.dual.pair(y), np.zeros(self.dual.size, bool)
        while True:
            before, is_kept = is_kept, is_kept | doubtful(self.dual, pair, spare)
            if np.array_equal(before, is_kept):
                return
            small = Screened(self.dual, pair, is_kept)
            budget = progress.inner_budget(_MAX_NEWTON_STEPS)
            judge = Judge(small.problem, _NEWTON_AIM * self.judge.tol / 2)
            verdict = outcome_of(multiplier_states(judge, pair.x, budget, small.slopes()))
            if verdict.x is None:
                return
            pair = small.pair(verdict)
            yield Stride(pair, budget.iterations, price.of_round(budget.iterations))

    def textbook_states(
        self, guess: Array | None, options: Options, budget: Budget, workspace: Workspace
    ) -> States:
        """A textbook method on the dual, with nothing added but the way back to the model."""
        solver = options.solver
        budget.begin(f"dual {solver if isinstance(solver, str) else type(solver).__name__}")
        point, judge = self._first_point(self._start(guess, workspace))
        referee = Referee(self.dual, self.judge)
        for state in textbook_states(point, judge, options, budget) if point else ():
            reading = referee.read(pair := self.dual.pair(state.x))
            workspace.dual = state.x
            yield replace(state, x=self.dual.point(pair), dual=state.x, **reading._asdict())
            if referee.verdict.is_final:
                return referee.verdict
        return (yield from self._conclusion(referee, budget, workspace))
