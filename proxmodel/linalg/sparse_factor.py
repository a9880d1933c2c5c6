"""Factorise sparse symmetric matrices without pivoting: as a band if they are one, or by LU."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpbtrf, dpbtrs

from proxmodel.linops import Array, Matrix

Solve = Callable[[Array], Array]

_MAX_BAND = 24
_MAX_WORK = 2e11  # multiplications for one factorisation
_SHIFT = 1e-15


class SparseFactoriser:
    """Factorises a sequence of similar matrices, and remembers when that did not pay."""

    def __init__(self) -> None:
        self._cleared_entries = 0  # patterns up to this size are known to be affordable
        self._refused_entries = np.inf

    def factor(self, diagonal: Array, parts: Sequence[Matrix]) -> Solve | None:
        """A solver for diag(diagonal) + Σ parts; None if its factor would be too full."""
        if not parts:
            return lambda rhs: (rhs.T / diagonal).T
        matrix: Matrix = sum(parts[1:], start=parts[0])
        size = len(diagonal)
        matrix = matrix.T if matrix.format == "csc" else matrix.tocsr()  # it is symmetric
        rows = np.repeat(np.arange(size), np.diff(matrix.indptr))
        width = int((rows - matrix.indices).max(initial=0))
        diagonal = diagonal + _SHIFT * np.abs(matrix.diagonal())
        if width <= _MAX_BAND and (solve := _band(matrix, diagonal, width)) is not None:
            return solve
        if matrix.nnz >= self._refused_entries:
            return None
        if size > 5000 and matrix.nnz > 2 * self._cleared_entries:
            if _work_bound(matrix) > _MAX_WORK:
                self._refused_entries = matrix.nnz / 2
                return None
            self._cleared_entries = matrix.nnz
        fullest = 0.15 * size**2 if size <= 5000 else np.inf  # beyond, a dense factor is quicker
        return self._lu((matrix + sp.diags_array(diagonal, format="csr")).T, fullest)

    def _lu(self, matrix: Matrix, fullest: float) -> Solve | None:
        from scipy.sparse.linalg import splu

        try:
            factor = splu(
                matrix,
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                relax=1,  # SuperLU's wide default panels are a third slower on grids
                panel_size=2,
                options={"SymmetricMode": True},
            )
        except RuntimeError:  # singular to rounding
            return None
        if factor.nnz > fullest:
            self._refused_entries = 0.7 * matrix.nnz
        return factor.solve


def _band(matrix: Matrix, diagonal: Array, width: int) -> Solve | None:
    band = np.zeros((width + 1, len(diagonal)), order="F")
    for k in range(width + 1):
        band[k, : len(diagonal) - k] = matrix.diagonal(k)
    band[0] += diagonal
    factor, failed = dpbtrf(band, lower=1, overwrite_ab=1)
    return None if failed else lambda rhs: dpbtrs(factor, rhs, lower=1)[0]


def _work_bound(matrix: Matrix) -> float:
    """The work of a profile factorisation that leaves the few dense rows until last."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size = matrix.shape[0]
    light = np.flatnonzero(np.diff(matrix.indptr) <= 5 * size**0.5)
    matrix = matrix[light][:, light]
    position = np.argsort(reverse_cuthill_mckee(matrix, symmetric_mode=True))
    entries, widths = matrix.tocoo(), np.zeros(len(light))
    np.maximum.at(widths, entries.row, position[entries.row] - position[entries.col])
    heavy = size - len(light)
    return float(((widths + heavy) ** 2).sum() + heavy**3 / 3)
