"""The cone programme of a problem: its cone form, with z = Kx + c put in.

    minimize  qᵀu + ½ uᵀPu     subject to     Au + b ∈ K,       u = [x; t; lifted rows]

A row of K is substituted where that keeps the matrices sparse, and else gets a variable of its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from proxmodel import linops
from proxmodel.certify.tolerances import RESOLUTION
from proxmodel.composite import Composite
from proxmodel.cones import Linear
from proxmodel.linalg.gram import weighted_gram
from proxmodel.linalg.scaling import Units
from proxmodel.linops import Array, LinOp, Matrix
from proxmodel.linops.lazy import joined_triplets
from proxmodel.solvers.interior_point.cone_form import ConeForm

_LIFT_COST = 6  # nonzeros that a new variable and its equation are worth
_TALL = 2  # rows a column, from which a dense least-squares term is smaller as its Gram matrix


class Substitution(NamedTuple):
    """v = Su + s, and the matrices that follow. None of it depends on an offset or a cost."""

    S: Linear
    lifted: Array  # the entries of z that have variables of their own
    A: Linear
    P: Linear  # its upper triangle


class Program:
    """`reused` is the last programme of the same model, whose matrices may still hold."""

    def __init__(self, problem: Composite, form: ConeForm, reused: Program | None = None) -> None:
        self.problem, self.form = problem, form
        is_same = reused is not None and _has_same_matrices(self, reused)
        self.matrices: Substitution = reused.matrices if reused and is_same else self._substitute()
        _, lifted, self.A, self.P = self.matrices
        self.width = len(self.P)
        self._shift = np.zeros(form.size)
        offsets = np.concatenate([np.zeros(0), *(term.offset for term in problem.terms)])
        self._shift[: form.arguments] = offsets
        self._shift[lifted] = 0.0
        self.b = np.concatenate([offsets[lifted], form.rows.at(self._shift)])
        self.q = self.gradient(np.zeros(self.width))
        count, (first, second, share, units) = len(lifted), form.units
        own = np.concatenate([units + np.arange(count), first])
        other = own if second is first else np.concatenate([own[:count], second])
        self.units = Units(own, other, np.concatenate([np.ones(count), share]), units + count)
        zeros, rotated = form.cones.zeros + count, form.cones.rotated + count
        self.cones = form.cones._replace(zeros=zeros, rotated=rotated)

    def _pull(self, v: Array) -> Array:
        """The gradient of the cone form's objective."""
        form = self.form
        pull = form.q + form.squared.pulled(2 * form.weights * form.squared.at(v), form.size)
        for z, Q in form.forms:
            pull += z.pulled(2 * (Q @ z.at(v)), form.size)
        return pull

    def value(self, u: Array) -> float:
        """The problem's objective, if the heights in u are as low as they can be."""
        form, problem, v = self.form, self.problem, self.matrices.S.at(u) + self._shift
        value = form.q @ v + form.weights @ form.squared.at(v) ** 2
        value += sum(z.at(v) @ (Q @ z.at(v)) for z, Q in form.forms)
        value += 0.0 if problem.linear is None else problem.linear @ u[: problem.size]
        return float(value) + form.constant + problem.constant

    def gradient(self, u: Array) -> Array:
        """q + Pu, without the cancellation between the two."""
        S, linear = self.matrices.S, self.problem.linear
        gradient = S.pulled(self._pull(S.at(u) + self._shift), self.width)
        if linear is not None:
            total = gradient[: len(linear)] + linear
            # What is left where the two cancel would pass for a cost in tiny units.
            gradient[: len(linear)] = np.where(abs(total) > RESOLUTION * abs(linear), total, 0.0)
        return gradient

    def slopes(self, u: Array | None, duals: Array) -> list[Array]:
        """Each term's multiplier, given the duals of the cones. Without u, those of a ray."""
        form, (S, lifted, _, _) = self.form, self.matrices
        pull = -form.rows.pulled(duals[len(lifted) :], form.size)
        if u is not None:
            pull += self._pull(S.at(u) + self._shift)
        pull[lifted] = -duals[: len(lifted)]
        ends = np.cumsum([term.function.size for term in self.problem.terms], dtype=np.intp)
        return np.split(pull, ends)[:-1]

    def _substitute(self) -> Substitution:
        problem, form, n = self.problem, self.form, self.problem.size
        operators = [term.operator for term in problem.terms] or [linops.Gather.zero(0, n)]
        tops = np.cumsum([0] + [operator.shape[0] for operator in operators])
        rows, columns, values = joined_triplets(operators, tops[:-1].tolist())
        is_lifted = self._lifting(rows, columns)
        lifted, moves = np.flatnonzero(is_lifted), is_lifted[rows]
        # A variable that nothing reads, such as the bound on a square in the objective, is dropped.
        is_own = form.q != 0
        for part in (form.rows, form.squared, *(z for z, _ in form.forms)):
            is_own[part.columns] = True
        own = np.concatenate([form.arguments + np.flatnonzero(is_own[form.arguments :]), lifted])
        width, places = n + len(own), n + np.arange(len(own))
        stay = ~moves if len(lifted) else slice(None)
        where = np.concatenate([rows[stay], own]), np.concatenate([columns[stay], places])
        S = Linear(*where, np.append(values[stay], np.ones(len(own))), np.zeros(form.size))
        A = form.rows.of(S) - form.rows.offset
        if len(lifted):
            order, none = np.cumsum(is_lifted) - 1, np.zeros(len(lifted))
            defined = Linear(order[rows[moves]], columns[moves], values[moves], none)
            A = Linear.join([defined - S[lifted], A])
        return Substitution(S, lifted, A, self._hessian(S, width))

    def _lifting(self, rows: Array, columns: Array) -> Array:
        """Mask of the rows of K that would fill the matrices if they were substituted."""
        form, height = self.form, self.form.arguments
        lengths = np.bincount(rows, minlength=height)
        uses = np.bincount(form.rows.columns, minlength=form.size)[:height]
        is_lifted = (uses - 1) * (lengths - 1) > _LIFT_COST
        for z in (form.squared, *(z for z, _ in form.forms)):
            is_squared = np.bincount(z.columns, minlength=form.size)[:height] > 0
            if (is_long := is_squared & (lengths * (lengths - 1) > _LIFT_COST)).any():
                width = np.count_nonzero(np.bincount(columns[is_long[rows]]))
                is_lifted |= is_long & (_TALL * width**2 > lengths[is_long].sum())
        return is_lifted

    def _hessian(self, S: Linear, width: int) -> Linear:
        form, parts = self.form, [Linear.constant(width)]
        if len(form.squared):
            parts.append(_gram(form.squared.of(S), 2 * form.weights, width))
        for z, Q in form.forms:
            parts.append(_congruence(z.of(S), Q, width) * 2)
        P = sum(parts[1:], start=parts[0])
        upper = P.rows <= P.columns
        return Linear(P.rows[upper], P.columns[upper], P.values[upper], P.offset)


