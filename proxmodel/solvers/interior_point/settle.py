"""From the engine's answer, which is strictly inside every cone, to points with exact zeros."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy

import numpy as np

from proxmodel.certify.claims import Candidate
from proxmodel.certify.tolerances import EPSILON
from proxmodel.composite import Composite
from proxmodel.linops import Array, Diagonal, Gather
from proxmodel.objective.separable import Separable
from proxmodel.objective.settle import settled
from proxmodel.solvers.interior_point.engines import Answer
from proxmodel.solvers.interior_point.rebalance import rebalanced
from proxmodel.solvers.interior_point.scaled import Scaled

# An entry goes to its kink or bound where its multiplier outweighs its distance by this factor.
# The first trusts every sign of that; the later ones leave the doubtful entries where they are.
_STIFFNESS = (1.0, 1e3, 1e7, 1e40)
_VANISHING = 1e-4  # an engine finds a square that vanishes only to the root of its accuracy
_NOISE = 1e-8  # of the scaled point: below this, the engine cannot tell an entry from zero


def as_it_is(scaled: Scaled, answer: Answer) -> Candidate:
    """The answer in the terms of the composite form."""
    program, u = scaled.program, scaled.point(_inside_cones(scaled, answer))
    x, slopes = u[: program.problem.size], program.slopes(u, scaled.duals(answer.duals))
    return Candidate(x, slopes, [term.argument(x) for term in program.problem.terms])


def candidates(scaled: Scaled, answer: Answer, g: Separable) -> Iterator[Candidate]:
    """Points near the answer and in the domain of g, the sparsest first."""
    problem, (columns, _, objective) = scaled.program.problem, scaled.scaling
    claim, sizes = as_it_is(scaled, answer), columns[: problem.size]
    x, slopes = claim.x, _with_ridges_bearing(problem, claim)
    claim = claim._replace(slopes=slopes)
    metric = objective / sizes**2
    for stiffness in _STIFFNESS if problem.blocks else _STIFFNESS[:1]:
        point = settled(problem, g, x, slopes, stiffness * metric)
        yield claim._replace(x=point)
        if stiffness == _STIFFNESS[0] and (is_noise := np.abs(x) < _NOISE * sizes).any():
            cleaned = settled(problem, g, np.where(is_noise, 0.0, x), slopes, metric)
            yield claim._replace(x=cleaned)
            yield claim._replace(x=np.where(is_noise, 0.0, cleaned))


def _with_ridges_bearing(problem: Composite, claim: Candidate) -> list[Array]:
    """The multipliers, with the force r that is left on an entry borne by any square of it.

    That adds r²/2μ to the gap, for the curvature μ. Where this is rounding, it spares the judge
    from working out how far the entry might have to move.
    """
    slopes, ridges = list(claim.slopes), {}
    for k, term in enumerate(problem.smooth):
        is_direct = term.function.is_quadratic and isinstance(term.operator, Gather)
        if is_direct and isinstance(hessian := term.function.hessian(term.offset), Diagonal):
            ridges[k] = term.operator, hessian.d
    if not ridges:
        return slopes
    force = np.zeros(problem.size) if problem.linear is None else problem.linear
    for term, slope in zip(problem.terms, slopes, strict=True):
        force = force + term.operator.rmatvec(slope)
    curvature = np.sum([operator.column_squares(d) for operator, d in ridges.values()], axis=0)
    work = sum(float(np.abs(slopes[k]) @ np.abs(claim.anchors[k])) for k in ridges)
    is_rounding = force * force < EPSILON * work * curvature
    move = np.divide(force, curvature, out=np.zeros(len(force)), where=is_rounding)
    for k, (operator, d) in ridges.items():
        slopes[k] = slopes[k] - d * operator.matvec(move)
    return slopes


def vanished(scaled: Scaled, answer: Answer, g: Separable) -> Candidate | None:
    """If every term of the objective is about 0, the point at which they all are exactly.

    No other point can be shown optimal there, since its error is as large as all of its terms.
    """
    u, duals, flat = answer.u, answer.duals, copy(scaled)
    is_priced = (scaled.q != 0) | (np.diff(scaled.P.indptr) > 0)
    if not is_priced.any() or np.abs(u[is_priced]).max() > _VANISHING:
        return None
    u, duals = (np.where(np.abs(v) > _VANISHING, v, 0.0) for v in (u, duals))
    flat.P = 0 * scaled.P
    balanced = rebalanced(flat, answer._replace(u=u, duals=duals, slacks=None), stays_zero=True)
    claim = as_it_is(scaled, balanced)
    metric = np.where(u == 0, _STIFFNESS[-1], 1.0) / scaled.scaling.columns**2
    x = g.domain.prox(claim.x, g.tie(metric[: g.size]))
    return claim._replace(x=np.where(claim.x == 0, 0.0, x))


def _inside_cones(scaled: Scaled, answer: Answer) -> Array:
    """The point, with each variable that a curved cone needs positive read from that cone's slack.

    An error of 1e-11 is nothing to the engine, but it is everything to the logarithm of 1e-13.
    """
    if answer.slacks is None:
        return answer.u
    cones, A = scaled.cones, scaled.A
    exponential = cones.exponential_rows
    power = cones.first_curved + 3 * (cones.exponentials + np.arange(len(cones.powers)))
    rows = np.concatenate([exponential + 1, exponential + 2, power, power + 1])
    rows = rows[scaled.lone_entries[rows] >= 0]
    rows = rows[np.argsort(answer.slacks[rows])[::-1]]  # the smallest has the last word
    u, places = answer.u.copy(), scaled.lone_entries[rows]
    columns, wanted = scaled.columns_of(places), (answer.slacks - scaled.b)[rows] / A.data[places]
    is_near = np.abs(wanted - u[columns]) < _NOISE
    u[columns[is_near]] = wanted[is_near]
    return u
