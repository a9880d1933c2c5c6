"""f + g with a few linear rows beside it, such as a portfolio's sector limits, by working sets.

Each row gets a slack s, and the augmented Lagrangian

    f(x) + ½‖Kx + c − s + y/ρ‖²_ρ  +  g(x) + h(s)

is again f + g, with the same Gram matrices for every y. Its Newton steps do not mind a large ρ, so
each update y ← y + ρ(Kx + c − s) gains several digits. A budget in g counts as one more row.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from proxmodel import linops
from proxmodel.certify.claims import UNDECIDED, Candidate
from proxmodel.certify.judge import Judge
from proxmodel.certify.tolerances import FAR, ROUNDING
from proxmodel.composite import Block, Composite, Function, Term
from proxmodel.linops import Array, Diagonal, Gather, Symmetric
from proxmodel.objective.jacobi import full_metric
from proxmodel.objective.separable import Separable
from proxmodel.objective.smooth import Point, Smooth
from proxmodel.solvers.monitor import Budget, State, States
from proxmodel.solvers.start import first_point
from proxmodel.solvers.working_set.rounds import (
    SMALL_WORK,
    Memory,
    gradient_work,
    working_set_states,
)

_MAX_ROWS = 64
_ENTRIES_A_ROW = 10  # with fewer unknowns, or fewer numbers in f for each, an engine does better
_STIFFNESS = 10.0  # what a row adds to the Hessian's diagonal at first, over what f has there
_SLOW = 0.05  # a row that keeps more than this share of its misfit gets stiffer
_STIFFEST = 1e5  # beyond this, single precision would lose f beside the rows
_MAX_UPDATES = 25


class FewRows(NamedTuple):
    """The blocks that stay in g, and the terms that become rows."""

    blocks: list[Block]
    rows: list[Term]  # the coupled terms come first

    @classmethod
    def of(cls, problem: Composite) -> FewRows | None:
        """None unless this route suits the problem."""
        blocks, rows, size = [], list(problem.coupled), problem.size
        if not (rows and problem.smooth and problem.blocks) or not _are_few(rows, size):
            return None
        if gradient_work(problem.smooth) <= max(SMALL_WORK, _ENTRIES_A_ROW * size):
            return None
        for block in problem.blocks:
            function = block.function
            if function.has_faces and function.labels is not None and (parts := function.pieces()):
                function, reads = parts[0].function, Gather(block.index, size)
                if not (isinstance(own := parts[0].operator, Gather) and own.is_identity):
                    return None
                rows += [
                    Term(t.function, linops.compose(t.operator, reads), t.offset) for t in parts[1:]
                ]
            blocks.append(Block(function, block.index))
        is_plain = all(
            map(_is_entrywise, [b.function for b in blocks] + [t.function for t in rows])
        )
        return cls(blocks, rows) if is_plain and _are_few(rows, size) else None


def _are_few(rows: list[Term], size: int) -> bool:
    return sum(term.function.size for term in rows) <= min(_MAX_ROWS, size / _ENTRIES_A_ROW)


def _is_entrywise(function: Function) -> bool:
    return function.has_faces and function.labels is None


def few_rows_states(judge: Judge, split: FewRows, guess: Array | None, budget: Budget) -> States:
    """One state for each update of the multipliers."""
    problem, size = judge.problem, judge.problem.size
    f = Smooth(size, problem.smooth, problem.linear)
    if (point := first_point(f, Separable(size, split.blocks), guess)) is None:
        return UNDECIDED
    budget.begin("working set with multipliers")
    lifted, verdict = _Lifted(problem, split, point), UNDECIDED
    for _ in range(_MAX_UPDATES):
        residual, misfit = lifted.update(judge.tol, budget)
        x = _settled(lifted.z[:size], judge.g, lifted.metric)
        if max(residual, misfit) <= judge.tol / FAR + ROUNDING:
            verdict = judge.candidate(_candidate(problem, x, lifted))
        if verdict.is_final and verdict.x is not None:
            yield State(budget.iterations, verdict.x, verdict.objective, verdict.residual)
        if verdict.is_final or not (budget.left and np.isfinite(misfit)):
            break
        yield State(budget.iterations, x, lifted.objective(), max(residual, misfit))
    return verdict


class _Penalty(Function):
    """½ Σ ρᵢzᵢ²."""

    is_smooth = is_quadratic = True
    minimum = 0.0

    def __init__(self, rho: Array) -> None:
        self.rho, self.size = rho, len(rho)

    def values(self, z: Array) -> Array:
        return self.rho * z * z / 2

    def gradient(self, z: Array) -> Array:
        return self.rho * z

    def hessian(self, z: Array) -> Symmetric:
        return Diagonal(self.rho)


class _Lifted:
    """The augmented Lagrangian in z = (x, s), and the present z, y and ρ."""

    def __init__(self, problem: Composite, split: FewRows, point: Point) -> None:
        size, self.memory, self.constant = problem.size, Memory(), problem.constant
        self.matrix = np.vstack([_written_out(term.operator) for term in split.rows])
        self.offset = np.concatenate([term.offset for term in split.rows])
        count = len(self.offset)
        x = Gather.window(0, size, size + count)
        self.smooth = [
            Term(t.function, linops.compose(t.operator, x), t.offset) for t in problem.smooth
        ]
        self.linear = None if problem.linear is None else np.append(problem.linear, np.zeros(count))
        self.spans = np.split(np.arange(count), np.cumsum([len(t.offset) for t in split.rows])[:-1])
        slacks = [
            Block(t.function, size + at) for t, at in zip(split.rows, self.spans, strict=True)
        ]
        self.g = Separable(size + count, [*split.blocks, *slacks])

        self.metric = full_metric(point, Separable(size, split.blocks))
        # The ρ at which a row is as stiff as f on its typical entry.
        softness = [row[row > 0] for row in self.matrix**2 / self.metric]
        self.unit = np.array([1 / np.median(row) if len(row) else 1.0 for row in softness])
        self.stiffness, self.y = np.full(count, _STIFFNESS), np.zeros(count)
        self.operator = linops.Dense(np.hstack([self.matrix, -np.eye(count)]))
        self.z = np.append(point.x, self.matrix @ point.x + self.offset)
        self.z = self.g.domain.prox(self.z, np.ones(size + count))
        self.misfits, self.misfit = np.full(count, np.inf), 1.0

    def update(self, tol: float, budget: Budget) -> tuple[float, float]:
        """Minimise in z and move y. Return the relative errors of stationarity and of the rows."""
        rho = self.stiffness * self.unit
        penalty = Term(_Penalty(rho), self.operator, self.offset + self.y / rho)
        inner = Composite(self.g.size, [*self.smooth, penalty], self.g.blocks, (), self.linear)
        point = Smooth(inner.size, inner.smooth, inner.linear).at(self.z)
        residual, enough = np.inf, max(self.misfit * _SLOW**2, tol / FAR)
        states = working_set_states(point, Judge(inner, tol / FAR**2), budget, self.memory)
        for state in states:
            self.z, residual = state.x, state.residual
            if residual <= enough:
                break
        misfits = self.operator.matvec(self.z) + self.offset
        self.y = self.y + rho * misfits
        sizes = np.abs(self.operator.array) @ np.abs(self.z) + np.abs(self.offset)
        misfits = np.abs(misfits) / (sizes + (sizes == 0))
        is_slow = (misfits > _SLOW * self.misfits.max()) & (self.stiffness < _STIFFEST)
        self.stiffness = np.where(is_slow, 10 * self.stiffness, self.stiffness)
        self.misfits, self.misfit = misfits, float(misfits.max())
        return residual, self.misfit

    def objective(self) -> float:
        """f(x) + g(x) + h(s)."""
        f = Smooth(self.g.size, self.smooth, self.linear)
        return f.at(self.z).value + self.g.value(self.z) + self.constant


def _written_out(operator: linops.LinOp) -> Array:
    return np.array([operator.rmatvec(unit) for unit in np.eye(operator.shape[0])])


def _settled(x: Array, g: Separable, metric: Array) -> Array:
    """x with its free entries moved onto the budgets of g."""
    x, free = x.copy(), np.flatnonzero(g.free(x))
    if len(free):
        x[free] = g.restrict(free, x).domain.prox(x[free], metric[free])
    return x


def _candidate(problem: Composite, x: Array, lifted: _Lifted) -> Candidate:
    point = Smooth(problem.size, problem.smooth, problem.linear).at(x)
    count = sum(term.function.size for term in problem.coupled)
    force = -point.gradient - lifted.y[:count] @ lifted.matrix[:count]
    duals = [lifted.y[at] for at in lifted.spans[: len(problem.coupled)]]
    slopes = [*point.slopes, *(force[block.where] for block in problem.blocks), *duals]
    return Candidate(x, slopes, [term.argument(x) for term in problem.terms])
