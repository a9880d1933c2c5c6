"""Specialised regression solvers, through their leanest public entry points.

They divide the loss by the number of rows, so their α is our λ over that number. Iteration
limits are lifted, so that the tolerance alone decides when each stops.
"""

import numpy as np

from benchmarks.datasets import Array
from benchmarks.models import Lasso, LassoPath, Logistic, Model

MANY = 1_000_000
MANY_ROUNDS = 1000


def _alphas(model: Model) -> Array:
    weights = model.weights if isinstance(model, LassoPath) else np.array([model.weight])
    return weights / model.A.shape[0]


def _point(model: Model, one_per_row: Array) -> Array:
    return one_per_row if isinstance(model, LassoPath) else one_per_row[0]


def celer_lasso(model: Lasso, tol: float, p0: int) -> Array:
    from celer import celer_path

    kind, groups = ("lasso", None) if model.group == 1 else ("grouplasso", model.group)
    options = {"tol": tol, "p0": p0, "prune": True, "max_iter": MANY_ROUNDS, "groups": groups}
    return _point(model, celer_path(model.A, model.b, kind, alphas=_alphas(model), **options)[1].T)


def celer_logistic(model: Logistic, tol: float, p0: int) -> Array:
    from celer import celer_path

    options = {"tol": tol, "p0": p0, "prune": True, "max_iter": MANY_ROUNDS, "use_PN": True}
    return celer_path(model.A, model.b, "logreg", alphas=[model.weight], **options)[1][:, 0]


def celer_multitask(model: Model, tol: float) -> Array:
    # Its MultiTaskLasso estimator does not run on current scikit-learn.
    from celer.homotopy import mtl_path

    options = {"tol": tol, "max_iter": MANY_ROUNDS}
    return mtl_path(model.A, model.b, alphas=_alphas(model), **options)[1][:, :, 0].T.ravel()


def skglm_lasso(model: Lasso, tol: float, p0: int) -> Array:
    from skglm import datafits, penalties, solvers

    rows, columns = model.A.shape
    options = {"tol": tol, "p0": p0, "max_iter": MANY_ROUNDS, "fit_intercept": False}
    starts = np.arange(0, columns + 1, model.group, dtype=np.int32)
    members, ones = np.arange(columns, dtype=np.int32), np.ones(len(starts) - 1)
    if model.group == 1 and isinstance(model, LassoPath):
        solver = solvers.AndersonCD(**options)
        loss, penalty = datafits.Quadratic(), penalties.L1(1.0)
        return solver.path(model.A, model.b, loss, penalty, _alphas(model))[1].T
    x, fitted = np.zeros(columns), np.zeros(rows)
    points: list[Array] = []
    for alpha in _alphas(model):
        if model.group == 1:
            solver, loss = solvers.AndersonCD(**options), datafits.Quadratic()
            penalty = penalties.L1(alpha)
        else:
            solver, loss = solvers.GroupBCD(**options), datafits.QuadraticGroup(starts, members)
            penalty = penalties.WeightedGroupL2(alpha, ones, starts, members)
        if points:
            fitted = model.A @ x
        x = solver.solve(model.A, model.b, loss, penalty, x, fitted)[0]
        points.append(x.copy())
    return _point(model, np.array(points))


def skglm_gram(model: Lasso, tol: float) -> Array:
    from skglm import penalties, solvers

    solver = solvers.GramCD(MANY, use_acc=True, greedy_cd=False, tol=tol, fit_intercept=False)
    return solver.solve(model.A, model.b, None, penalties.L1(_alphas(model)[0]))[0]


def skglm_logistic(model: Logistic, tol: float, p0: int) -> Array:
    from skglm import datafits, penalties, solvers

    solver = solvers.ProxNewton(p0, MANY_ROUNDS, tol=tol, fit_intercept=model.intercept)
    return solver.solve(model.A, model.b, datafits.Logistic(), penalties.L1(_alphas(model)[0]))[0]


def skglm_multitask(model: Model, tol: float, p0: int) -> Array:
    from skglm import MultiTaskLasso

    options = {"tol": tol, "p0": p0, "max_iter": MANY_ROUNDS, "fit_intercept": False}
    estimator = MultiTaskLasso(_alphas(model)[0], copy_X=False, **options)
    return estimator.fit(model.A, model.b).coef_.T.ravel()


def sklearn(model: Lasso, tol: float, precompute: bool) -> Array:
    from sklearn import config_context
    from sklearn.linear_model import lasso_path

    options = {"tol": tol, "precompute": precompute, "copy_X": False, "max_iter": MANY}
    with config_context(assume_finite=True):
        return _point(model, lasso_path(model.A, model.b, alphas=_alphas(model), **options)[1].T)


def sklearn_multitask(model: Model, tol: float) -> Array:
    from sklearn.linear_model import MultiTaskLasso

    options = {"tol": tol, "copy_X": False, "max_iter": MANY, "fit_intercept": False}
    return MultiTaskLasso(_alphas(model)[0], **options).fit(model.A, model.b).coef_.T.ravel()


def liblinear(model: Logistic, tol: float) -> Array:
    from sklearn.linear_model import LogisticRegression

    # liblinear penalises the intercept; a large scaling makes that penalty negligible.
    estimator = LogisticRegression(
        C=1 / model.weight,
        l1_ratio=1.0,
        solver="liblinear",
        tol=tol,
        max_iter=MANY,
        fit_intercept=model.intercept,
        intercept_scaling=100.0,
        random_state=0,
    ).fit(model.A, model.b)
    x = estimator.coef_.ravel()
    return np.append(x, estimator.intercept_) if model.intercept else x


def adelie(model: LassoPath, tol: float, n_threads: int) -> Array:
    import adelie as ad

    starts = np.arange(0, model.A.shape[1], model.group)
    state = ad.grpnet(
        model.A,
        ad.glm.gaussian(model.b),
        groups=starts,
        penalty=np.ones(len(starts)),
        lmda_path=_alphas(model),
        tol=tol,
        max_iters=100 * MANY,
        n_threads=n_threads,
        intercept=False,
        early_exit=False,
        adev_tol=1.0,
        ddev_tol=0.0,
        progress_bar=False,
    )
    return state.betas.toarray()
