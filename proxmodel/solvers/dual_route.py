"""The dual route: which steps run on the dual, when to ask the judge, and when to hand over."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from proxmodel.certify.claims import UNDECIDED
from proxmodel.certify.judge import Judge
from proxmodel.certify.tolerances import EPSILON
from proxmodel.linops import Array
from proxmodel.objective.smooth import Point, Smooth
from proxmodel.solvers.costs import Costs
from proxmodel.solvers.dual.accelerated import accelerated_strides, expected_steps, step_seconds
from proxmodel.solvers.dual.problem import Dual, Pair, Reading
from proxmodel.solvers.dual.progress import Progress, Stride
from proxmodel.solvers.dual.scaling import scaling_seconds, scaling_strides, totals_of
from proxmodel.solvers.dual.split import NoDual
from proxmodel.solvers.dual.sweeps import (
    expected_sweeps,
    suits_sweeps,
    sweep_seconds,
    sweep_strides,
)
from proxmodel.solvers.monitor import OVERFLOWING, Budget, LateState, Options, State, States
from proxmodel.solvers.start import first_point
from proxmodel.solvers.textbook.states import textbook_states
from proxmodel.solvers.working_set.rounds import Memory, working_set_states
from proxmodel.solvers.workspace import Workspace

_SET_UP, _COMPILER = 0.02, 0.05  # seconds to build any dual, and a share of loading compiled loops
_TRIAL, _OVERRUN = 0.1, 1.5  # the least and the most that the route gets, of its rival's estimate
_MAX_STEPS = 30_000  # so that the next route has most of the default `max_iters` left
_SCALINGS, _ROUNDS, _ROUND_STEPS = 100, 10, 30  # that a solve, or a round, usually takes
_ROUND, _ROUND_ENTRY = 1e-3, 3e-8  # seconds for a round: fixed, and for each unknown
_DENSE_FLOP, _PRODUCT = 3e-11, 1e-9
_STEP, _BALANCED_STEP = 3e-5, 4e-4  # seconds for a step in a round; with equations in its prox
_FEW_ROWS = 1500  # Newton's equations on so many are cheaper than many short steps
_LONG_ROWS = 8  # nonzeros in a row or a column, from which sweeps beat momentum
_SOFTNESS = 1e-2  # of resting entries, far from the solution; it falls with the error
_NEWTON_AIM = 1e-2  # of `tol`: one more round costs little, and sharpens x and the multipliers


class Method(NamedTuple):
    """One way to take steps on the dual."""

    name: str
    seconds: float  # what it should cost
    strides: Callable[[Array, Progress], Iterator[Stride]]
    aim: float = 1.0  # the share of `tol` at which the judge is asked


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
        """The steps that suit this dual. If they slow down, the working set may finish."""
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
        """Rounds on about that many free multipliers."""
        dual, size = self.dual, self.judge.problem.size
        reads = dual.operator.cost * free / dual.size
        factor = _DENSE_FLOP * (reads * min(reads / size, free) + free**3 / 3)
        each = _ROUND + _ROUND_ENTRY * (dual.size + size) + _PRODUCT * dual.operator.cost + factor
        step = _BALANCED_STEP if len(dual.flat) else _STEP
        # More free rows than unknowns make Newton's equations singular, and pin one row at a time.
        steps = _ROUND_STEPS * (1 + max(free - size - len(dual.flat), 0))
        seconds = _ROUNDS * (each + steps * step)
        return Method("working set", seconds, partial(self._rounds, each, step), _NEWTON_AIM)

    # The run

    def states(self, guess: Array | None, budget: Budget, workspace: Workspace) -> States:
        """One state a stride, until the judge is satisfied or another route looks cheaper."""
        y, referee = self._start(guess, workspace), _Referee(self.dual, self.judge)
        budget.turn = budget.iterations + _MAX_STEPS
        method: Method | None = self.method
        while method is not None:
            budget.begin(f"dual {method.name}")
            progress, referee.bar = Progress(self.judge.tol, budget), method.aim * self.judge.tol
            strides, running, method = method.strides(y, progress), method, None
            for stride in strides:
                budget.iterations += stride.steps
                y, reading = stride.pair.y, referee.read(stride.pair)
                progress.note(stride, reading.residual)
                workspace.dual = y
                yield referee.state(budget.iterations, stride.pair, reading)
                if referee.verdict.is_final:
                    return referee.verdict
                if not (budget.left and np.abs(y).max() < OVERFLOWING):
                    break
                if (then := self._next(running, progress, y)) is not running:
                    method = then
                    break
        return (yield from referee.conclusion(budget, workspace))

    def _next(self, method: Method, progress: Progress, y: Array) -> Method | None:
        """The method to go on with; None for another route. Only the work ahead counts."""
        spent, g = progress.seconds, self.dual.g
        ahead = min(progress.forecast, spent / _TRIAL)
        if (
            method.name == "working set"
        ):  # its error falls late and fast, so a slow start says little
            ahead = min(ahead, 2 * spent)
        elif g.has_faces and spent > _TRIAL * method.seconds:
            finish = self._working_set(int(np.count_nonzero(g.free(y))))
            if finish.seconds < min(ahead, spent) and self._beats_rival(finish.seconds):
                return finish
        return method if self._beats_rival(max(ahead, spent / _OVERRUN)) else None

    def _start(self, guess: Array | None, workspace: Workspace) -> Array:
        if guess is None:
            return np.zeros(self.dual.size)
        if (y := workspace.dual) is not None and len(y) == self.dual.size:
            return y
        return self.dual.start(workspace.verdict[1].claim if workspace.verdict else None)

    def _first_point(self, y: Array) -> tuple[Point | None, Judge]:
        """A start on the dual, and a judge of the dual that leaves the stopping to the model's."""
        composite = self.dual.composite
        judge = Judge(composite, EPSILON)
        f = Smooth(composite.size, composite.smooth, composite.linear)
        if len(self.dual.flat) or composite.blocks:
            y = judge.g.domain.prox(y, self.dual.metric(self.dual.rest.centre + 1.0))
        return first_point(f, judge.g, y), judge

    def _rounds(self, each: float, step: float, y: Array, progress: Progress) -> Iterator[Stride]:
        """The working-set method, at that many seconds for `each` round and each `step`."""
        dual, memory, counted = self.dual, Memory(), 0
        dual.rest.softness = _SOFTNESS
        point, judge = self._first_point(y)
        budget = progress.inner_budget(_ROUNDS * _ROUND_STEPS + self.costs.least / step)
        for state in working_set_states(point, judge, budget, memory) if point else ():
            assert memory.point is not None
            steps, counted = budget.iterations - counted, budget.iterations
            yield Stride(dual.pair(state.x, memory.point.arguments[0]), steps, each + steps * step)
            dual.rest.softness = _SOFTNESS * min(progress.residual, 1.0)

    def textbook_states(
        self, guess: Array | None, options: Options, budget: Budget, workspace: Workspace
    ) -> States:
        """A textbook method on the dual, with nothing added but the way back to the model."""
        solver = options.solver
        budget.begin(f"dual {solver if isinstance(solver, str) else type(solver).__name__}")
        point, judge = self._first_point(self._start(guess, workspace))
        referee = _Referee(self.dual, self.judge)
        for state in textbook_states(point, judge, options, budget) if point else ():
            reading = referee.read(pair := self.dual.pair(state.x))
            workspace.dual = state.x
            yield replace(state, x=self.dual.point(pair), dual=state.x, **reading._asdict())
            if referee.verdict.is_final:
                return referee.verdict
        return (yield from referee.conclusion(budget, workspace))


