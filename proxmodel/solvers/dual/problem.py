"""The Fenchel dual as a composite form, and the maps between its points and the model's.

    minimize  P(x) + Σ hₖ(Kₖx + cₖ)     has the dual     minimize  P*(−Kᵀy) − cᵀy + Σ hₖ*(yₖ)
                                                                   f                 g

Each y gives the point x = ∇P*(−Kᵀy), and the two objectives add up to a bound on its error.
"""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from proxmodel.certify.claims import Candidate, relative
from proxmodel.certify.tolerances import ROUNDING, VANISHED, ZERO
from proxmodel.composite import Block, Composite, Term
from proxmodel.linops import Array, Gather, LinOp, Matrix
from proxmodel.linops.lazy import Stack
from proxmodel.objective.separable import Separable, average_within
from proxmodel.solvers.dual.balanced import Balanced
from proxmodel.solvers.dual.rest import RestConjugate
from proxmodel.solvers.dual.split import is_zero, split

_FEASIBLE = 0.25  # of `tol`: a row's terms add up to several times either side of its constraint
_FLAT_SHARE = 0.1  # of a row's curvature that each flat entry adds, when it is lent some


class Pair(NamedTuple):
    """Multipliers, the point that goes with them, and its rows."""

    y: Array
    x: Array
    z: Array  # Kx + c
    extra: float = 0.0  # of the gap, if x is not quite the response to y


class Reading(NamedTuple):
    """What a method steers by. Only the judge's own measurements decide a status."""

    objective: float
    residual: float


