"""Sizes for a cone programme's columns, rows and objective: from its data, or from a solution."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from proxmodel.cones import Linear
from proxmodel.linalg.scaling import Units, fit_sizes
from proxmodel.linops import Array
from proxmodel.solvers.interior_point.program import Program

FARTHEST = 1e3  # a limit further off than this many sizes is scaled by its distance instead
_HORIZON = 1e6  # a limit beyond this many sizes is brought in to there, for one attempt
_SPREAD = 1e-2  # a size taken from a point is at least this share of the upper quartile's
_MAX_FITTED = 100_000  # entries of A; of more, a sample sets the sizes just as well
_SAMPLES = 8  # that the sample has from each row and column


class Scaling(NamedTuple):
    """The sizes of the columns, the rows and the objective."""

    columns: Array
    rows: Array
    objective: float


def fitted_scaling(program: Program) -> Scaling:
    """Sizes from the data alone. The objective is one more row, and its root another."""
    A, b, q, (first, second, share, count) = program.A, program.b, program.q, program.units
    curvature, height, kept = _diagonal(program), len(b), _sample(A)
    sloped, curved = np.flatnonzero(q), np.flatnonzero(curvature > 0)
    entries = (
        np.concatenate([A.rows[kept], np.repeat([height, height + 1], [len(sloped), len(curved)])]),
        np.concatenate([A.columns[kept], sloped, curved]),
        np.concatenate([A.values[kept], q[sloped], np.sqrt(curvature[curved])]),
    )
    # A last row is just the number 1. Where the curvature is what stops the linear term, the
    # root's unit is halfway between that row's and the objective's.
    offset, is_slack = np.append(b, [0.0, 0.0, 1.0]), np.zeros(height + 3, bool)
    is_slack[program.cones.limits] = b[program.cones.limits] > 0
    own = np.append(first, count + np.arange(3))
    other, shares = np.append(second, own[-3:]), np.append(share, np.ones(3))
    if 2 * np.count_nonzero(curvature[sloped]) > len(sloped):
        own[-2], other[-2], shares[-2] = own[-3], own[-1], 0.5
    else:
        offset[-1], other = 0.0, own if second is first else other
    units = Units(own, other, shares, count + 3)
    columns, rows = fit_sizes(entries, program.width, offset, is_slack, units)
    return _finished(program, np.exp(columns), np.exp(rows[:height]), q)


def given_scaling(program: Program) -> Scaling:
    """The user's own units, which are right wherever the data misleads the fit."""
    return _finished(program, np.ones(program.width), np.ones(len(program.b)), program.q)


def scaling_at(program: Program, u: Array, duals: Array, before: Scaling, is_even: bool) -> Scaling:
    """Sizes from a rough solution, for a second attempt where the data's own were far off.

    Small entries may be small by nature, or just near zero. `is_even` takes them for the second.
    """
    size = np.abs(u / before.columns)
    usual = max(np.quantile(size, 0.75, method="lower"), _SPREAD * min(size.max(), 1.0)) or 1.0
    least = max(usual, np.sqrt(np.mean(size**2))) if is_even else _SPREAD * usual
    # An entry that is small but bears a large force is small for a reason, and is not a zero.
    A, least = program.A, least * before.columns
    forces = np.bincount(A.columns, np.abs(A.values * duals[A.rows]), len(u))
    work = float(np.mean(forces * np.abs(u))) or np.inf
    columns = np.maximum(np.abs(u), np.minimum(least, work / forces))
    terms = np.maximum(_row_norms(program.A, columns), np.abs(program.b))
    # Each unit takes the largest size among the rows that have it alone.
    units, logs = program.units, np.full(program.units.total, -np.inf)
    for unit, share in ((units.first, units.share), (units.second, 1 - units.share)):
        alone = (terms > 0) & ((share == 1) | (units.first == units.second))
        np.maximum.at(logs, unit[alone], np.log(terms[alone]))
    rows = np.exp(units.spread(np.where(logs > -np.inf, logs, 0.0)))
    return _finished(program, columns, rows, program.gradient(u))


def _finished(program: Program, columns: Array, rows: Array, slopes: Array) -> Scaling:
    """The same with each linear row of norm 1, and with the size of the objective."""
    linear = slice(program.cones.limits.stop)
    norms, distances = _row_norms(program.A, columns)[linear], np.abs(program.b[linear])
    distances = np.where(norms > 0, np.minimum(distances, _HORIZON * norms), distances)
    norms = np.maximum(norms, distances / FARTHEST)
    rows[linear] = np.where(norms > 0, norms, 1.0)
    pushes = np.abs(slopes) * columns + _diagonal(program) * columns**2
    pushes = pushes[pushes > 0]
    return Scaling(columns, rows, float(np.sqrt(np.mean(pushes**2))) if len(pushes) else 1.0)


def _row_norms(A: Linear, columns: Array) -> Array:
    return np.sqrt(np.bincount(A.rows, (A.values * columns[A.columns]) ** 2, len(A)))


def _diagonal(program: Program) -> Array:
    P = program.P
    return np.bincount(P.rows, P.values * (P.rows == P.columns), len(P)).astype(float)


def _sample(A: Linear) -> Array | slice:
    if len(A.values) <= _MAX_FITTED:
        return slice(None)
    shortest = np.minimum(np.bincount(A.rows)[A.rows], np.bincount(A.columns)[A.columns])
    return np.flatnonzero(np.random.default_rng(0).random(len(shortest)) * shortest < _SAMPLES)
