"""The optimality conditions, linearised at the solution.

A term φ(z) with the multiplier y has dz = K dx + shift, and Σ Kᵀdy balances a given force. If φ is
smooth, dy = H dz. Otherwise z = prox(z + y/u), and so with J, the Jacobian of that prox,

    (I − J) U^½ dz = J U^-½ dy.

A row on which J is 1 is slack, and drops out. One on which J is 0 is held at a kink, and if it
reads one entry of x it pins that entry. What is left goes to `saddle.py`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from proxmodel.derivatives.saddle import Joint, Spring, saddle_solver
from proxmodel.linops import Array, Coordinates, Gather, LinOp, Symmetric
from proxmodel.linops.symmetric import BlockRankOne, Diagonal, Explicit


class Response(NamedTuple):
    """The solution of the linearised conditions."""

    dx: Array
    dy: list[Array]  # of the springs, and then the joints
    is_exact: bool  # False if they have none, and this is the nearest in least squares


class _Pins(NamedTuple):
    """The rows of a joint that each hold coefficient · x[entry] at a kink."""

    rows: Array
    entries: Array
    coefficients: Array


class System:
    """The conditions for smooth terms, which are `springs`, and the others, which are `joints`."""

    def __init__(self, size: int, springs: Sequence[Spring], joints: Sequence[Joint]) -> None:
        self.size, self._springs, self._joints = size, springs, joints
        self._pins, self._rows, self._grip = [], [], np.zeros(size)
        for joint in joints:
            pins, rows = _sort_rows(joint)
            self._grip += np.bincount(pins.entries, pins.coefficients**2, size)
            self._pins.append(pins)
            self._rows.append(rows)
        self.free = np.flatnonzero(self._grip == 0)
        self._solver = saddle_solver(self.free, springs, joints, self._rows)

    def solve(self, force: Array, shifts: Sequence[Array] | None = None) -> Response:
        """The response to a force on x, and to a shift of each spring's and joint's argument."""
        springs, joints, count = self._springs, self._joints, len(self._springs)
        terms: list[Spring | Joint] = [*springs, *joints]
        shifts = shifts or [np.zeros(term.operator.shape[0]) for term in terms]
        dx = np.zeros(self.size)
        for pins, shift in zip(self._pins, shifts[count:], strict=True):
            dx -= np.bincount(pins.entries, self._shares(pins) * shift[pins.rows], self.size)

        def moves() -> list[Array]:
            return [t.operator.matvec(dx) + shift for t, shift in zip(terms, shifts, strict=True)]

        def unbalanced(dy: Sequence[Array]) -> Array:
            return force - sum(t.operator.rmatvec(y) for t, y in zip(terms, dy, strict=False))

        dz = moves()
        pulls = [spring.hessian.apply(z) for spring, z in zip(springs, dz, strict=False)]
        gaps = [z[rows, None] for z, rows in zip(dz[count:], self._rows, strict=True)]
        move, reactions, is_exact = self._solver.solve(unbalanced(pulls)[self.free, None], gaps)
        dx[self.free] = move[:, 0]
        dy = [spring.hessian.apply(z) for spring, z in zip(springs, moves(), strict=False)]
        for joint, rows, reaction in zip(joints, self._rows, reactions, strict=True):
            dy.append(np.zeros(len(joint.metric)))
            dy[-1][rows] = reaction[:, 0]
        left = unbalanced(dy)
        for pins, y in zip(self._pins, dy[count:], strict=True):
            y[pins.rows] = self._shares(pins) * left[pins.entries]
        return Response(dx + 0.0, dy, is_exact)

    def free_moves(self, forces: Array) -> Array:
        """dx on the `free` entries, for each column of forces on them."""
        gaps = [np.zeros((len(rows), forces.shape[1])) for rows in self._rows]
        return self._solver.solve(forces, gaps)[0]

    def _shares(self, pins: _Pins) -> Array:
        """Rows that pin one entry together share its move and its force, in least squares."""
        return pins.coefficients / self._grip[pins.entries]


def _sort_rows(joint: Joint) -> tuple[_Pins, Array]:
    """The joint's pins, and the rows that are neither pins nor slack."""
    is_live, is_held = joint.metric > 0, np.zeros(len(joint.metric), bool)
    if _has_exact_diagonal(joint.jacobian):
        diagonal = joint.jacobian.diagonal()
        is_live &= diagonal != 1
        is_held = is_live & (diagonal == 0)
    rows, entries, coefficients = _lone_entries(joint.operator)
    pins = _Pins(*(array[is_held[rows]] for array in (rows, entries, coefficients)))
    is_live[pins.rows] = False
    return pins, np.flatnonzero(is_live)


def _has_exact_diagonal(matrix: Symmetric) -> bool:
    return isinstance(matrix, Diagonal | BlockRankOne | Explicit)


def _lone_entries(operator: LinOp) -> tuple[Array, Array, Array]:
    """The triplets of the rows that read one entry. Data is not searched for them."""
    if not isinstance(operator, Gather | Coordinates) and operator.entries > 2 * sum(
        operator.shape
    ):
        return np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0)
    rows, entries, values = operator.triplets()
    counts = np.bincount(rows, values != 0, operator.shape[0])
    is_lone = (counts[rows] == 1) & (values != 0)
    return rows[is_lone], entries[is_lone], values[is_lone]
