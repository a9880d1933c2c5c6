"""Consensus: the entries of a block are equal, and their common value pays an entrywise cost.

The prox is that of the cost, in the metric Σ uᵢ, at the metric-weighted mean Σ uᵢvᵢ / Σ uᵢ.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from proxmodel.composite import Formula, Function, Term
from proxmodel.cones import ConeBuilder, Linear
from proxmodel.functions.chain import differences
from proxmodel.functions.partition import Partition, join_labels
from proxmodel.functions.piecewise import Piecewise
from proxmodel.linops import Array, Gather


class Consensus(Function):
    """`shared` is the cost of each block's common value; None for no cost."""

    name = "consensus"
    formula = Formula("I(z₁ = z₂ = …)", r"I(z_1 = z_2 = \dots)")
    prox_formula = Formula("Σ uᵢvᵢ / Σ uᵢ", r"\sum_i u_i v_i \big/ \sum_i u_i")
    has_prox = True
    labels: Array

    def __init__(self, labels: Array, shared: Piecewise | None = None) -> None:
        self.labels, self.size, self.blocks = labels, len(labels), Partition(labels)
        self.shared = shared = shared or Piecewise.box(self.blocks.count, -np.inf, np.inf)
        self.is_indicator, self.is_homogeneous = shared.is_indicator, shared.is_homogeneous
        self.minimum = shared.minimum
        self._has_cost = shared.is_bounded or not shared.is_indicator
        if self._has_cost:
            self.name = f"consensus with {shared.name}"
            self.formula = Formula("ψ(z₁) + I(z₁ = z₂ = …)", r"\psi(z_1) + I(z_1 = z_2 = \dots)")
            self.prox_formula = Formula(
                "the prox of ψ in the metric Σ uᵢ, at Σ uᵢvᵢ / Σ uᵢ",
                r"\operatorname{prox}_{\psi,\sum u_i}(\sum_i u_i v_i \big/ \sum_i u_i)",
            )

    def values(self, z: Array) -> Array:
        return self.shared.values(z[self.blocks.members])

    def scaled(self, weight: float) -> Consensus:
        return Consensus(self.labels, self.shared.scaled(weight))

    def prox(self, v: Array, u: Array) -> Array:
        total = self.blocks.sum(u)
        return self.shared.prox(self.blocks.sum(u * v) / total, total)[self.labels]

    def pieces(self) -> Sequence[Term]:
        members = self.blocks.members
        leaders = members[self.labels]
        others = np.flatnonzero(leaders != np.arange(self.size))
        gaps, count = differences(leaders[others], others, self.size), len(others)
        terms = [Term(Piecewise.box(count, 0.0, 0.0), gaps, np.zeros(count))]
        if self._has_cost:
            terms.append(Term(self.shared, Gather(members, self.size), np.zeros(len(members))))
        return terms

    def conjugate(self, s: Array) -> float:
        return self.shared.conjugate(self.blocks.sum(s))

    def domain(self) -> Consensus:
        return Consensus(self.labels, self.shared.domain())

    def recession(self) -> Consensus:
        return Consensus(self.labels, self.shared.recession())

    @property
    def kind(self) -> Any:
        return Consensus

    @classmethod
    def concatenate(cls, functions: Sequence[Consensus]) -> Consensus:
        labels = join_labels([function.blocks for function in functions])
        return cls(labels, Piecewise.concatenate([function.shared for function in functions]))

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        members = self.blocks.members
        others = np.flatnonzero(members[self.labels] != np.arange(self.size))
        cones.zero(z[others] - z[members[self.labels[others]]])
        return self.shared.cone_form(cones, z[members])
