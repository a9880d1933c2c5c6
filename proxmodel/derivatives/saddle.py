"""Solve the linearised conditions on the entries that no kink pins: by LU, or by MINRES.

With H = Σ KᵀHK over the springs, A = U^½K and g = U^½ shift for the joints, and b = U^-½ dy,

    H dx + Aᵀb = force,    (I − J)(A dx + g) = J b.

The matrix is singular if the solution or its multipliers are not unique. Both solvers then give a
least-squares answer of least norm, in units in which every column of [H^½; A] has length 1.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from proxmodel import linops
from proxmodel.linops import Array, LinOp, Matrix, Symmetric, dense, scale_columns, scale_rows
from proxmodel.linops.symmetric import BlockRankOne, Diagonal, Explicit

_SHIFT = 1e-11  # of the diagonal; far enough above rounding to tell a singular direction by
_SOLVED = 1e-13  # the relative residual at which refinement ends
_CONSISTENT = 1e-6  # a relative residual above this is not rounding: the equations have no solution
_MAX_REFINEMENTS = 8
_PROJECTIONS = 4  # each leaves rounding/_SHIFT of a singular part
_MAX_DENSE = 4000  # rows of a dense factor: about a second's work
_SMALL = 400  # rows of a dense factor that costs no more than setting up a sparse one
_MAX_NONZEROS = 20_000_000
_THIN = 20  # nonzeros a row, up to which a sparse factor of any size is affordable


class Spring(NamedTuple):
    """A smooth term: dy = H dz."""

    operator: LinOp
    hessian: Symmetric


class Joint(NamedTuple):
    """A term with a prox, whose Jacobian is given in a metric. Rows with metric 0 bear nothing."""

    operator: LinOp
    jacobian: Symmetric
    metric: Array


class Saddle:
    """The equations on the `free` entries of x and the given rows of each joint."""

    def __init__(
        self, free: Array, springs: Sequence[Spring], joints: Sequence[Joint], rows: Sequence[Array]
    ) -> None:
        self._free, self._springs = free, springs
        self._joints = [(j, kept) for j, kept in zip(joints, rows, strict=True) if len(kept)]
        self._roots = [
            np.sqrt(j.metric[kept])[:, None] for j, kept in zip(joints, rows, strict=True)
        ]
        squares = np.zeros(len(free))
        for spring in springs:
            squares += spring.operator.column_squares(spring.hessian.diagonal())[free]
        for joint, kept in self._joints:
            weights = np.zeros(len(joint.metric))
            weights[kept] = joint.metric[kept]
            squares += joint.operator.column_squares(weights)[free]
        self._scale = 1 / np.sqrt(np.where(squares > 0, squares, 1.0))

    def solve(self, force: Array, shifts: Sequence[Array]) -> tuple[Array, list[Array], bool]:
        """dx, each joint's dy, and whether they solve the equations. A column is one problem."""
        gaps = [root * shift for root, shift in zip(self._roots, shifts, strict=True)]
        stacked = np.vstack([np.zeros((0, force.shape[1])), *gaps])
        scale = self._scale[:, None]
        if force.any() or stacked.any():
            dx, b, is_exact = self._solve_scaled(scale * force, stacked)
        else:
            dx, b, is_exact = force, stacked, True
        parts = np.split(b, np.cumsum([len(gap) for gap in gaps], dtype=np.intp))
        return scale * dx, [r * part for r, part in zip(self._roots, parts, strict=False)], is_exact

    def _solve_scaled(self, force: Array, gap: Array) -> tuple[Array, Array, bool]:
        raise NotImplementedError


def saddle_solver(
    free: Array, springs: Sequence[Spring], joints: Sequence[Joint], rows: Sequence[Array]
) -> Saddle:
    """A factorisation if it is affordable, or else a method that needs only products."""
    nonzeros = sum(_nonzeros(spring.hessian, None) for spring in springs)
    height = sum(spring.hessian.size for spring in springs if not _is_thin(spring.operator))
    for joint, kept in zip(joints, rows, strict=True):
        nonzeros += _nonzeros(joint.jacobian, kept)
        height += 0 if _is_thin(joint.operator) else len(kept)
    terms: list[Spring | Joint] = [*springs, *joints]
    for term in terms:
        is_lazy = term.operator.entries == np.inf
        nonzeros += np.inf if is_lazy else term.operator.nonzeros_in(free)
    is_affordable = nonzeros <= _MAX_NONZEROS and min(height, len(free)) <= _MAX_DENSE
    return (Factored if is_affordable else Iterative)(free, springs, joints, rows)


