"""Decide the fate of every row of the non-smooth terms: into a block of g, or coupled."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from proxmodel.canonicalize.candidates import BudgetPart, Part, TermPart
from proxmodel.canonicalize.contradictions import (
    Contradiction,
    Describe,
    crossed_bounds,
    false_constant,
    negative_radius,
    part_against_bounds,
    worst,
)
from proxmodel.canonicalize.fuse import ALONE, ENTRYWISE, Fusion, fuse
from proxmodel.canonicalize.merge import members_of, sources_of, term_rows
from proxmodel.canonicalize.notes import Deferred
from proxmodel.canonicalize.recognize import (
    idle_rows,
    implied_bounds,
    in_general_systems,
    recognize_rows,
    recognize_term,
)
from proxmodel.canonicalize.reuse import have_same_maps, is_same_function
from proxmodel.canonicalize.rows import Bundle, Pattern, Rows, read_pattern
from proxmodel.canonicalize.separate import separate, shares_entries
from proxmodel.composite import Block, Function, Term
from proxmodel.functions import GroupNorm, Piecewise
from proxmodel.functions.partition import distinct
from proxmodel.linops import Array

_MAX_KINKS = 8  # on one entry, where a table with room for more on every entry would be too large


class RowIds:
    """Numbers the rows of some terms one after another, and knows where each came from."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = terms
        self.starts = [0, *accumulate(term.function.size for term in terms)]
        self.of_terms = [np.arange(*ends) for ends in pairwise(self.starts)]

    def terms_of(self, ids: Array) -> Array:
        """The position of each row's term."""
        return np.searchsorted(self.starts, ids, side="right") - 1

    def systems(self) -> Array:
        """For each row, a number that it shares with the rest of its written term."""
        count = len(self.terms)
        return np.concatenate([count * members_of(term) + i for i, term in enumerate(self.terms)])

    def sources(self, *ids: Array) -> Sequence[Any]:
        """The parts of the model that these rows came from."""
        rows = np.concatenate(ids)
        owners = self.terms_of(rows)
        found = [
            sources_of(self.terms[term], rows[owners == term] - self.starts[term])
            for term in distinct(owners).tolist()
        ]
        return found[0] if len(found) == 1 else [source for part in found for source in part]


