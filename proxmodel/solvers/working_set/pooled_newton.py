"""A Newton step on a face whose entries move in pools, with one unknown for each pool."""

from __future__ import annotations

import numpy as np

from proxmodel.linalg.cholesky import Cholesky, least_shift
from proxmodel.linops import Array, Explicit, Symmetric
from proxmodel.objective.separable import Separable
from proxmodel.solvers.monitor import Budget
from proxmodel.solvers.working_set.face_newton import accept_step
from proxmodel.solvers.working_set.walk import Limits, walk

_SHARES = (1.0, 0.3, 0.1, 0.03)  # of a step that lets pools pass each other
_MAX_POOLS = 1000  # that move; more have a factor that costs more than the steps it saves


def pooled_step(
    hessian: Symmetric,
    gradient: Array,
    x: Array,
    g: Separable,
    metric: Array,
    budget: Budget,
    most_products: int,
) -> tuple[Array, Array] | None:
    """A better point of the quadratic model plus g, and the model's gradient there; or None."""
    if (pools := g.pools(x)) is None:
        return None
    face, labels, signs = pools[:3]
    moves = np.bincount(labels, ~face.free) == 0
    count, is_explicit = int(moves.sum()), isinstance(hessian, Explicit)
    if (
        not 0
        < count
        <= min(_MAX_POOLS, np.inf if is_explicit else min(most_products, budget.left - 2))
    ):
        return None
    budget.iterations += 1 if is_explicit else count
    place = np.cumsum(moves) - 1
    free = np.flatnonzero(moves[labels])
    free = free[np.argsort(labels[free], kind="stable")]
    owners, turn = place[labels[free]], signs[free]
    starts = np.searchsorted(owners, np.arange(count))

    if isinstance(hessian, Explicit):
        images = np.add.reduceat(hessian.array[free] * turn[:, None], starts)
    else:
        images = np.array([hessian.apply(signs * (labels == k)) for k in np.flatnonzero(moves)])
    curvature = np.add.reduceat(images[:, free] * turn, starts, axis=1)
    diagonal = np.maximum(np.add.reduceat(metric[free], starts), curvature.diagonal())
    shift = least_shift(hessian.array.dtype if isinstance(hessian, Explicit) else np.float64)
    slope = np.add.reduceat((gradient + face.gradient)[free] * turn, starts)

    values = np.empty(len(moves))
    values[labels] = signs * x
    sides = face.lower[free] * turn, face.upper[free] * turn
    lower = np.maximum.reduceat(np.minimum(*sides), starts)
    upper = np.minimum.reduceat(np.maximum(*sides), starts)
    high, low = moves[pools.above], moves[pools.below]  # a resting neighbour is a plain bound
    np.maximum.at(lower, place[pools.above[high > low]], values[pools.below[high > low]])
    np.minimum.at(upper, place[pools.below[low > high]], values[pools.above[low > high]])
    limits = Limits(
        lower, upper, None, (place[pools.above[high & low]], place[pools.below[high & low]])
    )
    factor, values = Cholesky(curvature.copy(), diagonal, shift), values[moves]
    ends = [walk(factor, slope, values, limits)]
    if not g.domain.blocks:  # passing a neighbour only bends g, so it may be better than joining it
        step = walk(factor, slope, values, Limits(lower, upper)) - values
        ends += [values + share * step for share in _SHARES]

    def spread(end: Array) -> Array:
        trial = x.copy()
        trial[free] = turn * end[owners]
        return trial

    def height(end: Array) -> float:
        move, trial = end - values, spread(end)
        return float(gradient @ (trial - x) + move @ curvature @ move / 2) + g.value(trial)

    return accept_step(hessian, gradient, x, g, spread(min(ends, key=height)))
