"""Total variation: along a vector, over an image and over a graph."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from proxmodel.atoms.base import (
    Defined,
    squared_sizes,
)
from proxmodel.atoms.norms import Norm2, norm1
from proxmodel.composite import Formula
from proxmodel.errors import DataError, ShapeError
from proxmodel.expressions import Constant, Expression, as_expression
from proxmodel.expressions.data import ingest
from proxmodel.expressions.printing import Printer
from proxmodel.expressions.rearrange import (
    stack,
)
from proxmodel.expressions.reductions import Sum, diff
from proxmodel.linops import (
    Array,
)


class tv(Defined):
    """Total variation: Σ |xᵢ₊₁ − xᵢ| of a vector; of matrices, Σ ‖∇Xᵢⱼ‖₂ over all channels."""

    title = "tv"
    formula = Formula("Σ |xᵢ₊₁ − xᵢ|, or Σ ‖∇Xᵢⱼ‖₂", r"\sum_i \|(\nabla x)_i\|_2")
    prox_text = "of a vector, one pass of dynamic programming along it; of a matrix, none"
    examples = ("tv(x)", "tv(X)", "tv(X, 2 * X.T)")

    def __init__(self, value: Any, *args: Any) -> None:
        channels = [as_expression(channel) for channel in (value, *args)]
        shape = channels[0].shape
        if len(shape) not in (1, 2) or min(shape) < 2:
            raise ShapeError(f"tv needs two or more entries along one or two axes, not {shape}.")
        if args and (len(shape) == 1 or any(channel.shape != shape for channel in channels)):
            raise ShapeError("The channels of tv must be matrices of one shape.")
        self.takes_complex = len(channels)
        super().__init__(*channels)

    def numeric(self, *values: Any) -> Any:
        if values[0].ndim == 1:
            return np.abs(np.diff(values[0])).sum()
        return np.sqrt(sum(squared_sizes(step) for step in _steps(values))).sum()

    def expand(self, *args: Any, **options: Any) -> Expression:
        if args[0].ndim == 1:
            return norm1(diff(args[0]))
        return Sum(Norm2(stack(_steps(args)), axis=0))


def _steps(channels: Sequence[Any]) -> list[Any]:
    return [ahead - X[:-1, :-1] for X in channels for ahead in (X[:-1, 1:], X[1:, :-1])]


class GraphVariation(Defined):
    """Σ wₑ|xᵢ − xⱼ| over the edges e = (i, j)."""

    title, takes_complex = "graph_tv", 1
    formula = Formula("Σ wᵢⱼ|xᵢ − xⱼ| over edges", r"\sum_{(i,j)} w_{ij} |x_i - x_j|")
    prox_text = "none"
    examples = ("graph_tv(x, networkx.cycle_graph(6))",)

    def __init__(self, x: Expression, weights: Expression, ends: Array) -> None:
        self.ends = ends
        super().__init__(x, weights)

    def numeric(self, *values: Any) -> Any:
        return values[1] @ np.abs(values[0][self.ends[0]] - values[0][self.ends[1]])

    def expand(self, *args: Any, **options: Any) -> Expression:
        return args[1] @ abs(args[0][self.ends[0]] - args[0][self.ends[1]])

    def rebuild(self, args: Sequence[Expression]) -> Expression:
        return GraphVariation(args[0], args[1], self.ends)

    def show(self, printer: Printer) -> str:
        return printer.call(self.title, [printer(self.args[0])])

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        return args[1] @ cp.abs(args[0][self.ends[0]] - args[0][self.ends[1]])


def graph_tv(x: Any, graph: Any, weight: str | None = "weight") -> Expression:
    """Σ wᵢⱼ|xᵢ − xⱼ| over the edges of a networkx graph, with wᵢⱼ from the attribute `weight`.

    If the nodes are the integers 0 to n − 1, node i is x[i]. Otherwise x follows `graph.nodes`.
    """
    x = as_expression(x)
    if not hasattr(graph, "edges"):
        raise DataError(f"graph_tv takes a networkx graph, not a {type(graph).__name__}.")
    nodes = list(graph.nodes)
    if x.shape != (len(nodes),):
        raise ShapeError(f"The graph has {len(nodes)} nodes, but {x} has shape {x.shape}.")
    numbered = set(nodes) == set(range(len(nodes)))
    place = {node: node if numbered else i for i, node in enumerate(nodes)}
    edges = [(place[i], place[j], data.get(weight, 1.0)) for i, j, data in graph.edges(data=True)]
    tails, heads, weights = zip(
        *[edge for edge in edges if edge[0] != edge[1]] or [(0, 0, 0.0)], strict=True
    )
    costs = Constant(ingest(weights, "The graph's edge weights"))
    if not costs.is_nonneg():
        raise DataError("The graph has a negative edge weight, so graph_tv would not be convex.")
    return GraphVariation(x, costs, np.array([heads, tails], np.intp))
