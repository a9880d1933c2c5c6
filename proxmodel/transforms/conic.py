"""A model as  minimize cᵀv + d  subject to  Av + b ∈ K,  to be written back as constraints.

In that form a perspective only multiplies b and d by s, and a support function is the dual.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from proxmodel import functions
from proxmodel.atoms.cone import Cone
from proxmodel.atoms.exp_cone import ExpCone
from proxmodel.atoms.graph import Hidden
from proxmodel.atoms.pow_cone import PowCone3D
from proxmodel.canonicalize.lower import Layout
from proxmodel.canonicalize.parts import Part
from proxmodel.composite import Function
from proxmodel.cones import ConeBuilder, Linear, NoConeForm
from proxmodel.errors import DataError, UnsupportedError
from proxmodel.expressions import Constraint, Expression, Variable
from proxmodel.expressions.definite import square_root
from proxmodel.expressions.leaves import trusted
from proxmodel.expressions.rearrange import hstack, reshape, vec
from proxmodel.expressions.reductions import Sum
from proxmodel.linops import Array, Dense


class _Rows(NamedTuple):
    """Vectors that together lie in cones of one kind."""

    kind: str  # "zero", "nonneg", "second order", "exponential", "power" or "semidefinite"
    parts: Sequence[Linear]
    detail: Any = None  # the labels of second-order cones, or the exponents of power cones


class _Norms(Cone):
    """‖zⱼ‖₂ ≤ tⱼ, for blocks of any sizes."""

    order = ((0, 1), (1, 1))

    def function(self) -> Function:
        return functions.epigraph(functions.GroupNorm(self.settings["labels"]))


class ConicForm:
    """The form of `minimize cost` subject to the constraints, at the parameters' present values.

    v begins with the `shown` variables, whose attributes are left out. The rest of it is hidden.
    """

    def __init__(
        self, cost: Expression, constraints: Sequence[Constraint], shown: Sequence[Variable]
    ) -> None:
        roots = [cost, *(constraint.expr for constraint in constraints)]
        if any(root.has_complex for root in roots):
            raise UnsupportedError(
                "perspective, suppfunc and partial_optimize take real models only. "
                "Write the real and imaginary parts as separate variables."
            )
        others = [v for root in roots for v in root.variables() if v not in set(shown)]
        others = list(dict.fromkeys(others))
        constraints = [*constraints, *(c for variable in others for c in variable.domain)]
        for parameter in (p for root in roots for p in root.parameters()):
            if parameter.value is None:
                raise DataError(f"The parameter {parameter} has no value. Set its .value first.")
        part = Part(summands=[(cost, 1.0)], constraints=constraints)
        part.rewrite()
        layout = Layout(dict.fromkeys([*shown, *others, *part.rewriter.auxiliaries.values()]))
        lowered, cones = part.lower(layout), ConeBuilder()
        x = cones.variables(layout.size)
        self.cost = Linear.constant(1, lowered.constant)
        self.cost += 0.0 if lowered.linear is None else (x * lowered.linear).sum()
        try:
            for term in lowered.terms:
                z = x.mapped(term.operator) + term.offset
                self.cost += term.function.cone_form(cones, z).sum()
        except NoConeForm as error:
            raise UnsupportedError(f"This transform needs a cone form, but {error}.") from None
        if lowered.contradiction:
            cones.nonneg(Linear.constant(1, -1.0))
        self.rows = [rows for rows in _standard(cones) if len(rows.parts[0])]
        self.size, self.shown = cones.size, shown

    def _matrix(self, rows: Linear) -> Any:
        return sp.csr_array((rows.values, (rows.rows, rows.columns)), (len(rows), self.size))

    def stored(self, expressions: Sequence[Expression]) -> list[Expression]:
        """Expressions in the shapes of the shown variables, in the coordinates of v."""
        flat = [vec(expression, "C") for expression in expressions]
        return [
            trusted(sp.csr_array(v.reader(0, v.stored_size).matrix().T)) @ x if v.symmetric else x
            for v, x in zip(self.shown, flat, strict=True)
        ]

    def point(self, expressions: Sequence[Expression]) -> Expression:
        """v, with these in place of the shown variables, and a hidden variable for the rest."""
        parts = self.stored(expressions)
        rest = self.size - sum(part.size for part in parts)
        return hstack([*parts, *([Hidden(rest, "inner")] if rest else [])])

    def primal(self, v: Expression, s: Any = 1.0) -> tuple[Expression, list[Constraint]]:
        """cᵀv + sd, and the constraints Av + sb ∈ K."""

        def at(rows: Linear) -> Expression:
            return trusted(self._matrix(rows)) @ v + s * trusted(rows.offset)

        inside = [_member(rows, [at(part) for part in rows.parts]) for rows in self.rows]
        return Sum(at(self.cost)), inside

    def dual(self) -> tuple[Expression, Expression, list[Constraint]]:
        """Aᵀλ and bᵀλ for a hidden λ, and the constraints that keep λ in the dual cone."""
        force: Expression = trusted(np.zeros(self.size))
        bound: Expression = trusted(0.0)
        inside = []
        for rows in self.rows:
            multipliers = [_multiplier(rows.kind, len(part)) for part in rows.parts]
            for part, y in zip(rows.parts, multipliers, strict=True):
                force = force + trusted(self._matrix(part).T.tocsr()) @ y
                bound = bound + trusted(part.offset) @ y
            if rows.kind != "zero":
                inside.append(_member(rows, _as_primal(rows, multipliers)))
        return force, bound, inside


def _standard(cones: ConeBuilder) -> Iterator[_Rows]:
    for lower, rows, upper in cones.intervals:
        fixed = lower == upper
        above, below = np.isfinite(lower) & ~fixed, np.isfinite(upper) & ~fixed
        yield _Rows("zero", [rows[fixed] - lower[fixed]])
        yield _Rows("nonneg", [rows[above] - lower[above]])
        yield _Rows("nonneg", [upper[below] - rows[below]])
    for z, labels, t, s in cones.second_orders:
        yield _Rows("second order", [z, t], labels) if s is None else _rotated(z, labels, t, s)
    for columns, z, labels, Q in cones.quadratics:
        count = len(columns)
        if Q is not None:
            root = square_root(Q)
            z = z * root if root.ndim == 1 else z.mapped(Dense(root))
            labels = np.zeros(len(z), np.intp)
        t = Linear(np.arange(count), columns, np.ones(count), np.zeros(count))
        yield _rotated(z, labels, t, Linear.constant(count, 1.0))
    for x, y, z, alpha in cones.curved:
        yield _Rows("exponential" if alpha is None else "power", [x, y, z], alpha)
    for matrix in cones.matrices:
        yield _Rows("semidefinite", [matrix])


def _rotated(z: Linear, labels: Array, t: Linear, s: Linear) -> _Rows:
    """‖z‖² ≤ ts as ‖(2z, t − s)‖ ≤ t + s."""
    labels = np.concatenate([labels, np.arange(len(t))])
    return _Rows("second order", [Linear.join([2.0 * z, t - s]), t + s], labels)


def _member(rows: _Rows, parts: Sequence[Expression]) -> Constraint:
    """The constraint that the parts lie in the rows' cones."""
    match rows.kind:
        case "zero":
            return parts[0] == 0.0
        case "nonneg":
            return parts[0] >= 0.0
        case "second order":
            return _Norms(parts, labels=rows.detail)
        case "exponential":
            return ExpCone(parts[0], parts[1], parts[2])
        case "power":
            return PowCone3D(parts[0], parts[1], parts[2], rows.detail)
    return reshape(parts[0], (round(parts[0].size ** 0.5), -1), "C") >> 0.0


def _multiplier(kind: str, size: int) -> Expression:
    if kind != "semidefinite":
        return Hidden(size, "multiplier")
    return vec(Hidden((round(size**0.5),) * 2, "multiplier", symmetric=True), "C")


def _as_primal(rows: _Rows, y: Sequence[Expression]) -> Sequence[Expression]:
    """The linear map that takes the dual cone onto the cone itself."""
    if rows.kind == "exponential":
        return -y[1], -y[0], np.exp(1.0) * y[2]
    if rows.kind == "power":
        return y[0] / rows.detail, y[1] / (1 - rows.detail), y[2]
    return y
