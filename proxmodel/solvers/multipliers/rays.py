"""Look for the rays that prove a problem infeasible or unbounded, with products alone."""

from __future__ import annotations

import numpy as np

from proxmodel.certify.claims import UNDECIDED, Descent, Separation, Verdict
from proxmodel.certify.judge import Judge
from proxmodel.certify.tolerances import CERTIFICATE, ROUNDING
from proxmodel.composite import Composite, Function, Term
from proxmodel.linops import Array, Diagonal, Gather, Symmetric
from proxmodel.objective.recession import recession_terms
from proxmodel.objective.sizes import Sizes
from proxmodel.solvers.monitor import Budget
from proxmodel.solvers.multipliers.lagrangian import Lagrangian
from proxmodel.solvers.multipliers.states import multiplier_states

_MAX_STEPS = 150  # Newton steps for one ray
_FIRST_RIDGE = 1e-2
_NEGLIGIBLE = 10 * CERTIFICATE  # entries of a ray below this share of its length are noise


def find_ray(judge: Judge, budget: Budget) -> Verdict:
    """The verdict on the best ray that can be found."""
    verdict, x = _feasible_point(judge, budget)
    return verdict if x is None else _descend(judge, x, budget)


def _feasible_point(judge: Judge, budget: Budget) -> tuple[Verdict, Array | None]:
    """Minimise the squared distance to the constraints. If it is not 0, its slopes separate."""
    problem, x = judge.problem, np.zeros(judge.problem.size)
    sets = {k: s for k, t in enumerate(problem.terms) if (s := t.function.domain()) is not None}
    terms = [Term(s, problem.terms[k].operator, problem.terms[k].offset) for k, s in sets.items()]
    if not terms:
        return UNDECIDED, x
    lagrangian = Lagrangian(Sizes(Composite(problem.size, coupled=terms)))
    for piece in lagrangian.pieces:
        piece.penalty = 1 / piece.sizes**2
    iterate, ridge = lagrangian.at(x), _FIRST_RIDGE
    for _ in range(min(_MAX_STEPS, budget.left)):
        if judge.is_feasible(
            x := judge.g.domain.prox(iterate.x, judge.g.tie(lagrangian.sizes**-2))
        ):
            return UNDECIDED, x
        scaled = [
            y * piece.sizes for piece, y in zip(lagrangian.pieces, iterate.slopes, strict=True)
        ]
        noise = ROUNDING * max(np.abs(y).max() for y in scaled)
        felt = [y * (np.abs(s) > noise) for y, s in zip(iterate.slopes, scaled, strict=True)]
        found = dict(
            zip(sets, lagrangian.multipliers(iterate._replace(slopes=felt))[0], strict=True)
        )
        slopes = [found.get(k, np.zeros(t.function.size)) for k, t in enumerate(problem.terms)]
        if (verdict := judge.separation(Separation(slopes))) is not UNDECIDED:
            return verdict, None
        lagrangian.ridge, ridge = ridge / lagrangian.sizes**2, max(ridge / 4, ROUNDING)
        iterate, share = lagrangian.newton_step(iterate, lagrangian.force(iterate))
        budget.iterations += 1
        if share == 0 or not budget.left:
            break
    return UNDECIDED, None


def _descend(judge: Judge, x: Array, budget: Budget) -> Verdict:
    """Minimise F∞(d) + ½‖d‖², whose solution is zero unless a ray leads down for ever."""
    problem, size = judge.problem, judge.problem.size
    if problem.floor > -np.inf or (terms := recession_terms(problem)) is None:
        return UNDECIDED
    sizes = Sizes(Composite(size, coupled=terms, linear=problem.linear)).variables
    unit = 1.0 if problem.linear is None else np.abs(problem.linear * sizes).max() or 1.0
    square = Term(_HalfSquare(size), Gather.window(0, size, size, unit**0.5 / sizes), 0 * sizes)
    cone = Composite(size, smooth=[square], coupled=terms, linear=problem.linear)
    own = Budget(min(_MAX_STEPS, budget.left))
    for state in multiplier_states(Judge(cone, CERTIFICATE), np.zeros(size), own):
        length = float(np.abs(state.x / sizes).max())
        if length < ROUNDING or not budget.left:
            break
        d = np.where(np.abs(state.x) > _NEGLIGIBLE * length * sizes, state.x, 0.0)
        if (verdict := judge.descent(Descent(x, d))).is_final:
            return verdict
    return UNDECIDED


class _HalfSquare(Function):
    """½‖z‖²."""

    is_smooth = is_quadratic = True
    minimum = 0.0

    def __init__(self, size: int) -> None:
        self.size = size

    def values(self, z: Array) -> Array:
        return z * z / 2

    def gradient(self, z: Array) -> Array:
        return z

    def hessian(self, z: Array) -> Symmetric:
        return Diagonal(np.ones(self.size))
