"""Affine expressions as lazy linear maps of x, the vector that holds every variable."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from proxmodel import linops
from proxmodel.errors import DataError
from proxmodel.expressions import Expression, Variable
from proxmodel.expressions.affine import Affine
from proxmodel.expressions.arithmetic import Add
from proxmodel.expressions.data import as_dense, is_finite
from proxmodel.expressions.traverse import apply, post_order
from proxmodel.linops import Array, Gather, LinOp, Stencil, repeated
from proxmodel.linops.base import LONG


class Layout:
    """Where each variable is stored in x."""

    def __init__(self, variables: Iterable[Variable]) -> None:
        self.slices: dict[Variable, slice] = {}
        self.size = 0
        for variable in variables:
            self.slices[variable] = slice(self.size, self.size + variable.stored_size)
            self.size += variable.stored_size


class _Lowered(NamedTuple):
    operator: LinOp | None  # None for a constant
    offset: Any  # the value at x = 0, in the node's shape; None for zero
    inputs: Sequence[Any] = ()  # the objects that the operator, or the constant, was made from


class Lowerer:
    """Lowers each node once. An atom is replaced by its stand-in.

    What the `previous` lowerer made from the very same inputs is reused, so a map that no
    changed parameter touches stays the same object, and solvers keep what they cached for it.
    """

    def __init__(
        self,
        layout: Layout,
        stand_ins: Mapping[Expression, Expression],
        previous: Lowerer | None = None,
    ) -> None:
        self.layout, self._stand_ins = layout, stand_ins
        self._done: dict[Expression, _Lowered] = {}
        self._old = previous._done if previous and previous.layout is layout else {}

    def prepare(self, roots: Iterable[Expression]) -> None:
        """Lower these expressions and all below them."""
        done, old = self._done, self._old
        with np.errstate(all="ignore"):
            for node in post_order(roots, self._children):
                if node in old and node.linear and not node.parametric:
                    done[node] = old[node]
                elif node not in done:
                    done[node] = self._lower(node)
        self._old = {}

    def affine(self, expressions: Sequence[Expression]) -> tuple[LinOp, Array]:
        """(A, b) such that Ax + b is the prepared expressions, flattened and joined."""
        if len(expressions) > 1:
            operators, offsets = zip(*[self.affine([e]) for e in expressions], strict=True)
            return linops.stack(operators), np.concatenate(offsets)
        node = expressions[0]
        matrix, offset, _ = self._done[node]
        if offset is not None:
            offset = as_dense(offset).ravel()
        else:  # a stencil takes no memory, and nor need its zeros
            offset = (
                repeated(node.size, 0.0) if isinstance(matrix, Stencil) else np.zeros(node.size)
            )
        return matrix or Gather.zero(node.size, self.layout.size), offset

    def _children(self, node: Expression) -> Sequence[Expression]:
        if not node.size:
            return ()
        if node in self._stand_ins:
            return (self._stand_ins[node],)
        return () if node in self._old and node.linear and not node.parametric else node.args

    def _lower(self, node: Expression) -> _Lowered:
        done, old = self._done, self._old.get(node)
        if not node.size:
            return _Lowered(None, np.zeros(node.shape))
        if node in self._stand_ins:
            matrix, offset, _ = done[self._stand_ins[node]]
            if offset is not None and offset.shape != node.shape:  # by axes of length one
                offset = as_dense(offset).reshape(node.shape)
            return _Lowered(matrix or Gather.zero(node.size, self.layout.size), offset)
        if isinstance(node, Variable):
            return _Lowered(node.reader(self.layout.slices[node].start, self.layout.size), None)
        if node.constant:
            values = [done[arg].offset for arg in node.args]
            if old and values and _same(values, old.inputs):
                return old
            return _Lowered(None, apply(node, values), values)
        assert isinstance(node, Affine)
        below = [done[arg] for arg in node.args]
        maps = [arg.operator for arg in below]
        values = [None if arg.operator else arg.offset for arg in below]
        inputs = maps if node.adds_constants else maps + values
        if old and _same(inputs, old.inputs):
            return _Lowered(old.operator, _offset(node, below), inputs)
        if not node.adds_constants:
            for arg, value in zip(node.args, values, strict=True):
                if value is not None:
                    require_finite(arg, value, node)
        return _Lowered(node.operator(maps, values), _offset(node, below), inputs)


def require_finite(constant: Expression, value: Any, source: Any) -> None:
    """Refuse a coefficient that a parameter, or an atom outside its domain, made infinite."""
    data = getattr(constant, "data", None)
    checked = data is not None and (not constant.parametric or data.fingerprint is not None)
    if not checked and not is_finite(value):
        raise not_finite(source)


def not_finite(source: Any) -> DataError:
    """The error for a constant that only turns out to be NaN or infinite when it is computed."""
    return DataError(
        f"A constant in {source} is NaN or infinite. Check its parameters, and that each atom "
        "of a constant is inside its domain. An infinity may only be the bound of an inequality."
    )


def _same(these: Sequence[Any], those: Sequence[Any]) -> bool:
    return all(map(operator.is_, these, those))


def _is_zero(offset: Any) -> bool:
    return isinstance(offset, float) and offset == 0


def _offset(node: Affine, below: list[_Lowered]) -> Any:
    for arg in below:
        if arg.offset is not None and (arg.operator or node.adds_constants):
            break
    else:
        return None
    if isinstance(node, Add) and node.size > LONG:  # then a pass over zeros is worth avoiding
        shifts = [b.offset for b in below if b.offset is not None and not _is_zero(b.offset)]
        if not shifts:
            return None
        if len(shifts) == 1 and isinstance(shifts[0], np.ndarray) and shifts[0].shape == node.shape:
            return shifts[0]
    pairs = zip(node.args, below, strict=True)
    return apply(node, [np.zeros(a.shape) if b.offset is None else b.offset for a, b in pairs])
