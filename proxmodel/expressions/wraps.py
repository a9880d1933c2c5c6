"""A matrix as it is, with the user's promise about it. Nothing checks the promise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from proxmodel.expressions.affine import Affine
from proxmodel.expressions.base import HERMITIAN, PSD, SKEW, SYMMETRIC
from proxmodel.expressions.foreign import reads
from proxmodel.expressions.rearrange import square_matrix
from proxmodel.linops import Gather, LinOp


class Wrap(Affine):
    """A square matrix that is taken to have the traits `promised`."""

    promised: int
    takes_sparse = True

    def __init__(self, arg: Any) -> None:
        arg = square_matrix(arg, self.title)
        self.labels = arg.labels
        super().__init__((arg,), arg.shape)

    def numeric(self, *values: Any) -> Any:
        return values[0]

    def linear_map(self, values: Sequence[Any]) -> LinOp:
        return Gather.identity(self.size)


class psd_wrap(Wrap):
    """The matrix itself, with your promise that it is positive semidefinite."""

    title, promised = "psd_wrap", HERMITIAN | PSD


class symmetric_wrap(Wrap):
    """The matrix itself, with your promise that X = Xᵀ."""

    title, promised = "symmetric_wrap", SYMMETRIC


class hermitian_wrap(Wrap):
    """The matrix itself, with your promise that it equals its conjugate transpose."""

    title, promised = "hermitian_wrap", HERMITIAN


class skew_symmetric_wrap(Wrap):
    """The matrix itself, with your promise that X = −Xᵀ."""

    title, promised = "skew_symmetric_wrap", SKEW


# Only CVXPY's own rules need these promises, and without them a constant's structure shows.
reads("symmetric_wrap", "hermitian_wrap", "skew_symmetric_wrap")(lambda node, x: x)
