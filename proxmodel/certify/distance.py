"""A squared distance plus g, whose minimiser is one prox.

    F(x) = ½‖x − v‖²_D + g(x) + constant     is least at     x = prox_{g,D}(v).

A proximal gradient step from that x lands on v again and takes the same prox, so it could tell
nothing new. What is left to measure is whether x is feasible, and how much rounding may hide.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from proxmodel.certify.claims import Errors
from proxmodel.certify.tolerances import EPSILON, PROJECTED, RESOLUTION, ZERO
from proxmodel.composite import Block, Composite
from proxmodel.linops import Array, Diagonal, Gather
from proxmodel.linops.structural import unrepeated, weighted_squares
from proxmodel.objective.separable import Separable
from proxmodel.objective.smooth import Smooth

_LEAST_CURVATURE = 1e-200  # a smaller one would overflow when it divides a gradient
_SLOPES = 4  # by Cauchy-Schwarz, the terms of f and of ∇fᵀx are within this multiple of `magnitude`


class Distance(NamedTuple):
    """An f that is ½‖x − v‖²_D up to a constant, beside a g that has a prox in the metric D."""

    f: Smooth
    metric: Array

    @classmethod
    def of(cls, problem: Composite, g: Separable) -> Distance | None:
        """The problem's f, if it is one. That takes squares of single entries, on every entry."""
        if problem.coupled or not all(isinstance(t.operator, Gather) for t in problem.smooth):
            return None
        metric: Array | None = None
        for term in problem.smooth:
            hessian = term.function.hessian(term.offset) if term.function.is_quadratic else None
            if not isinstance(hessian, Diagonal):
                return None
            own = term.operator.column_squares(hessian.d)
            metric = own if metric is None else metric + own
        if metric is None or not (least := unrepeated(metric).min()) > _LEAST_CURVATURE:
            return None
        is_tied = unrepeated(metric).max() == least or g.ties is None
        if not (is_tied or (metric == metric[g.ties]).all()):
            return None
        return cls(Smooth(problem.size, problem.smooth, problem.linear), metric)

    def centre(self) -> Array:
        """v = −D⁻¹∇f(0)."""
        pull = self.f.linear
        for term in self.f.terms:
            own = term.operator.rmatvec(term.function.gradient(term.offset))
            pull = own if pull is None else pull + own
        assert pull is not None
        return pull / -unrepeated(self.metric)


class Nearest:
    """That prox, and its errors."""

    def __init__(self, distance: Distance, g: Separable, constant: float) -> None:
        f, metric = distance
        self.x = x = g.prox(distance.centre(), metric)
        held = g.domain.prox(x, metric) if g.domain.blocks else x
        self.is_feasible = held is x or np.abs(held - x).max() <= PROJECTED * np.abs(x).max()
        squares = sum(term.function.value(term.argument(x)) for term in f.terms)
        varying = squares + (g_value := g.value(x))
        work = abs(g_value)
        if f.linear is not None:
            varying, work = varying + float(f.linear @ x), work + float(abs(f.linear) @ abs(x))
        norm, root = weighted_squares(metric, x) ** 0.5, abs(squares) ** 0.5
        magnitude = abs(squares) + work + norm * (root + ZERO * norm)
        self.errors = Errors(
            infeasibility=0.0,
            gap=0.0,
            imbalance=EPSILON * norm**2,
            objective=varying + constant,
            scale=min(abs(varying + constant), abs(varying)),
            work=norm**2 + work,
            magnitude=magnitude,
        )
        blur = 4 * EPSILON * len(x) ** 0.5 * (norm + root)  # what rounding may hide of ‖x − x*‖_D
        self.true_gap = blur**2 / 2 + _SLOPES * RESOLUTION * magnitude


class Forces(Sequence[Array]):
    """−∇f(x) on each block of g. It is as long as x and seldom read, so it is not kept."""

    def __init__(self, f: Smooth, x: Array, blocks: Sequence[Block]) -> None:
        self._f, self._x, self._places = f, x, [block.where for block in blocks]

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, block: Any) -> Any:
        where = self._places[block]
        return -self._f.at(self._x).gradient[where]
