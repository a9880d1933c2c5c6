"""Find a point that is going to infinity along a ray on which nothing rises and something falls.

The optimality conditions hold there as nearly as one likes, although no point is optimal.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from proxmodel import linops
from proxmodel.certify.rays import slope_along
from proxmodel.certify.tolerances import DEPENDENT, DESCENT, ESCAPE, OUTWARD
from proxmodel.composite import Composite, Function, Term
from proxmodel.linops import Array, Gather
from proxmodel.objective.recession import recession_terms

_MAX_STEPS = 200  # of the least-squares solve that straightens a ray


def escaping_term(problem: Composite, x: Array) -> Function | None:
    """The function that keeps falling along such a ray from x, if there is one."""
    for term in problem.smooth:
        if term.function.runs_away(problem, x):
            return term.function
    fading = [(t, mask) for t in problem.smooth if (mask := _fading(t, x)) is not None]
    if not fading or (recessions := recession_terms(problem)) is None:
        return None
    for d in _rays(problem, recessions, x, dict(fading)):
        if -OUTWARD <= slope_along(problem, recessions, d, ESCAPE) <= DESCENT:  # else unbounded
            for term, mask in fading:
                if _keeps_falling(term, x, d, mask):
                    return term.function
    return None


def _fading(term: Term, x: Array) -> Array | None:
    if type(term.function).fading is Function.fading:  # spares a product with the data
        return None
    mask = term.function.fading(term.argument(x))
    return mask if mask is not None and mask.any() else None


def _keeps_falling(term: Term, x: Array, d: Array, fading: Array) -> bool:
    """Whether d carries a fading entry further out, by a fair share of where it is."""
    z, image, labels = term.argument(x), term.operator.matvec(d), term.function.labels
    if labels is not None:  # only differences within a block count, as in log-sum-exp
        top = np.full(labels.max() + 1, -np.inf)
        np.maximum.at(top, labels, image)
        image = image - top[labels]
    return bool((np.abs(image) > OUTWARD * np.abs(z))[fading].any())


def _rays(
    problem: Composite, recessions: Sequence[Term], x: Array, fading: dict[Term, Array]
) -> Iterator[Array]:
    """x itself, where g lets it grow; and then its part that moves no row but the fading ones."""
    from scipy.sparse.linalg import LinearOperator, lsmr

    movable = np.ones(problem.size, bool)
    for block, term in zip(problem.blocks, recessions[len(problem.smooth) :], strict=False):
        z, labels = x[block.index], term.function.labels
        rises = term.function.values(z) > 0
        up, down = (term.function.values(np.full(len(z), end)) > 0 for end in (1.0, -1.0))
        is_zero = z == 0 if labels is None else np.bincount(labels, z != 0) == 0
        rises |= up & down & is_zero  # a norm holds its zeros too
        held = rises if labels is None else rises[labels]
        if term.function.domain() is not None:
            held = held | (term.function.retract(z) != z) | (z == 0)
        movable[block.index[held]] = False
    for term, recession in zip(problem.smooth, recessions, strict=False):
        reads, wall = term.operator, recession.function
        if isinstance(reads, Gather) and term.function.labels is None:  # a ridge holds its entries
            z = reads.matvec(x)
            movable[reads.index[wall.retract(z) != z]] = False
    d = np.where(movable, x, 0.0)
    if not d.any():
        return
    yield d
    entries, steady = np.flatnonzero(movable), []
    for term in [*problem.smooth, *problem.coupled]:
        keep = 1.0 - fading.get(term, np.zeros(term.function.size))
        steady.append(linops.scaled(linops.restrict(term.operator, entries), keep))
    rows = linops.stack(steady)
    norms = np.sqrt(rows.column_squares(np.ones(rows.shape[0])))
    norms[norms == 0] = 1.0
    scaled = LinearOperator(
        rows.shape, lambda v: rows.matvec(v / norms), lambda v: rows.rmatvec(v) / norms, dtype=float
    )
    fit = lsmr(scaled, rows.matvec(x[entries]), atol=DEPENDENT, btol=DEPENDENT, maxiter=_MAX_STEPS)
    d = d.copy()
    d[entries] -= fit[0] / norms
    yield np.where(np.abs(d) > DESCENT * np.abs(x), d, 0.0)
