"""Catch the error that nearly dependent columns hide from every gradient test.

Along a direction with singular value σ, a large share of the objective can remain to be gained
while the gradient is only of size σ. Newton's equations square σ, and lose it below about 1e-7.
So where unpenalised columns are that close to dependent, the optimality conditions are checked
again in an orthonormal basis of them.
"""

from __future__ import annotations

import numpy as np

from proxmodel import linops
from proxmodel.certify.claims import Verdict
from proxmodel.certify.tolerances import DEPENDENT, RESOLUTION, RESOLVED, ROUNDING
from proxmodel.composite import Composite
from proxmodel.linalg.cholesky import Cholesky
from proxmodel.linops import Array, Gather
from proxmodel.objective.separable import Separable

_MAX_COLUMNS, _MAX_ENTRIES = 1500, 2e7  # of the dense matrix that the test needs
_FEW = 60  # columns that are worth writing out even from a sparse or matrix-free map
_FULL = 0.2  # the share of nonzeros from which columns can be nearly dependent by their values


def hides_descent(problem: Composite, verdict: Verdict, tol: float) -> bool:
    """Whether the forces at the verdict's point are out of balance along a near dependence."""
    assert verdict.x is not None
    x, terms = verdict.x, [*problem.smooth, *problem.coupled]
    if all(isinstance(term.operator, Gather) for term in terms):
        return False
    entries = _unpenalised(problem, x)
    height = sum(term.operator.shape[0] for term in terms)
    if not (2 <= len(entries) <= _MAX_COLUMNS and 0 < height * len(entries) <= _MAX_ENTRIES):
        return False
    if len(entries) > _FEW:
        shares = [t.operator.nonzeros_in(entries) / t.function.size / len(entries) for t in terms]
        if not _FULL <= max(shares) < np.inf:
            return False
    blocks, slopes = [], []
    for term in problem.smooth:
        z = term.argument(x)
        root = np.sqrt(np.maximum(term.function.hessian(z).diagonal(), 0.0))
        root = np.where(root > 0, root, root.max() or 1.0)
        blocks.append(linops.dense(term.operator.columns(entries)) * root[:, None])
        slopes.append(term.function.gradient(z) / root)
    unit = max((np.abs(block).max() for block in blocks), default=0.0) or 1.0
    for term, y in zip(problem.coupled, verdict.duals, strict=True):
        rows = linops.dense(term.operator.columns(entries))[y != 0]
        sizes = np.abs(rows).max(axis=1) / unit
        blocks.append(rows[sizes > 0] / sizes[sizes > 0, None])
        slopes.append(y[y != 0][sizes > 0] * sizes[sizes > 0])
    matrix, slope = np.vstack(blocks), np.concatenate(slopes)
    norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    matrix /= np.where(norms > 0, norms, 1.0)
    if not (matrix.size and np.isfinite(norms).all()) or _is_resolved(matrix):
        return False

    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    hidden = (values > DEPENDENT * values[0]) & (values < RESOLVED)
    imbalance, noise = slope @ left[:, hidden], ROUNDING * np.linalg.norm(x[entries] * norms)
    if problem.linear is not None:
        cost = problem.linear[entries] / np.where(norms > 0, norms, 1.0)
        imbalance += right[hidden] @ cost / values[hidden]
        noise += RESOLUTION * np.linalg.norm(cost) / values[hidden]
    return bool((np.abs(imbalance) > (tol / 10) ** 0.5 * np.linalg.norm(slope) + noise).any())


def _is_resolved(matrix: Array) -> bool:
    """Whether the smallest singular value is safely large, by two steps of inverse iteration."""
    gram = matrix.T @ matrix if len(matrix) >= matrix.shape[1] else matrix @ matrix.T
    gram.flat[:: len(gram) + 1] += gram.diagonal() == 0
    factor = Cholesky(gram)
    first = factor.solve(np.cos(np.arange(len(gram)) ** 2))
    return bool(np.linalg.norm(factor.solve(first)) * RESOLVED**2 < np.linalg.norm(first))


def _unpenalised(problem: Composite, x: Array) -> Array:
    """The entries that can move either way at no cost in g."""
    is_open = np.ones(problem.size, bool)
    for block in problem.blocks:
        is_open[block.index] = False
    faced = [b for b in problem.blocks if b.function.has_faces and b.function.labels is None]
    if faced:
        face = Separable(problem.size, faced).face(x)
        for block in faced:
            is_open[block.index] = (face.free & (face.gradient == 0))[block.index]
    return np.flatnonzero(is_open)
