"""The method of `pivots.py` in plain NumPy, for a model so small that a new factor costs little.

A proximal step shows which resting entries want to move, and the worst of them join the face.
Newton steps then cross the face, and an entry that meets a kink or a bound leaves it.
"""

from __future__ import annotations

import numpy as np

from proxmodel.composite import Face
from proxmodel.linalg.cholesky import least_shift, solve_semidefinite
from proxmodel.linops import Array, Explicit
from proxmodel.objective.separable import Separable
from proxmodel.solvers.monitor import Budget
from proxmodel.solvers.working_set.model_steps import Progress

_JOINING, _GROWTH = 12, 0.3  # entries at a time, and more as a share of the free ones
_MAX_FREE = 120  # entries; over a larger factor NumPy takes as long as over several gradient steps
_MAX_FACES = 50


def small_pivots(
    hessian: Explicit, jacobi: Array, g: Separable, start: Progress, target: float, budget: Budget
) -> Progress:
    """Minimise on one face after another, until the residual is at most `target`."""
    x, gradient, residual = start.x, start.gradient, np.inf
    for faces in range(_MAX_FACES):
        ahead = g.prox(x - gradient / jacobi, jacobi)
        move = ahead - x
        gains = jacobi * move * move
        last, residual = residual, float(np.add.reduce(gains)) ** 0.5
        if (faces and not residual > target) or not budget.left:
            break
        is_free = g.free(x)
        if (count := np.count_nonzero(is_free)) > _MAX_FREE:
            return Progress(x, gradient, np.inf, start.stiffness, 0)
        gains[is_free] = 0.0
        joining, room = gains.nonzero()[0], int(_JOINING + _GROWTH * count)
        if len(joining) > room:
            joining = gains.argpartition(-room)[-room:]
        elif faces and not (len(joining) or residual < last / 2):  # only rounding is left
            break
        probe = x.copy()
        probe[joining] = np.nextafter(x[joining], ahead[joining])  # just onto the next piece
        moved = _cross(hessian, jacobi, g.face(probe), x, gradient, budget)
        if not np.isfinite(change := hessian.apply(moved - x)).all():
            break
        x, gradient = moved, gradient + change
    return Progress(x, gradient, residual, start.stiffness, 0)


def _cross(
    hessian: Explicit, jacobi: Array, face: Face, x: Array, gradient: Array, budget: Budget
) -> Array:
    """The minimiser on the face, or on what is left of it when some entries have stopped."""
    x, free = x.copy(), face.free.nonzero()[0]
    force, block = -(gradient + face.gradient)[free], hessian.block(free)
    block.flat[:: len(free) + 1] += least_shift(block.dtype) * jacobi[free]
    for _ in range(min(len(free), budget.left)):
        budget.iterations += 1
        step = solve_semidefinite(block, force, jacobi[free])
        here, lower, upper = x[free], face.lower[free], face.upper[free]
        aim = here + step
        x[free] = clipped = np.minimum(np.maximum(aim, lower), upper)
        goes = clipped == aim
        if np.count_nonzero(goes) == len(free):
            break
        # Stop every entry that leaves its piece; or only the first, if that gains more.
        move = clipped - here
        shares, left = np.where(goes, 1.0, move / step), force - block @ move
        share = np.minimum.reduce(shares)
        if not (force + left) @ move > share * (2 - share) * (force @ step):
            goes, left = goes | (shares > share), (1 - share) * force
            moved = np.minimum(np.maximum(here + share * step, lower), upper)
            x[free] = np.where(goes, moved, clipped)
        if not len(kept := goes.nonzero()[0]):
            break
        free, force, block = free[kept], left[kept], block.take(kept, 0).take(kept, 1)
    return x
