"""A smooth atom of smooth atoms is one smooth function, and needs no new variable."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from proxmodel.atoms.base import Atom
from proxmodel.canonicalize.lower import Layout, Lowerer
from proxmodel.composite import Function
from proxmodel.cones import ConeBuilder, Linear
from proxmodel.expressions import Expression, Variable
from proxmodel.expressions.traverse import post_order
from proxmodel.functions import Composed
from proxmodel.linops import Array, Diagonal, Implicit, Symmetric

_MAX_LEVELS = 4


def composed(
    atom: Atom, function: Function, levels: int = _MAX_LEVELS
) -> tuple[Function, list[Expression]] | None:
    """The atom's `function` as one of affine arguments; None unless all is smooth and finite."""
    if not function.is_smooth or function.domain() is not None or atom.implied() or not levels:
        return None
    if all(argument.linear for argument in atom.arguments):
        return function, list(atom.arguments)
    stand_ins: dict[Expression, Expression] = {}
    groups: dict[object, list[tuple[Variable, Function, list[Expression]]]] = {}
    for node in post_order(atom.arguments, _operands):
        if node.constant or _operands(node):
            if isinstance(node, Atom) and not node.constant:
                stand_ins[node] = _operands(node)[0]
            continue
        inner = _inner(node, levels - 1)
        if inner is None:
            return None
        value = Variable(node.shape, "value")
        stand_ins[node] = -value if isinstance(node, Atom) and node.bend == -1 else value
        kind = inner[0].kind
        groups.setdefault(node if kind is None else kind, []).append((value, *inner))
    members = [member for group in groups.values() for member in group]
    lowerer = Lowerer(Layout([member[0] for member in members]), stand_ins)
    lowerer.prepare(atom.arguments)
    parts = [_concatenated([member[1] for member in group]) for group in groups.values()]
    joined = parts[0] if len(parts) == 1 else _SideBySide(parts)
    arguments = [argument for member in members for argument in member[2]]
    return Composed(function, joined, *lowerer.affine(atom.arguments)), arguments


def _operands(node: Expression) -> Sequence[Expression]:
    if node.linear:
        return ()
    if isinstance(node, Atom):
        return (node.simplified.expression,) if node.simplified else ()
    return node.args


def _inner(node: Expression, levels: int) -> tuple[Function, list[Expression]] | None:
    """A function with one value for each entry of the node, and its arguments."""
    if not isinstance(node, Atom):
        return _Identity(node.size), [node]
    inner = (
        None
        if node.implied() or node.bend is None
        else composed(node, node.entries_function(), levels)
    )
    return inner if inner and _owners(inner[0]).max() + 1 == node.size else None


def _owners(function: Function) -> Array:
    return np.arange(function.size) if function.labels is None else function.labels


def _concatenated(functions: list[Function]) -> Function:
    return functions[0] if len(functions) == 1 else type(functions[0]).concatenate(functions)


class _Identity(Function):
    """Hands an affine part of the outer argument through."""

    name, is_smooth, kind = "affine terms", True, "identity"

    def __init__(self, size: int) -> None:
        self.size = size

    def values(self, z: Array) -> Array:
        return z

    def gradient(self, z: Array) -> Array:
        return np.ones(self.size)

    def hessian(self, z: Array) -> Symmetric:
        return Diagonal(np.zeros(self.size))

    @classmethod
    def concatenate(cls, functions: Sequence[Function]) -> Function:
        return cls(sum(function.size for function in functions))

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        return z


class _SideBySide(Function):
    """Smooth functions of different kinds, on consecutive entries."""

    is_smooth = True

    def __init__(self, parts: list[Function]) -> None:
        self.parts, self.name = parts, " and ".join(dict.fromkeys(part.name for part in parts))
        self._ends = np.cumsum([part.size for part in parts])
        self.size = int(self._ends[-1])
        owners = [_owners(part) for part in parts]
        firsts = np.cumsum([0] + [labels.max() + 1 for labels in owners])
        self.labels = np.concatenate([a + b for a, b in zip(owners, firsts, strict=False)])

    def _paired(self, z: Array) -> zip[tuple[Function, Array]]:
        return zip(self.parts, np.split(z, self._ends[:-1]), strict=True)

    def values(self, z: Array) -> Array:
        return np.concatenate([part.values(piece) for part, piece in self._paired(z)])

    def gradient(self, z: Array) -> Array:
        return np.concatenate([part.gradient(piece) for part, piece in self._paired(z)])

    def hessian(self, z: Array) -> Symmetric:
        blocks = [part.hessian(piece) for part, piece in self._paired(z)]

        def product(v: Array) -> Array:
            pieces = zip(blocks, np.split(v, self._ends[:-1]), strict=True)
            return np.concatenate([block.apply(piece) for block, piece in pieces])

        return Implicit(product, np.concatenate([block.diagonal() for block in blocks]))

    def fading(self, z: Array) -> Array | None:
        masks = [(part.fading(piece), len(piece)) for part, piece in self._paired(z)]
        return np.concatenate([np.zeros(n, bool) if mask is None else mask for mask, n in masks])

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        spans = zip(self.parts, self._ends.tolist(), strict=True)
        return Linear.join([p.cone_form(cones, z[end - p.size : end]) for p, end in spans])
