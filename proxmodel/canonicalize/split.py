"""From a list of terms to the composite form, and from its multipliers back to the terms.

Smooth terms go to f, where they may share entries freely. Of the other terms, every row is
either absorbed into a block of g or left as it was written, as a coupled term.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from proxmodel.canonicalize.candidates import Part, TermPart
from proxmodel.canonicalize.contradictions import (
    crossed_bounds,
    false_constant,
    negative_radius,
    part_against_bounds,
)
from proxmodel.canonicalize.fuse import ALONE, ENTRYWISE, Fusion, fuse
from proxmodel.canonicalize.merge import sources_of
from proxmodel.canonicalize.narrate import coupled_notes, names, overlap_note
from proxmodel.canonicalize.notes import Note
from proxmodel.canonicalize.recognize import (
    idle_rows,
    implied_bounds,
    recognize_rows,
    recognize_term,
)
from proxmodel.canonicalize.recover import recover
from proxmodel.canonicalize.rows import Bundle, Rows, read_pattern
from proxmodel.canonicalize.separate import separate, term_graph
from proxmodel.composite import Block, Composite, Function, Term
from proxmodel.functions import GroupNorm, Piecewise
from proxmodel.functions.partition import distinct
from proxmodel.linops import Array, Gather, compose

_MAX_NOTES = 12  # of each kind
_MAX_KINKS = 8  # on one entry, where a table with room for more on every entry would be too large


@dataclass(frozen=True, eq=False)
class Assembly:
    """A composite form, and the record that maps its multipliers back to the input terms."""

    composite: Composite
    spans: Sequence[slice | None]  # each input term's rows among all non-smooth rows
    coupled_ids: Sequence[Array] = ()
    fusions: Sequence[Fusion] = ()
    entrywise: Bundle | None = None
    fixed_duals: Array | None = None  # of the rows that x does not enter; None for a lone block
    implied: Array | None = None  # the last rows are bounds that these rows imply

    def subgradients(
        self, x: Array, block_subgradients: Sequence[Array], coupled_duals: Sequence[Array]
    ) -> list[Array | None]:
        """For each input term φ(Ax + b) that is not smooth, a y ∈ ∂φ(Ax + b); else None."""
        if self.fixed_duals is None:
            return [None if span is None else block_subgradients[0] for span in self.spans]
        duals, force = self.fixed_duals.copy(), np.zeros(len(x))
        for block, subgradient in zip(self.composite.blocks, block_subgradients, strict=True):
            force[block.index] = subgradient
        for ids, dual in zip(self.coupled_ids, coupled_duals, strict=True):
            duals[ids] = dual
        recover(x, force, self.fusions, self.entrywise, duals)
        if self.implied is not None:
            duals[self.implied] += duals[-len(self.implied) :]
        return [None if span is None else duals[span] for span in self.spans]


def assemble(
    size: int,
    terms: Sequence[Term],
    linear: Array | None,
    constant: float,
    describe: Callable[[Array], str],
) -> Assembly:
    """Write Σ terms + linearᵀx + constant as smooth f, block-separable g and coupled h."""
    smooth, others, spans, height = [], [], list[slice | None](), 0
    for term in terms:
        if term.function.is_smooth:
            smooth.append(term)
            spans.append(None)
        else:
            others.append(term)
            spans.append(slice(height, height := height + term.function.size))
    notes = []
    if smooth:
        text = "The smooth terms form f. They need only a gradient, so they may share entries."
        notes.append(Note("split", text, [source for term in smooth for source in term.sources]))
    if len(others) <= 1 and None not in (lone := [_as_block(term) for term in others]):
        blocks: Any = lone
        return Assembly(Composite(size, smooth, blocks, (), linear, constant, None, notes), spans)

    sorter, implied = _Sorter(size, others, describe), None
    # A coupled constraint holds only to tolerance, but the domain of its atom must hold exactly.
    pairs = zip(map(implied_bounds, sorter.coupled), sorter.coupled_ids, strict=True)
    if extra := [(found[0], ids[found[1]]) for found, ids in pairs if found]:
        sorter = _Sorter(size, others + [bounds for bounds, _ in extra], describe)
        implied = np.concatenate([ids for _, ids in extra])
    constant, notes = constant + sorter.constant, notes + sorter.notes
    composite = Composite(
        size, smooth, sorter.blocks, sorter.coupled, linear, constant, sorter.contradiction, notes
    )
    return Assembly(
        composite,
        spans,
        sorter.coupled_ids,
        sorter.fusions,
        sorter.entrywise,
        sorter.duals,
        implied,
    )


def _as_block(term: Term) -> Block | None:
    """A penalty on a plain slice of x, which needs no analysis when it is the only one."""
    function, operator = term.function, term.operator
    is_entrywise = isinstance(function, Piecewise) and not function.is_bounded
    if (
        (is_entrywise or isinstance(function, GroupNorm))
        and isinstance(operator, Gather)
        and operator.scale is None
        and operator.span is not None
        and not term.offset.any()
    ):
        return Block(function, operator.index, term.sources, ENTRYWISE if is_entrywise else ALONE)
    return None


class _Sorter:
    """Decides the fate of every row of the non-smooth terms."""

    def __init__(self, size: int, terms: Sequence[Term], describe: Callable[[Array], str]) -> None:
        self.size, self.terms, self.describe = size, terms, describe
        heights = [term.function.size for term in terms]
        self.term_of = np.repeat(np.arange(len(terms)), heights)
        self.ids = np.split(np.arange(len(self.term_of)), np.cumsum(heights[:-1], dtype=np.intp))
        self.absorbed = np.zeros(len(self.term_of), bool)
        self.recognized = np.zeros(len(self.term_of), bool)
        self.duals, self.levels = np.zeros(len(self.term_of)), np.zeros(len(self.term_of))
        self.parts: list[Part] = []
        self.fusions: list[Fusion] = []
        self.entrywise: Bundle | None = None
        self.notes: list[Note] = []
        self.contradiction: str | None = None
        self._recognize()
        self.blocks = self._separate()
        self.coupled, self.coupled_ids = self._leftovers()

    @property
    def constant(self) -> float:
        """What the absorbed rows add to the objective, beyond their part in g."""
        return float(self.levels[self.absorbed].sum())

    def _contradict(self, reason: str | None) -> None:
        self.contradiction = self.contradiction or reason

    def _sources(self, *ids: Array) -> Sequence[Any]:
        rows = np.concatenate(ids)
        owners = self.term_of[rows]
        found = [
            sources_of(self.terms[term], rows[owners == term] - self.ids[term][0])
            for term in distinct(owners).tolist()
        ]
        return found[0] if len(found) == 1 else [source for part in found for source in part]

    def _recognize(self) -> None:
        """Find the candidates for g."""
        tables = []
        for term, ids in zip(self.terms, self.ids, strict=True):
            function = term.function
            self._contradict(negative_radius(function))
            if (pattern := read_pattern(term.operator)) is None:
                continue
            if isinstance(function, Piecewise):
                if function.level.any():
                    self.levels[ids], function = function.level, Piecewise(function.table.copy())
                    function.level[:] = 0.0
                tables.append(Rows(ids, function, term.offset, pattern))
            elif function.size:
                self.absorbed[ids] = idle = idle_rows(term, pattern)
                self.parts += recognize_term(term, pattern, ids, idle)
        self.parts = _pool_groups(self.parts)
        if tables:
            self._recognize_rows(Rows.join(tables))
        total = self.entrywise.total if self.entrywise else None
        if total and total.is_bounded:
            self._contradict(crossed_bounds(total, self._entry_name))
        for part in self.parts:
            self.recognized[part.ids] = True
            if self.contradiction is None:
                self._contradict(part_against_bounds(part, total, self.describe))

    def _entry_name(self, entry: int) -> str:
        return self.describe(np.array([entry]))

    def _recognize_rows(self, rows: Rows) -> None:
        function = rows.function
        counts = rows.pattern.counts * (function.sloped_entries | function.bounded_entries)
        if not counts.all():
            fixed = rows.take(counts == 0)
            self._contradict(false_constant(fixed, np.abs(rows.offset).max()))
            self.absorbed[fixed.ids] = True
            self.levels[fixed.ids] += fixed.function.values(fixed.offset)
            self.duals[fixed.ids] = np.clip(0.0, *fixed.function.subdifferential(fixed.offset))
        if (counts > 1).any():
            self.parts += recognize_rows(rows.take(counts > 1), self.size)
        if (counts == 1).any() and (
            single := _within_table_limit(rows.take(counts == 1), self.size)
        ):
            self.entrywise = Bundle(
                single, single.pattern.values, single.pattern.columns, self.size
            )
            self.recognized[single.ids] = True

    def _separate(self) -> list[Block]:
        """The blocks of g."""
        crowded = self._find_overlaps()
        self.fusions = [fuse(part, None) for k, part in enumerate(self.parts) if k not in crowded]
        meeting = [part for k, part in enumerate(self.parts) if k in crowded]
        if meeting:
            fusions, self.entrywise = separate(self.size, meeting, self.entrywise)
            self.fusions += fusions
        blocks, entrywise = [], self.entrywise
        ids, owners = (
            (entrywise.rows.ids, entrywise.owners) if entrywise else (self.ids[0][:0],) * 2
        )
        self.absorbed[ids] = True
        fused_in = np.full(self.size, -1)
        for position, fusion in enumerate(self.fusions):
            self.absorbed[fusion.part.ids], fused_in[fusion.index] = True, position
        places = fused_in[owners]
        for position, fusion in enumerate(self.fusions):
            function, index, part, reason = (
                fusion.function,
                fusion.index,
                fusion.part,
                fusion.reason,
            )
            sources = self._sources(
                part.ids, ids[:0] if reason == ALONE else ids[places == position]
            )
            blocks.append(Block(function, index, sources, reason))
            if reason != ALONE and len(self.notes) < 2 * _MAX_NOTES:
                text = f"{names(sources, 'The terms')} fuse ({function.name}): {reason}."
                self.notes.append(Note("fuse", text, sources))
        if entrywise and (loose := places < 0).any():
            index = distinct(owners[loose])
            function = entrywise.total
            function = function if len(index) == self.size else function.restrict(index)
            blocks.insert(0, Block(function, index, self._sources(ids[loose]), ENTRYWISE))
        return _batched(blocks)

    def _find_overlaps(self) -> set[int]:
        """Note the edges of the term graph, and return the parts that do not stand alone."""
        nodes = [(part.ids, part.index) for part in self.parts]
        if self.entrywise is not None:
            ids, owners = self.entrywise.rows.ids, self.entrywise.owners
            cuts = np.flatnonzero(np.diff(self.term_of[ids])) + 1
            nodes += zip(np.split(ids, cuts), np.split(owners, cuts), strict=True)
        edges, crowded = term_graph(self.size, [index for _, index in nodes])
        for first, second, entries in edges[:_MAX_NOTES]:
            ends = self._sources(nodes[first][0]), self._sources(nodes[second][0])
            if first == second:
                ends = ends[0], ends[0]
            elif len(nodes) > 2:  # an edge leaves out the entries that a node in between also reads
                entries = nodes[first][1][np.isin(nodes[first][1], nodes[second][1])]
            self.notes.append(overlap_note(*ends, entries, self.describe))
        return crowded

    def _absorbed_sources(self, ids: Array) -> Sequence[Any]:
        absorbed = ids[self.absorbed[ids]]
        return self._sources(absorbed) if len(absorbed) else ()

    def _leftovers(self) -> tuple[list[Term], list[Array]]:
        """The coupled terms, and their rows."""
        coupled, coupled_ids = list[Term](), []
        for term, ids in zip(self.terms, self.ids, strict=True):
            rows = np.flatnonzero(~self.absorbed[ids])
            if len(rows) == 0:
                continue
            if len(rows) < len(ids):
                operator, sources = (
                    compose(Gather(rows, len(ids)), term.operator),
                    sources_of(term, rows),
                )
                term = Term(term.function.restrict(rows), operator, term.offset[rows], sources)
            if len(coupled) < _MAX_NOTES:
                is_partial = bool(set(term.sources) & set(self._absorbed_sources(ids)))
                self.notes += coupled_notes(
                    term, is_partial, bool(self.recognized[ids[rows]].any())
                )
            coupled.append(term)
            coupled_ids.append(ids[rows])
        return coupled, coupled_ids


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
    sources = [source for block in blocks for source in block.sources]
    reason = "; ".join(dict.fromkeys(block.reason for block in blocks))
    return Block(function, np.concatenate([block.index for block in blocks]), sources, reason)
