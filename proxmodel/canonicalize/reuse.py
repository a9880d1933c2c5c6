"""Keep a map the very same object while its numbers stay the same.

Solvers tie their Gram matrices and factors to a map's identity, and so does the canonicalizer.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from proxmodel.composite import Function, Term
from proxmodel.functions import Ball, GroupNorm, Piecewise, Squares
from proxmodel.functions.epigraph import Epigraph
from proxmodel.linops import SMALL, Coordinates, Dense, Gather, LinOp, Sparse
from proxmodel.linops.lazy import Product, Stack, Sum


def with_old_maps(terms: Sequence[Term], old: Sequence[Term]) -> list[Term]:
    """The terms, each with the map of the old term in its place if the two are equal."""
    if len(terms) != len(old):
        return list(terms)
    return [
        replace(term, operator=before.operator)
        if term.operator is not before.operator and _is_same_map(term.operator, before.operator)
        else term
        for term, before in zip(terms, old, strict=True)
    ]


def have_same_maps(terms: Sequence[Term], old: Sequence[Term]) -> bool:
    """Whether each term has the very map of the old term in its place."""
    return len(terms) == len(old) and all(
        term.operator is before.operator for term, before in zip(terms, old, strict=True)
    )


def is_same_function(new: Function, old: Any) -> bool:
    """Whether they are plainly equal. A term gets a new function with each new offset."""
    if new is old or len({type(new), type(old)}) > 1:
        return new is old
    if isinstance(new, Piecewise):
        return np.array_equal(new.table, old.table)
    if isinstance(new, Squares):
        return np.array_equal(new.weights, old.weights)
    if isinstance(new, GroupNorm | Ball):
        return np.array_equal(new.labels, old.labels) and np.array_equal(new.weights, old.weights)
    return isinstance(new, Epigraph) and is_same_function(new.inner, old.inner)


def _is_same_map(new: LinOp, old: Any) -> bool:
    if new is old:
        return True
    if len({type(new), type(old)}) > 1 or new.shape != old.shape or new.entries != old.entries:
        return False
    if isinstance(new, Product):
        return _is_same_map(new.outer, old.outer) and _is_same_map(new.inner, old.inner)
    if isinstance(new, Sum | Stack):
        return len(new.parts) == len(old.parts) and all(map(_is_same_map, new.parts, old.parts))
    # Large data is borrowed, so its old numbers may have been overwritten: only identity counts.
    is_small_data = isinstance(new, Dense | Sparse) and new.entries <= SMALL
    if is_small_data or type(new) in (Gather, Coordinates):
        return all(map(np.array_equal, new.triplets(), old.triplets()))
    return False
