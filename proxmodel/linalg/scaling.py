"""Typical sizes for the variables and rows of a model, whatever units it is written in.

The sizes make the entries of [A b] as near to 1 as they can be. A least-squares fit of their
logarithms does not depend on the units at all; a few passes that equalise the norms of the rows
and columns then undo the pull of entries that are merely small.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from proxmodel import linops
from proxmodel.linalg.conjugate_gradient import conjugate_gradient
from proxmodel.linops import Array, LinOp, Matrix

_MAX_FITTED_ENTRIES = 2e7
_NEGLIGIBLE = 1e-12  # against the largest entry of both its row and its column


class Rows(NamedTuple):
    """Rows Ax + b, in groups that share one unit."""

    operator: LinOp
    offset: Array
    groups: Array
    is_slack: Array = np.array(False)  # rows whose offset is a limit that x = 0 already meets


def typical_sizes(size: int, blocks: Sequence[Rows]) -> Array:
    """A size for each variable."""
    columns = _fit_logarithms(size, blocks)
    for _ in range(3):
        load = np.zeros(size)
        for block in blocks:
            rows = row_sizes(block, columns)
            load += block.operator.column_squares(1 / rows**2) * columns**2
        used = load > 0
        if used.any():
            load = np.where(used, load / np.exp(np.log(load[used]).mean()), 1.0)
            columns = columns / load**0.25
    return columns


def row_sizes(block: Rows, columns: Array) -> Array:
    """The size of each row's terms, when the variables have the sizes `columns`."""
    squares = block.operator.row_squares(columns**2)
    groups = block.groups
    squares = (np.bincount(groups, squares) / np.maximum(np.bincount(groups, squares > 0), 1))[
        groups
    ]
    return np.sqrt(np.where(squares > 0, squares, np.where(block.offset, block.offset**2, 1.0)))


class _Pattern:
    """Where a block's entries are, and the sums of their logarithms."""

    def __init__(self, block: Rows) -> None:
        size = abs(block.operator.matrix())
        if isinstance(size, np.ndarray):
            kept = size > _NEGLIGIBLE * np.minimum(size.max(axis=1)[:, None], size.max(axis=0))
            self.mask: Matrix = kept.astype(float)
            logs = np.log(size, out=np.zeros(size.shape), where=kept)
        else:
            logs = size.tocoo()
            by_row, by_column = np.zeros(size.shape[0]), np.zeros(size.shape[1])
            np.maximum.at(by_row, logs.row, logs.data)
            np.maximum.at(by_column, logs.col, logs.data)
            kept = logs.data > _NEGLIGIBLE * np.minimum(by_row[logs.row], by_column[logs.col])
            self.mask = logs.copy()
            self.mask.data, logs.data = kept.astype(float), np.log(np.where(kept, logs.data, 1.0))
        self.transpose, self.groups, self.is_slack = self.mask.T, block.groups, block.is_slack
        self.row_counts = self.mask @ np.ones(size.shape[1])
        self.row_logs = logs @ np.ones(size.shape[1])
        self.column_logs = logs.T @ np.ones(size.shape[0])
        self.has_offset = (np.abs(block.offset) > 1e-40) & (self.row_counts > 0)
        self.offset_logs = np.log(np.abs(np.where(self.has_offset, block.offset, 1.0)))

    def spread(self, by_group: Array) -> Array:
        """For each column, the offset's last, the total over its entries' groups."""
        by_row = by_group[self.groups]
        return np.append(self.transpose @ by_row, by_row @ self.has_offset)

    def gather(self, by_column: Array) -> Array:
        """For each group, the total over its entries' columns."""
        by_row = self.mask @ by_column[:-1] + self.has_offset * by_column[-1]
        return np.bincount(self.groups, by_row)

    def excess(self, logs: Array) -> Array:
        """The logarithm of each offset over its row's typical term."""
        return self.offset_logs - (self.row_logs + self.mask @ logs) / np.maximum(
            self.row_counts, 1
        )


def _fit_logarithms(size: int, blocks: Sequence[Rows]) -> Array:
    """Fit, then refit without the offsets that are rounding noise or a stand-in for infinity."""
    patterns = [_Pattern(b) for b in blocks if b.operator.entries <= _MAX_FITTED_ENTRIES]
    for _ in range(6):
        logs = _fit(size, patterns)
        excesses = [np.where(p.has_offset, p.excess(logs), np.nan) for p in patterns]
        pairs = list(zip(patterns, excesses, strict=True))
        every = np.concatenate([np.zeros(0), *(e[p.has_offset] for p, e in pairs)])
        binding = np.concatenate([np.zeros(0), *(e[p.has_offset & ~p.is_slack] for p, e in pairs)])
        if len(binding) == 0 or (
            every.min() > binding.max() - 16 and every.max() < binding.max() + 10
        ):
            break
        # Outliers bend the fit and make good offsets look bad, so only the worst go at a time.
        low, high = min(binding.max() - 16, every.min() + 8), binding.max() + 10
        for pattern, excess in pairs:
            pattern.has_offset &= (excess >= low) & (excess <= high)
    return np.exp(np.clip(logs, -200, 200))


def _fit(size: int, patterns: Sequence[_Pattern]) -> Array:
    """The c that, with some r, minimises Σ (log|Aᵢⱼ| + cⱼ − rᵢ)², where the offset's c is 0."""
    degree, rhs = np.zeros(size + 1), np.zeros(size + 1)
    counts = [np.maximum(np.bincount(p.groups, p.row_counts + p.has_offset), 1) for p in patterns]
    for p, count in zip(patterns, counts, strict=True):
        offset_logs = p.offset_logs * p.has_offset
        degree += p.spread(np.ones(len(count)))
        rhs += p.spread(np.bincount(p.groups, p.row_logs + offset_logs) / count)
        rhs -= np.append(p.column_logs, offset_logs.sum())

    def laplacian(c: Array) -> Array:
        out = (degree + 1e-9) * c
        for p, count in zip(patterns, counts, strict=True):
            out -= p.spread(p.gather(c) / count)
        return out

    if np.abs(rhs).max() < 1e-6:
        return np.zeros(size)
    logs, _ = conjugate_gradient(laplacian, rhs, lambda r: r / np.maximum(degree, 1), 1e-4, 100)
    return logs[:-1] - logs[-1]


def one_row(coefficients: Array) -> Rows:
    """The row cᵀx."""
    return Rows(linops.Dense(coefficients[None, :]), np.zeros(1), np.zeros(1, np.intp))
