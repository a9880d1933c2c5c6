"""The dual's g with a few equations beside it: one for each entry of x that has no curvature.

    φ(y) = g(y) + I(Fᵀy = total),     prox(v) = prox_g(v + U⁻¹Fν)

The multiplier ν is the root of a monotone map of few variables. At the optimum it holds those
entries of x: for a support vector machine, the equation is Σ labelᵢyᵢ = 0 and ν is the intercept.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from proxmodel.certify.tolerances import EPSILON, RESOLUTION
from proxmodel.composite import Face, Formula, Function
from proxmodel.linalg.cholesky import Cholesky
from proxmodel.linops import Array
from proxmodel.objective.separable import Separable

_NEWTON_STEPS, _SEARCH_STEPS = 30, 60
_SOFT = 1e-6  # the share of its stiffness that a resting entry keeps in Newton's matrix


class Balanced(Function):
    """`normals` has the columns of F as its rows."""

    name = "conjugates, with an equation for each entry without curvature"
    formula = Formula("h*(z) + I(Fᵀz = b)", r"h^*(z) + I(F^\top z = b)")
    has_prox = True

    def __init__(self, g: Separable, normals: Array, total: Array) -> None:
        self.g, self.normals, self.total, self.size = g, normals, total, g.size
        self.labels, self.ties = np.zeros(g.size, np.intp), g.ties
        self.has_faces, self.minimum = g.has_faces, g.minimum

    def values(self, z: Array) -> Array:
        return np.array([self.g.value(z)])

    def prox(self, v: Array, u: Array) -> Array:
        return self.solve(v, u)[0]

    def solve(self, v: Array, u: Array, guess: Array | None = None) -> tuple[Array, Array]:
        """The prox, and ν."""
        normals, rates, magnitudes = self.normals, self.normals / u, np.abs(self.normals)
        nu = np.zeros(len(normals)) if guess is None else guess
        v, stiffest = v + nu @ rates, rates @ normals.T
        stiffest += np.diag(stiffest.diagonal() == 0)
        y = self.g.prox(v, u)
        for _ in range(_NEWTON_STEPS):
            excess = normals @ y - self.total
            if not (np.abs(excess) > RESOLUTION * (magnitudes @ np.abs(y))).any():
                break
            matrix = self._jacobian_rows(v, u, y) @ (normals / np.sqrt(u)).T
            direction = -Cholesky(matrix + _SOFT**2 * stiffest, stiffest.diagonal()).solve(excess)
            move, pull = direction @ rates, direction @ normals
            least = -float(direction @ excess) / float(direction @ stiffest @ direction)

            def slope(share: float) -> tuple[float, Array]:
                trial = self.g.prox(v + share * move, u)  # noqa: B023
                return float(pull @ trial - direction @ self.total), trial  # noqa: B023

            share, trial = _crossing(slope, float(direction @ excess), least)
            if np.array_equal(trial, y):
                break
            v, nu, y = v + share * move, nu + share * direction, trial
        return y, nu

    def _jacobian_rows(self, v: Array, u: Array, y: Array) -> Array:
        rows = self.normals / np.sqrt(u)
        for block in self.g.blocks:
            where = block.where
            jacobian = block.function.prox_jacobian(v[where], u[where], y[where])
            rows[:, where] = [jacobian.apply(row) for row in rows[:, where]]
        return rows

    def domain(self) -> Balanced:
        return Balanced(self.g.domain, self.normals, self.total)

    def violation(self, z: Array, w: Array) -> Array:
        face = self.g.face(z)
        free = self.normals[:, face.free]
        sizes = np.linalg.norm(free, axis=1)
        if sizes.all():
            nu = np.linalg.lstsq(free.T / sizes, (face.gradient - w)[face.free])[0] / sizes
        else:  # at a vertex, the entries only bound ν, and a short step finds a value
            u = np.full(self.size, (np.abs(w).max() or 1.0) / (_SOFT * np.abs(z).max() or 1.0))
            nu = self.solve(z + w / u, u)[1]
        return self.g.violation(z, w + nu @ self.normals)

    def free(self, z: Array) -> Array:
        return self.g.free(z)

    def face(self, z: Array) -> Face:
        face = self.g.face(z)
        rows = self.normals if face.normals is None else np.vstack([self.normals, face.normals])
        return face._replace(normals=rows)

    def restrict(self, entries: Array, z: Array | None = None) -> Balanced:
        assert z is not None
        normals = self.normals[:, entries]  # z meets the equations, and the others stay
        return Balanced(self.g.restrict(entries, z), normals, normals @ z[entries])


def _crossing(
    slope: Callable[[float], tuple[float, Array]], start: float, least: float
) -> tuple[float, Array]:
    """Where a rising `slope` is near zero. It is `start` < 0 at 0, and still ≤ 0 at `least`."""
    low, high, share = (0.0, start), (np.inf, 0.0), 1.0
    for step in range(_SEARCH_STEPS):
        value, y = slope(share)
        if abs(value) <= -start / 10 or high[0] - low[0] <= EPSILON * share:
            break
        low, high = ((share, value), high) if value < 0 else (low, (share, value))
        bottom = max(low[0], least)
        if step == _SEARCH_STEPS - 1:
            break
        if high[0] == np.inf:
            share *= 4
        elif high[0] > 4 * bottom > 0:
            share = (high[0] * bottom) ** 0.5
        elif step % 2:
            share = (low[0] + high[0]) / 2
        else:
            share = low[0] - low[1] * (high[0] - low[0]) / (high[1] - low[1])
    return share, y
