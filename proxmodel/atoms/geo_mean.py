"""The weighted geometric mean, and the reciprocal of a product."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from proxmodel.atoms.base import (
    Defined,
    Reduction,
    snapped,
)
from proxmodel.atoms.power import Power
from proxmodel.atoms.reading import exactly
from proxmodel.composite import Formula
from proxmodel.errors import DataError, ShapeError
from proxmodel.expressions import Expression
from proxmodel.expressions.affine import Weights, checked_axes
from proxmodel.expressions.base import INCREASING, NONNEG
from proxmodel.expressions.data import as_dense, ingest
from proxmodel.expressions.foreign import reads
from proxmodel.expressions.rearrange import take
from proxmodel.functions import PowerMean
from proxmodel.linops import Array


class GeoMean(Reduction):
    """Π xᵢ^aᵢ on x ≥ 0, for a = p/Σp. An entry with no weight is ignored, whatever its sign."""

    title, bend, slope, range_signs = "geo_mean", -1, INCREASING, NONNEG
    is_reduction = False  # its weights go with the order of the entries, which must be kept
    formula = Formula("N(x) = Π xᵢ^aᵢ, for a = p/Σp", r"\prod_i x_i^{a_i}")
    prox_text = "the root zᵢ > 0 of uᵢ(zᵢ − vᵢ)zᵢ = w aᵢ r, with r such that N(z) = r"
    examples = ("geo_mean(X)", "geo_mean(X[0], [1, 0, 2, 4])", "geo_mean(X[:3], axis=0)")

    def __init__(self, x: Any, p: Any = None, axis: Any = None, keepdims: bool = False) -> None:
        super().__init__(x, axis, keepdims)
        x, count = self.args[0], self.args[0].size // self.size
        weights = np.ones(count) if p is None else _checked_weights(p, count)
        self.options = {"p": None if p is None else weights.tolist(), **self.options}
        # As in CVXPY, the weights run over the reduced axes column by column.
        axes = tuple(range(x.ndim)) if axis is None else checked_axes(x, axis)
        slices = np.moveaxis(x.positions, axes, range(len(axes))).reshape((count, -1), order="F")
        shares = np.empty(x.size)
        shares[slices] = weights[:, None] / weights.sum()
        self.kept = np.flatnonzero(shares)
        self._shares = shares[self.kept]

    def numeric(self, *values: Any) -> Any:
        x, means = np.ravel(values[0])[self.kept], self.function(1.0)
        outside = means.blocks.any(snapped(x) < 0)
        return np.where(outside, -np.inf, means.means(x)).reshape(self.shape)

    @cached_property
    def arguments(self) -> tuple[Expression, ...]:  # type: ignore[override]
        x = self.args[0]
        return (x if len(self.kept) == x.size else take(x, self.kept),)

    def function(self, weights: Weights) -> PowerMean:
        return PowerMean(self.blocks[self.kept], weights, 0, self._shares)

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        return exactly(cp.geo_mean, args[0], **self.options)


def _checked_weights(p: Any, count: int) -> Array:
    if isinstance(p, Expression):
        raise DataError("The weights of geo_mean must be numbers. For two terms, stack them first.")
    weights = as_dense(ingest(np.array(p, float), "The weights of geo_mean").value)
    if weights.shape != (count,):
        raise ShapeError(f"geo_mean has weights of shape {weights.shape} for {count} entries.")
    if weights.min() < 0 or not weights.any():
        raise DataError("The weights of geo_mean must be ≥ 0, and not all 0.")
    return weights


def geo_mean(
    x: Any,
    p: Any = None,
    max_denom: int = 1024,
    approx: bool = True,
    axis: Any = None,
    keepdims: bool = False,
) -> Expression:
    """(Π xᵢ^pᵢ)^(1/Σp) on x ≥ 0, over all entries or along an axis. p is used exactly."""
    atom = GeoMean(x, p, axis, keepdims)
    if len(atom.kept) > atom.size:
        return atom
    # As in CVXPY, the mean of one entry is that entry, which is affine.
    return take(atom.args[0], atom.kept[np.argsort(atom.blocks[atom.kept])].reshape(atom.shape))


class inv_prod(Defined):
    """1 / Π xᵢ, on x > 0."""

    title, formula = "inv_prod", Formula("1 / Π xᵢ", r"1 / \prod_i x_i")
    examples = ("inv_prod(X[0, :3])",)

    def __init__(self, value: Any, approx: bool = True) -> None:
        super().__init__(value)

    def numeric(self, *values: Any) -> Any:
        return np.exp(-np.log(np.maximum(values[0], 0.0)).sum())

    def expand(self, *args: Any, **options: Any) -> Expression:
        return Power(geo_mean(args[0]), -args[0].size)


@reads("GeoMean")
def _read(node: Any, x: Expression) -> Expression:
    weights = np.zeros(x.size // node.size)
    weights[getattr(node, "_keep", slice(None))] = node.w  # it stores only the positive ones
    axis, keepdims = getattr(node, "axis", None), getattr(node, "keepdims", False)
    return geo_mean(x, weights, axis=axis, keepdims=keepdims)
