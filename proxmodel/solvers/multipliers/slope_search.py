"""A nearly exact line search that reads only slopes, so it never subtracts two objectives."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

T = TypeVar("T")

_AIM = -0.02  # just short of the minimum, where the objective has surely fallen
_SHORT, _OVER = -0.1, 1e-3  # the slopes between which a point is taken
_NARROW, _LONGEST, _MAX_TRIALS = 1e-6, 1e4, 60  # a bracket, a step and a count that end the search


class _Probe(NamedTuple):
    share: float
    slope: float


def slope_search(trial: Callable[[float], tuple[T, float]], start: T) -> tuple[T, float]:
    """The point where a convex function along a line is nearly flat, and the step to it.

    `trial(share)` gives a point and its slope, in units that make the slope at `start` −1. The
    slope is NaN outside the function's domain.
    """
    low, high = _Probe(0.0, -1.0), _Probe(math.inf, math.nan)
    best, share, beyond, streak = start, 1.0, high, 0
    for _ in range(_MAX_TRIALS):
        point, slope = trial(share)
        if _SHORT <= slope <= _OVER:
            return point, share
        if slope < 0:
            best, low, streak = point, _Probe(share, slope), min(streak, 0) - 1
        else:
            beyond, high, streak = high, _Probe(share, slope), max(streak, 0) + 1
        if high.share - low.share <= _NARROW * low.share or low.share > _LONGEST:
            break
        if high.share == math.inf:
            share *= 1 / max(1 + slope, 0.25)
        else:
            share = low.share + (high.share - low.share) * _fraction(low, high, beyond, streak)
    return best, low.share


def _fraction(low: _Probe, high: _Probe, beyond: _Probe, streak: int) -> float:
    """Where in the bracket to look next. `streak` counts overshoots, or undershoots if negative.

    An envelope's slope is typically flat and then steep, so the line through the last two
    overshoots is a far better guide than the chord across the bracket.
    """
    width = high.share - low.share
    if not math.isfinite(high.slope):
        return 0.5 if low.share else 0.125 ** min(streak, 8)
    if streak > 0 and math.inf > beyond.slope > high.slope:
        run = (high.slope - _AIM) * (beyond.share - high.share) / (beyond.slope - high.slope)
        if run < width and (run > 0.1 * width or (high.slope < 1 and streak < 6)):
            return 1 - run / width
    chord = (_AIM - low.slope) / (high.slope - low.slope)
    fraction = chord if high.slope < 0.5 else chord**0.5
    if streak > 2:
        return min(fraction, 0.25 ** min(streak - 2, 8))
    return (
        max(fraction, 0.5 if high.share < 8 * low.share else fraction**0.5)
        if streak < -1
        else fraction
    )
