"""A model near a point: first derivatives as a `Sweep`, second ones as springs and joints."""

from __future__ import annotations

import numpy as np

from proxmodel.canonicalize.lower import Layout
from proxmodel.canonicalize.merge import merge_terms
from proxmodel.composite import Term
from proxmodel.derivatives.first_order import moved_by_settings, tangent
from proxmodel.derivatives.graph import Graph, Site
from proxmodel.derivatives.optimum import Optimum, rest_at
from proxmodel.derivatives.saddle import Joint, Spring
from proxmodel.derivatives.sweep import Sweep
from proxmodel.errors import UnsupportedError
from proxmodel.expressions import Expression, Variable
from proxmodel.expressions.traverse import evaluate
from proxmodel.linops import Array, Diagonal, LinOp, Symmetric


class Linearisation:
    """A model at a point: the gradient of its Lagrangian, and each site as a spring or a joint."""

    def __init__(self, graph: Graph, optimum: Optimum) -> None:
        self.layout, self.x, rests = optimum
        stand_ins, arguments = dict(graph.definitions), {s: s.argument for s in graph.sites}
        for atom, site in graph.atoms.items():
            stand_ins[atom], arguments[site] = tangent(site, rests[site])
        seeds = [(graph.cost, np.ones(1))]  # the terms of the Lagrangian
        for site in graph.constraints:
            arguments[site], changes = moved_by_settings(site, rests[site])
            seeds += [(site.argument, rests[site].slope), *((c, np.ones(c.size)) for c in changes)]
        roots = [*(node for node, _ in seeds), *arguments.values()]
        self.sweep = Sweep(roots, stand_ins, self.layout, self.x)
        self.adjoints = self.sweep.down(seeds, has_variable)

        sites = graph.sites
        terms = [Term(s.function, self.operator(arguments[s]), rests[s].z) for s in sites]
        merged, places = merge_terms(terms)
        members: list[list[Site]] = [[] for _ in merged]
        for site, (position, _) in zip(sites, places, strict=True):
            members[position].append(site)
        self.springs: list[Spring] = []
        self.joints: list[Joint] = []
        self.arguments: list[list[Expression]] = []  # of each spring, and then each joint
        pairs = zip(merged, members, strict=True)
        for term, group in sorted(pairs, key=lambda pair: not pair[0].function.is_smooth):
            self.arguments.append([arguments[site] for site in group])
            z, weights = term.offset, np.concatenate([self._weights(site) for site in group])
            if term.function.is_smooth:
                hessian = _finite(term.function.hessian(z).damped(0.0)).congruent(np.sqrt(weights))
                self.springs.append(Spring(term.operator, hessian))
            else:
                slope, metric = (np.concatenate([rests[s][k] for s in group]) for k in (1, 2))
                jacobian = term.function.prox_jacobian(z + slope / metric, metric, z)
                self.joints.append(Joint(term.operator, jacobian, metric * weights))

    def operator(self, expression: Expression) -> LinOp:
        """The derivative of an expression with respect to x."""
        self.sweep.lowerer.prepare([expression])
        return self.sweep.lowerer.affine([expression])[0]

    @classmethod
    def at(cls, cost: Expression, variable: Variable, value: Array) -> Linearisation:
        """Of a function of one variable, at a point that need not be optimal."""
        graph = Graph(cost, ())
        if any(other is not variable for other in graph.variables):
            raise UnsupportedError(
                f"{cost} has variables of its own, so it has no slope at a point."
            )
        arguments = evaluate([site.argument for site in graph.sites], {variable: value})
        pairs = zip(graph.sites, arguments, strict=True)
        rests = {site: rest_at(site.function, z) for site, z in pairs}
        return cls(graph, Optimum(Layout([variable]), np.ravel(value), rests))

    @property
    def gradient(self) -> Array:
        """The gradient of the Lagrangian with respect to x."""
        return self.sweep.on_x(self.adjoints)

    def bend(self, move: Array) -> Array:
        """The product of the smooth terms' Hessian with a move of x."""
        pulls = (op.rmatvec(hessian.apply(op.matvec(move))) for op, hessian in self.springs)
        return sum(pulls, np.zeros(len(move)))

    def _weights(self, site: Site) -> Array:
        """What multiplies φ in the Lagrangian, for each entry of its argument."""
        if site.atom is None:
            return np.ones(site.function.size)
        weights = self.adjoints.get(site.atom, np.zeros(site.atom.size)) * (site.atom.bend or 1)
        return np.maximum(weights, 0.0)[site.owners][site.blocks]


def _finite(hessian: Symmetric) -> Symmetric:
    """Curvature is infinite only on the domain's edge, where a constraint holds the entry."""
    if isinstance(hessian, Diagonal):
        return Diagonal(np.nan_to_num(hessian.d, posinf=0.0))
    return hessian


def has_variable(node: Expression) -> bool:
    """Whether a gradient with respect to x passes through the node."""
    return not node.constant
