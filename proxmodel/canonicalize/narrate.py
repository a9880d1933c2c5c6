"""Put into words which terms overlap, what was fused, and what had to leave g."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from proxmodel.canonicalize.fuse import ALONE, ENTRYWISE
from proxmodel.canonicalize.notes import Note, Overlap
from proxmodel.canonicalize.separate import term_graph
from proxmodel.canonicalize.sorter import Sorter
from proxmodel.composite import Function, Term
from proxmodel.functions import GroupNorm, Piecewise
from proxmodel.functions.partition import distinct
from proxmodel.linops import Array

_MAX_NAMES = 3
_MAX_NOTES = 12  # of each kind


def sorting_notes(sorter: Sorter) -> list[Note]:
    """The edges of the term graph, then the fusions, then why each coupled term is so."""
    notes, ids = _edge_notes(sorter), sorter.ids
    fused = [block for block in sorter.unbatched if block.reason not in (ALONE, ENTRYWISE)]
    for block in fused[:_MAX_NOTES]:
        text = f"{names(block.sources, 'The terms')} fuse ({block.function.name}): {block.reason}."
        notes.append(Note("fuse", text, block.sources))
    for term, rows in zip(sorter.coupled[:_MAX_NOTES], sorter.coupled_ids, strict=False):
        whole = ids.of_terms[ids.terms_of(rows[:1])[0]]
        is_partial = bool(set(term.sources) & set(ids.sources(whole[sorter.absorbed[whole]])))
        notes += _coupled_notes(term, is_partial, bool(sorter.recognized[rows].any()))
    return notes


def _edge_notes(sorter: Sorter) -> list[Note]:
    nodes, notes = [(part.ids, part.index) for part in sorter.parts], []
    if sorter.singles is not None:
        ids, owners = sorter.singles.rows.ids, sorter.singles.owners
        cuts = np.flatnonzero(np.diff(sorter.ids.terms_of(ids))) + 1
        nodes += zip(np.split(ids, cuts), np.split(owners, cuts), strict=True)
    edges = term_graph(sorter.size, [index for _, index in nodes])
    for first, second, entries in edges[:_MAX_NOTES]:
        ends = sorter.ids.sources(nodes[first][0]), sorter.ids.sources(nodes[second][0])
        if first == second:
            ends = ends[0], ends[0]
        elif len(nodes) > 2:  # an edge leaves out the entries that a node in between also reads
            entries = nodes[first][1][np.isin(nodes[first][1], nodes[second][1])]
        notes.append(_overlap_note(*ends, entries, sorter.describe))
    return notes


def names(sources: Sequence[Any], otherwise: str) -> str:
    """The first few sources as the user wrote them, in braces if there are several."""
    shown = ", ".join(str(source) for source in sources[:_MAX_NAMES])
    more = len(sources) - _MAX_NAMES
    if len(sources) <= 1:
        return shown or otherwise
    return f"{{{shown} and {more} more}}" if more > 0 else f"{{{shown}}}"


def _overlap_note(
    first: Sequence[Any], second: Sequence[Any], entries: Array, describe: Callable[[Array], str]
) -> Note:
    """An edge of the term graph."""
    entries = distinct(entries)
    if first is second:
        text = f"In {names(first, 'one term')}, several pieces read {describe(entries)}."
    else:
        text = (
            f"{names(first, 'One term')} and {names(second, 'another term')} "
            f"share {describe(entries)}."
        )
    sources = first if first is second else (*first, *second)
    return Note("separate", text, sources, Overlap(first, second, entries))


def _coupled_notes(term: Term, is_partial: bool, was_candidate: bool) -> list[Note]:
    """Why the term, or a part of its source, is coupled, and a faster spelling if one is known."""
    function, subject = term.function, names(term.sources, term.function.name)
    if is_partial:
        subject = f"{function.size} of the rows of {subject}"
    if was_candidate:
        why = (
            "no proved rule fuses it with the terms on the same entries, and g keeps "
            "constraints first and then the terms that give exact zeros"
        )
    else:
        why = "its argument mixes entries of x, so the prox of the whole has no closed form"
    notes = [Note("separate", f"Coupled: {subject}, because {why}.", term.sources)]
    if advice := _advice(function, was_candidate):
        notes.append(Note("advice", advice, term.sources))
    return notes


def _advice(function: Function, was_candidate: bool) -> str | None:
    if isinstance(function, GroupNorm):
        if was_candidate:
            return (
                "Groups that are disjoint or nested, with only sign constraints or ℓ1 beside "
                "them, have an exact prox and solve faster."
            )
        if function.blocks.count == 1:
            return (
                "If this norm measures a fit, sum_squares is smooth and solves faster. It gives "
                "the same solutions, at other values of the penalty weights."
            )
    if isinstance(function, Piecewise) and not function.is_bounded:
        if was_candidate:
            return (
                "An entrywise penalty fuses with a norm if its kink is at zero, and with total "
                "variation if it is the same for every entry."
            )
        return (
            "If a smooth loss would do, huber (for abs) or the square of pos (for a hinge) "
            "solves faster, though it is a different model."
        )
    return None
