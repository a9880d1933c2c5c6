"""The chain rule through a graph of sums and products.

*Tangents* go up the graph: how each node moves when some leaves do. *Adjoints* come down it: the
gradient of the Lagrangian with respect to each node. Both are flat vectors, and a node that is
missing from a dictionary of them has zeros.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np

from proxmodel.canonicalize.lower import Layout, Lowerer
from proxmodel.derivatives.first_order import parametric_tangent
from proxmodel.expressions import Expression, Variable
from proxmodel.expressions.leaves import trusted
from proxmodel.expressions.traverse import post_order
from proxmodel.linops import Array, Gather, LinOp

Vectors = dict[Expression, Array]


class Sweep:
    """The graph under `roots` at the point x, with each atom replaced by its stand-in."""

    def __init__(
        self,
        roots: Sequence[Expression],
        stand_ins: Mapping[Expression, Expression],
        layout: Layout,
        x: Array,
    ) -> None:
        self.lowerer, self._x = Lowerer(layout, stand_ins), x
        self.lowerer.prepare(roots)
        self._stand_ins = dict(stand_ins)
        self._order = [node for node in post_order(roots, self._children) if _varies(node)]
        # Where only variables vary below a node, it is one map of x and need not be opened.
        self._maps = {
            node: self.lowerer.affine([node])[0]
            for node in self._order
            if node.linear and not node.parametric
        }
        self._partials: dict[tuple[Expression, int], LinOp] = {}

    def _children(self, node: Expression) -> Sequence[Expression]:
        if not _varies(node):
            return ()
        if node not in self._stand_ins and (line := parametric_tangent(node)) is not None:
            self._stand_ins[node] = line
        if node in self._stand_ins:
            return (self._stand_ins[node],)
        return node.args if node.parametric or not node.linear else ()

    def up(self, move: Array | None, moves: Mapping[Expression, Array]) -> Vectors:
        """The tangents when x moves by `move` and some parameters by their `moves`."""
        tangents = dict(moves)
        for node in self._order:
            if node in self._maps:
                if move is not None:
                    tangents[node] = self._maps[node].matvec(move)
                continue
            for children, operator in self._edges(node, tangents.__contains__):
                parts = [tangents[c] if c in tangents else np.zeros(c.size) for c in children]
                _add(tangents, node, operator.matvec(np.concatenate(parts)))
        return tangents

    def down(
        self,
        seeds: Iterable[tuple[Expression, Array]],
        is_wanted: Callable[[Expression], bool],
    ) -> Vectors:
        """The adjoints of Σ seedᵀ node, on the nodes that are wanted."""
        adjoints: Vectors = {}
        for node, seed in seeds:
            _add(adjoints, node, seed)
        for node in reversed(self._order):
            for children, operator in self._edges(node, is_wanted) if node in adjoints else ():
                ends = np.cumsum([child.size for child in children[:-1]], dtype=np.intp)
                parts = np.split(operator.rmatvec(adjoints[node]), ends)
                for child, part in zip(children, parts, strict=True):
                    _add(adjoints, child, part)
        return adjoints

    def on_x(self, adjoints: Vectors) -> Array:
        """The gradient with respect to x."""
        pulls = (op.rmatvec(adjoints[node]) for node, op in self._maps.items() if node in adjoints)
        return sum(pulls, np.zeros(len(self._x)))

    def crossings(
        self, adjoints: Vectors, tangents: Vectors, is_wanted: Callable[[Expression], bool]
    ) -> list[tuple[Expression, Array]]:
        """Seeds for how the adjoints move: in a product, each factor's moves with the other."""
        seeds = []
        for node in self._order:
            if node.constant or node not in adjoints or not self._is_product(node):
                continue
            for i, j in ((0, 1), (1, 0)):
                factor, other = node.args[i], node.args[j]
                if is_wanted(factor) and other in tangents:
                    moved = trusted(tangents[other].reshape(other.shape)[()])
                    operator = _partial(node, [moved, moved], [i])
                    seeds.append((factor, operator.rmatvec(adjoints[node])))
        return seeds

    def _below(self, node: Expression) -> Sequence[Expression]:
        if node in self._stand_ins:
            return (self._stand_ins[node],)
        return () if node in self._maps else node.args

    def _is_product(self, node: Expression) -> bool:
        return len(self._below(node)) == 2 and not getattr(node, "adds_constants", False)

    def _edges(
        self, node: Expression, matters: Callable[[Expression], bool]
    ) -> Iterator[tuple[Sequence[Expression], LinOp]]:
        """Children, and the node's derivative in all of them laid end to end, if one matters."""
        below = self._below(node)
        varying = [i for i, child in enumerate(below) if _varies(child)]
        is_product = self._is_product(node)
        for positions in [[i] for i in varying] if is_product else [varying]:
            children = [below[i] for i in positions]
            if not any(map(matters, children)):
                continue
            if (key := (node, positions[0])) not in self._partials:
                if node in self._stand_ins:
                    self._partials[key] = Gather.identity(node.size)
                else:
                    args = [self._fixed(below[1 - positions[0]])] * 2 if is_product else below
                    self._partials[key] = _partial(node, args, positions)
            yield children, self._partials[key]

    def _fixed(self, node: Expression) -> Expression:
        if node.constant:
            return node
        operator, offset = self.lowerer.affine([node])
        return trusted((operator.matvec(self._x) + offset).reshape(node.shape)[()])


def _partial(node: Expression, args: Sequence[Expression], positions: Sequence[int]) -> LinOp:
    """The node's operation, as a linear map of the arguments at these positions."""
    probes = {i: Variable(node.args[i].shape) for i in positions}
    twin = node.rebuild([probes.get(i, arg) for i, arg in enumerate(args)])
    lowerer = Lowerer(Layout(probes.values()), {})
    lowerer.prepare([twin])
    return lowerer.affine([twin])[0]


def _varies(node: Expression) -> bool:
    return node.size > 0 and (node.parametric or not node.constant)


def _add(vectors: Vectors, node: Expression, part: Array) -> None:
    vectors[node] = vectors[node] + part if node in vectors else part
