"""Products, sums and stacks of maps, applied factor by factor."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from proxmodel.linops.base import (
    Array,
    LinOp,
    Matrix,
    Triplets,
    dense,
    scale_columns,
    scale_rows,
)
from proxmodel.linops.data import Dense
from proxmodel.linops.structural import Gather

_MAX_KEPT = 100_000  # entries of a product that stay written out, for the next solve


class Product(LinOp):
    """outer ∘ inner."""

    _triplets: Triplets | None = None

    def __init__(self, outer: LinOp, inner: LinOp) -> None:
        self.outer, self.inner = outer, inner
        self.shape = (outer.shape[0], inner.shape[1])
        self.depth = 1 + max(outer.depth, inner.depth)
        if np.inf in (outer.entries, inner.entries):
            self.entries = np.inf
        else:
            paths = float(outer.entries) * inner.entries / max(inner.shape[0], 1)
            self.entries = min(paths, float(self.shape[0]) * self.shape[1])

    @property
    def cost(self) -> float:
        return self.outer.cost + self.inner.cost

    def nonzeros_in(self, index: Array) -> float:
        if isinstance(self.inner, Gather) and self.inner.sources is not None:
            sources = self.inner.sources[index]
            return self.outer.nonzeros_in(sources[sources >= 0])
        return self.inner.nonzeros_in(index) * self.outer.entries / self.inner.shape[0]

    def matvec(self, x: Array) -> Array:
        return self.outer.matvec(self.inner.matvec(x))

    def rmatvec(self, y: Array) -> Array:
        return self.inner.rmatvec(self.outer.rmatvec(y))

    def row_squares(self, weights: Array) -> Array:
        return self.outer.row_squares(self.inner.row_squares(weights))

    def column_squares(self, weights: Array) -> Array:
        return self.inner.column_squares(self.outer.column_squares(weights))

    def columns(self, index: Array) -> Matrix:
        outer, inner = self.outer, self.inner
        if isinstance(inner, Gather) and inner.sources is not None:
            sources = inner.sources[index]
            read = np.flatnonzero(sources >= 0)
            is_all = len(read) == outer.shape[1] and inner.span is not None
            is_all = is_all and bool((np.diff(sources[read]) == 1).all())
            block = outer.matrix() if is_all else outer.columns(sources[read])
            if inner.scale is not None:
                block = scale_columns(block, inner.scale[sources[read]])
            return block if len(read) == len(index) else _pad(block, read, len(index))
        block = inner.columns(index)
        if isinstance(outer, Gather):
            block = block if outer.is_diagonal else block[outer.index]
            return block if outer.scale is None else scale_rows(block, outer.scale)
        used = np.flatnonzero(abs(block).sum(axis=1))
        if outer.entries == np.inf and len(used) > len(index):
            return np.column_stack([outer.matvec(column) for column in dense(block).T])
        return outer.columns(used) @ block[used]

    def band(self, rows: slice | Array) -> LinOp | None:
        outer = self.outer.band(rows)
        if isinstance(outer, Dense) or (outer is not None and isinstance(self.inner, Gather)):
            return Product(outer, self.inner)
        if not isinstance(outer, Gather):
            return None
        inner = self.inner.band(outer.index if outer.span is None else outer.span)
        scaling = Gather.window(0, outer.shape[0], outer.shape[0], outer.scale)
        return None if inner is None else Product(scaling, inner)

    def triplets(self) -> Triplets:
        if not isinstance(self.inner, Gather):
            triplets = self._triplets or super().triplets()
            self._triplets = triplets if len(triplets[0]) <= _MAX_KEPT else None
            return triplets
        rows, columns, values = self.outer.triplets()
        scale = self.inner.scale
        return rows, self.inner.index[columns], values if scale is None else values * scale[columns]


def _pad(block: Matrix, where: Array, width: int) -> Matrix:
    """A matrix with `block` in the columns `where`, and zeros elsewhere."""
    if isinstance(block, np.ndarray) and 8 * len(where) >= width:
        out = np.zeros((block.shape[0], width), order="F" if block.flags.f_contiguous else "C")
        out[:, where] = block
        return out
    if sp.issparse(block) and block.format == "csr":
        indices = where.astype(np.promote_types(block.indices.dtype, np.min_scalar_type(-width)))
        parts = block.data, indices[block.indices], block.indptr
        return sp.csr_array(parts, shape=(block.shape[0], width))
    block = sp.csc_array(block)
    counts = np.zeros(width + 1, block.indptr.dtype)
    counts[where + 1] = np.diff(block.indptr)
    pointers = np.cumsum(counts, dtype=counts.dtype)
    return sp.csc_array((block.data, block.indices, pointers), shape=(block.shape[0], width))


class _Several(LinOp):
    def __init__(self, parts: Sequence[LinOp], rows: int) -> None:
        self.parts = tuple(parts)
        self.shape = (rows, parts[0].shape[1])
        self.entries = sum(part.entries for part in parts)
        self.depth = 1 + max(part.depth for part in parts)

    @property
    def cost(self) -> float:
        return sum(part.cost for part in self.parts)

    def nonzeros_in(self, index: Array) -> float:
        return sum(part.nonzeros_in(index) for part in self.parts)


class Sum(_Several):
    """A₁ + A₂ + …, such as a data matrix and its intercept."""

    def __init__(self, parts: Sequence[LinOp]) -> None:
        super().__init__(parts, parts[0].shape[0])

    def matvec(self, x: Array) -> Array:
        return _total([part.matvec(x) for part in self.parts])

    def rmatvec(self, y: Array) -> Array:
        return _total([part.rmatvec(y) for part in self.parts])

    def row_squares(self, weights: Array) -> Array:
        return _total([part.row_squares(weights) for part in self.parts])

    def column_squares(self, weights: Array) -> Array:
        return _total([part.column_squares(weights) for part in self.parts])

    def columns(self, index: Array) -> Matrix:
        blocks = [part.columns(index) for part in self.parts if part.reads_any(index)]
        blocks = blocks or [self.parts[0].columns(index)]
        if sp.issparse(largest := max(blocks, key=lambda block: block.size)):
            blocks = [
                b if isinstance(b, np.ndarray) else b.asformat(largest.format) for b in blocks
            ]
        return _total(sorted(blocks, key=lambda block: not isinstance(block, np.ndarray)))

    def band(self, rows: slice | Array) -> LinOp | None:
        parts = [band for part in self.parts if (band := part.band(rows)) is not None]
        return Sum(parts) if len(parts) == len(self.parts) else None

    def triplets(self) -> Triplets:
        return joined_triplets(self.parts, [0] * len(self.parts))


class Stack(_Several):
    """[A₁; A₂; …], one above the other."""

    def __init__(self, parts: Sequence[LinOp]) -> None:
        self.starts = np.cumsum([0] + [part.shape[0] for part in parts])
        super().__init__(parts, int(self.starts[-1]))

    def _paired(self, y: Array) -> list[tuple[LinOp, Array]]:
        tops = self.starts.tolist()
        return [(part, y[tops[i] : tops[i + 1]]) for i, part in enumerate(self.parts)]

    def matvec(self, x: Array) -> Array:
        return np.concatenate([part.matvec(x) for part in self.parts])

    def rmatvec(self, y: Array) -> Array:
        return _total([part.rmatvec(piece) for part, piece in self._paired(y)])

    def row_squares(self, weights: Array) -> Array:
        return np.concatenate([part.row_squares(weights) for part in self.parts])

    def column_squares(self, weights: Array) -> Array:
        return _total([part.column_squares(piece) for part, piece in self._paired(weights)])

    def columns(self, index: Array) -> Matrix:
        blocks = [part.columns(index) for part in self.parts]
        if 3 * sum(block.size for block in blocks) > self.shape[0] * len(index):
            return np.vstack([dense(block) for block in blocks])
        return sp.vstack([sp.csr_array(block) for block in blocks], format="csr")

    def triplets(self) -> Triplets:
        return joined_triplets(self.parts, self.starts[:-1].tolist())


def joined_triplets(parts: Sequence[LinOp], first_rows: Sequence[int]) -> Triplets:
    """The triplets of all the parts, each moved down to its first row."""
    rows, columns, values = zip(*[part.triplets() for part in parts], strict=True)
    shifts = np.repeat(first_rows, [len(piece) for piece in rows])
    return np.concatenate(rows) + shifts, np.concatenate(columns), np.concatenate(values)


def _total(items: Sequence[Matrix]) -> Matrix:
    return sum(items[1:], start=items[0])
