"""A subgradient for every site at the solution, and a metric in which its prox tells its kinks.

The solver's point may be a hair away from a kink that it belongs on. So the point z and the
multiplier y decide together, through prox(z + y/u), with u such that both count alike.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from proxmodel.canonicalize.lower import Layout
from proxmodel.composite import Function
from proxmodel.derivatives.graph import Graph, Site
from proxmodel.derivatives.lifted import Lifted
from proxmodel.expressions import Variable
from proxmodel.linops import Array
from proxmodel.objective.separable import average_within

_LEAST_EXTENT = 1e-3  # of a variable, against the model's, so that noise about 0 is not its scale
_SHORTEST_STEP = 1e-7  # of a prox, against its argument; a subgradient keeps the other nine digits


class Rest(NamedTuple):
    """Where a site rests: slope ∈ ∂φ(z). Unless φ is smooth, z = prox(z + slope/metric)."""

    z: Array
    slope: Array
    metric: Array | None = None


class Optimum(NamedTuple):
    """The solution x, in the order of `layout`, and each site's rest."""

    layout: Layout
    x: Array
    rests: dict[Site, Rest]


@dataclass
class _Load:
    """y ∈ weights · ∂φ(z), as far as the solver got. `size` is that of what adds up to z."""

    function: Function
    z: Array
    y: Array
    weights: Array
    size: Array


def find_optimum(graph: Graph, values: Mapping[Variable, Array]) -> Optimum:
    """The optimum near the variables' `values`."""
    lifted = Lifted(graph, values)
    x, multipliers = lifted.solve()
    sizes, energy = _scales(lifted, x, multipliers)
    rests = {}
    for site, load in _loads(lifted, x, multipliers, sizes).items():
        function = load.function
        if function.is_smooth:
            rests[site] = rest_at(function, load.z)
            continue
        metric = _tied(function, energy / load.size**2) / np.maximum(load.weights, 0.0)
        if site.atom is not None:
            metric = np.fmin(metric, _tied(function, 1 / (_SHORTEST_STEP * load.size)))
        rests[site] = _settled(function, load.z, load.y / load.weights, metric)
    layout = Layout(graph.variables)
    return Optimum(layout, x[: layout.size], rests)


def _loads(
    lifted: Lifted, x: Array, multipliers: Mapping[Site, Array], sizes: Mapping[Site, Array]
) -> dict[Site, _Load]:
    loads: dict[Site, _Load] = {}
    for site, term in lifted.terms.items():  # the atoms come first
        n, y, size = site.function.size, multipliers[site], sizes[site]
        if ball := lifted.balls.get(site):
            inner, load = ball.site, loads[ball.site]
            assert inner.atom is not None
            weights = np.nan_to_num(inner.atom.multiplier(y, ball.level), posinf=0.0)
            load.y, load.weights = load.y + y, load.weights + weights[inner.owners][inner.blocks]
            excess = inner.heights(load.z) - ball.level
            # How far the atom moves when its argument moves by its own size.
            swing = np.bincount(inner.owners[inner.blocks], np.abs(y) * size) / weights
            size = np.where(weights > 0, swing, 0.0) + np.abs(ball.level) + np.abs(excess)
            z, size = ball.scale * excess, ball.scale * np.where(size > 0, size, 1.0)
            loads[site] = _Load(site.function, z, weights / ball.scale, np.ones(n), size)
        elif site.atom is None:
            loads[site] = _Load(term.function, term.argument(x), y, np.ones(n), size)
        else:
            weights = lifted.weights[site][site.owners] if site in lifted.weights else -y[n:]
            weights = np.zeros(n) if site.function.is_smooth else weights[site.blocks]
            loads[site] = _Load(site.function, lifted.argument(site, x), y[:n], weights, size[:n])
    return loads


def rest_at(function: Function, z: Array) -> Rest:
    """z with some subgradient there, for a site that bears no force."""
    if function.is_smooth:
        # A slope is infinite only on the domain's edge, where a constraint holds the entry.
        return Rest(z, np.nan_to_num(function.gradient(z), posinf=0.0, neginf=0.0))
    metric = np.full(len(z), 1 / (_SHORTEST_STEP * (np.abs(z).max() or 1.0)))
    return _settled(function, z, np.zeros(len(z)), metric)


def _settled(function: Function, z: Array, slope: Array, metric: Array) -> Rest:
    """The nearest exact pair of a point and a subgradient. What is at a kink stays there."""
    v = z + np.nan_to_num(slope, posinf=0.0, neginf=0.0) / metric
    p = function.prox(v, metric)
    point = np.where(function.free(z), p, z) if function.has_faces else p
    return Rest(point, metric * (v - p), metric)


def _tied(function: Function, metric: Array) -> Array:
    return metric if function.ties is None else 1 / average_within(1 / metric, function.ties)


def _scales(
    lifted: Lifted, x: Array, multipliers: Mapping[Site, Array]
) -> tuple[dict[Site, Array], float]:
    """The size of what is added up in each term's rows, and the cost of an unknown's doubling."""
    ones = np.ones(len(x))
    lengths = [
        np.sqrt(term.offset @ term.offset / term.operator.row_squares(ones).sum())
        for term in lifted.terms.values()
        if term.offset.any()
    ]
    length = max(np.abs(x).max(initial=0.0), min(filter(np.isfinite, lengths), default=0.0)) or 1.0
    extents = np.empty(len(x))
    for span in lifted.layout.slices.values():
        extents[span] = max(np.abs(x[span]).max(), _LEAST_EXTENT * length)
    sizes, energy = {}, float(np.abs(lifted.linear) @ extents)
    squares = {True: x**2, False: extents**2}
    for site, term in lifted.terms.items():
        is_smooth = term.function.is_smooth
        size = np.sqrt(term.operator.row_squares(squares[is_smooth])) + np.abs(term.offset)
        energy += float(np.abs(multipliers[site]) @ size)
        if is_smooth:
            bends = term.function.hessian(term.argument(x)).diagonal() * size**2
            energy += float(np.nan_to_num(bends, posinf=0.0).sum())
        sizes[site] = np.where(size > 0, size, length)
    return sizes, energy / max(len(x), 1) or 1.0
