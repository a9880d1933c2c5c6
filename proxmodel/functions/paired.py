"""A spectral function of a matrix [[A, −B], [B, A]], as a function of the entries of A and B."""

from __future__ import annotations

import numpy as np

from proxmodel.composite import Function
from proxmodel.functions.piecewise import Piecewise
from proxmodel.functions.spectral import Spectral, Triangle
from proxmodel.linops import Array, Gather, Implicit, Symmetric


class Paired(Triangle):
    """φ(unfold z), for an isometry `unfold` onto all such matrices, or all the symmetric ones.

    They are the matrices that a certain rotation of both sides leaves as they are. A spectral
    function does not notice a rotation, so the prox of one of them is again one.
    """

    def __init__(self, inner: Spectral, unfold: Gather) -> None:
        self.inner, self.unfold, self.size = inner, unfold, unfold.shape[1]
        self.labels = self.ties = np.zeros(self.size, np.intp)
        self.name, self.formula, self.prox_formula = inner.name, inner.formula, inner.prox_formula
        self.is_indicator, self.is_homogeneous = inner.is_indicator, inner.is_homogeneous
        self.minimum = inner.minimum

    @staticmethod
    def spans(shape: tuple[int, int], index: Array, signs: Array) -> bool:
        """Whether entries that read `index` of z, times `signs`, make up one of those spaces."""
        if shape[0] % 2 or shape[1] % 2:
            return False
        reads = ((index + 1) * signs).reshape(shape)
        (a, minus_b), (b, again) = (np.hsplit(half, 2) for half in np.vsplit(reads, 2))
        if not (np.array_equal(a, again) and np.array_equal(b, -minus_b)):
            return False
        free = len(np.unique(index[signs != 0]))
        return free == 2 * a.size or (free == a.size and np.array_equal(reads, reads.T))

    def scaled(self, weight: float) -> Paired:
        return Paired(self.inner.scaled(weight), self.unfold)

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> Symmetric:
        unfold = self.unfold
        full = self.inner.prox_jacobian(unfold.matvec(v), u[unfold.index], unfold.matvec(p))
        estimate = unfold.column_squares(full.diagonal())
        return Implicit(lambda h: unfold.rmatvec(full.apply(unfold.matvec(h))), estimate)

    def domain(self) -> Function | None:
        domain = self.inner.domain()
        return Paired(domain, self.unfold) if isinstance(domain, Spectral) else None

    def recession(self) -> Function | None:
        recession = self.inner.recession()
        if isinstance(recession, Spectral):
            return Paired(recession, self.unfold)
        return recession and Piecewise.box(self.size, 0.0, 0.0)
