"""The Hessian of f on a working set: a Gram matrix where that pays, and products elsewhere."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from proxmodel import linops
from proxmodel.linalg.columns import ByColumns, Columns, has_plain_columns
from proxmodel.linalg.gram import (
    MAX_COPIED,
    DenseGramCache,
    GramCache,
    SparseGramCache,
    Unformed,
    congruence,
    weighted_gram,
)
from proxmodel.linalg.kronecker import ByRows, Design, acts_by_rows
from proxmodel.linops import (
    Array,
    Dense,
    Diagonal,
    Explicit,
    Gather,
    Implicit,
    Kronecker,
    LinOp,
    Symmetric,
)
from proxmodel.linops.lazy import Product
from proxmodel.objective.smooth import Point
from proxmodel.solvers.working_set.gram_costs import (
    dense_gram_pays,
    is_dear,
    is_dense,
    sparse_gram_pays,
)

MAX_GRAM_SIZE = 4000
_ALWAYS_GRAM = 60  # entries; so few are worth a Newton step however the Hessian is known
_WIDE = 3  # dense columns for each row, from which sweeps beat steps with their Gram matrix
_MAX_NARROW = 1000  # entries; so few have a cheap Gram matrix however short the columns are
_SAMPLE, _RUN = 40, 32  # rows for each entry, which give a Gram matrix to about 30%; and in a run
_SINGLE_RANGE = 1e20  # of a diagonal that single precision can work with
_FEW_VALUES = 1e5  # in the chosen columns: so few are multiplied out with any Hessian
_UNCACHED = 2e5  # multiplications; a Gram matrix that takes fewer is quicker made than looked up


class Curvature:
    """Builds Σ Aᵢᵀ Hᵢ Aᵢ on working sets. It may outlive a solve, and keeps what is still true.

    The Hessian only shapes the steps, while gradients decide where they end. So it may be in
    single precision, and a little out of date, until the solver asks for better by `is_exact`.
    """

    def __init__(self) -> None:
        self._grams: dict[LinOp, GramCache] = {}
        self._columns: dict[LinOp, Columns] = {}
        self._designs: dict[LinOp, Design | None] = {}
        self.is_exact = True
        self.may_age = self.is_stale = False  # the last Hessian may be kept a while; and it was
        self.is_wide = False  # it has so many more columns than rows that products are best
        self.is_due = False  # it must not be kept any longer
        self.is_far = False  # from the optimum, where a sample of tall data gives as good a step
        self.is_unconstrained = False  # whether g is zero
        self.is_tiny = False  # whether small pivots will read it, a block at a time
        self.may_sweep = False  # whether g suits coordinate sweeps

    def keep_only(self, operators: list[LinOp]) -> None:
        """Forget the work on every other operator."""
        kept = {*operators, *(op.inner for op in operators if isinstance(op, Product))}
        kept |= {op.left for op in kept if isinstance(op, Kronecker) and isinstance(op.left, LinOp)}
        for cache in (self._grams, self._columns, self._designs):
            for operator in cache.keys() - kept:
                del cache[operator]

    def on(self, entries: Array, point: Point, hessians: list[Symmetric], steps: int) -> Symmetric:
        """The Hessian at the sorted `entries`, in the form that is cheapest for about `steps`."""
        self.may_age = self.is_stale = self.is_wide = False
        parts = [
            self._part(term.operator, hessian, entries, term.function.is_quadratic, steps)
            for term, hessian in zip(point.f.terms, hessians, strict=True)
        ]
        if any(isinstance(part, ByColumns) for part in parts):
            for i, (term, hessian) in enumerate(zip(point.f.terms, hessians, strict=True)):
                if isinstance(parts[i], Explicit) and self._can_sweep(term.operator, hessian):
                    parts[i] = self._by_columns(term.operator, hessian, entries)
        total = _total(parts, np.float64 if self.is_exact else np.float32)
        if isinstance(total, ByColumns):
            return total
        if not self.is_exact and not _fits_single(total.diagonal()):
            self.is_exact = True
            return self.on(entries, point, hessians, steps)
        return total

    def _cache(self, operator: LinOp) -> GramCache:
        dtype, cache = np.float64 if self.is_exact else np.float32, self._grams.get(operator)
        if cache is None or cache.dtype != dtype:
            kind = DenseGramCache if is_dense(operator) else SparseGramCache
            cache = self._grams[operator] = kind(operator, dtype)
        return cache

    def _can_sweep(self, operator: LinOp, hessian: Symmetric) -> bool:
        is_copyable = operator.entries <= MAX_COPIED or not is_dense(operator)
        is_plain = isinstance(hessian, Diagonal) and has_plain_columns(operator)
        return self.may_sweep and is_copyable and is_plain

    def _by_columns(self, operator: LinOp, hessian: Symmetric, entries: Array) -> ByColumns:
        if operator not in self._columns or self._columns[operator].places(entries) is None:
            self._columns.pop(operator, None)  # lets go of the last copy first
            self._columns[operator] = Columns.of(operator, entries)
        columns = self._columns[operator]
        return ByColumns(columns, columns.places(entries), hessian.diagonal())  # type: ignore[arg-type]

    def _part(
        self, operator: LinOp, hessian: Symmetric, entries: Array, is_constant: bool, steps: int
    ) -> Symmetric:
        size, (rows, width) = len(entries), operator.shape
        if isinstance(operator, Product) and isinstance(hessian, Diagonal):
            outer = operator.outer
            if isinstance(outer, Gather) and outer.is_diagonal:  # labels or weights of the rows
                hessian = Diagonal(outer.column_squares(hessian.d))
                return self._part(operator.inner, hessian, entries, is_constant, steps)
        is_small = size <= _ALWAYS_GRAM and (rows * size <= MAX_COPIED or operator.entries < np.inf)
        may_form = is_small or (size <= MAX_GRAM_SIZE and hessian.has_blocks)
        if isinstance(operator, Gather):
            if isinstance(hessian, Diagonal):
                return Diagonal(operator.column_squares(hessian.d)[entries])
            is_sparse = isinstance(hessian, Explicit) and sp.issparse(hessian.array)
            if may_form and not (is_sparse and size > 500):
                if operator.sources is None:
                    return Explicit(congruence(operator.columns(entries), hessian))
                return Explicit(_gathered_block(operator, operator.sources[entries], hessian))
        elif isinstance(hessian, Diagonal):
            if self.is_tiny and rows < size <= MAX_GRAM_SIZE and isinstance(operator, Dense):
                columns = operator.array if size == width else operator.columns(entries)
                return Unformed(columns * np.sqrt(hessian.d)[:, None])
            if rows * size * size <= _UNCACHED and operator.entries < np.inf:
                return Explicit(weighted_gram(operator.columns(entries), hessian.d))
            is_very_wide = size > max(_WIDE * rows, _MAX_NARROW) and is_dense(operator)
            if is_very_wide and self._can_sweep(operator, hessian):
                return self._by_columns(operator, hessian, entries)
            roughly = not (is_constant or self.is_exact) and is_dear(operator, entries)
            if isinstance(operator, Kronecker) and not is_small:
                if shared := self._shared_by_columns(operator, hessian.d, entries, steps):
                    return shared
            elif may_form and (is_small or operator.entries <= 3 * operator.cost):
                cache = self._cache(operator)
                if isinstance(cache, DenseGramCache):
                    pays = dense_gram_pays(operator, size, steps)
                    if pays and roughly and self.is_far and rows >= 2 * _SAMPLE * size:
                        sample = _sampled(hessian.d, rows // (_SAMPLE * size))
                        if (gram := cache.block(entries, sample, roughly)).diagonal().all():
                            return Explicit(gram)
                    if pays and size > max(1.8 * rows, 700):
                        self.is_wide = True
                        return cache.products(entries, hessian.d)
                else:
                    can_sweep = self._can_sweep(operator, hessian)
                    pays = (
                        is_small
                        or cache.has(entries, hessian.d, roughly)
                        or sparse_gram_pays(operator, entries, steps, can_sweep)
                    )
                if pays:
                    gram = cache.block(entries, hessian.d, roughly and not self.is_due)
                    self.may_age |= roughly
                    self.is_stale |= roughly and cache.weights is not hessian.d
                    return Explicit(gram)
            is_slow = size <= min(steps, MAX_GRAM_SIZE)
            if not (is_dense(operator) or is_slow) and self._can_sweep(operator, hessian):
                return self._by_columns(operator, hessian, entries)
        elif may_form and (is_small or operator.entries * size / width <= _FEW_VALUES):
            return Explicit(congruence(operator.columns(entries), hessian))

        if self.is_unconstrained and (by_rows := self._by_rows(operator, hessian)):
            return by_rows
        copies_much = is_dense(operator) and rows * size > MAX_COPIED
        is_quicker_whole = 3 * operator.cost < operator.entries * size / width  # as a running sum
        narrow = linops.restrict(operator, entries, lazily=copies_much or is_quicker_whole)
        implicit = Implicit(
            lambda v: narrow.rmatvec(hessian.apply(narrow.matvec(v))),
            narrow.column_squares(hessian.diagonal()),
        )
        # Once a round takes as many products as writing the matrix out, Newton steps are cheaper.
        if size <= min(steps, MAX_GRAM_SIZE):
            return Explicit(implicit.block(np.arange(size)))
        return implicit

    def _by_rows(self, operator: LinOp, hessian: Symmetric) -> ByRows | None:
        """For a loss of A @ X with dense A, products with a copy of A in the present precision."""
        dtype, design = np.float64 if self.is_exact else np.float32, self._designs.get(operator)
        if design is None or design.data.dtype != dtype:
            design = self._designs[operator] = Design.of(operator, dtype)
        return ByRows(design, hessian) if design and acts_by_rows(hessian, design.width) else None

    def _shared_by_columns(
        self, operator: Kronecker, weights: Array, entries: Array, steps: int
    ) -> Symmetric | None:
        """For A @ X with the same weights in every column, one Gram matrix serves them all."""
        left, width = operator.left, operator.right
        if isinstance(left, int) or not isinstance(width, int) or left.entries == np.inf:
            return None
        weights = weights.reshape(-1, width)
        rows, position = np.unique(entries // width, return_inverse=True)
        is_large = len(rows) > MAX_GRAM_SIZE or not dense_gram_pays(left, len(rows), steps)
        if is_large or (weights != weights[:, :1]).any():
            return None
        gram = Explicit(self._cache(left).block(rows, weights[:, 0].copy(), False))
        where = position * width + entries % width
        is_full = len(where) == len(rows) * width

        def product(v: Array) -> Array:
            if is_full:
                return gram.apply(v.reshape(-1, width)).ravel()
            spread = np.zeros(len(rows) * width)
            spread[where] = v
            return gram.apply(spread.reshape(-1, width)).ravel()[where]

        return Implicit(product, gram.diagonal()[position])


def _sampled(weights: Array, stride: int) -> Array:
    """One run of rows in every `stride` stands for them all. Runs are quicker to read than rows."""
    return np.where(np.arange(len(weights)) // _RUN % stride, 0.0, stride * weights)


def _fits_single(diagonal: Array) -> bool:
    return bool(
        ((diagonal == 0) | (diagonal * _SINGLE_RANGE > 1)).all()
        and diagonal.max() < _SINGLE_RANGE
        and diagonal.any()
    )


def _total(parts: list[Symmetric], dtype: Any) -> Symmetric:
    """The sum, written out if every part is. Explicit parts are scratch, and may be overwritten."""
    if len(parts) == 1 and isinstance(parts[0], Unformed):
        return parts[0]
    size = parts[0].size
    matrices = [part.array for part in parts if isinstance(part, Explicit)]
    diagonals = [part.d for part in parts if isinstance(part, Diagonal)]
    if len(matrices) + len(diagonals) == len(parts) and (matrices or size <= _ALWAYS_GRAM):
        total = sum(matrices[1:], start=matrices[0]) if matrices else np.zeros((size, size))
        total = total.astype(dtype, copy=False)
        if diagonals:
            total.flat[:: size + 1] += sum(diagonals)
        return Explicit(total)
    if len(parts) == 1:
        return parts[0]
    others = [part for part in parts if not isinstance(part, Diagonal)]
    if len(others) == 1 and isinstance(others[0], ByRows):
        others[0].ridge = np.sum(diagonals, axis=0)
        return others[0]
    swept = [part for part in parts if isinstance(part, ByColumns)]
    if swept and len(swept) + len(diagonals) == len(parts):
        return ByColumns.total(swept, sum(diagonals, start=np.zeros(size)))
    diagonal = np.sum([part.diagonal() for part in parts], axis=0)
    return Implicit(lambda v: np.sum([part.apply(v) for part in parts], axis=0), diagonal)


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
