"""The singular triplets above a threshold, which cost little if they are few.

Subspace iteration finds them. They are used only if their residuals are rounding, and a Cholesky
factorisation proves that no other singular value is above the threshold.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from proxmodel.linalg.precision import HUGE
from proxmodel.linops import Array

_LEAST_SIDE = 64  # a smaller matrix is decomposed whole in no time
_FIRST_BLOCK, _SPARE = 12, 4  # vectors at first, and the least that must lie below the threshold
_WORK = 1.0  # vectors multiplied in all, for each column; about a quarter of a whole decomposition
_ROUNDING = 3e-14  # of the largest singular value
_SQUARABLE = 50.0  # the largest singular value over the threshold, if VᵀV is to keep 12 digits

Triplets = tuple[Array, Array, Array]


def leading_triplets(matrix: Array, threshold: Callable[[Array], float]) -> Triplets:
    """P, σ and Qᵀ as from `svd`, but perhaps without some that are at most `threshold(σ)`."""
    if len(matrix) < matrix.shape[1]:
        left, sigma, right = leading_triplets(matrix.T, threshold)
        return right.T, sigma, left.T
    if matrix.shape[1] >= _LEAST_SIDE and 1 / HUGE < np.abs(matrix).max() < HUGE:
        found, estimate = _by_subspace(matrix, threshold)
        if found is not None:
            return found
        if estimate[0] < _SQUARABLE * threshold(estimate):
            squares, vectors = np.linalg.eigh(matrix.T @ matrix)
            sigma = np.sqrt(np.maximum(squares[::-1], 0.0))
            if sigma[0] < _SQUARABLE * (level := threshold(sigma)):
                right = np.array(vectors.T[::-1][sigma > level])
                return matrix @ right.T / sigma[: len(right)], sigma[: len(right)], right
    return np.linalg.svd(matrix, full_matrices=False)


def singular_values(matrix: Array) -> Array:
    """All of them, in falling order. It is quick if the rank is low to rounding."""
    tall = matrix if len(matrix) >= matrix.shape[1] else matrix.T
    side = tall.shape[1]
    if side >= _LEAST_SIDE and 1 / HUGE < np.abs(matrix).max() < HUGE:
        for block in (_FIRST_BLOCK, side // 8):
            basis = np.linalg.qr(tall @ _probes(side, block))[0]
            core = basis.T @ tall
            if np.linalg.norm(tall - basis @ core) <= _ROUNDING * np.linalg.norm(core):
                return np.pad(np.linalg.svd(core, compute_uv=False), (0, side - block))
    return np.linalg.svd(matrix, compute_uv=False)


def _probes(size: int, count: int) -> Array:
    return np.random.default_rng(count).standard_normal((size, count))


def _by_subspace(
    matrix: Array, threshold: Callable[[Array], float]
) -> tuple[Triplets | None, Array]:
    """The triplets, or None if they would take too long; and the last estimate of σ."""
    side, last = matrix.shape[1], np.inf
    image, work = matrix @ _probes(side, _FIRST_BLOCK), _WORK * side
    while True:
        basis, block = np.linalg.qr(image)[0], image.shape[1]
        across, sigma, turn = np.linalg.svd(matrix.T @ basis, full_matrices=False)
        level, left, image = threshold(sigma), basis @ turn.T, matrix @ across
        kept, work = int((sigma > level).sum()), work - block
        if kept > block - _SPARE:
            if 16 * block > side:
                return None, sigma
            image, last = np.hstack([image, matrix @ _probes(side, block)]), np.inf
            continue
        error = float(np.linalg.norm((image - left * sigma)[:, :kept])) / (_ROUNDING * sigma[0])
        if error <= 1:
            found = left[:, :kept], sigma[:kept], across.T[:kept]
            rest = matrix - (found[0] * found[1]) @ found[2]
            return (found if _is_within(rest, level) else None), sigma
        if not (error < last and work > 0 and np.log(error) * block < work * np.log(last / error)):
            return None, sigma
        last = error


def _is_within(matrix: Array, level: float) -> bool:
    """Whether the spectral norm is at most `level`."""
    if np.linalg.norm(matrix) <= level:
        return True
    slack = -(matrix.T @ matrix)
    slack.flat[:: len(slack) + 1] += level**2
    try:
        np.linalg.cholesky(slack)
    except np.linalg.LinAlgError:
        return False
    return True
