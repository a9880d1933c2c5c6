"""The relative entropy of two matrices, and the conditional entropy that is made from it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from proxmodel.atoms.base import Rewrite, snapped, squared_sizes
from proxmodel.atoms.graph import Graph
from proxmodel.atoms.matrix_frac import matrix_frac
from proxmodel.atoms.operator_entropy import entropy_bound, quadrature, repeated_mean
from proxmodel.atoms.symmetry import eigenvalues, symmetry_of
from proxmodel.atoms.von_neumann import von_neumann_entr
from proxmodel.composite import Formula
from proxmodel.errors import DataError, ShapeError
from proxmodel.expressions import Constraint, Expression
from proxmodel.expressions.arithmetic import Multiply
from proxmodel.expressions.foreign import reads
from proxmodel.expressions.leaves import trusted
from proxmodel.expressions.matmul import kron
from proxmodel.expressions.pairs import Pair
from proxmodel.expressions.rearrange import square_matrix
from proxmodel.expressions.reductions import Sum
from proxmodel.expressions.subsystems import partial_trace
from proxmodel.functions.logarithmic import x_log_x
from proxmodel.linalg.precision import EPSILON

# Each root doubles the cancellation in the multipliers, and a node is far smaller. So two of
# CVXPY's roots are traded for more nodes. With one root, these give log 1000 to 1e-6.
_LEAST_NODES, _ROOTS_TRADED = 24, 2
# Against a constant X, a node is as large as a root. These give log 10⁵ to 1e-6.
_LEAST_NODES_IN_Y, _LEAST_ROOTS_IN_Y = 16, 2


class quantum_rel_entr(Graph):
    """tr X(log X − log Y). It constrains X and Y to be Hermitian and semidefinite.

    A solve writes log x as 2ᵏ log x^(1/2ᵏ), and that logarithm as a quadrature with m nodes.
    Raise the k of `quad_approx` for a wider range of eigenvalues. The value is always exact.
    """

    title, takes_complex = "quantum_rel_entr", 2
    formula = Formula("tr X(log X − log Y)", r"\operatorname{tr} X (\log X - \log Y)")
    examples = (
        "quantum_rel_entr(symmetric_wrap(S[:2, :2]), symmetric_wrap(S[1:, 1:]))",
        "quantum_rel_entr(S, np.eye(3) + 1)",
    )

    def __init__(self, X: Any, Y: Any, quad_approx: tuple[int, int] = (3, 3)) -> None:
        X, Y = square_matrix(X, self.title), square_matrix(Y, self.title)
        if X.shape != Y.shape:
            raise ShapeError(f"quantum_rel_entr has matrices of shapes {X.shape} and {Y.shape}.")
        if np.shape(quad_approx) != (2,):
            raise DataError(f"quad_approx must be a pair (m, k), not {quad_approx!r}.")
        self.options = {"quad_approx": tuple(map(int, quad_approx))}
        super().__init__((X, Y), ())

    def numeric(self, *values: Any) -> Any:
        if not np.isfinite(values).all():
            return np.float64(np.nan)
        (a, V), (b, W) = (np.linalg.eigh((M + M.T.conj()) / 2) for M in values)
        a, b = snapped(a), snapped(b)
        shares = a @ squared_sizes(V.T.conj() @ W)  # of X along each eigenvector of Y
        if min(a[0], b[0]) < 0 or snapped(np.append(-shares[b == 0], a.sum())).min() < 0:
            return np.float64(np.inf)
        return x_log_x(a).sum() - shares[b > 0] @ np.log(b[b > 0])

    def of_pairs(self, *pairs: Pair) -> Expression:
        return self.rebuild([pair.matrix_form() for pair in pairs]) / 2

    def simplify(self) -> Rewrite | None:
        X, Y = self.args
        if Y.constant and not Y.parametric:
            b, W = np.linalg.eigh((Y.array() + Y.array().T) / 2)
            if b[0] > len(b) * EPSILON * b[-1]:
                exact = -von_neumann_entr(X) - Sum(trusted((W * np.log(b)) @ W.T) * X)
                return Rewrite(exact, "against a constant, a relative entropy is an entropy")
        return super().simplify()

    def graph(self, height: Expression) -> list[Constraint]:
        if self.args[0].constant and (small := self._graph_in_y(height)) is not None:
            return small
        # A = X ⊗ I and B = I ⊗ Y commute, and the atom is −eᵀA log(B/A) e for e = vec(I).
        (X, Y), (m, k) = self.args, self.options["quad_approx"]
        identity, k = np.eye(X.shape[0]), max(k - _ROOTS_TRADED, 1)
        A = kron((X + X.T) / 2, identity)
        mean, constraints = repeated_mean(A, kron(identity, (Y + Y.T) / 2), k)
        constraints += [*symmetry_of(X), *symmetry_of(Y)]
        step = (mean - A) @ identity.ravel()
        total = -(identity.ravel() @ step)
        for t, weight in quadrature(max(m, _LEAST_NODES)):
            total = total + weight * t * matrix_frac(step, (1 - t) * A + t * mean)
        return [*constraints, 2.0**k * total <= height]

    def _graph_in_y(self, height: Expression) -> list[Constraint] | None:
        """For a constant X it is tr X log X − tr X log Y, which needs no Kronecker product."""
        (X, Y), (m, k) = self.args, self.options["quad_approx"]
        spectrum = snapped(eigenvalues(X.array()))
        if not (spectrum[0] >= 0 and spectrum[-1] > 0):
            return None
        c = spectrum.mean()  # −log(Y/c) = D(cI, Y)/c, and the quadrature is best for Y near cI
        m, k = max(m, _LEAST_NODES_IN_Y), max(k - 1, _LEAST_ROOTS_IN_Y)
        bound, constraints = entropy_bound(trusted(c * np.eye(len(spectrum))), (Y + Y.T) / 2, m, k)
        total = c * x_log_x(spectrum / c).sum() + Sum(Multiply(X.array() / c, bound))
        return [*constraints, *symmetry_of(X), *symmetry_of(Y), total <= height]

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        return cp.quantum_rel_entr(*map(cp.hermitian_wrap, args), **self.options)


def quantum_cond_entr(
    rho: Any, dims: Sequence[int], sys: int = 0, quad_approx: tuple[int, int] = (3, 3)
) -> Expression:
    """The entropy of a state ρ of two systems, less that of ρ with system `sys` traced out."""
    if len(dims) != 2 or sys not in (0, 1):
        raise DataError(f"quantum_cond_entr needs two dims and sys 0 or 1, not {dims} and {sys}.")
    rest, identity = partial_trace(rho, dims, sys), np.eye(dims[sys])
    spread = kron(rest, identity) if sys else kron(identity, rest)
    return -quantum_rel_entr(rho, spread, quad_approx)


reads("quantum_rel_entr")(lambda node, X, Y: quantum_rel_entr(X, Y, node.quad_approx))
