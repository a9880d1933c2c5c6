"""Constraints: `==`, `<=` and the matrix inequality `>>`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from proxmodel.errors import DataError, ShapeError, UnsupportedError
from proxmodel.expressions.affine import broadcast_shape, paired
from proxmodel.expressions.base import Expression, as_expression, build, builds
from proxmodel.expressions.data import as_dense
from proxmodel.expressions.dcp import require
from proxmodel.expressions.members import ModelPart
from proxmodel.expressions.printing import Printer
from proxmodel.expressions.traverse import evaluate
from proxmodel.linops import Array


class Constraint(ModelPart):
    """A relation between two expressions, `args`. A solve sets its `dual_value`."""

    symbols = ("", "")  # as text and as LaTeX
    needs = ("affine", "affine")  # the curvature of each side
    allows_infinity = False
    relay: Callable[[Any], None] | None = None  # hands its dual to the constraint it stands for
    _dual: Any = None
    _find_dual: Callable[[], Any] | None = None  # works `_dual` out, when it is first wanted

    def __init__(self, lhs: Any, rhs: Any) -> None:
        infinite = self.allows_infinity
        left, right = paired(as_expression(lhs, infinite), as_expression(rhs, infinite))
        self.args: tuple[Expression, ...] = (left, right)
        self.shape = broadcast_shape(left, right)
        self.expr: Expression = left - right
        if self.expr.has_complex:
            self._check_field()

    def _check_field(self) -> None:
        """Raise a DataError if its sides are complex, and may not be."""

    @property
    def dual_value(self) -> Any:
        """Its multiplier; None before a solve."""
        self._settle_dual()
        return None if self._dual is None else self._shown_dual()

    @dual_value.setter
    def dual_value(self, value: Any) -> None:
        self._dual, self._find_dual = value, None
        if self.relay is not None:
            self.relay(value)

    def defer_dual(self, find: Callable[[], Any]) -> None:
        """Have `dual_value` be `find()`, which is called only if someone reads it."""
        self._dual, self._find_dual = None, find
        if self.relay is not None:
            self._settle_dual()

    def _settle_dual(self) -> None:
        if (find := self._find_dual) is not None:
            self.dual_value = find()

    def __getstate__(self) -> dict[str, Any]:
        self._settle_dual()
        return vars(self)

    def _shown_dual(self) -> Any:
        return self._dual

    @property
    def size(self) -> int:
        """The number of entries that it constrains."""
        return int(np.prod(self.shape))

    @property
    def ndim(self) -> int:
        """The number of its axes."""
        return len(self.shape)

    @property
    def constr_id(self) -> int:
        """The same as `id`."""
        return self.id

    def excess(self, lhs: Any, rhs: Any) -> Any:
        """By how much these values of its sides break it; 0 where they do not."""
        raise NotImplementedError

    def worst_excess(self, lhs: Any, rhs: Any) -> float:
        """The largest `excess`."""
        return float(np.max(self.excess(lhs, rhs), initial=0.0))

    @property
    def residual(self) -> Any:
        """By how much it is broken at the variables' values; None if one has none."""
        lhs, rhs = evaluate(self.args)
        return None if lhs is None or rhs is None else self.excess(as_dense(lhs), as_dense(rhs))

    def violation(self) -> Any:
        """The `residual`, which must exist."""
        residual = self.residual
        if residual is None:
            raise DataError(f"{self} has a variable or parameter with no value. Solve first.")
        return residual

    def value(self, tolerance: float = 1e-8) -> bool:
        """Whether it holds to within `tolerance`."""
        return bool(np.all(self.violation() <= tolerance))

    def is_dcp(self, dpp: bool = False) -> bool:
        """Whether the rules prove that it describes a convex set."""
        if dpp:
            return self.is_dcp() and self._is_dcp_in_parameters()
        left, right = self.args
        if self.needs[0] == "affine":
            return left.is_affine() and right.is_affine()
        return left.convex and right.concave

    def check(self) -> None:
        """Raise a DCPError that names the offending term, unless `is_dcp`."""
        if not self.is_dcp():
            for side, curvature in zip(self.args, self.needs, strict=True):
                require(side, curvature, f"The constraint {self}")

    def _is_dcp_in_parameters(self) -> bool:
        for side, need in zip(self.args, self.needs, strict=True):
            convex, concave = build("curvature in parameters", side)
            if not ((convex or need == "concave") and (concave or need == "convex")):
                return False
        return True

    def rebuild(self, args: Sequence[Expression]) -> Constraint:
        """The same relation between other expressions."""
        return type(self)(*args)

    @property
    def exported(self) -> Sequence[Expression]:
        """The expressions whose twins `to_cvxpy` is given."""
        return self.args

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        """The same relation between two expressions of the module `cp`."""
        raise NotImplementedError

    def show(self, printer: Printer) -> str:
        """Its text or LaTeX."""
        return f"{printer(self.args[0])} {self.symbols[printer.latex]} {printer(self.args[1])}"

    def name(self) -> str:
        """Its text."""
        return str(self)

    def latex(self) -> str:
        """Its LaTeX, without dollar signs."""
        return self.show(Printer(latex=True))

    def _repr_latex_(self) -> str:
        return f"${self.latex()}$"

    def __str__(self) -> str:
        return self.show(Printer())

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self})"

    def __bool__(self) -> bool:
        raise DataError(
            f"The constraint {self} is neither true nor false. Write a chain such as "
            "0 <= x <= 1 as two constraints, and use .value() to test one."
        )


