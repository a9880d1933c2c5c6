"""The augmented Lagrangian of a composite problem, and Newton's method on it.

Each term h(Kx + c) with a prox is replaced by its Moreau envelope in a metric ρ, shifted by its
multiplier y. With p = prox_{h,ρ}(Kx + c + y/ρ), the envelope's slope is y + ρ(Kx + c − p), which
is a subgradient of h at p and the next multiplier. Its Hessian comes from the prox's Jacobian.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from proxmodel import linops
from proxmodel.composite import Composite, Function, Term
from proxmodel.linops import Array, Explicit, Gather, LinOp, Symmetric
from proxmodel.solvers.newton_system import NewtonSystem
from proxmodel.solvers.scaling import Rows, one_row, row_sizes, typical_sizes
from proxmodel.solvers.slope_search import slope_search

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
    def is_on_entries(self) -> bool:
        """Whether it is a part of g that reads entries of x as they are."""
        operator = self.operator
        return self.owner[0] == "blocks" and isinstance(operator, Gather) and operator.scale is None

    @cached_property
    def domain(self) -> Function | None:
        """The indicator of the function's domain."""
        return self.function.domain()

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


class Iterate(NamedTuple):
    """x, with each piece's argument, slope and anchor."""

    x: Array
    arguments: list[Array]
    slopes: list[Array]
    anchors: list[Array]


