"""Merge like terms, so that a model built in a loop costs what its vectorised form costs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from proxmodel import linops
from proxmodel.canonicalize.notes import Deferred
from proxmodel.canonicalize.reuse import have_same_maps
from proxmodel.canonicalize.rows import read_pattern
from proxmodel.composite import Function, Term
from proxmodel.linops import Array, Coordinates, Gather, LinOp


def merge_terms(
    terms: Sequence[Term], previous: Sequence[Term] = ()
) -> tuple[list[Term], list[tuple[int, slice]]]:
    """The merged terms, and for each given term the one that holds it and its rows there.

    Terms on plain entries of x stay apart from those on general maps, and constraints from
    penalties, because they play different roles. Large data is never stacked, and maps that one
    of the `previous` merged terms has stacked already are not stacked again.
    """
    groups: dict[Any, list[int]] = {}
    for i, term in enumerate(terms):
        function, operator = term.function, term.operator
        small = isinstance(operator, Gather | Coordinates) or operator.entries <= linops.SMALL
        kind = function.kind if small else None
        key = i if kind is None else (kind, function.is_indicator, isinstance(operator, Gather))
        groups.setdefault(key, []).append(i)
    merged: list[Term] = []
    places = [(0, slice(0))] * len(terms)
    for members in groups.values():
        row = 0
        for i in members:
            places[i] = len(merged), slice(row, row := row + terms[i].function.size)
        old = previous[len(merged)] if len(merged) < len(previous) else None
        merged.append(_joined([terms[i] for i in members], old))
    return merged, places


def _joined(terms: list[Term], old: Term | None) -> Term:
    if len(terms) == 1:
        return terms[0]
    if (
        old
        and isinstance(old.sources, MergedSources)
        and have_same_maps(terms, old.sources.members)
    ):
        operator = old.operator
    else:
        operator = linops.stack([term.operator for term in terms])
    return Term(
        type(terms[0].function).concatenate([term.function for term in terms]),
        operator,
        np.concatenate([term.offset for term in terms]),
        MergedSources(terms),
    )


class MergedSources(Deferred):
    """The sources of a merged term, which still know their own rows."""

    def __init__(self, members: Sequence[Term]) -> None:
        super().__init__(partial(_distinct_sources, members))
        self.members = members


class _RowSources(Deferred):
    """The sources of some rows of a term."""

    def __init__(self, term: Term, rows: Array) -> None:
        super().__init__(partial(sources_of, term, rows))
        self.term, self.rows = term, rows


def _distinct_sources(terms: Sequence[Term]) -> Sequence[Any]:
    return tuple(dict.fromkeys(source for term in terms for source in term.sources))


def sources_of(term: Term, rows: Array) -> Sequence[Any]:
    """The parts of the model that these rows of the term came from."""
    sources = term.sources
    if len(rows) < term.function.size and isinstance(sources, _RowSources):
        return sources_of(sources.term, sources.rows[rows])
    if len(rows) < term.function.size and isinstance(sources, MergedSources):
        return _distinct_sources([sources.members[i] for i in np.unique(members_of(term)[rows])])
    return sources


def members_of(term: Term) -> Array:
    """For each row, the number of the written term that it was merged from."""
    sources = term.sources
    if isinstance(sources, _RowSources):
        return members_of(sources.term)[sources.rows]
    members = sources.members if isinstance(sources, MergedSources) else [term]
    return np.arange(len(members)).repeat([member.function.size for member in members])


def term_rows(term: Term, rows: Array, function: Function | None = None) -> Term:
    """The term on some of its rows, in order. `function` stands in for its own restriction."""
    if len(rows) == term.function.size:
        return term if function is None else replace(term, function=function)
    function = function or term.function.restrict(rows)
    return Term(function, map_rows(term.operator, rows), term.offset[rows], _RowSources(term, rows))


def map_rows(operator: LinOp, rows: Array) -> LinOp:
    """The map A[rows], for sorted rows."""
    if isinstance(operator, Coordinates) and (pattern := read_pattern(operator)) is not None:
        mask = np.zeros(operator.shape[0], bool)
        mask[rows] = True
        return pattern.take(mask).as_map(operator.shape[1])
    return linops.compose(Gather(rows, operator.shape[0]), operator)
