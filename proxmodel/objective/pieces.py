"""A problem's terms with the fused ones taken apart, so that each piece has units of its own."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np

from proxmodel import linops
from proxmodel.composite import Composite, Function, Term
from proxmodel.linops import Array, Gather, LinOp

_ENDLESS = 1e300  # a point that only a missing bound lets through


@dataclass(frozen=True, eq=False)
class Piece:
    """φ(Kx + c), which is all or part of `Composite.terms[owner]`."""

    function: Function
    operator: LinOp
    offset: Array
    owner: int
    link: LinOp | None  # from the owner's argument to this one's, if it is one of several
    is_in_g: bool

    @property
    def is_plain(self) -> bool:
        """Whether its gradient serves everywhere, so that its prox is not needed."""
        function = self.function
        return function.is_smooth and not (function.has_prox and self.domain is not None)

    @property
    def entries(self) -> Array | None:
        """The entries of x, if it is an entrywise part of g that reads them as they are."""
        operator = self.operator
        if self.is_in_g and self.function.labels is None and isinstance(operator, Gather):
            return operator.index if operator.scale is None else None
        return None

    @cached_property
    def domain(self) -> Function | None:
        """The indicator of the function's domain."""
        return self.function.domain()

    @cached_property
    def limits(self) -> Array:
        """The lower and upper bounds on each row of an entrywise function."""
        far = np.full(self.function.size, _ENDLESS)
        ends = np.stack([self.function.retract(-far), self.function.retract(far)])
        return np.where(np.abs(ends) < _ENDLESS, ends, np.sign(ends) * np.inf)


def pieces_of(problem: Composite) -> list[Piece]:
    """Every term and block, with fused ones taken apart."""
    blocks = range(len(problem.smooth), len(problem.smooth) + len(problem.blocks))
    return [
        Piece(part.function, part.operator, part.offset, k, link, k in blocks)
        for k, term in enumerate(problem.terms)
        for part, link in _taken_apart(term, None)
    ]


def _taken_apart(term: Term, link: LinOp | None) -> Iterator[tuple[Term, LinOp | None]]:
    parts = None if term.function.is_smooth else term.function.pieces()
    if parts is None:
        yield term, link
    for part in parts or ():
        operator = linops.compose(part.operator, term.operator)
        inner = part.operator if link is None else linops.compose(part.operator, link)
        yield from _taken_apart(
            Term(part.function, operator, part.offset_after(term.offset)), inner
        )


def by_term(problem: Composite, pieces: Sequence[Piece], slopes: Sequence[Array]) -> list[Array]:
    """A multiplier for each term, from one for each piece."""
    totals = [np.zeros(term.function.size) for term in problem.terms]
    for piece, slope in zip(pieces, slopes, strict=True):
        totals[piece.owner] += slope if piece.link is None else piece.link.rmatvec(slope)
    return totals


def by_piece(
    problem: Composite, pieces: Sequence[Piece], x: Array, slopes: Sequence[Array]
) -> list[Array]:
    """The reverse, at the point x. Where a fused function cannot share its own, they are zero."""
    shared: list[Array] = []
    for owner, group in groupby(pieces, lambda piece: piece.owner):
        own, term, slope = list(group), problem.terms[owner], slopes[owner]
        shares = [slope] if own[0].link is None else term.function.shares(term.argument(x), slope)
        shared += shares or [np.zeros(piece.function.size) for piece in own]
    return shared
