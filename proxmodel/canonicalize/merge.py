"""Merge like terms, so that a model built in a loop costs what its vectorised form costs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from proxmodel import linops
from proxmodel.composite import Term
from proxmodel.linops import Array, Coordinates, Gather


def merge_terms(terms: Sequence[Term]) -> tuple[list[Term], list[tuple[int, slice]]]:
    """The merged terms, and for each given term the one that holds it and its rows there.

    Terms on plain entries of x stay apart from those on general maps, and constraints from
    penalties, because they play different roles. Large data is never stacked.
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
        merged.append(_joined([terms[i] for i in members]))
    return merged, places


def _joined(terms: list[Term]) -> Term:
    if len(terms) == 1:
        return terms[0]
    return Term(
        type(terms[0].function).concatenate([term.function for term in terms]),
        linops.stack([term.operator for term in terms]),
        np.concatenate([term.offset for term in terms]),
        MergedSources.of(terms),
    )


class MergedSources(tuple[Any, ...]):
    """The sources of a merged term, which still know their own rows."""

    members: list[Sequence[Any]]
    stops: Array

    @classmethod
    def of(cls, terms: Sequence[Term]) -> MergedSources:
        """The sources of these terms, laid end to end."""
        merged = cls(dict.fromkeys(source for term in terms for source in term.sources))
        merged.members = [term.sources for term in terms]
        merged.stops = np.cumsum([term.function.size for term in terms])
        return merged


def sources_of(term: Term, rows: Array) -> Sequence[Any]:
    """The parts of the model that these rows of the term came from."""
    sources = term.sources
    if not isinstance(sources, MergedSources) or len(rows) == term.function.size:
        return sources
    used = np.unique(np.searchsorted(sources.stops, rows, side="right")).tolist()
    return tuple(dict.fromkeys(source for member in used for source in sources.members[member]))
