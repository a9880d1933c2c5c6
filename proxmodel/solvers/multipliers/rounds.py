"""One round of the method of multipliers: semismooth Newton steps on the augmented Lagrangian."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from proxmodel.linops import Array
from proxmodel.solvers.monitor import Budget
from proxmodel.solvers.multipliers.lagrangian import Iterate, Lagrangian

_MAX_NEWTON_STEPS = 40


class Round(NamedTuple):
    """Where the steps ended, and why."""

    iterate: Iterate
    force: Array  # the gradient there, without the ridge
    steps: int
    end: Literal["solved", "rounding", "unfinished"]


def minimise_lagrangian(lagrangian: Lagrangian, x: Array, budget: Budget) -> Round:
    """Newton steps from x, until the gradient is small against the move that the round has made."""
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
            return Round(iterate, force, steps, "solved")
        if steps and float(gradient @ (gradient / ridge)) <= 0.25 * move:
            return Round(iterate, force, steps, "solved")
        if stuck >= 2 or not np.isfinite(norm):
            return Round(iterate, force, steps, "rounding")
        if steps >= _MAX_NEWTON_STEPS or not budget.left:
            return Round(iterate, force, steps, "unfinished")
        moved, share = lagrangian.newton_step(iterate, gradient)
        steps += 1
        budget.iterations += 1
        gain = float(gradient @ (iterate.x - moved.x))
        if gain <= 1e-8 * move and share > 0.5 and lagrangian.system.is_exact and norm < least / 2:
            return Round(moved, lagrangian.force(moved), steps, "solved")
        noise = 1e-9 * _force_size(lagrangian, iterate)
        is_noise = norm <= noise or gain <= 1e-12 * move
        if share == 0:
            return Round(iterate, force, steps, "rounding" if norm <= noise * 1e3 else "unfinished")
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
