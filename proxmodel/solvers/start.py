"""A first point for f + g: inside the domain of g, where f is finite."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain

import numpy as np

from proxmodel import linops
from proxmodel.certify.judge import Judge
from proxmodel.composite import Composite, Term
from proxmodel.linops import Array
from proxmodel.objective.separable import Separable
from proxmodel.objective.smooth import Point, Smooth
from proxmodel.solvers.monitor import Budget, Options
from proxmodel.solvers.multipliers.states import multiplier_states

_DEPTHS = (1.0, 1e-3, 1e3)  # multiples of a point inside a domain, whose units are not known
_VERTEX_METRIC = 1e-4  # of the force over the budget: a step so long that it ends at a vertex


def first_point(
    f: Smooth, g: Separable, guess: Array | None, last: Point | None = None
) -> Point | None:
    """The guess, or else the origin; failing both, a point aimed at dom f.

    If the guess is where the `last` solve ended, and f is unchanged, that point costs no products.
    """
    ones = np.ones(f.size)
    if last is not None and guess is not None and f.is_same(last.f):
        guess = g.domain.prox(guess, ones)
        if np.array_equal(guess, last.x):
            return last
    for x in chain([] if guess is None else [guess], [np.zeros(f.size)], _aimed_points(f, g)):
        if np.isfinite((point := f.at(g.domain.prox(x, ones))).value):
            return point
    return None


def _aimed_points(f: Smooth, g: Separable) -> Iterator[Array]:
    """Least-squares fits of the arguments to points inside their domains, then a real search."""
    from scipy.sparse.linalg import LinearOperator, lsmr

    insides = [term.function.interior_point() for term in f.terms]
    # A function that is finite everywhere can still overflow, and is tame at zero.
    aims = [
        (term, np.zeros(term.function.size) if inside is None else inside)
        for term, inside in zip(f.terms, insides, strict=True)
        if inside is not None or not np.isfinite(term.function.value(term.offset))
    ]
    if not aims:
        return
    rows = linops.stack([term.operator for term, _ in aims])
    operator = LinearOperator(rows.shape, rows.matvec, rows.rmatvec, dtype=float)
    for share in _DEPTHS:
        yield lsmr(operator, np.concatenate([share * aim - t.offset for t, aim in aims]))[0]

    barriers = [term for term, _ in aims if term.function.has_prox]
    sets = [(term.function.domain(), term) for term, _ in aims if not term.function.has_prox]
    limits = [Term(s, term.operator, term.offset) for s, term in sets if s is not None]
    search = Composite(f.size, barriers, g.domain.blocks, limits)
    for state in multiplier_states(Judge(search, Options.tol), np.zeros(f.size), Budget(500)):
        yield state.x


def sparser_point(point: Point, g: Separable) -> Point:
    """A vertex in place of the centre of a large simplex, so that the working set starts small."""
    if g.is_entrywise or not (g.has_faces and point.f.is_quadratic and g.size > 100):
        return point
    face = g.face(point.x)
    if face.normals is None or not point.gradient.any():
        return point
    on_budget = face.normals.any(axis=0)
    pull = np.abs(point.gradient[on_budget]).max() / np.abs(point.x[on_budget]).sum()
    metric = np.full(g.size, _VERTEX_METRIC * pull)
    vertex = np.where(on_budget, g.prox(point.x - point.gradient / metric, metric), point.x)
    is_sparser = 4 * g.free(vertex)[on_budget].sum() < face.free[on_budget].sum()
    return point.f.at(vertex) if np.isfinite(vertex).all() and is_sparser else point
