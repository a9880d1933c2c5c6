"""A dense Cholesky factorisation that also takes matrices that are only semidefinite."""

from __future__ import annotations

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf

from proxmodel.linops import Array

# NumPy and SciPy each own a pool of BLAS threads, and the two fight if both are awake. Products
# use NumPy's, so SciPy only gets work that it does on one thread.
_SINGLE_THREADED = 100


class Cholesky:
    """Solves with M + shift·diag(M), for about the least shift at which that is definite."""

    def __init__(self, matrix: Array, diagonal: Array | None = None, shift: float = 1e-14) -> None:
        """`matrix` is overwritten. `diagonal` > 0 is what the shift is relative to."""
        size = len(matrix)
        own = matrix.diagonal().copy()
        diagonal = own if diagonal is None else diagonal
        while shift < 1e3:
            matrix.flat[:: size + 1] = own + shift * diagonal
            if (upper := _factor(matrix)) is not None:
                self.upper = upper
                return
            shift *= 100
        self.upper = np.asfortranarray(np.diag(np.sqrt(np.abs(diagonal) + 1e-300)))

    def solve(self, rhs: Array) -> Array:
        """M⁻¹ rhs."""
        return dtrsv(self.upper, dtrsv(self.upper, rhs, trans=1), overwrite_x=1)


def _factor(matrix: Array) -> Array | None:
    """R in column-major order, with RᵀR = matrix."""
    if len(matrix) <= _SINGLE_THREADED:
        upper, failed = dpotrf(matrix.T, clean=0)
        return None if failed else upper
    try:
        return np.linalg.cholesky(matrix.T).T
    except np.linalg.LinAlgError:
        return None
