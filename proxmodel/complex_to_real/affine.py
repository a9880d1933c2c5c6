"""Affine operations on pairs.

A product with fixed complex data is one real product on both parts at once, so an FFT runs once
and not four times. Sums, weights and moves keep such a fused pair in one piece.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from proxmodel.expressions import Constant, Expression
from proxmodel.expressions.affine import Bilinear
from proxmodel.expressions.arithmetic import Add, Divide, Multiply, Negate
from proxmodel.expressions.base import COMPLEX, IMAGINARY, REAL, Shape
from proxmodel.expressions.complex_parts import Conjugate, ImaginaryPart, RealPart
from proxmodel.expressions.data import as_dense, ingest, is_operator
from proxmodel.expressions.leaves import trusted
from proxmodel.expressions.matmul import MatMul
from proxmodel.expressions.pairs import DataPair, Pair, StackedPair, shaped
from proxmodel.expressions.real_form import BOTH, real_form
from proxmodel.expressions.rearrange import Rearrange, Transpose, broadcast_to, take, vec
from proxmodel.expressions.wraps import Wrap


def affine_pair(node: Expression, pairs: Sequence[Pair]) -> Pair:
    """An affine node as a pair, given its arguments as pairs."""
    first = pairs[0]
    if isinstance(node, RealPart | ImaginaryPart):
        return Pair(first.real if isinstance(node, RealPart) else first.imag)
    if isinstance(node, Conjugate):
        return _conjugate(first)
    if isinstance(node, Wrap):  # a promise about the matrix is none about its parts
        return first
    if isinstance(node, Add):
        return _sum(pairs, node.shape)
    if isinstance(node, Divide):
        return _quotient(first, pairs[1], node.shape)
    if isinstance(node, Multiply):
        return _entrywise_product(first, pairs[1], node.shape)
    if isinstance(node, MatMul) and (fused := _data_product(first, pairs[1], node.shape)):
        return fused
    if isinstance(node, Bilinear):
        return _product(first, pairs[1], lambda a, b: node.rebuild([a, b]))
    if first.is_fused and isinstance(node, Negate):
        return StackedPair(-first.stacked, True)
    if first.is_fused and isinstance(node, Rearrange) and len(pairs) == 1:
        origins = node.origins.reshape(node.shape)
        return StackedPair(
            take(first.stacked, np.stack([origins, origins + node.args[0].size])), True
        )
    real = node.rebuild([p.real for p in pairs]) if node.field & REAL else None
    return Pair(real, node.rebuild([p.imag for p in pairs]) if node.field & IMAGINARY else None)


def lifted(pair: Pair, shape: Shape) -> Expression:
    """Both parts along a first axis, with axes of length one so that they broadcast to `shape`."""
    return shaped(pair.stacked, (2, *(1,) * (len(shape) - len(pair.shape)), *pair.shape))


def _conjugate(z: Pair) -> Pair:
    if z.is_fused:
        signs = trusted(np.reshape([1.0, -1.0], (2, *(1,) * len(z.shape))))
        return StackedPair(Multiply(signs, z.stacked), True)
    return Pair(z.real if z.field & REAL else None, -z.imag)


def _total(terms: Sequence[Expression], shape: Shape) -> Expression | None:
    if not terms:
        return None
    # Among fewer terms, a flat vector might meet a column. A first term of full shape avoids that.
    first = terms[0] if terms[0].shape == shape else broadcast_to(terms[0], shape)
    return sum(terms[1:], start=first)


def _sum(pairs: Sequence[Pair], shape: Shape) -> Pair:
    if any(pair.is_fused for pair in pairs):
        first, *rest = (lifted(pair, shape) for pair in pairs)
        return StackedPair(sum(rest, start=first), True)
    real = _total([pair.real for pair in pairs if pair.field & REAL], shape)
    return Pair(real, _total([pair.imag for pair in pairs if pair.field & IMAGINARY], shape))


def _product(a: Pair, b: Pair, times: Callable[[Expression, Expression], Expression]) -> Pair:
    """(p + iq)(r + is) = (pr − qs) + i(ps + qr), without the terms that are zero."""
    parts: dict[bool, Expression] = {}
    for left_unit, left in a.by_unit().items():
        for right_unit, right in b.by_unit().items():
            unit, term = left_unit * right_unit, times(left, right)
            term, is_real = -term if unit == -1 else term, bool(unit.real)
            parts[is_real] = parts[is_real] + term if is_real in parts else term
    return Pair(parts.get(True), parts.get(False))


def _weighted(z: Pair, weight: Expression, shape: Shape, kind: type[Multiply]) -> Pair:
    if weight.shape:
        weight = shaped(weight, (1,) * (len(shape) + 1 - weight.ndim) + weight.shape)
    return StackedPair(kind(lifted(z, shape), weight), True)


def _entrywise_product(a: Pair, b: Pair, shape: Shape) -> Pair:
    for z, weight in ((a, b), (b, a)):
        if z.is_fused and weight.is_real:
            return _weighted(z, weight.real, shape, Multiply)
        if z.is_fused and isinstance(weight, DataPair) and z.shape == shape:
            diagonal = sp.diags_array(np.broadcast_to(as_dense(weight.value), shape).ravel())
            form = weight.constant(real_form(diagonal.tocsr()))
            return StackedPair(shaped(MatMul(form, vec(z.stacked, "C")), (2, *shape)), True)
    return _product(a, b, Multiply)


def _quotient(a: Pair, b: Pair, shape: Shape) -> Pair:
    if b.is_real:
        return _weighted(a, b.real, shape, Divide) if a.is_fused else _product(a, b, Divide)
    # 1/b = conj(b)/|b|², divided in two steps so that the square cannot overflow.
    size = Pair(b.magnitudes())
    inverse = _product(_product(_conjugate(b), size, Divide), size, Divide)
    return _product(a, inverse, Multiply)


def _data_product(left: Pair, right: Pair, shape: Shape) -> Pair | None:
    """A product with a fixed complex matrix, as one product with its real form; else None."""
    on_left = isinstance(left, DataPair)
    data, x = (left, right) if on_left else (right, left)
    if not (isinstance(data, DataPair) and data.field == COMPLEX and len(data.shape) == 2):
        return None
    units = BOTH if x.field == COMPLEX else list(x.by_unit())
    form = real_form(data.value if on_left else data.value.T, BOTH, units)
    # An operator is checked for later edits, as a real one is.
    matrix = Constant(ingest(form)) if is_operator(form) else data.constant(form)
    operand = x.stacked if x.field == COMPLEX else shaped(x.parts()[0], (1, *x.shape))
    is_turned = not on_left and len(x.shape) == 2  # XA = (AᵀXᵀ)ᵀ
    if is_turned:
        operand = Transpose(operand, (0, 2, 1))
    product = MatMul(matrix, shaped(operand, (matrix.shape[1], *operand.shape[2:])))
    if is_turned:
        return StackedPair(Transpose(shaped(product, (2, *shape[::-1])), (0, 2, 1)), True)
    return StackedPair(shaped(product, (2, *shape)), True)
