"""Take out the last of the engine's residuals, which it often cannot.

The duals and slacks are strictly inside their cones. They stay there if each entry changes by a
small share of itself, and each cone's changes are nearly orthogonal to its partner.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from proxmodel.linalg.least_norm import least_norm
from proxmodel.solvers.interior_point.engines import Answer
from proxmodel.solvers.interior_point.scaled import Scaled

_FAINTEST = 1e-13  # the duals of slack rows are this small, and may be all that reaches a variable
_SIDEWAYS = 1e-5  # a move of the point that costs the objective its square


def rebalanced(scaled: Scaled, answer: Answer, stays_zero: bool = False) -> Answer:
    """The nearest duals, and the nearest point for P to act on, with Pu + q = Aᵀy."""
    A, cones, u, y = scaled.A, scaled.cones, answer.u, answer.duals
    hessian = (scaled.P + sp.triu(scaled.P, 1).T).tocsc()
    curved = np.flatnonzero(hessian.diagonal() > 0)
    moves = _SIDEWAYS / np.sqrt(hessian.diagonal()[curved])
    labels, first = cones.labels, cones.limits.stop
    room, every = np.abs(y), np.arange(first, len(y))
    room[: cones.zeros] += _SIDEWAYS
    room[first:] += _SIDEWAYS * np.sqrt(np.bincount(labels, y[first:] ** 2))[labels]
    room[(y == 0) & stays_zero] = 0.0
    slack = (A @ u + scaled.b if answer.slacks is None else answer.slacks)[first:]
    products = np.abs(np.bincount(labels, slack * y[first:]))
    across = sp.csr_array((slack * room[first:], (labels, every)), (len(products), len(y)))
    blocks = [
        [A.T @ sp.diags_array(room), -hessian[:, curved] @ sp.diags_array(moves), None],
        [across, None, sp.diags_array(products, dtype=float)],
    ]
    rhs = np.append(hessian @ u + scaled.q - A.T @ y, 0 * products)
    shares = least_norm(sp.block_array(blocks), rhs, _FAINTEST)
    u = u.copy()
    u[curved] += moves * shares[len(y) : len(y) + len(curved)]
    return answer._replace(u=u, duals=y + room * shares[: len(y)], slacks=None)


def restored(scaled: Scaled, answer: Answer) -> Answer:
    """The nearest point at which the linear rows hold to rounding."""
    linear, zeros = slice(scaled.cones.limits.stop), scaled.cones.zeros
    A, u = scaled.A.tocsr()[linear], answer.u
    values, moves = A @ u + scaled.b[linear], _SIDEWAYS / 10 * np.maximum(np.abs(u), 1.0)
    slacks = np.append(np.zeros(zeros), np.abs(values[zeros:]))
    matrix = sp.hstack([A @ sp.diags_array(moves), -sp.diags_array(slacks)])
    shares = least_norm(matrix, slacks - values, _FAINTEST)
    return answer._replace(u=u + moves * shares[: len(u)])
