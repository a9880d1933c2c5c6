"""What a solve is asked for, what it shows on the way, and what it returns."""

from __future__ import annotations

import time
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from proxmodel.linops import Array
from proxmodel.solvers.textbook.metrics import MetricRule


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


class Record(NamedTuple):
    """One row of a solve's history."""

    iteration: int
    objective: float
    residual: float
    seconds: float


@dataclass(frozen=True)
class Options:
    """The arguments of `Problem.solve` that concern the method."""

    solver: str | MetricRule = "auto"
    tol: float = 1e-6
    max_iters: int = 100_000
    time_limit: float | None = None
    mu: float = 1e-6
    memory: int = 15
    beta: float = 2.0


@dataclass(frozen=True)
class Outcome:
    """How a solve ended. ∇f(x) + Σ subgradients + Σ Kᵀ duals ≈ 0 at an optimum."""

    status: str
    x: Array | None
    residual: float = np.inf
    objective: float = np.nan
    advice: str = ""  # why the status is not `optimal`, and what to try
    subgradients: Sequence[Array] | None = None  # one a block
    duals: Sequence[Array] = ()  # one a coupled term
    magnitude: float = 0.0  # of the terms that cancel in the objective
    reach: Array | None = None  # a size for each entry of x, even where it is near zero
    gap: float | None = None  # a true bound on objective − F*, where one came for free


def outcome_of(states: Generator[State, None, Outcome]) -> Outcome:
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
        if time.perf_counter() >= self.deadline:
            return 0
        return max(self.max_iters - self.iterations, 0)
