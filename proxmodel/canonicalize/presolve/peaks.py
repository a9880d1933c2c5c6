"""t ≥ aᵢxᵢ + bᵢ for many i, at a linear cost, is a maximum; with ± each, it is the ℓ∞ norm.

Rows cost an interior-point method no more than the maximum does, so this is done only where
the maximum can be a block of g: on entries that no other rough term reads.
"""

from __future__ import annotations

import numpy as np

from proxmodel.canonicalize.presolve.slacks import Slacks, find_slacks, lines
from proxmodel.canonicalize.presolve.step import Step, cancelled
from proxmodel.canonicalize.presolve.table import LIMIT, Table
from proxmodel.functions import MaxAbs, SumLargest
from proxmodel.linops import Array


def undo_peaks(table: Table) -> Step | None:
    """The step for all such t, if there are any."""
    is_short = table.is_inequality & (table.pattern.counts == 2) & ~table.is_opaque
    if is_short.sum() < 2 or (slacks := find_slacks(table)) is None:
        return None
    marked = slacks.is_slack & (slacks.square == 0) & (slacks.degree > 1)
    marked = table.in_whole_variables(marked & (table.reads(is_short) == slacks.degree))
    at = np.flatnonzero(marked[table.columns] & is_short[table.rows])
    rows = table.rows[at]
    if len(at) == 0 or np.ptp(table.ids.terms_of(rows)) > 0:
        return None
    other = 2 * table.pattern.starts[rows] + 1 - at
    elsewhere = table.kinds >= LIMIT
    elsewhere[rows] = False
    entries = table.columns[other]
    if (marked | table.in_rough_data | (table.reads(elsewhere) > 0))[entries].any():
        return None
    peaks, floor = table.columns[at], slacks.floor[table.columns[at]]
    copies = np.bincount(entries)[entries]
    if (copies == 1).all() and (floor == -np.inf).all():
        return _Peaks(table, at, slacks, None)
    if (copies != 2).any() or (floor > 0).any():
        return None
    gain, base = lines(table, at, slacks.sign)
    first, second = np.argsort(entries, kind="stable").reshape(-1, 2).T
    slopes, order = gain * table.values[other], np.argsort(first)
    if (peaks[first] != peaks[second]).any() or any(
        cancelled(each[first], each[second]).any() for each in (slopes, base)
    ):
        return None
    return _Peaks(table, at, slacks, (first[order], second[order]))


class _Peaks(Step):
    rule = "the variable {} only stands for the largest of some entries, which takes over its cost"

    def __init__(
        self, table: Table, at: Array, slacks: Slacks, pairs: tuple[Array, Array] | None
    ) -> None:
        super().__init__(table)
        self.rows, self.peaks, self.pairs = table.rows[at], table.columns[at], pairs
        self.slacks, (self.gain, self.base) = slacks, lines(table, at, slacks.sign)
        self.gone_rows[self.rows] = True
        self.remove(self.peaks)
        used = slice(None) if pairs is None else pairs[0]
        peaks, labels = np.unique(self.peaks[used], return_inverse=True)
        weights = slacks.slope[peaks]
        function = SumLargest(labels, weights, 1.0) if pairs is None else MaxAbs(labels, weights)
        self.add(lambda _: function, self.rows[used], self.gain[used], self.base[used])

    def fill(self, x: Array) -> None:
        value = self.slacks.floor.copy()
        np.maximum.at(value, self.peaks, self.gain * self.table.products(self.rows, x) + self.base)
        x[self.peaks] = (self.slacks.sign * value)[self.peaks]

    def share(self, x: Array, y: Array) -> None:
        if self.pairs is None:
            return
        (first, second), shares = self.pairs, y[self.rows] / self.gain
        shares[first], shares[second] = np.maximum([shares[first], -shares[first]], 0.0)
        # Where the norm is 0 all its rows are tight, and they share what is left of the cost.
        rest = self.slacks.slope - np.bincount(self.peaks, shares, len(x))
        shares += np.maximum(rest[self.peaks], 0.0) / self.slacks.degree[self.peaks]
        y[self.rows] = shares * self.gain