def _is_thin(operator: LinOp) -> bool:
    return operator.entries <= _THIN * operator.shape[0]


def _nonzeros(matrix: Symmetric, rows: Array | None) -> float:
    """How many entries these rows have when written out; inf if that takes too many products."""
    if isinstance(matrix, Diagonal):
        return matrix.size
    if isinstance(matrix, BlockRankOne):
        return float(
            (np.bincount(matrix.labels if rows is None else matrix.labels[rows]) ** 2).sum()
        )
    if isinstance(matrix, Explicit):
        return matrix.array.size
    return matrix.size**2 if matrix.size <= _MAX_DENSE // 4 else np.inf


def _written(matrix: Symmetric, rows: Array) -> Matrix:
    """The submatrix on these rows and columns."""
    if isinstance(matrix, Diagonal):
        return sp.diags_array(matrix.d[rows], format="csr")
    if isinstance(matrix, BlockRankOne):
        return BlockRankOne(matrix.d[rows], matrix.w[rows], matrix.labels[rows], matrix.c).matrix()
    whole = matrix.matrix()
    return whole if len(rows) == matrix.size else whole[rows][:, rows]


class Factored(Saddle):
    """One LU factor of the slightly shifted matrix, with refinement to take the shift out."""

    def __init__(
        self, free: Array, springs: Sequence[Spring], joints: Sequence[Joint], rows: Sequence[Array]
    ) -> None:
        super().__init__(free, springs, joints, rows)
        maps, stiff, loose = [], [], []  # A, I − J and J, a term at a time
        for joint, kept in self._joints:
            maps.append(self._columns(joint.operator, kept, joint.metric))
            loose.append(sp.csr_array(_written(joint.jacobian, kept)))
            stiff.append(sp.eye_array(len(kept)) - loose[-1])
        self._height = sum(block.shape[0] for block in maps)
        grams = []
        for operator, curvature in springs:
            diagonal = curvature.diagonal()
            kept = np.flatnonzero(diagonal > 0)
            block, inner = self._columns(operator, kept, diagonal), None
            if not isinstance(curvature, Diagonal):
                unit = curvature.congruent(1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0)))
                inner = _written(unit, kept)
            is_narrow = len(free) <= min(max(len(kept), _SMALL), _MAX_DENSE)
            if is_narrow or operator.entries <= 2 * operator.shape[0]:
                grams.append(block.T @ (block if inner is None else inner @ block))
            else:  # KᵀHK would be far larger than K, so dy stays an unknown
                maps.append(block)
                loose.append(sp.eye_array(len(kept)))
                stiff.append(loose[-1] if inner is None else inner)
        hessian = sum(grams[1:], grams[0]) if grams else sp.csr_array((len(free), len(free)))
        self._matrix, self._stiff = hessian, np.zeros((0, 0))
        if maps:
            stacked = sp.vstack([sp.csr_array(block) for block in maps], format="csr")
            self._stiff = sp.block_diag([sp.csr_array(block) for block in stiff], format="csr")
            bottom = [self._stiff @ stacked, -sp.block_diag(loose)]
            self._matrix = sp.block_array(
                [[sp.csr_array(hessian), stacked.T], bottom], format="csr"
            )
        size = self._matrix.shape[0]
        if sp.issparse(self._matrix) and size <= _MAX_DENSE and 10 * self._matrix.nnz >= size**2:
            self._matrix = dense(self._matrix)
        self._shift = np.where(np.arange(size) < len(free), _SHIFT, -_SHIFT)[:, None]
        self._inverse = _factor(self._matrix, self._shift[:, 0]) if size else np.positive

    def _columns(self, operator: LinOp, rows: Array, squares: Array) -> Matrix:
        """The scaled submatrix of K, with each row times the root of its entry of `squares`."""
        if not len(self._free):
            return sp.csr_array((len(rows), 0))
        block = operator.columns(self._free)
        block = block if isinstance(block, np.ndarray) else sp.csr_array(block)
        block = block if len(rows) == block.shape[0] else block[rows]
        return scale_columns(scale_rows(block, np.sqrt(squares[rows])), self._scale)

    def _solve_scaled(self, force: Array, gap: Array) -> tuple[Array, Array, bool]:
        padded = np.zeros((self._stiff.shape[0], gap.shape[1]))
        padded[: len(gap)] = gap
        rhs = np.vstack([force, -(self._stiff @ padded)])
        answer, error = self._refined(rhs)
        if error > _CONSISTENT:
            # v ↦ shift ∘ inverse(v) keeps the singular part of v, and all but removes the rest.
            for _ in range(_PROJECTIONS):
                rhs = rhs - self._shift * self._inverse(rhs)
            answer = self._inverse(rhs)
            for _ in range(_PROJECTIONS):
                answer = answer - self._inverse(self._shift * answer)
        return answer[: len(force)], answer[len(force) :][: self._height], error <= _CONSISTENT

    def _refined(self, rhs: Array) -> tuple[Array, float]:
        answer, residual, error = np.zeros(rhs.shape), rhs, 1.0
        for _ in range(_MAX_REFINEMENTS):
            answer += self._inverse(residual)
            residual = rhs - self._matrix @ answer
            error, before = float(np.linalg.norm(residual) / (np.linalg.norm(rhs) or 1.0)), error
            if not _SOLVED < error < 0.9 * before:
                break
        return answer, error


