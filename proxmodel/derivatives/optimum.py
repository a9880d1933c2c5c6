"""A subgradient for every site at the solution, and a metric in which its prox tells its kinks.

A solve gives multipliers for the composite form, in which terms have been fused, rescaled or
eliminated. So the model is solved once more, from that solution and more tightly, with every site
as a term of its own and a variable t ≥ atom for each atom that stands inside another site.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from proxmodel.canonicalize.form import describe
from proxmodel.canonicalize.lower import Layout, Lowerer
from proxmodel.canonicalize.merge import merge_terms
from proxmodel.canonicalize.split import assemble
from proxmodel.composite import Function, Term
from proxmodel.derivatives.graph import Graph, Site, flat, shaped, totals
from proxmodel.errors import SolverError
from proxmodel.expressions import Expression, Variable
from proxmodel.expressions.arithmetic import Multiply
from proxmodel.expressions.leaves import trusted
from proxmodel.functions import Piecewise, SumSquares, epigraph
from proxmodel.linops import Array
from proxmodel.objective.separable import average_within
from proxmodel.solvers.monitor import Budget, Options, outcome_of
from proxmodel.solvers.routes import solve_states
from proxmodel.solvers.workspace import Workspace

_TOL = 1e-10  # the point's error can be the root of the objective's, and it enters the derivative
_USABLE = (
    1e-6  # the residual of a solve that stalls before that, and is still as good as a usual one
)
_LEAST_EXTENT = (
    1e-3  # of a variable, against the model's; it keeps noise about 0 from being a scale
)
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


def find_optimum(graph: Graph, values: Mapping[Variable, Array]) -> Optimum:
    """The optimum near the variables' `values`."""
    lifted = _Lifted(graph, values)
    with np.errstate(all="ignore"):
        x, multipliers = lifted.solve()
        sizes, energy = _scales(lifted, x, multipliers)
        rests = {}
        for site, term, y, size in zip(graph.sites, lifted.terms, multipliers, sizes, strict=True):
            n = site.function.size
            if site.function.is_smooth:
                rests[site] = rest_at(site.function, lifted.argument(site, x))
                continue
            if site.atom is None:
                function, weights = term.function, np.ones(n)
            elif site.atom in graph.nested:
                function, weights = site.function, -y[n:][site.blocks]
            else:
                function, weights = site.function, lifted.weights[site][site.owners][site.blocks]
            z, size = term.argument(x)[:n], size[:n]
            # Point and multiplier vote on each kink, with equal weight in their own units.
            metric = _tied(function, energy / size**2)
            scaled = metric / np.maximum(weights, 0.0)
            if site.atom is not None:
                scaled = np.fmin(scaled, _tied(function, 1 / (_SHORTEST_STEP * size)))
            rests[site] = _settled(function, z, y[:n] / weights, scaled)
    layout = Layout(graph.variables)
    return Optimum(layout, x[: layout.size], rests)


def rest_at(function: Function, z: Array) -> Rest:
    """z with some subgradient there, for a site that bears no force."""
    with np.errstate(all="ignore"):
        if function.is_smooth:
            # A slope is infinite only on the domain's edge, where a constraint holds the entry.
            return Rest(z, np.nan_to_num(function.gradient(z), nan=0.0, posinf=0.0, neginf=0.0))
        metric = np.full(len(z), 1 / (_SHORTEST_STEP * (np.abs(z).max() or 1.0)))
        return _settled(function, z, np.zeros(len(z)), metric)


def _settled(function: Function, z: Array, slope: Array, metric: Array) -> Rest:
    """The nearest exact pair of a point and a subgradient. What is at a kink stays there."""
    v = z + np.nan_to_num(slope, nan=0.0, posinf=0.0, neginf=0.0) / metric
    p = function.prox(v, metric)
    return Rest(
        np.where(function.free(z), p, z) if function.has_faces else p, metric * (v - p), metric
    )


def _tied(function: Function, metric: Array) -> Array:
    return metric if function.ties is None else 1 / average_within(1 / metric, function.ties)


