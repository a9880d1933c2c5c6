"""The compiled loops that make Gram matrices."""

from __future__ import annotations

import numpy as np

from proxmodel.jit import compiled
from proxmodel.linops import Array, Matrix


def unsigned(indices: Array) -> Array:
    """Indices in the type that Numba need not test for a sign; usually on the same memory."""
    return np.ascontiguousarray(indices, np.int32).view(np.uint32)


def sparse_gram(rows: Matrix, weights: Array) -> Array:
    """Cᵀ diag(weights) C, dense, for C in CSR format without duplicates."""
    gram = np.zeros((rows.shape[1], rows.shape[1]))
    arrays = (rows.indptr.astype(np.int64), unsigned(rows.indices), rows.data, weights)
    compiled(_add_outer_products)(gram, *(np.require(array, None, ["C", "W"]) for array in arrays))
    return gram


def _add_outer_products(
    gram: Array, starts: Array, columns: Array, values: Array, weights: Array
) -> None:
    for row in range(len(weights)):
        at, value = columns[starts[row] : starts[row + 1]], values[starts[row] : starts[row + 1]]
        for i in range(len(at)):
            line, weighted = gram[at[i]], weights[row] * value[i]
            for j in range(i + 1):
                line[at[j]] += weighted * value[j]
    for i in range(len(gram)):  # each pair went to one side of the diagonal
        for j in range(i):
            gram[i, j] = gram[j, i] = gram[i, j] + gram[j, i]


def copy_submatrix(matrix: Array, index: Array, out: Array) -> None:
    """out = matrix[index][:, index], for row-major single precision, in one pass."""
    compiled(_copy_submatrix)(np.ascontiguousarray(matrix), index.astype(np.uint32), out)


def _copy_submatrix(matrix: Array, index: Array, out: Array) -> None:
    for i in range(len(index)):
        source, line = matrix[index[i]], out[i]
        for j in range(len(index)):
            line[j] = source[index[j]]
