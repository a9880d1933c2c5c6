"""The proximal method of multipliers, for coupled terms and for f + g too hard for gradients.

Each round minimises the augmented Lagrangian by semismooth Newton steps, takes the envelopes'
slopes as the new multipliers, and moves the centre of the ridge. While rounds are easy, the
penalty rises and the ridge falls, which makes each one gain more digits.
"""

from __future__ import annotations

from collections.abc import Callable, Generator

import numpy as np

from proxmodel.composite import Composite
from proxmodel.linops import Array
from proxmodel.solvers.kkt import KKTError
from proxmodel.solvers.lagrangian import Iterate, Lagrangian
from proxmodel.solvers.monitor import Budget, Outcome, State
from proxmodel.solvers.separable import Separable
from proxmodel.solvers.stopping import MARGIN
from proxmodel.solvers.workspace import Workspace

import os

DEBUG = os.environ.get("PMDEBUG")

_MAX_NEWTON_STEPS = 40  # a round
_PATIENCE = 14  # rounds without progress
_MAX_PUSHES = 3  # attempts to move a converged point inside an open domain
_SUSPICION = 5  # rounds without progress before asking whether there is a solution at all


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
    x = np.where(lagrangian.fixed, lagrangian.lower, start)
    weight = _natural_weight(lagrangian, x)
    penalty, ridge = 3 * weight, weight / 30
    if workspace is not None and workspace.restore(lagrangian):
        penalty, ridge = 10 * penalty, ridge / 10
    best: KKTError | None = None
    previous: KKTError | None = None
    largest, idle, mark, last_drift = 0.0, 0, np.inf, np.inf
    accepted: KKTError | None = None
    pushes = 0
    while True:
        lagrangian.centre, lagrangian.ridge = x, ridge / lagrangian.sizes**2
        for piece in lagrangian.pieces:
            piece.penalty = penalty / piece.sizes**2
        iterate, force, steps, solved = _minimise(lagrangian, x, budget)
        error = KKTError(problem, g, lagrangian, iterate, force, 1e-4 * largest)
        is_growing, largest = error.size > 2 * largest, max(largest, error.size)
        yield State(budget.iterations, error.x, error.objective, error.residual)
        if DEBUG:
            print(
                f"  steps {steps:3} {solved!s:9} pen {penalty / weight:8.1e} ridge {ridge / weight:8.1e} F {error.objective:.9e} p {error.primal:8.1e} d {error.dual:8.1e} inf {error.infeasibility:8.1e} scale {error.scale:8.1e} work {error.work:8.1e} size {error.size:8.1e} idle {idle}"
            )

        decrease = np.inf if previous is None else abs(previous.varying - error.varying)
        if workspace is not None and error.progress < 1e-2:
            workspace.remember(lagrangian, iterate)
        is_optimal = error.is_optimal(tol, decrease)
        if best is None or not error.progress >= best.progress:
            best = error
        if is_optimal and pushes < _MAX_PUSHES and error.push_inside():
            pushes, accepted = pushes + 1, None
        elif is_optimal:
            return error.outcome("optimal")
        elif error.is_optimal_at_last(tol, decrease):
            if accepted is not None and not error.bound < accepted.bound / 2:
                if pushes == _MAX_PUSHES or not error.push_inside():
                    return error.outcome("optimal")
                pushes += 1
            accepted = error
        idle, mark = (0, error.progress) if error.progress < mark / 1.5 else (idle + 1, mark)
        # A feasible problem with no ray may still have its solution far away.
        idle = min(idle, _SUSPICION) if is_growing and diagnose is None else idle
        is_lost = not np.isfinite(force).all() or not error.size < 1e40
        if idle >= _PATIENCE or is_lost or not budget.left:
            if accepted is not None:
                return accepted.outcome("optimal")
        if diagnose is not None and (idle >= _SUSPICION or is_lost) and not best.progress < 1e-9:
            verdict, diagnose = diagnose(error.x if not is_lost else best.x), None
            if verdict is not None:
                return verdict
        if not budget.left:
            return best.outcome("user_limit")
        if idle >= _PATIENCE or is_lost:
            return best.outcome("stalled")

        previous, x = error, iterate.x
        drift = _drift(lagrangian, iterate)
        if solved != "unfinished":
            for piece, slope in zip(lagrangian.pieces, iterate.slopes, strict=True):
                piece.multiplier = None if piece.multiplier is None else slope
        growth = 10.0 if steps <= 4 else 5.0 if steps <= 10 else 2.0 if steps <= 25 else 1.0
        target = 0.1 * MARGIN * tol
        is_feasible = error.primal <= target * error.scale and error.infeasibility <= target
        if solved == "unfinished":
            penalty, ridge, idle = penalty / 3, ridge * 3, max(idle - 0.75, 0)
            continue
        if solved == "rounding" and error.dual > 10 * error.primal and error.infeasibility < tol:
            penalty /= 5
        elif error.dual > 1e4 * error.primal and error.infeasibility < tol:
            penalty /= growth
        elif not is_feasible and drift > 0.02 * last_drift:
            penalty *= growth
        last_drift = drift
        if error.dual > 1e-4 * error.primal or is_feasible:
            ridge /= growth


