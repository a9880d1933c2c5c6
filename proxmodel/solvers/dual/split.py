"""Split a composite form into a strictly convex separable rest P, and the rows that couple it.

    minimize  P(x) + Σ hₖ(Kₖx + cₖ)

P takes the linear term, the squares and entropies of single entries, and each block of g with which
it can still be minimised in closed form. Every other term becomes rows, with one multiplier each.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from proxmodel import linops
from proxmodel.composite import Composite, Function, Term
from proxmodel.linalg.precision import SAME_METRIC
from proxmodel.linops import Array, Diagonal, Gather, LinOp
from proxmodel.objective.pieces import Piece

MAX_FLAT = 16  # entries without curvature; each puts a dense equation on the dual


class NoDual(Exception):
    """The model's dual is not of the form f + g. The message says why."""


@dataclass
class Split:
    """The pieces of a composite form, by the part that each plays."""

    problem: Composite
    curvature: Array  # of the squares, on each entry
    is_curved: Array  # mask of the entries that the `curves` read
    squares: list[Piece] = field(default_factory=list)
    curves: list[Piece] = field(default_factory=list)  # entropies and logarithms
    blocks: list[Piece] = field(default_factory=list)  # the parts of g that stay in P
    rows: list[Piece] = field(default_factory=list)

    @property
    def flat(self) -> Array:
        """The entries on which P is linear, as it is on an intercept."""
        return np.flatnonzero((self.curvature == 0) & ~self.is_curved)


def split(problem: Composite) -> Split:
    """The split, or `NoDual`."""
    parts = Split(problem, np.zeros(problem.size), np.zeros(problem.size, bool))
    smooth = [_whole(term, k, False) for k, term in enumerate(problem.smooth)]
    for piece in sorted(smooth, key=lambda piece: not piece.function.is_quadratic):
        _place_smooth(parts, piece)
    if (count := len(parts.flat)) > MAX_FLAT or count == problem.size:
        raise NoDual(f"{count:,} of its unknowns have no square or entropy of their own")

    first, last = len(smooth), len(smooth) + len(problem.blocks)
    for k, term in enumerate(problem.coupled, last):
        parts.rows += _leaves(_whole(term, k, False))
    is_taken = np.zeros(problem.size, bool)
    for k, term in enumerate(problem.terms[first:last], first):
        leaves = list(_leaves(whole := _whole(term, k, True)))
        if len(leaves) == 1 and isinstance(leaves[0].operator, Gather) and _fits(parts, whole):
            leaves = [whole]
        for piece in leaves:
            _place_block(parts, piece, is_taken)
    for piece in parts.rows:
        if not _has_conjugate(piece.function):
            raise NoDual(f"the conjugate of its {piece.function.name} has no prox or no formula")
    return parts


def entries_of(piece: Piece) -> Array:
    """The entries of x that a piece of P reads."""
    assert isinstance(piece.operator, Gather)
    return piece.operator.index


def is_zero(function: Function) -> bool:
    """Whether it is 0 everywhere, as the conjugate of an equation is."""
    return function.is_indicator and function.domain() is None and function.stairs() is not None


def _whole(term: Term, owner: int, is_in_g: bool) -> Piece:
    return Piece(term.function, term.operator, term.offset, owner, None, is_in_g)


def _leaves(piece: Piece) -> Iterator[Piece]:
    """The piece taken apart, down to functions that are entrywise or have no parts."""
    function = piece.function
    terms = None if function.is_smooth or function.labels is None else function.pieces()
    if terms is None:
        yield piece
    for term in terms or ():
        if term.function.size and not is_zero(term.function):
            link = linops.compose(term.operator, piece.link) if piece.link else term.operator
            yield from _leaves(_part(piece, term, link))


def _part(piece: Piece, term: Term, link: LinOp) -> Piece:
    operator, offset = (
        linops.compose(term.operator, piece.operator),
        term.offset_after(piece.offset),
    )
    return Piece(term.function, operator, offset, piece.owner, link, piece.is_in_g)


def _place_smooth(parts: Split, piece: Piece) -> None:
    function, operator = piece.function, piece.operator
    if isinstance(operator, Gather):
        if function.is_quadratic and isinstance(h := function.hessian(piece.offset), Diagonal):
            parts.curvature += operator.column_squares(h.d)
            return parts.squares.append(piece)
        if function.has_smooth_conjugate and (operator.span or operator.sources is not None):
            index = operator.span or operator.index
            bends = function.hessian(np.ones(function.size)).diagonal() * operator.values
            if bends.all() and not (parts.is_curved[index].any() or parts.curvature[index].any()):
                parts.is_curved[index] = True
                return parts.curves.append(piece)
    parts.rows.append(piece)


def _place_block(parts: Split, piece: Piece, is_taken: Array) -> None:
    """Keep in P what of the piece it can take, and make rows of the rest."""
    function, operator = piece.function, piece.operator
    if not isinstance(operator, Gather) or operator.scale is not None or piece.offset.any():
        return parts.rows.append(piece)
    index = operator.index
    if function.stairs() is None:
        stays = np.full(function.size, _fits(parts, piece) and not is_taken[index].any())
    else:
        stays = ((parts.curvature[index] > 0) | parts.is_curved[index]) & ~is_taken[index]
    is_taken[index[stays]] = True
    for chosen, place in ((stays, parts.blocks), (~stays, parts.rows)):
        if chosen.all():
            place.append(piece)
        elif chosen.any():
            pick = Gather(np.flatnonzero(chosen), function.size)
            term = Term(function.restrict(pick.index), pick, np.zeros(pick.shape[0]))
            link = linops.compose(pick, piece.link) if piece.link else pick
            place.append(_part(piece, term, link))


def _fits(parts: Split, piece: Piece) -> bool:
    """Whether the squares give its entries a metric in which its prox is exact."""
    metric, ties = parts.curvature[entries_of(piece)], piece.function.ties
    if ties is None or not metric.all():
        return bool(metric.all())
    shared = np.empty(ties.max() + 1)
    shared[ties] = metric
    return bool(np.allclose(metric, shared[ties], rtol=SAME_METRIC, atol=0))


def _has_conjugate(function: Function) -> bool:
    if not function.has_prox or function.is_homogeneous or function.stairs() is not None:
        return function.has_prox
    ones = np.ones(function.size)
    return function.conjugate(ones - function.prox(ones, ones)) < np.inf  # at a subgradient
