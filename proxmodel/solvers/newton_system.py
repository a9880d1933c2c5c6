"""Solve (diag(ε) + Σ KᵀHK) d = r, by the cheapest means that the structure allows.

Conjugate gradients on the true products always have the last word. Their preconditioner is a
dense Cholesky factor, or a sparse factor with a Woodbury correction for dense rows, or, where no
factorisation is affordable, the diagonal.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from proxmodel import linops
from proxmodel.linops import (
    Array,
    BlockRankOne,
    Diagonal,
    Explicit,
    Gather,
    LinOp,
    Matrix,
    Symmetric,
)
from proxmodel.solvers.cholesky import Cholesky
from proxmodel.solvers.conjugate_gradient import conjugate_gradient
from proxmodel.solvers.curvature import congruence
from proxmodel.solvers.gram import weighted_gram
from proxmodel.solvers.sparse_factor import Solve, SparseFactoriser

_Active = list[tuple[int, LinOp, Symmetric]]

_ROWS_A_STEP = 15  # factorising this many dense rows costs about one step of conjugate gradients
_LOOSE = 0.05  # the accuracy that is asked of a rough preconditioner
_ALWAYS_DENSE = 200  # unknowns; below this, sparse bookkeeping costs more than it saves
_MAX_DENSE = 6000
_MAX_IMPLICIT = 700  # rows of a Hessian that is known only by its products
_MAX_EXPLICIT_ENTRIES = 5e7


class _Rows:
    """An operator's matrix on the unknowns, split into sparse rows and dense rows."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        rows, size = matrix.shape
        is_array = isinstance(matrix, np.ndarray)
        if not is_array and size <= _ALWAYS_DENSE and rows * size <= 50_000:
            self.matrix, is_array = matrix.toarray(), True
        if is_array and (size <= _ALWAYS_DENSE or np.count_nonzero(matrix) > 0.1 * matrix.size):
            self.light, self.heavy = np.zeros(0, np.intp), np.arange(rows)
            self.sparse_part, self.dense_part = None, self.matrix
            return
        self.matrix = matrix = sp.csr_array(matrix)
        is_heavy = np.diff(matrix.indptr) > max(40, 3 * size**0.5)
        self.light, self.heavy = np.flatnonzero(~is_heavy), np.flatnonzero(is_heavy)
        self.sparse_part = matrix[self.light] if is_heavy.any() else matrix
        self.dense_part = matrix[self.heavy] if is_heavy.any() else None


class _Parts:
    """A matrix held as a diagonal, sparse and dense matrices, and Σ BᵀCB for rows B."""

    def __init__(self, diagonal: Array) -> None:
        self.diagonal = diagonal.copy()
        self.sparse: list[Matrix] = []
        self.light: list[tuple[Matrix, Array]] = []  # sparse rows
        self.rows: list[tuple[Matrix, Array]] = []  # dense rows
        self.dense: list[Array] = []

    def add_rows(self, rows: _Rows, weights: Array) -> None:
        if len(rows.light) and weights[rows.light].any():
            self.light.append((rows.sparse_part, weights[rows.light]))
        used = np.flatnonzero(weights[rows.heavy])
        if len(used):
            part = rows.dense_part if len(used) == len(rows.heavy) else rows.dense_part[used]
            self.rows.append((part, weights[rows.heavy[used]]))

    def place_light_rows(self) -> None:
        """Multiply the sparse rows out, unless BBᵀ is much sparser than BᵀB, as in transport."""
        light, self.light = self.light, []
        if (
            light
            and not self.sparse
            and all(weights.min() >= 0 for _, weights in light + self.rows)
        ):
            heights = np.concatenate([np.diff(rows.indptr)[w > 0] for rows, w in light]) * 1.0
            widths = sum(
                np.bincount(rows.indices, minlength=len(self.diagonal)) for rows, _ in light
            )
            if heights @ heights > 1.5 * np.square(widths).sum() and len(heights) < 0.6 * len(
                self.diagonal
            ):
                self.rows += [(rows[w > 0], w[w > 0]) for rows, w in light]
                return
        self.sparse += [rows.T @ linops.scale_rows(rows, weights) for rows, weights in light]


