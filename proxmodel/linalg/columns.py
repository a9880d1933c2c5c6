"""A map's data laid out by columns, and the matrix CᵀWC + D that is known by those columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from proxmodel.jit import compiled
from proxmodel.linalg.gram import weighted_gram
from proxmodel.linalg.kernels import unsigned
from proxmodel.linops import Array, Coordinates, Dense, Gather, LinOp, Matrix, Sparse, Symmetric
from proxmodel.linops.lazy import Product, Stack, Sum


class Columns(NamedTuple):
    """A as diag(row_scale) · matrix · diag(scale), so that the user's own array can serve."""

    matrix: Matrix  # CSC, or dense and stored by columns
    row_scale: Array | float
    scale: Array
    held: Array | None = None  # the sorted columns of A that `matrix` has; None for all

    @classmethod
    def of(cls, operator: LinOp, entries: Array) -> Columns:
        """At least these columns of a map for which `has_plain_columns` holds."""
        row_scale: Array | float = 1.0
        scale = np.ones(operator.shape[1])
        while isinstance(operator, Product):
            outer, inner = operator.outer, operator.inner
            if isinstance(outer, Gather) and outer.is_diagonal:
                operator, row_scale = inner, row_scale * outer.values
            elif isinstance(inner, Gather) and inner.is_diagonal:
                operator, scale = outer, scale * inner.values
            else:
                break
        is_ready = isinstance(operator, Dense | Sparse) and _is_by_columns(operator.array)
        is_whole = is_ready or 2 * operator.nonzeros_in(entries) > operator.entries
        matrix = operator.matrix() if is_whole else operator.columns(entries)
        matrix = matrix.tocsc() if sp.issparse(matrix) else np.asfortranarray(matrix)
        if is_whole:
            return cls(matrix, row_scale, scale)
        return cls(matrix, row_scale, scale[entries], entries)

    def places(self, entries: Array) -> Array | None:
        """Where `matrix` has those columns of A; None if it lacks some."""
        if self.held is None:
            return entries
        places = np.minimum(np.searchsorted(self.held, entries), len(self.held) - 1)
        return places if (self.held[places] == entries).all() else None

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        """Where each column starts, the rows of its values (none if dense), and the values."""
        matrix = self.matrix
        if isinstance(matrix, np.ndarray):
            starts = np.arange(matrix.shape[1] + 1, dtype=np.uint64) * np.uint64(len(matrix))
            return starts, _frozen(np.zeros(0, np.uint32)), _frozen(matrix.ravel("F"))
        rows = unsigned(matrix.indices)
        return matrix.indptr.astype(np.uint64), _frozen(rows), _frozen(matrix.data)


def _is_by_columns(matrix: Matrix) -> bool:
    return bool(matrix.format == "csc" if sp.issparse(matrix) else matrix.flags.f_contiguous)


def _frozen(array: Array) -> Array:
    """A contiguous read-only view, since Numba would compile again for each other kind."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def has_plain_columns(operator: LinOp) -> bool:
    """Whether the map, written out, takes no more room than the data that it holds."""
    if isinstance(operator, Sum | Stack):
        return all(map(has_plain_columns, operator.parts))
    if isinstance(operator, Product):
        sides = operator.outer, operator.inner
        is_lean = operator.entries <= 2 * operator.cost
        return is_lean and Gather in map(type, sides) and all(map(has_plain_columns, sides))
    return isinstance(operator, Dense | Sparse | Coordinates | Gather)


class ByColumns(Symmetric):
    """Cᵀ diag(weights) C + diag(ridge), where C is the `entries` of some `columns`."""

    has_blocks = False

    def __init__(
        self, columns: Columns, entries: Array, weights: Array, ridge: Array | None = None
    ) -> None:
        self.columns, self.entries, self.weights, self.size = (
            columns,
            entries,
            weights,
            len(entries),
        )
        self.ridge = np.zeros(self.size) if ridge is None else ridge
        self.scale = columns.scale[entries]
        starts, rows, values = columns.arrays
        if np.ndim(columns.row_scale):
            weights = weights * np.square(columns.row_scale)
        weights = np.require(weights, float, ["C", "W"])
        self.arrays = starts[entries], starts[entries + 1], rows, values, self.scale, weights

    @classmethod
    def total(cls, parts: Sequence[ByColumns], ridge: Array) -> ByColumns:
        """The sum of these and diag(ridge)."""
        first = parts[0]
        if len(parts) == 1:
            return cls(first.columns, first.entries, first.weights, ridge)
        blocks = [sp.csc_array(part._chosen(slice(None)) * part.scale) for part in parts]
        stacked = Columns(sp.vstack(blocks, format="csc"), 1.0, np.ones(first.size))
        weights = np.concatenate([part.arrays[-1] for part in parts])
        return cls(stacked, np.arange(first.size), weights, ridge)

    @property
    def nonzeros(self) -> int:
        """The values that C holds."""
        return int((self.arrays[1] - self.arrays[0]).sum())

    def _chosen(self, index: Array | slice) -> Matrix:
        return self.columns.matrix[:, self.entries[index]]

    def apply(self, v: Array) -> Array:
        out = np.array(v, float)
        compiled(_apply, True)(*self.arrays, out, np.zeros(len(self.weights)))
        return out + self.ridge * v

    def diagonal(self) -> Array:
        out = np.empty(self.size)
        compiled(_diagonal, True)(*self.arrays, out)
        return out + self.ridge

    def block(self, index: Array) -> Array:
        block = weighted_gram(self._chosen(index), self.arrays[-1])
        block *= np.outer(self.scale[index], self.scale[index])
        block.flat[:: len(index) + 1] += self.ridge[index]
        return block

    def principal(self, index: Array) -> Symmetric:
        return ByColumns(self.columns, self.entries[index], self.weights, self.ridge[index])


def _apply(
    starts: Array,
    stops: Array,
    rows: Array,
    values: Array,
    scale: Array,
    weights: Array,
    v: Array,
    image: Array,
) -> None:
    """v ← CᵀWCv. A dense column lists no rows, and so takes the second loop of each pair."""
    for j in range(len(v)):
        column, at, move = values[starts[j] : stops[j]], rows[starts[j] : stops[j]], v[j] * scale[j]
        if move:
            for k in range(len(at)):
                image[at[k]] += move * column[k]
            for k in range(0 if len(at) else len(column)):
                image[k] += move * column[k]
    for i in range(len(image)):
        image[i] *= weights[i]
    for j in range(len(v)):
        column, at, total = values[starts[j] : stops[j]], rows[starts[j] : stops[j]], 0.0
        for k in range(len(at)):
            total += column[k] * image[at[k]]
        for k in range(0 if len(at) else len(column)):
            total += column[k] * image[k]
        v[j] = total * scale[j]


def _diagonal(
    starts: Array,
    stops: Array,
    rows: Array,
    values: Array,
    scale: Array,
    weights: Array,
    out: Array,
) -> None:
    for j in range(len(scale)):
        column, at, total = values[starts[j] : stops[j]], rows[starts[j] : stops[j]], 0.0
        for k in range(len(at)):
            total += column[k] * column[k] * weights[at[k]]
        for k in range(0 if len(at) else len(column)):
            total += column[k] * column[k] * weights[k]
        out[j] = total * scale[j] * scale[j]
