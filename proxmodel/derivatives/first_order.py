"""Expressions of sums and products that agree with an atom to first order.

In its argument z and its parametric settings σ, such as the M of `huber`, an atom is

    φ(z − Pδ) + (Tδ)ᵀ(z − z₀) + Vδ,    δ = σ − σ₀,

where P is how a kink moves with σ, T how the slope does, and V how the value does. What is left
of φ here is its tangent. Its curvature and kinks go to the linear system.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxmodel.atoms.base import Atom, Entrywise
from proxmodel.atoms.quadratic import QuadForm
from proxmodel.derivatives.graph import Site, flat, shaped, totals
from proxmodel.derivatives.optimum import Rest, rest_at
from proxmodel.errors import ProxmodelError, UnsupportedError
from proxmodel.expressions import Expression
from proxmodel.expressions.affine import Affine
from proxmodel.expressions.arithmetic import Divide, Multiply
from proxmodel.expressions.leaves import trusted
from proxmodel.linops import MAX_DENSE_ENTRIES, Array, Matrix

_STEP = 6e-6  # the cube root of rounding, where a central difference is at its best
_LEAST_SIZE = 1e-3  # of an entry, against the largest, so that an entry at 0 still has a step
_MAX_DIFFERENCES = 2000  # beyond this many, a constant atom's own subgradient is quicker


def tangent(site: Site, rest: Rest) -> tuple[Expression, Expression]:
    """The stand-in for the site's atom, and z − Pδ."""
    atom = site.atom
    assert atom is not None
    owners = site.owners[site.blocks]
    level = site.heights(rest.z) - np.bincount(owners, rest.slope * rest.z)
    argument, changes = moved_by_settings(site, rest)
    total = totals(owners, rest.slope, argument) + trusted(level if atom.size > 1 else level[0])
    total = sum(changes, total)
    return shaped(-total if atom.bend == -1 else total, atom.shape), argument


def moved_by_settings(site: Site, rest: Rest) -> tuple[Expression, list[Expression]]:
    """z − Pδ, and for each setting (Tδ)ᵀ(z − z₀) + Vδ."""
    argument, changes = site.argument, []
    for place, setting in site.settings.items():
        z = trusted(rest.z)
        step = site.argument - z
        if isinstance(site.atom, QuadForm):  # exactly, as its matrix has too many entries to try
            change = setting - trusted(setting.matrix())
            change = change if site.atom.bend == 1 else -change
            changes.append((change @ z) @ site.argument + (z @ change) @ step)
            continue
        delta = flat(setting) - trusted(np.ravel(setting.array()))
        is_diagonal = _acts_entrywise(site.atom, setting)
        rates = _jacobians(partial(_rest_with, site, rest, place), setting.array(), is_diagonal)
        shift, tilt, rise = (trusted(rate) @ delta for rate in rates)
        argument, owners = argument - shift, site.owners[site.blocks]
        changes.append(totals(owners, np.ones(len(owners)), Multiply(tilt, step)) + rise)
    return argument, changes


def _rest_with(site: Site, rest: Rest, place: Any, value: Array) -> list[Array]:
    """The site's point, slope and value when a setting has this value."""
    function, (z, slope, metric) = site.function_with(place, value), rest
    if metric is None:
        return [z, function.gradient(z), site.heights(z, function)]
    p = function.prox(z + slope / metric, metric)
    return [p, slope + metric * (z - p), site.heights(p, function)]


def parametric_tangent(node: Expression) -> Expression | None:
    """The stand-in for a quotient by a parameter or an atom of parameters; None for the rest."""
    if not (node.parametric and node.args):
        return None
    if isinstance(node, Divide) and node.args[1].parametric:
        inverse = 1 / node.args[1].array()
        line = trusted(2 * inverse) - Multiply(trusted(inverse**2), node.args[1])
        return Multiply(node.args[0], line)
    if isinstance(node, Affine) or not node.constant:
        return None
    if isinstance(node, Atom):
        if node.simplified:
            return node.simplified.expression
        sizes = [a.size for a in node.args if a.parametric and not _acts_entrywise(node, a)]
        if sum(sizes) > _MAX_DIFFERENCES and type(node).function is not Atom.function:
            site = Site.of_atom(node)
            return tangent(site, rest_at(site.function, site.argument.array()))[0]
        if sum(sizes) * node.size > MAX_DENSE_ENTRIES:
            raise UnsupportedError(f"{node} has too many entries to be differentiated.")
    values = [arg.array() for arg in node.args]
    total: Expression = trusted(np.zeros(node.size))  # a constant's value is never read from here
    for position, arg in enumerate(node.args):
        if arg.parametric:

            def value_with(value: Array, i: int = position) -> list[Array]:
                return [np.ravel(node.numeric(*values[:i], value, *values[i + 1 :]))]

            (rate,) = _jacobians(value_with, values[position], _acts_entrywise(node, arg))
            total = total + trusted(rate) @ flat(arg)
    return shaped(total, node.shape)


def _acts_entrywise(node: Expression | None, arg: Expression) -> bool:
    return isinstance(node, Entrywise) and arg.shape == node.shape


def _jacobians(
    outputs: Callable[[Array], Sequence[Array]], value: Array, is_diagonal: bool
) -> list[Matrix]:
    """The Jacobian of each output by central differences; one-sided at the edge of a domain.

    An input that cannot move at all, such as a class label, has the derivative 0.
    """
    value = np.asarray(value)
    magnitudes = np.nan_to_num(np.abs(value), posinf=0.0)
    least = _LEAST_SIZE * (magnitudes.max() or 1.0)
    steps = _STEP * np.where(magnitudes > 0, magnitudes, least)
    with np.errstate(all="ignore"):
        centre = outputs(value)

        def slopes(move: Array, step: Array | float) -> list[Array]:
            sides = []
            for sign in (1.0, -1.0):
                try:
                    moved = outputs(value + sign * move)
                except ProxmodelError:
                    moved = [np.full(len(part), np.nan) for part in centre]
                sides.append([sign * (a - b) / step for a, b in zip(moved, centre, strict=True)])
            return [_finite_mean(up, down) for up, down in zip(*sides, strict=True)]

        if is_diagonal:
            return [sp.diags_array(d, format="csr") for d in slopes(steps, steps.ravel())]
        columns = []
        for entry, step in enumerate(steps.ravel()):
            move = np.zeros(value.shape)
            move.flat[entry] = step
            columns.append(slopes(move, step))
    return [np.column_stack(rates) for rates in zip(*columns, strict=True)]


def _finite_mean(a: Array, b: Array) -> Array:
    has_a, has_b = np.isfinite(a), np.isfinite(b)
    total = np.where(has_a, a, 0.0) + np.where(has_b, b, 0.0)
    return np.where(has_a & has_b, total / 2, total)
