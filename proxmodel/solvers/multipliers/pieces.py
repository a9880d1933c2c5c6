"""The terms of a problem as the method of multipliers sees them.

Each term h(Kx + c) with a prox is replaced by its Moreau envelope in a metric ρ, shifted by its
multiplier y. With p = prox_{h,ρ}(Kx + c + y/ρ), the envelope's slope is y + ρ(Kx + c − p), which
is a subgradient of h at p and the next multiplier. Its Hessian comes from the prox's Jacobian.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from proxmodel import linops
from proxmodel.composite import Composite, Function, Term
from proxmodel.linalg.scaling import Rows
from proxmodel.linops import Array, Explicit, Gather, LinOp, Symmetric

_FAR = 1e300


@dataclass
class Piece:
    """A term of the problem: used as it is if `multiplier` is None, else through its envelope."""

    function: Function
    operator: LinOp
    offset: Array
    owner: tuple[str, int]  # the list of the composite form that it came from, and where
    link: LinOp | None  # from the owner's argument to this one's, if it is one of several
    multiplier: Array | None
    sizes: Array  # typical of each row
    penalty: Array  # ρ
    last_anchor: Array | None = None
    dual: Array | None = None  # the slope that Newton's method expects, kept inside its range
    margin: Array | float = 0.0  # moves the edge of an open domain inward

    @property
    def entries(self) -> Array | None:
        """The entries of x, if it is an entrywise part of g that reads them as they are."""
        operator, is_entrywise = self.operator, self.function.labels is None
        if self.owner[0] == "blocks" and is_entrywise and isinstance(operator, Gather):
            return operator.index if operator.scale is None else None
        return None

    @cached_property
    def limits(self) -> Array:
        """The lower and upper bounds on each row of an entrywise function."""
        ones = np.ones(self.function.size)
        ends = np.stack([-_FAR * ones, _FAR * ones])
        if self.domain is not None:
            ends = np.stack([self.domain.prox(end, ones) for end in ends])
        return np.where(np.abs(ends) < _FAR, ends, np.sign(ends) * np.inf)

    @cached_property
    def domain(self) -> Function | None:
        """The indicator of the function's domain."""
        return self.function.domain()

    @cached_property
    def is_constant(self) -> Array:
        """Mask of the rows that read no variable, such as the bound in φ(z) ≤ 1."""
        return self.operator.row_squares(np.ones(self.operator.shape[1])) == 0

    @cached_property
    def steepness(self) -> Array:
        """For each row of a nonsmooth penalty, about the largest slope that it can have."""
        function, size = self.function, self.function.size
        tail = None if function.is_smooth or function.is_indicator else function.recession()
        if tail is None:
            return np.zeros(size)
        up, down = np.abs(tail.values(np.ones(size))), np.abs(tail.values(-np.ones(size)))
        slopes = np.nan_to_num(np.maximum(up, down), posinf=0.0)
        labels = tail.labels
        return slopes if labels is None else (slopes / np.bincount(labels))[labels]

    def respond(self, z: Array) -> tuple[Array, Array]:
        """The slope at z, and the point at which that is a subgradient of the function."""
        if self.multiplier is None:
            return self.function.gradient(z), z
        shifted = z - self.margin + self.multiplier / self.penalty
        anchor = self.last_anchor = self.function.prox_near(shifted, self.penalty, self.last_anchor)
        return self.penalty * (shifted - anchor), anchor

    def hessian(self, z: Array, anchor: Array) -> Symmetric:
        """The derivative of the slope."""
        if self.multiplier is None:
            return self.function.hessian(z)
        shifted = z - self.margin + self.multiplier / self.penalty
        if self.dual is None:
            jacobian = self.function.prox_jacobian(shifted, self.penalty, anchor)
        else:
            jacobian = self.function.secant_jacobian(shifted, self.penalty, anchor, self.dual)
        return jacobian.complement().congruent(np.sqrt(self.penalty))


