"""Walks over an expression graph. None of them recurses, and each visits a node once."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from proxmodel.errors import ShapeError
from proxmodel.expressions.data import as_dense
from proxmodel.linops.base import LONG

_Fact = TypeVar("_Fact")


def post_order(
    roots: Iterable[Any], children: Callable[[Any], Sequence[Any]] | None = None
) -> list[Any]:
    """The nodes under `roots`, each after its `children` (by default, its arguments)."""
    order: list[Any] = []
    seen = set()
    stack = [(None, iter(roots))]
    while stack:
        for node in stack[-1][1]:
            if node not in seen:
                seen.add(node)
                below = node.args if children is None else children(node)
                if below:
                    stack.append((node, iter(below)))
                    break
                order.append(node)
        else:
            order.append(stack.pop()[0])
    return order[:-1]


def fold(
    root: Any, children: Callable[[Any], Sequence[Any]], derive: Callable[[Any, list[_Fact]], _Fact]
) -> _Fact:
    """A fact about `root`, where `derive` finds each node's from those of its `children`."""
    known: dict[Any, _Fact] = {}
    for node in post_order([root], children):
        known[node] = derive(node, [known[child] for child in children(node)])
    return known[root]


def evaluate(roots: Sequence[Any], values: Mapping[Any, Any] | None = None) -> list[Any]:
    """The value of each root, or None where a leaf has none. `values` overrides nodes' own."""
    known = dict(values or {})
    for root in roots:
        if root.remote:
            leaf = next(node for node in post_order([root]) if node.remote)
            known |= leaf.sums_over_rows(roots, known)
            break
    order = post_order(roots, (lambda n: () if n in known else n.args) if known else None)
    readers: dict[Any, Any] = {}
    with np.errstate(all="ignore"):
        for node in order:
            if node not in known:
                known[node] = apply(node, [known[arg] for arg in node.args])
                # Long values are freed early: fresh memory costs more than the arithmetic in it.
                if node.args and node.args[0].size > LONG:
                    readers = readers or _last_readers(order, roots)
                    for arg in set(node.args):
                        if readers[arg] is node:
                            del known[arg]
    return [known[root] for root in roots]


def _last_readers(order: list[Any], roots: Sequence[Any]) -> dict[Any, Any]:
    """For each node, the last that needs its value; None for a root."""
    return {arg: node for node in order for arg in node.args} | dict.fromkeys(roots)


def apply(node: Any, values: list[Any]) -> Any:
    """The value of one node, given those of its arguments."""
    if not node.size:
        return np.zeros(node.shape)
    for value in values:
        if value is None:
            return None
    try:
        value = node.numeric(*(values if node.takes_sparse else map(as_dense, values)))
    except (ValueError, IndexError):
        if all(arg.size for arg in node.args):
            raise
        raise ShapeError(f"{node} has no value, because its argument has no entries.") from None
    # A product of two imaginary factors is real, but not to NumPy.
    return value.real if node.has_complex and node.is_real() and np.iscomplexobj(value) else value


def flatten_graph(root: Any, shallow: int) -> list[Any]:
    """The graph as a flat list, for pickling. Nodes up to depth `shallow` stay as they are."""
    order = post_order([root], lambda node: node.args if node.depth > shallow else ())
    number = {node: i for i, node in enumerate(order)}
    return [
        (type(node), {**node.__getstate__(), "args": [number[arg] for arg in node.args]})
        if node.depth > shallow
        else node
        for node in order
    ]


def restore_graph(records: list[Any]) -> Any:
    """The inverse of `flatten_graph`."""
    nodes: list[Any] = []
    for record in records:
        if isinstance(record, tuple):
            cls, state = record
            record = object.__new__(cls)
            vars(record).update(state, args=tuple(nodes[i] for i in state["args"]))
        nodes.append(record)
    return nodes[-1]
