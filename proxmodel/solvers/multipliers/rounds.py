"""One round of the method of multipliers: semismooth Newton steps on the augmented Lagrangian."""

from __future__ import annotations

from itertools import count
from typing import Literal, NamedTuple

import numpy as np

from proxmodel.certify.tolerances import FAR, ZERO
from proxmodel.linops import Array
from proxmodel.solvers.monitor import Budget
from proxmodel.solvers.multipliers.lagrangian import Iterate, Lagrangian

_MAX_NEWTON_STEPS = 40
_SLIGHT = 1e-8  # of the round's move: a full, exact step that gains less was the last one needed
_NOISE = 1e-9  # of the forces: a gradient this small may be their rounding, which penalties amplify
_PROX_NOISE = 1e-6  # of ρz, which counts among the forces since a slope is ρ times a difference
_STUCK = 2  # steps within that noise that do not halve the gradient


class Round(NamedTuple):
    """Where the steps ended, and why."""

    iterate: Iterate
    steps: int
    end: Literal["solved", "rounding", "unfinished"]


def minimise_lagrangian(lagrangian: Lagrangian, x: Array, budget: Budget) -> Round:
    """Newton steps from x, until the gradient is small against the move that the round has made."""
    iterate, least, stuck = lagrangian.at(x), np.inf, 0
    for steps in count():
        here = _Slope(lagrangian, x, iterate)
        if here.norm == 0 or (steps and here.is_small):
            return Round(iterate, steps, "solved")
        if stuck >= _STUCK or not np.isfinite(here.norm):
            return Round(iterate, steps, "rounding")
        if steps >= _MAX_NEWTON_STEPS or not budget.left:
            break
        moved, share = lagrangian.newton_step(iterate, here.gradient)
        budget.iterations += 1
        gain, has_halved = float(here.gradient @ (iterate.x - moved.x)), here.norm < least / 2
        if (
            gain <= _SLIGHT * here.move
            and share > 0.5
            and lagrangian.system.is_exact
            and has_halved
        ):
            return Round(moved, steps + 1, "solved")
        noise = _NOISE * _force_size(lagrangian, iterate)
        if share == 0:
            return Round(
                iterate, steps + 1, "rounding" if here.norm <= FAR * noise else "unfinished"
            )
        stuck += not has_halved and (here.norm <= noise or gain <= ZERO * here.move)
        iterate, least = moved, min(least, here.norm)
    return Round(iterate, steps, "unfinished")


class _Slope:
    """The gradient at an iterate, and the squared move of x and the multipliers in this round."""

    def __init__(self, lagrangian: Lagrangian, start: Array, iterate: Iterate) -> None:
        pull = lagrangian.ridge * (iterate.x - start)
        self.gradient = gradient = np.where(lagrangian.fixed, 0.0, lagrangian.force(iterate) + pull)
        self.norm = float(np.linalg.norm(gradient * lagrangian.sizes))
        self.move = float(pull @ (iterate.x - start))
        for piece, slope in zip(lagrangian.pieces, iterate.slopes, strict=True):
            if piece.multiplier is not None:
                self.move += float(((slope - piece.multiplier) ** 2 / piece.penalty).sum())
        # The relative test of inexact proximal point methods: the error is half the step at most.
        self.is_small = float(gradient @ (gradient / lagrangian.ridge)) <= self.move / 4


def _force_size(lagrangian: Lagrangian, iterate: Iterate) -> float:
    """The norm of the scaled forces that add up to the gradient."""
    total = float(np.linalg.norm(lagrangian.linear * lagrangian.sizes))
    for piece, slope, z in zip(lagrangian.pieces, iterate.slopes, iterate.arguments, strict=True):
        total += float(np.linalg.norm(slope * piece.sizes))
        if piece.multiplier is not None:
            total += _PROX_NOISE * float(
                np.linalg.norm((piece.penalty * z * piece.sizes)[slope != 0])
            )
    return total