class Lagrangian:
    """Σ pieces + cᵀx + a ridge around the last point, with the scales of its variables and rows."""

    def __init__(self, problem: Composite) -> None:
        self.size = problem.size
        self.linear = np.zeros(self.size) if problem.linear is None else problem.linear
        self.pieces: list[Piece] = []
        for i, term in enumerate(problem.smooth):
            # The envelope of a function with a domain is finite everywhere, so any start will do.
            guarded = term.function.has_prox and term.function.interior_point() is not None
            self._add(term, ("smooth", i), None, guarded)
        for i, block in enumerate(problem.blocks):
            gather = Gather(block.index, self.size)
            self._add(Term(block.function, gather, np.zeros(len(block.index))), ("blocks", i))
        for i, term in enumerate(problem.coupled):
            self._add(term, ("coupled", i))

        self.lower, self.upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        self.origin = np.zeros(self.size)  # the kinks and bounds of g, from which sizes count
        for piece in self.pieces:
            if piece.is_on_entries and piece.function.labels is None:
                self.origin[piece.operator.index] = -piece.offset  # type: ignore[attr-defined]
        self._shapes = [self._rows(piece) for piece in self.pieces]
        cost = [one_row(slopes) for slopes in (self.linear, self._slopes()) if slopes.any()]
        self.resize(typical_sizes(self.size, self._shapes + cost))
        self._highest = 1.0
        self._boost = np.ones(self.size)  # what `follow` has added to the sizes
        self.fixed = self.lower == self.upper
        operators = [piece.operator for piece in self.pieces]
        self.system = NewtonSystem(operators, np.flatnonzero(~self.fixed), self.size)
        self.ridge = np.zeros(self.size)
        self.peaks = np.zeros(self.size)  # the largest that each entry has been

    def _add(
        self, term: Term, owner: tuple[str, int], link: LinOp | None = None, envelope: bool = True
    ) -> None:
        function, ones = term.function, np.ones(term.function.size)
        parts = function.pieces() if envelope else None
        if parts is None:
            y = np.zeros(function.size) if envelope else None
            self.pieces.append(
                Piece(function, term.operator, term.offset, owner, link, y, ones, ones)
            )
        for part in parts or ():
            operator = linops.compose(part.operator, term.operator)
            inner = part.operator if link is None else linops.compose(part.operator, link)
            self._add(Term(part.function, operator, part.argument(term.offset)), owner, inner)

    def resize(self, sizes: Array) -> None:
        """Take these as the typical sizes of the variables."""
        self.sizes = sizes
        for piece, shape in zip(self.pieces, self._shapes, strict=True):
            piece.sizes = row_sizes(shape, sizes)

    def follow(self, iterate: Iterate) -> bool:
        """Let sizes follow the points on curved constraints, where t = eᶻ can be of any size.

        Says whether any has reached a new height.
        """
        boost = np.ones(self.size)
        for piece, anchor in zip(self.pieces, iterate.anchors, strict=True):
            if piece.function.is_curved:
                operator, plain = piece.operator, self.sizes / self._boost
                rows = np.sqrt(operator.row_squares(plain**2)) + np.abs(piece.offset) + 1e-300
                ratios = np.abs(anchor) / rows
                excess = ratios / max(100 * float(np.quantile(ratios, 0.25, method="lower")), 100.0)
                total = operator.column_squares(np.clip(excess, 0.0, 1e60) ** 2 / rows**2)
                boost = np.fmax(
                    boost,
                    30 * np.sqrt(total / operator.column_squares(1 / rows**2)) * (excess.max() > 1),
                )
        if np.abs(np.log10(boost / self._boost)).max() > 0.5:
            self.resize(self.sizes * boost / self._boost)
            self._boost = boost
        is_higher, self._highest = boost.max() > 2 * self._highest, max(self._highest, boost.max())
        return is_higher

    def _slopes(self) -> Array:
        """How steeply the entrywise penalties rise with each variable, which tells its unit."""
        total = np.zeros(self.size)
        for piece in self.pieces:
            if piece.function.labels is None and isinstance(piece.operator, Gather):
                total += piece.operator.column_squares(piece.steepness**2)
        return np.sqrt(total)

    def _rows(self, piece: Piece) -> Rows:
        """What the piece says about sizes. Also notes the bounds that it puts on x."""
        function, operator, offset = piece.function, piece.operator, piece.offset
        if self.origin.any():
            offset = offset + operator.matvec(self.origin)
        size, ones = function.size, np.ones(function.size)
        if piece.multiplier is None:
            hessian = function.hessian(offset) if function.is_quadratic else None
            if hessian is not None:  # its rows share the unit of the objective's square root
                root = np.sqrt(np.maximum(hessian.diagonal(), 0))
                operator, offset = linops.scaled(operator, root), offset * root
                offset = 0 * offset if isinstance(hessian, Explicit) else offset
            elif not offset.any():  # exp, log and their kin bend where their argument is about 1
                return Rows(operator, ones, np.zeros(size, np.intp), np.array(True))
            return Rows(operator, offset, np.zeros(size, np.intp))
        is_one_unit = function.ties is None or (
            function.is_homogeneous and function.labels is not None
        )
        groups = function.labels if is_one_unit else function.ties
        groups = function.ties if function.is_curved else groups
        groups = np.arange(size) if groups is None else groups
        domain = piece.domain
        if function.is_smooth and not function.is_homogeneous and not offset.any():
            return Rows(operator, ones, groups, np.array(True))
        if domain is None:
            return Rows(operator, offset, groups)
        # A constraint's constants are its distance from x = 0, or else its nearest limit.
        distance = offset - domain.prox(offset, ones)
        is_slack = distance == 0
        if function.labels is None:
            low, high = domain.prox(-_FAR * ones, ones), domain.prox(_FAR * ones, ones)
            low, high = np.where(low > -_FAR, low, -np.inf), np.where(high < _FAR, high, np.inf)
            if piece.is_on_entries and isinstance(operator, Gather):
                index = operator.index
                self.lower[index] = np.maximum(self.lower[index], low - piece.offset)
                self.upper[index] = np.minimum(self.upper[index], high - piece.offset)
            limits = np.abs(np.stack([low, high]) - offset)
            limit = np.where(limits > 0, limits, np.inf).min(axis=0)
            limit[np.isinf(limit)] = 0.0
        else:
            far = 1e100 * np.cos(np.arange(size))
            limit = domain.prox(far, ones)
            limit = np.where(offset != 0, offset, limit if np.abs(limit).max() < 1e60 else 0.0)
        return Rows(operator, np.where(is_slack, limit, distance), groups, is_slack)

    def adopt(self, slopes: list[Array]) -> None:
        """Take these slopes as the multipliers."""
        for piece, slope in zip(self.pieces, slopes, strict=True):
            piece.multiplier = None if piece.multiplier is None else slope

    def at(self, x: Array, arguments: list[Array] | None = None) -> Iterate:
        """Every piece's response at x."""
        if arguments is None:
            arguments = [piece.operator.matvec(x) + piece.offset for piece in self.pieces]
        responses = [p.respond(z) for p, z in zip(self.pieces, arguments, strict=True)]
        return Iterate(x, arguments, [r[0] for r in responses], [r[1] for r in responses])

    def force(self, iterate: Iterate) -> Array:
        """c + Σ Kᵀ slope: the gradient without the ridge, and zero at an optimum."""
        total = self.linear.copy()
        for piece, slope in zip(self.pieces, iterate.slopes, strict=True):
            total += piece.operator.rmatvec(slope)
        return total

    def newton_step(self, iterate: Iterate, gradient: Array) -> tuple[Iterate, float]:
        """The minimum along the Newton direction, and the step's length as a share of it."""
        triples = zip(self.pieces, iterate.arguments, iterate.anchors, strict=True)
        hessians = [piece.hessian(z, anchor) for piece, z, anchor in triples]
        direction = self.system.solve(self.ridge, hessians, -gradient)
        images = [piece.operator.matvec(direction) for piece in self.pieces]
        first = float(gradient @ direction)
        if not -np.inf < first < 0:
            return iterate, 0.0
        stiffness = float(direction @ (self.ridge * direction))

        def trial(share: float) -> tuple[Iterate, float]:
            # Arguments move by increments, which keeps small residuals free of rounding noise.
            arguments = [z + share * dz for z, dz in zip(iterate.arguments, images, strict=True)]
            moved = self.at(iterate.x + share * direction, arguments)
            slope = first + share * stiffness
            for dz, new, old in zip(images, moved.slopes, iterate.slopes, strict=True):
                slope += float(dz @ (new - old))
            return moved, (slope / -first if self._is_inside(moved) else np.nan)

        moved, share = slope_search(trial, iterate)
        for piece, hessian, dz, old, new in zip(
            self.pieces, hessians, images, iterate.slopes, moved.slopes, strict=True
        ):
            if piece.multiplier is not None:
                piece.dual = piece.function.next_dual(piece.dual, old + hessian.apply(dz), new)
        return moved, share

    def _is_inside(self, iterate: Iterate) -> bool:
        """Whether the smooth pieces that have a domain but no prox are inside it."""
        return all(
            np.isfinite(piece.function.value(z))
            for piece, z in zip(self.pieces, iterate.arguments, strict=True)
            if piece.multiplier is None and not piece.function.is_quadratic
        )
