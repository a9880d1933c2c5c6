"""Sizes for the columns and rows of [A b] that bring its entries as near to 1 as they can be.

The logarithms are fitted by least squares, so the result does not depend on the units of the data.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from proxmodel.linalg.conjugate_gradient import conjugate_gradient
from proxmodel.linalg.precision import NEAR_EDGE
from proxmodel.linops import Array, Coordinates
from proxmodel.linops.base import Triplets

_NEGLIGIBLE = 1e-12  # an entry this small beside its row and its column is rounding in the data
_NOISY = 1e-11  # the same for an offset, which has often been through more arithmetic
_NO_ROWS = 1e-9  # stands for a count of zero, whose total is zero too, in a mean
_NOISE, _INFINITE = 16.0, 10.0  # e-folds below and above the largest binding offset: outliers
_SLACK_WEIGHT = 1e-4  # a limit that is not reached says little about sizes
_TIGHT = 3.0  # e-folds
_ACCURACY, _MAX_STEPS = 1.0, 30  # of the fit, in e-folds; sizes need only be roughly right
_MAX_REFITS, _PASSES = 4, 3
_WIDEST = 200.0  # e-folds, so that squares of sizes stay finite


class Units(NamedTuple):
    """Row i has the size u[first]^share · u[second]^(1 − share), for `total` free units u.

    That covers rows with one unit each, the rows of a cone, and a matrix scaled on both sides.
    """

    first: Array
    second: Array
    share: Array
    total: int

    @classmethod
    def of_groups(cls, groups: Array) -> Units:
        """Rows with the same label have the same size."""
        return cls(groups, groups, np.ones(len(groups)), int(groups.max(initial=-1)) + 1)

    def spread(self, logs: Array) -> Array:
        """The logarithm of each row's size."""
        if self.first is self.second:
            return logs[self.first]
        return self.share * logs[self.first] + (1 - self.share) * logs[self.second]

    def gather(self, by_row: Array) -> Array:
        """The adjoint of `spread`."""
        if self.first is self.second:
            return np.bincount(self.first, by_row, self.total)
        total = np.bincount(self.first, self.share * by_row, self.total)
        return total + np.bincount(self.second, (1 - self.share) * by_row, self.total)


def fit_sizes(
    entries: Triplets, width: int, offset: Array, is_slack: Array, units: Units
) -> tuple[Array, Array]:
    """The logarithms c and r that minimise Σ (log|Aᵢⱼ| + cⱼ − rᵢ)² + Σ (log|bᵢ| − rᵢ)².

    `is_slack` marks the offsets that are limits which x = 0 already meets.
    """
    rows, columns, values = _significant(entries, offset, width, units)
    logs, limited = np.log(values), _telling(offset, rows, values)
    limits, trust = np.log(np.abs(offset[limited])), np.where(is_slack[limited], _SLACK_WEIGHT, 1.0)
    counts = np.bincount(rows, minlength=len(offset))
    is_read = counts[limited] > 0
    signs = np.bincount(entries[0], np.sign(entries[2]), len(offset))
    is_total = ((counts > 1) & (signs * np.sign(offset) <= -counts))[limited]
    where = np.concatenate([rows, limited]), np.concatenate([columns, np.full(len(limited), width)])
    for _ in range(_MAX_REFITS):
        weights = np.concatenate([np.ones(len(rows)), trust])
        pattern = Coordinates(*where, weights, (len(offset), width + 1))
        by_column, by_row = _fit(pattern, np.concatenate([logs, limits]), units)
        # Offsets that are rounding, or a stand-in for infinity, bend the fit. The worst go first.
        terms = np.bincount(rows, logs + by_column[columns], len(offset)) / np.maximum(counts, 1)
        excess, is_used = limits - terms[limited], is_read & (trust > 0)
        # A limit on a total is reached after all, if it is far below what the sizes add up to.
        if (is_reached := is_used & is_total & (trust < 1) & (excess < -_TIGHT)).any():
            trust[is_reached] = 1.0
            continue
        if not (is_binding := is_used & (trust == 1)).any():
            break
        top, least = excess[is_binding].max(), excess[is_binding].min()
        is_noise = is_binding & (excess < min(top - _NOISE, least + _NOISE / 2))
        if not (is_outlier := is_noise | (is_used & (excess > top + 2 * _INFINITE))).any():
            break
        trust = np.where(is_outlier, 0.0, trust)
    by_column, by_row = _equalised(
        pattern, np.concatenate([logs, limits]), units, by_column, by_row
    )
    return np.clip(by_column, -_WIDEST, _WIDEST), np.clip(by_row, -_WIDEST, _WIDEST)


def _telling(offset: Array, rows: Array, values: Array) -> Array:
    """The offsets that are not rounding, both beside their own row and beside the other offsets."""
    largest = np.zeros(len(offset))
    np.maximum.at(largest, rows, values)
    sizes = np.abs(offset) / np.where(largest > 0, largest, 1.0)
    return np.flatnonzero(sizes > max(_NOISY * min(sizes.max(initial=0.0), 1.0), NEAR_EDGE))


