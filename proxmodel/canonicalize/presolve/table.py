"""A model as one table of rows, in which the rules look for their structures."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from proxmodel.canonicalize.presolve.maps import scaled_rows, structure_of
from proxmodel.canonicalize.rows import Pattern
from proxmodel.canonicalize.sorter import RowIds
from proxmodel.composite import Function, Term
from proxmodel.functions import GroupNorm, Piecewise, Quadratic, Squares
from proxmodel.linops import Array, LinOp

# What a row does. An idle one has no effect; the last three are the non-smooth, or rough, kinds.
IDLE, SQUARE, SMOOTH, LIMIT, KINK, BLOCK = range(6)
_EXCEPTIONS = 0.1  # the share of a helper that may differ, as a slack of a row of zeros does


class EntryFacts(NamedTuple):
    """What the terms do not say about each entry of x."""

    variables: Array  # the number of the variable that it belongs to
    is_nonneg: Array  # whether the constraints are known to imply that it is at least 0


class Model(NamedTuple):
    """Σ terms + linearᵀx + constant, for an x of that size."""

    size: int
    terms: Sequence[Term]
    linear: Array | None
    constant: float
    facts: Callable[[], EntryFacts]  # few models need them


def lone_norm(terms: Sequence[Term], linear: Array | None) -> int | None:
    """The position of a Euclidean norm that is all that is minimised, if there is one."""
    costs = [i for i, term in enumerate(terms) if not term.function.is_indicator]
    norm = terms[costs[0]].function if len(costs) == 1 and linear is None else None
    return costs[0] if isinstance(norm, GroupNorm) and len(norm.weights) == 1 else None


class Bounds(NamedTuple):
    """What the single-entry constraints say of each entry, and the rows that say it, or -1."""

    lower: Array
    upper: Array
    lower_rows: Array
    upper_rows: Array


class OwnCosts(NamedTuple):
    """square · u² + slope · u + level: what the terms that read an entry u alone charge for it."""

    square: Array
    slope: Array
    level: Array


class Census(NamedTuple):
    """For each entry, the rows that read it: alone (the middle three), or with others."""

    others: Array
    squares: Array
    bounds: Array
    penalties: Array
    equations: Array
    inequalities: Array


class Table:
    """The rows of all the terms, numbered one after another.

    `rows`, `columns` and `values` are the known nonzeros. A constraint row says that
    lower ≤ aᵀx ≤ upper; the offset is in those limits already.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.size, terms = model, model.size, model.terms
        self.ids, self.facts = RowIds(terms), model.facts()
        self.height = self.ids.starts[-1]
        self.kinds = np.empty(self.height, np.int8)
        self.offset = np.concatenate([term.offset for term in terms])
        self.lower, self.upper = np.full(self.height, -np.inf), np.full(self.height, np.inf)
        self.in_smooth_data, self.in_rough_data, self.in_equation_data = np.zeros(
            (3, self.size), bool
        )
        structures, norm = [], lone_norm(terms, model.linear)
        for i, (term, span) in enumerate(self.spans()):
            function = term.function
            structures.append(found := structure_of(term.operator, not function.is_smooth))
            self.kinds[span] = SMOOTH if i == norm else _kinds(function)  # it will be squared
            if isinstance(function, Piecewise):
                self.lower[span] = function.lower - term.offset
                self.upper[span] = function.upper - term.offset
            if len(read := found.opaque_columns):
                is_smooth = function.is_smooth or i == norm
                (self.in_smooth_data if is_smooth else self.in_rough_data)[read] = True
                self.in_equation_data[read] |= (self.lower[span] == self.upper[span]).any()
        self.pattern = Pattern.join([found.pattern for found in structures])
        self.is_opaque = np.concatenate([found.opaque_rows for found in structures])
        if self.pattern.counts[self.kinds == IDLE].any():
            self.pattern = self.pattern.gathered(np.arange(self.height), 1.0 * (self.kinds != IDLE))
        pattern = self.pattern
        self.rows, self.columns, self.values = pattern.owners, pattern.columns, pattern.values
        self.is_single = (pattern.counts == 1) & ~self.is_opaque
        self.is_mixed = ((pattern.counts > 1) | self.is_opaque) & (self.kinds >= LIMIT)
        self.is_link = self.is_mixed & (self.kinds == LIMIT)  # a constraint on several entries
        self.is_equation = self.is_link & (self.lower == self.upper)
        self.is_inequality = self.is_link & (np.isinf(self.lower) != np.isinf(self.upper))

    def spans(self) -> Iterator[tuple[Term, slice]]:
        """Each term, and its rows."""
        starts = self.ids.starts
        return zip(self.model.terms, map(slice, starts, starts[1:]), strict=True)

    # Counting

    def reads(self, rows: Array) -> Array:
        """For each entry, how many of the marked rows are known to read it."""
        return np.bincount(self.columns[rows[self.rows]], minlength=self.size)

    @cached_property
    def census(self) -> Census:
        """For each entry, how many rows of each role are known to read it. It takes one pass."""
        roles = np.zeros(self.height, np.intp)
        roles[self.is_single & (self.kinds == SQUARE)] = 1
        roles[self.is_single & (self.kinds == LIMIT)] = 2
        roles[self.is_single & (self.kinds > LIMIT)] = 3
        roles[self.is_equation], roles[self.is_inequality] = 4, 5
        counts = np.bincount((roles * self.size)[self.rows] + self.columns, minlength=6 * self.size)
        return Census(*counts.reshape(6, self.size))

    def readers(self, entries: Array) -> Array:
        """For each row, how many of the marked entries it is known to read."""
        return np.bincount(self.rows[entries[self.columns]], minlength=self.height)

    def in_whole_variables(self, entries: Array) -> Array:
        """Mask of the marked entries whose variable is marked as a whole, but for a few."""
        if not entries.any():
            return entries.copy()
        variables = self.facts.variables
        is_whole = np.bincount(variables, ~entries) <= _EXCEPTIONS * np.bincount(variables)
        return entries & is_whole[variables]

    def one_a_row(self, nonzeros: Array, ranks: Array) -> Array:
        """Of these nonzeros, in each row the one with the highest rank, or else the last."""
        nonzeros = nonzeros[np.lexsort((ranks, self.rows[nonzeros]))]
        return nonzeros[np.diff(self.rows[nonzeros], append=-1) != 0]

    # Structures that several rules ask about

    @cached_property
    def is_difference(self) -> Array:
        """Mask of the rough rows a(xᵢ − xⱼ) with no offset, of which g makes chains and ties."""
        mask = self.is_mixed & (self.pattern.counts == 2) & ~self.is_opaque & (self.kinds != BLOCK)
        at = self.pattern.starts[mask]
        mask[mask] = (self.values[at] == -self.values[at + 1]) & (self.offset[mask] == 0)
        return mask

    def stand_alone(self, rows: Array) -> Array:
        """Mask of the rows whose entries meet no other of the marked `rows`, and no block.

        g holds such a constraint exactly as it is.
        """
        meetings = self.reads(rows) + 2 * (self.in_rough_data + self.reads(self.kinds == BLOCK))
        return (self.readers(meetings > 1) == 0) & ~self.is_opaque

    @cached_property
    def bounds(self) -> Bounds:
        """The tightest bounds on each entry."""
        rows = np.flatnonzero(self.is_single & (self.kinds == LIMIT))
        at = self.pattern.starts[rows]
        columns, scale = self.columns[at], self.values[at]
        first, second = self.lower[rows] / scale, self.upper[rows] / scale
        lower, lower_rows = largest(np.where(scale > 0, first, second), columns, rows, self.size)
        upper, upper_rows = largest(np.where(scale > 0, -second, -first), columns, rows, self.size)
        return Bounds(lower + 0.0, 0.0 - upper, lower_rows, upper_rows)

    @cached_property
    def is_own(self) -> Array:
        """Mask of the rows that are a bound on one entry, or a square of one."""
        return self.is_single & ((self.kinds == LIMIT) | (self.kinds == SQUARE))

    @cached_property
    def own_costs(self) -> OwnCosts:
        """The linear term and the single-entry squares."""
        weights = np.zeros(self.height)
        for term, span in self.spans():
            if isinstance(term.function, Squares):
                weights[span] = term.function.weights
        rows = np.flatnonzero(self.is_single & (self.kinds == SQUARE))
        at = self.pattern.starts[rows]
        w, a, b = weights[rows], self.values[at], self.offset[rows]
        square, slope, level = (
            np.bincount(self.columns[at], each, self.size) + 0.0
            for each in (w * a * a, 2 * w * a * b, w * b * b)
        )
        linear = self.model.linear
        return OwnCosts(square, slope if linear is None else slope + linear, level)

    def coefficients(self, rows: Array) -> Array:
        """The first nonzero of each of these rows."""
        return self.values[self.pattern.starts[rows]]

    # Products

    def by_term(self, rows: Array) -> Iterator[tuple[Term, Array, Array]]:
        """For each term with some of these rows: where they are in `rows`, and in the term."""
        owners = self.ids.terms_of(rows)
        for i in np.flatnonzero(np.bincount(owners)).tolist():
            at = np.flatnonzero(owners == i)
            yield self.model.terms[i], at, rows[at] - self.ids.starts[i]

    def maps(self, rows: Array, scale: Array) -> Iterator[tuple[LinOp, Array]]:
        """diag(scale) A[rows] term by term, each with its places in `rows`."""
        for term, at, own in self.by_term(rows):
            yield scaled_rows(term.operator, own, scale[at]), at

    def products(self, rows: Array, x: Array) -> Array:
        """A[rows] x."""
        out = np.empty(len(rows))
        for term, at, own in self.by_term(rows):
            out[at] = term.operator.matvec(x)[own]
        return out

    def pull(self, rows: Array, y: Array) -> Array:
        """A[rows]ᵀy."""
        out = np.zeros(self.size)
        for term, at, own in self.by_term(rows):
            out += term.operator.rmatvec(np.bincount(own, y[at], term.function.size))
        return out

    def force(self, x: Array, y: Array) -> Array:
        """The gradient of the Lagrangian, given the multipliers y of the rough rows."""
        total = np.zeros(self.size) if self.model.linear is None else self.model.linear.copy()
        for term, span in self.spans():
            function = term.function
            own = function.gradient(term.argument(x)) if function.is_smooth else y[span]
            total += term.operator.rmatvec(own)
        return total


def largest(values: Array, owners: Array, rows: Array, count: int) -> tuple[Array, Array]:
    """The largest value of each owner, and the last row that has it; -inf and -1 for none."""
    best, holders = np.full(count, -np.inf), np.full(count, -1)
    np.maximum.at(best, owners, values)
    holds = (values == best[owners]) & (values > -np.inf)
    holders[owners[holds]] = rows[holds]
    return best, holders


def _kinds(function: Function) -> Array | int:
    if isinstance(function, Piecewise):
        if function.is_indicator:
            return LIMIT * function.bounded_entries
        is_cost = function.sloped_entries | (function.level != 0)
        return np.where(is_cost, KINK, LIMIT * function.bounded_entries)
    if isinstance(function, Squares):
        return SQUARE * (function.weights != 0)
    if isinstance(function, Quadratic):
        return SMOOTH * (function.Q.diagonal() != 0)
    return SMOOTH if function.is_smooth else BLOCK
