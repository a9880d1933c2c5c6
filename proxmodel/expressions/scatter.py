"""Matrices that hold a vector's entries in given places, and zeros elsewhere."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxmodel.errors import ShapeError
from proxmodel.expressions.affine import Affine, Weights
from proxmodel.expressions.base import Expression, as_expression
from proxmodel.expressions.data import COPY_LIMIT
from proxmodel.expressions.rearrange import vec
from proxmodel.linops import Array, Coordinates, LinOp


class Scatter(Affine):
    """A square matrix with entry i of a vector at the i-th of its `places`."""

    def __init__(self, x: Expression, order: int) -> None:
        super().__init__((x,), (order, order))

    def places(self) -> tuple[Array, Array]:
        """The row and the column of each entry of the vector."""
        raise NotImplementedError

    def numeric(self, *values: Any) -> Any:
        matrix = np.zeros(self.shape, values[0].dtype)
        matrix[self.places()] = values[0]
        return matrix

    def linear_map(self, values: Sequence[Any]) -> LinOp:
        count, rows = self.args[0].size, np.ravel_multi_index(self.places(), self.shape)
        return Coordinates(rows, np.arange(count), np.ones(count), (self.size, count))

    def pull(self, weights: Weights) -> list[tuple[Expression, Weights]]:
        if isinstance(weights, np.ndarray):
            weights = weights.reshape(self.shape)[self.places()]
        return [(self.args[0], weights)]


class DiagonalMatrix(Scatter):
    """The matrix with a vector on its k-th diagonal."""

    title = "diag"

    def __init__(self, x: Expression, k: int = 0) -> None:
        self.k, self.options = k, {"k": k} if k else {}
        super().__init__(x, x.size + abs(k))

    def places(self) -> tuple[Array, Array]:
        return diagonal_places(self.shape[0], self.k)

    def numeric(self, *values: Any) -> Any:
        if self.constant and self.size > COPY_LIMIT:
            return sp.csr_array((values[0], self.places()), shape=self.shape)
        return super().numeric(*values)


def diagonal_places(order: int, k: int) -> tuple[Array, Array]:
    """The rows and columns of the k-th diagonal of a square matrix."""
    steps = np.arange(max(order - abs(k), 0))
    return steps + max(-k, 0), steps + max(k, 0)


class vec_to_upper_tri(Scatter):
    """The upper triangular matrix of a vector, row by row. If `strict`, its diagonal is zero."""

    title = "vec_to_upper_tri"

    def __init__(self, expr: Any, strict: bool = False) -> None:
        x = as_expression(expr)
        side = math.isqrt(2 * x.size)
        if not x.is_vector() or side * (side + 1) != 2 * x.size:
            raise ShapeError(
                f"vec_to_upper_tri takes a vector of n(n + 1)/2 entries, not the shape {x.shape}."
            )
        self.options = {"strict": bool(strict)}
        super().__init__(vec(x), side + bool(strict))

    def places(self) -> tuple[Array, Array]:
        rows, columns = np.triu_indices(self.shape[0], int(self.options["strict"]))
        return rows, columns
