"""Gram matrices CᵀWC, and caches that update one as the working set and the weights change."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxmodel import linops
from proxmodel.linalg.kernels import copy_submatrix, sparse_gram
from proxmodel.linops import (
    Array,
    BlockRankOne,
    Dense,
    Diagonal,
    Explicit,
    Implicit,
    LinOp,
    Matrix,
    Symmetric,
)

MAX_COPIED = 5e7  # entries of the data that a cache may hold
_CHUNK = 500_000  # entries of scaled data held at once
_COMPILED = 60_000  # nonzeros, from which a sparse Gram matrix is worth the compiler
_PLAIN = 16_000  # entries of dense data, up to which a plain product beats a symmetric one
_LINE = 8  # numbers that the processor reads from memory at once
_SIMILAR = 0.1  # weights that differ by less than this share keep their Gram matrix


def weighted_gram(columns: Matrix, weights: Array, dtype: Any = None) -> Array:
    """Cᵀ diag(weights) C, dense, in the precision of C unless another is asked for."""
    dtype = dtype or columns.dtype
    if isinstance(columns, np.ndarray) and columns.size <= _PLAIN:
        return ((columns.T * weights) @ columns).astype(dtype, copy=False)
    if 4 * np.count_nonzero(weights) < 3 * len(weights):
        used = np.flatnonzero(weights)
        columns, weights = columns[used], weights[used]
    rows, size = columns.shape
    if not isinstance(columns, np.ndarray):
        if columns.nnz >= _COMPILED and columns.nnz < 0.25 * rows * size:
            return sparse_gram(columns.tocsr(), weights).astype(dtype, copy=False)
        if columns.nnz < 0.05 * rows * size or rows * size > 100 * _CHUNK:
            return (columns.T @ linops.scale_rows(columns, weights)).toarray().astype(dtype)
        columns = columns.toarray()
    if rows == 0 or weights.min() < 0:
        return (columns.T @ (columns * weights[:, None])).astype(dtype, copy=False)
    is_uniform = bool((weights == weights[0]).all())
    if is_uniform and dtype == columns.dtype:
        gram = columns.T @ columns
        gram *= weights[0]
        return gram
    height, roots = (
        max(_CHUNK * (8 if is_uniform else 1) // max(size, 1), 2 * size),
        np.sqrt(weights[:, None]).astype(columns.dtype),
    )
    chunk = np.empty_like(columns[:height], dtype)
    gram, part = np.empty((size, size), dtype), np.empty((size, size), dtype)
    for top in range(0, rows, height):
        band = slice(top, top + height)
        scaled = chunk[: len(roots[band])]
        if is_uniform:
            scaled[:] = columns[band]
        else:
            np.multiply(columns[band], roots[band], out=scaled, casting="same_kind")
        np.matmul(scaled.T, scaled, out=part if top else gram)
        if top:
            gram += part
    if is_uniform:
        gram *= weights[0]
    return gram


def gram_by_bands(operator: LinOp, entries: Array, weights: Array, dtype: Any) -> Array:
    """The same for C = A[:, entries], reading a band of rows at a time so as not to copy C."""
    gram = np.zeros((len(entries), len(entries)))
    height = max(_CHUNK // operator.shape[1], 2 * len(entries))
    for top in range(0, len(weights), height):
        rows = slice(top, top + height)
        band = operator.band(rows)
        assert band is not None
        is_whole = isinstance(band, Dense) and len(entries) == band.shape[1]
        columns = band.matrix() if is_whole else band.columns(entries)
        gram += weighted_gram(columns, weights[rows], dtype)
    return gram.astype(dtype, copy=False)


def congruence(columns: Matrix, hessian: Symmetric) -> Array:
    """CᵀHC, dense."""
    if isinstance(hessian, Diagonal):
        return weighted_gram(columns, hessian.d)
    if isinstance(hessian, BlockRankOne):
        along = hessian.vectors() @ columns
        return weighted_gram(columns, hessian.d) + weighted_gram(along, hessian.c)
    if isinstance(hessian, Explicit):
        return hessian.weight * linops.dense(columns.T @ (hessian.array @ columns))
    if sp.issparse(columns) and hessian.size <= 2 * columns.shape[1]:
        return linops.dense(columns.T @ (hessian.matrix() @ columns))
    images = [hessian.apply(column) for column in linops.dense(columns).T]
    return columns.T @ np.column_stack(images)


class Unformed(Explicit):
    """CᵀC for a wide dense C, written out only if `array` is read. Small blocks need less."""

    weight = 1.0

    def __init__(self, columns: Array) -> None:
        self.rows, self.size = np.ascontiguousarray(columns.T), columns.shape[1]

    @cached_property
    def array(self) -> Array:  # type: ignore[override]
        return self.rows @ self.rows.T

    def apply(self, v: Array) -> Array:
        return self.rows @ (v @ self.rows)

    def diagonal(self) -> Array:
        return np.einsum("ij,ij->i", self.rows, self.rows)

    def block(self, index: Array) -> Array:
        rows = self.rows.take(index, axis=0)
        return rows @ rows.T


class Scratch:
    """Large temporary arrays, reused because fresh memory costs more than the work done in it."""

    def __init__(self) -> None:
        self._buffers: dict[tuple[str, Any], Array] = {}

    def array(self, name: str, shape: tuple[int, int], dtype: Any) -> Array:
        """An uninitialised array, valid until the next request under that name."""
        size, buffer = math.prod(shape), self._buffers.get((name, dtype))
        if buffer is None or len(buffer) < size:
            buffer = self._buffers[name, dtype] = np.empty(4 * size, dtype)
        return buffer[:size].reshape(shape)

    def submatrix(self, name: str, matrix: Array, index: Array) -> Array:
        """matrix[index][:, index]."""
        if len(index) == len(matrix) and (index[1:] > index[:-1]).all():
            return matrix.copy()
        if matrix.dtype != np.float32:
            return matrix.take(index, axis=0).take(index, axis=1)
        out = self.array(name, (len(index), len(index)), matrix.dtype)
        copy_submatrix(matrix, index, out)
        return out


class GramCache:
    """Entries of AᵀWA for the columns last asked for. A subclass says how to get more."""

    def __init__(self, operator: LinOp, dtype: Any) -> None:
        self.operator, self.dtype = operator, dtype
        self._slots = np.full(operator.shape[1], -1, np.int32)  # where each column is held
        self._held = np.zeros(0, np.intp)  # the column in each slot
        self._gram, self.weights = np.zeros((0, 0), dtype), np.zeros(0)
        self._scratch = Scratch()

    def has(self, entries: Array, weights: Array, roughly: bool) -> bool:
        """Whether `block` would cost no more than a copy."""
        return self._has_weights(weights, roughly) and bool((self._slots[entries] >= 0).all())

    def _has_weights(self, weights: Array, roughly: bool) -> bool:
        if len(self.weights) == 0:
            return False
        change = np.abs(weights - self.weights)
        if not roughly:
            return not change.any()
        return bool(
            change.sum() <= _SIMILAR * weights.sum() and change.max() <= 0.5 * weights.max()
        )

    def block(self, entries: Array, weights: Array, roughly: bool) -> Array:
        """That block of AᵀWA, valid until the next call. `roughly` allows similar weights."""
        if not self.has(entries, weights, roughly):
            self._update(entries, weights, self._has_weights(weights, roughly))
        return self._scratch.submatrix("block", self._gram, self._slots[entries])

    def _update(self, entries: Array, weights: Array, keep_weights: bool) -> None:
        raise NotImplementedError

    def _hold(self, columns: Array) -> None:
        self._slots[self._held] = -1
        self._held, self._slots[columns] = columns, np.arange(len(columns))


class DenseGramCache(GramCache):
    """Keeps the columns too. New ones take the slots of those that left the working set."""

    _columns = np.zeros((0, 0))  # one a row, with spare rows

    def products(self, entries: Array, weights: Array) -> Symmetric:
        """The same block by its products, which are cheaper if it is much wider than A is tall."""
        self._fetch(entries, has_room=False)
        self.weights = np.zeros(0)
        columns, slots = self._columns[: len(self._held)], self._slots[entries]
        weights = weights.astype(self.dtype)

        def product(v: Array) -> Array:
            size = float(np.abs(v).max()) or 1.0  # keeps v within the range of single precision
            spread = np.zeros(len(columns), self.dtype)
            spread[slots] = v / size
            return (columns @ (weights * (spread @ columns)))[slots] * np.float64(size)

        diagonal = Dense(columns).row_squares(weights)
        return Implicit(product, diagonal[slots].astype(float))

    def _update(self, entries: Array, weights: Array, keep_weights: bool) -> None:
        operator = self.operator
        if len(weights) * len(entries) > MAX_COPIED:
            self._gram = gram_by_bands(operator, entries, weights, self.dtype)
        elif len(entries) == operator.shape[1] and isinstance(operator, Dense):
            self._gram = weighted_gram(operator.array, weights, self.dtype)
        else:
            return self._extend(entries, weights, keep_weights)
        # The columns are too many to keep, or no other can ever join them.
        self.weights, self._columns = weights, np.zeros((0, 0))
        self._hold(entries)

    def _extend(self, entries: Array, weights: Array, keep_weights: bool) -> None:
        count = len(self._held)
        slots = self._fetch(entries, has_room=keep_weights)
        total = len(self._held)
        columns, is_kept = self._columns[:total], keep_weights and 2 * len(slots) <= total
        if total > len(self._gram):
            old, self._gram = self._gram, np.empty((len(self._columns),) * 2, self.dtype)
            if is_kept:
                self._gram[:count, :count] = old[:count, :count]
        if not is_kept:
            self.weights = weights
            self._gram[:total, :total] = weighted_gram(columns.T, weights)
            return
        where = slice(count, total) if len(slots) == total - count else slots
        weights = self.weights.astype(self.dtype)
        if (weights == weights[0]).all():
            cross = columns[where] @ columns.T
            cross *= weights[0]
        else:
            cross = (columns[where] * weights) @ columns.T
        self._gram[where, :total], self._gram[:total, where] = cross, cross.T

    def _fetch(self, entries: Array, has_room: bool) -> Array:
        """Hold these columns, and return the slots of the new ones. With room, idle ones stay."""
        if len(self._columns) == 0:
            self._hold(entries[:0])
        is_new = self._slots[entries] < 0
        is_idle = np.ones(len(self._held), bool)
        is_idle[self._slots[entries[~is_new]]] = False
        new, idle = entries[is_new], np.flatnonzero(is_idle)
        if len(idle) - len(new) > len(entries) // (1 if has_room else 6):
            self._hold(entries[:0])  # the set has shrunk: start again without the idle columns
            new, idle = entries, idle[:0]
        count, (height, width) = len(self._held), self.operator.shape
        if has_room and count + len(new) <= 1.25 * len(entries) + 50:
            idle = idle[:0]
        total = count + max(len(new) - len(idle), 0)
        slots = np.concatenate([idle[: len(new)], np.arange(count, total)])
        held = np.concatenate([self._held, new[: total - count]])
        held[slots] = new
        self._hold(held)
        if total > len(self._columns):
            old = self._columns
            self._columns = np.empty((min(total + min(3 * total, 1000), width), height), self.dtype)
            self._columns[:count, : old.shape[1]] = old[:count]
        step = max(_CHUNK // 4 // height, 1)
        if step < min(len(new), _LINE) and self.operator.band(slice(0, 1)) is not None:
            # So few columns at a time would read data that is stored by rows again and again.
            step = _CHUNK // 4 // len(new) + 1
            for rows in (slice(top, top + step) for top in range(0, height, step)):
                band: Any = self.operator.band(rows)
                self._columns[slots, rows] = linops.dense(band.columns(new)).T
            return slots
        for i in range(0, len(new), step):
            fetched = self.operator.columns(new[i : i + step])
            self._columns[slots[i : i + step]] = linops.dense(fetched).T
        return slots


class SparseGramCache(GramCache):
    """Rebuilds the matrix from sparse columns, which it keeps by rows while they serve."""

    _rows: Matrix = None

    def _update(self, entries: Array, weights: Array, keep_weights: bool) -> None:
        operator, width = self.operator, self.operator.shape[1]
        if 2 * len(entries) < len(self._held) < width or (self._slots[entries] < 0).any():
            # If the other columns add little, take them now: sorting by rows is the main cost.
            is_most = 2 * operator.nonzeros_in(entries) > operator.entries
            is_narrow = width <= 4 * len(entries) and width**2 <= operator.entries
            is_whole = len(entries) == width or (is_most and is_narrow)
            self._rows = None
            rows = operator.matrix() if is_whole else operator.columns(entries)
            self._rows = rows if isinstance(rows, np.ndarray) else rows.tocsr()
            self._hold(np.arange(width) if is_whole else entries)
        self._gram, self.weights = weighted_gram(self._rows, weights, self.dtype), weights
