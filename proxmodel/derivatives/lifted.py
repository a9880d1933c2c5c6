"""Solve a model again so that every site has a multiplier.

A solve gives multipliers for the composite form, in which terms have been fused, rescaled or
eliminated. Here every site is a term of its own. An atom that stands inside another site gets a
variable t ≥ atom, unless that site only bounds it by a constant, which is a set with a projection.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from proxmodel.canonicalize.form import describe
from proxmodel.canonicalize.isolate import isolate
from proxmodel.canonicalize.lower import Layout, Lowerer
from proxmodel.canonicalize.merge import merge_terms
from proxmodel.canonicalize.split import assemble
from proxmodel.composite import Function, Term
from proxmodel.derivatives.graph import Graph, Site, flat, shaped, totals
from proxmodel.errors import SolverError
from proxmodel.expressions import Expression, Variable
from proxmodel.expressions.affine import Weights
from proxmodel.expressions.arithmetic import Multiply
from proxmodel.expressions.constraints import Inequality
from proxmodel.expressions.leaves import trusted
from proxmodel.functions import Piecewise, SumSquares, epigraph
from proxmodel.linops import Array
from proxmodel.solvers.monitor import Budget, Options, outcome_of
from proxmodel.solvers.routes import solve_states
from proxmodel.solvers.workspace import Workspace

_TOL = 1e-10  # the point's error can be the root of the objective's, and it enters the derivative
_USABLE = 1e-6  # a solve that stalls at this residual is still as good as a usual one


class Ball(NamedTuple):
    """A constraint scale · (atom − level) ≤ 0, as the indicator of a set of the atom's argument."""

    site: Site  # the atom's
    level: Array
    scale: Weights
    indicator: Function


class Lifted:
    """One of `terms` for each site, in the variables and then the heights t."""

    def __init__(self, graph: Graph, values: Mapping[Variable, Array]) -> None:
        found = {site: _as_ball(graph, site) for site in graph.constraints}
        self.balls = {site: ball for site, ball in found.items() if ball is not None}
        self.nested = graph.sites_in([s.argument for s in graph.sites if s not in self.balls])
        self._heights = {site: Variable(len(site.owners)) for site in graph.atoms.values()}
        stand_ins = dict(graph.definitions)
        for atom, site in graph.atoms.items():
            total: Expression = self._heights[site]
            if total.size != atom.size:
                total = totals(site.owners, np.ones(total.size), total)
            stand_ins[atom] = shaped(-total if atom.bend == -1 else total, atom.shape)
        self.layout = Layout([*graph.variables, *(self._heights[site] for site in self.nested)])
        self.linear, self.weights = self._slopes(graph.cost, stand_ins)
        self._lowerer = Lowerer(self.layout, stand_ins)
        self._start = np.zeros(self.layout.size)
        for variable in graph.variables:
            if (value := values.get(variable)) is not None:
                reader = variable.reader(0, variable.stored_size)
                self._start[self.layout.slices[variable]] = reader.rmatvec(np.ravel(value))
        for site in self.nested:
            heights = site.function.values(self.argument(site, self._start))
            span = self.layout.slices[self._heights[site]]
            self._start[span] = np.nan_to_num(heights, posinf=0.0)
        self._idle: set[Site] = set()  # atoms with no weight and no domain
        self.terms = {site: self._term(site) for site in graph.sites}

    def _slopes(
        self, cost: Expression, stand_ins: Mapping[Expression, Expression]
    ) -> tuple[Array, dict[Site, Array]]:
        """The cost is affine in x and the other atoms. Its slopes in those are their weights."""
        outer = {site: t for site, t in self._heights.items() if t not in self.layout.slices}
        whole = Layout([*self.layout.slices, *outer.values()])
        lowerer = Lowerer(whole, stand_ins)
        lowerer.prepare([cost])
        slopes, weights = lowerer.affine([cost])[0].rmatvec(np.ones(1)), {}
        for site, height in outer.items():
            each = np.maximum(slopes[whole.slices[height]], 0.0)
            weights[site] = np.bincount(site.owners, each) / np.bincount(site.owners)
        return slopes[: self.layout.size], weights

    def argument(self, site: Site, x: Array) -> Array:
        """The site's argument at x."""
        self._lowerer.prepare([site.argument])
        operator, offset = self._lowerer.affine([site.argument])
        return operator.matvec(x) + offset

    def _term(self, site: Site) -> Term:
        function, arguments = site.function, [site.argument]
        if ball := self.balls.get(site):
            function, arguments = ball.indicator, [ball.site.argument]
        elif site.atom is not None and site not in self.weights:
            function, arguments = self._epigraph(site)
        elif site.atom is not None and self.weights[site].any():
            function = site.atom.function(self.weights[site])
        elif site.atom is not None:
            if (domain := function.domain()) is None:
                self._idle.add(site)
            function = domain or Piecewise.box(function.size, -np.inf, np.inf)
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

    def solve(self) -> tuple[Array, dict[Site, Array]]:
        """The solution, and each term's multiplier or gradient."""
        multipliers = {site: np.zeros(term.function.size) for site, term in self.terms.items()}
        if not self.layout.size:
            return self._start, multipliers
        sites = [site for site in self.terms if site not in self._idle]
        merged, places = merge_terms([self.terms[site] for site in sites])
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
            term.function.gradient(term.argument(x)) if y is None else y
            for term, y in zip(merged, found, strict=True)
        ]
        for site, (position, rows) in zip(sites, places, strict=True):
            multipliers[site] = np.nan_to_num(whole[position][rows], posinf=0.0, neginf=0.0)
        return x, multipliers


def _as_ball(graph: Graph, site: Site) -> Ball | None:
    if not isinstance(site.constraint, Inequality) or site.argument.linear:
        return None
    core, sign, bound, scale = isolate(site.constraint.expr, [])
    inner = graph.atoms.get(core)
    if inner is None or inner.atom is None or core.bend != sign or not bound.constant:
        return None
    level = np.ravel(bound.array())
    indicator = inner.atom.sublevel(level) if np.isfinite(level).all() else None
    return None if indicator is None else Ball(inner, level, scale, indicator)
