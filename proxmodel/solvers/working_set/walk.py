"""Follow a Newton direction across a face, and hold each limit that it meets on the way.

Each limit corrects the direction by a Schur complement, so one factorisation serves the whole walk.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from proxmodel.linalg.cholesky import Cholesky
from proxmodel.linops import Array


class Limits(NamedTuple):
    """Where a face ends."""

    lower: Array
    upper: Array
    normals: Array | None = None  # dense rows a, with aᵀx constant
    pairs: tuple[Array, Array] | None = None  # entries i and j, with xᵢ ≥ xⱼ


def walk(factor: Cholesky, slope: Array, x: Array, limits: Limits) -> Array:
    """From x toward the minimiser of slopeᵀd + ½dᵀMd within the limits, for M's `factor`."""
    lower, upper, normals, pairs = limits
    size, count = len(x), 0
    max_pins = 10 + (size // 3 if pairs is None else size)
    # Rows are M⁻¹a for the constraints aᵀd = 0 so far, orthonormal in the inner product of M.
    basis = np.empty((max_pins + (0 if normals is None else len(normals)), size))
    direction = -factor.solve(slope)

    def constrain(normal: Array) -> None:
        nonlocal count, direction
        response = factor.solve(normal)
        response -= (basis[:count] @ normal) @ basis[:count]
        if (stiffness := float(response @ normal)) > 0:
            basis[count] = response / stiffness**0.5
            direction = direction - response * (float(direction @ normal) / stiffness)
            count += 1

    for normal in () if normals is None else normals:
        constrain(normal)
    held: list[int] = []  # entries, and after them pairs
    for _ in range(max_pins):
        limit = np.where(direction > 0, upper, lower)
        room = np.abs((limit - x) / direction)
        room[direction == 0] = np.inf
        if pairs is not None:
            closing = direction[pairs[1]] - direction[pairs[0]]
            gaps = np.maximum(x[pairs[0]] - x[pairs[1]], 0.0)
            room = np.append(room, np.where(closing > 0, gaps / closing, np.inf))
            room[held] = np.inf
        blocking = int(room.argmin())
        if not room[blocking] < 1:
            return x + direction
        x = np.minimum(np.maximum(x + room[blocking] * direction, lower), upper)
        direction *= 1 - room[blocking]
        normal = np.zeros(size)
        if pairs is not None and blocking >= size:
            normal[pairs[0][blocking - size]], normal[pairs[1][blocking - size]] = 1.0, -1.0
        else:
            x[blocking], normal[blocking] = limit[blocking], 1.0
        held.append(blocking)
        constrain(normal)
        direction[[entry for entry in held if entry < size]] = 0.0
    return x
