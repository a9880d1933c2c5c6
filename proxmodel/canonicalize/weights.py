"""Push weights down through affine nodes, by their adjoints, until they rest on atoms."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from proxmodel.expressions import Expression
from proxmodel.expressions.affine import Affine, Weights
from proxmodel.expressions.traverse import post_order

Weighted = tuple[Expression, Weights]  # stands for Σᵢ weightsᵢ · expressionᵢ


def distribute(summands: Iterable[Weighted]) -> list[Weighted]:
    """An equal sum in which each expression is an atom or has no atom in it."""
    totals: dict[Expression, Weights] = {}
    _accumulate(totals, summands)
    order = post_order(list(totals), _curved_operands)
    for node in reversed(order):
        if isinstance(node, Affine) and not node.linear:
            _accumulate(totals, node.pull(totals.pop(node)))
    return [(node, totals[node]) for node in order if node in totals]


def _curved_operands(node: Expression) -> Sequence[Expression]:
    return node.args if isinstance(node, Affine) and not node.linear else ()


def _accumulate(totals: dict[Expression, Weights], summands: Iterable[Weighted]) -> None:
    for node, weights in summands:
        totals[node] = totals[node] + weights if node in totals else weights
