"""Whether two expressions are one that was written out twice, as in (Ax − b)ᵀ(Ax − b)."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from proxmodel.expressions.affine import Bilinear
from proxmodel.expressions.arithmetic import Add, Negate
from proxmodel.expressions.base import Expression
from proxmodel.expressions.complex_parts import Component, Conjugate
from proxmodel.expressions.leaves import Constant
from proxmodel.expressions.rearrange import Rearrange


def are_same(first: Expression, second: Expression) -> bool:
    """True only if both are the same sums, products and moves, of the same leaves or equal data."""
    waiting, seen = [(first, second)], set()
    while waiting:
        a, b = waiting.pop()
        if a is b or (id(a), id(b)) in seen:
            continue
        if type(a) is not type(b) or a.shape != b.shape or not _is_same_operation(a, b):
            return False
        seen.add((id(a), id(b)))
        waiting += zip(a.args, b.args, strict=True)
    return True


def _is_same_operation(a: Expression, b: Expression) -> bool:
    if isinstance(a, Constant) and isinstance(b, Constant):
        return _is_same_data(a, b)
    if len(a.args) != len(b.args):
        return False
    if isinstance(a, Rearrange) and isinstance(b, Rearrange):
        return np.array_equal(a.origins, b.origins)
    return isinstance(a, Add | Negate | Bilinear | Component | Conjugate) and a.options == b.options


def _is_same_data(a: Constant, b: Constant) -> bool:
    left, right = a.data.value, b.data.value
    if sp.issparse(left) and sp.issparse(right):
        return bool((left != right).nnz == 0)
    is_dense = all(isinstance(value, np.ndarray | np.generic) for value in (left, right))
    return np.array_equal(left, right) if is_dense else left is right
