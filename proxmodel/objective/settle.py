"""Move a nearly optimal point into g, so that its zeros and constraints are exact."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from proxmodel.composite import Composite
from proxmodel.linops import Array, Gather
from proxmodel.objective.separable import Separable


def settled(
    problem: Composite, g: Separable, x: Array, slopes: Sequence[Array], metric: Array
) -> Array:
    """prox_g(x + s/U) for the blocks' multipliers s, which at an optimum is x itself.

    `slopes` has a multiplier for each of the problem's terms.
    """
    x, metric = x.copy(), g.tie(metric)
    for term, slope in zip(problem.smooth, slopes, strict=False):
        function, operator = term.function, term.operator
        if isinstance(operator, Gather) and function.has_prox and function.domain() is not None:
            # The same step puts an entry that a logarithm reads inside the logarithm's domain.
            reads = operator.values != 0
            own = np.where(reads, metric[operator.index] / operator.values**2, 1.0)
            own = own if function.ties is None else np.full(len(own), own[reads].max(initial=0.0))
            z = function.prox(term.argument(x) + slope / own, own)
            x[operator.index[reads]] = ((z - term.offset) / operator.values)[reads]
    for block, slope in zip(problem.blocks, slopes[len(problem.smooth) :], strict=False):
        where, function = block.where, block.function
        if function.is_curved:  # its projection is a root search, and it has no zeros to find
            x[where] = function.retract(x[where])
        else:
            x[where] = function.prox(x[where] + slope / metric[where], metric[where])
    return x
