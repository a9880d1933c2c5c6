"""Read the sparsity pattern of a term's map, whatever its class, without touching real data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from proxmodel.functions import Piecewise
from proxmodel.linops import SMALL, Array, Coordinates, Dense, Gather, Kronecker, LinOp
from proxmodel.linops.lazy import Product, Stack, Sum

_FEW_ENTRIES = 4000  # reading this many costs less than asking whether they are worth reading
_FEW_ROWS = 8  # this many dense rows may still be budgets, and this few columns a pattern


@dataclass(frozen=True, eq=False)
class Pattern:
    """The nonzeros of a matrix, row by row and in column order."""

    counts: Array
    columns: Array
    values: Array

    @classmethod
    def of_gather(cls, operator: Gather) -> Pattern:
        """That of a map with at most one nonzero a row."""
        pattern = cls(np.ones(operator.shape[0], np.intp), operator.index, operator.values)
        if operator.scale is None or (reads := operator.scale != 0).all():
            return pattern
        return cls(reads.astype(np.intp), pattern.columns[reads], pattern.values[reads])

    @cached_property
    def starts(self) -> Array:
        """Where each row's nonzeros begin."""
        return self.counts.cumsum() - self.counts

    @cached_property
    def owners(self) -> Array:
        """The row of each nonzero."""
        return np.arange(len(self.counts)).repeat(self.counts)

    def take(self, mask: Array) -> Pattern:
        """The marked rows."""
        rows = np.flatnonzero(mask)
        kept: Array | slice
        if len(rows) and rows[-1] - rows[0] == len(rows) - 1:  # a run of rows needs no copy
            kept = slice(self.starts[rows[0]], self.starts[rows[-1]] + self.counts[rows[-1]])
        else:
            kept = mask.repeat(self.counts)
        return Pattern(self.counts[rows], self.columns[kept], self.values[kept])

    def touches(self, entries: Array) -> Array:
        """Mask of the rows that read a marked entry. No row may be empty."""
        return np.logical_or.reduceat(entries[self.columns], self.starts)

    def gathered(self, rows: Array, scale: Array) -> Pattern:
        """These rows in this order, each times its scale."""
        counts = self.counts[rows] * (scale != 0)
        owners = np.repeat(np.arange(len(rows)), counts)
        at = np.arange(len(owners)) + (self.starts[rows] - np.cumsum(counts) + counts)[owners]
        return Pattern(counts, self.columns[at], self.values[at] * scale[owners])

    @staticmethod
    def join(patterns: Sequence[Pattern]) -> Pattern:
        """The matrices one above the other."""
        if len(patterns) == 1:
            return patterns[0]
        arrays = zip(*[(p.counts, p.columns, p.values) for p in patterns], strict=True)
        return Pattern(*map(np.concatenate, arrays))

    def as_map(self, width: int) -> LinOp:
        """The matrix, as a map whose pattern need not be read again."""
        operator: LinOp
        if (self.counts == 1).all():
            operator = Gather(
                self.columns, width, None if (self.values == 1).all() else self.values
            )
        else:
            operator = Coordinates(
                self.owners, self.columns, self.values, (len(self.counts), width)
            )
        _PATTERNS[operator] = self
        return operator


_PATTERNS: WeakKeyDictionary[LinOp, Pattern | None] = WeakKeyDictionary()  # maps never change


def read_pattern(operator: LinOp) -> Pattern | None:
    """The map's nonzeros; None for a large one that has too many to be mere structure."""
    if operator not in _PATTERNS:
        _PATTERNS[operator] = _read(operator)
    return _PATTERNS[operator]


def _read(operator: LinOp) -> Pattern | None:
    height, width = operator.shape
    if isinstance(operator, Gather):
        return Pattern.of_gather(operator)
    if _nonzeros(operator) > SMALL + 4 * (height + width) or _is_full_of_data(operator):
        return None
    return pattern_of(*operator.triplets(), operator.shape)


