"""Functions of a matrix's singular values or eigenvalues: φ(Z) = ψ(spectrum of Z).

In a metric that is constant on Z, the prox keeps the vectors and applies the prox of ψ to the
spectrum. Its Jacobian multiplies by divided differences of that map, in the same basis.
"""

from __future__ import annotations

from copy import copy
from typing import Any, Self

import numpy as np

from proxmodel.composite import Formula, Function
from proxmodel.cones import ConeBuilder, Linear
from proxmodel.functions.logarithmic import NegLog
from proxmodel.functions.order import L1Ball, MaxAbs, SumLargest
from proxmodel.functions.piecewise import Piecewise
from proxmodel.linalg.graded import graded_eigh
from proxmodel.linalg.partial_svd import leading_triplets, singular_values
from proxmodel.linops import Array, Gather, Implicit, Symmetric

_TIED = 1e-13  # of the widest gap in a spectrum: a decomposition cannot tell a smaller from none
_SINGULAR = "P diag({}) Qᵀ, for V = P diag(σ) Qᵀ"
_SINGULAR_LATEX = r"P \operatorname{{diag}}({}) Q^\top,\ V = P \operatorname{{diag}}(\sigma) Q^\top"
_EIGEN = "Q diag({}) Qᵀ, for V = Q diag(λ) Qᵀ"
_EIGEN_LATEX = r"Q \operatorname{{diag}}({}) Q^\top,\ V = Q \operatorname{{diag}}(\lambda) Q^\top"


class Spectral(Function):
    """ψ of a spectrum, for a ψ that treats all its entries alike."""

    has_prox = True

    def __init__(self, shape: tuple[int, int], inner: Function) -> None:
        self.shape, self.inner, self.size = shape, inner, shape[0] * shape[1]
        self.labels = self.ties = np.zeros(self.size, np.intp)
        self.is_indicator, self.is_homogeneous = inner.is_indicator, inner.is_homogeneous

    @property
    def minimum(self) -> float:  # type: ignore[override]
        return self.inner.minimum

    def spectrum(self, z: Array) -> Array:
        """The values that ψ is applied to."""
        raise NotImplementedError

    def values(self, z: Array) -> Array:
        if self.is_indicator:
            return np.zeros(1)
        return np.array([self.inner.value(self.spectrum(z)) if np.isfinite(z).all() else np.inf])

    def scaled(self, weight: float) -> Self:
        twin = copy(self)
        twin.inner = self.inner.scaled(weight)
        return twin

    def conjugate(self, s: Array) -> float:
        return 0.0 if self.is_homogeneous else self.inner.conjugate(self.spectrum(s))

    def _shrink(self, spectrum: Array, u: Array) -> Array:
        whole = np.append(spectrum, np.zeros(self.inner.size - len(spectrum)))
        return self.inner.prox(whole, np.full(len(whole), u[0]))[: len(spectrum)]

    def _derivatives(self, spectrum: Array, u: Array) -> tuple[Array, Any, Array]:
        """The new spectrum, its Jacobian, and its divided differences."""
        shrunk = self._shrink(spectrum, u)
        jacobian: Any = self.inner.prox_jacobian(spectrum, np.full(len(spectrum), u[0]), shrunk)
        gaps = np.subtract.outer(spectrum, spectrum)
        return shrunk, jacobian, _quotient(np.subtract.outer(shrunk, shrunk), gaps, jacobian.d)


def _quotient(top: Array, bottom: Array, limit: Array) -> Array:
    """top / bottom in [0, 1], and its limit where the bottom is lost in rounding."""
    apart = np.abs(bottom) > _TIED * np.abs(bottom).max()
    tied = np.add.outer(limit, limit) / 2 if top.ndim == 2 else limit.copy()
    return np.clip(np.divide(top, bottom, out=tied, where=apart), 0.0, 1.0)


