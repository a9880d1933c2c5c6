"""The pieces of a problem as the method of multipliers sees them.

Each piece h(Kx + c) with a prox is replaced by its Moreau envelope in a metric ρ, shifted by its
multiplier y. With p = prox_{h,ρ}(Kx + c + y/ρ), the envelope's slope is y + ρ(Kx + c − p), which
is a subgradient of h at p and the next multiplier. Its Hessian comes from the prox's Jacobian.
"""

from __future__ import annotations

import numpy as np

from proxmodel.linops import Array, Symmetric
from proxmodel.objective.pieces import Piece


class Envelope:
    """A piece with its multiplier and penalty. A plain smooth piece has no multiplier."""

    def __init__(self, piece: Piece, sizes: Array) -> None:
        self.piece, self.sizes = piece, sizes  # typical of each row
        self.function, self.operator, self.offset = piece.function, piece.operator, piece.offset
        self.multiplier = None if piece.is_plain else np.zeros(len(sizes))
        self.penalty = np.ones(len(sizes))  # ρ
        self.dual: Array | None = None  # the slope that Newton's method expects, kept in its range
        self._anchor: Array | None = None

    def respond(self, z: Array) -> tuple[Array, Array]:
        """The slope at z, and the point at which that is a subgradient of the function."""
        if self.multiplier is None:
            return self.function.gradient(z), z
        shifted = z + self.multiplier / self.penalty
        anchor = self._anchor = self.function.prox_near(shifted, self.penalty, self._anchor)
        return self.penalty * (shifted - anchor), anchor

    def hessian(self, z: Array, anchor: Array) -> Symmetric:
        """The derivative of the slope."""
        if self.multiplier is None:
            return self.function.hessian(z)
        shifted = z + self.multiplier / self.penalty
        if self.dual is None:
            jacobian = self.function.prox_jacobian(shifted, self.penalty, anchor)
        else:
            jacobian = self.function.secant_jacobian(shifted, self.penalty, anchor, self.dual)
        return jacobian.complement().congruent(np.sqrt(self.penalty))
