"""Newton's method on the optimality conditions, from a point that nearly meets them.

    c + Σ Kₖᵀyₖ = 0,      yₖ = ∇φₖ(zₖ)  or  zₖ = prox_{φₖ,ρ}(zₖ + yₖ/ρ),      zₖ = Kₖx + cₖ

Near a solution the prox's Jacobian shows which constraints are active, and two or three steps
reach rounding. Everything is in units in which x, the rows and the multipliers are about 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from proxmodel.certify.claims import Candidate, Verdict
from proxmodel.certify.judge import Judge
from proxmodel.certify.tolerances import FAR
from proxmodel.linops import Array, BlockRankOne, Diagonal, Symmetric
from proxmodel.linops.base import Triplets
from proxmodel.objective.pieces import Piece, by_piece, by_term
from proxmodel.objective.settle import settled
from proxmodel.solvers.monitor import Budget, State, States

_MAX_STEPS, _PATIENCE = 12, 2  # in all, and in a row without a better point
_MAX_DENSE = 3000  # rows of a Jacobian that has to be written out
# A ridge makes the equations regular where x or the multipliers are not unique. Where the active
# constraints are also misjudged, a small one lets the step run off, and the next is tried.
_RIDGES = (1e-11, 1e-7, 1e-4)
_FELT = 1e-5  # of a curved term's argument; a smaller size is lost in its rounding when squared
_REFINEMENTS = 2  # which take the ridge's bias back out


def polish_states(judge: Judge, start: Verdict, budget: Budget) -> States:
    """One state a step, until the judge is satisfied or the steps stop helping."""
    assert start.claim is not None and start.reach is not None
    problem, pieces, reach = judge.problem, judge.sizes.pieces, start.reach()
    best, x = start, start.claim.x
    # A fused block shares its multiplier by which parts are active, which only a prox makes plain.
    metric = (start.magnitude / len(x) or 1.0) / reach**2
    snapped = settled(problem, judge.g, x, start.claim.slopes, metric)
    slopes = by_piece(problem, pieces, snapped, start.claim.slopes)
    conditions, kept = _Conditions(judge, x, slopes, reach), (x, slopes)
    ridges, idle = list(_RIDGES), 0
    for _ in range(_MAX_STEPS):
        if not (ridges and budget.left) or not (
            step := conditions.newton_step(x, slopes, ridges[0])
        ):
            break
        x, slopes = x + step[0], [y + dy for y, dy in zip(slopes, step[1], strict=True)]
        budget.iterations += 1
        totals = by_term(problem, pieces, slopes)
        point = settled(problem, judge.g, x, totals, conditions.weight / reach**2)
        verdict = judge.candidate(Candidate(point, totals, [t.argument(x) for t in problem.terms]))
        yield State(budget.iterations, point, verdict.objective, verdict.residual)
        if verdict.finding != "undecided":
            return verdict
        if verdict.residual < best.residual:
            best, kept, idle = verdict, (x, slopes), 0
        elif (idle := idle + 1) >= _PATIENCE or np.abs(step[0] / reach).max() > FAR:
            (x, slopes), ridges, idle = kept, ridges[1:], 0
    return best


class _Rows(NamedTuple):
    """A piece in scaled units."""

    piece: Piece
    sizes: Array
    matrix: Triplets


class _Conditions:
    """The equations. The unknowns are the steps in x and in each y, and one a rank-one term."""

    def __init__(self, judge: Judge, x: Array, slopes: list[Array], reach: Array) -> None:
        self.reach, self.cost = reach, judge.problem.linear
        self.parts, work = [], 0.0 if self.cost is None else float(np.abs(self.cost) @ reach)
        for piece, y in zip(judge.sizes.pieces, slopes, strict=True):
            sizes, (rows, columns, values) = _row_sizes(piece, x, reach), piece.operator.triplets()
            self.parts.append(
                _Rows(piece, sizes, (rows, columns, values * reach[columns] / sizes[rows]))
            )
            work += float(np.abs(y) @ sizes)
        self.weight = work / len(x) or 1.0  # of the objective, for each variable

    def newton_step(
        self, x: Array, slopes: list[Array], stiffness: float
    ) -> tuple[Array, list[Array]] | None:
        """The steps in x and in the multipliers; None if they cannot be found."""
        from scipy.sparse.linalg import splu

        force = np.zeros(len(x)) if self.cost is None else self.cost.copy()
        blocks, residuals = [], []
        for part, y in zip(self.parts, slopes, strict=True):
            if not np.isfinite(y * part.sizes**2 / self.weight).all():  # no prox can take that
                return None
            force += part.piece.operator.rmatvec(y)
            residual, derivative = self._linearised(part, x, y)
            if not derivative.has_blocks and derivative.size > _MAX_DENSE:
                return None
            residuals.append(residual)
            blocks.append(derivative)
        rhs = -np.concatenate([force * self.reach / self.weight, *residuals])
        exact, ridge = self._matrix(blocks, len(rhs))
        rhs = np.append(rhs, np.zeros(len(ridge) - len(rhs)))
        if not (np.isfinite(exact.data).all() and np.isfinite(rhs).all()):
            return None
        try:
            factor = splu((exact + sp.diags_array(stiffness * ridge)).tocsc())
        except RuntimeError:  # singular to rounding
            return None
        step = factor.solve(rhs)
        for _ in range(_REFINEMENTS):
            step += factor.solve(rhs - exact @ step)
        dx, *dys = np.split(step, np.cumsum([len(x), *map(len, slopes)]))[:-1]
        moves = [dy * (self.weight / p.sizes) for dy, p in zip(dys, self.parts, strict=True)]
        return (dx * self.reach, moves) if np.isfinite(step).all() else None

    def _linearised(self, part: _Rows, x: Array, y: Array) -> tuple[Array, Symmetric]:
        """The residual, and the Hessian H of a plain piece or the Jacobian J of another's prox."""
        piece, sizes, function = part.piece, part.sizes, part.piece.function
        z, metric = piece.operator.matvec(x) + piece.offset, self.weight / sizes**2
        if piece.is_plain:
            residual = (function.gradient(z) - y) * (sizes / self.weight)
            return residual, function.hessian(z).congruent(metric**-0.5)
        anchor = function.prox_near(z + y / metric, metric, z)
        return (z - anchor) / sizes, function.prox_jacobian(z + y / metric, metric, anchor)

    def _matrix(self, blocks: list[Symmetric], height: int) -> tuple[sp.csr_array, Array]:
        """Rows Σ Kᵀdy; then H K dx − dy, or K dx − J(K dx + dy). Also the ridge."""
        n, tops = len(self.reach), np.cumsum([0] + [len(part.sizes) for part in self.parts])
        rows = np.concatenate([p.matrix[0] + top for p, top in zip(self.parts, tops, strict=False)])
        columns, values = (np.concatenate([p.matrix[k] for p in self.parts]) for k in (1, 2))
        K = sp.csr_array((values, (rows, columns)), (height - n, n))
        is_plain = np.repeat([part.piece.is_plain for part in self.parts], np.diff(tops))
        sparse, vectors, factors = _split(blocks, tops)
        plain, other = sp.diags_array(1.0 * is_plain), sp.diags_array(1.0 - is_plain)
        signs, spread = plain - other, vectors.T @ sp.diags_array(factors)
        matrix = [
            [sp.csr_array((n, n)), K.T, None],
            [(other + signs @ sparse) @ K, -plain - other @ sparse, signs @ spread],
            [vectors @ K, vectors @ other, -sp.eye_array(len(factors))],
        ]
        ridge = np.concatenate([np.ones(n), -1.0 * ~is_plain, 0 * factors])
        return sp.block_array(matrix, format="csr"), ridge


