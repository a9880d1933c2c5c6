"""Maps that hold the user's data, by reference: dense, sparse or matrix-free."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxmodel.linops.base import Array, LinOp, Matrix, Triplets, dense
from proxmodel.linops.structural import Coordinates
from proxmodel.linops.threads import shared_product, squares_product

_PROBES = 16
_LARGE = 400_000  # nonzeros; a product with fewer is quicker than any look at its argument
_FEW = 4  # copying out columns and using them pays for up to one in this many


class Dense(LinOp):
    """A 2-D float64 array. Products also accept a matrix of columns."""

    def __init__(self, array: Array) -> None:
        self.array = array
        self.shape, self.entries = (array.shape[0], array.shape[1]), array.size

    def matvec(self, x: Array) -> Array:
        if self.entries <= 200_000 or x.ndim > 1:
            return self.array @ x
        used = np.flatnonzero(x != 0)  # a sparse x need not read the other columns
        if 40 * len(used) < len(x) and len(used) * self.shape[0] <= 100_000:
            return self.columns(used) @ x[used]
        if 5 * len(used) < len(x) and self.array.flags.f_contiguous:
            return (sp.csr_array((x[used], used, [0, len(used)]), (1, len(x))) @ self.array.T)[0]
        return self.array @ x

    def rmatvec(self, y: Array) -> Array:
        # With a few columns in y, BLAS is several times quicker if the data is on the right.
        return self.array.T @ y if y.ndim == 1 else (y.T @ self.array).T

    def row_squares(self, weights: Array) -> Array:
        return _column_squares(self.array.T, weights)

    def column_squares(self, weights: Array) -> Array:
        return _column_squares(self.array, weights)

    def matrix(self) -> Matrix:
        return self.array

    def columns(self, index: Array) -> Matrix:
        if self.array.flags.f_contiguous:
            return self.array.T.take(index, axis=0).T
        if self.array.flags.c_contiguous:
            return self.array.take(index, axis=1)
        return self.array[:, index]

    def band(self, rows: slice | Array) -> LinOp:
        return Dense(self.array[rows])


def _column_squares(array: Array, weights: Array) -> Array:
    if weights.ndim == 2:
        return (array * array).T @ weights
    if len(weights) and (weights == weights[0]).all():
        return np.einsum("ij,ij->j", array, array) * weights[0]
    return np.einsum("ij,ij,i->j", array, array, weights)


class Sparse(LinOp):
    """A float64 CSR or CSC array without duplicates. Products also accept a matrix of columns."""

    def __init__(self, array: Matrix) -> None:
        self.array = array
        self.shape, self.entries = array.shape, array.nnz

    @cached_property
    def _transpose(self) -> Matrix:
        return self.array.T

    @cached_property
    def coordinates(self) -> Coordinates:
        """The same map, held as triplets."""
        return Coordinates(*self.triplets(), self.shape)

    def triplets(self) -> Triplets:
        counts, minor = np.diff(self.array.indptr), self.array.indices.astype(np.intp)
        major = np.repeat(np.arange(len(counts)), counts)
        rows, columns = (major, minor) if self.array.format == "csr" else (minor, major)
        return rows, columns, self.array.data

    def matvec(self, x: Array) -> Array:
        return _sparse_product(self.array, x)

    def rmatvec(self, y: Array) -> Array:
        return _sparse_product(self._transpose, y)

    def nonzeros_in(self, index: Array) -> float:
        return float(self._column_counts[index].sum())

    @cached_property
    def _column_counts(self) -> Array:
        if self.array.format == "csc":
            return np.diff(self.array.indptr)
        stride = 1 + self.array.nnz // 500_000
        counts = np.bincount(self.array.indices[::stride], minlength=self.shape[1])
        return (stride * counts).astype(np.int32)

    def row_squares(self, weights: Array) -> Array:
        return squares_product(self.array, weights)

    def column_squares(self, weights: Array) -> Array:
        return squares_product(self._transpose, weights)

    def matrix(self) -> Matrix:
        return self.array

    def band(self, rows: slice | Array) -> LinOp | None:
        return Sparse(self.array[rows]) if self.array.format == "csr" else None


def _sparse_product(matrix: Matrix, x: Array) -> Array:
    if len(matrix.data) < _LARGE:
        return matrix @ x
    if matrix.format == "csc" and x.ndim == 1 and _FEW * np.count_nonzero(x) < len(x):
        used = np.flatnonzero(x)  # a sparse x need not read the other columns
        if _FEW * (matrix.indptr[used + 1] - matrix.indptr[used]).sum() < matrix.nnz:
            return matrix[:, used] @ x[used]
    return shared_product(matrix, x)


class MatrixFree(LinOp):
    """A SciPy `LinearOperator`. Products also accept a matrix of columns."""

    def __init__(self, operator: Any) -> None:
        self.operator = operator
        self.shape, self.entries = operator.shape, np.inf

    @property
    def cost(self) -> float:
        return 20.0 * sum(self.shape)

    def matvec(self, x: Array) -> Array:
        return self._apply(self.operator.matvec, x)

    def rmatvec(self, y: Array) -> Array:
        return self._apply(self.operator.rmatvec, y)

    @staticmethod
    def _apply(product: Callable[[Array], Array], x: Array) -> Array:
        # The copies guard against operators that work in place or reuse a buffer.
        if x.ndim == 1:
            return np.array(product(x.copy()), dtype=float)
        return np.column_stack([np.array(product(column.copy()), dtype=float) for column in x.T])

    def row_squares(self, weights: Array) -> Array:
        return _probe(self.matvec, weights)

    def column_squares(self, weights: Array) -> Array:
        return _probe(self.rmatvec, weights)

    def columns(self, index: Array) -> Matrix:
        out = np.empty((self.shape[0], len(index)), order="F")
        for position, column in enumerate(index):
            unit = np.zeros(self.shape[1])
            unit[column] = 1.0
            out[:, position] = self.matvec(unit)
        return out


def _probe(product: Callable[[Array], Array], weights: Array) -> Array:
    """E[(A(√w ∘ ξ))²] = Σⱼ Aᵢⱼ² wⱼ for standard normal ξ."""
    rng, root = np.random.default_rng(0), np.sqrt(np.abs(weights))
    total = product(root * rng.standard_normal(root.shape)) ** 2
    for _ in range(_PROBES - 1):
        total += product(root * rng.standard_normal(root.shape)) ** 2
    return total / _PROBES


def from_matrix(matrix: Any) -> LinOp:
    """Wrap a clean 2-D array, sparse array or `LinearOperator` without copying it."""
    if isinstance(matrix, np.ndarray):
        return Dense(matrix)
    if sp.issparse(matrix):
        return Sparse(matrix if matrix.format in ("csr", "csc") else matrix.tocsr())
    return MatrixFree(matrix)


class Kronecker(LinOp):
    """X ↦ L X Rᵀ on row-major flattened matrices, that is L ⊗ R, which is never formed.

    Each side comes from `from_matrix`, or is an integer k for the k x k identity.
    """

    def __init__(self, left: LinOp | int, right: LinOp | int) -> None:
        self.left, self.right = left, right
        (a, b), (c, d) = [(s, s) if isinstance(s, int) else s.shape for s in (left, right)]
        self.out_shape, self.in_shape, self.shape = (a, c), (b, d), (a * c, b * d)
        first, second = [s if isinstance(s, int) else s.entries for s in (left, right)]
        self.entries = float(first) * float(second) if first and second else 0.0

    @property
    def cost(self) -> float:
        left, right = [0.0 if isinstance(s, int) else s.cost for s in (self.left, self.right)]
        return left * self.in_shape[1] + right * self.out_shape[0]

    def _both_sides(self, method: str, matrix: Array) -> Array:
        if not isinstance(self.left, int):
            matrix = getattr(self.left, method)(matrix)
        if not isinstance(self.right, int):
            matrix = getattr(self.right, method)(matrix.T).T
        return matrix.ravel()

    def matvec(self, x: Array) -> Array:
        return self._both_sides("matvec", x.reshape(self.in_shape))

    def rmatvec(self, y: Array) -> Array:
        return self._both_sides("rmatvec", y.reshape(self.out_shape))

    def row_squares(self, weights: Array) -> Array:
        return self._both_sides("row_squares", weights.reshape(self.in_shape))

    def column_squares(self, weights: Array) -> Array:
        return self._both_sides("column_squares", weights.reshape(self.out_shape))

    def few_rows(self, index: Array) -> Coordinates | None:
        """These rows of LX or of XRᵀ, if they hold no more numbers than X does."""
        on_left = isinstance(self.right, int)
        data, other = (self.left, self.right) if on_left else (self.right, self.left)
        if not (isinstance(data, Dense | Sparse) and isinstance(other, int)):
            return None
        if len(index) * data.entries > self.shape[1] * data.shape[0]:
            return None
        row, column = np.divmod(index, self.out_shape[1])
        which, inner, values = from_matrix(data.array[row if on_left else column]).triplets()
        entries = (inner, column[which]) if on_left else (row[which], inner)
        read = np.ravel_multi_index(entries, self.in_shape)
        return Coordinates(which, read, values, (len(index), self.shape[1]))

    def columns(self, index: Array) -> Matrix:
        needed, position = np.unique(index // self.in_shape[1], return_inverse=True)
        if isinstance(self.left, int):
            left = sp.eye_array(self.left, format="csc")[:, needed]
        else:
            left = self.left.columns(needed)
        right = sp.eye_array(self.right) if isinstance(self.right, int) else self.right.matrix()
        product = sp.kron(sp.coo_array(left), sp.coo_array(right), format="csc")
        chosen = product[:, position * self.in_shape[1] + index % self.in_shape[1]]
        return dense(chosen) if chosen.nnz > 0.5 * np.prod(chosen.shape) else chosen
