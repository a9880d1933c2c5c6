"""Fixed entries are constants, and a row that others imply says nothing."""

from __future__ import annotations

import numpy as np

from proxmodel.canonicalize.presolve.step import Step, cancelled
from proxmodel.canonicalize.presolve.table import BLOCK, LIMIT, SMOOTH, Table, largest
from proxmodel.canonicalize.recognize import parallel_leaders
from proxmodel.functions import Piecewise
from proxmodel.linops import Array

# A step costs a good part of a small solve, so it must remove this share of the rows or entries.
# A solver spends less on a fixed entry than on a row.
_ROW_SHARE, _FIXED_SHARE = 0.1, 0.25


def drop_fixed_entries(table: Table) -> Step | None:
    """The step for entries with equal bounds, if coupled rows read them; g holds the others."""
    is_pinned = table.is_single & (table.lower == table.upper)
    if not (is_pinned.any() or (table.census.bounds > 1).any()):
        return None
    bounds = table.bounds
    fixed = (bounds.lower == bounds.upper) & np.isfinite(bounds.lower)
    if not fixed.any():
        return None
    # A block needs all its entries, and a smooth function may have no slope at the value.
    fixed &= table.reads(table.is_single & ((table.kinds == BLOCK) | (table.kinds == SMOOTH))) == 0
    if not fixed.any():
        return None
    readers = table.readers(fixed)
    unlinked = table.is_mixed & ~table.is_opaque & (table.pattern.counts - readers <= 1)
    share = max(fixed.mean(), unlinked.sum() / max(table.is_mixed.sum(), 1))
    if share < _FIXED_SHARE and not table.in_whole_variables(fixed).any():
        return None
    is_coupled = table.is_mixed & ~(table.is_link & table.stand_alone(table.is_mixed))
    is_read = readers[is_coupled].any() or table.in_rough_data[fixed].any()
    return _Fixed(table, fixed) if is_read else None


class _Fixed(Step):
    rule = "the bounds on {} leave one value, which takes its place"

    def __init__(self, table: Table, fixed: Array) -> None:
        super().__init__(table)
        self.gone, self.shift = fixed, np.where(fixed, table.bounds.lower, 0.0)
        self.gone_rows = table.is_single & (table.kinds == LIMIT) & (table.readers(fixed) > 0)

    def fill(self, x: Array) -> None:
        x[self.gone] = self.table.bounds.lower[self.gone]

    def share(self, x: Array, y: Array) -> None:
        self.press_bounds(np.flatnonzero(self.gone), self.table.force(x, y)[self.gone], y)


def drop_needless_rows(table: Table) -> Step | None:
    """The step for constraints that the bounds imply, or that a parallel one does."""
    is_known = table.is_link & ~table.is_opaque
    rows = np.flatnonzero(is_known)
    if len(rows) == 0:
        return None
    pattern, lower, upper = table.pattern.take(is_known), table.lower[rows], table.upper[rows]
    needless = np.zeros(len(rows), bool)
    if (lower != upper).any() and table.census.bounds.any():
        bounds, values = table.bounds, pattern.values
        extremes = bounds.lower[pattern.columns] * values, bounds.upper[pattern.columns] * values
        with np.errstate(invalid="ignore"):  # bounds that are both infinite contradict each other
            needless = np.add.reduceat(np.minimum(*extremes), pattern.starts) >= lower
            needless &= np.add.reduceat(np.maximum(*extremes), pattern.starts) <= upper

    leaders, first = parallel_leaders(pattern), pattern.values[pattern.starts]
    places = np.flatnonzero((np.bincount(leaders)[leaders] > 1) & ~needless)
    lows = highs = places[:0]
    if len(places):
        ends = np.sort([lower[places] / first[places], upper[places] / first[places]], axis=0)
        floor, lows = largest(ends[0], leaders[places], places, len(rows))
        ceiling, highs = largest(-ends[1], leaders[places], places, len(rows))
        needless[places] = True
        needless[lows[lows >= 0]] = needless[highs[highs >= 0]] = False
        two_rows = np.flatnonzero((lows >= 0) & (highs >= 0) & (lows != highs))
        meet = two_rows[cancelled(floor[two_rows], ceiling[two_rows]) == 0]
        lows, highs = lows[meet], highs[meet]
    if needless.sum() + len(lows) < _ROW_SHARE * table.is_mixed.sum():
        return None
    return _Needless(table, rows[needless], rows[lows], rows[highs])


class _Needless(Step):
    rule, reads_bounds = "a row that the bounds imply, or that repeats another, is dropped", True

    def __init__(self, table: Table, needless: Array, lows: Array, highs: Array) -> None:
        """The rows `lows` and `highs` hold one linear form from both sides: an equality."""
        super().__init__(table)
        self.lows, self.highs = lows, highs
        self.gone_rows[np.concatenate([needless, lows, highs])] = True
        level = np.where(table.coefficients(lows) > 0, table.lower[lows], table.upper[lows])
        self.add(lambda at: Piecewise.box(len(at), 0, 0), lows, np.ones(len(lows)), -level)

    def share(self, x: Array, y: Array) -> None:
        low, high = self.table.coefficients(self.lows), self.table.coefficients(self.highs)
        force = y[self.lows] * low
        y[self.lows], y[self.highs] = np.minimum(force, 0.0) / low, np.maximum(force, 0.0) / high
