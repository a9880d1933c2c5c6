"""The dual route: which steps run on the dual, when to ask the judge, and when to hand over."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from proxmodel.certify.claims import UNDECIDED, Verdict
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
from proxmodel.solvers.dual.sweeps import suits_sweeps, sweep_seconds, sweep_strides
from proxmodel.solvers.monitor import OVERFLOWING, Budget, LateState, Options, State, States
from proxmodel.solvers.start import first_point
from proxmodel.solvers.textbook.states import textbook_states
from proxmodel.solvers.working_set.rounds import Memory, working_set_states
from proxmodel.solvers.workspace import Workspace

_SET_UP = 0.02  # seconds; a model that another route solves sooner is not worth the compiler
_TRIAL, _OVERRUN = 0.1, 3.0  # the least and the most that a method gets, of its rival's estimate
_MAX_STEPS = 30_000  # so that the next route has most of the default `max_iters` left
_SWEEPS, _SCALINGS, _ROUNDS = 30, 100, 12  # that a solve usually takes
_ROUND, _ROUND_ENTRY = 1e-3, 3e-8  # seconds for a round: fixed, and for each unknown and nonzero
_DENSE_FLOP, _STEP, _PRODUCT = 3e-11, 3e-5, 1e-9
_FEW_ROWS = 1500  # Newton's equations on so many are cheaper than many short steps
_LONG_ROWS = 8  # nonzeros in a row or a column, from which sweeps beat momentum


class Method(NamedTuple):
    """One way to take steps on the dual."""

    name: str
    seconds: float  # what it should cost
    strides: Callable[[Array, Progress], Iterator[Stride]]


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
        return self._beats_rival(self.methods[0].seconds)

    def _beats_rival(self, seconds: float) -> bool:
        costs = self.costs
        return seconds < costs.least or seconds < min(costs.engine, costs.multipliers)

    @cached_property
    def methods(self) -> list[Method]:
        """What runs, in order. Each starts where the last gave up."""
        dual, problem = self.dual, self.judge.problem
        rounds = Method("working set", self._rounds_seconds(dual.size), self._rounds)
        with np.errstate(all="ignore"):
            if dual.parts.curves:
                if (totals := totals_of(dual)) is None:
                    return [rounds]
                strides = partial(scaling_strides, dual, totals)
                return [Method("scaling", _SCALINGS * scaling_seconds(dual), strides), rounds]
            if dual.size <= min(_FEW_ROWS, problem.size / 2):
                return [rounds]
            is_long = dual.operator.entries > _LONG_ROWS * min(dual.size, problem.size)
            if is_long and suits_sweeps(dual):
                strides = partial(sweep_strides, dual)
                # No more rows than unknowns are free at the optimum, unless they are degenerate.
                finish = self._rounds_seconds(min(dual.size, 2 * problem.size))
                sweeps = Method("coordinate sweeps", _SWEEPS * sweep_seconds(dual), strides)
                return [sweeps, rounds._replace(seconds=finish)]
            seconds = expected_steps(dual, self.judge.tol) * step_seconds(dual)
        return [Method("accelerated steps", seconds, partial(accelerated_strides, dual))]

    def _rounds_seconds(self, free: int) -> float:
        dual = self.dual
        reads = dual.operator.cost * free / dual.size
        gram = reads * min(reads / dual.problem.size, free) + free**3 / 3
        return _ROUNDS * (self._round_seconds + _DENSE_FLOP * gram)

    @property
    def _round_seconds(self) -> float:
        dual = self.dual
        return (
            _ROUND + _ROUND_ENTRY * (dual.size + dual.problem.size) + _PRODUCT * dual.operator.cost
        )

    # The run

    def states(self, guess: Array | None, budget: Budget, workspace: Workspace) -> States:
        """One state a stride, until the judge is satisfied or another route looks cheaper."""
        y, referee = self._start(guess, workspace), _Referee(self.dual, self.judge)
        budget.turn = budget.iterations + _MAX_STEPS
        for method, then in zip(self.methods, [*self.methods[1:], None], strict=True):
            budget.begin(f"dual {method.name}")
            progress = Progress(self.judge.tol, budget)
            for stride in method.strides(y, progress):
                budget.iterations += stride.steps
                reading = referee.read(stride.pair)
                progress.note(stride, reading.residual)
                yield referee.state(budget.iterations, stride.pair, reading)
                if referee.verdict.is_final:
                    return referee.verdict
                is_lost = not np.abs(stride.pair.y).max() < OVERFLOWING
                if is_lost or not budget.left or self._gives_up(method, then, progress):
                    break
            if not budget.left:
                break
            y = y if referee.last is None else referee.last.y
        return referee.conclusion()

    def _start(self, guess: Array | None, workspace: Workspace) -> Array:
        last = workspace.verdict if guess is not None else None
        return self.dual.start(last[1].claim if last else None)

    def _gives_up(self, method: Method, then: Method | None, progress: Progress) -> bool:
        """Work that is spent is gone, so what counts is the work ahead, within wide limits."""
        ahead = 0.0 if method.strides == self._rounds else progress.forecast
        claim = max(min(ahead, progress.seconds / _TRIAL), progress.seconds / _OVERRUN)
        if then is not None and claim > then.seconds and progress.seconds > method.seconds:
            return True
        return not self._beats_rival(claim)

    def _first_point(self, y: Array) -> tuple[Point | None, Judge]:
        """A start on the dual, and a judge of the dual that leaves the stopping to the model's."""
        composite = self.dual.composite
        judge = Judge(composite, EPSILON)
        f = Smooth(composite.size, composite.smooth, composite.linear)
        if len(self.dual.flat) or composite.blocks:
            y = judge.g.domain.prox(y, self.dual.metric(self.dual.rest.centre + 1.0))
        return first_point(f, judge.g, y), judge

    def _rounds(self, y: Array, progress: Progress) -> Iterator[Stride]:
        """The working-set method: DBB steps, and Newton steps on the face."""
        point, judge = self._first_point(y)
        if point is None:
            return
        memory, budget, counted = Memory(), progress.inner_budget(), 0
        for state in working_set_states(point, judge, budget, memory):
            assert memory.point is not None
            steps, counted = budget.iterations - counted, budget.iterations
            seconds = self._round_seconds + steps * _STEP
            yield Stride(self.dual.pair(state.x, memory.point.arguments[0]), steps, seconds)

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
            yield replace(state, x=self.dual.point(pair), dual=state.x, **reading._asdict())
            if referee.verdict.is_final:
                return referee.verdict
        return referee.conclusion()


