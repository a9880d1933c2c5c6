"""One sweep of `scaling.py`, for the compiler.

The sums of a table along its last axis read runs of neighbours. Those along another axis are
shifts of each other, and are taken abreast. Both then go through memory in order.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from proxmodel.linops import Array

STRIDE = 40.0  # the longest step, in logarithms
_FEWEST_ABREAST = 8  # fewer rows are as quick one at a time


def layout_of(columns: Array, ends: Array) -> tuple[Array, Array]:
    """Which rows read a run of neighbours; and how many rows, from each on, can go abreast.

    Those are each the last one shifted by one entry, and share no entry.
    """
    columns, starts, counts = columns.astype(np.intp), ends[:-1], np.diff(ends)
    gaps = np.append(np.diff(columns), 0)
    gaps[ends[1:] - 1] = len(counts) + 1  # no bound, on the last entry of a row
    narrowest = np.minimum.reduceat(gaps, starts)
    is_run = (narrowest > 0) & (columns[ends[1:] - 1] - columns[starts] == counts - 1)
    twins = columns.take(np.arange(len(columns)) + np.repeat(counts, counts), mode="clip")
    is_shifted = np.logical_and.reduceat(twins == columns + 1, starts)
    is_shifted &= counts == np.append(counts[1:], 0)
    rows, lasts = np.arange(len(counts)), np.flatnonzero(~is_shifted)
    abreast = np.minimum(lasts[np.searchsorted(lasts, rows)] + 1 - rows, narrowest)
    return is_run, np.where(abreast < _FEWEST_ABREAST, 1, abreast)


def scale_rows(
    columns: Any, ends: Any, is_run: Any, abreast: Any,  # the rows
    goal: Any, rate: Any, lower: Any, upper: Any,
    y: Any, x: Any, factors: Any, boost: float,  # `factors` is work space
) -> tuple[float, float]:  # fmt: skip
    """Step each y, and scale its entries of x. Returns the largest fall, and Σ goal · fall²."""
    first, miss, squares = 0, 0.0, 0.0
    while first < len(y):
        count, where = abreast[first], columns[ends[first] : ends[first + 1]]
        run, total = x[where[0] : where[0] + len(where)], 0.0
        if count > 1:
            for j in range(count):
                factors[j] = 0.0
            for column in where:
                run = x[column:]
                for j in range(count):
                    factors[j] += run[j]
        elif is_run[first]:
            for j in range(len(run)):
                total += run[j]
        else:
            for j in range(len(where)):
                total += x[where[j]]
        for j in range(count):
            i = first + j
            fall = np.log((factors[j] if count > 1 else total) / goal[i])
            fall = STRIDE if fall > STRIDE else -STRIDE if fall < -STRIDE else fall
            # The boost tapers, so that even a long step lowers the objective.
            moved = y[i] + fall * (1 + (boost - 1) / (1 + abs(fall) / 2)) / rate[i]
            moved = lower[i] if moved < lower[i] else upper[i] if moved > upper[i] else moved
            fall, y[i] = (moved - y[i]) * rate[i], moved
            factors[j], squares = np.exp(-fall), squares + goal[i] * fall * fall
            miss = abs(fall) if abs(fall) > miss else miss
        factor = factors[0]
        if count > 1:
            for column in where:
                run = x[column:]
                for j in range(count):
                    run[j] *= factors[j]
        elif is_run[first]:
            for j in range(len(run)):
                run[j] *= factor
        else:
            for j in range(len(where)):
                x[where[j]] *= factor
        first += count
    return miss, squares