class Sorter:
    """Finds `blocks` and `coupled` terms, and keeps the record that maps multipliers back."""

    def __init__(self, size: int, terms: Sequence[Term], describe: Describe) -> None:
        self.size, self.given, self.describe = size, terms, describe
        self.ids = RowIds(terms)
        self.parts: list[Part] = []
        self.fusions: list[Fusion] = []
        self.entrywise: Bundle | None = None  # the single-entry rows that stay in g
        self.contradiction: Contradiction | None = None
        self.absorbed, self.recognized = np.zeros((2, self.ids.starts[-1]), bool)
        self.duals, self.levels = np.zeros((2, self.ids.starts[-1]))
        self._recognize_blocks()
        singles = self._recognize_rows()
        self.implied = np.zeros(0, np.intp)  # the last rows are bounds that these rows imply
        if singles := singles + self._implied_bounds(singles):
            self.entrywise = Bundle.of_entries(Rows.join(singles), size)
            self.recognized[self.entrywise.rows.ids] = True
        self.singles = self.entrywise  # before any had to leave g
        self._check_bounds()
        self._separate()
        self.blocks = self._blocks()
        self.coupled, self.coupled_ids = self._leftovers()

    @property
    def constant(self) -> float:
        """What the absorbed rows add to the objective, beyond their part in g."""
        return float(self.levels[self.absorbed].sum())

    def _contradict(self, found: Contradiction | None) -> None:
        self.contradiction = worst(self.contradiction, found)

    def _recognize_blocks(self) -> None:
        """Find the candidates for g among the terms that are not entrywise."""
        for term, ids in zip(self.given, self.ids.of_terms, strict=True):
            if isinstance(term.function, Piecewise) or not term.function.size:
                continue
            self._contradict(negative_radius(term.function))
            if (pattern := read_pattern(term.operator)) is not None:
                self.absorbed[ids] = idle = idle_rows(term, pattern)
                self.parts += recognize_term(term, pattern, ids, idle)
        self.parts = _pool_groups(self.parts)

    def _recognize_rows(self) -> list[Rows]:
        """Find the candidates for g among the entrywise rows, and return those on one entry."""
        tables = []
        for term, ids in zip(self.ids.terms, self.ids.of_terms, strict=True):
            function = term.function
            if isinstance(function, Piecewise) and (pattern := read_pattern(term.operator)):
                if function.level.any():
                    self.levels[ids], function = function.level, Piecewise(function.table.copy())
                    function.level[:] = 0.0
                tables.append(Rows(ids, function, term.offset, pattern))
        if not tables:
            return []
        rows = Rows.join(tables)
        function = rows.function
        counts = rows.pattern.counts * (function.sloped_entries | function.bounded_entries)
        if not counts.all():
            fixed = rows.take(counts == 0)
            self._contradict(false_constant(fixed, np.abs(rows.offset).max(), self.ids.sources))
            self.absorbed[fixed.ids] = True
            self.levels[fixed.ids] += fixed.function.values(fixed.offset)
            self.duals[fixed.ids] = np.clip(0.0, *fixed.function.subdifferential(fixed.offset))
        if (is_mixed := counts > 1).any():
            is_mixed &= ~in_general_systems(rows, lambda: self.ids.systems()[rows.ids])
        if is_mixed.any():
            is_limited = np.zeros(self.size, bool)
            is_limited[rows.pattern.columns[rows.pattern.starts[counts == 1]]] = True
            self.parts += recognize_rows(rows.take(is_mixed), is_limited)
        if not (counts == 1).any():
            return []
        singles = _within_table_limit(rows.take(counts == 1), self.size)
        return [singles] if singles else []

    def _implied_bounds(self, singles: list[Rows]) -> list[Rows]:
        """A coupled constraint holds only to tolerance, but its atom's domain must hold exactly."""
        pairs = zip(map(implied_bounds, self.given), self.ids.of_terms, strict=True)
        if not (extra := [(found[0], ids[found[1]]) for found, ids in pairs if found]):
            return []
        in_g = np.zeros(len(self.absorbed), bool)
        reads = [part.index for part in self.parts] + [rows.pattern.columns for rows in singles]
        for part, is_crowded in zip(self.parts, shares_entries(self.size, reads), strict=False):
            in_g[part.ids] = not is_crowded
        bounds: list[Any] = []
        for term, ids in extra:
            if len(needed := np.flatnonzero(~in_g[ids])):
                bounds.append(term_rows(term, needed))
                self.implied = np.append(self.implied, ids[needed])
        self.ids = RowIds([*self.given, *bounds])
        for name in ("absorbed", "recognized", "duals", "levels"):
            old = getattr(self, name)
            setattr(self, name, np.append(old, np.zeros(len(self.implied), old.dtype)))
        return [
            Rows(ids, term.function, term.offset, Pattern.of_gather(term.operator))
            for term, ids in zip(bounds, self.ids.of_terms[len(self.given) :], strict=True)
        ]

    def _check_bounds(self) -> None:
        total = None
        if self.singles is not None:
            total, as_written = self.singles.total, self.singles.as_written
            self._contradict(crossed_bounds(as_written, lambda j: self.describe(np.array([j]))))
        for part in self.parts:
            self.recognized[part.ids] = True
            self._contradict(part_against_bounds(part, total, self.describe))

    def _separate(self) -> None:
        reads = [part.index for part in self.parts]
        reads += [self.entrywise.owners] if self.entrywise and reads else []
        pairs = list(zip(self.parts, shares_entries(self.size, reads), strict=False))
        self.fusions = [fuse(part, None) for part, is_crowded in pairs if not is_crowded]
        if meeting := [part for part, is_crowded in pairs if is_crowded]:
            fusions, self.entrywise = separate(self.size, meeting, self.entrywise)
            self.fusions += fusions
        if self.entrywise is not None:
            self.absorbed[self.entrywise.rows.ids] = True
        for fusion in self.fusions:
            self.absorbed[fusion.part.ids] = True

    def _blocks(self) -> list[Block]:
        """The blocks of g."""
        entrywise, none = self.entrywise, np.zeros(0, np.intp)
        ids, owners = (entrywise.rows.ids, entrywise.owners) if entrywise else (none, none)
        fused_in = np.full(self.size, -1)
        for position, fusion in enumerate(self.fusions):
            fused_in[fusion.index] = position
        places, self.unbatched = fused_in[owners], list[Block]()
        for position, fusion in enumerate(self.fusions):
            beside = none if fusion.reason == ALONE else ids[places == position]
            sources = Deferred(partial(self.ids.sources, fusion.part.ids, beside))
            self.unbatched.append(Block(fusion.function, fusion.index, sources, fusion.reason))
        if entrywise and (loose := places < 0).any():
            index = distinct(owners[loose])
            function = entrywise.total
            function = function if len(index) == self.size else function.restrict(index)
            sources = Deferred(partial(self.ids.sources, ids[loose]))
            self.unbatched.insert(0, Block(function, index, sources, ENTRYWISE))
        return _batched(self.unbatched)

    def _leftovers(self) -> tuple[list[Term], list[Array]]:
        """The coupled terms, and their rows."""
        coupled, coupled_ids = list[Term](), []
        for term, ids in zip(self.ids.terms, self.ids.of_terms, strict=True):
            if len(rows := np.flatnonzero(~self.absorbed[ids])):
                coupled.append(term_rows(term, rows))
                coupled_ids.append(ids[rows])
        return coupled, coupled_ids

    def with_offsets_of(self, terms: Sequence[Term]) -> Sorter | None:
        """The same decisions for terms that differ in offsets alone; None if those could matter."""
        if self.contradiction or len(self.implied) or not have_same_maps(terms, self.given):
            return None
        pairs = list(zip(terms, self.given, strict=True))
        if not all(is_same_function(new.function, old.function) for new, old in pairs):
            return None
        moved = np.concatenate([new.offset != old.offset for new, old in pairs])
        if not moved.any():
            return self
        if (moved & ~self._indifferent_rows()).any():
            return None
        sorter, offset = copy(self), np.concatenate([term.offset for term in terms])
        sorter.given = terms
        if self.singles is not None and moved[self.singles.rows.ids].any():
            rows = replace(self.singles.rows, offset=offset[self.singles.rows.ids])
            sorter.singles = sorter.entrywise = Bundle.of_entries(rows, self.size)
            if sorter.singles.total is not sorter.singles.as_written:
                return None
            sorter.blocks = sorter._blocks()
        sorter.parts = [
            part.with_offsets(offset[part.ids])
            if isinstance(part, BudgetPart) and moved[part.ids].any()
            else part
            for part in self.parts
        ]
        total = None if sorter.singles is None else sorter.singles.total
        for part, old in zip(sorter.parts, self.parts, strict=True):
            if part is not old and part_against_bounds(part, total, self.describe):
                return None
        sorter.coupled = [
            replace(term, offset=offset[ids]) if moved[ids].any() else term
            for term, ids in zip(self.coupled, self.coupled_ids, strict=True)
        ]
        return sorter

    def _indifferent_rows(self) -> Array:
        """Mask of the rows whose fate no offset changes."""
        mask = ~(self.absorbed | self.recognized)
        for part in self.parts:
            if isinstance(part, BudgetPart):  # two sides of one sum may close up to an equation
                mask[part.ids] = ~self.absorbed[part.ids] & part.is_single
        for term, ids in zip(self.given, self.ids.of_terms, strict=True):
            if (pattern := read_pattern(term.operator)) is not None:
                # With no offset, a difference is a link of a chain, and an empty row is idle.
                mask[ids] &= pattern.counts > (2 if isinstance(term.function, Piecewise) else 0)
        if self.singles is not None and self.singles is self.entrywise:
            in_part = np.zeros(self.size, bool)
            for part in self.parts:
                in_part[part.index] = True
            mask[self.singles.rows.ids] = ~in_part[self.singles.owners]
        return mask


