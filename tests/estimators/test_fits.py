"""`Regressor` and `Classifier` minimise what they say, and behave as scikit-learn's do."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import proxmodel as pm
from proxmodel.estimators import Classifier, ClassifierCV, Regressor, RegressorCV
from tests.problems import regression

X, Y = regression(rows=40, columns=6)
X, N = X + 1, 40
TWO_OUTPUTS = np.column_stack([Y, X[:, 0] - Y / 2])
COUNTS = np.random.default_rng(0).poisson(np.exp(Y / np.abs(Y).max()))
CLASSES = np.digitize(Y + 3 * np.cos(np.arange(N)), np.quantile(Y, [0.3, 0.7]))
WEIGHTS = np.random.default_rng(1).uniform(0.2, 2, N)
TIGHT = {"tol": 1e-12, "max_iter": 100_000}


@pytest.mark.parametrize(
    "estimator",
    [
        Regressor(),
        Classifier(),
        Classifier(alpha=0.01, tol=1e-9),  # it must score well, and two fits must agree to 1e-7
        RegressorCV(alphas=2, cv=2),
        ClassifierCV(alphas=2, cv=2, eps=0.05),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings(  # one check weights the classes 10⁷ to 1, which looks like separation
    "ignore:.*not attained:sklearn.exceptions.ConvergenceWarning"
)
def test_scikit_learns_own_checks(estimator):
    check_estimator(estimator, on_skip=None)


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["equal", "weighted"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(
    ("ours", "theirs", "y"),
    [
        (Regressor(), linear_model.Lasso(**TIGHT), Y),
        (Regressor(), linear_model.Lasso(**TIGHT), TWO_OUTPUTS),
        (Regressor(fit_intercept=False), linear_model.Lasso(fit_intercept=False, **TIGHT), Y),
        (Regressor(constraints="nonneg"), linear_model.Lasso(positive=True, **TIGHT), Y),
        (Regressor(penalty="elasticnet"), linear_model.ElasticNet(**TIGHT), Y),
        (Regressor("poisson", "l2"), linear_model.PoissonRegressor(**TIGHT), COUNTS),
        (
            Regressor("quantile", alpha=0.1, quantile=0.33),
            linear_model.QuantileRegressor(quantile=0.33, alpha=0.1),
            Y,
        ),
    ],
)
def test_regressors_give_scikit_learns_answers(ours, theirs, y, form, weights):
    ours.fit(form(X), y, weights), theirs.fit(X, y, weights)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    np.testing.assert_allclose(ours.predict(form(X)), theirs.predict(X), atol=1e-4)


def test_a_group_penalty_ties_the_outputs_together():
    theirs = linear_model.MultiTaskLasso(**TIGHT).fit(X, TWO_OUTPUTS)
    ours = Regressor(penalty="group").fit(X, TWO_OUTPUTS)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)
    assert ((ours.coef_ == 0) == (theirs.coef_ == 0)).all()


@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 3.0}])
@pytest.mark.parametrize("y", [CLASSES, CLASSES // 2], ids=["three", "two"])
def test_the_classifier_gives_logistic_regressions_answers(y, class_weight):
    ours = Classifier(penalty="l2", alpha=0.05, class_weight=class_weight).fit(X, y, WEIGHTS)
    total = WEIGHTS @ np.where((y == 0) & isinstance(class_weight, dict), 3.0, 1.0)
    theirs = linear_model.LogisticRegression(C=1 / (0.05 * total), class_weight=class_weight)
    theirs.set_params(**TIGHT).fit(X, y, WEIGHTS)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-3)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-4)


def test_several_labels_are_each_a_classifier_of_their_own():
    labels = np.column_stack([CLASSES == 0, CLASSES > 0, X[:, 1] > 1]).astype(int)
    together = Classifier(alpha=0.05).fit(X, labels).predict_proba(X)
    apart = [Classifier(alpha=0.05).fit(X, y).predict_proba(X)[:, 1] for y in labels.T]
    np.testing.assert_allclose(together.T, apart, atol=1e-4)


SIGNS, GROUPS = np.where(CLASSES > 0, 1.0, -1.0), [[0, 3], [1, 2, 4], [4, 5]]
RANKS = norm.ppf(1 - 0.1 * np.arange(1, 7) / 12)
LOSSES = {
    "squared": (Regressor, Y, lambda z: cp.square(z - Y) / 2),
    "huber": (Regressor, Y, lambda z: cp.huber(z - Y, 1.35) / 2),
    "quantile": (Regressor, Y, lambda z: cp.abs(z - Y) / 2),
    "poisson": (Regressor, COUNTS, lambda z: cp.exp(z) - cp.multiply(COUNTS, z) + 1),
    "logistic": (Classifier, SIGNS, lambda z: cp.logistic(-cp.multiply(SIGNS, z))),
    "hinge": (Classifier, SIGNS, lambda z: cp.pos(1 - cp.multiply(SIGNS, z))),
    "squared_hinge": (Classifier, SIGNS, lambda z: cp.square(cp.pos(1 - cp.multiply(SIGNS, z)))),
}
PENALTIES = {
    None: lambda w: 0 * cp.sum(w),
    "l1": cp.norm1,
    "l2": lambda w: cp.sum_squares(w) / 2,
    "elastic_net": lambda w: 0.3 * cp.norm1(w) + 0.35 * cp.sum_squares(w),
    "group": lambda w: sum(cp.norm(w[group]) for group in GROUPS),
    "sparse_group": lambda w: 0.3 * cp.norm1(w) + 0.7 * PENALTIES["group"](w),
    "sorted_l1": lambda w: cp.dotsort(cp.abs(w), RANKS),
    "fused": lambda w: 0.3 * cp.norm1(w) + 0.7 * cp.tv(w),
}
CONSTRAINTS = {
    None: lambda w: [],
    "nonneg": lambda w: [w >= 0],
    "simplex": lambda w: [w >= 0, cp.sum(w) == 1],
}


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(*(st.sampled_from(list(names)) for names in (LOSSES, PENALTIES, CONSTRAINTS)))
def test_every_name_means_its_formula(loss, penalty, constraints):
    kind, y, formula = LOSSES[loss]
    model = kind(loss, penalty, constraints, 0.05, l1_ratio=0.3, groups=GROUPS).fit(X, y, WEIGHTS)
    w, b = cp.Variable(6), cp.Variable()
    cost = WEIGHTS @ formula(X @ w + b) / WEIGHTS.sum() + 0.05 * PENALTIES[penalty](w)
    problem = cp.Problem(cp.Minimize(cost), [b <= 100, *CONSTRAINTS[constraints](w)])
    best = problem.solve(solver="SCS", eps=1e-8)
    w.value, b.value = np.ravel(model.coef_), np.ravel(model.intercept_)[0]
    assert cost.value == pytest.approx(best, rel=1e-6)
    assert all(constraint.value(1e-7) for constraint in problem.constraints)


@pytest.mark.parametrize("weights", [None, 1.0 + CLASSES, WEIGHTS])
@pytest.mark.parametrize("loss", [lambda z, y: pm.logistic(-y * z), pm.logistic_loss])
def test_functions_do_what_the_names_do(loss, weights):
    scales = np.arange(6.0)
    named = Classifier("logistic", "l1", "nonneg", 0.02, penalty_weights=scales)
    own = Classifier(loss, lambda w: scales * pm.abs(w), lambda w: w >= 0, 0.02)
    expected = named.fit(X, -SIGNS, weights).coef_
    np.testing.assert_allclose(own.fit(X, -SIGNS, weights).coef_, expected, atol=1e-5)
    assert expected.any() and not hasattr(own, "predict_proba")


def test_a_warm_start_saves_iterations():
    model = Regressor("huber", alpha=0.01, warm_start=True).fit(X, Y)
    first, coefficients = model.n_iter_, model.coef_
    assert model.fit(X, Y).n_iter_ < first / 2
    np.testing.assert_allclose(model.coef_, coefficients, atol=1e-5)
    assert model.fit(X[:, :3], Y).coef_.shape == (3,)


def test_a_pipeline_is_searched_in_parallel_and_knows_its_features():
    frame = pd.DataFrame(X, columns=list("abcdef"))
    model = Regressor(penalty=lambda w: pm.norm1(w))
    grids = []
    for last, n_jobs in ((model, 2), (linear_model.Lasso(**TIGHT), None)):
        pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), last)
        grid = {f"{pipeline.steps[-1][0]}__alpha": [0.01, 0.3, 3.0]}
        grids.append(GridSearchCV(pipeline, grid, cv=3, n_jobs=n_jobs).fit(frame, Y))
    ours, theirs = (grid.cv_results_["mean_test_score"] for grid in grids)
    np.testing.assert_allclose(ours, theirs, atol=1e-5)
    assert list(grids[0].best_estimator_[-1].feature_names_in_) == list("abcdef")


def test_a_fit_that_stops_early_warns_once_in_scikit_learns_way():
    for model in (Regressor(alpha=0.01), RegressorCV(alphas=[0.1, 0.01])):
        with pytest.warns(ConvergenceWarning, match=r"max_iter=2\b") as caught:
            model.set_params(solver="fista", max_iter=2).fit(X, Y)
        assert len(caught) == 1 and caught[0].filename == __file__ and model.coef_.any()


def test_a_fitted_estimator_explains_its_model():
    model = ClassifierCV(penalty="sparse_group", groups=2, alphas=[0.1])
    with pytest.raises(NotFittedError):
        model.explain()
    text = str(model.fit(X, CLASSES).explain())
    assert "log_sum_exp(X @ w + b" in text and "group norm" in text and "fuse" in text


@pytest.mark.parametrize(
    ("model", "error", "named"),
    [
        (Regressor(loss="hinge"), pm.DataError, "one of 'squared'"),
        (Regressor(penalty="l0"), pm.DataError, "one of 'l1'"),
        (Regressor(constraints=["nonneg"]), pm.DataError, "constraints must be a function"),
        (Regressor(alpha=-1), pm.DataError, "alpha"),
        (Regressor(l1_ratio=2), pm.DataError, "l1_ratio"),
        (Regressor(tol=0), pm.DataError, "tol"),
        (Regressor("quantile", quantile=1), pm.DataError, "quantile"),
        (Regressor("poisson"), pm.DataError, "y ≥ 0"),
        (Regressor(penalty_weights=[1, 2]), pm.ShapeError, "6 features"),
        (Regressor(penalty_weights=-np.ones(6)), pm.DataError, "nonnegative"),
        (Regressor(penalty="group", groups=4), pm.ShapeError, "blocks of 4"),
        (Regressor(lambda z, y: y), pm.DataError, "must return an expression"),
        (Regressor(lambda z, y: z[:3]), pm.ShapeError, "one row for each"),
        (Regressor(penalty=lambda w: -pm.norm1(w)), pm.DCPError, "norm1"),
        (Regressor(constraints=lambda w: [w >= 1, w <= 0]), pm.SolverError, "infeasible"),
        (RegressorCV(alphas=[]), pm.DataError, "alphas"),
        (RegressorCV(alphas=[1, np.nan]), pm.DataError, "alphas"),
        (RegressorCV(cv="loo"), pm.DataError, "'alo'"),
        (RegressorCV(rule="best"), pm.DataError, "'1se'"),
        (RegressorCV("quantile", alphas=[1], cv="alo"), pm.DataError, "smooth loss"),
    ],
)
def test_bad_settings_are_named(model, error, named):
    with pytest.raises(error, match=named):
        model.fit(X, Y)
    with pytest.raises(NotFittedError):
        model.predict(X)