class OfSingularValues(Spectral):
    """ψ(σ(Z)), for a ψ that ignores signs too."""

    def spectrum(self, z: Array) -> Array:
        return singular_values(z.reshape(self.shape))

    def _triplets(self, v: Array, u: Array) -> tuple[Array, Array, Array]:
        """The decomposition, perhaps without some singular values that the prox sets to zero."""
        if not (isinstance(self, NuclearNorm) or isinstance(self.inner, L1Ball)):
            return np.linalg.svd(v.reshape(self.shape), full_matrices=False)
        # Both proxes take one amount off every singular value.
        return leading_triplets(v.reshape(self.shape), lambda s: s[0] - self._shrink(s, u)[0])

    def prox(self, v: Array, u: Array) -> Array:
        if not np.isfinite(v).all():
            return np.full(self.size, np.nan)
        left, sigma, right = self._triplets(v, u)
        shrunk = self._shrink(sigma, u)
        kept = shrunk != 0
        if len(sigma) == self.inner.size and (shrunk == sigma).all():
            return v
        return ((left[:, kept] * shrunk[kept]) @ right[kept]).ravel()

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> Symmetric:
        def tall(z: Array) -> Array:
            matrix = z.reshape(self.shape)
            return matrix if self.shape[0] >= self.shape[1] else matrix.T

        def flat(matrix: Array) -> Array:
            return (matrix if self.shape[0] >= self.shape[1] else matrix.T).ravel()

        left, sigma, right = np.linalg.svd(tall(v), full_matrices=False)
        shrunk, jacobian, even = self._derivatives(sigma, u)
        odd = _quotient(np.add.outer(shrunk, shrunk), np.add.outer(sigma, sigma), jacobian.d)
        outside = _quotient(shrunk, sigma, jacobian.d)

        def product(h: Array) -> Array:
            turned = tall(h) @ right.T
            core = left.T @ turned
            image = even * (core + core.T) / 2 + odd * (core - core.T) / 2
            np.fill_diagonal(image, jacobian.apply(core.diagonal()))
            return flat((left @ (image - core * outside) + turned * outside) @ right)

        spare = np.maximum(1 - (left**2).sum(1, keepdims=True), 0.0)
        return Implicit(product, flat((left**2 @ (even + odd) / 2 + spare * outside) @ right**2))

    def recession(self) -> Function:
        return self if self.is_homogeneous else Piecewise.box(self.size, 0.0, 0.0)


class OfEigenvalues(Spectral):
    """ψ(λ((Z + Zᵀ)/2)). The skew part of Z is free."""

    def __init__(self, n: int, inner: Function) -> None:
        super().__init__((n, n), inner)

    def _symmetric(self, z: Array) -> Array:
        matrix = z.reshape(self.shape)
        return (matrix + matrix.T) / 2

    def spectrum(self, z: Array) -> Array:
        return np.linalg.eigvalsh(self._symmetric(z))

    def prox(self, v: Array, u: Array) -> Array:
        if not np.isfinite(v).all():
            return np.full(self.size, np.nan)
        symmetric = self._symmetric(v)
        spectrum, vectors = graded_eigh(symmetric)
        shrunk = self._shrink(spectrum, u)
        if (shrunk == spectrum).all():
            return v
        return (
            self._symmetric((vectors * shrunk) @ vectors.T) + (v.reshape(self.shape) - symmetric)
        ).ravel()

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> Symmetric:
        spectrum, vectors = graded_eigh(self._symmetric(v))
        _, jacobian, divided = self._derivatives(spectrum, u)

        def product(h: Array) -> Array:
            symmetric = self._symmetric(h)
            core = vectors.T @ symmetric @ vectors
            image = divided * core
            np.fill_diagonal(image, jacobian.apply(core.diagonal()))
            return (vectors @ image @ vectors.T - symmetric).ravel() + h

        estimate = vectors**2 @ divided @ vectors.T**2
        return Implicit(
            product, np.where(np.eye(len(spectrum)), estimate, (1 + estimate) / 2).ravel()
        )

    def _of(self, inner: Function | None) -> Function | None:
        return self if inner is self.inner else inner and OfEigenvalues(self.shape[0], inner)

    def domain(self) -> Function | None:
        return self if self.is_indicator else self._of(self.inner.domain())

    def recession(self) -> Function | None:
        return self._of(self.inner.recession())


def _one_block(size: int) -> Array:
    return np.zeros(size, np.intp)


def _weight(inner: Function) -> float:
    """The factor on a homogeneous ψ, which is its value at the first unit vector."""
    return inner.value(np.eye(1, inner.size)[0])


def _nuclear_bound(cones: ConeBuilder, z: Linear, shape: tuple[int, int]) -> Linear:
    """(tr U + tr V)/2 with [[U, Z], [Zᵀ, V]] ⪰ 0."""
    left, right = map(cones.symmetric, shape)
    cones.semidefinite_blocks(left, z, right)
    return (left[:: shape[0] + 1].sum() + right[:: shape[1] + 1].sum()) * 0.5