class Dual:
    """The dual of one problem. Building it raises `NoDual` if it is not of the form f + g."""

    def __init__(self, problem: Composite) -> None:
        self.problem, self.parts = problem, split(problem)
        self.rows, self.flat = self.parts.rows, self.parts.flat
        tops = np.cumsum([0] + [piece.function.size for piece in self.rows]).tolist()
        self.spans, self.size = [slice(*ends) for ends in pairwise(tops)], tops[-1]
        operators = [piece.operator for piece in self.rows]
        self.operator = operators[0] if len(operators) == 1 else Stack(operators)

    @cached_property
    def offset(self) -> Array:
        """c."""
        offsets = [piece.offset for piece in self.rows]
        return offsets[0] if len(offsets) == 1 else np.concatenate(offsets)

    @cached_property
    def rest(self) -> RestConjugate:
        """t ↦ P*(−t)."""
        return RestConjugate(self.parts)

    @cached_property
    def g(self) -> Separable:
        """Σ hₖ*(yₖ), with a block for each of the `rows`."""
        blocks = [
            Block(piece.function.conjugate_function(), np.arange(span.start, span.stop))
            for piece, span in zip(self.rows, self.spans, strict=True)
        ]
        return Separable(self.size, blocks)

    @cached_property
    def normals(self) -> Array:
        """The columns of K for the flat entries, as rows."""
        units = (np.eye(1, self.problem.size, entry)[0] for entry in self.flat)
        return np.array([self.operator.matvec(unit) for unit in units]).reshape(-1, self.size)

    @cached_property
    def balanced(self) -> Balanced:
        """g, with the equations that the flat entries put on y."""
        return Balanced(self.g, self.normals, -self.rest.cost[self.flat])

    @cached_property
    def composite(self) -> Composite:
        """The dual as f + g."""
        smooth = [Term(self.rest, Transposed(self.operator), np.zeros(self.problem.size))]
        blocks = []
        for block, span in zip(self.g.blocks, self.spans, strict=True):
            if block.function.is_quadratic:
                rows = Gather.window(span.start, span.stop, self.size)
                smooth.append(Term(block.function, rows, np.zeros(rows.shape[0])))
            elif not is_zero(block.function):
                blocks.append(block)
        if len(self.flat):
            whole = Balanced(Separable(self.size, blocks), self.normals, self.balanced.total)
            blocks = [Block(whole, np.arange(self.size))]
        return Composite(self.size, smooth, blocks, linear=-self.offset)

    # Metrics

    def stiffness(self, x: Array) -> Array:
        """The diagonal of ∇²f where the point is x, if no block held any entry."""
        if self.parts.curves:
            return self.operator.row_squares(self.rest.compliance(x))
        return self.constant_stiffness

    @cached_property
    def constant_stiffness(self) -> Array:
        """The same, where P has only squares."""
        return self.operator.row_squares(self.rest.give)

    def lent_give(self, stiffness: Array) -> Array:
        """A compliance for each flat entry, in its own units, for steps that need one."""
        squares = np.where(stiffness > 0, self.normals**2 / stiffness, 0.0)
        means = squares.sum(1) / np.maximum(np.count_nonzero(squares, axis=1), 1)
        return np.where(means > 0, _FLAT_SHARE / means, 1.0)

    def metric(self, x: Array) -> Array:
        """The stiffness made positive, with one value on each small block of g."""
        metric = self.stiffness(x)
        if len(self.flat):
            metric = metric + self.lent_give(metric) @ self.normals**2
        metric = metric.copy()
        for piece, span in zip(self.rows, self.spans, strict=True):
            function = piece.function
            if function.labels is not None and function.is_homogeneous:  # its rows share a unit
                metric[span] = average_within(metric[span], function.labels)
        known = metric > 0
        return self.g.tie(np.where(known, metric, metric[known].min() if known.any() else 1.0))

    # From the model to the dual, and back

    def start(self, claim: Candidate | None) -> Array:
        """The multipliers of an earlier solve, or else zeros."""
        sizes = [term.function.size for term in self.problem.terms]
        y = np.zeros(self.size)
        if claim is None or list(map(len, claim.slopes)) != sizes:
            return y
        for piece, span in zip(self.rows, self.spans, strict=True):
            term, slope = self.problem.terms[piece.owner], claim.slopes[piece.owner]
            if piece.link is None or term.function.labels is None:
                y[span] = slope if piece.link is None else piece.link.matvec(slope)
                continue
            for share in term.function.shares(term.argument(claim.x), slope) or ():
                if len(share) == piece.function.size:  # a wrong match only spoils the start
                    y[span] = share
        return y if np.isfinite(y).all() else np.zeros(self.size)

    def pair(self, y: Array, t: Array | None = None) -> Pair:
        """The point that y stands for, given t = Kᵀy if that is at hand."""
        x = self.rest.response(self.operator.rmatvec(y) if t is None else t)
        z = self.operator.matvec(x) + self.offset
        if len(self.flat):
            u, x = self.metric(x), x.copy()
            x[self.flat] = self.balanced.solve(y + z / u, u)[1]
            z += x[self.flat] @ self.normals
        return Pair(y, x, z)

    def blended(self, own: Pair, mean: Array) -> Pair:
        """The pair with a mean of earlier points in place of its own, if that is lower."""
        g = self.rest.g
        if any(piece.domain is not None for piece in self.rows):  # a mean is slow to be feasible
            return own
        if any(block.function.stairs() is None for block in g.blocks):
            return own
        x = mean.copy()
        if g.blocks:  # a mean has no exact zeros, so it takes those of the pair
            x = g.domain.prox(np.where(g.free(own.x), x, own.x), np.ones(len(x)))
        x[self.flat] = own.x[self.flat]
        z = self.operator.matvec(x) + self.offset
        rise = self.rest.primal_value(x) - self.rest.primal_value(own.x)
        change = rise + sum(
            piece.function.value(z[span]) - piece.function.value(own.z[span])
            for piece, span in zip(self.rows, self.spans, strict=True)
        )
        extra = own.extra + abs(rise + float(own.y @ (z - own.z)))
        return Pair(own.y, x, z, extra) if change < 0 else own

    def reading(self, pair: Pair) -> Reading:
        """The objective at the pair, and the larger of its relative gap and infeasibility."""
        y, x, z, gap = pair
        varying, infeasibility = self.rest.primal_value(x), 0.0
        magnitude, sizes = abs(varying), None
        for piece, span, block in zip(self.rows, self.spans, self.g.blocks, strict=True):
            inside = piece.function.retract(rows := z[span])
            value, push = piece.function.value(inside), float(y[span] @ inside)
            varying, magnitude = varying + value, magnitude + abs(value) + abs(push)
            gap += abs(value + block.function.value(y[span]) - push)
            if inside is not rows and (excess := np.abs(rows - inside)).any():
                sizes = self._row_sizes(x) if sizes is None else sizes
                shared = piece.function.shared_sizes(inside, sizes[span])
                infeasibility = np.max(excess / shared, where=excess != 0, initial=infeasibility)
                gap += float(np.abs(y[span]) @ excess)
        objective = varying + self.problem.constant
        scale = min(abs(objective), abs(varying))
        error = relative(gap, scale if scale > ZERO * magnitude else magnitude)
        return Reading(objective, max(error, relative(float(infeasibility), _FEASIBLE)))

    def _row_sizes(self, x: Array) -> Array:
        sizes = np.sqrt(self.operator.row_squares(x * x)) + np.abs(self.offset)
        if self.parts.curves:  # tiny totals are met too, but an entropy never reaches zero
            usual = np.sqrt(self.operator.row_squares(np.full(len(x), x @ x / len(x))))
            return np.where(self.offset == 0, np.maximum(sizes, VANISHED * usual), sizes)
        level = float(self.parts.curvature @ (x * x)) / len(x)
        return np.maximum(sizes, VANISHED * np.sqrt(level * self.constant_stiffness))

    def candidate(self, pair: Pair) -> Candidate:
        """The point, with exact zeros and constraints in g, and a multiplier for every term."""
        x, z, problem = pair.x, pair.z, self.problem
        y = self._rebalanced(pair) if len(self.flat) else pair.y
        pulls = list(self.rest.slopes(self.operator.rmatvec(y)))
        pulls += [(piece, y[span]) for piece, span in zip(self.rows, self.spans, strict=True)]
        totals: dict[int, Array] = {}
        for piece, slope in pulls:
            slope = slope if piece.link is None else piece.link.rmatvec(slope)
            totals[piece.owner] = totals[piece.owner] + slope if piece.owner in totals else slope
        slopes = [totals.get(k, 0 * term.offset) for k, term in enumerate(problem.terms)]
        x = self._settled(x, z, slopes)
        anchors = [term.argument(x) for term in problem.terms[: -len(problem.coupled)]]
        spans = {p.owner: s for p, s in zip(self.rows, self.spans, strict=True) if p.link is None}
        for k, term in enumerate(problem.coupled, len(anchors)):
            anchors.append(z[spans[k]] if k in spans else term.argument(x))
        return Candidate(x, slopes, anchors)

    def _rebalanced(self, pair: Pair) -> Array:
        """y, moved until its equations hold to rounding. What rests on a kink or a bound stays."""
        u = self.metric(pair.x)
        if not self.g.has_faces:
            return self.balanced.domain().prox(pair.y, u)
        face = self.g.face(pair.y)
        return self.balanced.prox(pair.y + np.where(face.free, face.gradient, pair.z) / u, u)

    def point(self, pair: Pair) -> Array:
        """That point alone."""
        with np.errstate(all="ignore"):
            return self.candidate(pair).x if any(p.is_in_g for p in self.rows) else pair.x

    def _settled(self, x: Array, z: Array, slopes: list[Array]) -> Array:
        """One prox on each block of g that became rows, unless it is a constraint that holds."""
        owners = set()
        for piece, span in zip(self.rows, self.spans, strict=True):
            if piece.is_in_g:
                excess = np.abs(z[span] - piece.function.retract(z[span]))
                sizes = np.sqrt(piece.operator.row_squares(x * x)) + np.abs(piece.offset)
                if not (piece.function.is_indicator and (excess <= ROUNDING * sizes).all()):
                    owners.add(piece.owner)
        if not owners:
            return x
        x, give = x.copy(), self.rest.compliance(x).copy()
        give[self.flat] = self.lent_give(self.stiffness(x))
        for owner in owners:
            block = self.problem.blocks[owner - len(self.problem.smooth)]
            where, ties = block.where, block.function.ties
            step = give[where] if ties is None else average_within(give[where], ties)
            x[where] = block.function.prox(x[where] + slopes[owner] * step, 1 / step)
        for curve in self.rest.curves:  # rounding may have pushed a vanishing entry past its edge
            x[curve.where] = curve.inside(x[curve.where])
        return x


class Transposed(LinOp):
    """Kᵀ."""

    def __init__(self, operator: LinOp) -> None:
        self.operator, self.entries = operator, operator.entries
        self.shape = (operator.shape[1], operator.shape[0])

    @property
    def cost(self) -> float:
        return self.operator.cost

    def matvec(self, x: Array) -> Array:
        return self.operator.rmatvec(x)

    def rmatvec(self, y: Array) -> Array:
        return self.operator.matvec(y)

    def row_squares(self, weights: Array) -> Array:
        return self.operator.column_squares(weights)

    def column_squares(self, weights: Array) -> Array:
        return self.operator.row_squares(weights)

    @cached_property
    def _rows(self) -> Matrix:
        matrix = self.operator.matrix()
        return matrix if isinstance(matrix, np.ndarray) else matrix.tocsr()

    def matrix(self) -> Matrix:
        return self._rows.T

    def columns(self, index: Array) -> Matrix:
        if self.entries == np.inf:
            units = (np.eye(1, self.shape[1], row)[0] for row in index)
            return np.column_stack([self.matvec(unit) for unit in units])
        band = self.operator.band(index) if len(index) < self.shape[1] else None
        return (self._rows[index] if band is None else band.matrix()).T
