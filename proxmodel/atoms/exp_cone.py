"""The exponential cone."""

from __future__ import annotations

from typing import Any

from proxmodel import functions
from proxmodel.atoms.cone import Cone
from proxmodel.composite import Function
from proxmodel.expressions.foreign import reads


class ExpCone(Cone):
    """y exp(x/y) ≤ z with y > 0, or its limit x ≤ 0, y = 0, z ≥ 0, entry by entry."""

    order = ((1, 1), (2, 1), (0, -1))  # it says y log(y/z) ≤ −x

    def __init__(self, x: Any, y: Any, z: Any) -> None:
        super().__init__((x, y, z))
        self._require_one_shape()
        self.x, self.y, self.z = self.parts

    def function(self) -> Function:
        return functions.epigraph(functions.RelativeEntropy(self.x.size))


class RelEntrConeQuad(Cone):
    """x log(x/y) ≤ z, entry by entry. It is exact, whatever quadrature m and k ask for."""

    order = ((0, 1), (1, 1), (2, 1))

    def __init__(self, x: Any, y: Any, z: Any, m: int, k: int) -> None:
        super().__init__((x, y, z), m=m, k=k)
        self._require_one_shape()

    def function(self) -> Function:
        return functions.epigraph(functions.RelativeEntropy(self.parts[0].size))


reads("RelEntrConeQuad")(lambda node, x, y, z: [RelEntrConeQuad(x, y, z, node.m, node.k)])
reads("ExpCone")(lambda node, *args: [ExpCone(*args)])
