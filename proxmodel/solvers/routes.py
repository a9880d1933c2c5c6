"""Which method gets a problem, and which gets it next if the judge is not satisfied."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from proxmodel.certify.claims import UNDECIDED, Verdict
from proxmodel.certify.distance import Distance
from proxmodel.certify.judge import Judge
from proxmodel.certify.tolerances import NEARLY, PROJECTED
from proxmodel.composite import Composite
from proxmodel.errors import UnsupportedError
from proxmodel.linops import Array
from proxmodel.objective.smooth import Smooth
from proxmodel.solvers.costs import OVERRUN, Costs
from proxmodel.solvers.dual_route import DualRoute
from proxmodel.solvers.engine_route import EngineRoute
from proxmodel.solvers.few_rows import FewRows, few_rows_states
from proxmodel.solvers.interior_point.engines import PIQP, Clarabel, Engine
from proxmodel.solvers.linear import linear_minimum
from proxmodel.solvers.monitor import Budget, Options, State, States
from proxmodel.solvers.multipliers.rays import find_ray
from proxmodel.solvers.multipliers.states import multiplier_states
from proxmodel.solvers.start import first_point, sparser_point
from proxmodel.solvers.textbook.states import textbook_states
from proxmodel.solvers.working_set.rounds import working_set_states
from proxmodel.solvers.workspace import Workspace

ROUTES = ("auto", "multipliers", "interior_point")

_UNWATCHED = 1.0  # seconds; a longer solve needs an engine that can be interrupted
_UNCOUNTED = 100  # gradient steps, before which no estimate could pay for itself
_LAST_RESORT = 40, 400  # the least and most Newton steps on a model that suited the engine better,
_PATIENCE = 1.0  # and between those, the seconds that they may be expected to take
_SUSPICION = 5  # rounds without progress, after which the multipliers look for a ray


def solve_states(
    problem: Composite, guess: Array | None, options: Options, budget: Budget, workspace: Workspace
) -> States:
    """The methods' states, and at the end the verdict. Overflow is expected and handled inside."""
    states = Router(problem, options, budget, workspace).states(guess)
    while True:
        try:
            with np.errstate(all="ignore"):
                state = next(states)
        except StopIteration as end:
            return end.value
        yield state


def first_route(problem: Composite, costs: Costs) -> str:
    """Where `"auto"` starts: "linear", "working set", "interior point" or "multipliers"."""
    if problem.is_separable and problem.smooth:
        return "working set"
    if problem.is_separable and not any(block.function.is_curved for block in problem.blocks):
        return "linear"
    return "interior point" if costs.engine <= costs.multipliers else "multipliers"


def engine_for(costs: Costs, budget: Budget) -> type[Engine]:
    """PIQP for a linear or quadratic programme that nobody may need to stop; else Clarabel."""
    assert not isinstance(costs.form, str)
    longest = min(_UNWATCHED, (budget.time_limit or np.inf) / OVERRUN)
    is_quick = costs.engine <= longest and not budget.observer.may_stop
    is_quick = is_quick and not costs.fill  # Clarabel factorises dense blocks far faster
    return PIQP if costs.form.cones.is_polyhedral and is_quick else Clarabel


