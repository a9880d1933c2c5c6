"""Put into words which terms overlap, what was fused, and what had to leave g."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from proxmodel.canonicalize.notes import Note, Overlap
from proxmodel.composite import Function, Term
from proxmodel.functions import GroupNorm, Piecewise
from proxmodel.functions.partition import distinct
from proxmodel.linops import Array

_MAX_NAMES = 3


def names(sources: Sequence[Any], otherwise: str) -> str:
    """The first few sources as the user wrote them, in braces if there are several."""
    shown = ", ".join(str(source) for source in sources[:_MAX_NAMES])
    more = len(sources) - _MAX_NAMES
    if len(sources) <= 1:
        return shown or otherwise
    return f"{{{shown} and {more} more}}" if more > 0 else f"{{{shown}}}"


def overlap_note(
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


def coupled_notes(term: Term, is_partial: bool, was_candidate: bool) -> list[Note]:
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