def _split(blocks: list[Symmetric], tops: Array) -> tuple[sp.csr_array, sp.csr_array, Array]:
    """Their block-diagonal matrix as S + Wᵀ diag(c) W, which keeps a long rank-one term sparse."""
    none = np.zeros(0, np.intp)
    entries, vectors, factors, count = [], [(none, none, np.zeros(0))], [np.zeros(0)], 0
    for block, top in zip(blocks, tops, strict=False):
        every = top + np.arange(block.size)
        if isinstance(block, Diagonal | BlockRankOne):
            entries.append((every, every, block.d))
        else:
            matrix = sp.coo_array(block.matrix())
            entries.append((top + matrix.row, top + matrix.col, matrix.data))
        if isinstance(block, BlockRankOne):
            lengths = np.sqrt(np.bincount(block.labels, block.w**2, len(block.c)))
            unit = np.where(block.c * lengths != 0, 1 / lengths, 0.0)
            vectors.append((count + block.labels, every, block.w * unit[block.labels]))
            factors.append(block.c * lengths**2)
            count += len(block.c)

    def joined(parts: list[Triplets], height: int) -> sp.csr_array:
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return sp.csr_array((values, (rows, columns)), (height, tops[-1]))

    return joined(entries, tops[-1]), joined(vectors, count), np.concatenate(factors)


def _row_sizes(piece: Piece, x: Array, reach: Array) -> Array:
    """The size of each row's variable terms, with one value where the prox needs one."""
    function, sizes = piece.function, np.sqrt(piece.operator.row_squares(reach**2))
    inside = function.retract(piece.operator.matvec(x) + piece.offset)
    if not sizes.all():
        sizes = np.where(sizes > 0, sizes, function.shared_sizes(inside, sizes) + abs(inside))
    if function.is_curved:
        sizes = np.maximum(sizes, _FELT * np.abs(inside))
    if (ties := function.ties) is not None:
        sizes = np.sqrt(np.bincount(ties, sizes**2) / np.maximum(np.bincount(ties), 1))[ties]
    return np.where(sizes > 0, sizes, 1.0)