def _minimise(lagrangian: Lagrangian, x: Array, budget: Budget) -> tuple[Iterate, Array, int, str]:
    """Newton steps until the gradient is small against the move that the round has made.

    The last value says why they ended: "solved", "rounding" or "unfinished".
    """
    iterate, steps, least, stuck = lagrangian.at(x), 0, np.inf, 0
    free, ridge = ~lagrangian.fixed, lagrangian.ridge
    while True:
        force = lagrangian.force(iterate)
        pull = ridge * (iterate.x - x)
        gradient = np.where(free, force + pull, 0.0)
        norm = float(np.linalg.norm(gradient * lagrangian.sizes))
        move = float(pull @ (iterate.x - x))
        for piece, slope in zip(lagrangian.pieces, iterate.slopes, strict=True):
            if piece.multiplier is not None:
                move += float(((slope - piece.multiplier) ** 2 / piece.penalty).sum())
        if norm == 0:
            return iterate, force, steps, "solved"
        if steps and float(gradient @ (gradient / ridge)) <= 0.25 * move:
            return iterate, force, steps, "solved"
        if stuck >= 2 or not np.isfinite(norm):
            return iterate, force, steps, "rounding"
        if steps >= _MAX_NEWTON_STEPS or not budget.left:
            return iterate, force, steps, "unfinished"
        moved, share = lagrangian.newton_step(iterate, gradient)
        steps += 1
        budget.iterations += 1
        gain = float(gradient @ (iterate.x - moved.x))
        if gain <= 1e-8 * move and share > 0.5 and lagrangian.system.is_exact and norm < least / 2:
            return moved, lagrangian.force(moved), steps, "solved"
        noise = 1e-9 * _force_size(lagrangian, iterate)
        is_noise = norm <= noise or gain <= 1e-12 * move
        if share == 0:
            return iterate, force, steps, "rounding" if norm <= noise * 1e3 else "unfinished"
        stuck += is_noise and norm > least / 2
        iterate, least = moved, min(least, norm)


def _force_size(lagrangian: Lagrangian, iterate: Iterate) -> float:
    """The norm of the scaled forces that add up to the gradient."""
    total = float(np.linalg.norm(lagrangian.linear * lagrangian.sizes))
    for piece, slope, z in zip(lagrangian.pieces, iterate.slopes, iterate.arguments, strict=True):
        total += float(np.linalg.norm(slope * piece.sizes))
        if piece.multiplier is not None:
            total += 1e-6 * float(np.linalg.norm((piece.penalty * z * piece.sizes)[slope != 0]))
    return total


def _drift(lagrangian: Lagrangian, iterate: Iterate) -> float:
    """The scaled distance between the arguments and their anchors."""
    triples = zip(lagrangian.pieces, iterate.arguments, iterate.anchors, strict=True)
    return sum(float((((z - p) / piece.sizes) ** 2).sum()) for piece, z, p in triples) ** 0.5


def _natural_weight(lagrangian: Lagrangian, x: Array) -> float:
    """How much the objective varies, for each variable, over one typical size."""
    variation = float(np.abs(lagrangian.linear) @ lagrangian.sizes)
    for piece in lagrangian.pieces:
        function, z = piece.function, piece.operator.matvec(x) + piece.offset
        if piece.multiplier is None:
            sizes = np.sqrt(piece.operator.row_squares(lagrangian.sizes**2))
            part = (
                np.abs(function.gradient(z)) @ sizes
                + function.hessian(z).diagonal() @ sizes**2 / 10
            )
        elif (inside := function.interior_point()) is not None:
            inside = inside * piece.sizes if function.labels is None else inside
            part = np.abs(function.gradient(inside)) @ piece.sizes
        else:
            nudge = piece.sizes * np.cos(np.arange(len(z)))
            values = function.values(z)
            part = (
                sum(np.abs(function.values(z + sign * nudge) - values).sum() for sign in (-1, 1))
                / 2
            )
        variation += float(part) if np.isfinite(part) else 0.0
    return variation / lagrangian.size or 1.0
