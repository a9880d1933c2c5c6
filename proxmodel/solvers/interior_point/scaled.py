"""The cone programme in units in which its entries, and so its solution, are of about size 1.

With u = Dũ and a map W that keeps the cones as they are, the engine gets Ã = WAD, b̃ = Wb, and
the objective over its own size.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from proxmodel.cones import Linear
from proxmodel.linops import Array, Matrix
from proxmodel.solvers.interior_point.program import Program
from proxmodel.solvers.interior_point.scaling import FARTHEST, Scaling

_MARGIN = 1e-10  # about what an engine leaves of a row's residual


class Scaled:
    """minimize qᵀũ + ½ ũᵀPũ subject to Aũ + b ∈ K, with plain second-order cones only."""

    def __init__(self, program: Program, scaling: Scaling) -> None:
        self.scaling, self.cones = scaling, program.cones
        (columns, rows, objective), A, P = scaling, program.A, program.P
        self._mixing = _mixing(program, rows)
        A = Linear(A.rows, A.columns, A.values * (columns[A.columns] / rows[A.rows]), A.offset)
        self.A = _compressed(A if self._mixing is None else self._mixing.of(A), program.width)
        values = P.values * columns[P.rows] * (columns[P.columns] / objective)
        self.P = _compressed(Linear(P.rows, P.columns, values, P.offset), program.width)
        # Where a sum must stay positive, no one variable can be put right afterwards.
        rotated = self.cones.rotated
        positive = np.concatenate([self.cones.exponential_rows + 2, rotated, rotated + 1])
        self._crowded = positive[np.bincount(A.rows, minlength=len(rows))[positive] > 1]
        self.load(program)

    def load(self, program: Program) -> None:
        """Take the offsets and costs of a programme with the same matrices."""
        self.program, (columns, rows, objective) = program, self.scaling
        self.q, self.b = program.q * (columns / objective), program.b / rows
        self.b[self._crowded] -= _MARGIN
        self.b = self.b if self._mixing is None else self._mixing.at(self.b)
        limits = self.cones.limits
        self._far = limits.start + np.flatnonzero(self.b[limits] > 2 * FARTHEST)
        self.b[self._far] = FARTHEST
        self._level = program.value(0 * self.q)

    @cached_property
    def lone_entries(self) -> Array:
        """For each row with exactly one entry, where that is in `A.data`; −1 for the others."""
        rows, places = self.A.indices, np.full(len(self.b), -1)
        places[rows] = np.arange(len(rows))
        return np.where(np.bincount(rows, minlength=len(places)) == 1, places, -1)

    def columns_of(self, places: Array) -> Array:
        """The columns of these entries of `A.data`."""
        return np.searchsorted(self.A.indptr, places, side="right") - 1

    def objective(self, scaled: float) -> float:
        """The problem's objective."""
        return self._level + scaled * self.scaling.objective

    def point(self, scaled: Array) -> Array:
        """u."""
        return scaled * self.scaling.columns

    def duals(self, scaled: Array) -> Array:
        """The duals of the programme's own rows."""
        scaled = scaled if self._mixing is None else self._mixing.pulled(scaled, len(scaled))
        duals = scaled * (self.scaling.objective / self.scaling.rows)
        duals[self._far] = 0.0
        return duals


def _compressed(rows: Linear, width: int) -> Matrix:
    if len(rows.values) == 0:
        return sp.csc_matrix((len(rows), width))
    matrix = sp.csc_matrix((rows.values, (rows.rows, rows.columns)), (len(rows), width))
    matrix.eliminate_zeros()
    return matrix


def _mixing(program: Program, rows: Array) -> Linear | None:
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
    return Linear(*where, data, np.zeros(len(rows)))