class _Referee:
    """Reads each pair, and puts it to the judge when it has a fair chance."""

    def __init__(self, dual: Dual, judge: Judge) -> None:
        self._dual, self._judge, self.bar = dual, judge, judge.tol
        self.verdict = UNDECIDED
        self._best: tuple[float, Pair] | None = None

    def read(self, pair: Pair) -> Reading:
        reading = self._dual.reading(pair)
        if reading.residual < (np.inf if self._best is None else self._best[0]):
            self._best = reading.residual, pair
        if reading.residual <= self.bar:
            self.verdict = self._judge.candidate(self._dual.candidate(pair))
            self.bar = reading.residual / 3 if reading.residual else -1.0
            return Reading(self.verdict.objective, self.verdict.residual)
        return reading

    def state(self, iteration: int, pair: Pair, reading: Reading) -> State:
        if self.verdict.is_final and self.verdict.x is not None:
            return State(iteration, self.verdict.x, *reading)
        return LateState(iteration, partial(self._dual.point, pair), *reading)

    def conclusion(self, budget: Budget, workspace: Workspace) -> States:
        """The verdict on the best pair, so that the next route may start from it."""
        budget.turn = np.inf
        if budget.left:  # then another route follows, and leaves better multipliers
            workspace.dual = None
        if self._best is None or not (budget.left or self._best[0] <= self._judge.tol):
            return UNDECIDED
        verdict = self._judge.candidate(self._dual.candidate(self._best[1]))
        if verdict.is_final and verdict.x is not None:
            yield State(budget.iterations, verdict.x, verdict.objective, verdict.residual)
        return verdict
