"""A slack v ≥ p(x), with a rising cost and no other use, is that cost of max(p(x), floor).

With the cost w v² + c v, which has the slope s at the floor, and q = p(x) − floor:

    one row                       s pos(q) + w pos(q)²       a hinge, or its square
    two rows that face each other the same for each, as only one can be above the floor
      and cross on the floor      s |q| + w q²               one row is enough
    one row and no floor          c p(x)

An entry that is pushed up against ceilings is such a slack with its sign changed.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from proxmodel.canonicalize.presolve.step import Step, cancelled
from proxmodel.canonicalize.presolve.table import Table
from proxmodel.composite import Function
from proxmodel.functions import Piecewise, Power, Squares
from proxmodel.linops import Array

_PARALLEL = 1e-13  # two rows whose products with random vectors agree this well are parallel
_PROBES = 3
_PAIRED_SHARE = 0.5  # of the rows; pairs are no accident, but fewer would not pay for a step


class Slacks(NamedTuple):
    """Entries with signᵢ xᵢ = vᵢ ≥ floorᵢ at the cost square · v² + slope · v."""

    is_slack: Array
    sign: Array
    floor: Array
    square: Array
    slope: Array
    degree: Array  # the number of inequalities that hold each from below


def find_slacks(table: Table) -> Slacks | None:
    """The entries that their cost pushes against inequalities, and that nothing else reads."""
    if not table.is_inequality.any():
        return None
    census = table.census
    is_slack = (census.others + census.penalties + census.equations == 0) & (
        census.inequalities > 0
    )
    if not (is_slack := is_slack & ~table.in_smooth_data & ~table.in_rough_data).any():
        return None
    at = np.flatnonzero(table.is_inequality[table.rows] & is_slack[table.columns])
    is_below = (table.values[at] < 0) == np.isinf(table.lower[table.rows[at]])
    degree = np.bincount(table.columns[at], minlength=table.size)
    below = np.bincount(table.columns[at], is_below, table.size)
    if not (is_slack := (degree > 0) & ((below == 0) | (below == degree))).any():
        return None
    sign, bounds, costs = np.where(below > 0, 1.0, -1.0), table.bounds, table.own_costs
    floor, ceiling = np.sort([sign * bounds.lower, sign * bounds.upper], axis=0)
    slope = sign * costs.slope
    is_slack &= (ceiling == np.inf) & (bounds.lower < bounds.upper)
    is_slack &= np.where(costs.square > 0, slope >= 0, slope > 0)
    return Slacks(is_slack, sign, floor, costs.square, slope, degree) if is_slack.any() else None


def lines(table: Table, at: Array, sign: Array) -> tuple[Array, Array]:
    """For these nonzeros of slacks, (g, e) such that the row says v ≥ g · (its other part) + e."""
    rows, gain = table.rows[at], -sign[table.columns[at]] / table.values[at]
    limit = np.where(np.isinf(table.lower[rows]), table.upper[rows], table.lower[rows])
    return gain, 0.0 - gain * limit


def undo_slacks(table: Table) -> Step | None:
    """The step for the slacks of one row, or of two that face each other."""
    if (slacks := find_slacks(table)) is None:
        return None
    is_link, counts = table.is_link, table.pattern.counts
    if not (marked := slacks.is_slack & (slacks.degree <= 2)).any():
        return None
    is_whole = table.in_whole_variables(marked)
    # Stray entries of a larger variable are no slacks: their zeros in g are worth more.
    if not table.readers(marked)[table.is_inequality].all():
        in_pairs = marked & (slacks.degree == 2)
        marked = is_whole | (in_pairs & (2 * in_pairs.sum() >= _PAIRED_SHARE * is_link.sum()))
    # A row that g holds already is only better off as a kink on one entry.
    marked &= table.reads(is_link & table.stand_alone(table.is_mixed) & (counts > 2)) == 0
    at = np.flatnonzero(marked[table.columns] & is_link[table.rows])
    if len(at) == 0:
        return None
    ranks = 4 * is_whole + 2 * (slacks.square == 0) + (slacks.floor > -np.inf)
    at = table.one_a_row(at, ranks[table.columns[at]])
    at = at[
        (np.bincount(table.columns[at], minlength=table.size) == slacks.degree)[table.columns[at]]
    ]
    at, ratio = _without_skew_pairs(table, at, slacks)
    return _Slacks(table, at, ratio, slacks) if len(at) else None


def _pairs(entries: Array) -> tuple[Array, Array]:
    """The places of the first and of the second copy of each entry that is there twice."""
    order = np.argsort(entries, kind="stable")
    repeats = np.flatnonzero(np.diff(entries[order]) == 0)
    return order[repeats], order[repeats + 1]


def _without_skew_pairs(table: Table, at: Array, slacks: Slacks) -> tuple[Array, Array]:
    """The nonzeros less the pairs that do not face each other; and β, for lines p and −βp."""
    first, second = _pairs(table.columns[at])
    ratio, kept = np.ones(len(at)), np.ones(len(at), bool)
    if len(first) == 0:
        return at, ratio
    rows, gain = table.rows[at], lines(table, at, slacks.sign)[0]
    # Data is compared by its products. Each entry is probed in its own units.
    sizes = np.zeros(table.size)
    for term, places, own in table.by_term(rows):
        sizes += term.operator.column_squares(
            np.bincount(own, gain[places] ** 2, term.function.size)
        )
    sizes[table.columns[at]] = 0.0
    units = np.divide(1.0, np.sqrt(sizes), out=np.zeros(table.size), where=sizes > 0)
    probes = np.random.default_rng(0).standard_normal((_PROBES, table.size)) * units
    products = np.array([gain * table.products(rows, x) for x in probes])
    p, q = products[:, first], products[:, second]
    with np.errstate(all="ignore"):
        beta = -(p * q).sum(0) / (p * p).sum(0)
        beta[np.abs(beta - 1) <= _PARALLEL] = 1.0
        faces = (beta > 0) & (np.abs(q + beta * p).max(0) <= _PARALLEL * np.abs(q).max(0))
    ratio[first], kept[first], kept[second] = beta, faces, faces
    return at[kept], ratio[kept]


class _Slacks(Step):
    rule = "the slack {} only stands for a hinge or a magnitude, which takes over its cost"

    def __init__(self, table: Table, at: Array, ratio: Array, slacks: Slacks) -> None:
        super().__init__(table)
        self.slacks, self.rows, self.entries = slacks, table.rows[at], table.columns[at]
        self.gain, self.base = lines(table, at, slacks.sign)
        self.gone_rows[self.rows] = True
        self.remove(self.entries)
        square, slope = slacks.square[self.entries], slacks.slope[self.entries]
        self.floor = floor = slacks.floor[self.entries]  # below it the cost would rise again
        curved = square > 0
        floor[curved] = np.maximum(floor[curved], -slope[curved] / (2 * square[curved]))

        first, second = _pairs(self.entries)
        beta = ratio[first]
        crossing = cancelled(self.base[second], beta * self.base[first]) / (1 + beta)
        tight = crossing >= floor[first]
        floor[first] = floor[second] = np.maximum(floor[first], crossing)
        self.tight = first[tight], second[tight], beta[tight]
        is_folded, is_twin = np.zeros((2, len(at)), bool)
        is_folded[first] = is_twin[second] = tight & (~curved[first] | (beta == 1))

        self.is_linear = ~curved & (slacks.degree[self.entries] == 1)
        if self.is_linear.any():
            self.is_linear &= self._least(at) >= floor
        if self.is_linear.any():
            self.linear = table.pull(self.rows, self.is_linear * slope * self.gain)
            self.reads_bounds = True
        level = np.where(self.is_linear, self.base, floor)  # of v, where the new terms are 0
        cost = (square * level + slope) * level + table.own_costs.level[self.entries]
        self.constant = float(cost.sum() - cost[second].sum())

        rise = cancelled(slope, 2 * square * level)
        fall, used = np.where(is_folded, -ratio * rise, 0.0), ~is_twin & ~self.is_linear
        self._add_on(used & (rise > 0), lambda k: Piecewise.kinked(len(k), fall[k], rise[k]))
        self._add_on(used & curved & is_folded, lambda k: Squares(len(k), square[k]))
        self._add_on(used & curved & ~is_folded, lambda k: Power(len(k), square[k], 2, "positive"))

    def _add_on(self, mask: Array, function_of: Callable[[Array], Function]) -> None:
        """Add a function of the marked lines' heights above their floors."""
        if len(at := np.flatnonzero(mask)):
            offset = cancelled(self.base[at], -self.floor[at])
            self.add(lambda k: function_of(at[k]), self.rows[at], self.gain[at], offset)

    def _least(self, at: Array) -> Array:
        """The least value of each line within the bounds of its entries."""
        table = self.table
        gains = np.zeros(table.height)
        gains[self.rows] = self.gain
        weights = gains[table.rows] * table.values
        weights[at] = 0.0
        used = np.flatnonzero(weights)
        lower = np.maximum(table.bounds.lower, np.where(table.facts.is_nonneg, 0.0, -np.inf))
        columns, weights = table.columns[used], weights[used]
        ends = weights * np.where(weights > 0, lower[columns], table.bounds.upper[columns])
        least = np.bincount(table.rows[used], ends, table.height)[self.rows] + self.base
        return np.where(table.is_opaque[self.rows], -np.inf, least)

    def fill(self, x: Array) -> None:
        entries, value = self.entries, self.slacks.floor.copy()
        heights = self.gain * self.table.products(self.rows, x) + self.base
        np.maximum.at(value, entries, np.maximum(heights, self.floor))
        x[entries] = (self.slacks.sign * value)[entries]

    def share(self, x: Array, y: Array) -> None:
        # The multipliers of an entry's rows and of its floor add up to the slope of its cost.
        slacks, entries = self.slacks, self.entries
        price = (2 * slacks.square * slacks.sign * x + slacks.slope)[entries]
        shares = np.where(self.is_linear, price, y[self.rows] / self.gain)
        first, second, beta = self.tight
        net = shares[first] - beta * shares[second]
        shares[first] = np.clip((net + beta * price[first]) / (1 + beta), 0.0, price[first])
        shares[second] = price[first] - shares[first]
        y[self.rows] = shares * self.gain
        rest = np.maximum(price - np.bincount(entries, shares)[entries], 0.0)
        self.press_bounds(entries, slacks.sign[entries] * rest, y)
