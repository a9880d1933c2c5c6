"""Vectorised root finders for the proxes that come down to one equation a block."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from proxmodel.functions.partition import Partition
from proxmodel.linops import Array

_SMALLEST = float(np.finfo(float).tiny)
_MAGNITUDE = np.int64(2**63 - 1)
_LAST_STEP = 1e-10  # convergence is quadratic, so the step after one this small is below rounding


def increasing_root(
    equation: Callable[[Array], tuple[Array, Array]], lower: Array, upper: Array, start: Array
) -> Array:
    """Where increasing functions cross zero in [lower, upper]; `equation` gives values and slopes.

    Newton's method, with bisection whenever it leaves the bracket or slows down. Bisection halves
    the number of floats in the bracket, so it takes about 64 steps at any scale.
    """
    z = np.clip(start, lower, upper)
    last = before_last = np.full(len(z), np.inf)
    done, stride = np.zeros(len(z), bool), np.full(len(z), 16.0)
    with np.errstate(all="ignore"):
        for _ in range(200):
            value, slope = equation(z)
            lower, upper = np.where(value <= 0, z, lower), np.where(value >= 0, z, upper)
            newton = z - value / slope
            close = (np.abs(newton - z) <= _LAST_STEP * np.abs(z)) & np.isfinite(slope)
            low, high, here = _rank(lower), _rank(upper), _rank(z).astype(float)
            quick = np.abs(_rank(newton) - here) <= 0.5 * before_last
            inside = np.clip(newton, lower, upper)  # the root may be an end, to rounding
            trusted = close | (quick & (np.abs(newton - inside) <= _LAST_STEP * np.abs(inside)))
            middle = _rank(((low >> 1) + (high >> 1) + (low & 1)).view(float)).view(float)
            # A positive root is rarely many powers of ten away, so look nearby first.
            middle = np.where(lower > 0, np.clip(middle, z / stride, z * stride), middle)
            stride = np.where(trusted, stride, stride * stride)
            z = np.where(done, z, np.where(trusted, inside, middle))
            done |= close | (high <= low + 1) | np.isnan(value)
            if done.all():
                break
            before_last, last = last, np.abs(_rank(z) - here)
    return z


def _rank(x: Array) -> Array:
    """Each float's position among all floats. The map is its own inverse."""
    bits = x.view(np.int64)
    return bits ^ ((bits >> 63) & _MAGNITUDE)


def secular_root(top: Array, shift: Array, blocks: Partition) -> Array:
    """For each block the least t ≥ 0 with ‖top / (t + shift)‖₂ ≤ 1, given shift > 0.

    The reciprocal of that norm is concave in t, so Newton's method rises to the root. It is
    linear where the shift is constant on the block, and then the starting point is the root.
    """
    labels = blocks.labels
    if (shift == (common := shift[blocks.members])[labels]).all():
        return np.maximum(blocks.norm(top) - common, 0.0)
    by_entry, by_norm = blocks.max(np.abs(top) - shift), blocks.norm(top) - blocks.max(shift)
    t = np.maximum(np.maximum(by_entry, by_norm), 0.0)  # both are below the root
    for _ in range(100):
        bottom = t[labels] + shift
        squares = (top / bottom) ** 2
        total = blocks.sum(squares)
        excess = np.maximum(np.sqrt(total) - 1, 0.0)
        t = t + excess * total / (blocks.sum(squares / bottom) + _SMALLEST)
        if not excess.max() > _LAST_STEP / 10:
            break
    return t