class _Lifted:
    """The model as one term a site, in the variables and then the heights of nested atoms."""

    def __init__(self, graph: Graph, values: Mapping[Variable, Array]) -> None:
        self._graph = graph
        self._heights = {site: Variable(len(site.owners)) for site in graph.atoms.values()}
        stand_ins = dict(graph.definitions)
        for atom, site in graph.atoms.items():
            total: Expression = self._heights[site]
            if total.size != atom.size:
                total = totals(site.owners, np.ones(total.size), total)
            stand_ins[atom] = shaped(-total if atom.bend == -1 else total, atom.shape)
        inner = [site for atom, site in graph.atoms.items() if atom in graph.nested]
        outer = [site for atom, site in graph.atoms.items() if atom not in graph.nested]
        self.layout = Layout([*graph.variables, *(self._heights[site] for site in inner)])

        # The cost is affine in the variables and all the heights. Its slopes are the weights.
        whole = Layout([*self.layout.slices, *(self._heights[site] for site in outer)])
        lowerer = Lowerer(whole, stand_ins)
        lowerer.prepare([graph.cost])
        slopes = lowerer.affine([graph.cost])[0].rmatvec(np.ones(1))
        self.linear = slopes[: self.layout.size]
        self.weights = {}
        for site in outer:
            each = np.maximum(slopes[whole.slices[self._heights[site]]], 0.0)
            self.weights[site] = np.bincount(site.owners, each) / np.bincount(site.owners)

        self._lowerer = Lowerer(self.layout, stand_ins)
        self._lowerer.prepare([site.argument for site in graph.sites])
        self._start = np.zeros(self.layout.size)
        for variable in graph.variables:
            if (value := values.get(variable)) is not None:
                reader = variable.reader(0, variable.stored_size)
                self._start[self.layout.slices[variable]] = reader.rmatvec(np.ravel(value))
        for site in inner:
            with np.errstate(all="ignore"):
                heights = site.function.values(self.argument(site, self._start))
            self._start[self.layout.slices[self._heights[site]]] = np.nan_to_num(
                heights, posinf=0.0
            )
        self.terms = [self._term(site) for site in graph.sites]

    def argument(self, site: Site, x: Array) -> Array:
        """The site's argument at x."""
        operator, offset = self._lowerer.affine([site.argument])
        return operator.matvec(x) + offset

    def _term(self, site: Site) -> Term:
        function, arguments = site.function, [site.argument]
        if site.atom in self._graph.nested:
            function, arguments = self._epigraph(site)
        elif site.atom is not None:
            weights = self.weights[site]
            function = site.atom.function(weights) if weights.any() else _domain(function)
        self._lowerer.prepare(arguments)
        operator, offset = self._lowerer.affine(arguments)
        if site.atom is None and (is_void := np.isinf(offset)).any():  # as in x <= inf
            function = Piecewise.box(len(offset), -np.inf, np.where(is_void, np.inf, 0.0))
            offset = np.where(is_void, 0.0, offset)
        return Term(function, operator, offset, (site.atom or site.argument,))

    def _epigraph(self, site: Site) -> tuple[Function, list[Expression]]:
        """The constraint atom ≤ t. A smooth atom without a prox needs a model that has one."""
        function, height = site.function, self._heights[site]
        if function.has_prox:
            return epigraph(function), [site.argument, height]
        assert site.atom is not None
        if (norm := site.atom.as_norm(1.0)) is not None and height.size == 1:
            return epigraph(SumSquares(np.zeros(norm[1].size, np.intp))), [flat(norm[1]), height]
        # Any model with the atom's value and slope at the solution has the same multipliers.
        z = self.argument(site, self._start)
        step = site.argument - trusted(z)
        tangent = totals(site.blocks, function.gradient(z), step)
        roots = trusted(np.sqrt(np.maximum(function.hessian(z).diagonal(), 0.0) / 2))
        room = height - tangent - trusted(function.values(z))
        return epigraph(SumSquares(site.blocks)), [Multiply(roots, step), room]

    def solve(self) -> tuple[Array, list[Array]]:
        """The solution, and each term's multiplier or gradient."""
        if not self.layout.size:
            return self._start, [np.zeros(term.function.size) for term in self.terms]
        merged, places = merge_terms(self.terms)
        linear = self.linear if self.linear.any() else None
        assembly = assemble(self.layout.size, merged, linear, 0.0, partial(describe, self.layout))
        problem, options = assembly.composite, Options(tol=_TOL)
        budget = Budget(options.max_iters)
        verdict = outcome_of(solve_states(problem, self._start, options, budget, Workspace()))
        x, is_usable = verdict.x, verdict.finding == "optimal" or verdict.residual <= _USABLE
        count = len(verdict.subgradients) + len(verdict.duals)
        if x is None or not is_usable or count < len(problem.blocks) + len(problem.coupled):
            raise SolverError(
                "The solution has no derivative that can be trusted: the search for the "
                f"multipliers of its terms ended as {verdict.finding!r}."
            )
        found = assembly.subgradients(x, verdict.subgradients, verdict.duals)
        whole = [
            rest_at(term.function, term.argument(x)).slope if y is None else y
            for term, y in zip(merged, found, strict=True)
        ]
        return x, [whole[position][rows] for position, rows in places]


def _domain(function: Function) -> Function:
    """0 · φ, which still keeps its argument in the domain of φ."""
    return function.domain() or Piecewise.box(function.size, -np.inf, np.inf)


def _scales(lifted: _Lifted, x: Array, multipliers: Sequence[Array]) -> tuple[list[Array], float]:
    """The size of what is added up in each term's rows, and the cost of an unknown's doubling."""
    lengths = [
        np.sqrt(term.offset @ term.offset / term.operator.row_squares(np.ones(len(x))).sum())
        for term in lifted.terms
        if term.offset.any()
    ]
    length = max(np.abs(x).max(initial=0.0), min(filter(np.isfinite, lengths), default=0.0)) or 1.0
    extents = np.empty(len(x))
    for span in lifted.layout.slices.values():
        extents[span] = max(np.abs(x[span]).max(), _LEAST_EXTENT * length)
    sizes, energy = [], float(np.abs(lifted.linear) @ extents)
    for term, y in zip(lifted.terms, multipliers, strict=True):
        squares = term.operator.row_squares
        size = np.sqrt(squares(x**2 if term.function.is_smooth else extents**2)) + abs(term.offset)
        energy += float(np.abs(y) @ size)
        if term.function.is_smooth:
            bends = term.function.hessian(term.argument(x)).diagonal() * size**2
            energy += float(np.nan_to_num(bends, posinf=0.0).sum())
        sizes.append(np.where(size > 0, size, length))
    return sizes, energy / max(len(x), 1) or 1.0