def _gram(R: Linear, weights: Array, width: int) -> Linear:
    """Rᵀ diag(weights) R."""
    if _reads_one_each(R):
        return Linear(R.columns, R.columns, weights[R.rows] * R.values**2, np.zeros(width))
    used, matrix = _on_used_columns(R)
    return _spread(
        linops.from_matrix(
            weighted_gram(matrix, weights)
            if isinstance(matrix, np.ndarray)
            else matrix.T @ linops.scale_rows(matrix, weights)
        ),
        used,
        width,
    )


def _congruence(R: Linear, Q: Matrix, width: int) -> Linear:
    """RᵀQR."""
    if _reads_one_each(R):
        used, scale = np.zeros(len(R), np.intp), np.zeros(len(R))
        used[R.rows], scale[R.rows] = R.columns, R.values
        rows, columns, values = linops.from_matrix(Q).triplets()
        values = values * scale[rows] * scale[columns]
        return Linear(used[rows], used[columns], values, np.zeros(width))
    used, matrix = _on_used_columns(R)
    return _spread(linops.from_matrix(matrix.T @ (Q @ matrix)), used, width)


def _reads_one_each(R: Linear) -> bool:
    return bool(np.bincount(R.rows).max(initial=0) <= 1)


def _on_used_columns(R: Linear) -> tuple[Array, Matrix]:
    is_used = np.bincount(R.columns) > 0
    where, shape = (R.rows, (np.cumsum(is_used) - 1)[R.columns]), (len(R), int(is_used.sum()))
    matrix = sp.csr_array((R.values, where), shape)
    return np.flatnonzero(is_used), matrix.toarray() if 4 * matrix.nnz > shape[0] * shape[
        1
    ] else matrix


def _spread(block: LinOp, used: Array, width: int) -> Linear:
    rows, columns, values = block.triplets()
    return Linear(used[rows], used[columns], values, np.zeros(width))


def _has_same_matrices(new: Program, old: Program) -> bool:
    def coefficients(program: Program) -> list[object]:
        form = program.form
        arrays: list[object] = [form.size, form.weights, form.q != 0, *form.cones]
        for z in (form.rows, form.squared, *(z for z, _ in form.forms)):
            arrays += [z.rows, z.columns, z.values]
        for _, Q in form.forms:
            arrays += linops.from_matrix(Q).triplets()
        return [*arrays, len(program.problem.terms)]

    if new.problem.size != old.problem.size:
        return False
    if new.form is not old.form:
        these, those = coefficients(new), coefficients(old)
        if len(these) != len(those) or not all(map(np.array_equal, these, those)):  # type: ignore[arg-type]
            return False
    return all(
        a.operator is b.operator
        or all(map(np.array_equal, *(t.operator.triplets() for t in (a, b))))
        for a, b in zip(new.problem.terms, old.problem.terms, strict=True)
    )
