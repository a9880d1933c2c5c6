"""Look into lazy maps, and change their variables, without touching the data in them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from proxmodel import linops
from proxmodel.canonicalize.rows import Pattern, pattern_of, read_pattern
from proxmodel.linops import SMALL, Array, Coordinates, Dense, Gather, LinOp, Sparse, compose
from proxmodel.linops.lazy import Product, Stack, Sum

CANCELLED = 1e-12  # of its terms: what rounding can leave of a sum that a substitution makes zero
_MAX_WRITTEN = 1_000_000  # entries of a substitution that is searched for such sums
_NONE = np.zeros(0, np.intp)


class Structure(NamedTuple):
    """A map as the sum of a part whose nonzeros are known and a part that is opaque data."""

    pattern: Pattern
    opaque_rows: Array  # mask of the rows with data in them
    opaque_columns: Array  # the entries of x that the data may read, with repeats


def structure_of(operator: LinOp, reads_small_data: bool) -> Structure:
    """What is known of the map. Small data counts as known if `reads_small_data`."""
    height = operator.shape[0]
    is_readable = reads_small_data or isinstance(operator, Gather | Coordinates | Sparse)
    pattern = read_pattern(operator) if is_readable else None
    if pattern is None and isinstance(operator, Coordinates):
        pattern = pattern_of(*operator.triplets(), operator.shape)
    if pattern is not None:
        return Structure(pattern, np.zeros(height, bool), _NONE)
    if isinstance(operator, Sum | Stack):
        return _of_several(operator)
    columns = np.arange(operator.shape[1])
    if isinstance(operator, Product):
        inner = structure_of(operator.inner, False)
        if isinstance(outer := operator.outer, Gather):
            pattern = inner.pattern.gathered(outer.index, outer.values)
            return Structure(pattern, inner.opaque_rows[outer.index], inner.opaque_columns)
        columns = np.concatenate([inner.pattern.columns, inner.opaque_columns])
    nothing = Pattern(np.zeros(height, np.intp), _NONE, np.zeros(0))
    return Structure(nothing, np.ones(height, bool), columns)


def _of_several(operator: Sum | Stack) -> Structure:
    patterns, masks, columns = zip(*[structure_of(p, False) for p in operator.parts], strict=True)
    if isinstance(operator, Stack):
        return Structure(Pattern.join(patterns), np.concatenate(masks), np.concatenate(columns))
    triplets = zip(*[(p.owners, p.columns, p.values) for p in patterns], strict=True)
    rows, reads, values = map(np.concatenate, triplets)
    pattern = pattern_of(rows, reads, values, operator.shape)
    return Structure(pattern, np.any(masks, axis=0), np.concatenate(columns))


def scaled_rows(operator: LinOp, rows: Array, scale: Array) -> LinOp:
    """diag(scale) A[rows]."""
    if isinstance(operator, Coordinates) and (pattern := read_pattern(operator)) is not None:
        return pattern.gathered(rows, scale).as_map(operator.shape[1])
    return compose(_gather(rows, operator.shape[0], scale), operator)


def _gather(index: Array, width: int, scale: Array) -> Gather:
    return Gather(index, width, None if (scale == 1).all() else scale)


class Change:
    """A change of variables. The new x is x[kept], and the other entries are 0 or `defined`."""

    def __init__(self, kept: Array) -> None:
        self.kept, self.size = kept, int(kept.sum())
        self._position = np.where(kept, np.cumsum(kept), np.cumsum(~kept)) - 1
        self.defined: LinOp | None = None  # from the new x to the entries that leave

    def applied(self, operator: LinOp) -> LinOp:
        """The map as one of the new x."""
        if self.size == len(self.kept):
            return operator
        return self._inside(operator) or Gather.zero(operator.shape[0], self.size)

    def _inside(self, operator: LinOp) -> LinOp | None:
        """The same, or None for a map that is now zero. Only its innermost factors change."""
        if isinstance(operator, Product):
            inner = self._inside(operator.inner)
            return inner and _composed(operator.outer, inner)
        if isinstance(operator, Sum):
            return _total([self._inside(part) for part in operator.parts])
        if isinstance(operator, Stack):
            return linops.stack([self.applied(part) for part in operator.parts])
        if not isinstance(operator, Gather | Coordinates) and operator.entries > SMALL:
            return compose(operator, self.applied(Gather.identity(len(self.kept))))
        pattern = structure_of(operator, True).pattern
        stays = self.kept[pattern.columns]
        parts = [self._part(pattern, stays, self.size)]
        if self.defined and (reader := self._part(pattern, ~stays, self.defined.shape[0])):
            if (clean := _without_rounding(parts[0], reader, self.defined)) is not None:
                return clean
            parts.append(_composed(reader, self.defined))
        return _total(parts)

    def _part(self, pattern: Pattern, mask: Array, width: int) -> LinOp | None:
        """The marked nonzeros, with their columns renumbered."""
        if not mask.any():
            return None
        rows, height = pattern.owners[mask], len(pattern.counts)
        columns, values = self._position[pattern.columns[mask]], pattern.values[mask]
        counts = np.bincount(rows, minlength=height)
        if counts.max() == 1 and len(rows) < height:
            index, scale = np.zeros(height, np.intp), np.zeros(height)
            index[rows], scale[rows] = columns, values
            return Gather(index, width, scale)
        if counts.max() > 2 and 2 * len(values) > height * width:  # it was data, and dense
            array = np.zeros((height, width))
            array[rows, columns] = values
            return Dense(array)
        return Pattern(counts, columns, values).as_map(width)


def _without_rounding(own: LinOp | None, reader: LinOp, defined: LinOp) -> LinOp | None:
    """own + reader ∘ defined with exact zeros, if some of its entries cancel; else None.

    A row that the equations imply would otherwise keep slopes of 1e-17, and be met at 1e17.
    """
    if (own is None and isinstance(reader, Gather)) or defined.entries > _MAX_WRITTEN:
        return None
    left, right = (sp.csr_array(part.matrix()) for part in (reader, defined))
    direct = sp.csr_array((left.shape[0], right.shape[1]) if own is None else own.matrix())
    if np.diff(right.indptr)[left.indices].sum() > _MAX_WRITTEN:
        return None
    total, terms = direct + left @ right, abs(direct) + abs(left) @ abs(right)
    clean = total.multiply(abs(total) > CANCELLED * terms)
    return Sparse(sp.csr_array(clean)) if clean.count_nonzero() < total.count_nonzero() else None


def _composed(outer: LinOp, inner: LinOp) -> LinOp:
    """outer ∘ inner, without the scaling by 1 that two changes of sign leave."""
    product = compose(outer, inner)
    if isinstance(product, Product) and isinstance(first := product.outer, Gather):
        return compose(_gather(first.index, first.shape[1], first.values), product.inner)
    return product


def _total(parts: list[LinOp | None]) -> LinOp | None:
    present = [part for part in parts if part is not None]
    return linops.add(present) if present else None
