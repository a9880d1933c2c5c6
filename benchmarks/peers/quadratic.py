"""QP solvers called directly on the simplex and nonnegative cases, set-up included."""

from functools import cache
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp

from benchmarks.datasets import Array
from benchmarks.models import Quadratic


def _as_nonnegative_least_squares(model: Quadratic) -> tuple[Array, Array]:
    """(C, d) such that the minimiser of ‖Cy − d‖ over y ≥ 0 is a multiple of the model's.

    On the simplex Ax − b = (A − b1ᵀ)x, which is homogeneous in x. One more row, which pulls the
    sum towards 1, then changes the minimiser's length and not its direction.
    """
    C, d = model.A, model.b
    if not model.least_squares:
        C = scipy.linalg.cholesky(model.A, check_finite=False)
        d = scipy.linalg.solve_triangular(C, -model.b, trans="T", check_finite=False)
    if not model.simplex:
        return C, d
    scale = np.linalg.norm(d)
    C = np.vstack([C - d[:, None], np.full(C.shape[1], scale)])
    return C, np.append(np.zeros(len(d)), scale)


def nnls(model: Quadratic, tol: None) -> Array:
    y = scipy.optimize.nnls(*_as_nonnegative_least_squares(model), maxiter=1_000_000)[0]
    return y / y.sum() if model.simplex else y


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def lbfgsb(model: Quadratic, tol: float) -> Array:
    if model.simplex:
        C, d = _as_nonnegative_least_squares(model)

    def value_and_gradient(y: Array) -> tuple[float, Array]:
        if model.simplex:
            residual = (C @ y - d) / d[-1]
            return 0.5 * residual @ residual, C.T @ residual / d[-1]
        product = model.A @ y
        return y @ (0.5 * product + model.b), product + model.b

    # It alternates between NumPy's and SciPy's thread pools, and is faster with neither.
    with _thread_pools().limit(limits=1):
        y = scipy.optimize.minimize(
            value_and_gradient,
            np.zeros(model.A.shape[1]),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(0, np.inf),
            options={"ftol": tol, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6},
        ).x
    return y / y.sum() if model.simplex else y


def _standard_form(model: Quadratic) -> tuple[Any, Array, Any, Array]:
    """(P, q, E, e) of ½zᵀPz + qᵀz subject to Ez = e, with P's upper triangle only.

    z is x, followed for least squares by the residual: that is far smaller than AᵀA for wide A.
    """
    rows, n = model.A.shape
    if model.least_squares:
        P = sp.diags(np.append(np.zeros(n), np.ones(rows)), format="csc")
        top = np.vstack([model.A, np.ones(n)])
        E = sp.hstack([sp.csc_matrix(top), -sp.eye(rows + 1, rows, format="csc")], format="csc")
        return P, np.zeros(n + rows), E, np.append(model.b, 1.0)
    sums = int(model.simplex)
    P = sp.csc_matrix(np.triu(model.A))
    return P, model.b, sp.csc_matrix(np.ones((sums, n))), np.ones(sums)


def osqp(model: Quadratic, tol: float) -> Array:
    import osqp

    n = model.A.shape[1]
    P, q, E, e = _standard_form(model)
    rows = sp.vstack([E, sp.eye(n, len(q), format="csc")], format="csc")
    lower, upper = np.append(e, np.zeros(n)), np.append(e, np.full(n, np.inf))
    solver = osqp.OSQP()
    options = {"eps_abs": tol, "eps_rel": tol, "max_iter": 10**7, "polishing": True}
    solver.setup(P, q, rows, lower, upper, verbose=False, **options)
    return solver.solve(raise_error=False).x[:n]


def clarabel(model: Quadratic, tol: float) -> Array:
    import clarabel

    n = model.A.shape[1]
    P, q, E, e = _standard_form(model)
    rows = sp.vstack([E, -sp.eye(n, len(q), format="csc")], format="csc")
    cones = [clarabel.ZeroConeT(len(e)), clarabel.NonnegativeConeT(n)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    solver = clarabel.DefaultSolver(P, q, rows, np.append(e, np.zeros(n)), cones, settings)
    return np.array(solver.solve().x[:n])


def _run_piqp(solver: Any, tol: float, n: int, P: Any, q: Array, E: Any, e: Array) -> Array:
    settings = solver.settings
    settings.eps_abs = settings.eps_rel = tol
    settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = tol
    solver.setup(P, q, E, e, x_l=np.where(np.arange(len(q)) < n, 0.0, -np.inf))
    solver.solve()
    return np.array(solver.result.x[:n])


def piqp_sparse(model: Quadratic, tol: float) -> Array:
    import piqp

    return _run_piqp(piqp.SparseSolver(), tol, model.A.shape[1], *_standard_form(model))


def piqp_dense(model: Quadratic, tol: float) -> Array:
    import piqp

    n, sums = len(model.b), int(model.simplex)
    E = np.ones((sums, n), order="F")
    return _run_piqp(piqp.DenseSolver(), tol, n, model.A, model.b, E, np.ones(sums))
