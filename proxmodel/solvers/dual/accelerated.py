"""Accelerated proximal steps on the dual, for short rows such as the differences of an image.

The response to the last multipliers is a poor point: it is rough where the solution is flat. A
weighted mean of all the responses so far has a much smaller error, and costs no product.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from proxmodel.linops import Array
from proxmodel.solvers.dual.problem import Dual, Pair
from proxmodel.solvers.dual.progress import Progress, Stride

_ENTRY, _ROW, _STEP = 2e-9, 6e-9, 3e-5  # seconds for a step: each nonzero, each row, and fixed
_POWER_STEPS = 8
_MARGIN = 1.1  # on the largest eigenvalue, which a few power steps underestimate
_LOOK = 10  # the fewest steps between two looks at the gap
_LONGEST = 0.2  # seconds of work between two looks, so that a limit or an interrupt is felt
_MEMORY = 6.0  # the newest response has this many times its plain share in the mean


def step_seconds(dual: Dual) -> float:
    """One step."""
    return _STEP + _ENTRY * dual.operator.cost + _ROW * (dual.size + dual.problem.size)


def expected_steps(dual: Dual, tol: float) -> float:
    """From the method's bound: its error after k steps is about ‖y*‖²_U/k².

    A bounded domain of g limits ‖y*‖, and what one step gains stands for the objective. For a
    constraint nothing is known, and the first step's length stands in.
    """
    pair = dual.pair(np.zeros(dual.size))
    u = dual.metric(pair.x)
    near = dual.g.prox(pair.z / u, u)
    far = dual.g.prox(pair.z / (u * tol), u * tol)
    gain = float(near @ pair.z) - dual.g.value(near) - float(near @ (u * near)) / 2
    spread = float(far @ (u * far)) / gain if gain > 0 else 0.0
    is_bounded = spread < 0.01 / tol**2
    return _LOOK + (spread / tol if is_bounded else 10 / tol) ** 0.5


def accelerated_strides(dual: Dual, y: Array, progress: Progress) -> Iterator[Stride]:
    """FISTA in the Jacobi metric, restarted when its momentum points uphill."""
    rest, operator, flat = dual.rest, dual.operator, dual.flat
    u = dual.metric(rest.centre)
    u = u * (_MARGIN * _largest_eigenvalue(dual, u))
    inverse, seconds = 1 / u, step_seconds(dual)
    shift = dual.offset * inverse if dual.offset.any() else None
    ahead, held, age, taken = y, None, 0, 0
    mean = np.zeros(rest.size)
    while True:
        count = int(min(max(_LOOK, taken / 8), 1 + _LONGEST / seconds, progress.steps_left))
        for _ in range(count):
            x = rest.response(operator.rmatvec(ahead))
            v = operator.matvec(x) * inverse
            v += ahead
            if shift is not None:
                v += shift
            last, origin, age = y, ahead, age + 1
            if len(flat):
                y, held = dual.balanced.solve(v, u, held)
            else:
                y = dual.g.prox(v, u)
            mean += (x - mean) * (_MEMORY / (age + _MEMORY - 1))
            ahead = y - last
            ahead *= (age - 1) / (age + 2)
            ahead += y
        taken += count
        if float(((origin - y) * u) @ (y - last)) > 0:
            ahead, age = y, 0
        yield Stride(_better_pair(dual, y, mean), count, (count + 4) * seconds)


def _better_pair(dual: Dual, y: Array, mean: Array) -> Pair:
    """y with its own response, or with the mean one if that has the lower objective."""
    own = dual.pair(y)
    if any(piece.domain is not None for piece in dual.rows):  # a mean is slow to become feasible
        return own
    x, t = mean.copy(), dual.operator.rmatvec(y)
    x[dual.flat] = own.x[dual.flat]
    if dual.parts.blocks:  # the mean has no exact zeros, so it takes those of the response
        g = dual.rest.g
        if not g.has_faces or any(block.function.labels is not None for block in g.blocks):
            return own
        x = g.domain.prox(np.where(g.free(own.x), x, own.x), np.ones(len(x)))
    z = dual.operator.matvec(x) + dual.offset
    value, own_value = dual.rest.primal_value(x), dual.rest.primal_value(own.x)
    change = value - own_value
    for piece, span in zip(dual.rows, dual.spans, strict=True):
        change += piece.function.value(z[span]) - piece.function.value(own.z[span])
    return Pair(y, x, z, abs(value - own_value + float(t @ (x - own.x)))) if change < 0 else own


def _largest_eigenvalue(dual: Dual, u: Array) -> float:
    """Of U⁻¹∇²f, where no block holds any entry. It is at least 1 for the Jacobi metric."""
    v, root, largest = np.random.default_rng(0).random(dual.size) - 0.5, np.sqrt(u), 1.0
    for _ in range(_POWER_STEPS):
        v /= float(np.linalg.norm(v)) or 1.0
        v = dual.operator.matvec(dual.rest.give * dual.operator.rmatvec(v / root)) / root
        largest = max(largest, float(np.linalg.norm(v)))
    return largest
