"""Compose, add and stack maps. Structure and small matrices are multiplied out; data stays lazy."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from itertools import groupby, takewhile

import numpy as np

from proxmodel.linops.base import MAX_DENSE_ENTRIES, Array, LinOp, repeated, scale_rows
from proxmodel.linops.data import Dense, Kronecker, Sparse, from_matrix
from proxmodel.linops.lazy import Product, Stack, Sum, joined_triplets
from proxmodel.linops.structural import Coordinates, Gather, Stencil

SMALL = 20_000  # entries; copying this many costs no more than a few lazy products
_FEW = 1000  # entries; SciPy takes longer to set up matrices than NumPy to multiply these
_MAX_DEPTH = 12
_MAX_PARTS = 4


def compose(outer: LinOp, inner: LinOp) -> LinOp:
    """outer ∘ inner."""
    merged = _merge(outer, inner)
    if merged is not None:
        return merged
    if isinstance(inner, Product) and (merged := _merge(outer, inner.outer)) is not None:
        return compose(merged, inner.inner)
    if isinstance(outer, Product) and (merged := _merge(outer.inner, inner)) is not None:
        return compose(outer.outer, merged)
    product = Product(outer, inner)
    if product.depth > _MAX_DEPTH and product.entries <= MAX_DENSE_ENTRIES:
        return from_matrix(product.matrix())
    return product


def _merge(outer: LinOp, inner: LinOp) -> LinOp | None:
    """outer ∘ inner as one map, where that copies no large data."""
    shape = (outer.shape[0], inner.shape[1])
    if isinstance(inner, Gather) and inner.is_identity:
        return outer
    if isinstance(outer, Gather):
        return _take_rows(outer, inner)
    if isinstance(inner, Gather):
        if isinstance(outer, Coordinates):
            return Coordinates(*Product(outer, inner).triplets(), shape)
        return None
    if isinstance(outer, Coordinates) and isinstance(inner, Coordinates):
        return _sparse_product(outer, inner)
    if shape[0] == 1 and not isinstance(inner, Product | Sum):
        return Dense(inner.rmatvec(outer.rmatvec(np.ones(1)))[None, :])
    if isinstance(outer, Dense) and isinstance(inner, Dense) and shape[0] * shape[1] <= SMALL:
        return Dense(outer.array @ inner.array)
    return None


def _sparse_product(outer: Coordinates, inner: Coordinates) -> Coordinates:
    shape = (outer.shape[0], inner.shape[1])
    if outer.entries + inner.entries > _FEW:
        return Coordinates(*Sparse(outer.matrix() @ inner.matrix()).triplets(), shape)
    rows, middle, factors = outer.triplets()
    terms, columns, values = inner.take_rows(Gather(middle, inner.shape[0], factors)).triplets()
    places, owners = np.unique(
        rows[terms].astype(np.intp) * shape[1] + columns, return_inverse=True
    )
    sums = np.bincount(owners, values, len(places)).astype(float)
    rows, columns = np.divmod(places[sums != 0], shape[1])
    return Coordinates(rows, columns, sums[sums != 0], shape)


def _take_rows(gather: Gather, inner: LinOp) -> LinOp | None:
    if gather.is_identity:
        return inner
    if (window := Stencil.taps_of(gather)) and (taps := Stencil.taps_of(inner)):
        ((start, factor),) = window.items()
        taps = {start + offset: factor * tap for offset, tap in taps.items()}
        return _with_taps(taps, (gather.shape[0], inner.shape[1]))
    index, scale = gather.index, gather.scale
    if isinstance(inner, Gather):
        if inner.scale is not None:
            scale = inner.scale[index] if scale is None else scale * inner.scale[index]
        return Gather(inner.reads(index), inner.shape[1], scale)
    if isinstance(inner, Coordinates):
        return inner.take_rows(gather)
    few = len(index) <= 1 or inner.entries * len(index) <= SMALL * inner.shape[0]
    if few and isinstance(inner, Sparse) and inner.entries <= SMALL:
        return inner.coordinates.take_rows(gather)  # SciPy takes longer to set up a matrix
    if few and isinstance(inner, Dense | Sparse):
        rows = inner.array[index]
        return from_matrix(rows if scale is None else scale_rows(rows, scale))
    if isinstance(inner, Kronecker) and len(index) < inner.shape[0]:
        rows = inner.few_rows(index)
        return rows if rows is None or scale is None else scaled(rows, scale)
    # As few rows as a matrix has on its diagonal are worth looking for in each part.
    if isinstance(inner, Sum) and (few or len(index) ** 2 <= inner.shape[0]):
        return add([compose(gather, part) for part in inner.parts])
    return None


def _with_taps(taps: dict[int, float], shape: tuple[int, int]) -> LinOp:
    if len(taps) != 1:
        return Stencil(taps, shape)
    ((start, tap),), (rows, columns) = taps.items(), shape
    return Gather.window(start, start + rows, columns, None if tap == 1 else repeated(rows, tap))


def scaled(operator: LinOp, scale: float | Array) -> LinOp:
    """diag(scale) ∘ operator."""
    rows = operator.shape[0]
    return compose(Gather.window(0, rows, rows, repeated(rows, scale)), operator)


def add(operators: Sequence[LinOp]) -> LinOp:
    """The sum of maps of one shape."""
    parts = [p for op in operators for p in (op.parts if isinstance(op, Sum) else (op,))]
    if len(parts) == 1:
        return parts[0]
    merges = _is_cheap if len(parts) > _MAX_PARTS else _is_structural
    cheap, lazy = [p for p in parts if merges(p)], [p for p in parts if not merges(p)]
    if len(cheap) > 1:
        cheap = [_add_explicit(cheap)]
    parts = lazy + cheap
    return parts[0] if len(parts) == 1 else Sum(parts)


def _add_explicit(parts: Sequence[LinOp]) -> LinOp:
    first, stencils = parts[0], list(takewhile(bool, map(Stencil.taps_of, parts)))
    if len(stencils) == len(parts):
        total: Counter[int] = Counter()
        for taps in stencils:
            total.update(taps)
        return _with_taps(dict(total), first.shape)
    gathers = [part for part in parts if isinstance(part, Gather)]
    if (
        isinstance(first, Gather)
        and len(gathers) == len(parts)
        and all(np.array_equal(other.index, first.index) for other in gathers[1:])
    ):
        return Gather(first.index, first.shape[1], np.sum([g.values for g in gathers], axis=0))
    return Coordinates(*joined_triplets(parts, [0] * len(parts)), first.shape)


def stack(operators: Sequence[LinOp]) -> LinOp:
    """The maps one above the other. Runs of small ones become one matrix."""
    parts: list[LinOp] = []
    for cheap, group in groupby(operators, _is_cheap):
        run = list(group)
        parts += [_stack_explicit(run)] if cheap and len(run) > 1 else run
    return parts[0] if len(parts) == 1 else Stack(parts)


def _stack_explicit(parts: Sequence[LinOp]) -> LinOp:
    columns = parts[0].shape[1]
    gathers = [part for part in parts if isinstance(part, Gather)]
    if len(gathers) == len(parts):
        plain = all(gather.scale is None for gather in gathers)
        scale = None if plain else np.concatenate([gather.values for gather in gathers])
        return Gather(np.concatenate([gather.index for gather in gathers]), columns, scale)
    arrays = [part.array for part in parts if isinstance(part, Dense)]
    if len(arrays) == len(parts):
        return Dense(np.vstack(arrays))
    stacked = Stack(parts)
    merged = Coordinates(*stacked.triplets(), stacked.shape)
    if columns > 4 and 2 * merged.entries > stacked.shape[0] * columns:
        rows, across, values = merged.triplets()
        flat = np.bincount(rows * columns + across, values, merged.shape[0] * columns)
        return Dense(flat.reshape(merged.shape))
    return merged


def _is_structural(operator: LinOp) -> bool:
    return isinstance(operator, Gather | Coordinates)


def _is_cheap(operator: LinOp) -> bool:
    return _is_structural(operator) or operator.entries <= SMALL


def restrict(operator: LinOp, index: Array, lazily: bool = False) -> LinOp:
    """The map A[:, index], for sorted `index`. Unless `lazily`, it copies those columns."""
    if len(index) == operator.shape[1]:
        return operator
    if isinstance(operator, Gather):
        position = np.full(operator.shape[1], -1)
        position[index] = np.arange(len(index))
        read = position[operator.index]
        return Gather(np.maximum(read, 0), len(index), np.where(read < 0, 0.0, operator.values))
    if lazily or operator.entries == np.inf:
        return Product(operator, _embedding(index, operator.shape[1]))
    if isinstance(operator, Sum):
        return Sum([restrict(part, index) for part in operator.parts])
    if isinstance(operator, Product):
        outer, inner = operator.outer, operator.inner
        if isinstance(inner, Gather) and inner.sources is not None:
            sources = inner.sources[index]
            read = np.flatnonzero(sources >= 0)
            if len(read) == 0:
                return Gather.zero(operator.shape[0], len(index))
            read = read[np.argsort(sources[read])]
            scale = None if inner.scale is None else inner.scale[sources[read]]
            return compose(restrict(outer, sources[read]), Gather(read, len(index), scale))
        return compose(outer, restrict(inner, index))
    if isinstance(operator, Kronecker):
        if isinstance(operator.left, int):
            return Product(operator, _embedding(index, operator.shape[1]))
        width = operator.in_shape[1]
        rows, position = np.unique(index // width, return_inverse=True)
        narrow = Kronecker(from_matrix(operator.left.columns(rows)), operator.right)
        return compose(narrow, _embedding(position * width + index % width, narrow.shape[1]))
    return from_matrix(operator.columns(index))


def _embedding(index: Array, size: int) -> Gather:
    """Puts a short vector at `index` in a vector of zeros."""
    if len(index) == size:
        return Gather.identity(size)
    source, scale = np.zeros(size, np.intp), np.zeros(size)
    source[index], scale[index] = np.arange(len(index)), 1.0
    return Gather(source, len(index), scale)