def pieces_of(problem: Composite) -> list[Piece]:
    """Every term and block, with fused ones taken apart."""
    pieces: list[Piece] = []
    for i, term in enumerate(problem.smooth):
        # The envelope of a function with a domain is finite everywhere, so any start will do.
        guarded = term.function.has_prox and term.function.interior_point() is not None
        pieces += _taken_apart(term, ("smooth", i), None, guarded)
    for i, block in enumerate(problem.blocks):
        term = Term(block.function, Gather(block.index, problem.size), np.zeros(len(block.index)))
        pieces += _taken_apart(term, ("blocks", i), None, True)
    for i, term in enumerate(problem.coupled):
        pieces += _taken_apart(term, ("coupled", i), None, True)
    return pieces


def _taken_apart(
    term: Term, owner: tuple[str, int], link: LinOp | None, envelope: bool
) -> Iterator[Piece]:
    function, ones = term.function, np.ones(term.function.size)
    parts = function.pieces() if envelope else None
    if parts is None:
        y = np.zeros(function.size) if envelope else None
        yield Piece(function, term.operator, term.offset, owner, link, y, ones, ones)
    for part in parts or ():
        operator = linops.compose(part.operator, term.operator)
        inner = part.operator if link is None else linops.compose(part.operator, link)
        yield from _taken_apart(
            Term(part.function, operator, part.argument(term.offset)), owner, inner, True
        )


def scale_hints(piece: Piece, origin: Array) -> Rows:
    """What the piece says about sizes: its rows, their constants, and which share a unit."""
    function, operator, offset = piece.function, piece.operator, piece.offset
    if origin.any():
        offset = offset + operator.matvec(origin)
    size, ones, groups = function.size, np.ones(function.size), _units(piece)
    if piece.multiplier is None and function.is_quadratic:
        hessian = function.hessian(offset)
        root = np.sqrt(np.maximum(hessian.diagonal(), 0))  # to the unit of the objective's root
        return Rows(
            linops.scaled(operator, root),
            offset * root * (not isinstance(hessian, Explicit)),
            groups,
        )
    is_bent = piece.multiplier is None or (function.is_smooth and not function.is_homogeneous)
    if is_bent and not offset.any():  # exp, log and their kin bend where their argument is about 1
        return Rows(operator, ones, groups, np.array(True))
    if piece.multiplier is None or piece.domain is None:
        return Rows(operator, offset, groups)

    # A constraint's constants are its distance from the origin, or else its nearest limit.
    distance = offset - piece.domain.prox(offset, ones)
    if function.labels is None:
        room = np.abs(piece.limits - offset)
        limit = np.where(room > 0, room, np.inf).min(axis=0)
        limit[np.isinf(limit)] = 0.0
    else:
        limit = piece.domain.prox(1e100 * np.cos(np.arange(size)), ones)
        limit = np.where(offset != 0, offset, limit if np.abs(limit).max() < 1e60 else 0.0)
    constants = np.where(distance == 0, limit, distance)
    if function.is_curved:
        # A bound or a distance may be tiny by chance, as in log Σ pᵢ exp(zᵢ) ≤ log 1.
        others = [z - piece.domain.prox(z, ones) for z in (0.9 * offset, 1.1 * offset)]
        others.append(piece.is_constant * piece.domain.prox(0 * offset, ones))
        usual = np.abs(others).max(axis=0)
        constants = np.where((constants != 0) & (np.abs(constants) < usual / 100), usual, constants)
    return Rows(operator, constants, groups, distance == 0)


def _units(piece: Piece) -> Array:
    """A label for each row. Rows with one label get one size, and so one penalty."""
    function = piece.function
    if piece.multiplier is None:
        return np.zeros(function.size, np.intp)
    is_one_unit = function.ties is None or (function.is_homogeneous and function.labels is not None)
    groups = function.labels if is_one_unit and not function.is_curved else function.ties
    return np.arange(function.size) if groups is None else groups
