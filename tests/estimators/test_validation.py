"""`RegressorCV` and `ClassifierCV`: the alphas, the held-out losses and the choice."""

import numpy as np
import pytest
import scipy.sparse as sp
from joblib import parallel_config
from sklearn.linear_model import LassoCV
from sklearn.metrics import log_loss
from sklearn.model_selection import GroupKFold, LeaveOneOut, StratifiedKFold

import proxmodel as pm
from proxmodel.estimators import Classifier, ClassifierCV, Regressor, RegressorCV
from tests.estimators.test_fits import CLASSES, COUNTS, TIGHT, TWO_OUTPUTS, WEIGHTS, X, Y
from tests.problems import regression


@pytest.mark.parametrize(
    ("form", "weights", "options"),
    [(np.asarray, None, {}), (sp.csr_array, WEIGHTS, {"alphas": 12, "eps": 0.01})],
)
def test_the_defaults_give_lasso_cvs_answers(form, weights, options):
    ours = RegressorCV(**options).fit(form(X), Y, weights)
    theirs = LassoCV(**TIGHT, **options).fit(X, Y, weights)
    np.testing.assert_allclose(ours.alphas_, theirs.alphas_, rtol=1e-9)
    np.testing.assert_allclose(2 * ours.cv_losses_, theirs.mse_path_.mean(axis=1), rtol=1e-6)
    errors = theirs.mse_path_.std(axis=1, ddof=1) / 5**0.5
    np.testing.assert_allclose(2 * ours.cv_standard_errors_, errors, rtol=1e-5)
    assert ours.alpha_ == pytest.approx(theirs.alpha_)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-5)


def test_a_classifier_is_judged_by_its_log_loss_on_stratified_folds():
    names = np.array(["a", "b", "c"])[CLASSES]
    model = ClassifierCV(alphas=[0.02, 0.2], cv=3).fit(X, names)
    for alpha, loss in zip([0.2, 0.02], model.cv_losses_, strict=True):
        losses = [
            log_loss(
                names[test], Classifier(alpha=alpha).fit(X[a], names[a]).predict_proba(X[test])
            )
            for a, test in StratifiedKFold(3).split(X, names)
        ]
        assert loss == pytest.approx(np.mean(losses), rel=1e-3)


def test_several_labels_may_come_as_a_sparse_matrix():
    labels = np.column_stack([CLASSES == 0, X[:, 1] > 1]).astype(int)
    model = ClassifierCV(alphas=[0.05], cv=2)
    assert model.fit(X, sp.csr_array(labels)).cv_losses_ == model.fit(X, labels).cv_losses_


def test_the_rule_of_one_standard_error_takes_the_largest_alpha_that_is_as_good():
    least, model = (RegressorCV(alphas=30, rule=rule).fit(X, Y) for rule in ("min", "1se"))
    best = least.cv_losses_.argmin()
    is_as_good = least.cv_losses_ <= least.cv_losses_[best] + least.cv_standard_errors_[best]
    assert model.alpha_ == least.alphas_[is_as_good].max() > least.alpha_
    np.testing.assert_allclose(model.coef_, Regressor(alpha=model.alpha_).fit(X, Y).coef_)


@pytest.mark.parametrize("unit", [1.0, 1e3])
@pytest.mark.parametrize(
    "settings",
    [
        {"penalty": "elastic_net", "penalty_weights": np.arange(1.0, 7)},
        {"penalty": "group", "groups": 2},
        {"penalty": "sparse_group", "groups": 3},
        {"penalty": "sorted_l1", "loss": "huber"},
        {"penalty": pm.norm1, "constraints": lambda w: w[1:] >= 0},
        {"loss": "quantile"},
    ],
)
def test_the_alphas_begin_where_the_coefficients_vanish(settings, unit):
    alphas = RegressorCV(alphas=2, cv=2, **settings).fit(unit * X, Y / unit).alphas_
    above, below = (
        np.abs(Regressor(alpha=share * alphas[0], **settings).fit(unit * X, Y / unit).coef_).max()
        for share in (1.05, 0.9)
    )
    assert above * unit**2 < 1e-6 < below * unit**2
    assert alphas[1] == pytest.approx(1e-3 * alphas[0])


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_the_alphas_of_a_ridge_reach_from_no_fit_to_least_squares(unit):
    alphas = RegressorCV(penalty="l2", alphas=2, cv=2).fit(unit * X, Y).alphas_
    fits = [Regressor(penalty="l2", alpha=alpha).fit(unit * X, Y) for alpha in (*alphas, 0)]
    most, least, free = (fit.score(unit * X, Y) for fit in fits)
    assert most < 0.02 * free and least > 0.999 * free


