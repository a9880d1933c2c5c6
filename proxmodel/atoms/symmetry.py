"""What the atoms of eigenvalues share: symmetry as a constraint, and batches of matrices."""

from __future__ import annotations

from typing import Any

import numpy as np

from proxmodel.atoms.base import Atom, Rewrite
from proxmodel.errors import ShapeError
from proxmodel.expressions import Constraint, Expression, as_expression
from proxmodel.expressions.rearrange import hstack, reshape
from proxmodel.linops import Array


class Symmetry(Constraint):
    """A == Aᵀ. The canonicalizer drops it where it holds by construction."""

    symbols = ("==", "=")


def symmetry_of(A: Expression) -> list[Constraint]:
    """The constraints that make a square matrix symmetric."""
    if A.size == 1:
        return []
    rows, columns = np.triu_indices(A.shape[0], 1)
    return [Symmetry(A[rows, columns], A[columns, rows])]


def eigenvalues(matrices: Array) -> Array:
    """Those of the Hermitian part of each matrix, rising along the last axis."""
    if not np.isfinite(matrices).all():
        return np.full(matrices.shape[:-1], np.nan)
    return np.linalg.eigvalsh(matrices + np.swapaxes(matrices, -1, -2).conj()) / 2


class OfSymmetric(Atom):
    """A function of a matrix that it constrains to be Hermitian, or of each one in a batch."""

    takes_complex = 1

    def __init__(self, A: Any) -> None:
        A = as_expression(A)
        if A.ndim < 2 or A.shape[-1] != A.shape[-2]:
            raise ShapeError(f"{self.title} takes a square matrix, but {A} has shape {A.shape}.")
        super().__init__((A,), A.shape[:-2])

    def simplify(self) -> Rewrite | None:
        if not self.shape:
            return None
        each = [self.rebuild([self.args[0][index]]) for index in np.ndindex(self.shape)]
        return Rewrite(reshape(hstack(each), self.shape, "C"))

    def implied(self) -> list[Any]:
        return symmetry_of(self.args[0])
