"""The Hessian of a loss of A @ X, for a matrix variable X: its products, and a preconditioner."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from proxmodel.linalg.cholesky import Cholesky, least_shift
from proxmodel.linalg.gram import MAX_COPIED, weighted_gram
from proxmodel.linops import (
    Array,
    BlockRankOne,
    Dense,
    Diagonal,
    Gather,
    Kronecker,
    LinOp,
    Symmetric,
)
from proxmodel.linops.lazy import Product, Sum

_MAX_FACTORS = 3e7  # entries in the factors of all the columns of X
_UNFELT = 3e-2  # the share of the curvature that the preconditioner may leave out with its rows
_BUILD = 0.04  # products that a new preconditioner costs, for each row of X


class Design:
    """The dense A of a map X ↦ A @ X, and the preconditioner that was last made for it."""

    def __init__(self, data: Array, width: int) -> None:
        self.data, self.squares, self.width = data, data * data, width
        self.precondition: Callable[[Array], Array] | None = None
        self.products = 0  # with that preconditioner

    @classmethod
    def of(cls, operator: LinOp, dtype: Any) -> Design | None:
        """None unless the map is A ⊗ I, perhaps as a sum such as A @ W + b, and A is not wide."""
        parts = operator.parts if isinstance(operator, Sum) else (operator,)
        first = [part.outer if isinstance(part, Product) else part for part in parts]
        width = next((part.right for part in first if isinstance(part, Kronecker)), None)
        if not isinstance(width, int) or operator.shape[1] % width:
            return None
        rows, size = operator.shape[0] // width, operator.shape[1] // width
        if 2 * rows * size > MAX_COPIED or size**2 * width > _MAX_FACTORS or size > 2 * rows:
            return None
        data = np.zeros((rows, size), dtype)
        return cls(data, width) if all(_add_part(data, part, width) for part in parts) else None


def _add_part(data: Array, part: LinOp, width: int) -> bool:
    """Add the part's own A to `data`, if it has one."""
    if isinstance(part, Gather):
        index, values = part.index.reshape(-1, width), part.values.reshape(-1, width)
        if (index != index[:, :1] // width * width + np.arange(width)).any():
            return False
        data[np.arange(len(data)), index[:, 0] // width] += values[:, 0]
        return bool((values == values[:, :1]).all())
    start = 0
    if isinstance(part, Product) and isinstance(window := part.inner, Gather):
        if window.span is None or window.scale is not None or window.span.start % width:
            return False
        part, start = part.outer, window.span.start // width
    if not (isinstance(part, Kronecker) and isinstance(part.left, Dense) and part.right == width):
        return False
    data[:, start : start + part.left.shape[1]] += part.left.array
    return True


def acts_by_rows(hessian: Symmetric, width: int) -> bool:
    """Whether a Hessian in Z ties together only the entries of one row of Z."""
    if isinstance(hessian, BlockRankOne):
        labels = hessian.labels.reshape(-1, width)
        return len(hessian.c) == len(labels) and bool((np.arange(len(labels)) == labels.T).all())
    return isinstance(hessian, Diagonal)


class ByRows(Symmetric):
    """V ↦ Aᵀ H(AV) + ridge ∘ V, where H acts on each row of AV alone, as softmax's does.

    Arrays here have one row for each column of V, which is the layout that BLAS is quick in.
    """

    has_blocks = False

    def __init__(self, design: Design, hessian: Symmetric) -> None:
        self._design, self.ridge = design, np.zeros(1)
        self.size, dtype = design.data.shape[1] * design.width, design.data.dtype
        self._curvatures = np.maximum(self._turned(hessian.diagonal()), 0).astype(dtype)
        self._diagonal = (self._curvatures @ design.squares).astype(float)

        def turned(vector: Array) -> Array:
            return self._turned(vector).astype(dtype, order="C")

        self._rank_one: tuple[Array, Array] | None = None
        if isinstance(hessian, BlockRankOne):
            self._d, w = turned(hessian.d), turned(hessian.w)
            self._rank_one = w, w * hessian.c.astype(dtype)
        else:
            self._d = turned(hessian.diagonal())
        level = np.abs(hessian.apply(np.ones(hessian.size))).max()
        self._ignores_level = level <= least_shift(np.float32) * self._curvatures.max()

    def _turned(self, vector: Array) -> Array:
        return vector.reshape(-1, self._design.width).T

    def apply(self, v: Array) -> Array:
        self._design.products += 1
        data, size = self._design.data, float(np.abs(v).max()) or 1.0
        z = (data @ self._turned(v / size).T.astype(data.dtype)).T  # within single's range
        image = self._d * z
        if self._rank_one is not None:
            image += self._rank_one[1] * (self._rank_one[0] * z).sum(axis=0)
        return (image @ data).T.ravel() * np.float64(size) + self.ridge * v

    def diagonal(self) -> Array:
        return self._diagonal.T.ravel() + self.ridge

    @property
    def preconditioner(self) -> Callable[[], Callable[[Array], Array]]:  # type: ignore[override]
        return self._preconditioner

    def _preconditioner(self) -> Callable[[Array], Array]:
        """The last one, until it has taken as long in products as a new one takes to make."""
        design = self._design
        if design.precondition is None or design.products > _BUILD * design.data.shape[1]:
            design.precondition, design.products = self._block_inverse(), 0
        return design.precondition

    def _block_inverse(self) -> Callable[[Array], Array]:
        """The inverse of the diagonal blocks AᵀWₖA + ridge, one for each column of V."""
        ridges = self._turned(np.broadcast_to(self.ridge, self.size))
        diagonals = self._diagonal + ridges
        diagonals[diagonals <= 0] = diagonals.max() or 1.0
        dense = np.flatnonzero((self._diagonal > ridges).any(axis=0))  # elsewhere the ridge rules
        data, curvatures = self._design.data.take(dense, axis=1), self._curvatures
        is_shared = (curvatures == curvatures[0]).all() and (ridges == ridges[0]).all()
        totals = diagonals.mean(axis=0)
        sizes = self._design.squares @ (totals.min() / totals).astype(data.dtype)  # of A's rows
        roots, inverses = np.sqrt(diagonals), []
        for weights, root in zip(curvatures[: 1 if is_shared else None], roots, strict=False):
            rows = _all_but(sizes * weights, _UNFELT)
            gram = weighted_gram(data[rows], weights[rows]) / np.outer(root[dense], root[dense])
            gram.flat[:: len(gram) + 1] = 1.0
            factor = Cholesky(gram, shift=least_shift(data.dtype))
            inverses.append(factor.inverse_of_root(data.dtype))
        blocks, ignores_level = np.array(inverses), self._ignores_level
        level = np.where(ridges.any(axis=0), ridges.mean(axis=0), diagonals.mean(axis=0))

        def precondition(r: Array) -> Array:
            # A loss such as softmax ignores a shift of all columns at once: only the ridge sees it.
            turned = r.reshape(-1, len(roots)).T
            shift = turned.mean(axis=0) * ignores_level
            z = (turned - shift) / roots
            size = float(np.abs(z).max()) or 1.0
            half = (z[:, None, dense] / size).astype(blocks.dtype) @ blocks
            z[:, dense] = (blocks @ half.transpose(0, 2, 1))[:, :, 0] * np.float64(size)
            z /= roots
            return (z - z.mean(axis=0) * ignores_level + shift / level).T.ravel()

        return precondition


def _all_but(sizes: Array, share: float) -> Any:
    """The rows, without the smallest that make up that share; well-classified ones, say."""
    order = np.argsort(sizes)
    idle = np.searchsorted(np.cumsum(sizes[order]), share * sizes.sum())
    return np.sort(order[idle:]) if len(order) / 8 < idle < len(order) else slice(None)
