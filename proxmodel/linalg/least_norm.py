"""The shortest solution of sparse equations whose columns differ by many orders of magnitude."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from proxmodel.linops import Array, Matrix

_REFINEMENTS = 3
_SOLVED = 1e-10  # of the right-hand side: a residual that pivoting would not usefully improve
_SHORTEST = 1e-3  # of v: a part outside the row space this small adds nothing to its length
# Pivots on the diagonal keep the factor sparse, but are not always stable. Any others need
# SuperLU's own ordering, which makes room for MᵀM: in the symmetric one their fill has no bound.
_ON_DIAGONAL = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True},
}


def least_norm(matrix: Matrix, rhs: Array, faintest: float) -> Array:
    """argmin ‖v‖ subject to Mv = rhs, in the directions that M's rows reach by `faintest` or more.

    It factorises [εI Mᵀ; M −εI], since MMᵀ would lose the small columns to rounding.
    """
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
    system = sp.csc_array((data, where))
    v, is_solved = _refined(system, rhs / norms, faintest, **_ON_DIAGONAL)
    return v if is_solved else _refined(system, rhs / norms, faintest)[0]


def _refined(system: Matrix, rhs: Array, faintest: float, **pivoting: Any) -> tuple[Array, bool]:
    """v from one factorisation, and whether it is the shortest solution to about rounding."""
    from scipy.sparse.linalg import splu

    solution, size = np.zeros(system.shape[0]), system.shape[0] - len(rhs)
    v, multipliers = solution[:size], solution[size:]
    try:
        factor = splu(system, **pivoting)
    except RuntimeError:  # singular to rounding
        return v, False
    residual = np.append(v, rhs)
    for _ in range(_REFINEMENTS):
        solution += factor.solve(residual)
        residual = np.append(np.zeros(size), rhs - faintest * multipliers) - system @ solution
    outside, miss = map(np.linalg.norm, np.split(residual, [size]))
    is_shortest = outside <= _SHORTEST * faintest * np.linalg.norm(v)
    return v, bool(is_shortest and miss <= _SOLVED * np.linalg.norm(rhs))
