"""Terms that are coupled in any case, and solve much faster with a new variable."""

from __future__ import annotations

from collections.abc import Iterable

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


def long_running_sums(roots: Iterable[Expression]) -> list[cumsum]:
    """Those that would fill the Newton matrix, which the steps of a new variable do not."""
    sums = [node for node in post_order(roots) if isinstance(node, cumsum) and not node.constant]
    return [s for s in sums if s.linear and s.size > 200 and s.shape[s.options["axis"]] > 20]


def steps_of(totals: Expression, axis: int) -> Expression:
    """The expression whose running sums are `totals`."""
    first = totals[(slice(None),) * axis + (slice(1),)]
    return concatenate([first, diff(totals, axis=axis)], axis)
