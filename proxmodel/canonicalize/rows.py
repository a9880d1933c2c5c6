"""Read the sparsity pattern of a term's map, whatever its class, without touching real data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from proxmodel.functions import Piecewise
from proxmodel.linops import SMALL, Array, Dense, Gather, Kronecker, LinOp
from proxmodel.linops.lazy import Product, Stack, Sum


@dataclass(frozen=True, eq=False)
class Pattern:
    """The nonzeros of a matrix, row by row and in column order."""

    counts: Array
    columns: Array
    values: Array

    @cached_property
    def starts(self) -> Array:
        """Where each row's nonzeros begin."""
        return np.cumsum(self.counts) - self.counts

    @cached_property
    def owners(self) -> Array:
        """The row of each nonzero."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def take(self, mask: Array) -> Pattern:
        """The marked rows."""
        kept = np.repeat(mask, self.counts)
        return Pattern(self.counts[mask], self.columns[kept], self.values[kept])


def read_pattern(operator: LinOp) -> Pattern | None:
    """The map's nonzeros; None for a large one that has too many to be mere structure."""
    height, width = operator.shape
    if isinstance(operator, Gather):
        pattern = Pattern(np.ones(height, np.intp), operator.index, operator.values)
        if operator.scale is None or (reads := operator.scale != 0).all():
            return pattern
        return Pattern(reads.astype(np.intp), pattern.columns[reads], pattern.values[reads])
    if _nonzeros(operator) > SMALL + 4 * (height + width):
        return None
    rows, columns, values = operator.triplets()
    keys = rows.astype(np.int64) * width + columns
    if (keys[1:] <= keys[:-1]).any():
        keys, position = np.unique(keys, return_inverse=True)
        (rows, columns), values = np.divmod(keys, width), np.bincount(position, values)
    kept = values != 0
    return Pattern(np.bincount(rows[kept], minlength=height), columns[kept], values[kept])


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
        function = Piecewise(self.function.table[:, mask])
        return Rows(self.ids[mask], function, self.offset[mask], self.pattern.take(mask))

    @staticmethod
    def join(parts: Sequence[Rows]) -> Rows:
        """All the rows as one table."""
        if len(parts) == 1:
            return parts[0]
        patterns = [(p.pattern.counts, p.pattern.columns, p.pattern.values) for p in parts]
        return Rows(
            np.concatenate([part.ids for part in parts]),
            Piecewise.concatenate([part.function for part in parts]),
            np.concatenate([part.offset for part in parts]),
            Pattern(*[np.concatenate(arrays) for arrays in zip(*patterns, strict=True)]),
        )


class Bundle:
    """Rows that read a few linear forms: row i is φᵢ(factorᵢ · form[ownerᵢ] + offsetᵢ).

    A form is an entry of x, a difference of two, or a budget's total.
    """

    def __init__(self, rows: Rows, factors: Array, owners: Array, count: int) -> None:
        self.rows, self.factors, self.owners, self.count = rows, factors, owners, count
        self.each = rows.function.substituted(factors, rows.offset)  # each row, of its form

    @cached_property
    def total(self) -> Piecewise:
        """The sum of the rows, as a function of the forms."""
        return tidy(self.each.collected(self.owners, self.count))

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


def tidy(function: Piecewise) -> Piecewise:
    """The function with any bounds that cross only by rounding made equal."""
    crossed = np.flatnonzero(function.lower > function.upper)
    if len(crossed) == 0:
        return function
    table = function.table.copy()
    lower, upper = table[:2, crossed]
    with np.errstate(invalid="ignore"):
        close = lower - upper <= 1e-15 * np.minimum(np.abs(lower), np.abs(upper))
    table[0, crossed] = np.where(close & np.isfinite(upper), upper, lower)
    return Piecewise(table)
