"""The proved rules by which several terms on one block share one exact prox.

budget + entrywise      The multiplier of the linear constraint only shifts the entrywise prox.
consensus + entrywise   The terms add up to one function of the common value.
norm + homogeneous      A norm's prox keeps signs and zeros, and the subgradient of a positively
                        homogeneous entrywise term depends on nothing else.
chain + uniform         One monotone map of every entry keeps ties and order, and the chain's
                        subgradient depends on nothing else. With slopes it needs a tied metric.
nested groups           In a tied metric an outer group's prox only rescales an inner group.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from proxmodel.canonicalize.candidates import Part
from proxmodel.canonicalize.recognize import NORMS
from proxmodel.canonicalize.rows import uncrossed
from proxmodel.composite import Function
from proxmodel.functions import (
    Affine,
    Budget,
    Chain,
    Consensus,
    Fused,
    GroupNorm,
    Piecewise,
    SparseGroupNorm,
)
from proxmodel.functions.fused import Stage
from proxmodel.functions.partition import Partition
from proxmodel.linops import Array

ALONE = "no other non-smooth term reads these entries"
ENTRYWISE = "each entry has a function of its own, so the prox is taken entry by entry"
_BUDGET = "the linear constraint's multiplier only shifts the entrywise prox, so one root gives it"
_CONSENSUS = "on equal entries, the entrywise terms add up to one function of the common value"
_SIGNS = (
    "the entrywise term is positively homogeneous and the second prox keeps signs and zeros, "
    "so the two proxes compose"
)
_ORDER = (
    "the entrywise term is the same along each chain, so its prox keeps ties and order and "
    "the two proxes compose"
)
_NESTED = "the groups are nested, so their proxes compose from the inside out in a tied metric"
_IDENTICAL = "norms of the same group add their weights"


@dataclass(frozen=True, eq=False)
class Fusion:
    """A part with the entrywise terms on its entries, as one function of x[index]."""

    function: Function
    index: Array
    part: Part
    reason: str
    # Of the forces of the stages that are not entrywise, laid end to end, the part gets
    # forces[source] * share. None stands for all of them, whole.
    source: Array | None = None
    share: Array | None = None


def keeps_signs(function: Function) -> bool:
    """Whether the prox multiplies each entry by a nonnegative factor."""
    if isinstance(function, Affine):
        return isinstance(function.inner, NORMS) and not function.centre.any()
    return isinstance(function, NORMS)


def clashes(part: Part, entrywise: Piecewise) -> Array:
    """Mask of the part's entries at which no rule fuses it with `entrywise`, a function of x."""
    function, index, blocks = part.function, part.index, part.blocks
    if isinstance(function, Budget | Consensus):
        return np.zeros(len(index), bool)
    if keeps_signs(function):
        return ~entrywise.homogeneous_entries[index]
    if isinstance(function, Chain):
        table = entrywise.table[:, index]
        differs = (table != table[:, blocks.members[blocks.labels]]).any(0)
        return blocks.any(differs)[blocks.labels]
    return (entrywise.sloped_entries | entrywise.bounded_entries)[index]


def fuse(part: Part, entrywise: Piecewise | None, parents: Array | None = None) -> Fusion:
    """The part plus `entrywise`, which it does not clash with. `parents` nests its groups."""
    function, index = part.function, part.index
    if parents is not None:
        return _nest(part, entrywise, parents)
    own = _on(entrywise, index)
    if own is None:
        return Fusion(function, index, part, ALONE)
    if isinstance(function, Budget):
        return Fusion(function.with_entrywise(own), index, part, _BUDGET)
    if isinstance(function, Consensus):
        shared = uncrossed(own.collected(function.labels, function.blocks.count))
        return Fusion(Consensus(function.labels, shared), index, part, _CONSENSUS)
    if isinstance(function, GroupNorm):
        return Fusion(SparseGroupNorm(own, function), index, part, _SIGNS)
    every = np.arange(len(index))
    stages = [Stage(function, every), Stage(own, every)]
    if isinstance(function, Chain):
        ties = _ties(part.blocks, part.blocks.any(own.sloped_entries))
        return Fusion(Fused(len(index), stages, ties), index, part, _ORDER)
    return Fusion(Fused(len(index), stages[::-1]), index, part, _SIGNS)


def _on(entrywise: Piecewise | None, index: Array) -> Piecewise | None:
    """The entrywise function of x[index]; None if it is zero there."""
    own = entrywise and entrywise.restrict(index)
    return own if own and (own.is_sloped or own.is_bounded) else None


def _ties(blocks: Partition, tied: Array) -> Array | None:
    """Labels that tie the metric within the marked blocks only."""
    if not tied.any():
        return None
    labels = blocks.labels
    keys = np.where(tied[labels], labels, blocks.count + np.arange(len(labels)))
    return np.unique(keys, return_inverse=True)[1]


def _nest(part: Part, entrywise: Piecewise | None, parents: Array) -> Fusion:
    """A forest of groups, in which parents[j] is the smallest other group around j, or -1."""
    assert isinstance(part.function, GroupNorm)
    labels, sizes, weights = part.blocks.labels, part.blocks.sizes, part.function.weights
    leader, root = np.arange(len(parents)), np.arange(len(parents))
    depth, children = np.zeros(len(parents), np.intp), np.flatnonzero(parents >= 0)
    for child in children[np.argsort(-sizes[children], kind="stable")]:
        parent = parents[child]
        is_same = sizes[parent] == sizes[child]
        leader[child] = leader[parent] if is_same else child
        depth[child], root[child] = depth[parent] + (not is_same), root[parent]
    totals = np.bincount(leader, weights, len(leader))

    leads = leader[labels] == labels
    outermost = np.flatnonzero(leads & (depth[labels] == 0))
    index = part.index[outermost]
    position = np.zeros(index.max() + 1, np.intp)
    position[index] = np.arange(len(index))
    stages, source, done = [], np.zeros(len(labels), np.intp), 0
    slot = np.zeros(len(index), np.intp)
    for level in range(depth.max(), -1, -1):
        here = depth[labels] == level
        entries = np.flatnonzero(here & leads)
        groups, local = part.blocks.take(entries)
        stages.append(Stage(GroupNorm(local, totals[groups]), position[part.index[entries]]))
        slot[stages[-1].entries] = done + np.arange(len(entries))
        source[here], done = slot[position[part.index[here]]], done + len(entries)
    share, own = (weights / totals[leader])[labels], _on(entrywise, index)

    function, reason = stages[0].function, _IDENTICAL
    if len(stages) > 1:
        first = [] if own is None else [Stage(own, np.arange(len(index)))]
        has_children = np.bincount(root, depth > 0, len(root)) > 0
        ties = _ties(Partition(labels[outermost], len(root)), has_children)
        function, reason = Fused(len(index), first + stages, ties), _NESTED
    elif own is not None and isinstance(function, GroupNorm):
        function = SparseGroupNorm(own, function)
    return Fusion(
        function, index, part, reason if own is None else f"{reason}; {_SIGNS}", source, share
    )
