"""Eigenvalues of a symmetric matrix whose rows are in very different units."""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigh

from proxmodel.linops import Array

_GRADED = 1e-6  # a row this far below the largest would keep under ten of its digits
_MAX_ORDER = 100  # beyond it the QR algorithm is several times slower than divide and conquer


def graded_eigh(matrix: Array) -> tuple[Array, Array]:
    """Like `eigh`, but each entry is rounded at its own size, and not at that of the largest.

    The QR algorithm does that, as a rule, if the rows fall in size from the first to the last.
    """
    sizes = np.abs(matrix.diagonal())
    if len(sizes) > _MAX_ORDER or sizes.min() >= _GRADED * sizes.max():
        return np.linalg.eigh(matrix)
    order = np.argsort(-sizes)
    spectrum, vectors = eigh(matrix[np.ix_(order, order)], driver="ev", check_finite=False)
    return spectrum, vectors[np.argsort(order)]
