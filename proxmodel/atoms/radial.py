"""An even smooth function of a norm, as huber(norm2(z)): smooth, although the norm is not."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from proxmodel import functions
from proxmodel.atoms.base import (
    Atom,
    Entrywise,
    Reduction,
    Rewrite,
)
from proxmodel.composite import Formula, Function
from proxmodel.cones import ConeBuilder, Linear
from proxmodel.expressions.affine import Weights
from proxmodel.expressions.printing import Printer
from proxmodel.functions import Piecewise
from proxmodel.functions.partition import Partition, join_labels, ratio
from proxmodel.linops import (
    Array,
    BlockRankOne,
    Symmetric,
)


class Radial(Function):
    """Σⱼ φⱼ(‖zⱼ‖₂), for an even, smooth, entrywise φ."""

    formula = Formula("Σ φ(‖zⱼ‖₂)", r"\sum_j \varphi(\|z_j\|_2)")
    is_smooth, minimum = True, 0.0
    labels: Array

    def __init__(self, profile: Function, labels: Array) -> None:
        self.profile, self.labels, self.blocks = profile, labels, Partition(labels)
        self.size, self.name = len(labels), f"{profile.name} of a norm"

    def values(self, z: Array) -> Array:
        return self.profile.values(self.blocks.norm(z))

    def gradient(self, z: Array) -> Array:
        radii = self.blocks.norm(z)
        return ratio(self.profile.gradient(radii), radii)[self.labels] * z

    def hessian(self, z: Array) -> Symmetric:
        radii = self.blocks.norm(z)
        along = self.profile.hessian(radii).diagonal()
        across = np.where(radii > 0, ratio(self.profile.gradient(radii), radii), along)
        unit = ratio(z, radii[self.labels])
        return BlockRankOne(across[self.labels], unit, self.labels, along - across)

    def conjugate(self, s: Array) -> float:
        return self.profile.conjugate(self.blocks.norm(s))

    def recession(self) -> Function | None:
        far: Any = self.profile.recession()
        if far.is_indicator:
            return Piecewise.box(self.size, far.lower[self.labels], far.upper[self.labels])
        return functions.GroupNorm(self.labels, far.values(np.ones(far.size)))

    def scaled(self, weight: float) -> Radial:
        return Radial(self.profile.scaled(weight), self.labels)

    @property
    def kind(self) -> Any:
        return self.profile.kind and (Radial, self.profile.kind)

    @classmethod
    def concatenate(cls, functions: Sequence[Radial]) -> Radial:
        profile = functions[0].profile.concatenate([function.profile for function in functions])
        return cls(profile, join_labels([function.blocks for function in functions]))

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        radii = cones.variables(self.blocks.count)
        cones.second_order(z, self.labels, radii)
        return self.profile.cone_form(cones, radii)


class OfNorm(Atom):
    """`outer`, an even entrywise atom of the Euclidean norm `norm`, as one atom."""

    def __init__(self, outer: Entrywise, norm: Reduction) -> None:
        self.outer, self.norm = outer, norm
        super().__init__((norm.args[0], *outer.args[1:]), norm.shape)

    def numeric(self, *values: Any) -> Any:
        return self.outer.numeric(self.norm.numeric(values[0]), *values[1:])

    def function(self, weights: Weights) -> Function:
        return Radial(self.outer.function(weights), self.norm.blocks)

    def show(self, printer: Printer) -> str:
        return self.outer.show(printer)


def of_norm(outer: Entrywise) -> Rewrite | None:
    """The rewrite of an even atom, if its argument is the Euclidean norm of an affine map."""
    norm = outer.args[0]
    if isinstance(norm, Reduction) and norm.title == "norm2" and norm.args[0].linear:
        return Rewrite(OfNorm(outer, norm), "an even smooth function of a norm is smooth")
    return None
