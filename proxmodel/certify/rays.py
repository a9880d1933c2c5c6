"""Check, on the data, the rays that prove a problem infeasible or unbounded.

Every sum that must vanish is measured against its own terms, so no typical size is trusted here.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from proxmodel.certify.errors import Placed, gross_forces
from proxmodel.certify.tolerances import CERTIFICATE, DESCENT, ROUNDING
from proxmodel.composite import Composite, Term
from proxmodel.linalg.precision import NEAR_EDGE
from proxmodel.linops import Array
from proxmodel.objective.recession import recession_terms

WITHIN_TOLERANCE = "the constraints contradict each other, but by less than tol"


def contradiction_margin(problem: Composite, slopes: Sequence[Array]) -> float:
    """By what share of their constants the constraints contradict each other; 0 if not shown.

    On its set, each term has yᵀ(Kx + c) ≤ σ(y). If Σ Kᵀy = 0, then Σ (yᵀc − σ(y)) > 0 is absurd.
    """
    first, last = len(problem.smooth), len(problem.smooth) + len(problem.blocks)
    outside_g = [*zip(problem.smooth, slopes, strict=False)]
    outside_g += zip(problem.coupled, slopes[last:], strict=True)
    terms, verified, parts = [], [], []
    for term, y in outside_g:
        if (domain := term.function.domain()) is not None:
            y, height = domain.tangent(0 * y, y)
            terms.append(term)
            verified.append(y)
            parts += [*(y * term.offset)[y != 0], height]
    if not terms:
        return 0.0
    constants = float(np.abs(parts).sum())
    force = np.sum([t.operator.rmatvec(y) for t, y in zip(terms, verified, strict=True)], axis=0)
    forgiven = CERTIFICATE * gross_forces(terms, verified)
    force[np.abs(force) <= forgiven] = 0.0
    for block, offered in zip(problem.blocks, slopes[first:last], strict=True):
        if (domain := block.function.domain()) is not None:
            y, height = domain.tangent(0 * offered, -force[block.index])
            force[block.index] += y
            forgiven[block.index] = domain.shared_sizes(0 * y, forgiven[block.index])
            parts.append(height)
    total = float(np.abs(parts).sum())
    excess = float(np.sum(parts))
    is_balanced = (np.abs(force) <= forgiven).all() and np.isfinite(forgiven).all()
    if not (is_balanced and excess > ROUNDING * total):
        return 0.0
    # g holds exactly, so its constants count only where the other constraints have none.
    return excess / (constants or _terms_within_g(problem, terms, verified) or total)


def _terms_within_g(problem: Composite, terms: list[Term], slopes: list[Array]) -> float:
    """The weighted size of the rows' terms at the point of g that is nearest to zero."""
    x = np.zeros(problem.size)
    for block in problem.blocks:
        x[block.index] = block.function.retract(x[block.index])
    return sum(float(np.abs(y) @ Placed(t, x).sizes) for t, y in zip(terms, slopes, strict=True))


def is_descent(problem: Composite, direction: Array) -> bool:
    """Whether the recession function F∞ is negative in that direction."""
    terms = recession_terms(problem)
    return terms is not None and slope_along(problem, terms, direction, CERTIFICATE) < -DESCENT


def slope_along(problem: Composite, terms: Sequence[Term], d: Array, slack: float) -> float:
    """F∞(d) over the size of its parts; inf if d leaves a domain by more than `slack`."""
    d = np.ldexp(d, -np.frexp(np.abs(d).max())[1])  # its length must not over- or underflow a test
    pushes = 0 * d if problem.linear is None else problem.linear * d
    slope, size = float(pushes.sum()), float(np.abs(pushes).sum())
    for term in terms:
        placed = Placed(term, d)
        placed.excess[placed.excess < NEAR_EDGE] = 0.0
        if not placed.violation() <= slack:
            return np.inf
        values = term.function.values(placed.inside)
        slope += float(values.sum())
        size += float(np.abs(values).sum()) + placed.sway(slack) / DESCENT
    return slope / size if size else 0.0