class NewtonSystem:
    """The Newton equations of one problem, in the entries that are not fixed."""

    def __init__(self, operators: Sequence[LinOp], unknowns: Array, size: int) -> None:
        self.operators, self.unknowns, self.size = operators, unknowns, size
        self._rows: dict[int, _Rows] = {}
        self._sparse, self._sparse_inner = SparseFactoriser(), SparseFactoriser()
        self._can_factor = all(op.entries <= _MAX_EXPLICIT_ENTRIES for op in operators) or (
            len(unknowns) <= _ALWAYS_DENSE
            and all(op.shape[0] * len(unknowns) <= 1e7 for op in operators)
        )
        self._pause, self._last_pause = 0, 2  # solves until the cheap attempt is tried again
        self.is_exact = True  # whether the last solve reached its accuracy

    def solve(self, ridge: Array, hessians: Sequence[Symmetric], rhs: Array) -> Array:
        """d, which is zero on the fixed entries."""
        unknowns, is_all = self.unknowns, len(self.unknowns) == self.size
        active = [
            (index, op, h)
            for index, (op, h) in enumerate(zip(self.operators, hessians, strict=True))
            if not isinstance(h, Diagonal) or h.d.any()
        ]

        def spread(d: Array) -> Array:
            if is_all:
                return d
            full = np.zeros(self.size)
            full[unknowns] = d
            return full

        def product(d: Array) -> Array:
            d = spread(d)
            total = ridge * d
            for _, op, hessian in active:
                total += op.rmatvec(hessian.apply(op.matvec(d)))
            return total if is_all else total[unknowns]

        parts = self._assemble(ridge[unknowns], active) if self._can_factor else None
        for precondition, share, max_steps in self._attempts(parts, ridge, active):
            d, steps = conjugate_gradient(product, rhs[unknowns], precondition, share, max_steps)
            self.is_exact = steps <= max_steps
            if self.is_exact:
                break
        return spread(d)

    def _attempts(
        self, parts: _Parts | None, ridge: Array, active: _Active
    ) -> Iterator[tuple[Solve, float, int]]:
        """Preconditioners from cheap to dear, each with an accuracy and a number of steps."""
        if parts is not None:
            # Dense rows are dear to factorise, so first try just their diagonal.
            steps = sum(rows.size for rows, _ in parts.rows) // (_ROWS_A_STEP * len(self.unknowns))
            self._pause = max(self._pause - 1, 0)
            if steps >= 15 and len(ridge) > 1000 and not (self._pause or parts.dense):
                lumped = sum(
                    linops.from_matrix(rows).column_squares(np.abs(w)) for rows, w in parts.rows
                )
                if solve := self._sparse.factor(parts.diagonal + lumped, parts.sparse):
                    yield solve, _LOOSE, steps
                self._pause = self._last_pause = 2 * self._last_pause
            if solve := self._factor(parts, ridge[self.unknowns]):
                yield solve, 1e-3, 10
                return
        diagonal = sum((op.column_squares(h.diagonal()) for _, op, h in active), start=ridge)
        inverse = 1 / np.maximum(diagonal, ridge)[self.unknowns]
        yield (lambda r: inverse * r), _LOOSE, 500

    def _matrix(self, index: int) -> _Rows:
        if index not in self._rows:
            op = self.operators[index]
            whole = len(self.unknowns) == self.size
            self._rows[index] = _Rows(op.matrix() if whole else op.columns(self.unknowns))
        return self._rows[index]

    def _assemble(self, ridge: Array, active: _Active) -> _Parts | None:
        parts, size = _Parts(ridge), len(ridge)
        for index, op, hessian in active:
            if isinstance(hessian, Diagonal | BlockRankOne):
                if isinstance(op, Gather):
                    parts.diagonal += op.column_squares(hessian.d)[self.unknowns]
                else:
                    parts.add_rows(self._matrix(index), hessian.d)
                if isinstance(hessian, BlockRankOne) and hessian.c.any():
                    parts.add_rows(_Rows(hessian.vectors() @ self._matrix(index).matrix), hessian.c)
                continue
            matrix = self._matrix(index).matrix
            if isinstance(hessian, Explicit) and sp.issparse(hessian.array) and sp.issparse(matrix):
                parts.sparse.append(hessian.weight * (matrix.T @ (hessian.array @ matrix)))
            elif size > _MAX_DENSE or (not hessian.has_blocks and size > _MAX_IMPLICIT):
                return None
            else:
                parts.dense.append(congruence(matrix, hessian))
        parts.place_light_rows()
        return parts

    def _factor(self, parts: _Parts, ridge: Array) -> Solve | None:
        size = len(ridge)
        rank = sum(len(weights) for _, weights in parts.rows)
        if not (size <= _ALWAYS_DENSE or parts.dense or rank > 0.6 * size):
            solve = self._sparse.factor(parts.diagonal, parts.sparse)
            if solve is not None and rank == 0:
                return solve
            if solve is not None and (whole := _woodbury(solve, parts, self._sparse_inner)):
                return whole
        if size > _MAX_DENSE:
            return None
        matrix = np.diag(parts.diagonal)
        for part in (*parts.dense, *parts.sparse):
            matrix += linops.dense(part)
        for rows, weights in parts.rows:
            matrix += weighted_gram(rows, weights)
        return Cholesky(matrix, np.maximum(matrix.diagonal(), ridge), 1e-15).solve


