"""The second-order cone."""

from __future__ import annotations

from typing import Any

import numpy as np

from proxmodel import functions
from proxmodel.atoms.cone import Cone
from proxmodel.atoms.norms import Norm2
from proxmodel.composite import Function
from proxmodel.expressions import Expression
from proxmodel.expressions.foreign import reads
from proxmodel.expressions.rearrange import reshape
from proxmodel.linops import Array


class SOC(Cone):
    """‖X‖₂ ≤ t for a vector X; for a matrix, each slice along `axis` against an entry of t."""

    order, complex_part = ((1, 1), (0, 1)), 1

    def __init__(self, t: Any, X: Any, axis: int = 0) -> None:
        super().__init__((t, X), axis=axis)
        (self.t, self.X), self.axis = self.parts, axis
        self._labels = self._slices(self.X, self.t, axis)

    @property
    def lengths(self) -> Expression:
        """The norms that t bounds, in its shape."""
        norms = Norm2(self.X, self.axis if self.X.ndim == 2 else None)
        return norms if norms.shape == self.t.shape else reshape(norms, self.t.shape)

    def function(self) -> Function:
        return functions.epigraph(functions.GroupNorm(self._labels))

    def excess(self, lhs: Any, rhs: Any) -> Any:
        if self.X.is_complex():
            lhs = np.concatenate([np.abs(lhs[: self.X.size]), lhs[self.X.size :].real])
        distances = self.distances(lhs)
        return distances if self.X.ndim == 2 else distances[0]

    def _shaped_duals(self, duals: list[Array]) -> list[Array]:
        t, X = duals
        return [
            t.real.ravel(),
            X[:, None] if X.ndim == 1 else X,
        ]  # a lone cone is a column in CVXPY


reads("SOC")(lambda node, t, X: [SOC(t, X, node.axis)])