class Router:
    """Runs one method after another, each from the best point so far, until a verdict is final."""

    def __init__(
        self, problem: Composite, options: Options, budget: Budget, workspace: Workspace
    ) -> None:
        self.problem, self.options = problem, options
        self.budget, self.workspace = budget, workspace
        self.judge, self.best = Judge(problem, options.tol), UNDECIDED
        self.costs = Costs(problem)
        self.dual = DualRoute(self.judge, self.costs)
        self.engine = EngineRoute(self.judge, self.costs, budget)

    def states(self, guess: Array | None) -> States:
        """The states of every method that runs."""
        if (verdict := self.judge.at_sight()).is_final:
            return verdict
        if guess is None:
            self.workspace.forget()
        elif (last := self.workspace.verdict) and last[0] is self.problem and last[1].claim:
            is_same = np.array_equal(guess, last[1].claim.x)
            if is_same and (verdict := self.judge.candidate(last[1].claim)).is_final:
                yield State(0, guess, verdict.objective, verdict.residual)
                return verdict
        escape = None
        for method in self._plan(guess):
            verdict = yield from method
            self.best, self.budget.turn = _better(self.best, verdict), np.inf
            if (
                verdict.finding == "undecided"
                and (found := self.judge.escape(verdict)) is not verdict
            ):
                # An objective with no floor may yet be shown unbounded, which says more.
                is_all = found.finding == "unbounded" or self.problem.floor > -np.inf
                self.best, escape = found if is_all else self.best, found
            if self.best.is_final or not self.budget.left:
                break
        self.workspace.verdict = self.problem, self.best
        return escape if escape is not None and not self.best.is_final else self.best

    def _plan(self, guess: Array | None) -> Iterator[States]:
        solver = self.options.solver
        if solver == "interior_point":
            if isinstance(reason := self.costs.form, str):
                raise UnsupportedError(
                    f"solver='interior_point' cannot serve this model: {reason}. "
                    "Use solver='auto' or 'multipliers'."
                )
            yield from self.engine.attempts(engine_for(self.costs, self.budget), self.workspace)
        elif solver == "multipliers":
            yield from self._multiplier_attempts(guess)
        elif solver == "auto":
            yield from self._auto(guess)
        else:
            yield self._textbook(guess)
            yield self._rays()

    def _auto(self, guess: Array | None) -> Iterator[States]:
        if split := FewRows.of(self.problem):
            yield few_rows_states(self.judge, split, guess, self.budget)
        if self.dual.is_first:
            yield self.dual.states(guess, self.budget, self.workspace)
        route = first_route(self.problem, self.costs)
        if route == "linear":
            yield self._linear()
        elif route == "working set":
            if self.budget.left and (distance := Distance.of(self.problem, self.judge.g)):
                yield self._one_prox(distance)
                guess = guess if self.best.x is None else self.best.x
            yield self._working_set(guess)
            if guess is not None:  # a far-off start may be to blame
                self.workspace.forget()
                yield self._working_set(guess := None)
        costs = self.costs
        if costs.engine > costs.multipliers:
            steps = OVERRUN * costs.engine / costs.newton_step
            self.budget.turn = self.budget.iterations + steps
            yield from self._multiplier_attempts(guess, last_turn=self.budget.turn)
        if costs.engine < np.inf:
            yield from self.engine.attempts(engine_for(self.costs, self.budget), self.workspace)
        if costs.engine <= costs.multipliers:
            steps = np.clip(_PATIENCE / costs.newton_step, *_LAST_RESORT)
            self.budget.turn = self.budget.iterations + steps
            yield from self._multiplier_attempts(None, last_turn=self.budget.turn)

    # f + g

    def _linear(self) -> States:
        self.budget.begin("linear minimisation")
        verdict = linear_minimum(self.judge)
        if verdict.x is not None and verdict.is_final:
            yield State(0, verdict.x, verdict.objective, verdict.residual)
        return verdict if verdict.is_final else UNDECIDED

    def _one_prox(self, distance: Distance) -> States:
        self.budget.begin("working set")
        self.budget.iterations += 1
        verdict = self.judge.nearest(distance)
        if verdict.x is None or not np.isfinite(verdict.objective):
            return UNDECIDED
        yield State(self.budget.iterations, verdict.x, verdict.objective, verdict.residual)
        return verdict

    def _f(self) -> Smooth:
        return Smooth(self.problem.size, self.problem.smooth, self.problem.linear)

    def _working_set(self, guess: Array | None) -> States:
        budget, memory, g, costs = self.budget, self.workspace.rounds, self.judge.g, self.costs
        if (point := first_point(self._f(), g, guess, memory.point)) is None:
            return UNDECIDED
        budget.begin("working set")
        point, first = sparser_point(point, g) if guess is None else point, budget.iterations
        states = working_set_states(point, self.judge, budget, memory)
        del point  # its vectors are as long as the data
        while True:
            try:
                yield next(states)
            except StopIteration as end:
                return end.value
            steps = budget.iterations - first
            if steps > _UNCOUNTED and steps * costs.gradient_step > OVERRUN * costs.least:
                budget.turn = first + OVERRUN * costs.engine / costs.gradient_step

    def _textbook(self, guess: Array | None) -> States:
        problem, solver = self.problem, self.options.solver
        name = solver if isinstance(solver, str) else type(solver).__name__
        if not problem.is_separable:
            if self.dual.obstacle is None:
                states = self.dual.textbook_states(guess, self.options, self.budget, self.workspace)
                return (yield from states)
            names = ", ".join(dict.fromkeys(str(s) for t in problem.coupled for s in t.sources[:2]))
            raise UnsupportedError(
                f"solver={name!r} is a proximal gradient method and needs the form f + g, but this "
                f"model has coupled terms with no prox in x: {names}. Nor is its dual of that "
                f"form, because {self.dual.obstacle}. Use solver='auto', or see explain() for why "
                "they are coupled."
            )
        self.budget.begin(name)
        if (point := first_point(self._f(), self.judge.g, guess)) is None:
            return UNDECIDED
        return (yield from textbook_states(point, self.judge, self.options, self.budget))

    # The method of multipliers

    def _multiplier_attempts(
        self, guess: Array | None, last_turn: float = np.inf
    ) -> Iterator[States]:
        """A run, a search for a ray if it stalls, and then a run with more patience."""
        last = self.workspace.verdict
        slopes = list(last[1].claim.slopes) if last and last[1].claim else None
        sizes = [term.function.size for term in self.problem.terms]
        fits = slopes is not None and list(map(len, slopes)) == sizes
        if self.best.x is not None and self.best.residual < NEARLY**0.5:
            guess, fits = self.best.x, False
        yield self._multipliers(guess, slopes if fits and guess is not None else None, _SUSPICION)
        for attempt in (self._rays, self._multipliers_again):
            if self.budget.iterations < last_turn:
                self.budget.turn = last_turn
                yield attempt()
        if guess is not None and self.budget.iterations < last_turn:
            self.budget.turn = last_turn
            yield self._multipliers(None, None)

    def _multipliers(self, x: Array | None, slopes: list[Array] | None, *patience: float) -> States:
        problem = self.problem
        if direct := [term for term in problem.smooth if not term.function.has_prox]:
            point = first_point(Smooth(problem.size, direct, None), self.judge.g, x)
            x = x if point is None else point.x
        self.budget.begin("multipliers")
        x = np.zeros(problem.size) if x is None else x
        return multiplier_states(self.judge, x, self.budget, slopes, *patience)

    def _multipliers_again(self) -> States:
        claim = self.best.claim
        return self._multipliers(self.best.x, None if claim is None else list(claim.slopes))

    def _rays(self) -> States:
        yield from ()
        return find_ray(self.judge, self.budget)


def _better(old: Verdict, new: Verdict) -> Verdict:
    """The verdict to keep: a final one, or else the one whose point is nearer the optimum."""
    if new.is_final:
        return new
    if old.x is None or new.x is None:
        kept = new if old.x is None else old
    elif "dependent" in (old.finding, new.finding) and old.is_feasible and new.is_feasible:
        kept = replace(min(old, new, key=lambda verdict: verdict.objective), finding="dependent")
    elif all(v.errors and v.errors.infeasibility <= PROJECTED for v in (old, new)):
        kept = min(old, new, key=lambda verdict: verdict.objective)
    else:
        kept = new if new.residual < old.residual else old
    return replace(kept, detail=new.detail or old.detail)
