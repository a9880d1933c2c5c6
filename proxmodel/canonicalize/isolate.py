"""Bring a convex inequality to the form `atom <= bound`, where it has only one curved term."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from proxmodel.atoms.base import Atom, Entrywise
from proxmodel.atoms.piecewise import weighted
from proxmodel.canonicalize.weights import distribute
from proxmodel.expressions import Expression
from proxmodel.expressions.affine import Weights
from proxmodel.expressions.arithmetic import Add, Scaling
from proxmodel.expressions.base import build
from proxmodel.expressions.leaves import trusted
from proxmodel.expressions.rearrange import Rearrange, broadcast_to, hstack, reshape
from proxmodel.expressions.reductions import Sum


class Isolated(NamedTuple):
    """sign · core <= bound: the original inequality, divided by `scale` > 0."""

    core: Expression
    sign: int
    bound: Expression  # affine, in the shape of the core
    scale: Weights = 1.0


def isolate(excess: Expression, rules: list[str]) -> Isolated:
    """Rearrange `excess` <= 0. The rules that it applies are appended to `rules`."""
    state = Isolated(excess, 1, trusted(0.0))
    while not state.core.linear and (step := _step(state, rules)) is not None:
        state = step
    core, bound = state.core, state.bound
    if bound.shape != core.shape:
        bound = (reshape if bound.size == core.size else broadcast_to)(bound, core.shape)
    return state._replace(bound=bound)


def _step(state: Isolated, rules: list[str]) -> Isolated | None:
    core, sign, bound, scale = state
    if isinstance(core, Atom):
        if core.simplified is None:
            return None
        rules += [core.simplified.rule] if core.simplified.rule else []
        return state._replace(core=core.simplified.expression)
    if isinstance(core, Add):
        curved = [arg for arg in core.args if not arg.linear]
        if len(curved) == 1 and curved[0].size == core.size:
            for arg in core.args:
                if arg.linear:
                    arg = arg if arg.shape in ((), core.shape) else broadcast_to(arg, core.shape)
                    bound = bound - arg if sign > 0 else bound + arg
            return Isolated(curved[0], sign, bound, scale)
    if isinstance(core, Scaling) and core.operand.size == core.size:
        factor = sign * core.coefficient()
        if np.all(factor > 0) or np.all(factor < 0):
            size = np.abs(factor)
            if np.any(size != 1):
                bound = bound / trusted(size.reshape(core.shape) if size.shape else size)
            return Isolated(core.operand, 1 if np.all(factor > 0) else -1, bound, scale * size)
    picked = _picked_entries(core)
    return _as_one_norm(state, rules) if picked is None else state._replace(core=picked)


def _picked_entries(core: Expression) -> Expression | None:
    """exp(x)[i] as exp(x[i]), and the like, so that the other entries need no new variable."""
    moves = []
    while isinstance(core, Rearrange) and len(core.args) == 1:
        moves.append(core)
        core = core.args[0]
    if not (moves and isinstance(core, Entrywise) and _has_linear_argument(core)):
        return None
    argument = core.args[0]
    for move in reversed(moves):
        argument = move.rebuild([argument])
    return None if core.has_domain else core.applied_to(argument)


def _has_linear_argument(atom: Atom) -> bool:
    return len(atom.args) == 1 and atom.args[0].linear


def _as_one_norm(state: Isolated, rules: list[str]) -> Isolated | None:
    """A sum of squares, or of magnitudes, as one atom whose sublevel set is a ball."""
    core, sign, bound, scale = state
    if core.size > 1:
        atom = core.args[0]
        if not (isinstance(core, Sum) and isinstance(atom, Atom) and _has_linear_argument(atom)):
            return None
        found = atom.as_norm(1.0) if atom.shape == atom.args[0].shape else None
        if found is None or (found[0] == "norm1" and not bound.constant):
            return None
        return state._replace(core=build(found[0], atom.args[0], **core.options))
    norms, pending, used = [], distribute([(core, float(sign))]), []
    for node, weights in pending:
        if not isinstance(node, Atom) or node.constant:
            bound = bound - Sum(weighted(node, weights))
        elif node.simplified is not None:
            pending += distribute([(node.simplified.expression, weights)])
            used += [node.simplified.rule] if node.simplified.rule else []
        else:
            weights = weights * (node.bend or 1)
            usable = np.all(weights >= 0) and all(argument.linear for argument in node.arguments)
            found = node.as_norm(weights) if usable else None
            if found is None:
                return None
            norms.append(found)
    kinds = {kind for kind, _ in norms}
    if len(kinds) != 1 or (kinds == {"norm1"} and not bound.constant):
        return None
    rules += [*used, "a sum of squares, or of magnitudes, is one norm"]
    joined = norms[0][1] if len(norms) == 1 else hstack([z for _, z in norms])
    return Isolated(build(kinds.pop(), joined), 1, bound, scale)
