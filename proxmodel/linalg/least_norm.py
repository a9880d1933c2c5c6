"""The shortest solution of sparse equations whose columns differ by many orders of magnitude."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from proxmodel.linops import Array, Matrix

_REFINEMENTS = 3


def least_norm(matrix: Matrix, rhs: Array, faintest: float) -> Array:
    """argmin ‖v‖ subject to Mv = rhs, in the directions that M's rows reach by `faintest` or more.

    It factorises [εI Mᵀ; M −εI], since MMᵀ would lose the small columns to rounding.
    """
    from scipy.sparse.linalg import splu

    entries, (height, size) = sp.coo_array(matrix), matrix.shape
    norms = np.sqrt(np.bincount(entries.row, entries.data**2, height))
    norms[norms == 0] = np.inf
    values, rows, every = (
        entries.data / norms[entries.row],
        entries.row + size,
        np.arange(size + height),
    )
    data = np.concatenate([values, values, np.repeat([faintest, -faintest], [size, height])])
    where = np.concatenate([rows, entries.col, every]), np.concatenate([entries.col, rows, every])
    v = np.zeros(size)
    try:  # the default ordering plans for MᵀM, which one long row of M fills in
        factor = splu(sp.csc_array((data, where)), permc_spec="MMD_AT_PLUS_A")
    except RuntimeError:  # singular to rounding
        return v
    for _ in range(_REFINEMENTS):
        v += factor.solve(np.append(np.zeros(size), (rhs - entries @ v) / norms))[:size]
    return v