def _significant(entries: Triplets, offset: Array, width: int, units: Units) -> Triplets:
    """Without the entries that look like rounding, both as they are given and in fitted units."""
    rows, columns, values = entries
    values = np.abs(values)
    if values.min(initial=np.inf) > _NEGLIGIBLE * values.max(initial=0.0):
        return rows, columns, values
    rows, columns, values = (part[values > 0] for part in (rows, columns, values))

    def is_faint(sizes: Array, index: Array, least: Array) -> Array:
        np.maximum.at(least, index, sizes)
        return sizes <= _NEGLIGIBLE * least[index]

    is_noise = is_faint(values, rows, np.abs(offset)) & is_faint(values, columns, np.zeros(width))
    if is_noise.any():
        limited = _telling(offset, rows, values)
        where = np.append(rows, limited), np.append(columns, np.full(len(limited), width))
        pattern = Coordinates(*where, np.ones(len(where[0])), (len(offset), width + 1))
        by_column, by_row = _fit(pattern, np.log(np.append(values, abs(offset[limited]))), units)
        fitted, limits = values * np.exp(by_column[columns] - by_row[rows]), offset / np.exp(by_row)
        is_noise &= is_faint(fitted, rows, abs(limits)) | is_faint(fitted, columns, np.zeros(width))
    return rows[~is_noise], columns[~is_noise], values[~is_noise]


def _fit(pattern: Coordinates, logs: Array, units: Units) -> tuple[Array, Array]:
    """The fit, weighted by the pattern's entries. The last column is b, whose size is 1.

    Given the rows' sizes, each column's is a mean. Solving for the rows' alone halves the steps.
    """
    (height, width), (rows, columns, weights) = pattern.shape, pattern.triplets()
    row_degree, degree = np.bincount(rows, weights, height), np.bincount(columns, weights, width)
    diagonal = units.gather(row_degree)
    inverse, per_entry = (
        np.divide(1.0, d, out=np.zeros(len(d)), where=d > 0) for d in (diagonal, degree)
    )

    def normal(v: Array) -> Array:
        by_row = units.spread(v)
        means = per_entry * pattern.rmatvec(by_row)
        return units.gather(row_degree * by_row - pattern.matvec(means))

    totals = np.bincount(rows, weights * logs, height)
    means = per_entry * np.bincount(columns, weights * logs, width)
    # Where no offset fixes the level of a block, its rows and its columns take half each.
    fit = inverse * units.gather(totals) / 2
    rhs = units.gather(totals - pattern.matvec(means)) - normal(fit)
    # One entry may be all that ties a large block to the rest. It then takes up the sum of the
    # block's residuals, so that sum must be small, and not only each. Cauchy-Schwarz bounds it.
    if (total := np.sqrt(diagonal.sum() * (rhs**2 @ inverse))) > _ACCURACY:
        fit += conjugate_gradient(normal, rhs, inverse.__mul__, _ACCURACY / total, _MAX_STEPS)[0]
    by_row = units.spread(fit)
    return _levelled(pattern, logs, (per_entry * pattern.rmatvec(by_row) - means)[:-1], by_row)


def _levelled(
    pattern: Coordinates, logs: Array, columns: Array, rows: Array
) -> tuple[Array, Array]:
    """All sizes times the one factor that suits the offsets best."""
    at, to, weights = pattern.triplets()
    is_offset = to == len(columns)
    weights = weights[is_offset]
    if not weights.any():
        return columns, rows
    level = weights @ (logs[is_offset] - rows[at[is_offset]]) / weights.sum()
    return columns + level, rows + level


def _equalised(
    pattern: Coordinates, logs: Array, units: Units, columns: Array, rows: Array
) -> tuple[Array, Array]:
    """A few passes that bring the largest entry of each row and column to 1, as Ruiz's do.

    The fit treats an entry of 1e-10 as being as far off as one of 1e10, but only the second harms.
    """
    is_full = pattern.triplets()[2] == 1
    at, to, own = (part[is_full] for part in (*pattern.triplets()[:2], logs))
    weights = np.maximum(units.gather(1.0 * (np.bincount(at, minlength=len(rows)) > 0)), _NO_ROWS)

    def largest(index: Array, size: int) -> Array:
        out = np.full(size, -np.inf)
        np.maximum.at(out, index, own + np.append(columns, 0.0)[to] - rows[at])
        return np.where(out > -np.inf, out, 0.0)

    for _ in range(_PASSES):
        rows = rows + units.spread(units.gather(largest(at, len(rows))) / weights)
        columns = columns - largest(to, len(columns) + 1)[:-1] / 2
    return _levelled(pattern, logs, columns, rows)
