"""What a solve is asked for, what it shows on the way, and what it returns."""

from __future__ import annotations

import time
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from proxmodel.certify.claims import Verdict
from proxmodel.linops import Array

OVERFLOWING = 1e150  # an iterate or an error beyond this is about to overflow when it is squared


@dataclass(frozen=True)
class State:
    """The solver after one iteration. Vectors hold all the variables, each flattened by rows.

    The textbook solvers fill every field, and x = prox_{g,metric}(gradient_step). `"auto"` reports
    once a round of many iterations, and leaves the fields after `residual` as None.
    """

    iteration: int
    x: Array
    objective: float
    residual: float  # an estimate of the relative error
    previous: Array | None = None  # the point that the step started from
    gradient: Array | None = None  # ∇f(previous)
    gradient_step: Array | None = None  # previous − gradient / metric
    metric: Array | None = None  # the diagonal of U, after backtracking
    bb1: float | None = None  # ‖s‖²/sᵀy, from the step before this one
    bb2: float | None = None  # sᵀy/‖y‖², from the step before this one
    backtracks: int | None = None
    dual: Array | None = None  # if the steps are on the dual: its point, to which the above belong


class LateState(State):
    """A state from inside an engine, which hides its point. Reading `x` runs the engine again."""

    def __init__(
        self, iteration: int, find: Callable[[], Array], objective: float, residual: float
    ) -> None:
        vars(self).update(iteration=iteration, objective=objective, residual=residual, find=find)

    def __getattr__(self, name: str) -> Array:
        if name != "x":
            raise AttributeError(name)
        vars(self)["x"] = x = vars(self)["find"]()
        return x


class Observer:
    """Whoever follows a solve between its states. This one does nothing."""

    may_stop = False  # whether `glimpse` can return True

    def begin(self, method: str) -> None:
        """A method starts."""

    def glimpse(self, state: LateState) -> bool:
        """An engine has taken a step. True stops the solve."""
        return False


class Record(NamedTuple):
    """One row of a solve's history."""

    iteration: int
    objective: float
    residual: float
    seconds: float


@dataclass(frozen=True)
class Options:
    """The arguments of `Problem.solve` that concern the method."""

    solver: Any = "auto"  # a name, or a MetricRule
    tol: float = 1e-6
    max_iters: int = 100_000
    time_limit: float | None = None
    mu: float = 1e-6
    memory: int = 15
    beta: float = 2.0


States = Generator[State, None, Verdict]  # a method: it shows its states, and ends with a verdict


def outcome_of(states: States) -> Verdict:
    """Run a solver to its end."""
    while True:
        try:
            next(states)
        except StopIteration as end:
            return end.value


@dataclass
class Budget:
    """The iterations and time that a solve has used, and may use."""

    max_iters: int
    time_limit: float | None = None
    iterations: int = 0
    started: float = field(default_factory=time.perf_counter)
    methods: list[str] = field(default_factory=list)  # what ran, in order
    observer: Observer = field(default_factory=Observer)
    is_stopped: bool = False  # by the observer
    turn: float = np.inf  # the iteration at which the present method must hand over

    def begin(self, method: str) -> None:
        """Note that a method starts."""
        if self.methods[-1:] != [method]:
            self.methods.append(method)
            self.observer.begin(method)

    @property
    def seconds(self) -> float:
        """Time since the start."""
        return time.perf_counter() - self.started

    @property
    def deadline(self) -> float:
        """When the time is up, on the clock of `time.perf_counter`."""
        return np.inf if self.time_limit is None else self.started + self.time_limit

    @property
    def left(self) -> int:
        """Iterations still allowed: none once the time is up."""
        if self.is_stopped or time.perf_counter() >= self.deadline:
            return 0
        return int(max(min(self.max_iters, self.turn) - self.iterations, 0))
