"""The interface of a lazy linear map between flat vectors."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a 2-D NumPy array or a SciPy sparse array
Triplets: TypeAlias = tuple[Array, Array, Array]

# No step forms a dense matrix with more entries than this (1.6 GB); it uses products instead.
MAX_DENSE_ENTRIES = 200_000_000

LONG = 50_000  # entries, beyond which a run of one value is held as that value


class LinOp:
    """x ↦ Ax. Results may share memory with the argument, so never write into them."""

    shape: tuple[int, int]
    entries: float  # about how many nonzeros `matrix()` would have; inf if matrix-free
    depth = 1  # levels of lazy products and sums

    def matvec(self, x: Array) -> Array:
        """Ax."""
        raise NotImplementedError

    def rmatvec(self, y: Array) -> Array:
        """Aᵀy."""
        raise NotImplementedError

    def row_squares(self, weights: Array) -> Array:
        """Σⱼ Aᵢⱼ² wⱼ for each row; an estimate for products and matrix-free maps."""
        raise NotImplementedError

    def column_squares(self, weights: Array) -> Array:
        """Σᵢ Aᵢⱼ² wᵢ for each column; an estimate for products and matrix-free maps."""
        raise NotImplementedError

    def matrix(self) -> Matrix:
        """A, dense or sparse. It may be the user's own array."""
        return self.columns(np.arange(self.shape[1]))

    def columns(self, index: Array) -> Matrix:
        """A[:, index], dense or sparse. It may share memory with the user's own array."""
        return self.matrix()[:, index]

    def band(self, rows: slice | Array) -> LinOp | None:
        """The map A[rows], or None if getting it takes a pass over the other rows too."""
        return None

    def triplets(self) -> Triplets:
        """Rows, columns and values of A. Positions may repeat, and then add up."""
        matrix = self.matrix()
        if isinstance(matrix, np.ndarray):
            rows, columns = np.nonzero(matrix)
            return rows, columns, matrix[rows, columns]
        coo = matrix.tocoo()
        return coo.row.astype(np.intp), coo.col.astype(np.intp), coo.data

    def reads_any(self, index: Array) -> bool:
        """False if these columns are surely zero."""
        return True

    def nonzeros_in(self, index: Array) -> float:
        """About how many nonzeros these columns have."""
        return self.entries * len(index) / self.shape[1]

    @property
    def cost(self) -> float:
        """About how many multiplications one product takes."""
        return self.entries


def filled(size: int, value: float | Array) -> Array:
    """A scalar or a vector as a new float vector of that size."""
    out = np.empty(size)
    out[:] = value
    return out


def repeated(size: int, value: float | Array) -> Array:
    """A vector of that size, not to be written into. A long run of one value takes no memory."""
    if size > LONG and np.ndim(value) == 0:
        return np.broadcast_to(np.float64(value), size)
    return filled(size, value)


def dense(matrix: Matrix) -> Array:
    """The matrix as a NumPy array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def scale_rows(matrix: Matrix, scale: Array) -> Matrix:
    """diag(scale) @ matrix, in the same format."""
    if isinstance(matrix, np.ndarray):
        return matrix * scale[:, None]
    if matrix.format == "csc":
        data = matrix.data * scale[matrix.indices]
        return sp.csc_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
    matrix = matrix.tocsr()
    data = matrix.data * np.repeat(scale, np.diff(matrix.indptr))
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def scale_columns(matrix: Matrix, scale: Array) -> Matrix:
    """matrix @ diag(scale), in the same format."""
    return scale_rows(matrix.T, scale).T
