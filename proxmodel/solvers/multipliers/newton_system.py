"""Solve (diag(ε) + Σ KᵀHK) d = r, by the cheapest means that the structure allows.

Conjugate gradients on the true products always have the last word. Their preconditioner is a
dense Cholesky factor, or a sparse factor with corrections for dense rows and columns, or, where no
factorisation is affordable, the diagonal.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from proxmodel import linops
from proxmodel.linalg.cholesky import Cholesky
from proxmodel.linalg.conjugate_gradient import conjugate_gradient
from proxmodel.linalg.gram import congruence
from proxmodel.linalg.sparse_factor import Solve, SparseFactoriser
from proxmodel.linops import (
    Array,
    BlockRankOne,
    Diagonal,
    Explicit,
    Gather,
    LinOp,
    Symmetric,
)
from proxmodel.solvers.multipliers.newton_factors import (
    LEAST_PIVOT,
    MAX_DENSE,
    with_dense_columns,
    with_dense_rows,
)
from proxmodel.solvers.multipliers.newton_parts import (
    ALWAYS_DENSE,
    MAX_EXPLICIT_ENTRIES,
    Parts,
    Rows,
)

_Active = list[tuple[int, LinOp, Symmetric]]

_ROWS_A_STEP = 15  # factorising this many dense rows costs about one step of conjugate gradients
_LOOSE, _TIGHT = 0.05, 1e-3  # the accuracy that is asked of a rough preconditioner, and of a factor
_MAX_COLUMNS = 1e7  # entries in the columns of a matrix-free map, if they are to be written out
_MAX_IMPLICIT = 700  # rows of a Hessian that is known only by its products


class NewtonSystem:
    """The Newton equations of one problem, in the entries that are not fixed."""

    def __init__(self, operators: Sequence[LinOp], unknowns: Array, size: int) -> None:
        self.operators, self.unknowns, self.size = operators, unknowns, size
        self._rows: dict[int, Rows] = {}
        self._sparse, self._sparse_inner = SparseFactoriser(), SparseFactoriser()
        self._can_factor = all(op.entries <= MAX_EXPLICIT_ENTRIES for op in operators) or (
            len(unknowns) <= ALWAYS_DENSE
            and all(op.shape[0] * len(unknowns) <= _MAX_COLUMNS for op in operators)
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
        self, parts: Parts | None, ridge: Array, active: _Active
    ) -> Iterator[tuple[Solve, float, int]]:
        """Preconditioners from cheap to dear, each with an accuracy and a number of steps."""
        if parts is not None:
            # Dense rows are dear to factorise, so first try just their diagonal.
            steps = sum(rows.size for rows, _ in parts.rows) // (_ROWS_A_STEP * len(self.unknowns))
            self._pause = max(self._pause - 1, 0)
            if (
                steps >= 15
                and len(ridge) > 1000
                and not (self._pause or parts.dense or parts.strips)
            ):
                lumped = sum(
                    linops.from_matrix(rows).column_squares(np.abs(w)) for rows, w in parts.rows
                )
                if solve := self._sparse.factor(parts.diagonal + lumped, parts.sparse):
                    yield solve, _LOOSE, steps
                self._pause = self._last_pause = 2 * self._last_pause
            if solve := self._factor(parts, ridge[self.unknowns]):
                yield solve, _TIGHT, 10
                return
        diagonal = sum((op.column_squares(h.diagonal()) for _, op, h in active), start=ridge)
        inverse = 1 / np.maximum(diagonal, ridge)[self.unknowns]
        yield (lambda r: inverse * r), _LOOSE, 500

    def _matrix(self, index: int) -> Rows:
        if index not in self._rows:
            op = self.operators[index]
            whole = len(self.unknowns) == self.size
            self._rows[index] = Rows(op.matrix() if whole else op.columns(self.unknowns))
        return self._rows[index]

    def _assemble(self, ridge: Array, active: _Active) -> Parts | None:
        parts, size = Parts(ridge), len(ridge)
        for index, op, hessian in active:
            if isinstance(hessian, Diagonal | BlockRankOne):
                if isinstance(op, Gather):
                    parts.diagonal += op.column_squares(hessian.d)[self.unknowns]
                else:
                    parts.add_rows(self._matrix(index), hessian.d, is_lasting=True)
                if isinstance(hessian, BlockRankOne) and hessian.c.any():
                    vectors = Rows(hessian.vectors() @ self._matrix(index).matrix)
                    parts.add_rows(vectors, hessian.c, is_lasting=False)
                continue
            matrix = self._matrix(index).matrix
            if isinstance(hessian, Explicit) and sp.issparse(hessian.array) and sp.issparse(matrix):
                parts.sparse.append(hessian.weight * (matrix.T @ (hessian.array @ matrix)))
            elif size > MAX_DENSE or (not hessian.has_blocks and size > _MAX_IMPLICIT):
                return None
            else:
                parts.dense.append(congruence(matrix, hessian))
        parts.place_light_rows()
        return parts

    def _factor(self, parts: Parts, ridge: Array) -> Solve | None:
        if solve := self._factor_sparsely(parts):
            return solve
        if len(ridge) > MAX_DENSE:
            return None
        matrix = parts.matrix()
        return Cholesky(matrix, np.maximum(matrix.diagonal(), ridge), LEAST_PIVOT).solve

    def _factor_sparsely(self, parts: Parts) -> Solve | None:
        size, rank = len(parts.diagonal), sum(len(weights) for _, weights in parts.rows)
        if size <= ALWAYS_DENSE or parts.dense or rank > 0.6 * size:
            return None
        rows = parts.rows
        if parts.strips:
            solve = with_dense_columns(parts, self._sparse)
        else:
            solve = self._sparse.factor(parts.diagonal, parts.sparse)
        if solve is None or not rows:
            return solve
        return with_dense_rows(solve, parts, rows, self._sparse_inner)
