"""Gram matrices CᵀWC, and a cache that grows one as the working set grows."""

from __future__ import annotations

import numpy as np

from proxmodel import linops
from proxmodel.linops import Array, LinOp, Matrix

_CHUNK = 4_000_000  # entries of scaled data held at once


def weighted_gram(columns: Matrix, weights: Array) -> Array:
    """Cᵀ diag(weights) C, dense."""
    used = np.flatnonzero(weights)
    if 4 * len(used) < 3 * len(weights):
        columns, weights = columns[used], weights[used]
    rows, size = columns.shape
    if not isinstance(columns, np.ndarray):
        if columns.nnz < 0.05 * rows * size or rows * size > 10 * _CHUNK:
            return (columns.T @ linops.scale_rows(columns, weights)).toarray()
        columns = columns.toarray()
    if rows == 0 or weights.min() < 0:
        return columns.T @ (columns * weights[:, None])
    if (weights == weights[0]).all():
        return weights[0] * (columns.T @ columns)
    gram, height = np.zeros((size, size)), max(_CHUNK // max(size, 1), 1)
    for top in range(0, rows, height):
        chunk = columns[top : top + height] * np.sqrt(weights[top : top + height, None])
        gram += chunk.T @ chunk
    return gram


class GramCache:
    """Entries of AᵀWA for the columns that have been asked for so far."""

    def __init__(self, operator: LinOp, weights: Array) -> None:
        self.operator, self.weights = operator, weights
        self._position = np.full(operator.shape[1], -1)
        self._gram = np.zeros((0, 0))
        self._pieces: list[Array] = []  # the dense columns held, in the order they came

    def has_weights(self, weights: Array) -> bool:
        """Whether this cache is for these weights."""
        return weights is self.weights or np.array_equal(weights, self.weights)

    def block(self, entries: Array) -> Array:
        """(AᵀWA)[entries][:, entries]."""
        new = entries[self._position[entries] < 0]
        if len(new):
            self._grow(new, entries)
        where = self._position[entries]
        return self._gram.take(where, axis=0).take(where, axis=1)

    def _grow(self, new: Array, entries: Array) -> None:
        rows, width = self.operator.shape
        held = len(self._gram)
        if width <= min(rows, 1500) and (3 * len(entries) >= width or rows * width <= 1e5):
            return self._restart(np.arange(width))
        if not self._pieces or held + len(new) > 2 * len(entries) + 200:
            return self._restart(entries)
        columns = linops.dense(self.operator.columns(new))
        weighted = columns * self.weights[:, None]
        self._pieces.append(columns)
        gram = np.empty((held + len(new),) * 2)
        gram[:held, :held] = self._gram
        gram[:, held:] = np.vstack([piece.T @ weighted for piece in self._pieces])
        gram[held:, :held] = gram[:held, held:].T
        self._gram = gram
        self._position[new] = np.arange(held, len(gram))
        if len(self._pieces) > 12:
            self._pieces = [np.hstack(self._pieces)]
        return None

    def _restart(self, entries: Array) -> None:
        whole = len(entries) == self.operator.shape[1]
        columns = self.operator.matrix() if whole else self.operator.columns(entries)
        self._gram = weighted_gram(columns, self.weights)
        self._pieces = [columns] if isinstance(columns, np.ndarray) and not whole else []
        self._position[:] = -1
        self._position[entries] = np.arange(len(entries))