def _spectral_bound(cones: ConeBuilder, z: Linear, shape: tuple[int, int]) -> Linear:
    """t with [[tI, Z], [Zᵀ, tI]] ⪰ 0."""
    t = cones.variables(1)
    cones.semidefinite_blocks(t * np.eye(shape[0]).ravel(), z, t * np.eye(shape[1]).ravel())
    return t


class NuclearNorm(OfSingularValues):
    """weight · Σ σᵢ(Z)."""

    name = "nuclear norm"
    formula = Formula("λ Σ σᵢ(Z)", r"\lambda \|Z\|_*")
    prox_formula = Formula(
        _SINGULAR.format("max(σ − λ/u, 0)"), _SINGULAR_LATEX.format(r"(\sigma - \lambda/u)_+")
    )

    def __init__(self, shape: tuple[int, int], weight: float = 1.0) -> None:
        super().__init__(shape, Piecewise.kinked(min(shape), -weight, weight))

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        return _nuclear_bound(cones, z, self.shape) * _weight(self.inner)


class SpectralNorm(OfSingularValues):
    """weight · σ₁(Z)."""

    name = "spectral norm"
    formula = Formula("λ σ₁(Z)", r"\lambda \sigma_1(Z)")
    prox_formula = Formula(
        _SINGULAR.format("min(σ, ν)"), _SINGULAR_LATEX.format(r"\min(\sigma, \nu)")
    )

    def __init__(self, shape: tuple[int, int], weight: float = 1.0) -> None:
        super().__init__(shape, MaxAbs(_one_block(min(shape)), weight))

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        return _spectral_bound(cones, z, self.shape) * _weight(self.inner)


class SpectralBall(OfSingularValues):
    """The indicator of σ₁(Z) ≤ radius, or of Σ σᵢ(Z) ≤ radius if `nuclear`."""

    def __init__(self, shape: tuple[int, int], radius: float, nuclear: bool = False) -> None:
        rank, self.radii = min(shape), np.array([radius], float)
        if nuclear:
            super().__init__(shape, L1Ball(_one_block(rank), radius))
            self.name = "nuclear-norm ball"
            self.formula = Formula("I(Σ σᵢ(Z) ≤ r)", r"I(\|Z\|_* \le r)")
            text, latex = "max(σ − ν, 0)", r"(\sigma - \nu)_+"
        else:
            super().__init__(shape, Piecewise.box(rank, -radius, radius))
            self.name = "spectral-norm ball"
            self.formula = Formula("I(σ₁(Z) ≤ r)", r"I(\sigma_1(Z) \le r)")
            text, latex = "min(σ, r)", r"\min(\sigma, r)"
        self.prox_formula = Formula(_SINGULAR.format(text), _SINGULAR_LATEX.format(latex))

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        bound = _nuclear_bound if isinstance(self.inner, L1Ball) else _spectral_bound
        cones.between(-np.inf, bound(cones, z, self.shape), self.radii)
        return Linear.constant(1)


class LargestEigenvalue(OfEigenvalues):
    """weight · λ₁(Z)."""

    name = "largest eigenvalue"
    formula = Formula("w λ₁(Z)", r"w \lambda_{\max}(Z)")
    prox_formula = Formula(_EIGEN.format("min(λ, ν)"), _EIGEN_LATEX.format(r"\min(\lambda, \nu)"))

    def __init__(self, n: int, weight: float = 1.0) -> None:
        super().__init__(n, SumLargest(_one_block(n), weight, 1.0))

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        t = cones.variables(1)
        cones.semidefinite(t * np.eye(self.shape[0]).ravel() - z)
        return t * _weight(self.inner)


class SemidefiniteCone(OfEigenvalues):
    """The indicator of Z ⪰ 0."""

    name = "semidefinite cone"
    formula = Formula("I(Z ⪰ 0)", r"I(Z \succeq 0)")
    prox_formula = Formula(_EIGEN.format("max(λ, 0)"), _EIGEN_LATEX.format(r"\lambda_+"))

    def __init__(self, n: int) -> None:
        super().__init__(n, Piecewise.box(n, 0.0, np.inf))

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        cones.semidefinite(z)
        return Linear.constant(1)


