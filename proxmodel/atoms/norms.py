"""Vector norms, and the functions that choose among all the norms."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from proxmodel import functions
from proxmodel.atoms.base import (
    AWAY_FROM_ZERO,
    Atom,
    Limit,
    Reduction,
    Rewrite,
    squared_sizes,
)
from proxmodel.atoms.order import Max
from proxmodel.atoms.piecewise import Abs, weighted
from proxmodel.atoms.pnorm import Pnorm
from proxmodel.atoms.power import sum_squares
from proxmodel.atoms.reading import along_axis
from proxmodel.atoms.spectral import normNuc, sigma_max
from proxmodel.composite import Formula, Function
from proxmodel.errors import DataError, UnsupportedError
from proxmodel.expressions import Expression, as_expression
from proxmodel.expressions.affine import Weights
from proxmodel.expressions.base import NONNEG, PIECEWISE_LINEAR, builds
from proxmodel.expressions.foreign import reads
from proxmodel.expressions.pairs import Pair
from proxmodel.expressions.rearrange import (
    Stack,
    hstack,
    vec,
)
from proxmodel.expressions.reductions import Sum
from proxmodel.functions import Piecewise
from proxmodel.linops import (
    Array,
)


class _Norm(Reduction):
    slope, range_signs, takes_complex = AWAY_FROM_ZERO, NONNEG, 1

    def of_pairs(self, *pairs: Pair) -> Expression:
        return self.rebuild([pairs[0].magnitudes()])


@builds("norm1")
class norm1(_Norm):
    """Σ |xᵢ|, over all entries or along an axis."""

    degree = PIECEWISE_LINEAR
    title, is_total = "norm1", True
    formula, notation = Formula("Σ |xᵢ|", r"\|x\|_1"), r"\left\|#\right\|_1"
    examples = ("norm1(x)", "norm1(X, axis=1)")

    def __init__(self, expr: Any, axis: Any = None, keepdims: bool = False) -> None:
        super().__init__(expr, axis, keepdims)  # CVXPY's name for the argument

    def numeric(self, *values: Any) -> Any:
        return np.sum(np.abs(values[0]), **self.options)

    def function(self, weights: Weights) -> Function:
        return functions.L1(self.args[0].size, self.per_entry(weights))

    def _as_sum(self) -> Expression:
        return Sum(Abs(self.args[0]), **self.options)

    def simplify(self) -> Rewrite | None:
        return None if self.args[0].linear else Rewrite(self._as_sum())

    def split(self) -> Rewrite | None:
        return Rewrite(self._as_sum()) if isinstance(self.args[0], Stack) else None

    def sublevel(self, bound: Array) -> Function:
        return functions.L1Ball(self.blocks, bound)

    def multiplier(self, y: Array, bound: Array) -> Array:
        largest = np.zeros(self.size)
        np.maximum.at(largest, self.blocks, np.abs(y))
        return largest

    def limits(self, bound: Expression) -> list[Limit]:
        return [Limit(self._as_sum() - bound)]

    def as_norm(self, weights: Weights) -> tuple[str, Expression]:
        return "norm1", weighted(self.args[0], self.per_entry(weights))


@builds("euclidean norm")
class Norm2(_Norm):
    """√Σ |xᵢ|², over all entries or along an axis."""

    title = "norm2"
    squared: type[Atom] | None = sum_squares
    formula, notation = Formula("√Σ xᵢ²", r"\|x\|_2"), r"\left\|#\right\|_2"
    examples = ("norm2(x)", "norm(X, 2, axis=0)", "norm(X, 'fro')", "mixed_norm(X, 2, 1)")

    def numeric(self, *values: Any) -> Any:
        return np.sqrt(np.sum(squared_sizes(values[0]), **self.options))

    def of_pairs(self, *pairs: Pair) -> Expression:
        return pairs[0].reduced_with(self)

    def function(self, weights: Weights) -> Function:
        return functions.GroupNorm(self.blocks, weights)

    def simplify(self) -> Rewrite | None:
        x = self.args[0]
        if x.linear:
            return None
        if isinstance(x, Abs):
            return Rewrite(Norm2(x.args[0], **self.options), "a norm ignores signs")
        parts = x.args if isinstance(x, Stack) else (x,)
        if not self.shape and any(type(part) in (Norm2, Abs) for part in parts):
            inner = [vec(part.args[0] if type(part) in (Norm2, Abs) else part) for part in parts]
            joined = inner[0] if len(inner) == 1 else hstack(inner)
            return Rewrite(Norm2(joined), "a norm of norms is one norm")
        return None

    def sublevel(self, bound: Array) -> Function:
        return functions.Ball(self.blocks, bound)

    def multiplier(self, y: Array, bound: Array) -> Array:
        return np.sqrt(np.bincount(self.blocks, y * y))

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        return cp.pnorm(args[0], 2, **self.options)


@builds("norm_inf")
class norm_inf(_Norm):
    """max |xᵢ|, over all entries or along an axis."""

    degree = PIECEWISE_LINEAR
    title, is_largest_entry = "norm_inf", True
    formula, notation = Formula("maxᵢ |xᵢ|", r"\|x\|_\infty"), r"\left\|#\right\|_\infty"
    examples = ("norm_inf(x)", "norm_inf(X, axis=0)")

    def __init__(self, expr: Any, axis: Any = None, keepdims: bool = False) -> None:
        super().__init__(expr, axis, keepdims)  # CVXPY's name for the argument

    def numeric(self, *values: Any) -> Any:
        return np.max(np.abs(values[0]), initial=0.0, **self.options)

    def function(self, weights: Weights) -> Function:
        return functions.MaxAbs(self.blocks, weights)

    def simplify(self) -> Rewrite | None:
        x = self.args[0]
        if x.linear:
            return None
        magnitude = x if x.is_nonneg() else -x if x.is_nonpos() else None
        return None if magnitude is None else Rewrite(Max(magnitude, **self.options))

    def sublevel(self, bound: Array) -> Function:
        return Piecewise.box(self.args[0].size, -bound[self.blocks], bound[self.blocks])

    def multiplier(self, y: Array, bound: Array) -> Array:
        return np.bincount(self.blocks, np.abs(y))

    def limits(self, bound: Expression) -> list[Limit]:
        x, bound = self.args[0], self.repeated(bound)
        return [Limit(x - bound, self.blocks), Limit(-x - bound, self.blocks)]


def _is_infinite(p: Any) -> bool:
    return str(p).lower() == "inf"


def pnorm(
    x: Any,
    p: Any = 2,
    axis: Any = None,
    keepdims: bool = False,
    max_denom: int = 1024,
    approx: bool = True,
) -> Expression:
    """(Σ |xᵢ|ᵖ)^(1/p) over all entries or along an axis, for p ≠ 0 or "inf".

    For p < 1 it is concave, on x ≥ 0. The exponent is used exactly.
    """
    if p == 2:
        return Norm2(x, axis, keepdims)
    if p == 1 or _is_infinite(p):
        return (norm1 if p == 1 else norm_inf)(x, axis, keepdims)
    if not isinstance(p, Real) or p == 0 or not np.isfinite(float(p)):
        raise DataError(
            f"A vector has no norm with p={p!r}. Give 'inf' or a number other than 0; "
            "to count nonzero entries is not convex, but norm1 promotes sparsity."
        )
    return Pnorm(x, float(p), axis, keepdims)


def norm(x: Any, p: Any = 2, axis: Any = None, keepdims: bool = False) -> Expression:
    """A norm. Of a matrix with no axis, 1, 2 and "inf" are operator norms; also "fro", "nuc"."""
    x = as_expression(x)
    if axis is None and x.ndim == 2:
        if p == 1 or _is_infinite(p):
            return Max(norm1(x, axis=0 if p == 1 else 1))
        if p == "nuc":
            return normNuc(x)
        if p == 2 and x.is_matrix():
            return sigma_max(x)
        if p != "fro" and x.is_matrix():
            raise UnsupportedError(
                f"The operator norm with p={p!r} is not supported: a matrix takes 1, 2, 'inf', "
                "'fro' or 'nuc'. For the norm of its entries, write pnorm."
            )
        keepdims = False
    if axis is None and p == "fro":
        return Norm2(x)
    return pnorm(x, 1 if x.size == 1 else p, axis, keepdims)


def norm2(x: Any, axis: Any = None) -> Expression:
    """norm(x, 2): the Euclidean norm of a vector, or the largest singular value of a matrix."""
    return norm(x, 2, axis)


def mixed_norm(X: Any, p: Any = 2, q: Any = 1) -> Expression:
    """The q-norm of the p-norms of the rows."""
    return norm(norm(X, p, axis=1), q)


reads("norm1")(along_axis(norm1))
reads("norm_inf")(along_axis(norm_inf))
reads("Pnorm")(lambda node, x: pnorm(x, float(node.p), node.axis, node.keepdims))