class _Referee:
    """Reads each pair, and puts it to the judge when it has a fair chance."""

    def __init__(self, dual: Dual, judge: Judge) -> None:
        self._dual, self._judge, self._bar = dual, judge, judge.tol
        self.verdict, self.last = UNDECIDED, None  # type: Verdict, Pair | None
        self._best: tuple[float, Pair] | None = None

    def read(self, pair: Pair) -> Reading:
        reading = self._dual.reading(pair)
        if reading.residual < np.inf:
            self.last = pair
            if self._best is None or reading.residual <= self._best[0]:
                self._best = reading.residual, pair
        if reading.residual <= self._bar:
            self.verdict = self._judge.candidate(self._dual.candidate(pair))
            self._bar = reading.residual / 3 if reading.residual else -1.0
            return Reading(self.verdict.objective, self.verdict.residual)
        return reading

    def state(self, iteration: int, pair: Pair, reading: Reading) -> State:
        if self.verdict.is_final and self.verdict.x is not None:
            return State(iteration, self.verdict.x, *reading)
        return LateState(iteration, partial(self._dual.point, pair), *reading)

    def conclusion(self) -> Verdict:
        """The verdict on the best pair, so that the next route may start from it."""
        if self._best is None:
            return UNDECIDED
        return self._judge.candidate(self._dual.candidate(self._best[1]))
