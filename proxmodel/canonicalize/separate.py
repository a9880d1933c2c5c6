"""Check block-separability, and choose what stays in g where it fails.

The prox of a sum is taken block by block exactly when its terms read disjoint entries. So the
terms go into a graph whose edges are shared entries. A node that stands alone is a block. In a
larger component, terms are fused where a rule allows, and the cheapest of the rest leave g.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from proxmodel.canonicalize.candidates import Part
from proxmodel.canonicalize.fuse import Fusion, clashes, fuse, keeps_signs
from proxmodel.canonicalize.rows import Bundle
from proxmodel.composite import Function
from proxmodel.functions import Affine, Budget, Consensus, GroupNorm
from proxmodel.functions.epigraph import Epigraph
from proxmodel.functions.partition import Partition, distinct
from proxmodel.functions.reordered import Reordered
from proxmodel.functions.spectral import Spectral, Triangle
from proxmodel.linops import Array

# What it is worth, per entry, to keep a term in g. A constraint there holds exactly, so any
# constraint outweighs any penalty. Next come the penalties that give exact zeros.
_MATRIX_SET, _CONSENSUS, _BUDGET, _BOUND, _OTHER_SET, _EPIGRAPH = 7.0, 6.0, 5.0, 4.0, 3.0, 1e-3
_GROUP, _KINK, _OTHER_PENALTY = 3e-9, 2e-9, 1e-9


class Edge(NamedTuple):
    """Two nodes of the term graph, or one node twice, and the entries that they share."""

    first: int
    second: int
    entries: Array


class Separation(NamedTuple):
    """The disjoint pieces of g."""

    fusions: list[Fusion]
    entrywise: Bundle | None  # the single-entry rows that stay in g


def shares_entries(size: int, reads: Sequence[Array]) -> list[bool]:
    """For each node that reads those entries, whether it has an edge in the term graph."""
    if not reads:
        return []
    is_shared = np.bincount(np.concatenate(reads), minlength=size) > 1
    return [bool(is_shared[index].any()) for index in reads]


def term_graph(size: int, reads: Sequence[Array]) -> list[Edge]:
    """The edges between nodes that read those entries.

    A node is joined only to the last earlier reader of each entry, which connects the same
    components as an edge for every pair would.
    """
    edges, reader = [], np.full(size, -1)
    for node, index in enumerate(reads):
        earlier, order = reader[index], np.arange(len(index))
        reader[index] = order
        if (repeated := reader[index] != order).any():
            edges.append(Edge(node, node, index[repeated]))
        reader[index] = node
        if earlier.max(initial=-1) >= 0:
            others = distinct(earlier[earlier >= 0]).tolist()
            edges += [Edge(other, node, index[earlier == other]) for other in others]
    return edges


def worth(function: Function) -> float:
    """How much it matters, per entry, that the function stays in g."""
    inner = function
    while isinstance(inner, Affine | Reordered):
        inner = inner.inner
    if not function.is_indicator:
        return _GROUP if isinstance(inner, GroupNorm | Spectral | Triangle) else _OTHER_PENALTY
    if isinstance(inner, Spectral | Triangle):
        return _MATRIX_SET
    if isinstance(inner, Consensus | Budget):
        return _CONSENSUS if isinstance(inner, Consensus) else _BUDGET
    return _EPIGRAPH if isinstance(inner, Epigraph) else _OTHER_SET


def separate(size: int, parts: Sequence[Part], entrywise: Bundle | None) -> Separation:
    """Admit the blocks of parts that meet other terms, the most valuable first."""
    taken, admitted = np.zeros(size, bool), []
    evicted = np.zeros(len(entrywise.rows) if entrywise else 0, bool)
    for part in sorted(parts, key=lambda part: -worth(part.function)):
        blocks, index = part.blocks, part.index
        kept, offending = ~blocks.any(taken[index]), None
        if entrywise and (clash := clashes(part, entrywise.total)).any():
            offending = _offending_rows(part, entrywise, index[clash], size)
            prices = offending * np.where(entrywise.each.bounded_entries, _BOUND, _KINK)
            price = blocks.sum(np.bincount(entrywise.owners, prices, size)[index])
            kept &= price < worth(part.function) * blocks.sizes
        kept, parents = _choose(blocks, index, kept, size, isinstance(part.function, GroupNorm))
        if not kept.any():
            continue
        part = part if kept.all() else part.take(kept)
        if entrywise and offending is not None:
            evicted |= offending & np.isin(entrywise.owners, part.index)
        taken[part.index] = True
        admitted.append((part, parents))
    if entrywise and evicted.any():
        rows = entrywise.rows.take(~evicted)
        entrywise = Bundle.of_entries(rows, size) if rows else None
    total = entrywise.total if entrywise else None
    return Separation([fuse(part, total, parents) for part, parents in admitted], entrywise)


def _offending_rows(part: Part, entrywise: Bundle, entries: Array, size: int) -> Array:
    """Mask of the single-entry rows that would have to leave for the part to fuse."""
    clash = np.zeros(size, bool)
    clash[entries] = True
    if keeps_signs(part.function):
        return clash[entrywise.owners] & ~entrywise.each.homogeneous_entries
    return clash[entrywise.owners]


def _choose(
    blocks: Partition, index: Array, kept: Array, size: int, may_nest: bool
) -> tuple[Array, Array | None]:
    """Thin the kept blocks until they are disjoint, or nested if they may be.

    Also returns, if any are nested, the parent of each block that is left.
    """
    labels = blocks.labels
    readers = np.bincount(index[kept[labels]], minlength=size)
    crowded = np.flatnonzero(kept & blocks.any(readers[index] > 1))
    if len(crowded) == 0:
        return kept, None
    if may_nest:
        crowded = crowded[np.argsort(-blocks.sizes[crowded], kind="stable")]
    by_block, stops = index[np.argsort(labels, kind="stable")], np.cumsum(blocks.sizes)
    innermost, parents, kept = np.full(size, -1), np.full(blocks.count, -1), kept.copy()
    ends = zip(crowded.tolist(), (stops - blocks.sizes)[crowded], stops[crowded], strict=True)
    for block, start, stop in ends:
        entries = by_block[start:stop]
        around = innermost[entries[0]]
        if (may_nest or around < 0) and (innermost[entries] == around).all():
            parents[block], innermost[entries] = around, block
        else:
            kept[block] = False
    if parents.max() < 0:
        return kept, None
    return kept, np.where(parents < 0, -1, (np.cumsum(kept) - 1)[parents])[kept]
