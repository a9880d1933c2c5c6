"""The Newton matrix Σ BᵀCB, kept in parts whose products would be needlessly full.

A few dense rows of B, or a few dense columns, fill BᵀCB. So they are held apart, and
`newton_factors.py` has a way to solve with each.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from proxmodel import linops
from proxmodel.linalg.gram import weighted_gram
from proxmodel.linops import Array, Matrix

ALWAYS_DENSE = 200  # unknowns; below this, sparse bookkeeping costs more than it saves
MAX_EXPLICIT_ENTRIES = 5e7
_SHORT = 8  # entries in a row whose outer product is always cheap


class Strip(NamedTuple):
    """B as a few dense columns and a sparse rest, as in Ax + slack."""

    where: Array
    columns: Array
    rest: Matrix


class Rows:
    """An operator's matrix on the unknowns, split into sparse rows and dense rows."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        rows, size = matrix.shape
        is_array = isinstance(matrix, np.ndarray)
        if not is_array and size <= ALWAYS_DENSE and rows * size <= 50_000:
            self.matrix, is_array = matrix.toarray(), True
        if is_array and (size <= ALWAYS_DENSE or np.count_nonzero(matrix) > 0.1 * matrix.size):
            self.light, self.heavy = np.zeros(0, np.intp), np.arange(rows)
            self.sparse_part: Matrix = None
            self.dense_part = self.matrix
            return
        self.matrix = matrix = sp.csr_array(matrix)
        is_heavy = np.diff(matrix.indptr) > max(40, 3 * size**0.5)
        self.light, self.heavy = np.flatnonzero(~is_heavy), np.flatnonzero(is_heavy)
        self.sparse_part = matrix[self.light] if is_heavy.any() else matrix
        self.dense_part = matrix[self.heavy] if is_heavy.any() else None

    @cached_property
    def strip(self) -> Strip | None:
        """The split by columns, if the matrix is tall and only a few of them are dense."""
        rows, size = self.matrix.shape
        if min(rows, size) <= ALWAYS_DENSE:
            return None
        counts = (self.matrix != 0).sum(axis=0)
        is_dense = counts > rows / 4
        index = np.flatnonzero(is_dense)
        fits = _SHORT < len(index) < min(rows, 0.4 * size, MAX_EXPLICIT_ENTRIES / size)
        if not fits or counts[~is_dense].sum() > _SHORT * rows:
            return None
        rest = sp.csr_array(linops.scale_columns(self.matrix, 1.0 * ~is_dense), copy=True)
        rest.eliminate_zeros()
        if np.diff(rest.indptr).max() > 5 * _SHORT:
            return None
        return Strip(index, linops.dense(self.matrix[:, index]), rest)


class Parts:
    """A matrix held as a diagonal, sparse and dense matrices, and Σ BᵀCB for rows B."""

    def __init__(self, diagonal: Array) -> None:
        self.diagonal = diagonal.copy()
        self.sparse: list[Matrix] = []
        self.dense: list[Array] = []
        self.rows: list[tuple[Matrix, Array]] = []  # dense rows
        self.strips: list[tuple[Strip, Array]] = []  # `sparse` has the products of their rests
        self._light: list[tuple[Matrix, Array]] = []

    def add_rows(self, rows: Rows, weights: Array, is_lasting: bool) -> None:
        """Add BᵀCB. Only rows that last from step to step are worth a close look."""
        if is_lasting and rows.strip and np.count_nonzero(weights) > len(rows.strip.where):
            self.strips.append((rows.strip, weights))
            self._multiply_out(rows.strip.rest, weights)
            return
        if len(rows.light) and weights[rows.light].any():
            self._light.append((rows.sparse_part, weights[rows.light]))
        used = np.flatnonzero(weights[rows.heavy])
        if len(used):
            part = rows.dense_part if len(used) == len(rows.heavy) else rows.dense_part[used]
            self.rows.append((part, weights[rows.heavy[used]]))

    def place_light_rows(self) -> None:
        """Multiply the sparse rows out, but for those that are better kept as rows."""
        if self._are_cheaper_transposed(self._light):
            self.rows += [(rows[w > 0], w[w > 0]) for rows, w in self._light]
        else:
            for rows, weights in self._light:
                self._multiply_out(rows, weights)

    def _multiply_out(self, rows: Matrix, weights: Array) -> None:
        self.sparse.append(rows.T @ linops.scale_rows(rows, weights))

    def _are_cheaper_transposed(self, light: list[tuple[Matrix, Array]]) -> bool:
        """Whether BBᵀ is much sparser than BᵀB, as in transport, and all else is diagonal."""
        if not light or self.sparse or any(w.min() < 0 for _, w in light + self.rows):
            return False
        size = len(self.diagonal)
        heights = np.concatenate([np.diff(rows.indptr)[w > 0] for rows, w in light]) * 1.0
        widths = sum(np.bincount(rows.indices, minlength=size) for rows, _ in light)
        return bool(heights @ heights > 1.5 * np.square(widths).sum() and len(heights) < 0.6 * size)

    def strip_columns(self) -> tuple[Array, Array]:
        """The strips' columns J, and what the strips add to the matrix's columns J."""
        index = np.unique(np.concatenate([strip.where for strip, _ in self.strips]))
        total = np.zeros((len(self.diagonal), len(index)))
        for strip, weights in self.strips:
            cross = linops.scale_rows(strip.rest, weights).T @ strip.columns
            total[strip.where] += cross[index].T
            cross[strip.where] = weighted_gram(strip.columns, weights)
            is_all = len(strip.where) == len(index)
            total[:, slice(None) if is_all else np.searchsorted(index, strip.where)] += cross
        return index, total

    def sparse_total(self) -> Matrix:
        """The sum of the sparse matrices."""
        size = len(self.diagonal)
        return sum(self.sparse, start=sp.csr_array((size, size)))

    def matrix(self) -> Array:
        """The whole matrix, dense."""
        matrix = np.zeros((len(self.diagonal),) * 2)
        if self.strips:
            index, columns = self.strip_columns()
            matrix[:, index], matrix[index] = columns, columns.T
        matrix.flat[:: len(matrix) + 1] += self.diagonal
        for part in self.dense:
            matrix += part
        if self.sparse:
            matrix += linops.dense(self.sparse_total())
        for rows, weights in self.rows:
            matrix += weighted_gram(rows, weights)
        return matrix
