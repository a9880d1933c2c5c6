"""Is a symmetric matrix positive semidefinite, up to the rounding of its entries?

The matrix is scaled to a unit diagonal, so the answer does not depend on units. It passes if a
Cholesky factorisation succeeds after a shift that covers the rounding. Scaling would magnify a row
of nothing but rounding, as a constant's is in a covariance, so such rows are left out.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from proxmodel.expressions.data import COPY_LIMIT, as_dense, probe
from proxmodel.linalg.precision import EPSILON
from proxmodel.linops import Array, Matrix, scale_columns, scale_rows

_SMALLEST_SHIFT = 1e-9
# A row is noise if it is negligible, by CVXPY's absolute measure or beside the largest entry, and
# also far below every other row. Rows in small units shade into the others, and are checked.
_NOISE, _NOISE_ROUNDINGS, _NOISE_GAP = 1e-10, 256, 1e-5
_SYMMETRIC = 1e-14  # for each entry of a row, what rounding leaves between Mv and Mᵀv
_DENSE_ORDER = 400  # up to here, dense factorisations and eigenvalues beat sparse ones


def symmetric_part(matrix: Matrix) -> Matrix:
    """(M + Mᵀ)/2. Where it is quick to see that M is symmetric already, it is not copied."""
    if matrix.size > COPY_LIMIT and isinstance(matrix, np.ndarray):
        root = np.sqrt(np.abs(matrix.diagonal()))
        root[root == 0] = root.max() or 1.0
        v = probe(len(root)) / root
        if (np.abs(matrix @ v - v @ matrix) <= _SYMMETRIC * len(root) * root).all():
            return matrix
    is_compressed = sp.issparse(matrix) and matrix.format in ("csr", "csc")
    if is_compressed and matrix.nnz <= COPY_LIMIT and _mirrors_itself(matrix):
        return matrix if matrix.format == "csr" else matrix.T
    half = 0.5 * (matrix + matrix.T)
    return half if isinstance(half, np.ndarray) else half.tocsr()


def _rows_of(csr: Matrix) -> Array:
    return np.repeat(np.arange(csr.shape[0]), np.diff(csr.indptr))


def _mirrors_itself(csr: Matrix) -> bool:
    """Whether M is stored exactly as Mᵀ would be. It builds no SciPy matrix, which is slow."""
    rows, by_column = _rows_of(csr), np.argsort(csr.indices, kind="stable")
    return (
        np.array_equal(csr.indices[by_column], rows)
        and np.array_equal(rows[by_column], csr.indices)
        and np.array_equal(csr.data[by_column], csr.data)
    )


def is_semidefinite(matrix: Matrix, epsilon: float) -> bool:
    """Whether a symmetric matrix, whose entries were rounded to `epsilon`, is PSD."""
    if _is_semidefinite_when_scaled(matrix, epsilon):
        return True
    signal = _signal_rows(matrix, epsilon)
    return len(signal) < matrix.shape[0] and _is_semidefinite_when_scaled(
        matrix[signal][:, signal], epsilon
    )


def _signal_rows(matrix: Matrix, epsilon: float) -> Array:
    """The rows that hold more than rounding."""
    diagonal = matrix.diagonal()
    sizes = np.maximum(*(np.abs(as_dense(end(axis=1))).ravel() for end in (matrix.max, matrix.min)))
    order = np.argsort(sizes)
    least_of_the_rest = np.minimum.accumulate(diagonal[order][::-1])[::-1][1:]
    negligible = max(_NOISE, _NOISE_ROUNDINGS * epsilon * diagonal.max())
    cuts = np.flatnonzero(
        sizes[order[:-1]] <= np.minimum(negligible, _NOISE_GAP * least_of_the_rest)
    )
    return np.sort(order[cuts[-1] + 1 :] if len(cuts) else order)


def _is_semidefinite_when_scaled(matrix: Matrix, epsilon: float) -> bool:
    if matrix.shape[0] <= _DENSE_ORDER:
        matrix = as_dense(matrix)
    diagonal = matrix.diagonal()
    empty = np.flatnonzero(diagonal <= 0)
    if len(empty):
        if abs(matrix[empty]).max() > 4 * epsilon * max(diagonal.max(), 0.0):
            return False
        if len(empty) == len(diagonal):
            return True
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    shift = max(_SMALLEST_SHIFT, 16 * epsilon * len(diagonal) ** 0.5)
    if isinstance(matrix, np.ndarray):
        return _has_cholesky(matrix, scale, shift)
    unit = scale_columns(scale_rows(matrix, scale), scale)
    if abs(unit).sum(axis=1).max() <= 2 + shift:  # diagonally dominant
        return True
    if unit.nnz > 0.05 * len(diagonal) ** 2:
        return _has_cholesky(as_dense(matrix), scale, shift)
    return _has_positive_pivots(unit + shift * sp.eye_array(len(diagonal)))


def _has_cholesky(matrix: Array, scale: Array, shift: float) -> bool:
    from scipy.linalg.lapack import dpotrf

    unit = np.multiply(matrix, scale, order="C")
    unit *= scale[:, None]
    unit.flat[:: len(unit) + 1] += shift
    return bool(dpotrf(unit.T, lower=True, overwrite_a=True, clean=False)[1] == 0)


def _has_positive_pivots(matrix: Matrix) -> bool:
    from scipy.sparse.linalg import splu

    try:
        factors = splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError:  # a zero pivot
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())


def extreme_eigenvalues(matrix: Matrix) -> tuple[float, float]:
    """The smallest and the largest eigenvalue of a symmetric matrix, to quote in an error."""
    if matrix.shape[0] <= 5 * _DENSE_ORDER:
        values = np.linalg.eigvalsh(as_dense(matrix))
        return float(values[0]), float(values[-1])
    # Ritz values of a Krylov space: they lie inside the spectrum and always exist.
    basis = np.zeros((60, matrix.shape[0]))
    v = probe(matrix.shape[0])
    for row in basis:
        for _ in range(2):
            v = v - (basis @ v) @ basis
        row[:] = v / (np.linalg.norm(v) or 1.0)
        v = matrix @ row
    values = np.linalg.eigvalsh(basis @ (matrix @ basis.T))
    return float(values[0]), float(values[-1])


def is_diagonal(matrix: Matrix) -> bool:
    """Whether every entry off the diagonal is zero."""
    if not isinstance(matrix, np.ndarray):
        csr = matrix.tocsr()
        return not csr.data[_rows_of(csr) != csr.indices].any()
    if matrix[0, 1:].any():
        return False
    return np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())


def square_root(matrix: Matrix) -> Array:
    """R with RᵀR = M, for a PSD matrix M; only its diagonal, if M is diagonal."""
    root = np.sqrt(np.maximum(matrix.diagonal(), 0.0))
    if is_diagonal(matrix):
        return root
    signal = _signal_rows(matrix, EPSILON)
    if len(signal) < len(root) and not _is_semidefinite_when_scaled(matrix, EPSILON):
        root = root * np.isin(np.arange(len(root)), signal)
    scale = 1 / np.where(root > 0, root, np.inf)
    values, vectors = np.linalg.eigh(as_dense(matrix) * scale * scale[:, None])
    kept = values >= len(values) * EPSILON * values[-1]
    return (vectors[:, kept] * np.sqrt(values[kept])).T * root
