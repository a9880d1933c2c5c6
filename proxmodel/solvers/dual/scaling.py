"""Exact steps on the dual of an entropy, for rows that add up entries with one weight.

A step d on such a row's multiplier scales all its entries by one factor exp(−rd), so the best d
is a logarithm. Sweeps of these steps are Sinkhorn's method for transport, and raking for surveys.
Each step is carried past its minimum by a factor that is tuned from the rate so far.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from proxmodel.jit import compiled
from proxmodel.linops import Array
from proxmodel.solvers.dual.problem import Dual
from proxmodel.solvers.dual.progress import LONGEST, Progress, Stride
from proxmodel.solvers.dual.rest import joined_stairs
from proxmodel.solvers.dual.scaling_kernel import STRIDE, layout_of, scale_rows

_ENTRY, _ROW = 1.5e-9, 5e-8  # seconds in a sweep, for each nonzero and each row
_REFRESH = 15  # sweeps that cost as much as taking x from y again, and looking at the gap
_MAX_SWEEPS = 200  # between two looks
_MILD = 100.0  # a range of the entries' logarithms that sweeps take in their stride
_COOLING, _STAGE = 2.0, 40  # the factor on the costs from one copy to the next; the sweeps on each
_ROUGH = 0.02  # the change in a row at which a copy counts as solved
_MAX_BOOST = 1.95  # at 2 the sweeps would not converge
_PERIOD = 4  # sweeps over which a rate is read
_FAR_ENOUGH = 4 * STRIDE  # in logarithms; entries that had underflowed may count after that
_NOTHING = 1e-20  # of the least other goal: stands for a total of zero, which no factor reaches
_HUGE = 1e150  # an entry that would overflow counts as this, so its rows only move less far


class Totals(NamedTuple):
    """Rows weightᵢ · Σ x[columns[endsᵢ:endsᵢ₊₁]], which ask that their sum be `goal`."""

    growth: Array  # of the logarithm of each entry of x, with the force on it
    columns: Array
    ends: Array
    is_run: Array  # these two are from `layout_of`
    abreast: Array
    goal: Array
    rate: Array  # at which the logarithm of the row's entries falls as its multiplier rises
    lower: Array  # the bounds on the multiplier
    upper: Array


def totals_of(dual: Dual) -> Totals | None:
    """The rows in that form, if P is an entropy alone and each is an equation or an inequality."""
    if (growth := _growth(dual)) is None or not all(p.function.stairs() for p in dual.rows):
        return None
    limits = joined_stairs(dual.g, np.arange(dual.size))
    assert limits is not None
    if (limits.slopes[0] != limits.slopes[-1]).any():
        return None
    matrices = [sp.csr_array(piece.operator.matrix()) for piece in dual.rows]
    counts = np.concatenate([np.diff(matrix.indptr) for matrix in matrices])
    if not counts.all():
        return None
    columns = np.concatenate([matrix.indices for matrix in matrices]).astype(np.uint32)
    values = np.concatenate([matrix.data for matrix in matrices])
    ends = np.append(0, counts.cumsum())
    weight, rate = values[ends[:-1]], growth[columns[ends[:-1]]]
    goal = (limits.slopes[0] - dual.offset) / weight
    is_even = (values == np.repeat(weight, counts)).all() and (
        (growth == growth[0]).all() or (growth[columns] == np.repeat(rate, counts)).all()
    )
    if not (is_even and weight.all() and goal.min() >= 0 and goal.any()):
        return None
    goal[goal == 0] = _NOTHING * goal[goal > 0].min()
    bounds = limits.lower.copy(), limits.upper.copy()
    return Totals(growth, columns, ends, *layout_of(columns, ends), goal, weight * rate, *bounds)


def _growth(dual: Dual) -> Array | None:
    """For each entry, if all of x(t) is one exponential of the force."""
    parts = dual.parts
    if len(parts.curves) != 1 or parts.squares or len(dual.flat) or dual.operator.entries == np.inf:
        return None
    (curve,), growth = dual.rest.curves, np.zeros(dual.problem.size)
    if (own := curve.function.growth()) is None or curve.stairs is not None or curve.offset.any():
        return None
    growth[curve.where] = own / curve.scale
    return growth if growth.min() > 0 else None


def scaling_seconds(dual: Dual) -> float:
    """One sweep."""
    return _ENTRY * dual.operator.entries + _ROW * dual.size


def scaling_strides(dual: Dual, totals: Totals, y: Array, progress: Progress) -> Iterator[Stride]:
    """Sweeps of all the rows. x is scaled in place, and taken from y again between strides."""
    is_cold, y, taken = not y.any(), np.clip(y, totals.lower, totals.upper), 0
    if is_cold:
        y, taken = _annealed(dual, totals, y, progress)
    x, boost, target = dual.rest.response(dual.operator.rmatvec(y)), 1.0, progress.tol / 4
    refresh, seconds = _REFRESH * (1 + taken / _STAGE), scaling_seconds(dual)
    while True:
        most = int(np.clip(progress.steps_left - taken, 1, min(_MAX_SWEEPS, 4 + LONGEST / seconds)))
        y, x = y.copy(), np.minimum(x, _HUGE)
        sweeps, boost, miss = _scale(totals, y, x, boost, target, most)
        x = (pair := dual.pair(y)).x
        yield Stride(pair, taken + sweeps, (taken + sweeps + refresh) * seconds)
        taken, refresh = 0, _REFRESH
        if miss <= target:  # the rows are met, but the gap asks for more
            target = miss * min(progress.tol / progress.residual, 0.5)


def _annealed(dual: Dual, totals: Totals, y: Array, progress: Progress) -> tuple[Array, int]:
    """A start from copies of the problem with more entropy, and the sweeps that it took.

    Where the costs dwarf the entropy, most entries underflow, and sweeps alone would crawl.
    """
    (curve,), cost, taken = dual.rest.curves, dual.rest.cost, 0
    spread = float(np.ptp((cost * totals.growth)[curve.where]))
    x, share, boost = np.zeros(len(cost)), _MILD / max(spread, _MILD), 1.0
    while share < 1 / _COOLING and taken + _STAGE < progress.steps_left:
        x[curve.where] = curve.response(-share * (cost + dual.operator.rmatvec(y))[curve.where])
        warmer = totals._replace(rate=share * totals.rate)
        sweeps, boost, _ = _scale(warmer, y, np.minimum(x, _HUGE), boost, _ROUGH, _STAGE)
        taken, share = taken + sweeps, _COOLING * share
    return y, taken


def _scale(
    totals: Totals, y: Array, x: Array, boost: float, target: float, max_sweeps: int
) -> tuple[int, float, float]:
    """Sweep until no row changes by more than `target`, and then once without the `boost`.

    Returns the sweeps, the tuned boost, and the largest logarithm of a factor in the last sweep.
    """
    sweep, factors = compiled(scale_rows, True), np.empty(totals.abreast.max())
    travelled, before, last_rate, miss, is_last = 0.0, 0.0, 0.0, np.inf, False
    sweeps = 0
    while sweeps < max_sweeps:
        miss, squares = sweep(*totals[1:], y, x, factors, 1.0 if is_last else boost)
        sweeps, travelled = sweeps + 1, travelled + miss
        if is_last or travelled > _FAR_ENOUGH:
            break
        is_last = miss <= target
        if sweeps % _PERIOD == 0:
            # Young's formula for the best boost, once the rate is steady and no step is tapered.
            fade = (squares / before) ** (0.5 / _PERIOD) if before > 0 else 1.0
            if boost - 1 < fade < 1 and abs(fade - last_rate) < 0.5 * (1 - fade) and miss < 1:
                plain = (fade + boost - 1) ** 2 / (fade * boost**2)
                boost = min(2 / (1 + max(1 - plain, 0.0) ** 0.5), _MAX_BOOST)
            before, last_rate = squares, fade
    return sweeps, boost, miss
