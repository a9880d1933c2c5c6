"""A dense Cholesky factorisation that also takes matrices that are only semidefinite."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dposv, dpotrf, get_lapack_funcs

from proxmodel.linalg.precision import EDGE
from proxmodel.linops import Array

# NumPy and SciPy each own a pool of BLAS threads, and the two fight if both are awake. Products
# use NumPy's, so SciPy only gets work that it does on one thread.
_SINGLE_THREADED = 100
_DOUBLE_SHIFT, _SINGLE_SHIFT = 1e-14, 3e-7  # a few units of each precision's rounding
_HOPELESS = 1e3  # a matrix that needs this shift has overflowed, and its diagonal must serve


def least_shift(dtype: Any) -> float:
    """The share of its diagonal that makes up for the rounding of a Gram matrix."""
    return _DOUBLE_SHIFT if dtype == np.float64 else _SINGLE_SHIFT


class Cholesky:
    """Solves with M + shift·diag(M), for about the least shift at which that is definite."""

    def __init__(
        self, matrix: Array, diagonal: Array | None = None, shift: float = _DOUBLE_SHIFT
    ) -> None:
        """`matrix` is overwritten. `diagonal` > 0 is what the shift is relative to."""
        size = len(matrix)
        own = matrix.diagonal().copy()
        diagonal = own if diagonal is None else diagonal
        while shift < _HOPELESS:
            self.shift = shift
            matrix.flat[:: size + 1] = own + shift * diagonal
            if (upper := _factor(matrix)) is not None:
                self.upper = upper
                return
            shift *= 100
        self.upper = np.asfortranarray(np.diag(np.sqrt(np.abs(diagonal) + EDGE**2)))

    def solve(self, rhs: Array) -> Array:
        """M⁻¹ rhs."""
        return dtrsv(self.upper, dtrsv(self.upper, rhs, trans=1), overwrite_x=1)

    def inverse_of_root(self, dtype: Any) -> Array:
        """R⁻¹, with which M⁻¹ = R⁻¹R⁻ᵀ stays definite in any precision."""
        return _triangular_inverse(np.triu(self.upper).astype(dtype))


def solve_semidefinite(matrix: Array, rhs: Array, diagonal: Array) -> Array:
    """One solve as by `Cholesky`, but the matrix is kept. A small one takes a single call."""
    if len(rhs) <= _SINGLE_THREADED:
        _, solution, failed = dposv(matrix, rhs)
        if not failed:
            return solution
    return Cholesky(matrix.copy(), diagonal).solve(rhs)


def _triangular_inverse(upper: Array) -> Array:
    """By halves, so that nearly all of the work is in NumPy's matrix products."""
    if len(upper) <= _SINGLE_THREADED:
        return get_lapack_funcs("trtri", [upper])(upper)[0] if len(upper) else upper
    half, inverse = len(upper) // 2, np.zeros_like(upper)
    first = inverse[:half, :half] = _triangular_inverse(upper[:half, :half])
    second = inverse[half:, half:] = _triangular_inverse(upper[half:, half:])
    inverse[:half, half:] = -(first @ upper[:half, half:]) @ second
    return inverse


def _factor(matrix: Array) -> Array | None:
    """R in column-major order, with RᵀR = matrix."""
    if 0 < len(matrix) <= _SINGLE_THREADED:
        upper, failed = dpotrf(matrix.T, clean=0)
        return None if failed else upper
    try:
        return np.linalg.cholesky(matrix.T).T
    except np.linalg.LinAlgError:
        return None
