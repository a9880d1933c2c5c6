"""Foresee a sparse matrix whose factor will be dense, without factorising it."""

from __future__ import annotations

import numpy as np

from proxmodel.linops import MAX_DENSE_ENTRIES, Kronecker, LinOp
from proxmodel.linops.lazy import Product, Stack, Sum

_HARMLESS = 1000  # rows or columns, up to which even a dense factor is quick
_THIN = 4  # entries a row, below which elimination mostly removes as many as it adds
_FULL = 0.2  # the share of nonzeros above which a matrix is costed as dense anyway
_HUB = 10  # times the mean count of entries; such a row or column is eliminated last, cheaply
_HOPS = 3


def dense_core(operator: LinOp) -> int:
    """The order of the dense block that elimination will leave; 0 if there is no sign of one.

    In a band, a grid or a set of blocks, a few hops from one column reach few others. In scattered
    data they reach most, so that no small set of columns separates the rest.
    """
    (height, width), entries = operator.shape, operator.entries
    most = min(_FULL * height * width, MAX_DENSE_ENTRIES)
    if min(height, width) < _HARMLESS or not _THIN * max(height, width) <= entries <= most:
        return 0
    if (product := _kronecker_in(operator, entries / 2)) is not None:  # too dear to write out
        core = _side_core(product.left) * _side_core(product.right)
    else:
        core = _reached(operator)
    return core if 2 * core >= min(height, width) else 0


def _kronecker_in(operator: LinOp, entries: float) -> Kronecker | None:
    """A Kronecker product inside the map that has at least so many entries."""
    if isinstance(operator, Kronecker):
        return operator if operator.entries >= entries else None
    parts = operator.parts if isinstance(operator, Sum | Stack) else ()
    parts = (operator.outer, operator.inner) if isinstance(operator, Product) else parts
    return next(filter(None, (_kronecker_in(part, entries) for part in parts)), None)


def _side_core(side: LinOp | int) -> int:
    if isinstance(side, int):
        return 1
    is_full = side.entries > _FULL * side.shape[0] * side.shape[1]
    return min(side.shape) if is_full else _reached(side)


def _reached(operator: LinOp) -> int:
    """How many rows, or columns if they are fewer, a few hops from one column reach."""
    (height, width), (rows, columns, _) = operator.shape, operator.triplets()
    is_plain = np.ones(len(rows), bool)
    for index, size in ((rows, height), (columns, width)):
        is_plain &= np.bincount(index)[index] <= _HUB * len(index) / size
    rows, columns = rows[is_plain], columns[is_plain]
    near_rows, near_columns = np.zeros(height, bool), np.zeros(width, bool)
    near_columns[columns[len(columns) // 2 :][:1]] = True
    for _ in range(_HOPS):
        near_rows[rows[near_columns[columns]]] = True
        near_columns[columns[near_rows[rows]]] = True
    return int(min(near_rows.sum(), near_columns.sum()))
