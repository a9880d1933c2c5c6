"""Quadratics: quad_form, quadratic and quad_over_lin."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from proxmodel import functions
from proxmodel.atoms.base import (
    Atom,
    Defined,
    Limit,
    Reduction,
    Rewrite,
    squared_sizes,
    weight_of,
)
from proxmodel.atoms.indicators import Indicator
from proxmodel.atoms.piecewise import weighted
from proxmodel.atoms.power import sum_squares
from proxmodel.atoms.reading import is_number, plain
from proxmodel.composite import Formula, Function
from proxmodel.errors import DCPError, ShapeError
from proxmodel.expressions import Expression, Parameter, as_expression
from proxmodel.expressions.affine import Weights, reduced
from proxmodel.expressions.arithmetic import Negate, Scaling
from proxmodel.expressions.base import COMPLEX, DECREASING, NONNEG, NONPOS, QUADRATIC, builds
from proxmodel.expressions.complex_parts import conj, real
from proxmodel.expressions.data import as_dense, is_operator
from proxmodel.expressions.definite import (
    extreme_eigenvalues,
    is_diagonal,
    is_semidefinite,
    square_root,
    symmetric_part,
)
from proxmodel.expressions.foreign import reads
from proxmodel.expressions.interop import pair_axes
from proxmodel.expressions.leaves import trusted
from proxmodel.expressions.matmul import MatMul
from proxmodel.expressions.pairs import Pair
from proxmodel.expressions.printing import TIGHT, Printer
from proxmodel.expressions.real_form import real_form
from proxmodel.expressions.rearrange import (
    square_matrix,
    take,
    vec,
)
from proxmodel.expressions.reductions import Sum
from proxmodel.expressions.traverse import post_order
from proxmodel.expressions.wraps import psd_wrap
from proxmodel.linops import (
    Matrix,
)


def _declared_bend(P: Expression) -> tuple[int, bool]:
    """+1 or −1, as P is meant to be PSD or NSD, and whether that needs no check."""
    sign = 1
    while isinstance(P, Scaling):
        matrix, factor = P.args[0], P.args[-1]
        matrix, factor = (matrix, factor) if matrix.shape else (factor, matrix)
        if not isinstance(P, Negate) and (factor.shape or not factor.signs):
            break
        sign, P = -sign if isinstance(P, Negate) or not factor.is_nonneg() else sign, matrix
    declared = P.attributes if isinstance(P, Parameter) else {}
    if "NSD" in declared:
        return -sign, True
    return sign, isinstance(P, psd_wrap) or "PSD" in declared


class QuadForm(Atom):
    """xᴴPx for a constant P. Only the Hermitian part of P matters, and that is what is checked."""

    degree = QUADRATIC
    title, takes_sparse, takes_complex = "quad_form", True, 2
    formula = Formula("xᵀPx", r"x^\top P x")
    examples = ("quad_form(x[:2], [[2, 1], [1, 3]])", "quad_form(x[:2], [[-2, 1], [1, -3]])")
    _caches = (*Atom._caches, "_fixed")

    def __init__(self, x: Expression, P: Expression, like: QuadForm | None = None) -> None:
        """`like` is a form whose matrix has the same eigenvalues, and need not be checked twice."""
        self.args = (x, P)
        self.is_promised: bool
        self.bend, self.is_promised = (
            (like.bend, like.is_promised) if like is not None else _declared_bend(P)
        )
        if not (self.is_promised or P.parametric):
            self.bend = next((sign for sign in (1, -1) if self._passes(self._fixed, sign)), None)
            self.is_promised = True
        if x.labels or P.labels:
            pair_axes(P, -2, P, -1)
            pair_axes(P, -1, x, -x.ndim)
        super().__init__((x, P), ())

    def _symmetric(self) -> Matrix:
        P = self.args[1].matrix()
        P = as_dense(P) if is_operator(P) else P
        return symmetric_part(real_form(P) if self.args[1].is_complex() else P)

    @cached_property
    def _fixed(self) -> Matrix:
        return self._symmetric()

    def _passes(self, matrix: Matrix, sign: int) -> bool:
        leaves = [getattr(node, "data", None) for node in post_order([self.args[1]])]
        epsilon = max(data.epsilon for data in leaves if data is not None)
        return is_semidefinite(matrix if sign > 0 else -matrix, epsilon)

    def _convex_matrix(self) -> Matrix:
        matrix = self._symmetric() if self.args[1].parametric else self._fixed
        if not self.is_promised and not self._passes(matrix, self.bend or 1):
            raise DCPError(f"{self} is not convex at its parameters' values. {self.why_not_dcp()}")
        return matrix if self.bend == 1 else -matrix

    def why_not_dcp(self) -> str:
        lowest, highest = extreme_eigenvalues(self._symmetric())
        return (
            f"Its matrix is not positive semidefinite: it has the eigenvalue {lowest:.3g}, and "
            f"its largest is {highest:.3g}. If that is only rounding, pass assume_PSD=True."
        )

    def monotonicity(self, i: int) -> int:
        return self.args[0].signs if self.args[1].is_nonneg() else 0

    def derive_signs(self) -> int:
        return {1: NONNEG, -1: NONPOS}.get(self.bend or 0, 0)

    def numeric(self, *values: Any) -> Any:
        x = np.ravel(as_dense(values[0]))
        return x.conj() @ (values[1] @ x)

    def of_pairs(self, *pairs: Pair) -> Expression:
        x, P = pairs
        if P.is_real or x.field != COMPLEX:  # the imaginary part of P drops out
            first, *rest = (QuadForm(part, P.real, self) for part in x.parts())
            return sum(rest, start=first)
        return QuadForm(vec(x.stacked, "C"), P.matrix_form(), self)

    def function(self, weights: Weights) -> Function:
        matrix = self._convex_matrix()
        if is_diagonal(matrix):
            return functions.Squares(matrix.shape[0], weights * np.maximum(matrix.diagonal(), 0.0))
        return functions.Quadratic(matrix, 2 * weight_of(weights))

    def entries_function(self) -> Function:
        return functions.Quadratic(self._convex_matrix(), 2.0)

    def as_norm(self, weights: Weights) -> tuple[str, Expression]:
        root = trusted(square_root(self._convex_matrix()))
        x = vec(self.args[0])
        z = root @ x if root.ndim == 2 else root * x
        return "sum_squares", weighted(z, weight_of(weights) ** 0.5)

    def limits(self, bound: Expression) -> list[Limit] | None:
        z = self.as_norm(1.0)[1]
        return [Limit(_SquaredLength(z) - bound)]

    def show(self, printer: Printer) -> str:
        if not printer.latex:
            return super().show(printer)
        x = printer(self.args[0], TIGHT)
        return rf"{{{x}}}^\top {printer(self.args[1], TIGHT)} \, {x}"

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        x, sign = cp.vec(args[0], order="F"), self.bend or 1
        P = self._fixed if not self.args[1].parametric else args[1]
        if self.args[1].parametric and not P.is_symmetric():
            P = (P + P.T) / 2
        return sign * cp.quad_form(x, sign * P, assume_PSD=self.bend is not None)


class _SquaredLength(sum_squares):
    """sum_squares of a factor times x. Entries of a nested x must not be squared one by one."""

    def simplify(self) -> None:
        return None


@builds("quad_form")
def quad_form(x: Any, P: Any, assume_PSD: bool = False) -> Expression:
    """xᴴPx. P must be semidefinite up to rounding; `assume_PSD=True` skips that check."""
    x, P = as_expression(x), square_matrix(P, "quad_form")
    if not x.is_vector() or x.size != P.shape[0]:
        raise ShapeError(f"quad_form of {x}, of shape {x.shape}, with a matrix of shape {P.shape}.")
    if x.constant or not P.constant:
        return real(MatMul(MatMul(conj(vec(x)), P), vec(x)))
    return QuadForm(x, psd_wrap(P) if assume_PSD else P)


class quadratic(Defined):
    """½ xᵀQx + qᵀx + p."""

    title, takes_sparse = "quadratic", True
    formula = Formula("½ xᵀQx + qᵀx + p", r"\tfrac12 x^\top Q x + q^\top x + p")
    examples = ("quadratic(x[:2], [[2, 1], [1, 3]], [1, -1], 4)",)

    def __init__(self, x: Any, Q: Any, q: Any = None, p: Any = 0) -> None:
        x, p = as_expression(x), as_expression(p)
        q = trusted(np.zeros(x.size)) if q is None else as_expression(q)
        if not q.is_vector() or q.size != x.size or p.size != 1:
            raise ShapeError(
                f"quadratic of {x.size} entries needs as many in q and a scalar p, "
                f"not shapes {q.shape} and {p.shape}."
            )
        super().__init__(x, Q, q, p)

    def numeric(self, *values: Any) -> Any:
        x, q, p = (np.ravel(as_dense(values[i])) for i in (0, 2, 3))
        return 0.5 * x @ (values[1] @ x) + q @ x + p[0]

    def expand(self, *args: Any, **options: Any) -> Expression:
        x, Q, q, p = args
        return 0.5 * quad_form(x, Q) + vec(q) @ vec(x) + Sum(p)

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        x, q = (cp.vec(args[i], order="F") for i in (0, 2))
        form = quad_form(self.args[0], self.args[1])
        value = form.to_cvxpy(cp, args[:2]) if isinstance(form, QuadForm) else x @ args[1] @ x
        return 0.5 * value + q @ x + cp.sum(args[3])


class quad_over_lin(Reduction):
    """Σ |xᵢ|² / y over all entries or along an axis, for a scalar y > 0."""

    title, arity, range_signs, takes_complex = "quad_over_lin", 2, NONNEG, 1
    formula = Formula("Σ xᵢ²/y", r"\|x\|_2^2 / y")
    examples = ("quad_over_lin(x, X[0, 0])", "quad_over_lin(X, 2.0, axis=0)")

    def __init__(self, x: Any, y: Any, axis: Any = None, keepdims: bool = False) -> None:
        x, y = as_expression(x), as_expression(y)
        if y.size != 1:
            raise ShapeError(f"quad_over_lin divides by a scalar, but {y} has shape {y.shape}.")
        self.options = {"axis": axis, "keepdims": keepdims}
        self.degree = QUADRATIC if y.constant else None
        Atom.__init__(self, (x, y), reduced(x, axis, keepdims))

    def monotonicity(self, i: int) -> int:
        return DECREASING if i else self.args[0].signs

    def numeric(self, *values: Any) -> Any:
        top = np.sum(squared_sizes(values[0]), **self.options)
        return np.where(top == 0, 0.0, top / max(values[1].item(), 0.0))

    def of_pairs(self, *pairs: Pair) -> Expression:
        return pairs[0].reduced_with(self, pairs[1].real)

    @cached_property
    def arguments(self) -> tuple[Expression, ...]:  # type: ignore[override]
        return self.args[0], take(self.args[1], np.zeros(self.size, np.intp))

    def function(self, weights: Weights) -> Function:
        return functions.QuadOverLin(self.blocks, weights)

    def simplify(self) -> Rewrite | None:
        x, y = self.args
        if not x.size:
            return Rewrite(Indicator([y >= 0.0]) + trusted(np.zeros(self.shape)))
        if y.constant:
            squares = sum_squares(x, **self.options) / Sum(y)
            return Rewrite(squares, "quad_over_lin by a constant is a sum of squares")
        return None


@reads("quad_over_lin")
def _read_quad_over_lin(node: Any, x: Expression, y: Expression) -> Expression:
    if is_number(y, 1):
        return sum_squares(x, node.axis, node.keepdims)
    return quad_over_lin(x, y, node.axis, node.keepdims)


reads("QuadForm")(plain(quad_form))
reads("psd_wrap")(plain(psd_wrap))
reads("nsd_wrap")(lambda node, x: -psd_wrap(-x))
