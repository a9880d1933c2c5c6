"""Terms that are coupled in any case, and solve much faster with a new variable."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TypeGuard

from proxmodel.atoms.base import Atom
from proxmodel.expressions import Expression
from proxmodel.expressions.arithmetic import Add
from proxmodel.expressions.matmul import MatMul
from proxmodel.expressions.rearrange import concatenate
from proxmodel.expressions.reductions import convolve, cumsum, diff
from proxmodel.expressions.traverse import post_order


def is_minimax(atom: Atom) -> bool:
    """Whether it is the largest of many entries that mix variables.

    As rows under a bound t, Newton's method feels the entries that are nearly largest.
    """
    if not atom.is_largest_entry or atom.arguments[0].size <= 100 * atom.size:
        return False
    return any(map(_mixes_entries, post_order(atom.arguments)))


def _mixes_entries(node: Expression) -> bool:
    moving = sum(not arg.constant for arg in node.args)
    if isinstance(node, Add):
        return moving > 1
    return moving > 0 and isinstance(node, MatMul | convolve | cumsum)


def long_running_sums(rough: Iterable[Expression], smooth: Iterable[Expression]) -> list[cumsum]:
    """Those that would fill the Newton matrix, which the steps of a new variable do not.

    They are sought in the arguments of the `rough` terms and of the `smooth` ones. In the latter,
    a data matrix above the sum fills the matrix in any case, so the model is left as f + g.
    """
    nodes = dict.fromkeys(post_order(rough) + post_order(smooth, _unless_data))
    return list(filter(is_long_running_sum, nodes))


def is_long_running_sum(node: Expression) -> TypeGuard[cumsum]:
    """Whether the node is a cumsum of affine entries, with a triangle too large to write out."""
    if not isinstance(node, cumsum) or node.constant or not node.linear:
        return False
    return node.size > 200 and node.shape[node.options["axis"]] > 20


def _unless_data(node: Expression) -> Sequence[Expression]:
    return () if isinstance(node, MatMul | convolve) else node.args


def steps_of(totals: Expression, axis: int) -> Expression:
    """The expression whose running sums are `totals`."""
    first = totals[(slice(None),) * axis + (slice(1),)]
    return concatenate([first, diff(totals, axis=axis)], axis)
