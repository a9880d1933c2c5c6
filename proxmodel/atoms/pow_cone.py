"""The power cones: |z| is at most a weighted geometric mean."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from proxmodel.atoms.cone import Cone
from proxmodel.atoms.reading import taking
from proxmodel.composite import Formula, Function
from proxmodel.cones import ConeBuilder, Linear
from proxmodel.errors import DataError, ShapeError
from proxmodel.expressions import Expression, as_expression
from proxmodel.expressions.foreign import reads
from proxmodel.functions import PowerMean, epigraph
from proxmodel.functions.reordered import Reordered
from proxmodel.linops import Array, Symmetric

_TOTAL_TOLERANCE = 1e-6  # as in CVXPY, so that exponents may be typed to six or seven digits


class PowerCone(Function):
    """The indicator of |zⱼ| ≤ Π wᵢ^aᵢ on [w; z]. For z ≤ 0 it is the epigraph of −Π wᵢ^aᵢ."""

    name = "power cone"
    formula = Formula("I(|zⱼ| ≤ Π wᵢ^aᵢ)", r"I(|z_j| \le \prod_i w_i^{a_i})")
    has_prox = is_indicator = is_homogeneous = True
    minimum = 0.0

    def __init__(self, mean: PowerMean) -> None:
        self.mean, self.half = mean, epigraph(mean)
        self.size, self.labels = self.half.size, self.half.labels
        self.prox_formula = self.half.prox_formula

    def values(self, z: Array) -> Array:
        return self.half.values(z)

    def scaled(self, weight: float) -> Function:
        return self

    def _mirror(self, v: Array) -> Array:
        """The signs that take v to the side where z ≤ 0."""
        return np.where((v > 0) & (np.arange(self.size) >= self.mean.size), -1.0, 1.0)

    def prox(self, v: Array, u: Array) -> Array:
        return self.prox_near(v, u, None)

    def prox_near(self, v: Array, u: Array, guess: Array | None) -> Array:
        signs = self._mirror(v)
        return signs * self.half.prox_near(signs * v, u, None if guess is None else signs * guess)

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> Symmetric:
        signs = self._mirror(v)
        return self.half.prox_jacobian(signs * v, u, signs * p).congruent(signs)

    @property
    def kind(self) -> Any:
        return PowerCone

    @classmethod
    def concatenate(cls, functions: Sequence[PowerCone]) -> Function:
        means = [function.mean for function in functions]
        sections = [(mean.size, mean.blocks.count) for mean in means]
        return Reordered.of_sections(cls(PowerMean.concatenate(means)), sections)

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        self.mean.bound_by_product(cones, z[: self.mean.size], z[self.mean.size :])
        return Linear.constant(self.mean.blocks.count)


class _WithExponents(Cone):
    def _check(self, alpha: Expression) -> None:
        self.alpha = alpha
        if not alpha.constant:
            raise DataError(f"The exponents {alpha} of {type(self).__name__} must be constant.")
        if not alpha.parametric:
            self.function()


class PowCone3D(_WithExponents):
    """x^α y^(1−α) ≥ |z| with x, y ≥ 0, entry by entry, for 0 < α < 1."""

    order = ((0, 1), (1, 1), (2, 1))

    def __init__(self, x: Any, y: Any, z: Any, alpha: Any) -> None:
        alpha = as_expression(alpha)
        super().__init__((x, y, z), alpha=alpha)
        self._require_one_shape()
        self.x, self.y, self.z = self.parts
        if alpha.size != 1 and alpha.shape != self.x.shape:
            raise ShapeError(f"PowCone3D has {alpha.shape} exponents for {self.x.shape} cones.")
        self._check(alpha)

    def function(self) -> Function:
        alpha = np.broadcast_to(np.ravel(self.alpha.array()), self.x.size)
        if not ((alpha > 0) & (alpha < 1)).all():
            raise DataError(f"The exponents {self.alpha} of PowCone3D must lie between 0 and 1.")
        labels = np.tile(np.arange(self.x.size), 2)
        return PowerCone(PowerMean(labels, 1.0, 0, np.concatenate([alpha, 1 - alpha])))


class PowConeND(_WithExponents):
    """Π Wᵢ^αᵢ ≥ |z| with W ≥ 0, for each slice of W along `axis`, on which α > 0 adds up to 1."""

    order = ((0, 1), (1, 1))

    def __init__(self, W: Any, z: Any, alpha: Any, axis: int = 0) -> None:
        alpha = as_expression(alpha)
        super().__init__((W, z), alpha=alpha, axis=axis)
        (self.W, self.z), self.axis = self.parts, axis
        self._labels = self._slices(self.W, self.z, axis)
        if alpha.shape != self.W.shape:
            raise ShapeError(f"PowConeND has {alpha.shape} exponents for {self.W.shape} entries.")
        self._check(alpha)

    def function(self) -> Function:
        alpha = np.ravel(self.alpha.array())
        totals = np.bincount(self._labels, alpha)
        if not ((alpha > 0).all() and np.abs(totals - 1).max() <= _TOTAL_TOLERANCE):
            raise DataError(
                f"The exponents {self.alpha} of PowConeND must be positive, and add up to 1 "
                f"along axis {self.axis}."
            )
        return PowerCone(PowerMean(self._labels, 1.0, 0, alpha / totals[self._labels]))

    def _shaped_duals(self, duals: list[Array]) -> list[Array]:
        W, z = duals
        return [np.squeeze(W) if W.shape[-1:] == (1,) else W, z.ravel()]


_with_alpha = taking(lambda node: [*node.args, node.alpha])
reads("PowCone3D")(_with_alpha(lambda node, *args: [PowCone3D(*args)]))
reads("PowConeND")(_with_alpha(lambda node, W, z, alpha: [PowConeND(W, z, alpha, node.axis)]))
