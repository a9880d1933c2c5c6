"""Split the subgradient of each block of g back among the terms that went into it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from proxmodel.canonicalize.fuse import Fusion
from proxmodel.canonicalize.rows import Bundle
from proxmodel.functions import Budget, Consensus, Fused, Piecewise, SparseGroupNorm
from proxmodel.functions.partition import Partition
from proxmodel.linops import Array

_SOFT = 1e-9  # of force over size: z keeps seven digits beside force/u, and its error hardly counts


def recover(
    x: Array, force: Array, fusions: Sequence[Fusion], entrywise: Bundle | None, duals: Array
) -> None:
    """Given force ∈ ∂g(x), write the share of every row that g absorbed into `duals`."""
    pointwise, leader = force.copy(), np.arange(len(x))
    equalities = [fusion for fusion in fusions if isinstance(fusion.function, Consensus)]
    for fusion in fusions:
        index, part = fusion.index, fusion.part
        if isinstance(fusion.function, Consensus):
            blocks = part.blocks
            leader[index] = index[blocks.members[blocks.labels]]
            pointwise[index] = blocks.sum(force[index])[blocks.labels]
        else:
            pointwise[index], own = _split(fusion, x[index], force[index])
            duals[part.ids] = part.duals(own)
    spent: Array = np.zeros(len(x))
    if entrywise is not None:
        rows, factors, owners = entrywise.rows, entrywise.factors, entrywise.owners
        pooled = Bundle(rows, factors, leader[owners], len(x)) if equalities else entrywise
        duals[rows.ids] = pooled.duals(pointwise)
        spent = np.bincount(owners, duals[rows.ids] * factors, len(x))
    for fusion in equalities:
        duals[fusion.part.ids] = fusion.part.duals((force - spent)[fusion.index])


def _split(fusion: Fusion, z: Array, force: Array) -> tuple[Array, Array]:
    """The entrywise terms' share of the force, and the part's.

    z is the prox of z + force/u, and running that prox shows what each stage contributes. Unlike
    a test of which constraints are active, this needs no tolerance on z.
    """
    function = fusion.function
    if isinstance(function, Budget):
        normal, is_equation = function.normal, function.floor == function.ceiling
        u = normal**2 * _soft_metric(normal * z, force / normal, function.blocks)  # in any units
        first = is_equation * function.multiplier(z, force)  # so the search starts near its end
        rest = force - first[function.labels] * normal
        multipliers = first + function.solve(z + rest / u, u)[1]
        return force - multipliers[function.labels] * normal, multipliers
    pointwise, own = np.zeros(len(z)), force
    if isinstance(function, SparseGroupNorm | Fused):
        blocks = (
            fusion.part.blocks if fusion.source is None else Partition(np.zeros(len(z), np.intp))
        )
        u, forces = _soft_metric(z, force, blocks), []
        point = z + force / u
        for stage, index in (function if isinstance(function, Fused) else function.staged).stages:
            before = point[index]
            point[index] = stage.prox(before, u[index])
            if isinstance(stage, Piecewise):
                pointwise[index] = u[index] * (before - point[index])
            else:
                forces.append(u[index] * (before - point[index]))
        own = np.concatenate(forces)
    return pointwise, own if fusion.source is None else own[fusion.source] * fusion.share


def _soft_metric(z: Array, force: Array, blocks: Partition) -> Array:
    """One value a block. An error δ in z moves the shares by uδ, so u is small."""
    top, bottom = _SOFT * blocks.max(np.abs(force)), blocks.max(np.abs(z))
    both = (top > 0) & (bottom > 0)
    return np.divide(top, bottom, out=np.ones(blocks.count), where=both)[blocks.labels]
