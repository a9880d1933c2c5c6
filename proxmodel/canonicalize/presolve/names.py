"""An entry that one equality only names, as r in r == Ax − b, is replaced by what it names.

An entry with a penalty or a bound in g stays, because the zeros and bounds that g gives are
exact, and those of a mixture of entries are not.
"""

from __future__ import annotations

import numpy as np

from proxmodel import linops
from proxmodel.canonicalize.presolve.step import Step
from proxmodel.canonicalize.presolve.table import BLOCK, KINK, LIMIT, Table
from proxmodel.linops import Array


def substitute_names(table: Table, is_bold: bool) -> Step | None:
    """The step for such entries. If `is_bold`, also for copies and differences that are in g."""
    if not (is_equation := table.is_equation).any():
        return None
    census = table.census
    marked = (census.equations == 1) & ~table.in_equation_data
    is_free = marked & (census.bounds + census.penalties == 0)
    if is_free.sum() < is_equation.sum() - 1 and not table.in_whole_variables(marked).any():
        return None
    is_exact = _is_exact(table)
    at = np.flatnonzero(marked[table.columns] & is_equation[table.rows])
    allowed = ~is_exact[table.columns[at]]
    at = at[allowed | _stays_exact(table, at) if is_bold and not allowed.all() else allowed]
    # g holds ties, and budgets, as they are, unless they meet other rough terms.
    is_tie = is_equation & table.is_difference
    is_held = table.stand_alone(rest := table.is_mixed & ~is_tie)
    is_held_tie = is_tie & is_held & (table.readers(table.reads(rest) > 0) == 0)
    if len(at := at[~is_held_tie[table.rows[at]]]) == 0:
        return None

    uses = np.bincount(table.columns, minlength=table.size) - 1.0
    uses[table.in_smooth_data | table.in_rough_data] = table.height
    # In each row, prefer a whole variable, then an entry outside g, then the least used.
    is_whole, entries = table.in_whole_variables(_mask(table, at)), table.columns[at]
    at = table.one_a_row(
        at, (table.height + 1.0) * (2 * is_whole - is_exact)[entries] - uses[entries]
    )
    if not _ends_separable(table, at):
        rows, uses = table.rows[at], uses[table.columns[at]]
        others = np.where(table.is_opaque[rows], table.size, table.pattern.counts[rows] - 1)
        at = at[(uses - 1) * (others - 1) <= 2]  # no more nonzeros come than go
    # Strays from a large system do not pay for a step. All its equations but a budget do.
    is_whole = table.in_whole_variables(_mask(table, at))[table.columns[at]]
    is_loose = ~is_held[table.rows[at]] & ~is_exact[table.columns[at]]
    at = at[is_whole | (is_loose & (is_loose.sum() >= is_equation.sum() - 1))]
    return _Names(table, at, bool(is_exact[table.columns[at]].any())) if len(at) else None


def _mask(table: Table, at: Array) -> Array:
    """Mask of the entries that these nonzeros read."""
    return np.bincount(table.columns[at], minlength=table.size) > 0


def _is_exact(table: Table) -> Array:
    """Mask of the entries that g may hold: under a rough row of their own, or in a chain."""
    is_step = table.is_difference & (table.lower != table.upper)
    in_chain = (table.kinds == KINK) | (table.readers(table.reads(is_step) > 1) > 0)
    return table.reads((table.is_single & (table.kinds >= LIMIT)) | (is_step & in_chain)) > 0


def _stays_exact(table: Table, at: Array) -> Array:
    """Mask of the nonzeros whose entry is ±xⱼ, or is a(xᵢ − xⱼ) and has its kinks at zero."""
    rows, pattern = table.rows[at], table.pattern
    counts = np.where(table.is_opaque[rows] | (table.lower[rows] != 0), 0, pattern.counts[rows])
    if not ((counts == 2) | (counts == 3)).any():
        return np.zeros(len(at), bool)
    starts = pattern.starts[rows]
    first, second = (
        table.values[starts + (at - starts + k) % pattern.counts[rows]] for k in (1, 2)
    )
    ends = np.array([table.lower, table.upper, table.offset])
    is_off_zero = ((ends != 0) & np.isfinite(ends)).any(0) | (table.kinds == BLOCK)
    is_centred = table.reads(is_off_zero & (table.kinds >= LIMIT)) == 0
    is_copy = (counts == 2) & (np.abs(first) == np.abs(second))
    return is_copy | ((counts == 3) & (first == -second) & is_centred[table.columns[at]])


def _ends_separable(table: Table, at: Array) -> bool:
    """Whether f + g is left. Its solver multiplies by the maps in turn, so nothing fills in."""
    rest = table.is_mixed.copy()
    rest[table.rows[at]] = False
    if table.is_opaque[rest].any() or table.reads(rest)[table.columns[at]].any():
        return False
    return bool(table.reads(rest & ~table.is_difference).max() <= 1)


class _Names(Step):
    rule = "an equality only names {}, so what it names takes its place"

    def __init__(self, table: Table, at: Array, is_tentative: bool) -> None:
        super().__init__(table)
        self.is_tentative = is_tentative
        self.rows, self.entries, self.scale = table.rows[at], table.columns[at], table.values[at]
        self.gone_rows[self.rows] = self.gone[self.entries] = True
        self.shift = np.zeros(table.size)
        self.shift[self.entries] = table.lower[self.rows] / self.scale
        by_row = linops.stack([part for part, _ in table.maps(self.rows, -1 / self.scale)])
        self.definition = linops.compose(linops.Gather(np.argsort(self.entries), len(at)), by_row)

    def fill(self, x: Array) -> None:
        table = self.table
        x[self.entries] = (table.lower[self.rows] - table.products(self.rows, x)) / self.scale

    def share(self, x: Array, y: Array) -> None:
        y[self.rows] = -self.table.force(x, y)[self.entries] / self.scale