def _factor(matrix: Matrix, shift: Array) -> Callable[[Array], Array]:
    if isinstance(matrix, np.ndarray):
        factor = scipy.linalg.lu_factor(matrix + np.diag(shift), overwrite_a=True)
        return lambda rhs: scipy.linalg.lu_solve(factor, rhs, check_finite=False)
    from scipy.sparse.linalg import splu

    return splu(sp.csc_array(matrix + sp.diags_array(shift)), diag_pivot_thresh=0.01).solve


class Iterative(Saddle):
    """MINRES on the symmetric form, whose second unknown is q = b + A dx + g:

    (H − AᵀA) dx + Aᵀq = force + Aᵀg,    A dx − J q = −g.
    """

    def __init__(
        self, free: Array, springs: Sequence[Spring], joints: Sequence[Joint], rows: Sequence[Array]
    ) -> None:
        super().__init__(free, springs, joints, rows)
        self._bends = [(linops.restrict(op, free, lazily=True), h) for op, h in springs]
        maps = []
        for joint, kept in self._joints:
            take = linops.Gather(kept, len(joint.metric), np.sqrt(joint.metric[kept]))
            maps.append(linops.compose(take, linops.restrict(joint.operator, free, lazily=True)))
        self._map = linops.stack(maps) if maps else linops.Dense(np.zeros((0, len(free))))

    def _product(self, v: Array) -> Array:
        dx, q = self._scale * v[: len(self._free)], v[len(self._free) :]
        image = self._map.matvec(dx)
        top = self._map.rmatvec(q - image)
        for operator, hessian in self._bends:
            top = top + operator.rmatvec(hessian.apply(operator.matvec(dx)))
        loose, start = np.empty(len(q)), 0
        for joint, kept in self._joints:
            whole, span = np.zeros(len(joint.metric)), slice(start, start := start + len(kept))
            whole[kept] = q[span]
            loose[span] = joint.jacobian.apply(whole)[kept]
        return np.concatenate([self._scale * top, image - loose])

    def _solve_scaled(self, force: Array, gap: Array) -> tuple[Array, Array, bool]:
        from scipy.sparse.linalg import LinearOperator, minres

        size = len(force) + len(gap)
        matrix = LinearOperator((size, size), self._product, dtype=float)
        dx, b, is_exact = np.empty(force.shape), np.empty(gap.shape), True
        for i, (f, g) in enumerate(zip(force.T, gap.T, strict=True)):
            rhs = np.concatenate([f + self._scale * self._map.rmatvec(g), -g])
            answer = minres(matrix, rhs, rtol=_SOLVED, maxiter=10 * size)[0]
            if np.linalg.norm(rhs - matrix @ answer) > _CONSISTENT * np.linalg.norm(rhs):
                answer, is_exact = _least_squares(matrix, rhs), False
            dx[:, i] = answer[: len(f)]
            b[:, i] = answer[len(f) :] - self._map.matvec(self._scale * dx[:, i]) - g
        return dx, b, is_exact


def _least_squares(matrix: Matrix, rhs: Array) -> Array:
    from scipy.sparse.linalg import LinearOperator, lsmr

    symmetric = LinearOperator(matrix.shape, matrix.matvec, matrix.matvec, dtype=float)
    return lsmr(symmetric, rhs, atol=_SHIFT, btol=_SHIFT, maxiter=10 * len(rhs))[0]
