"""One step of the presolve: rows and entries leave, terms take their place, and the way back."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from proxmodel.canonicalize.merge import term_rows
from proxmodel.canonicalize.notes import Deferred
from proxmodel.canonicalize.presolve.maps import CANCELLED, Change
from proxmodel.canonicalize.presolve.table import LIMIT, EntryFacts, Model, Table
from proxmodel.composite import Function, Term
from proxmodel.linalg.precision import EPSILON
from proxmodel.linops import Array, LinOp

ROUNDING = 16 * EPSILON  # a sum this much smaller than its terms is a zero that was rounded


class Step:
    """A subclass says what leaves and what is added, and gives `fill` and `share`."""

    rule = ""  # in words, with {} for the entries that leave
    is_tentative = False  # it keeps zeros and bounds exact only if the model ends as f + g
    reads_bounds = False  # it rests on the offsets of rows that stay

    def __init__(self, table: Table) -> None:
        self.table = table
        self.gone_rows, self.gone = np.zeros(table.height, bool), np.zeros(table.size, bool)
        self.linear: Array | None = None  # added to the linear term
        self.constant = 0.0
        # x[gone] = definition · x + shift[gone], where the terms that stay still read it.
        self.definition: LinOp | None = None
        self.shift: Array | None = None
        self._added: list[tuple[Term, Array, Array]] = []

    def add(
        self, function_of: Callable[[Array], Function], rows: Array, scale: Array, offset: Array
    ) -> None:
        """Add φ(scale ∘ A[rows] x + offset). `function_of` gives φ on some places in `rows`."""
        for operator, at in self.table.maps(rows, scale):
            sources = Deferred(partial(self.table.ids.sources, rows[at]))
            term = Term(function_of(at), operator, offset[at], sources)
            self._added.append((term, rows[at], scale[at]))

    def remove(self, entries: Array) -> None:
        """Take these entries out, with their own bounds and squares."""
        self.gone[entries] = True
        self.gone_rows |= self.table.is_own & (self.table.readers(self.gone) > 0)

    def result(self) -> Model:
        """The model after the step. It is called once."""
        model, kept = self.table.model, ~self.gone
        terms = []
        for term, span in self.table.spans():
            if len(rows := np.flatnonzero(~self.gone_rows[span])):
                terms.append(term_rows(term, rows))
        terms += [term for term, _, _ in self._added]
        linear = _added(model.linear, self.linear)
        change = Change(kept)
        if self.shift is not None:
            terms = [self._shifted(term, self.shift) for term in terms]
            self.constant += 0.0 if linear is None else float(linear @ self.shift)
        if self.definition is not None:
            if linear is not None and linear[self.gone].any():
                prices = linear[self.gone]
                sizes = np.abs(linear) + np.sqrt(self.definition.column_squares(prices**2))
                linear = linear + self.definition.rmatvec(prices)
                linear[np.abs(linear) <= CANCELLED * sizes] = 0.0
            change.defined = change.applied(self.definition)
        terms = [replace(term, operator=change.applied(term.operator)) for term in terms]
        linear = linear[kept] if linear is not None and linear[kept].any() else None
        constant = model.constant + self.constant
        facts = partial(EntryFacts, *[fact[kept] for fact in self.table.facts])
        return Model(change.size, terms, linear, constant, facts)

    def repeated(self, model: Model, result: Model) -> tuple[Step, Model] | None:
        """This step and its `result` for a model with other offsets and another linear term.

        None if the step has used one of the numbers that changed.
        """
        table = self.table
        offset = np.concatenate([term.offset for term in model.terms])
        moved, linear = offset != table.offset, result.linear
        if (moved & self._used_rows).any():
            return None
        new, old = (
            np.zeros(table.size) if m.linear is None else m.linear for m in (model, table.model)
        )
        if (new != old).any():
            if (new != old)[self.gone].any() or self.linear is not None or self.definition:
                return None
            linear = new[~self.gone] if new[~self.gone].any() else None
        terms, done = list(result.terms), 0
        moved, kept = moved[~self.gone_rows], offset[~self.gone_rows]
        for i, term in enumerate(terms[: len(terms) - len(self._added)]):
            span = slice(done, done := done + term.function.size)
            terms[i] = replace(term, offset=np.where(moved[span], kept[span], term.offset))
        step = copy(self)
        step.table = copy(table)  # what `fill` and `share` look up in it has not changed
        step.table.model, step.table.offset = model, offset
        constant = model.constant + self.constant
        return step, result._replace(terms=terms, linear=linear, constant=constant)

    @cached_property
    def _used_rows(self) -> Array:
        """Mask of the rows whose offsets went into the step."""
        table = self.table
        used = self.gone_rows | (self.reads_bounds & (table.kinds == LIMIT))
        return (
            used if self.shift is None else used | table.is_opaque | (table.readers(self.gone) > 0)
        )

    @staticmethod
    def _shifted(term: Term, shift: Array) -> Term:
        return replace(term, offset=cancelled(term.offset, term.operator.matvec(shift)))

    def values(self, x: Array) -> Array:
        """The x before the step, given the one after."""
        full = np.zeros(self.table.size)
        full[~self.gone] = x
        self.fill(full)
        return full

    def multipliers(self, x: Array, y: Array) -> Array:
        """Those of the rough rows before the step, given its x and those of the rows after."""
        full, done = np.zeros(self.table.height), int((~self.gone_rows).sum())
        full[~self.gone_rows] = y[:done]
        rest = np.where(self.gone, 0.0, x)
        for term, rows, scale in self._added:
            own = y[done : (done := done + len(rows))]
            if term.function.is_smooth:
                own = term.function.gradient(term.argument(rest))
            full[rows] += scale * own
        self.share(x, full)
        return full

    def fill(self, x: Array) -> None:
        """Write the entries that left into x, which is zero there."""

    def share(self, x: Array, y: Array) -> None:
        """Complete y on the rows that left. It has what the added terms exert through them."""

    def press_bounds(self, entries: Array, force: Array, y: Array) -> None:
        """Let the entries' tightest bounds balance a force on them, where they can."""
        bounds = self.table.bounds
        rows = np.where(force > 0, bounds.lower_rows[entries], bounds.upper_rows[entries])
        held = rows >= 0
        y[rows[held]] = -force[held] / self.table.coefficients(rows[held])


def cancelled(first: Array, second: Array) -> Array:
    """first + second, with exact zeros where they cancel up to rounding."""
    total = first + second
    return np.where(np.abs(total) <= ROUNDING * np.abs(first), 0.0, total)


def _added(first: Array | None, second: Array | None) -> Array | None:
    if first is None or second is None:
        return second if first is None else first
    return cancelled(first, second)  # a slope left by rounding would make the model unbounded
