"""Symmetric matrices in the forms that Hessians and the Jacobians of proxes take."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from proxmodel.linops.base import Array, Matrix, dense, scale_columns, scale_rows


class Symmetric:
    """A symmetric matrix H."""

    size: int
    has_blocks = True  # whether `block` costs much less than a product for each row
    # Builds an approximate H⁻¹ that is much better than a diagonal one, if there is any.
    preconditioner: Callable[[], Callable[[Array], Array]] | None = None

    def apply(self, v: Array) -> Array:
        """Hv."""
        raise NotImplementedError

    def diagonal(self) -> Array:
        """The diagonal of H, or an estimate of it."""
        raise NotImplementedError

    def matrix(self) -> Matrix:
        """H, dense or sparse."""
        return np.column_stack([self.apply(unit) for unit in np.eye(self.size)])

    def block(self, index: Array) -> Array:
        """H[index][:, index], dense."""
        return dense(self.matrix()[np.ix_(index, index)])

    def principal(self, index: Array) -> Symmetric:
        """H[index][:, index] for sorted `index`, by its products."""
        if len(index) == self.size:
            return self

        def product(v: Array) -> Array:
            full = np.zeros(self.size)
            full[index] = v
            return self.apply(full)[index]

        return Implicit(product, self.diagonal()[index])

    def congruent(self, scale: Array) -> Symmetric:
        """diag(scale) H diag(scale)."""
        return Implicit(lambda v: scale * self.apply(scale * v), scale**2 * self.diagonal())

    def damped(self, damping: float) -> Symmetric:
        """For a Hessian that hides its rows: with their least curvature raised by this factor."""
        return self

    def complement(self) -> Symmetric:
        """I − H."""
        return Implicit(lambda v: v - self.apply(v), 1 - self.diagonal())

    def resolvent(self, u: Array) -> Symmetric:
        """(I + U^-½ H U^-½)⁻¹ for U = diag(u). By default, an estimate from H's diagonal."""
        return Diagonal(u / (u + self.diagonal()))


class Diagonal(Symmetric):
    """diag(d)."""

    def __init__(self, d: Array) -> None:
        self.d, self.size = d, len(d)

    def apply(self, v: Array) -> Array:
        return self.d * v

    def diagonal(self) -> Array:
        return self.d

    def matrix(self) -> Matrix:
        return sp.diags_array(self.d, format="csr")

    def block(self, index: Array) -> Array:
        return np.diag(self.d[index])

    def congruent(self, scale: Array) -> Symmetric:
        return Diagonal(self.d * scale**2)

    def complement(self) -> Symmetric:
        return Diagonal(1 - self.d)


class BlockRankOne(Symmetric):
    """diag(d) + Σⱼ cⱼ wⱼwⱼᵀ, where wⱼ is w on the entries labelled j and zero elsewhere."""

    def __init__(self, d: Array, w: Array, labels: Array, c: Array) -> None:
        self.d, self.w, self.labels, self.c, self.size = d, w, labels, c, len(d)

    def apply(self, v: Array) -> Array:
        along = self.c * np.bincount(self.labels, self.w * v, len(self.c))
        return self.d * v + self.w * along[self.labels]

    def diagonal(self) -> Array:
        return self.d + self.c[self.labels] * self.w**2

    def vectors(self) -> Matrix:
        """The sparse matrix whose row j is wⱼ, or zero where cⱼ is."""
        used = np.flatnonzero((self.w != 0) & (self.c[self.labels] != 0))
        shape = (len(self.c), self.size)
        return sp.csr_array((self.w[used], (self.labels[used], used)), shape=shape)

    def matrix(self) -> Matrix:
        vectors = self.vectors()
        return (sp.diags_array(self.d) + vectors.T @ scale_rows(vectors, self.c)).tocsr()

    def block(self, index: Array) -> Array:
        w, labels = self.w[index], self.labels[index]
        if len(index) > 300 and len(self.c) > 10:
            return BlockRankOne(self.d[index], w, labels, self.c).matrix().toarray()
        out = np.outer(w * self.c[labels], w) * (labels[:, None] == labels)
        out.flat[:: len(index) + 1] += self.d[index]
        return out

    def congruent(self, scale: Array) -> Symmetric:
        return BlockRankOne(self.d * scale**2, self.w * scale, self.labels, self.c)

    def complement(self) -> Symmetric:
        return BlockRankOne(1 - self.d, self.w, self.labels, -self.c)

    def resolvent(self, u: Array) -> Symmetric:
        # By Sherman-Morrison, on each block.
        d, w = u / (u + self.d), self.w / np.sqrt(u)
        bottom = 1 + self.c * np.bincount(self.labels, d * w * w, len(self.c))
        c = np.divide(-self.c, bottom, out=np.zeros(len(bottom)), where=bottom > 0)
        return BlockRankOne(d, d * w, self.labels, c)


class Explicit(Symmetric):
    """weight · M, for a dense or sparse symmetric M that is held by reference."""

    def __init__(self, array: Matrix, weight: float = 1.0) -> None:
        self.array, self.weight, self.size = array, weight, array.shape[0]

    def apply(self, v: Array) -> Array:
        if self.array.dtype == v.dtype:
            return self.weight * (self.array @ v)
        # A single-precision matrix stays so. Scaling v keeps it within that range.
        size = float(np.abs(v).max()) or 1.0
        return (self.array @ (v / size).astype(self.array.dtype)) * np.float64(self.weight * size)

    def diagonal(self) -> Array:
        return np.float64(self.weight) * self.array.diagonal()

    def matrix(self) -> Matrix:
        return self.array if self.weight == 1 else self.weight * self.array

    def block(self, index: Array) -> Array:
        is_whole = len(index) == self.size and np.array_equal(index, np.arange(self.size))
        if is_whole and isinstance(self.array, np.ndarray):
            return self.weight * (self.array.T if self.array.flags.f_contiguous else self.array)
        block = dense(
            self.array[index][:, index]
            if sp.issparse(self.array)
            else self.array[index].take(index, axis=1)
        )
        block *= self.weight
        return block

    def congruent(self, scale: Array) -> Symmetric:
        return Explicit(scale_columns(scale_rows(self.array, scale), scale), self.weight)

    def complement(self) -> Symmetric:
        identity = np.eye if isinstance(self.array, np.ndarray) else sp.eye_array
        return Explicit(identity(self.size) - self.matrix())


class Implicit(Symmetric):
    """A matrix known by its products and an estimate of its diagonal."""

    has_blocks = False

    def __init__(self, product: Callable[[Array], Array], diagonal: Array) -> None:
        self._product, self._diagonal, self.size = product, diagonal, len(diagonal)

    def apply(self, v: Array) -> Array:
        return self._product(v)

    def diagonal(self) -> Array:
        return self._diagonal

    def block(self, index: Array) -> Array:
        out = np.empty((len(index), len(index)))
        for position, entry in enumerate(index):
            unit = np.zeros(self.size)
            unit[entry] = 1.0
            out[position] = self.apply(unit)[index]
        return out
