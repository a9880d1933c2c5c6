"""A cost on Dask data as a graph in memory, with one atom for all that the workers add up."""

from __future__ import annotations

from typing import Any

import numpy as np

from proxmodel.atoms.base import Atom, weight_of
from proxmodel.canonicalize.lower import Layout
from proxmodel.composite import Function
from proxmodel.derivatives.graph import flat
from proxmodel.distributed.part import RemotePart
from proxmodel.errors import UnsupportedError
from proxmodel.expressions import Expression
from proxmodel.expressions.affine import Weights
from proxmodel.expressions.arithmetic import Add
from proxmodel.expressions.leaves import trusted
from proxmodel.expressions.rearrange import hstack
from proxmodel.expressions.traverse import post_order


class _OnWorkers(Atom):
    """A smooth function whose values, gradients and Hessians come from the workers."""

    title = "sum_over_rows"

    def __init__(self, z: Expression, function: Function) -> None:
        self._function = function
        super().__init__((z,), ())

    def numeric(self, *values: Any) -> Any:
        return self._function.value(values[0])

    def function(self, weights: Weights) -> Function:
        weight = weight_of(weights)
        return self._function if weight == 1 else self._function.scaled(weight)


def in_memory(cost: Expression) -> Expression:
    """A cost with the same minimisers and no remote rows."""
    part, variables = RemotePart(cost, 1, ()), cost.variables()
    for node in post_order([cost]):
        for arg in node.args if node.remote else ():
            is_other_term = isinstance(node, Add) and node.size == 1
            if arg.parametric and not (arg.remote or is_other_term):
                raise UnsupportedError(
                    f"{arg} stands in a sum over the rows of Dask data, which cannot be "
                    "differentiated in its parameters. Those of the other terms can."
                )
    lowered = part.lower(Layout(variables))
    x = hstack([trusted(_storing(v)) @ flat(v) if v.packed else flat(v) for v in variables])
    total = part.rest if lowered.linear is None else part.rest + trusted(lowered.linear) @ x
    for term in lowered.terms:
        entries = term.operator.matvec(np.arange(x.size)).astype(np.intp)
        total = total + _OnWorkers(x[entries], term.function)
    return total


def _storing(variable: Any) -> Any:
    """The matrix from a variable's entries to what is stored of them."""
    return variable.reader(0, variable.stored_size).matrix().T