def test_a_target_that_is_constant_has_a_model_too():
    for penalty in ("l1", "l2"):
        model = RegressorCV(penalty=penalty, alphas=3).fit(X, np.full(len(X), 2.0))
        assert model.predict(X) == pytest.approx(2.0)


def both_ways(model, X, y, weights=None):
    return [model.set_params(cv=cv).fit(X, y, weights).cv_losses_ for cv in ("alo", LeaveOneOut())]


@pytest.mark.parametrize(
    ("settings", "data"),
    [
        ({}, (X, TWO_OUTPUTS)),
        ({}, (sp.csr_array(X), Y)),
        ({"fit_intercept": False}, regression(rows=12, columns=500)),
        ({"constraints": lambda w: pm.sum(w) == 1}, (X[:15], Y[:15])),
        ({"loss": lambda z, y: pm.sum_squares(z - y)}, (X, Y)),
    ],
)
def test_alo_is_exact_for_a_quadratic_model(settings, data):
    quick, exact = both_ways(RegressorCV(penalty="l2", alphas=[2.0, 0.1], **settings), *data)
    np.testing.assert_allclose(quick, exact, rtol=1e-4)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (RegressorCV(alphas=[1.0]), Y),
        (RegressorCV(penalty="fused", alphas=[0.3]), Y),
        (RegressorCV("poisson", "group", groups=2, alphas=[0.1]), COUNTS),
        (ClassifierCV(penalty="l2", alphas=[0.3]), CLASSES),
        (ClassifierCV("squared_hinge", alphas=[0.1]), CLASSES > 0),
    ],
    ids=lambda item: repr(item)[:30],
)
def test_alo_recovers_most_of_what_the_training_loss_hides(model, y):
    quick, exact = both_ways(model, X, y)
    everything = np.arange(len(y))
    seen = model.set_params(cv=[(everything, everything)]).fit(X, y).cv_losses_
    assert abs(quick - exact) < 0.2 * (exact - seen)


def test_alo_gives_no_value_where_the_fit_interpolates():
    data = regression(rows=10, columns=50)
    model = RegressorCV(alphas=[3.0, 1e-4], cv="alo").fit(*data)
    assert np.isfinite(model.cv_losses_).tolist() == [True, False] and model.alpha_ == 3
    with pytest.raises(pm.DataError, match="interpolates"):
        model.set_params(alphas=[1e-4]).fit(*data)


@pytest.mark.parametrize("cv", [GroupKFold(4), "alo"])
def test_jobs_give_the_same_curve_and_show_their_progress(cv, capsys):
    model, groups = RegressorCV(alphas=6, cv=cv), np.arange(len(Y)) // 5
    alone = model.fit(X, Y, groups=groups).cv_losses_
    assert not capsys.readouterr().err
    total = 6 if cv == "alo" else 24
    for n_jobs, backend in ((1, "loky"), (2, "loky"), (2, "threading")):
        with parallel_config(backend):
            model.set_params(n_jobs=n_jobs, verbose=True).fit(X, Y, groups=groups)
        np.testing.assert_allclose(model.cv_losses_, alone, rtol=1e-6)
        assert f"{total}/{total}" in capsys.readouterr().err