def _woodbury(solve: Solve, parts: _Parts, factoriser: SparseFactoriser) -> Solve | None:
    """(S + BᵀCB)⁻¹ = S⁻¹ − S⁻¹Bᵀ(C⁻¹ + BS⁻¹Bᵀ)⁻¹BS⁻¹, given `solve` for S."""
    pieces = [rows for rows, _ in parts.rows]
    weights = np.concatenate([weights for _, weights in parts.rows])
    rank, size, inner_solve = len(weights), len(parts.diagonal), None
    if not parts.sparse and weights.min() > 0 and sum(p.size for p in pieces) < 0.05 * rank * size:
        rows = sp.vstack([sp.csr_array(piece) for piece in pieces], format="csr")
        inner = rows @ linops.scale_rows(rows.T, 1 / parts.diagonal)
        inner_solve = factoriser.factor(1 / weights, [inner]) if rank > 400 else None
    elif rank * size <= _MAX_EXPLICIT_ENTRIES:
        rows = (
            linops.dense(pieces[0]) if len(pieces) == 1 else np.vstack([*map(linops.dense, pieces)])
        )
        inner = rows @ solve(rows.T) if parts.sparse else weighted_gram(rows.T, 1 / parts.diagonal)
    else:
        return None
    if inner_solve is None:
        if rank > _MAX_DENSE:
            return None
        inner_solve = _dense_inverse(linops.dense(inner), weights)
    return lambda rhs: solve(rhs - inner_solve(rows @ solve(rhs)) @ rows)


def _dense_inverse(inner: Array, weights: Array) -> Solve:
    """A solver for diag(1/weights) + inner, which is indefinite if a weight is negative."""
    inner.flat[:: len(inner) + 1] += 1 / weights
    if weights.min() > 0 or not np.isfinite(inner).all():
        return Cholesky(inner, shift=1e-15).solve
    scale = np.sqrt(np.abs(weights))
    values, vectors = np.linalg.eigh(inner * np.outer(scale, scale))
    values = np.where(np.abs(values) < 1e-15, -1e-15, values)
    vectors *= scale[:, None]
    return lambda rhs: vectors @ ((rhs @ vectors) / values)
