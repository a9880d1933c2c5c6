"""What the cone constraints share. Each is one indicator, whose normal is minus its dual."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from proxmodel.composite import Function
from proxmodel.errors import DataError, ShapeError
from proxmodel.expressions import Constraint, Expression, as_expression
from proxmodel.expressions.dcp import require
from proxmodel.expressions.printing import Printer
from proxmodel.expressions.rearrange import hstack, vec
from proxmodel.expressions.reductions import Sum
from proxmodel.linops import Array


class Cone(Constraint):
    """Affine `parts` lie in a cone K. Its sides are their entries, stacked, and 0: lhs ⪰_K 0.

    As in CVXPY, `dual_value` is a list with one array for each part, and lies in the dual cone.
    """

    # The parts in the order in which `function` takes them, each with a sign.
    order: tuple[tuple[int, int], ...]
    complex_part: int | None = None  # the one of its parts that may be complex

    def __init__(self, parts: Sequence[Any], **settings: Any) -> None:
        self.parts, self.settings = [as_expression(part) for part in parts], settings
        self.arguments = [self.parts[i] if sign > 0 else -self.parts[i] for i, sign in self.order]
        zero = as_expression(0.0)
        for setting in settings.values():
            if isinstance(setting, Expression) and setting.parametric:
                zero = zero + 0.0 * Sum(setting)  # so that the model sees its parameters
        super().__init__(hstack([vec(argument, "C") for argument in self.arguments]), zero)

    def function(self) -> Function:
        """The indicator of K, as a function of the `arguments`."""
        raise NotImplementedError

    def split(self, stacked: Any) -> list[Any]:
        """The parts of a stacked vector: an array, or an expression of ours or of CVXPY's."""
        parts, first = list(self.parts), 0
        for i, sign in self.order:
            shape, last = parts[i].shape, first + parts[i].size
            entries = stacked[first:last].reshape(shape, order="C")
            parts[i], first = entries if sign > 0 else -entries, last
        return parts

    def _check_field(self) -> None:
        for i, part in enumerate(self.parts):
            if part.is_complex() and i != self.complex_part:
                raise DataError(
                    f"{type(self).__name__} needs {part} to be real, but it is complex."
                )

    def _shown_dual(self) -> list[Array]:
        return self._shaped_duals(self.split(self._dual))

    def _shaped_duals(self, duals: list[Array]) -> list[Array]:
        return duals

    def distances(self, point: Array) -> Array:
        """The Euclidean distance of a stacked point from each cone."""
        function = self.function()
        assert function.labels is not None
        if not np.isfinite(point).all():
            return np.full(function.labels.max() + 1, np.inf)
        miss = point - function.prox(point, np.ones(len(point)))
        return np.sqrt(np.bincount(function.labels, miss * miss))

    def excess(self, lhs: Any, rhs: Any) -> Any:
        return np.linalg.norm(self.distances(lhs))

    def check(self) -> None:
        if not self.is_dcp():
            for part in self.parts:
                require(part, "affine", f"The constraint {self}")

    def rebuild(self, args: Sequence[Expression]) -> Constraint:
        constructor: Any = type(self)
        return constructor(*self.split(args[0]), **self.settings)

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        fixed = {k: v.array() if isinstance(v, Expression) else v for k, v in self.settings.items()}
        return getattr(cp, type(self).__name__)(*self.split(args[0]), **fixed)

    def show(self, printer: Printer) -> str:
        return printer.call(type(self).__name__, printer.each(self.parts))

    def _require_one_shape(self) -> None:
        shapes = [part.shape for part in self.parts]
        if len(set(shapes)) > 1:
            raise ShapeError(f"{type(self).__name__} needs arguments of one shape, not {shapes}.")

    def _slices(self, many: Expression, one: Expression, axis: int) -> Array:
        """For each entry of `many`, the entry of `one` that its slice along `axis` goes with."""
        name = type(self).__name__
        if axis not in (0, 1):
            raise DataError(f"The axis of {name} must be 0 or 1, not {axis!r}.")
        count = many.shape[1 - axis] if many.ndim == 2 else 1
        if many.ndim > 2 or one.ndim > 1 or one.size != count or (axis == 1 == many.ndim):
            raise ShapeError(
                f"{name} needs one entry of {one}, of shape {one.shape}, for each slice of "
                f"{many}, of shape {many.shape}, along axis {axis}."
            )
        if many.ndim < 2:
            return np.zeros(many.size, np.intp)
        return np.indices(many.shape)[1 - axis].ravel()
