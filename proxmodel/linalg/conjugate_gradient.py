"""Preconditioned conjugate gradients, with a stopping test that no scaling of x changes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from proxmodel.linops import Array


def conjugate_gradient(
    product: Callable[[Array], Array],
    rhs: Array,
    precondition: Callable[[Array], Array],
    share: float,
    max_steps: int,
) -> tuple[Array, int]:
    """x with Mx ≈ rhs, and the steps taken: one more than `max_steps` if they were too few.

    The residual falls to `share` of its start in the preconditioner's norm. SciPy's `cg` can only
    measure the Euclidean norm, which depends on the units of x.
    """
    x, residual = np.zeros(len(rhs)), rhs
    direction = precondition(residual)
    energy = float(residual @ direction)
    target = share**2 * energy
    for step in range(1, max_steps + 1):
        image = product(direction)
        curvature = float(direction @ image)
        if not (curvature > 0 and energy > 0):
            return (x if step > 1 else direction), step
        x = x + (energy / curvature) * direction
        residual = residual - (energy / curvature) * image
        preconditioned = precondition(residual)
        energy, before = float(residual @ preconditioned), energy
        if energy <= target:
            return x, step
        direction = preconditioned + (energy / before) * direction
    return x, max_steps + 1
