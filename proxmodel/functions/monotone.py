"""Isotonic regression: the monotone sequence that is nearest to v in weighted least squares.

Two neighbours that are out of order end up equal, so they can be pooled into their mean, and
pooling in any order gives the same fit.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from proxmodel.jit import compiled
from proxmodel.linops import Array
from proxmodel.linops.structural import unrepeated

_LONG = 200_000  # entries, from which the compiled loop saves milliseconds over SciPy's
_CHUNK = 800  # entries that are pooled among themselves first, while they are in the cache
_WORTH_A_PASS = 0.15  # the share of neighbours that must be out of order
_KEPT = np.array([1.0, 0.0])  # of the running sums; a table, lest the compiler make it a branch


def monotone_fit(v: Array, weights: Array | None = None, rising: bool = True) -> Array:
    """argmin Σ weightsᵢ(zᵢ − vᵢ)² over the z that never fall, or else never rise."""
    if (len(v) < _LONG or _is_sorted(v[:_CHUNK], rising)) and _is_sorted(v, rising):
        return v
    if weights is not None:
        least, most = unrepeated(weights).min(), unrepeated(weights).max()
        if not least > 0:  # an overflow, which the caller will notice
            return np.full(len(v), np.nan)
        weights = None if least == most else weights
    if len(v) < _LONG:
        from scipy.optimize import isotonic_regression

        return isotonic_regression(v, weights=weights, increasing=rising).x
    v, sign = np.require(v, float, ["C", "W"]), 1.0 if rising else -1.0
    weights = np.ones(1) if weights is None else np.require(weights, float, ["C", "W"])
    z, masses, ends = np.empty(len(v)), np.empty(len(v)), np.empty(len(v), np.uint64)
    compiled(_pool, is_vectorised=True)(v, weights, sign, z, masses, ends, np.empty(_CHUNK), _KEPT)
    return z


def _is_sorted(v: Array, rising: bool) -> bool:
    return bool((v[1:] >= v[:-1] if rising else v[1:] <= v[:-1]).all())


def _pool(
    v: Any, weights: Any, sign: float, z: Any, masses: Any, ends: Any, totals: Any, kept: Any
) -> None:
    """Write the fit that rises, when it is multiplied by `sign`, into z.

    The pools so far are a stack at the front of z, `masses` and `ends`, whose other pages are never
    touched. On noisy data a stack spends its time on branches that the processor guesses wrong. So
    each chunk is first thinned by passes without a branch, which pool every falling run.
    """
    zero, one, size = np.uint64(0), np.uint64(1), np.uint64(len(v))
    height = start = zero
    while start < size:
        count = np.uint64(_CHUNK) if start + np.uint64(_CHUNK) < size else size - start
        for i in range(count):
            z[height + i], ends[height + i] = sign * v[start + i], start + i + one
            masses[height + i] = weights[start + i] if len(weights) > 1 else 1.0
        start += count
        while True:
            falls = 0
            for i in range(height + one, height + count):
                falls += z[i] < z[i - one]
            if falls <= _WORTH_A_PASS * count:
                break
            k, mass = zero, masses[height]
            totals[0] = total = z[height] * mass
            for i in range(height + one, height + count):
                is_new = np.uint64(z[i] >= z[i - one])
                k += is_new
                total = kept[is_new] * total + z[i] * masses[i]
                mass = kept[is_new] * mass + masses[i]
                totals[k], masses[height + k], ends[height + k] = total, mass, ends[i]
            count = k + one
            for i in range(count):
                z[height + i] = totals[i] / masses[height + i]
        for i in range(height, height + count):
            mean, mass = z[i], masses[i]
            total = mean * mass
            while height > zero and z[height - one] > mean:
                height -= one
                total, mass = total + z[height] * masses[height], mass + masses[height]
                mean = total / mass
            z[height], masses[height], ends[height] = mean, mass, ends[i]
            height += one
    while height > zero:  # from the back, so that no pool is overwritten before it is read
        height -= one
        level = sign * z[height]
        for i in range(ends[height - one] if height > zero else zero, ends[height]):
            z[i] = level
