"""Sharpen an engine's ray until the sums that should vanish do so to rounding."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from proxmodel.linalg.least_norm import least_norm
from proxmodel.linops import Array, Matrix
from proxmodel.solvers.interior_point.scaled import Scaled

_NOISE = (1e-9, 1e-6, 1e-12)  # shares of a ray's length below which its entries may be noise
FAINTEST = 1e-7  # sums that are nearer than this to dependent count as dependent


def separating_duals(scaled: Scaled, duals: Array) -> Iterator[Array]:
    """Versions of y, for which Aᵀy should be 0."""
    yield duals
    for noise in _NOISE:
        kept = np.where(np.abs(duals) > noise * np.abs(duals).max(), duals, 0.0)
        yield _projected(sp.csr_array(scaled.A.T), kept)


def descent_directions(scaled: Scaled, u: Array) -> Iterator[Array]:
    """Versions of d, for which Pd should be 0 and Ad in the cones."""
    yield u
    cones, hessian = scaled.cones, (scaled.P + sp.triu(scaled.P, 1).T).tocsr()
    for noise in _NOISE:
        kept = np.where(np.abs(u) > noise * np.abs(u).max(), u, 0.0)
        yield kept
        is_still = np.abs(scaled.A @ kept) <= noise**0.5 * (abs(scaled.A) @ np.abs(kept))
        is_still[: cones.zeros] = True
        yield _projected(sp.vstack([scaled.A.tocsr()[is_still], hessian], format="csr"), kept)


def _projected(rows: Matrix, v: Array) -> Array:
    """The vector with rows @ v = 0 whose entries differ least from v's, each relative to itself."""
    weighted = rows @ sp.diags_array(v)
    shares = 1 + least_norm(weighted, -(rows @ v), FAINTEST)
    return np.where(shares > max(_NOISE), shares, 0.0) * v
