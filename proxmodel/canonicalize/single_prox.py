"""The prox of a whole composite form, where the prox calculus gives it in closed form."""

from __future__ import annotations

import numpy as np

from proxmodel.canonicalize.recognize import recognize_term
from proxmodel.canonicalize.rows import read_pattern
from proxmodel.composite import Composite, Function
from proxmodel.functions import Fused, Regularized, Squares, SumSquares, Tilted
from proxmodel.functions.fused import Stage
from proxmodel.functions.partition import Partition, ratio
from proxmodel.linalg.precision import SAME_METRIC
from proxmodel.linops import Array


def single_prox(composite: Composite, v: Array, metric: Array) -> Array | None:
    """argmin F(x) + ½ Σ metricᵢ(xᵢ − vᵢ)² for the composite's objective F.

    None if that has no closed form, as when the metric varies on a block that needs it tied.
    """
    if composite.coupled or composite.contradiction:
        return None
    size = composite.size
    stages = [Stage(block.function, block.index) for block in composite.blocks]
    curvature, pull = np.zeros(size), np.zeros(size)
    for term in composite.smooth:
        smooth, pattern = term.function, read_pattern(term.operator)
        if pattern is None or pattern.counts.max(initial=0) > 1 or not smooth.has_prox:
            return None
        if isinstance(smooth, Squares | SumSquares):
            curvature += np.bincount(
                pattern.columns,
                smooth.hessian(term.offset).diagonal()[pattern.owners] * pattern.values**2,
                size,
            )
            pull -= term.operator.rmatvec(smooth.gradient(term.offset))
            continue
        ids = np.arange(smooth.size)
        parts = recognize_term(term, pattern, ids, np.zeros(smooth.size, bool))
        if sum(len(part.ids) for part in parts) < smooth.size:
            return None
        stages += [Stage(part.function, part.index) for part in parts]
    if stages and np.bincount(np.concatenate([index for _, index in stages])).max() > 1:
        return None
    for stage, index in stages:
        total = (metric + curvature)[index]
        if stage.ties is not None and not _is_tied(total, Partition(stage.ties)):
            return None
    function: Function = Fused(size, stages)
    if curvature.any():
        function = Regularized(function, curvature, ratio(pull, curvature))
    if composite.linear is not None:
        function = Tilted(function, composite.linear)
    return function.prox(v, metric)


def _is_tied(metric: Array, ties: Partition) -> bool:
    return bool((np.abs(metric - metric[ties.members][ties.labels]) <= SAME_METRIC * metric).all())
