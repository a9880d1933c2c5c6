"""Each row of the table in docs/scikit-learn.md has scikit-learn's coefficients."""

import re
from pathlib import Path

import numpy as np
import pytest
from sklearn import linear_model, svm

import proxmodel as pm

PAGE = (Path(__file__).parents[2] / "docs" / "scikit-learn.md").read_text(encoding="utf-8")
ROWS = re.findall(r"^\| `(.+?)`.*\| `(.+)` \|$", PAGE, re.MULTILINE)
WEIGHTS = {"alpha": 0.15, "r": 0.6, "C": 0.3, "q": 0.7}


def test_the_table_was_read():
    assert len(ROWS) == PAGE.count("\n| `") > 0


@pytest.mark.filterwarnings("ignore:'C' was deprecated:FutureWarning")  # from scikit-learn 1.10
@pytest.mark.parametrize(("estimator", "objective"), ROWS, ids=[row[0] for row in ROWS])
def test_the_objective_has_the_estimators_minimiser(estimator, objective):
    rng, n = np.random.default_rng(0), 81
    X = rng.normal(size=(n, 5))
    Y = X[:, :3] @ rng.normal(size=(3, 3)) + rng.normal(size=(n, 3)) + 0.5
    y, classes = Y[:, 0], Y.argmax(axis=1)
    data = {"y": y, "s": np.sign(y), "counts": rng.poisson(np.exp(y / 2)), "Y": Y}
    data |= {"one_hot": np.eye(3)[classes]}
    w, c, W, b = pm.Variable(5), pm.Variable(), pm.Variable((5, 3)), pm.Variable(3)
    names = {"n": n, "w": w, "c": c, "W": W, "z": X @ w + c, "Z": X @ W + b}
    pm.Problem(pm.Minimize(eval(objective, vars(pm) | WEIGHTS | data | names))).solve(tol=1e-9)

    fitted = eval(estimator, vars(linear_model) | vars(svm) | WEIGHTS)
    settings = {"tol": 1e-10, "max_iter": 1_000_000, "random_state": 0}
    settings |= {"solver": "saga"} if estimator.startswith("Logistic") else {}
    settings |= {"tol": 1e-8} if estimator.startswith("LinearSVC") else {}
    fitted.set_params(**{k: v for k, v in settings.items() if k in fitted.get_params()})
    if getattr(fitted, "penalty", None) == "l2" and getattr(fitted, "l1_ratio", None):
        fitted.set_params(penalty="elasticnet")  # before scikit-learn 1.8
    (target,) = data.keys() & set(re.findall(r"\w+", objective))
    fitted.fit(X, classes if target == "one_hot" else data[target])

    ours, intercept = (w.value, c.value) if W.value is None else (W.value.T, b.value)
    intercept = intercept - intercept.mean() if target == "one_hot" else intercept
    assert np.abs(ours).max() > 0.05
    np.testing.assert_allclose(ours, np.squeeze(fitted.coef_), atol=1e-4)
    np.testing.assert_allclose(intercept, np.squeeze(fitted.intercept_), atol=1e-4)
