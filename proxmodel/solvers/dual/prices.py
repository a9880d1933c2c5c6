"""What a prox and Newton's method should cost on a dual, in the seconds of `solvers/costs.py`."""

from __future__ import annotations

from typing import NamedTuple

from proxmodel.composite import Function
from proxmodel.solvers.dual.problem import Dual

_ROUND, _ROUND_ENTRY = 1e-3, 3e-8  # a round: fixed, and for each unknown
_DENSE_FLOP, _PRODUCT = 3e-11, 1e-9
_STEP = 2e-5  # on a working set, beside its prox
_PLAIN_PROX, _SEARCH, _SEARCH_ENTRY = 1e-5, 5e-4, 2e-7  # a formula; a sort or a search for a root
_BALANCING = 15  # proxes, in the search for the equations' multipliers
_NEWTON_STEP = 1e-3  # of the method of multipliers, on a small model


class Price(NamedTuple):
    """A method of rounds, each of which takes some steps."""

    rounds: int  # that a solve usually takes
    steps: int  # that a round usually takes
    each: float  # the seconds for a round, beside its steps
    step: float

    def of_round(self, steps: int) -> float:
        """One round of that many steps."""
        return self.each + steps * self.step

    @property
    def total(self) -> float:
        """A whole solve."""
        return self.rounds * self.of_round(self.steps)


def prox_seconds(dual: Dual) -> float:
    """The prox of the dual's g, beyond its passes through memory."""
    once = sum(_own_seconds(piece.function) for piece in dual.rows)
    return once * (_BALANCING if len(dual.flat) else 1)


def response_seconds(dual: Dual) -> float:
    """The same for the blocks of P."""
    return sum(_own_seconds(piece.function) for piece in dual.parts.blocks)


def _own_seconds(function: Function) -> float:
    is_plain = function.has_faces or function.is_quadratic
    return _PLAIN_PROX if is_plain else _SEARCH + _SEARCH_ENTRY * function.size


def working_set_price(dual: Dual, free: int) -> Price:
    """The working-set method on the dual, with about that many free multipliers."""
    size, product = dual.problem.size, dual.operator.cost
    reads = product * free / dual.size
    factor = _DENSE_FLOP * (reads * min(reads / size, free) + free**3 / 3)
    each = _ROUND + _ROUND_ENTRY * (dual.size + size) + _PRODUCT * product + factor
    each += 3 * (prox_seconds(dual) + response_seconds(dual))
    # More free rows than unknowns make Newton's equations singular, and pin one row at a time.
    surplus = max(free - size - len(dual.flat), 0)
    step = _STEP + prox_seconds(dual)
    return Price(rounds=10, steps=30 * (1 + surplus), each=each, step=step)


def screening_price(dual: Dual, rows: int) -> Price:
    """The method of multipliers on the model, with only that many of its rows."""
    size = dual.problem.size
    step = _NEWTON_STEP + _DENSE_FLOP * size**2 * (rows + size / 3)
    return Price(rounds=2, steps=20, each=_ROUND + 4 * _PRODUCT * dual.operator.cost, step=step)
