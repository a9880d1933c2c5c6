"""Sharpen an engine's ray until the sums that should vanish do so to rounding."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from proxmodel.linops import Array, Matrix
from proxmodel.solvers.interior_point.scaled import Scaled

_NOISE = (1e-12, 1e-9, 1e-6)  # shares of a ray's length below which its entries may be noise
_RIDGE = 1e-14  # keeps the projection's matrix definite when its rows are dependent
_REFINEMENTS = 3


def separating_duals(scaled: Scaled, duals: Array) -> Iterator[Array]:
    """Versions of y, for which Aᵀy should be 0."""
    yield duals
    for noise in _NOISE:
        kept = np.where(np.abs(duals) > noise * np.abs(duals).max(), duals, 0.0)
        yield kept
        yield _projected(scaled.A.T.tocsr(), kept)


def descent_directions(scaled: Scaled, u: Array) -> Iterator[Array]:
    """Versions of d, for which Pd should be 0 and Ad in the cones."""
    yield u
    cones, hessian = scaled.cones, (scaled.P + sp.triu(scaled.P, 1).T).tocsr()
    for noise in _NOISE:
        kept = np.where(np.abs(u) > noise * np.abs(u).max(), u, 0.0)
        yield kept
        is_still = np.abs(scaled.A @ kept) <= noise**0.5 * (abs(scaled.A) @ np.abs(kept))
        is_still[: cones.zeros] = True
        yield _projected(sp.vstack([scaled.A[is_still], hessian], format="csr"), kept)


def _projected(rows: Matrix, v: Array) -> Array:
    """The vector with rows @ v = 0 whose entries differ least from v's, each relative to itself."""
    from scipy.sparse.linalg import splu

    weighted = sp.csr_array(rows.multiply(np.abs(v)))
    norms = np.sqrt(weighted.multiply(weighted).sum(axis=1))
    if not (used := norms > 0).any():
        return v
    weighted = sp.diags_array(1 / norms[used]) @ weighted[used]
    count, size = weighted.shape
    blocks = [[sp.eye_array(size), weighted.T], [weighted, -_RIDGE * sp.eye_array(count)]]
    try:
        factor = splu(sp.block_array(blocks, format="csc"))
    except RuntimeError:  # singular to rounding
        return v
    shares = np.sign(v)
    for _ in range(_REFINEMENTS):
        shares = shares - factor.solve(np.append(np.zeros(size), weighted @ shares))[:size]
    return np.where(np.abs(shares) > _NOISE[-1], shares, 0.0) * np.abs(v)
