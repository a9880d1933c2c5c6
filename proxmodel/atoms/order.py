"""Functions of sorted entries: max, min, sum_largest, sum_smallest and dotsort."""

from __future__ import annotations

from typing import Any

import numpy as np

from proxmodel import functions
from proxmodel.atoms.base import (
    Atom,
    Defined,
    Limit,
    Reduction,
    Rewrite,
    weight_of,
)
from proxmodel.atoms.piecewise import Abs
from proxmodel.atoms.reading import along_axis, plain
from proxmodel.composite import Formula, Function
from proxmodel.errors import DataError, ShapeError
from proxmodel.expressions import Expression, as_expression
from proxmodel.expressions.affine import Weights
from proxmodel.expressions.base import (
    INCREASING,
    NONNEG,
    NONPOS,
    PIECEWISE_LINEAR,
    build,
    builds,
    flip,
)
from proxmodel.expressions.foreign import reads
from proxmodel.expressions.leaves import trusted
from proxmodel.linops import (
    Array,
)


@builds("max")
class Max(Reduction):
    """The largest entry, of all or along an axis."""

    degree = PIECEWISE_LINEAR
    title, slope, is_largest_entry = "max", INCREASING, True
    formula = Formula("maxᵢ xᵢ", r"\max_i x_i")
    prox_text = "clip(ν, vᵢ − λ/uᵢ, vᵢ), with ν such that Σ uᵢ(vᵢ − zᵢ) = λ"
    examples = ("max(x)", "max(X, axis=0)")

    def numeric(self, *values: Any) -> Any:
        return np.max(values[0], **self.options)

    def derive_signs(self) -> int:
        return self.args[0].signs

    def function(self, weights: Weights) -> Function:
        return functions.SumLargest(self.blocks, weights, 1.0)

    def simplify(self) -> Rewrite | None:
        x = self.args[0]
        if isinstance(x, Abs):
            return Rewrite(build("norm_inf", *x.args, **self.options), "max |z| is the ℓ∞ norm")
        return None

    def limits(self, bound: Expression) -> list[Limit]:
        return [Limit(self.args[0] - self.repeated(bound), self.blocks)]


@builds("min")
class Min(Defined):
    """The smallest entry, of all or along an axis."""

    title, formula = "min", Formula("minᵢ xᵢ", r"\min_i x_i")
    is_reduction = True
    prox_text = "clip(ν, vᵢ, vᵢ + λ/uᵢ), with ν such that Σ uᵢ(zᵢ − vᵢ) = λ"
    examples = ("min(x)", "min(X, axis=1, keepdims=True)")

    def __init__(self, x: Any, axis: Any = None, keepdims: bool = False) -> None:
        super().__init__(x, axis=axis, keepdims=keepdims)

    def numeric(self, *values: Any) -> Any:
        return np.min(values[0], **self.options)

    def expand(self, *args: Any, **options: Any) -> Expression:
        return -Max(-args[0], **options)


def _sum_largest(x: Array, k: float, axis: Any, keepdims: bool) -> Array:
    axes = tuple(range(x.ndim)) if axis is None else np.atleast_1d(axis).tolist()
    moved = np.moveaxis(x, axes, range(-len(axes), 0))
    ordered = -np.sort(-moved.reshape(*moved.shape[: x.ndim - len(axes)], -1))
    total = ordered @ np.clip(k - np.arange(ordered.shape[-1]), 0.0, 1.0)
    return np.expand_dims(total, tuple(axes)) if keepdims else total


class sum_largest(Reduction):
    """The sum of the k largest entries. A fractional k counts that part of the next one."""

    degree = PIECEWISE_LINEAR
    title, slope = "sum_largest", INCREASING
    formula = Formula("x₍₁₎ + … + x₍ₖ₎", r"\sum_{i \le k} x_{[i]}")
    examples = ("sum_largest(x, 2)", "sum_largest(X, 1.5, axis=0)", "sum_largest(abs(x), 2)")

    def __init__(self, x: Any, k: float, axis: Any = None, keepdims: bool = False) -> None:
        super().__init__(x, axis, keepdims)
        if isinstance(k, Expression) or not 0 < k < np.inf:
            raise DataError(f"The count k of entries to add must be a positive number, not {k}.")
        self.options = {"k": k, **self.options}

    def numeric(self, *values: Any) -> Any:
        return _sum_largest(np.asarray(values[0]), **self.options)

    def derive_signs(self) -> int:
        return self.args[0].signs

    def function(self, weights: Weights) -> Function:
        return functions.SumLargest(self.blocks, weights, float(self.options["k"]))

    def simplify(self) -> Rewrite | None:
        x = self.args[0]
        if isinstance(x, Abs) and not self.shape:
            counted = np.clip(self.options["k"] - np.arange(x.size), 0.0, 1.0)
            return Rewrite(dotsort(x, trusted(counted)))
        return None


class sum_smallest(Defined):
    """The sum of the k smallest entries."""

    title, is_reduction = "sum_smallest", True
    formula = Formula("−sum_largest(−x, k)", r"\sum_{i > n - k} x_{[i]}")
    prox_text = "clip(ν, vᵢ, vᵢ + λ/uᵢ), with ν such that Σ uᵢ(zᵢ − vᵢ) = kλ"
    examples = ("sum_smallest(x, 2)",)

    def __init__(self, x: Any, k: float, axis: Any = None, keepdims: bool = False) -> None:
        super().__init__(x, k=k, axis=axis, keepdims=keepdims)

    def numeric(self, *values: Any) -> Any:
        return -_sum_largest(-np.asarray(values[0]), **self.options)

    def expand(self, *args: Any, **options: Any) -> Expression:
        return -sum_largest(-args[0], **options)


class dotsort(Atom):
    """⟨sort(X), sort(W)⟩, for a constant W padded with zeros. Of abs(x), it is sorted ℓ1."""

    degree = PIECEWISE_LINEAR
    title = "dotsort"
    formula = Formula("⟨sort(x), sort(w)⟩", r"\sum_i w_{[i]} x_{[i]}")
    examples = ("dotsort(x, [3, -1, 2])", "dotsort(abs(x), [3, 1, 2])")

    def __init__(self, X: Any, W: Any) -> None:
        X, W = as_expression(X), as_expression(W)
        if not W.constant:
            raise DataError(f"The weights {W} of dotsort must be constant.")
        if W.size > X.size:
            raise ShapeError(f"dotsort has {W.size} weights for the {X.size} entries of {X}.")
        super().__init__((X, W), ())

    def monotonicity(self, i: int) -> int:
        return self.args[1].signs

    def derive_signs(self) -> int:
        x, w = self.args[0].signs, self.args[1].signs
        return (x if w & NONNEG else 0) | (flip(x) if w & NONPOS else 0)

    def _padded(self, w: Array) -> Array:
        return np.sort(np.concatenate([np.ravel(w), np.zeros(self.args[0].size - w.size)]))

    def numeric(self, *values: Any) -> Any:
        return np.sort(values[0], axis=None) @ self._padded(values[1])

    @property
    def arguments(self) -> tuple[Expression, ...]:
        x = self.args[0]
        return x.args if isinstance(x, Abs) and x.args[0].linear else (x,)

    def function(self, weights: Weights) -> Function:
        absolute = self.arguments[0] is not self.args[0]
        return functions.SortedSum(
            weight_of(weights) * self._padded(self.args[1].array()), absolute
        )


reads("max")(along_axis(Max))
reads("min")(along_axis(Min))
reads("sum_largest")(lambda node, x: sum_largest(x, node.k, node.axis, node.keepdims))
reads("dotsort")(plain(dotsort))