def pattern_of(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> Pattern:
    """The pattern of triplets in any order. Those at one position add up."""
    keys = rows.astype(np.int64, copy=False) * shape[1] + columns
    if (keys[1:] <= keys[:-1]).any():
        order = np.argsort(keys, kind="stable")  # quick on the sorted runs that sums leave
        keys, rows, columns, values = keys[order], rows[order], columns[order], values[order]
        if (repeats := keys[1:] == keys[:-1]).any():
            firsts = np.flatnonzero(np.append(True, ~repeats))
            rows, columns, values = rows[firsts], columns[firsts], np.add.reduceat(values, firsts)
    if not (kept := values != 0).all():
        rows, columns, values = rows[kept], columns[kept], values[kept]
    return Pattern(np.bincount(rows, minlength=shape[0]), columns, values)


def _is_full_of_data(operator: LinOp) -> bool:
    """Whether a matrix with almost no zeros is in every row, which leaves no structure to find."""
    if operator.entries <= _FEW_ENTRIES:
        return False
    if isinstance(operator, Dense):
        if min(operator.shape) <= _FEW_ROWS:
            return False
        return bool(np.count_nonzero(operator.array, axis=1).min() > 0.75 * operator.shape[1])
    if isinstance(operator, Sum):
        return any(map(_is_full_of_data, operator.parts))
    if not isinstance(operator, Product):
        return False
    outer, inner = operator.outer, operator.inner
    if isinstance(outer, Gather) and outer.shape[0] > _FEW_ROWS and outer.values.all():
        return _is_full_of_data(inner)
    is_plain = isinstance(inner, Gather) and inner.sources is not None and inner.values.all()
    return bool(is_plain) and _is_full_of_data(outer)


def _nonzeros(operator: LinOp | int) -> float:
    """About how many nonzeros the map has. A large dense matrix is judged by three of its rows."""
    if isinstance(operator, int):
        return operator
    if operator.entries <= SMALL or operator.entries == np.inf:
        return operator.entries
    if isinstance(operator, Dense):
        height = operator.shape[0]
        sample = operator.array[[0, height // 2, height - 1]]
        most = np.count_nonzero(sample, axis=1).max()
        return height * float(most) if most else operator.entries
    if isinstance(operator, Product):
        return _nonzeros(operator.outer) * _nonzeros(operator.inner) / operator.inner.shape[0]
    if isinstance(operator, Kronecker):
        return _nonzeros(operator.left) * _nonzeros(operator.right)
    if isinstance(operator, Sum | Stack):
        return sum(_nonzeros(part) for part in operator.parts)
    return operator.entries


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows φᵢ(aᵢᵀx + offsetᵢ) of entrywise terms. `ids` number them among all non-smooth rows."""

    ids: Array
    function: Piecewise
    offset: Array
    pattern: Pattern

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, mask: Array) -> Rows:
        """The marked rows."""
        if mask.all():
            return self
        function = Piecewise(self.function.table.compress(mask, axis=1))
        return Rows(self.ids[mask], function, self.offset[mask], self.pattern.take(mask))

    @staticmethod
    def join(parts: Sequence[Rows]) -> Rows:
        """All the rows as one table."""
        if len(parts) == 1:
            return parts[0]
        return Rows(
            np.concatenate([part.ids for part in parts]),
            Piecewise.concatenate([part.function for part in parts]),
            np.concatenate([part.offset for part in parts]),
            Pattern.join([part.pattern for part in parts]),
        )


class Bundle:
    """Rows that read a few linear forms: row i is φᵢ(factorᵢ · form[ownerᵢ] + offsetᵢ).

    A form is an entry of x, a difference of two, or a budget's total.
    """

    def __init__(self, rows: Rows, factors: Array, owners: Array, count: int) -> None:
        self.rows, self.factors, self.owners, self.count = rows, factors, owners, count
        self.each = rows.function.substituted(factors, rows.offset)  # each row, of its form

    @classmethod
    def of_entries(cls, rows: Rows, size: int) -> Bundle:
        """Rows that each read one entry of x."""
        return cls(rows, rows.pattern.values, rows.pattern.columns, size)

    @cached_property
    def as_written(self) -> Piecewise:
        """The sum of the rows, as a function of the forms. Its bounds may cross."""
        return self.each.collected(self.owners, self.count)

    @cached_property
    def total(self) -> Piecewise:
        """`as_written`, with room for a point."""
        return uncrossed(self.as_written)

    def duals(self, forces: Array) -> Array:
        """Share a subgradient of `total` among the rows, each in its own units.

        All points with that subgradient allow the same shares, so the solution is not needed.
        """
        owners, count = self.owners, self.count
        least, most = self.each.subdifferential(self.total.maximizer(forces)[owners])
        shares = np.clip(0.0, least, most)
        rest = forces - np.bincount(owners, shares, count)
        room = np.where(rest[owners] > 0, most - shares, shares - least)
        # Kinks take what they can, and the active bounds take the remainder equally.
        endless = np.isinf(room)
        room = np.where(endless, 0.0, room)
        capacity = np.bincount(owners, room, count)
        taken = np.clip(rest, -capacity, capacity)
        shares += room * (taken / np.where(capacity > 0, capacity, 1.0))[owners]
        walls = np.maximum(np.bincount(owners, endless, count), 1)
        return (shares + endless * ((rest - taken) / walls)[owners]) / self.factors


def uncrossed(function: Piecewise) -> Piecewise:
    """The function with any bounds that cross made equal, at their midpoint."""
    crossed = np.flatnonzero(function.lower > function.upper)
    if len(crossed) == 0:
        return function
    table = function.table.copy()
    with np.errstate(invalid="ignore"):
        table[:2, crossed] = np.nan_to_num(table[:2, crossed].mean(0), posinf=0.0, neginf=0.0)
    return Piecewise(table)
