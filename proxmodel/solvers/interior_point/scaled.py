"""The cone programme in units in which its entries, and so its solution, are of about size 1.

With u = origin + Dũ and a map W that keeps the cones as they are, the engine gets
Ã = WAD, b̃ = W(A origin + b), and the objective over its own size ω.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from proxmodel.linalg.scaling import Units, fit_sizes
from proxmodel.linops import Array, Matrix
from proxmodel.solvers.interior_point.program import Program

_FARTHEST = 1e3  # a limit further off than this many sizes is scaled by its distance instead
_HORIZON = 1e6  # a limit beyond this many sizes is brought in to there, for this attempt
_SPREAD = 1e-4  # sizes taken from a point are at least this share of the largest, in fitted units
_MAX_FITTED = 100_000  # entries of A; of more, an even sample sets the sizes just as well


class Scaling(NamedTuple):
    """The sizes of the columns, the rows and the objective."""

    columns: Array
    rows: Array
    objective: float


def fitted_scaling(program: Program, origin: Array | None = None) -> Scaling:
    """Sizes from the data alone. The objective is one more row, and its root another."""
    A, cones, (first, second, share, count) = program.A, program.cones, program.units
    height, width = A.shape
    b, q = _seen_from(program, origin)
    curvature = program.P.diagonal()
    sloped, curved = np.flatnonzero(q), np.flatnonzero(curvature > 0)
    kept = _sample(A)
    entries = (
        np.concatenate([A.row[kept], np.repeat([height, height + 1], [len(sloped), len(curved)])]),
        np.concatenate([A.col[kept], sloped, curved]),
        np.concatenate([A.data[kept], q[sloped], np.sqrt(curvature[curved])]),
    )
    offset, is_slack = np.append(b, [0.0, 0.0]), np.zeros(height + 2, bool)
    limits = slice(cones.zeros, cones.zeros + cones.nonnegs)
    is_slack[limits] = b[limits] > 0
    own = np.append(first, [count, count + 1])
    other, shares = (
        own if second is first else np.append(second, own[-2:]),
        np.append(share, [1, 1]),
    )
    if len(sloped) and len(curved):
        # The root's unit is halfway between the objective's and that of a row that is just 1.
        own, shares = np.append(first, [count, count, count + 1]), np.append(share, [1, 0.5, 1])
        other = np.append(second, [count, count + 1, count + 1])
        offset, is_slack = np.append(offset, 1.0), np.append(is_slack, False)
    columns, rows = fit_sizes(
        entries, width, offset, is_slack, Units(own, other, shares, count + 2)
    )
    return _finished(program, np.exp(columns), np.exp(rows[:height]), b, q)


def scaling_at(program: Program, u: Array, before: Scaling) -> Scaling:
    """Sizes from a rough solution, for a second attempt where the data's own were far off."""
    A, size = program.A, np.abs(u / before.columns)
    columns = before.columns * np.maximum(size, _SPREAD * min(size.max(initial=0.0), 1.0) or 1.0)
    terms = np.sqrt(np.bincount(A.row, (A.data * columns[A.col]) ** 2, len(program.b)))
    terms = np.maximum(terms, np.abs(program.b))
    # Each unit takes the largest size among the rows that have it alone.
    units, logs = program.units, np.full(program.units.count, -np.inf)
    for unit, share in ((units.first, units.share), (units.second, 1 - units.share)):
        alone = (terms > 0) & ((share == 1) | (units.first == units.second))
        np.maximum.at(logs, unit[alone], np.log(terms[alone]))
    rows = np.exp(units.spread(np.where(logs > -np.inf, logs, 0.0)))
    return _finished(program, columns, rows, program.b, program.gradient(u))


