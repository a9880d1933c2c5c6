"""Proofs that a problem has no solution. No status but these is ever `infeasible` or `unbounded`.

Infeasible: multipliers y with Σ Kᵀy = 0 that separate the image of x from the constraint sets.
Unbounded: a feasible point, and a ray d along which the objective's recession function is negative.
Not attained: a ray along which nothing rises and some term falls for ever.
"""

from __future__ import annotations

from collections.abc import Generator
from typing import Any

import numpy as np

from proxmodel import linops
from proxmodel.composite import Composite, Function, Term
from proxmodel.linops import Array, Diagonal, Gather, Symmetric
from proxmodel.solvers.monitor import Budget, Outcome
from proxmodel.solvers.multipliers.lagrangian import Iterate, Lagrangian
from proxmodel.solvers.multipliers.states import multiplier_states

_MAX_STEPS = 400  # Newton steps for one certificate


class _Origin(Function):
    """The indicator of {0}: the recession function of a square."""

    has_prox = is_indicator = is_homogeneous = True
    minimum = 0.0

    def __init__(self, size: int) -> None:
        self.size = size

    def values(self, z: Array) -> Array:
        return np.zeros(self.size)

    def prox(self, v: Array, u: Array) -> Array:
        return np.zeros(self.size)

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> Symmetric:
        return Diagonal(np.zeros(self.size))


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


def all_terms(problem: Composite) -> list[Term]:
    """Every smooth term, block and coupled term, as a term."""
    blocks = [
        Term(b.function, Gather(b.index, problem.size), np.zeros(len(b.index)), b.sources)
        for b in problem.blocks
    ]
    return [*problem.smooth, *blocks, *problem.coupled]


def diagnose(problem: Composite, x: Array, budget: Budget) -> Outcome | None:
    """The outcome, if a certificate shows that there is no minimiser."""
    is_feasible = _is_feasible(problem, budget)
    if is_feasible is False:
        return Outcome("infeasible", None)
    if not is_feasible:
        return None
    if _has_descent_ray(problem, budget):
        return Outcome("unbounded", None)
    return unattained(problem, x)


def _is_feasible(problem: Composite, budget: Budget) -> bool | None:
    """Minimise the squared distance to the constraints. Its slopes are the certificate."""
    sets = [(term.function.domain(), term) for term in all_terms(problem)]
    terms = [Term(s, term.operator, term.offset) for s, term in sets if s is not None]
    if not terms:
        return True
    lagrangian = Lagrangian(Composite(problem.size, coupled=terms))
    x, arguments, ridge = np.zeros(problem.size), None, 1e-2
    for _ in range(_MAX_STEPS):
        for piece in lagrangian.pieces:
            piece.penalty = 1 / piece.sizes**2
        iterate, sizes = lagrangian.at(x, arguments), lagrangian.sizes
        force = lagrangian.force(iterate)
        pairs = list(zip(lagrangian.pieces, iterate.slopes, strict=True))
        distance = sum(float(((y * piece.sizes) ** 2).sum()) for piece, y in pairs) ** 0.5
        reach = float(np.linalg.norm(iterate.x / sizes))
        # Only the rows that are violated set the scale of the violation.
        scale = max(
            float((np.sqrt(p.operator.row_squares(iterate.x**2)) / p.sizes)[y != 0].max(initial=0))
            for p, y in pairs
        )
        if distance <= 1e-13 * max(scale, 1e-3 * reach):
            return True
        # No feasible point is within distance²/imbalance of x.
        imbalance = float(np.linalg.norm(force * sizes))
        is_far = imbalance <= 1e-8 * distance and imbalance * 1e4 * reach <= distance**2
        if is_far and _forces_cancel(lagrangian, iterate, distance):
            return False
        if not budget.left:
            break
        lagrangian.ridge = ridge / sizes**2
        iterate, share = lagrangian.newton_step(iterate, force)
        budget.iterations += 1
        if share == 0:
            break
        x, arguments = iterate.x, iterate.arguments
        lagrangian.follow(iterate)
        ridge = max(ridge / 4, 1e-13)
    return None


def _forces_cancel(lagrangian: Lagrangian, iterate: Iterate, distance: float) -> bool:
    """Whether Σ Kᵀy = 0 for each variable on its own, once negligible multipliers are dropped."""
    force: Any = 0.0
    pushes: Any = 0.0
    for piece, y, anchor in zip(lagrangian.pieces, iterate.slopes, iterate.anchors, strict=True):
        sizes, function = np.abs(y * piece.sizes), piece.function
        is_felt = sizes > 1e-13 * distance
        if function.is_curved and function.labels is not None:
            # The normal of eᶻ ≤ t needs every one of its parts, however small.
            is_felt = np.bincount(function.labels, is_felt)[function.labels] > 0
            if (
                is_felt & (np.abs(y) <= 1e-14 * piece.penalty * np.abs(anchor)) & (anchor != 0)
            ).any():
                return False  # one was lost to rounding
        force = force + piece.operator.rmatvec(y * is_felt)
        pushes = pushes + piece.operator.column_squares(y * y * is_felt)
    return bool((np.abs(force) <= 1e-11 * np.sqrt(pushes)).all())


def _recession_terms(problem: Composite) -> list[Term] | None:
    """F∞(d) − cᵀd as terms in d; None if some function does not know its own."""
    terms = []
    for term in all_terms(problem):
        function, operator, zero = term.function, term.operator, np.zeros(term.function.size)
        recession = function.recession()
        if recession is None and function.is_quadratic and function.hessian(zero).has_blocks:
            operator = linops.compose(linops.from_matrix(function.hessian(zero).matrix()), operator)
            recession = _Origin(function.size)
        if recession is None:
            return None
        terms.append(Term(recession, operator, zero))
    return terms