@builds("==")
class Equality(Constraint):
    """lhs == rhs, entry by entry. Its dual y enters the Lagrangian as Re yᴴ(lhs − rhs)."""

    symbols = ("==", "=")

    def excess(self, lhs: Any, rhs: Any) -> Any:
        return np.abs(lhs - rhs)

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        return cp.constraints.Equality(*args)


@builds("<=")
class Inequality(Constraint):
    """lhs <= rhs, entry by entry. Its dual is nonnegative."""

    symbols, needs, allows_infinity = ("<=", r"\le"), ("convex", "concave"), True

    def _check_field(self) -> None:
        if self.expr.is_complex():
            raise DataError(
                f"The inequality {self} is complex, and complex numbers have no order. "
                "Compare real, imag or abs of its sides."
            )

    def excess(self, lhs: Any, rhs: Any) -> Any:
        with np.errstate(invalid="ignore"):
            return np.where(lhs <= rhs, 0.0, lhs - rhs)[()]

    def worst_excess(self, lhs: Any, rhs: Any) -> float:
        return 0.0 if np.all(lhs <= rhs) else super().worst_excess(lhs, rhs)

    def show(self, printer: Printer) -> str:
        left, right = self.args
        if left.constant and not right.constant:
            return " ".join([printer(right), r"\ge" if printer.latex else ">=", printer(left)])
        return super().show(printer)

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        return cp.constraints.Inequality(*args)


@builds(">>")
class Semidefinite(Constraint):
    """The Hermitian part of lhs − rhs is positive semidefinite, and so is its dual.

    With more than two axes, that holds for each matrix of the batch.
    """

    symbols = (">>", r"\succeq")

    def __init__(self, lhs: Any, rhs: Any) -> None:
        super().__init__(lhs, rhs)
        if len(self.shape) < 2 or self.shape[-2] != self.shape[-1]:
            raise ShapeError(f"{self} needs square matrices, not shape {self.shape}.")

    def matrices(self) -> list[tuple[Expression, Array | None]]:
        """Each matrix of lhs − rhs, with its flat positions if it is one of a batch."""
        if self.ndim == 2:
            return [(self.expr, None)]
        batch = np.ndindex(self.shape[:-2])
        return [(self.expr[at], self.expr.positions[at].ravel()) for at in batch]

    def excess(self, lhs: Any, rhs: Any) -> Any:
        difference = lhs - rhs
        twice = np.linalg.eigvalsh(difference + np.swapaxes(difference, -1, -2).conj())
        return np.max(-twice / 2, axis=-1, initial=0.0)

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        return args[0] >> args[1]


@builds("<")
def _strict(lhs: Any, rhs: Any) -> Constraint:
    raise UnsupportedError(
        f"A strict inequality on {lhs} has no closed set. Use <= or >=; for the largest "
        "entry, use proxmodel's max and not Python's."
    )


@builds("!=")
def _unequal(lhs: Any, rhs: Any) -> Constraint:
    raise UnsupportedError(f"A constraint != on {lhs} is not convex.")
