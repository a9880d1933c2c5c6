"""Solvers for a sparse matrix S plus dense columns or dense rows."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from proxmodel import linops
from proxmodel.linalg.cholesky import Cholesky
from proxmodel.linalg.gram import weighted_gram
from proxmodel.linalg.sparse_factor import Solve, SparseFactoriser
from proxmodel.linops import Array, Matrix
from proxmodel.solvers.multipliers.newton_parts import MAX_EXPLICIT_ENTRIES, Parts

MAX_DENSE = 6000

LEAST_PIVOT = 1e-15  # as a share of its diagonal entry; a smaller one is rounding


def with_dense_columns(parts: Parts, factoriser: SparseFactoriser) -> Solve | None:
    """[P W; Wᵀ Z]⁻¹ for a sparse P and a small Z, by the Schur complement Z − WᵀP⁻¹W."""
    index, columns = parts.strip_columns()
    rest = np.setdiff1d(np.arange(len(columns)), index, assume_unique=True)
    sparse = parts.sparse_total()
    solve_rest = factoriser.factor(parts.diagonal[rest], [sparse[rest][:, rest]])
    if solve_rest is None or len(index) > MAX_DENSE:
        return None
    columns += sparse[index].toarray().T
    side, corner = columns[rest], columns[index] + np.diag(parts.diagonal[index])
    response = solve_rest(side)
    complement = Cholesky(corner - side.T @ response, corner.diagonal(), LEAST_PIVOT)

    def solve(rhs: Array) -> Array:
        out = np.empty(rhs.shape)
        out[index] = np.apply_along_axis(complement.solve, 0, rhs[index] - response.T @ rhs[rest])
        out[rest] = solve_rest(rhs[rest]) - response @ out[index]
        return out

    return solve


def with_dense_rows(
    solve: Solve,
    parts: Parts,
    weighted_rows: list[tuple[Matrix, Array]],
    factoriser: SparseFactoriser,
) -> Solve | None:
    """(S + BᵀCB)⁻¹ = S⁻¹ − S⁻¹Bᵀ(C⁻¹ + BS⁻¹Bᵀ)⁻¹BS⁻¹, given `solve` for S (Woodbury)."""
    pieces = [rows for rows, _ in weighted_rows]
    weights = np.concatenate([weights for _, weights in weighted_rows])
    rank, size, inner_solve = len(weights), len(parts.diagonal), None
    is_sparse = sum(piece.size for piece in pieces) < 0.05 * rank * size
    stays_sparse = is_sparse and not parts.sparse and weights.min() > 0
    if not stays_sparse and rank * size > MAX_EXPLICIT_ENTRIES:
        return None
    if is_sparse:
        rows = sp.vstack([sp.csr_array(piece) for piece in pieces], format="csr")
    elif len(pieces) == 1:
        rows = linops.dense(pieces[0])
    else:
        rows = np.vstack([linops.dense(piece) for piece in pieces])
    if parts.sparse:
        inner = rows @ solve(linops.dense(rows).T)
    elif is_sparse:
        inner = rows @ linops.scale_rows(rows.T, 1 / parts.diagonal)
    else:
        inner = weighted_gram(rows.T, 1 / parts.diagonal)
    if stays_sparse and rank > 400:
        inner_solve = factoriser.factor(1 / weights, [inner])
    if inner_solve is None:
        if rank > MAX_DENSE:
            return None
        inner_solve = _dense_inverse(linops.dense(inner), weights)
    return lambda rhs: solve(rhs - inner_solve(rows @ solve(rhs)) @ rows)


def _dense_inverse(inner: Array, weights: Array) -> Solve:
    """A solver for diag(1/weights) + inner, which is indefinite if a weight is negative."""
    inner.flat[:: len(inner) + 1] += 1 / weights
    if weights.min() > 0 or not np.isfinite(inner).all():
        return Cholesky(inner, shift=LEAST_PIVOT).solve
    scale = np.sqrt(np.abs(weights))
    values, vectors = np.linalg.eigh(inner * np.outer(scale, scale))
    values = np.where(np.abs(values) < LEAST_PIVOT, -LEAST_PIVOT, values)
    vectors *= scale[:, None]
    return lambda rhs: vectors @ ((rhs @ vectors) / values)