def _within_table_limit(rows: Rows, size: int) -> Rows:
    """The single-entry rows, less the penalties of any entry with a great many of them."""
    sloped, columns = rows.function.sloped_entries, rows.pattern.columns
    kinks = np.bincount(columns, sloped)
    if kinks.max() * size <= _MAX_KINKS * (len(rows) + size) + 100_000:
        return rows
    return rows.take(~sloped | (kinks[columns] <= _MAX_KINKS))


def _pool_groups(parts: Sequence[Part]) -> list[Part]:
    """All plain group norms as one part, so that they can be nested."""
    groups: list[Any] = [part for part in parts if isinstance(part.function, GroupNorm)]
    if len(groups) <= 1:
        return list(parts)
    function = GroupNorm.concatenate([part.function for part in groups])
    index, ids, scale = [
        np.concatenate([getattr(part, field) for part in groups])
        for field in ("index", "ids", "scale")
    ]
    others = [part for part in parts if not isinstance(part.function, GroupNorm)]
    return [TermPart(function, index, function.labels, ids, scale), *others]


def _batched(blocks: Sequence[Block]) -> list[Block]:
    """Blocks of one kind as one block, so that one vectorised call serves them all."""
    batches: dict[Any, list[Block]] = {}
    for position, block in enumerate(blocks):
        batches.setdefault(block.function.kind or position, []).append(block)
    return [batch[0] if len(batch) == 1 else _joined(batch) for batch in batches.values()]


def _joined(blocks: Sequence[Block]) -> Block:
    function: Function = blocks[0].function.concatenate([block.function for block in blocks])
    sources = Deferred(lambda: [source for block in blocks for source in block.sources])
    reason = "; ".join(dict.fromkeys(block.reason for block in blocks))
    return Block(function, np.concatenate([block.index for block in blocks]), sources, reason)