def _slope_along(problem: Composite, terms: list[Term], d: Array, slack: float) -> float:
    """F∞(d) over the size of its parts; inf if d leaves a domain by more than `slack`."""
    slope = 0.0 if problem.linear is None else float(problem.linear @ d)
    size = 0.0 if problem.linear is None else float(np.abs(problem.linear) @ np.abs(d))
    for term in terms:
        image = term.operator.matvec(d)
        rows = np.sqrt(term.operator.row_squares(d * d))
        if (domain := term.function.domain()) is not None:
            inside = domain.prox(image, np.ones(len(image)))
            labels = term.function.labels
            rows = rows if labels is None else np.sqrt(np.bincount(labels, rows**2))[labels]
            if not (np.abs(image - inside) <= slack * rows).all():
                return np.inf
            image = inside
        if (inward := term.function.interior_point()) is not None:
            image = image + slack * rows * inward  # the value is inf on the very edge
        values = term.function.values(image)
        slope += float(values.sum())
        size += float(np.abs(values).sum())
    return slope / size if size else 0.0


def _has_descent_ray(problem: Composite, budget: Budget) -> bool:
    """Minimise F∞(d) + ½‖d‖², whose solution is zero unless a ray leads down for ever."""
    terms = _recession_terms(problem)
    floors = [term.function.minimum for term in all_terms(problem)]
    if terms is None or (problem.linear is None and np.isfinite(floors).all()):
        return False
    size = problem.size
    sizes = Lagrangian(Composite(size, coupled=terms, linear=problem.linear)).sizes
    unit = 1.0 if problem.linear is None else np.abs(problem.linear * sizes).max() or 1.0
    square = Term(
        _HalfSquare(size), Gather.window(0, size, size, unit**0.5 / sizes), np.zeros(size)
    )
    cone = Composite(size, smooth=[square], coupled=terms, linear=problem.linear)
    own = Budget(min(_MAX_STEPS, budget.left))
    states: Generator[Any, None, Outcome] = multiplier_states(cone, np.zeros(size), 1e-11, own)
    for state in states:
        length = float(np.abs(state.x / sizes).max())
        if length < 1e-12 or not budget.left:
            break
        d = np.where(np.abs(state.x) > 1e-10 * length * sizes, state.x, 0.0)
        if _slope_along(problem, terms, d, 1e-12) < -1e-9:
            return True
    return False


def unattained(problem: Composite, x: Array) -> Outcome | None:
    """The outcome, if x is going to infinity along a ray on which the objective still falls."""
    for term in problem.smooth:
        if term.function.runs_away(problem, x):
            return Outcome("unattained", x, advice=term.function.name)
    fading = [
        term.function.fading(term.argument(x)) if _can_fade(term) else None
        for term in problem.smooth
    ]
    if not any(mask is not None and mask.any() for mask in fading):
        return None
    terms = _recession_terms(problem)
    if terms is None:
        return None
    for d in _escapes(problem, terms, x, fading):
        if not _slope_along(problem, terms, d, 1e-7) <= 1e-9:
            continue
        for term, mask in zip(problem.smooth, fading, strict=True):
            if mask is None or not _keeps_falling(term, x, d, mask):
                continue
            function = term.function
            if function.minimum == -np.inf and function.interior_point() is not None:
                return Outcome("unbounded", None)
            return Outcome("unattained", x, advice=function.name)
    return None


def _can_fade(term: Term) -> bool:
    return type(term.function).fading is not Function.fading


def _keeps_falling(term: Term, x: Array, d: Array, fading: Array) -> bool:
    """Whether d carries a fading entry further out, by a fair share of where it is."""
    z, image, labels = term.argument(x), term.operator.matvec(d), term.function.labels
    if labels is not None:  # only differences within a block count, as in log-sum-exp
        top = np.full(labels.max() + 1, -np.inf)
        np.maximum.at(top, labels, image)
        image = image - top[labels]
    return bool((np.abs(image) > 1e-2 * np.abs(z))[fading].any())


def _escapes(
    problem: Composite, recessions: list[Term], x: Array, fading: list[Array | None]
) -> Generator[Array, None, None]:
    """Candidate rays: x itself, and its part that moves no row but the fading ones."""
    from scipy.sparse.linalg import LinearOperator, lsmr

    movable = np.ones(problem.size, bool)
    for block, term in zip(problem.blocks, recessions[len(problem.smooth) :], strict=False):
        z, labels = x[block.index], term.function.labels
        rises = term.function.values(z) > 0
        domain = term.function.domain()
        held = rises if labels is None else rises[labels]
        if domain is not None:
            held = held | (domain.prox(z, np.ones(len(z))) != z) | (z == 0)
        movable[block.index[held]] = False
    d = np.where(movable, x, 0.0)
    if not d.any():
        return
    yield d
    entries = np.flatnonzero(movable)
    steady = []
    for term, mask in zip(problem.smooth, fading, strict=True):
        keep = np.ones(term.function.size) if mask is None else (~mask).astype(float)
        steady.append(linops.scaled(linops.restrict(term.operator, entries), keep))
    rows = linops.stack(steady)
    norms = np.sqrt(rows.column_squares(np.ones(rows.shape[0])))
    norms[norms == 0] = 1.0
    scaled = LinearOperator(
        rows.shape, lambda v: rows.matvec(v / norms), lambda v: rows.rmatvec(v) / norms, dtype=float
    )
    finite = lsmr(scaled, rows.matvec(x[entries]), atol=1e-14, btol=1e-14, maxiter=200)[0] / norms
    d = d.copy()
    d[entries] -= finite
    yield np.where(np.abs(d) > 1e-9 * np.abs(x), d, 0.0)
