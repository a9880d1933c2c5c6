"""What is known of a square matrix from how it was built: symmetry and definiteness."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial, reduce
from operator import and_

import numpy as np

from proxmodel.expressions.arithmetic import Add, Divide, Multiply, Negate
from proxmodel.expressions.base import (
    HERMITIAN,
    NONNEG,
    NONPOS,
    NSD,
    PSD,
    SKEW,
    SYMMETRIC,
    Expression,
    builds,
)
from proxmodel.expressions.complex_parts import Conjugate, ImaginaryPart, RealPart
from proxmodel.expressions.data import is_finite, is_operator
from proxmodel.expressions.definite import is_semidefinite
from proxmodel.expressions.leaves import Constant, Declared
from proxmodel.expressions.real_form import real_form
from proxmodel.expressions.rearrange import Transpose
from proxmodel.expressions.scatter import DiagonalMatrix
from proxmodel.expressions.traverse import fold
from proxmodel.expressions.wraps import Wrap

_OfComplex = Conjugate | RealPart | ImaginaryPart
_MIRRORS = SYMMETRIC | SKEW | HERMITIAN
_ROUNDINGS = 64  # by which mirrored entries of a symmetric matrix may differ, beside the largest


@builds("matrix traits")
def traits(root: Expression) -> int:
    """Those of SYMMETRIC, SKEW, HERMITIAN, PSD and NSD that hold, for each matrix of a batch."""
    return fold(root, _operands, _all_traits)


def is_hermitian(root: Expression) -> bool:
    """HERMITIAN alone, which spares the two factorisations of each constant."""
    return bool(fold(root, _operands, partial(_all_traits, definite=False)) & HERMITIAN)


def _all_traits(node: Expression, below: list[int], definite: bool = True) -> int:
    if isinstance(node, Constant) and node.size > 1 and _is_square(node):
        flags = _of_data(node, definite)
    else:
        flags = _derive(node, below)
    if node.is_real() and flags & (SYMMETRIC | HERMITIAN):
        flags |= SYMMETRIC | HERMITIAN
    return flags


def _is_square(node: Expression) -> bool:
    return node.ndim > 1 and node.shape[-1] == node.shape[-2]


def _operands(node: Expression) -> Sequence[Expression]:
    passes_on = isinstance(node, Add | Negate | Multiply | Transpose | Wrap | _OfComplex)
    return node.args if passes_on and _is_square(node) else ()


def _of_signs(signs: int) -> int:
    """The traits of a matrix that is diagonal, or has one value throughout, with these signs."""
    return SYMMETRIC | PSD * bool(signs & NONNEG) | NSD * bool(signs & NONPOS)


def _negated(flags: int) -> int:
    return flags & _MIRRORS | PSD * bool(flags & NSD) | NSD * bool(flags & PSD)


def _derive(node: Expression, below: list[int]) -> int:
    if isinstance(node, Declared) and node.attributes.hermitian:
        return HERMITIAN | PSD * ("PSD" in node.attributes) | NSD * ("NSD" in node.attributes)
    if node.size <= 1:
        return _of_signs(node.signs) | (node.promised if isinstance(node, Wrap) else 0)
    if not _is_square(node):
        return 0
    if isinstance(node, Declared):
        attributes = node.attributes
        if "diag" in attributes:
            return _of_signs(node.signs)
        return (
            SYMMETRIC * node.symmetric | PSD * ("PSD" in attributes) | NSD * ("NSD" in attributes)
        )
    if isinstance(node, DiagonalMatrix):
        return 0 if node.k else _of_signs(node.signs)
    if isinstance(node, Wrap):
        return node.promised | below[0]
    if isinstance(node, Conjugate | RealPart):
        return below[0]
    if isinstance(node, ImaginaryPart):
        return below[0] & (SYMMETRIC | SKEW) | SKEW * bool(below[0] & HERMITIAN)
    if isinstance(node, Negate):
        return _negated(below[0])
    if isinstance(node, Transpose):
        return below[0] if node.ndim == 2 else 0
    if isinstance(node, Add):
        return reduce(and_, below) | _of_mirrored_sum(node)
    if isinstance(node, Multiply):
        return _of_product(node, *below)
    return 0


def _of_mirrored_sum(node: Add) -> int:
    """X + Xᵀ is symmetric, X − Xᵀ is skew, and X + Xᴴ is Hermitian."""
    if len(node.args) != 2 or node.ndim != 2:
        return 0
    a, b = node.args
    trait, b = (SKEW, b.args[0]) if isinstance(b, Negate) else (SYMMETRIC, b)
    for first, second in ((a, b), (b, a)):
        if is_conjugate := isinstance(second, Conjugate):
            second = second.args[0]
        flips = isinstance(second, Transpose) and second.options["axes"] in (None, (1, 0))
        if flips and second.args[0] is first:
            return HERMITIAN * (trait == SYMMETRIC) if is_conjugate else trait
    return 0


def _of_product(node: Multiply, left: int, right: int) -> int:
    """By Schur's theorem, an entrywise product of PSD matrices is PSD. A scalar counts as one."""
    if isinstance(node, Divide) and node.args[1].size > 1:
        right &= SYMMETRIC | HERMITIAN
    flags = left & right & HERMITIAN
    for first, second in ((left, right), (right, left)):
        flags |= second & (SYMMETRIC | SKEW) if first & SYMMETRIC else 0
        flags |= second & (PSD | NSD) if first & PSD else 0
        flags |= _negated(second) & (PSD | NSD) if first & NSD else 0
    return flags


def _of_data(node: Constant, definite: bool) -> int:
    value, epsilon = node.data.value, node.data.epsilon
    if is_operator(value) or not is_finite(value):
        return 0
    matrices = [value] if node.ndim == 2 else np.reshape(value, (-1, *node.shape[-2:]))
    flags = _MIRRORS | PSD | NSD
    for matrix in matrices:
        slack = _ROUNDINGS * epsilon * abs(matrix).max()
        own = SKEW * bool(abs(matrix + matrix.T).max() <= slack)
        own |= SYMMETRIC * bool(abs(matrix - matrix.T).max() <= slack)
        own |= HERMITIAN * bool(abs(matrix - matrix.T.conj()).max() <= slack)
        if definite and own & HERMITIAN:
            matrix = real_form(matrix) if node.is_complex() else matrix
            own |= PSD * is_semidefinite(matrix, epsilon)
            own |= NSD * is_semidefinite(-matrix, epsilon)
        flags &= own
    return flags
