"""The derivative of a solution with respect to the parameters, and its adjoint.

Let L(x, y, θ) be the Lagrangian, so that ∇L = 0 in (x, y) at the solution. When θ moves by dθ,
(dx, dy) solves the linearised conditions with the right side −∂(∇L)/∂θ dθ. Their matrix is
symmetric, so the adjoint takes the same solve, with the given gradient as the force.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from proxmodel.derivatives.graph import Graph
from proxmodel.derivatives.linearisation import Linearisation, has_variable
from proxmodel.derivatives.optimum import find_optimum
from proxmodel.derivatives.remote import in_memory
from proxmodel.derivatives.system import System
from proxmodel.expressions import Constraint, Expression, Parameter, Variable
from proxmodel.linops import MAX_DENSE_ENTRIES, Array, dense

_BAND = 2_000_000  # entries of the forces that are solved for at once
_MAX_INVERSE = 16_000_000  # entries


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
        seeds = sweep.crossings(model.adjoints, tangents, has_variable)
        force = -sweep.on_x(sweep.down(seeds, has_variable))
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


def _has_parameter(node: Expression) -> bool:
    """A gradient is dense, so a sparse matrix or an operator that is too large gets none."""
    return node.parametric and node.size <= MAX_DENSE_ENTRIES
