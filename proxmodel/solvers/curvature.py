"""The Hessian of f on a working set: a Gram matrix where that pays, and products elsewhere."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from proxmodel import linops
from proxmodel.linops import (
    Array,
    BlockRankOne,
    Diagonal,
    Explicit,
    Gather,
    Implicit,
    Kronecker,
    LinOp,
    Matrix,
    Symmetric,
)
from proxmodel.solvers.gram import GramCache, weighted_gram
from proxmodel.solvers.smooth import Point

MAX_GRAM_SIZE = 4000


def row_curvatures(point: Point, magnitude: float, damping: float = 1.0) -> list[Symmetric]:
    """Each ∇²φᵢ, raised on rows that have a slope but next to no curvature, as Huber's tails.

    With curvature slope²/magnitude, a step on one row changes F by about its own size.
    """
    hessians = list(point.hessians)
    for i, (term, slope) in enumerate(zip(point.f.terms, point.slopes, strict=True)):
        hessian = hessians[i]
        if isinstance(hessian, Diagonal) and not term.function.is_quadratic and magnitude > 0:
            hessians[i] = Diagonal(np.maximum(hessian.d, slope * (slope * (damping / magnitude))))
    return hessians


class Curvature:
    """Builds Σ Aᵢᵀ Hᵢ Aᵢ on working sets. It may outlive a solve, and keeps what is still true."""

    def __init__(self) -> None:
        self._grams: dict[LinOp, GramCache] = {}

    def keep_only(self, operators: list[LinOp]) -> None:
        """Forget the work on every other operator."""
        self._grams = {op: self._grams[op] for op in operators if op in self._grams}

    def on(self, entries: Array, point: Point, hessians: list[Symmetric]) -> Symmetric:
        """The Hessian's rows and columns at the sorted `entries`."""
        terms, size = point.f.terms, len(entries)
        pairs = list(zip(terms, hessians, strict=True))
        if all(_suits_gram(term.operator, hessian, size) for term, hessian in pairs):
            grams = [self._gram(t.operator, h, entries, t.function.is_quadratic) for t, h in pairs]
            return Explicit(sum(grams[1:], start=grams[0]))
        parts = [self._products(t.operator, h, entries, t.function.is_quadratic) for t, h in pairs]
        if len(parts) == 1:
            return parts[0]
        diagonal = np.sum([part.diagonal() for part in parts], axis=0)
        return Implicit(lambda v: np.sum([part.apply(v) for part in parts], axis=0), diagonal)

    def _cached(self, key: LinOp, operator: LinOp, weights: Array, entries: Array) -> Array:
        cache = self._grams.get(key)
        if cache is None or not cache.has_weights(weights):
            cache = self._grams[key] = GramCache(operator, weights)
        return cache.block(entries)

    def _gram(self, operator: LinOp, hessian: Symmetric, entries: Array, constant: bool) -> Array:
        if isinstance(operator, Gather):
            if isinstance(hessian, Diagonal):
                return np.diag(operator.column_squares(hessian.d)[entries])
            if operator.sources is not None:
                return _gathered_block(operator, operator.sources[entries], hessian)
        if isinstance(hessian, Diagonal) and constant:
            return self._cached(operator, operator, hessian.d, entries)
        return congruence(operator.columns(entries), hessian)

    def _products(
        self, operator: LinOp, hessian: Symmetric, entries: Array, constant: bool
    ) -> Symmetric:
        if constant and isinstance(operator, Kronecker) and isinstance(hessian, Diagonal):
            shared = self._shared_by_columns(operator, hessian.d, entries)
            if shared is not None:
                return shared
        whole = len(entries) == operator.shape[1]
        narrow = operator if whole else linops.restrict(operator, entries)
        return Implicit(
            lambda v: narrow.rmatvec(hessian.apply(narrow.matvec(v))),
            narrow.column_squares(hessian.diagonal()),
        )

    def _shared_by_columns(
        self, operator: Kronecker, weights: Array, entries: Array
    ) -> Symmetric | None:
        """For A @ X with the same weights in every column, one Gram matrix serves them all."""
        left, width = operator.left, operator.right
        if isinstance(left, int) or not isinstance(width, int):
            return None
        weights = weights.reshape(-1, width)
        rows, position = np.unique(entries // width, return_inverse=True)
        if (weights != weights[:, :1]).any() or not _suits_gram(
            left, Diagonal(weights[:, 0]), len(rows)
        ):
            return None
        gram = self._cached(operator, left, weights[:, 0].copy(), rows)
        where = position * width + entries % width
        is_full = len(where) == len(rows) * width

        def product(v: Array) -> Array:
            if is_full:
                return (gram @ v.reshape(-1, width)).ravel()
            spread = np.zeros(len(rows) * width)
            spread[where] = v
            return (gram @ spread.reshape(-1, width)).ravel()[where]

        return Implicit(product, gram.diagonal()[position])


def _suits_gram(operator: LinOp, hessian: Symmetric, size: int) -> bool:
    rows, columns = operator.shape
    if size > MAX_GRAM_SIZE:
        return False
    if isinstance(operator, Gather):
        return size <= (MAX_GRAM_SIZE if hessian.has_blocks else 60)
    entries = operator.entries * size / columns if operator.entries < np.inf else rows * size
    if size <= 60:
        return entries <= linops.MAX_DENSE_ENTRIES
    if operator.entries == np.inf or operator.entries > 3 * operator.cost or not hessian.has_blocks:
        return False
    if isinstance(operator, Kronecker):
        return size <= 200 and entries <= 1e5
    is_dense = operator.entries > 0.05 * rows * min(columns, 20 * size)
    return size <= 4 * rows + 500 if is_dense else size * size <= max(1e5, 4 * entries)


def _gathered_block(operator: Gather, sources: Array, hessian: Symmetric) -> Array:
    read = np.flatnonzero(sources >= 0)
    block = hessian.block(sources[read])
    if operator.scale is not None:
        block = block * np.outer(operator.scale[sources[read]], operator.scale[sources[read]])
    if len(read) == len(sources):
        return block
    out = np.zeros((len(sources), len(sources)))
    out[np.ix_(read, read)] = block
    return out


def congruence(columns: Matrix, hessian: Symmetric) -> Array:
    """CᵀHC, dense."""
    if isinstance(hessian, Diagonal):
        return weighted_gram(columns, hessian.d)
    if isinstance(hessian, BlockRankOne):
        return weighted_gram(columns, hessian.d) + weighted_gram(
            hessian.vectors() @ columns, hessian.c
        )
    if isinstance(hessian, Explicit):
        return hessian.weight * linops.dense(columns.T @ (hessian.array @ columns))
    if sp.issparse(columns) and hessian.size <= 2 * columns.shape[1]:
        return linops.dense(columns.T @ (hessian.matrix() @ columns))
    images = [hessian.apply(column) for column in linops.dense(columns).T]
    return columns.T @ np.column_stack(images)