class NegLogDet(OfEigenvalues):
    """−weight · log det Z, on Z ≻ 0."""

    name = "negative log-determinant"
    formula = Formula("−w log det Z", r"-w \log\det Z")
    prox_formula = Formula(
        _EIGEN.format("(λ + √(λ² + 4w/u))/2"),
        _EIGEN_LATEX.format(r"(\lambda + \sqrt{\lambda^2 + 4w/u})/2"),
    )
    is_smooth = True
    inner: NegLog

    def __init__(self, n: int, weight: float = 1.0) -> None:
        super().__init__(n, NegLog(n, weight))

    def values(self, z: Array) -> Array:
        try:  # unlike eigenvalues, Cholesky pivots stay accurate when Z has mixed units
            pivots = np.linalg.cholesky(self._symmetric(z)).diagonal()
        except np.linalg.LinAlgError:
            return np.array([np.inf])
        return np.array([2 * self.inner.value(pivots)])

    def conjugate(self, s: Array) -> float:
        weight = self.inner.weights[0]
        return self.value(-s / weight) - weight * self.shape[0]

    def _inverse(self, z: Array) -> Array:
        try:
            return self._symmetric(np.linalg.inv(self._symmetric(z)))
        except np.linalg.LinAlgError:
            return np.full(self.shape, np.nan)

    def gradient(self, z: Array) -> Array:
        return -self.inner.weights[0] * self._inverse(z).ravel()

    def hessian(self, z: Array) -> Symmetric:
        weight, inverse = self.inner.weights[0], self._inverse(z)
        diagonal = (np.outer(inverse.diagonal(), inverse.diagonal()) + inverse**2) / 2
        return Implicit(
            lambda h: weight * (inverse @ self._symmetric(h) @ inverse).ravel(),
            weight * diagonal.ravel(),
        )

    def interior_point(self) -> Array:
        return np.eye(self.shape[0]).ravel()

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        # For a lower triangular L with the diagonal D, Z ⪰ LD⁻¹Lᵀ gives det Z ≥ det D.
        n = self.shape[0]
        lower, diagonal = np.flatnonzero(np.tri(n)), np.arange(n) * (n + 1)
        factor = cones.variables(len(lower)).sum(lower, n * n)
        cones.semidefinite_blocks(z, factor, factor[diagonal].sum(diagonal, n * n))
        return self.inner.cone_form(cones, factor[diagonal]).sum()


class Triangle(Function):
    """A spectral function of a symmetric matrix that is stored as its upper triangle, by rows.

    The off-diagonal entries are stored times √2, so unfolding keeps distances. The prox of a
    symmetric matrix is symmetric, so it can be taken on the whole matrix and folded back.
    """

    has_prox = True

    def __init__(self, inner: Spectral) -> None:
        n = inner.shape[0]
        rows, columns = np.triu_indices(n)
        self.inner, self.size = inner, len(rows)
        index = np.empty((n, n), np.intp)
        index[rows, columns] = index[columns, rows] = np.arange(self.size)
        self.unfold = Gather(index.ravel(), self.size, np.where(np.eye(n), 1, 0.5**0.5).ravel())
        self.labels = self.ties = _one_block(self.size)
        self.name, self.formula, self.prox_formula = inner.name, inner.formula, inner.prox_formula
        self.is_indicator, self.is_homogeneous = inner.is_indicator, inner.is_homogeneous
        self.minimum = inner.minimum

    def values(self, z: Array) -> Array:
        return self.inner.values(self.unfold.matvec(z))

    def scaled(self, weight: float) -> Triangle:
        return Triangle(self.inner.scaled(weight))

    def prox(self, v: Array, u: Array) -> Array:
        return self.unfold.rmatvec(self.inner.prox(self.unfold.matvec(v), u[self.unfold.index]))

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> Symmetric:
        unfold = self.unfold
        full = self.inner.prox_jacobian(unfold.matvec(v), u[unfold.index], unfold.matvec(p))
        diagonal = full.diagonal()
        if isinstance(self.inner, OfEigenvalues):  # take out the skew part, which is not stored
            diagonal = np.where(unfold.values == 1, diagonal, 2 * diagonal - 1)
        return Implicit(
            lambda h: unfold.rmatvec(full.apply(unfold.matvec(h))), unfold.column_squares(diagonal)
        )

    def conjugate(self, s: Array) -> float:
        return self.inner.conjugate(self.unfold.matvec(s))

    def domain(self) -> Function | None:
        domain = self.inner.domain()
        return Triangle(domain) if isinstance(domain, Spectral) else None

    def recession(self) -> Function | None:
        recession = self.inner.recession()
        if isinstance(recession, Spectral):
            return Triangle(recession)
        return recession and Piecewise.box(self.size, 0.0, 0.0)

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        return self.inner.cone_form(cones, z.mapped(self.unfold))
