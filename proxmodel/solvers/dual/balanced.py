"""The dual's g with a few equations beside it: one for each entry of x that has no curvature.

    φ(y) = g(y) + I(Fᵀy = total),     prox(v) = prox_g(v + U⁻¹Fν)

The multiplier ν is the root of a monotone map of few variables. At the optimum it holds those
entries of x: for a support vector machine, the equation is Σ labelᵢyᵢ = 0 and ν is the intercept.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from proxmodel.certify.tolerances import RESOLUTION
from proxmodel.composite import Face, Formula, Function
from proxmodel.linalg.cholesky import Cholesky
from proxmodel.linops import Array
from proxmodel.objective.separable import Separable

_NEWTON_STEPS, _SEARCH_STEPS, _FEW_STEPS = 30, 50, 8
_NOISE = 1e-10  # of their terms: equations that stop improving below this have met their rounding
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
        y, last = self.g.prox(v, u), np.inf
        for _ in range(_NEWTON_STEPS):
            excess, terms = normals @ y - self.total, magnitudes @ np.abs(y) + np.abs(self.total)
            miss = float(np.max(np.abs(excess) / terms, where=terms > 0, initial=0.0))
            if miss <= RESOLUTION or _NOISE > miss > last / 2:
                break
            matrix = self._jacobian_rows(v, u, y) @ (normals / np.sqrt(u)).T
            direction = -Cholesky(matrix + _SOFT**2 * stiffest, stiffest.diagonal()).solve(excess)
            move, start = direction @ rates, float(direction @ excess)
            slope = partial(self._slope, v, u, move, direction)
            least = -start / float(direction @ stiffest @ direction)
            found = _crossing(slope, start, least, _SEARCH_STEPS if miss > _NOISE else _FEW_STEPS)
            if found is None:  # nothing in the domain of g meets the equations, or all is noise
                break
            (share, y), last = found, miss
            v, nu = v + share * move, nu + share * direction
        return y, nu

    def _slope(
        self, v: Array, u: Array, move: Array, direction: Array, share: float
    ) -> tuple[float, Array]:
        y = self.g.prox(v + share * move, u)
        return float(direction @ (self.normals @ y - self.total)), y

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
    slope: Callable[[float], tuple[float, Array]], start: float, least: float, steps: int
) -> tuple[float, Array] | None:
    """Where a rising `slope` is near zero. It is `start` < 0 at 0, and still ≤ 0 at `least`."""
    (low, below), (high, above), share = (0.0, start), (np.inf, 0.0), 1.0
    for step in range(steps):
        value, y = slope(share)
        if abs(value) <= -start / 10:
            return share, y
        if value < 0:
            low, below = share, value
        else:
            high, above = share, value
        if high == np.inf:
            share *= 16
        elif high > 4 * max(low, least) > 0:
            share = (high * max(low, least)) ** 0.5
        else:  # the secant is exact on a linear piece, and bisection finds that piece
            share = (low + high) / 2 if step % 2 else low - below * (high - low) / (above - below)
    return None
