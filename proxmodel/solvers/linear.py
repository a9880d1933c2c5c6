"""A linear objective over the blocks of g, solved in one step.

The minimiser of cᵀx + g(x) is the limit of prox_g(−c/u) as the metric u falls to zero. For a
simplex, a box or any other polyhedron, that limit is reached exactly at a small enough u.
"""

from __future__ import annotations

import numpy as np

from proxmodel.certify.claims import Candidate, Descent, Verdict
from proxmodel.certify.judge import Judge

_STEP = 1e45  # far beyond the size of any data, and yet safe to square twice


def linear_minimum(judge: Judge) -> Verdict:
    """The verdict on that limit, or on the ray along which there is none."""
    problem, g, ones = judge.problem, judge.g, np.ones(judge.problem.size)
    force = 0 * ones if problem.linear is None else -problem.linear
    ray = force.copy()  # the part of the force that g cannot bear
    for block in problem.blocks:
        tail, own = block.function.recession(), force[block.index]
        ray[block.index] = 0.0 if tail is None else tail.prox(own, ones[block.index])
    if (
        ray.any()
        and (verdict := judge.descent(Descent(g.domain.prox(0 * ones, ones), ray))).is_final
    ):
        return verdict
    softness = (np.abs(force).max() or 1.0) / _STEP
    x = g.prox(force / softness, softness * ones)
    slopes, anchors = ([v[block.index] for block in problem.blocks] for v in (force, x))
    return judge.candidate(Candidate(x, slopes, anchors))