def _finished(program: Program, columns: Array, rows: Array, b: Array, q: Array) -> Scaling:
    """The same with each linear row of norm 1, and with the size of the objective."""
    A, linear = program.A, program.cones.zeros + program.cones.nonnegs
    norms = np.sqrt(np.bincount(A.row, (A.data * columns[A.col]) ** 2, len(b)))[:linear]
    distances = np.where(
        norms > 0, np.minimum(np.abs(b[:linear]), _HORIZON * norms), abs(b[:linear])
    )
    norms = np.maximum(norms, distances / _FARTHEST)
    rows[:linear] = np.where(norms > 0, norms, 1.0)
    pushes = np.abs(q) * columns + program.P.diagonal() * columns**2
    pushes = pushes[pushes > 0]
    return Scaling(columns, rows, float(np.sqrt(np.mean(pushes**2))) if len(pushes) else 1.0)


def _sample(A: Matrix) -> Array | slice:
    if A.nnz <= _MAX_FITTED:
        return slice(None)
    shortest = np.minimum(np.bincount(A.row)[A.row], np.bincount(A.col)[A.col])
    return np.flatnonzero(np.random.default_rng(0).random(A.nnz) * shortest < 8)


def _seen_from(program: Program, origin: Array | None) -> tuple[Array, Array]:
    if origin is None:
        return program.b, program.q
    return program.b + program.A @ origin, program.gradient(origin)


class Scaled:
    """minimize qᵀũ + ½ ũᵀPũ subject to Aũ + b ∈ K, with plain second-order cones only."""

    def __init__(self, program: Program, scaling: Scaling, origin: Array | None = None) -> None:
        self.scaling, self.cones = scaling, program.cones
        (columns, rows, objective), A, P = scaling, program.A, program.P
        self._mixing = _mixing(program, rows)
        data = A.data * (columns[A.col] / rows[A.row])
        self.A = sp.csr_array((data, A.coords), A.shape)
        self.A = self.A if self._mixing is None else self._mixing @ self.A
        upper = P.row <= P.col
        data = (P.data * (columns[P.row] * (columns[P.col] / objective)))[upper]
        self.P = sp.csc_matrix((data, (P.row[upper], P.col[upper])), P.shape)
        self.load(program, origin)

    def load(self, program: Program, origin: Array | None = None) -> None:
        """Take the offsets and costs of a programme with the same matrices."""
        self.program, self.origin = program, origin
        b, q = _seen_from(program, origin)
        self.q, self.b = q * (self.scaling.columns / self.scaling.objective), b / self.scaling.rows
        self.b = self.b if self._mixing is None else self._mixing @ self.b
        limits = slice(self.cones.zeros, self.cones.zeros + self.cones.nonnegs)
        self._far = limits.start + np.flatnonzero(self.b[limits] > 2 * _FARTHEST)
        self.b[self._far] = _FARTHEST
        self._level = program.value(self.point(0 * q))

    def objective(self, scaled: float) -> float:
        """The problem's objective."""
        return self._level + scaled * self.scaling.objective

    def point(self, scaled: Array) -> Array:
        """u."""
        move = scaled * self.scaling.columns
        return move if self.origin is None else self.origin + move

    def duals(self, scaled: Array) -> Array:
        """The duals of the programme's own rows."""
        scaled = scaled if self._mixing is None else scaled @ self._mixing
        duals = scaled * (self.scaling.objective / self.scaling.rows)
        duals[self._far] = 0.0
        return duals


def _mixing(program: Program, rows: Array) -> Matrix | None:
    """The part of W that mixes rows, if any does.

    ‖z‖² ≤ ts is ‖(t − s, 2z)‖ ≤ t + s. And y exp(x/y) ≤ z keeps its shape when z is divided by k
    if x moves by −y log k.
    """
    t, x = program.cones.rotated, program.cones.exponential_rows
    if len(t) + len(x) == 0:
        return None
    every, diagonal, half = np.arange(len(rows)), np.ones(len(rows)), np.full(len(t), 0.5)
    diagonal[t], diagonal[t + 1] = 0.5, -0.5
    data = np.concatenate([diagonal, half, half, np.log(rows[x] / rows[x + 2])])
    where = np.concatenate([every, t, t + 1, x]), np.concatenate([every, t + 1, t, x + 1])
    return sp.csr_array((data, where), (len(rows),) * 2)
