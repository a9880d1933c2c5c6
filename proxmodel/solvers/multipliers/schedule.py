"""The penalty and the ridge of the method of multipliers, from round to round.

A higher penalty and a lower ridge gain more digits a round, but make the round harder and its
multipliers noisier. So each moves only while its own error is the one that lags.
"""

from __future__ import annotations

import numpy as np

from proxmodel.certify.claims import Errors
from proxmodel.certify.tolerances import FAR
from proxmodel.linops import Array
from proxmodel.solvers.multipliers.lagrangian import Iterate, Lagrangian
from proxmodel.solvers.multipliers.rounds import Round

_LAGGING = 1e4  # one error this many times the other is the only one worth working on
_QUICK = 0.02  # a drift that falls to this share in a round needs no higher penalty
_FLAT = 1e-100  # a variation below this has underflowed, and gives no unit


class Schedule:
    """Two numbers, in the objective's units. Divided by squared sizes they give ρ and the ridge."""

    def __init__(self, lagrangian: Lagrangian, x: Array, aim: float, is_warm: bool) -> None:
        self.lagrangian, self.aim, self._last_drift = lagrangian, aim, np.inf
        weight, boldness = _natural_weight(lagrangian, x), 10 if is_warm else 1
        self.penalty, self.ridge = 3 * boldness * weight, weight / (30 * boldness)
        self._apply()

    def _apply(self) -> None:
        self.lagrangian.ridge = self.ridge / self.lagrangian.sizes**2
        for piece in self.lagrangian.pieces:
            piece.penalty = self.penalty / piece.sizes**2

    def update(self, last: Round, error: Errors) -> None:
        """Set both for the round after `last`."""
        if last.end == "unfinished":
            self.penalty, self.ridge = self.penalty / 3, self.ridge * 3
            return self._apply()
        steps, target = last.steps, 0.1 * self.aim
        growth = 10.0 if steps <= 4 else 5.0 if steps <= 10 else 2.0 if steps <= 25 else 1.0
        is_feasible = error.gap <= target * error.scale and error.infeasibility <= target
        may_relax, drift = (
            error.infeasibility < FAR * self.aim,
            _drift(self.lagrangian, last.iterate),
        )
        if may_relax and last.end == "rounding" and error.imbalance > 10 * error.gap:
            self.penalty /= 5
        elif may_relax and error.imbalance > _LAGGING * error.gap:
            self.penalty /= growth
        elif not is_feasible and drift > _QUICK * self._last_drift:
            self.penalty *= growth
        if is_feasible or error.imbalance > error.gap / _LAGGING:
            self.ridge /= growth
        self._last_drift = drift
        return self._apply()


def _drift(lagrangian: Lagrangian, iterate: Iterate) -> float:
    """The scaled distance between the arguments and their anchors."""
    triples = zip(lagrangian.pieces, iterate.arguments, iterate.anchors, strict=True)
    return sum(float((((z - p) / piece.sizes) ** 2).sum()) for piece, z, p in triples) ** 0.5


def _natural_weight(lagrangian: Lagrangian, x: Array) -> float:
    """How much the objective varies, for each variable, over one typical size."""
    variation = float(np.abs(lagrangian.linear) @ lagrangian.sizes)
    for piece in lagrangian.pieces:
        function, z = piece.function, piece.operator.matvec(x) + piece.offset
        if piece.multiplier is None:
            sizes = np.sqrt(piece.operator.row_squares(lagrangian.sizes**2))
            part = np.abs(function.gradient(z)) @ sizes
            part += function.hessian(z).diagonal() @ sizes**2 / 10
            if not part > _FLAT and not function.is_quadratic:  # flat just here, as z⁴ at 0
                part = np.abs(function.value(z + sizes) - function.value(z))
        elif (inside := function.interior_point()) is not None:
            inside = inside * piece.sizes if function.labels is None else inside
            part = np.abs(function.gradient(inside)) @ piece.sizes
        else:
            nudge = piece.sizes * np.cos(np.arange(len(z)))
            sides = np.stack([function.values(z - nudge), function.values(z + nudge)])
            part = np.abs(sides - function.values(z)).sum() / 2
        variation += float(part) if np.isfinite(part) else 0.0
    return variation / lagrangian.size if variation > _FLAT else 1.0
