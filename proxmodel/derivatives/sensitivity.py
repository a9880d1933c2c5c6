"""The derivative of a solution with respect to the parameters, and its adjoint.

Let L(x, y, θ) be the Lagrangian, so that ∇L = 0 in (x, y) at the solution. When θ moves by dθ,
(dx, dy) solves the linearised conditions with the right side −∂(∇L)/∂θ dθ. Their matrix is
symmetric, so the adjoint takes the same solve, with the given gradient as the force.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from proxmodel.canonicalize.lower import Layout
from proxmodel.canonicalize.merge import merge_terms
from proxmodel.composite import Function, Term
from proxmodel.derivatives.first_order import moved_by_settings, tangent
from proxmodel.derivatives.graph import Graph, Site
from proxmodel.derivatives.optimum import Optimum, find_optimum, rest_at
from proxmodel.derivatives.remote import in_memory
from proxmodel.derivatives.saddle import Joint, Spring
from proxmodel.derivatives.sweep import Sweep
from proxmodel.derivatives.system import System
from proxmodel.expressions import Constraint, Expression, Parameter, Variable
from proxmodel.expressions.traverse import evaluate
from proxmodel.linops import MAX_DENSE_ENTRIES, Array, Diagonal, LinOp, Symmetric, dense

_BAND = 2_000_000  # entries of the forces that are solved for at once
_MAX_INVERSE = 16_000_000  # entries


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
        self.adjoints = self.sweep.down(seeds, _has_variable)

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
                jacobian = _jacobian(term.function, z, slope, metric)
                self.joints.append(Joint(term.operator, jacobian, metric * weights))

    def operator(self, expression: Expression) -> LinOp:
        """The derivative of an expression with respect to x."""
        self.sweep.lowerer.prepare([expression])
        return self.sweep.lowerer.affine([expression])[0]

    @classmethod
    def at(cls, cost: Expression, variable: Variable, value: Array) -> Linearisation:
        """Of a function of one variable, at a point that need not be optimal."""
        graph = Graph(cost, ())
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


def _jacobian(function: Function, z: Array, slope: Array, metric: Array) -> Symmetric:
    return function.prox_jacobian(z + slope / metric, metric, z)


class Sensitivity:
    """Of the minimiser of `cost` subject to the constraints, which is at `values`."""

    is_exact = True  # whether the last linear system had a solution

    def __init__(
        self, cost: Expression, constraints: Iterable[Constraint], values: Mapping[Variable, Array]
    ) -> None:
        graph = Graph(in_memory(cost) if cost.remote else cost, constraints)
        with np.errstate(all="ignore"):
            self.model = model = Linearisation(graph, find_optimum(graph, values))
            self.system = System(len(model.x), model.springs, model.joints)

    def forward(self, deltas: Mapping[Any, Array]) -> dict[Variable, Array]:
        """Each variable's move, given some parameters' moves."""
        model, sweep = self.model, self.model.sweep
        tangents = sweep.up(None, {p: np.ravel(delta) for p, delta in deltas.items()})
        seeds = sweep.crossings(model.adjoints, tangents, _has_variable)
        force = -sweep.on_x(sweep.down(seeds, _has_variable))
        shifts = [
            np.concatenate([tangents.get(z, np.zeros(z.size)) for z in group])
            for group in model.arguments
        ]
        dx, _, self.is_exact = self.system.solve(force, shifts)
        return {v: model.operator(v).matvec(dx).reshape(v.shape) for v in model.layout.slices}

    def backward(
        self, gradients: Mapping[Variable, Array], parameters: Iterable[Parameter]
    ) -> dict[Parameter, Array]:
        """The gradient of Σ gradientᵀ variable with respect to each of the parameters."""
        model, sweep = self.model, self.model.sweep
        force = np.zeros(len(model.x))
        for variable in model.layout.slices.keys() & gradients.keys():
            force += model.operator(variable).rmatvec(np.ravel(gradients[variable]))
        dx, dy, self.is_exact = self.system.solve(force)
        seeds = sweep.crossings(model.adjoints, sweep.up(dx, {}), _has_parameter)
        for group, y in zip(model.arguments, dy, strict=True):
            seeds += zip(group, np.split(y, np.cumsum([z.size for z in group])), strict=False)
        moved = sweep.down(seeds, _has_parameter)
        return {
            p: 0.0 - moved.get(p, np.zeros(p.size)).reshape(p.shape)
            for p in filter(_has_parameter, parameters)
        }

    def compliance(self, expression: Expression) -> Array:
        """How each row of an affine matrix Z moves under a force on that row.

        That is the diagonal block ∂Zᵢ/∂fᵢ, when −fᵢᵀZᵢ is added to the cost.
        """
        count, width = expression.shape
        blocks, free = np.zeros((count, width, width)), self.system.free
        if not len(free):
            return blocks
        rows = self.model.operator(expression).columns(free)
        rows = rows if isinstance(rows, np.ndarray) else rows.tocsr()
        is_tall = count * width > len(free) and len(free) ** 2 <= _MAX_INVERSE
        inverse = self.system.free_moves(np.eye(len(free))) if is_tall else None
        step = max(_BAND // (width * len(free)), 1)
        for first in range(0, count, step):
            band = rows[first * width : (first + step) * width]
            forces = dense(band)
            moves = self.system.free_moves(forces.T).T if inverse is None else band @ inverse
            forces, moves = (array.reshape(-1, width, len(free)) for array in (forces, moves))
            blocks[first : first + step] = forces @ moves.transpose(0, 2, 1)
        return blocks


def _has_variable(node: Expression) -> bool:
    return not node.constant


def _has_parameter(node: Expression) -> bool:
    """A gradient is dense, so a sparse matrix or an operator that is too large gets none."""
    return node.parametric and node.size <= MAX_DENSE_ENTRIES
