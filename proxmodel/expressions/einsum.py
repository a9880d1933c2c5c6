"""Einstein summation, as a series of matrix products."""

from __future__ import annotations

import math
import re
import string
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from proxmodel.errors import DataError, ShapeError
from proxmodel.expressions.arithmetic import Multiply
from proxmodel.expressions.base import Expression, as_expression
from proxmodel.expressions.matmul import matmul
from proxmodel.expressions.rearrange import Transpose, reshape
from proxmodel.expressions.reductions import Sum

_TERM = re.compile(r"[a-zA-Z]*(\.\.\.)?[a-zA-Z]*")


class _Tensor(NamedTuple):
    expr: Expression
    letters: str  # one for each axis


def einsum(subscripts: str, *exprs: Any, optimize: Any = "greedy") -> Expression:
    """Σ over repeated letters of the product of the operands, as in NumPy: "ij,jk->ik" is A @ B.

    It is affine if all operands but one are constant. `optimize` chooses the order of the
    products, as in `numpy.einsum_path`.
    """
    operands = [as_expression(expr) for expr in exprs]
    inputs, output = _parse(subscripts, operands)
    sizes = _sizes(inputs, operands)
    tensors = [_each_letter_once(*pair, sizes) for pair in zip(operands, inputs, strict=True)]
    for step in _path(tensors, output, optimize):
        chosen = [tensors.pop(i) for i in sorted(step, reverse=True)]
        product = chosen.pop()
        while chosen:
            factor = chosen.pop()
            needed = output + "".join(tensor.letters for tensor in tensors + chosen)
            product = _contract(product, factor, needed, sizes)
        tensors.append(product)
    result = _summed(tensors[0], output)
    return _arranged(result, output, [sizes[letter] for letter in output])


def _parse(subscripts: Any, operands: Sequence[Expression]) -> tuple[list[str], str]:
    """The letters of each operand and of the result, with spare letters in place of "..."."""
    if not isinstance(subscripts, str):
        raise DataError(f"einsum starts with a string such as 'ij,j->i', not {subscripts!r}.")
    before, arrow, output = subscripts.replace(" ", "").partition("->")
    terms = before.split(",")
    if not all(_TERM.fullmatch(term) for term in (*terms, output)):
        raise DataError(f"{subscripts!r} must be letters, with commas, '...' and at most one '->'.")
    if len(terms) != len(operands):
        raise ShapeError(f"{subscripts!r} names {len(terms)} operands, not {len(operands)}.")
    spare = "".join(letter for letter in string.ascii_letters if letter not in subscripts)
    inputs, most = [], 0
    for term, operand in zip(terms, operands, strict=True):
        unnamed = operand.ndim - len(term.replace("...", ""))
        if unnamed < 0 or (unnamed and "..." not in term):
            raise ShapeError(f"{operand} has shape {operand.shape}, which {term!r} does not fit.")
        inputs.append(term.replace("...", spare[:unnamed][::-1]))
        most = max(most, unnamed)
    if not arrow:
        output = "..." + "".join(sorted(c for c in before if c.isalpha() and before.count(c) == 1))
    if most and "..." not in output:
        raise ShapeError(f"The result of {subscripts!r} needs '...' for the unnamed axes.")
    output = output.replace("...", spare[:most][::-1])
    if len(set(output)) < len(output) or not set(output) <= set("".join(inputs)):
        raise DataError(f"The result of {subscripts!r} must have distinct letters of the operands.")
    return inputs, output


def _sizes(inputs: Sequence[str], operands: Sequence[Expression]) -> dict[str, int]:
    """The length of each letter's axes. Between operands, a length of one broadcasts."""
    sizes: dict[str, int] = {}
    for letters, operand in zip(inputs, operands, strict=True):
        own = dict(zip(letters, operand.shape, strict=True))
        for letter, length in zip(letters, operand.shape, strict=True):
            known = sizes.get(letter, 1)
            if own[letter] != length or (length != known and 1 not in (length, known)):
                shapes = ", ".join(str(operand.shape) for operand in operands)
                raise ShapeError(f"In einsum of {shapes}, the axes {letter!r} differ in length.")
            sizes[letter] = known if length == 1 else length
    return sizes


def _each_letter_once(x: Expression, letters: str, sizes: dict[str, int]) -> _Tensor:
    """The diagonal along repeated letters, without the axes that only broadcast."""
    lengths = dict(zip(letters, x.shape, strict=True))
    kept = "".join(letter for letter, length in lengths.items() if length == sizes[letter])
    if kept == letters:
        return _Tensor(x, letters)
    grids = dict(zip(kept, np.ix_(*[np.arange(sizes[letter]) for letter in kept]), strict=True))
    return _Tensor(x[tuple(grids.get(letter, 0) for letter in letters)], kept)


def _path(tensors: Sequence[_Tensor], output: str, optimize: Any) -> list[Any]:
    if len(tensors) <= 2:
        return [range(len(tensors))]
    spelled = ",".join(tensor.letters for tensor in tensors) + "->" + output
    blanks = [np.broadcast_to(0.0, tensor.expr.shape) for tensor in tensors]
    try:
        return np.einsum_path(spelled, *blanks, optimize=optimize)[0][1:]
    except (TypeError, KeyError):
        raise DataError(
            f"optimize must be 'greedy', 'optimal' or a bool, not {optimize!r}."
        ) from None


def _summed(tensor: _Tensor, needed: str) -> _Tensor:
    """The sum along each letter that is not needed."""
    axes = tuple(i for i, letter in enumerate(tensor.letters) if letter not in needed)
    if not axes:
        return tensor
    kept = "".join(letter for letter in tensor.letters if letter in needed)
    return _Tensor(Sum(tensor.expr, (axes if len(axes) > 1 else axes[0]) if kept else None), kept)


def _arranged(tensor: _Tensor, letters: str, shape: Sequence[int]) -> Expression:
    """The tensor with its axes in the order of `letters`, read into `shape`."""
    x = tensor.expr
    if letters != tensor.letters:
        x = x.T if x.ndim == 2 else Transpose(x, [tensor.letters.index(c) for c in letters])
    return x if x.shape == tuple(shape) else reshape(x, tuple(shape), "C")


def _contract(a: _Tensor, b: _Tensor, needed: str, sizes: dict[str, int]) -> _Tensor:
    """The product of two tensors, summed along every letter that is not needed."""
    a, b = _summed(a, needed + b.letters), _summed(b, needed + a.letters)
    batch = "".join(c for c in a.letters if c in b.letters and c in needed)
    inner = "".join(c for c in a.letters if c in b.letters and c not in needed)
    rows = "".join(c for c in a.letters if c not in b.letters)
    columns = "".join(c for c in b.letters if c not in a.letters)

    def grouped(tensor: _Tensor, *groups: str) -> Expression:
        shape = [math.prod(sizes[c] for c in group) for group in ((batch,) * bool(batch) + groups)]
        return _arranged(tensor, batch + "".join(groups), shape)

    left, right = grouped(a, rows, inner), grouped(b, inner, columns)
    letters = batch + rows + columns
    product = _Tensor(matmul(left, right) if inner else Multiply(left, right), letters)
    return _Tensor(_arranged(product, letters, [sizes[c] for c in letters]), letters)
