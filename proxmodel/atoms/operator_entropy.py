"""The operator relative entropy D(X, Y) = X^½ log(X^½ Y⁻¹ X^½) X^½, by quadrature.

log x is 2ᵏ log r for the root r = x^(1/2ᵏ), and log r is the integral over 0 < t < 1 of
(r − 1) − t(r − 1)²/(1 + t(r − 1)). Each root and each node of that integral is one LMI.
"""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from proxmodel.atoms.base import snapped
from proxmodel.atoms.graph import Graph, Hidden
from proxmodel.atoms.symmetry import eigenvalues, symmetry_of
from proxmodel.errors import DataError, ShapeError
from proxmodel.expressions import Constraint, Expression
from proxmodel.expressions.constraints import Inequality
from proxmodel.expressions.foreign import reads
from proxmodel.expressions.pairs import Pair
from proxmodel.expressions.printing import Printer
from proxmodel.expressions.rearrange import bmat, square_matrix
from proxmodel.functions.partition import ratio
from proxmodel.linalg.precision import EPSILON


def quadrature(m: int) -> list[tuple[float, float]]:
    """Gauss's m nodes on [0, 1], each with its weight."""
    nodes, weights = np.polynomial.legendre.leggauss(m)
    return list(zip((nodes + 1) / 2, weights / 2, strict=True))


def repeated_mean(X: Expression, Y: Expression, k: int) -> tuple[Expression, list[Constraint]]:
    """A matrix that is at most Y, after its geometric mean with X is taken k times."""
    constraints = []
    for _ in range(k):
        before, Y = Y, Hidden(X.shape, "mean", symmetric=True)
        constraints.append(bmat([[before, Y], [Y, X]]) >> 0.0)
    return Y, constraints


def entropy_bound(X: Expression, Y: Expression, m: int, k: int) -> tuple[Expression, list[Any]]:
    """A matrix that the constraints keep above D(X, Y), for symmetric X and Y."""
    mean, constraints = repeated_mean(X, Y, k)
    step = mean - X
    total = -step
    for t, weight in quadrature(m):
        above = Hidden(X.shape, "node", symmetric=True)
        constraints.append(bmat([[X + t * step, step], [step, above]]) >> 0.0)
        total = total + weight * t * above
    return 2.0**k * total, constraints


class _Excess(Graph):
    """The largest eigenvalue of D(X, Y) − Z."""

    title, takes_complex = "OpRelEntrConeQuad", 3

    def __init__(self, X: Expression, Y: Expression, Z: Expression, m: int, k: int) -> None:
        self.options = {"m": m, "k": k}
        super().__init__((X, Y, Z), ())

    def numeric(self, *values: Any) -> Any:
        if not np.isfinite(values).all():
            return np.float64(np.nan)
        X, Y, Z = ((M + M.T.conj()) / 2 for M in values)
        if snapped(eigenvalues(np.array([X, Y]))).min() < 0:
            return np.float64(np.inf)
        # X = L diag(a) Lᴴ and Y = L diag(1 − a) Lᴴ, where X + Y = LLᴴ.
        sizes, V = np.linalg.eigh(X + Y)
        kept = sizes > len(sizes) * EPSILON * sizes[-1]
        V, roots = V[:, kept], np.sqrt(sizes[kept])
        a, W = np.linalg.eigh((V / roots).T.conj() @ X @ (V / roots))
        a, L, share = np.clip(a, 0.0, 1.0), (V * roots) @ W, 0.5 ** self.options["k"]
        step = a ** (1 - share) * (1 - a) ** share - a
        bends = sum(w * t * ratio(step**2, a + t * step) for t, w in quadrature(self.options["m"]))
        return eigenvalues((L * (bends - step) / share) @ L.T.conj() - Z)[-1]

    def of_pairs(self, *pairs: Pair) -> Expression:
        return self.rebuild([pair.matrix_form() for pair in pairs])

    def graph(self, height: Expression) -> list[Constraint]:
        X, Y, Z = self.args
        bound, constraints = entropy_bound((X + X.T) / 2, (Y + Y.T) / 2, **self.options)
        constraints.append(Z + height * np.eye(X.shape[0]) >> bound)
        return constraints + [symmetry for M in self.args for symmetry in symmetry_of(M)]


class OpRelEntrConeQuad(Inequality):
    """Z ⪰ X^½ log(X^½ Y⁻¹ X^½) X^½, with the logarithm as m nodes of quadrature after k roots.

    It constrains all three to be Hermitian, and X and Y to be semidefinite. Its `dual_value` is
    the trace of the multiplier of that matrix inequality.
    """

    def __init__(self, X: Any, Y: Any, Z: Any, m: int, k: int) -> None:
        X, Y, Z = (square_matrix(M, "OpRelEntrConeQuad") for M in (X, Y, Z))
        if not X.shape == Y.shape == Z.shape:
            raise ShapeError(f"OpRelEntrConeQuad has the shapes {X.shape}, {Y.shape}, {Z.shape}.")
        if not all(isinstance(count, Integral) and count > 0 for count in (m, k)):
            raise DataError(f"OpRelEntrConeQuad needs positive integers m and k, not {m} and {k}.")
        super().__init__(_Excess(X, Y, Z, m, k), 0.0)

    @property
    def exported(self) -> Sequence[Expression]:
        return self.args[0].args

    def rebuild(self, args: Sequence[Expression]) -> Constraint:
        X, Y, Z = args[0].args
        return OpRelEntrConeQuad(X, Y, Z, **args[0].options)

    def show(self, printer: Printer) -> str:
        return printer(self.args[0])

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        return cp.OpRelEntrConeQuad(*map(cp.hermitian_wrap, args), **self.args[0].options)


reads("OpRelEntrConeQuad")(lambda node, X, Y, Z: [OpRelEntrConeQuad(X, Y, Z, node.m, node.k)])
