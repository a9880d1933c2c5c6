"""Estimators that an earlier release stored still open, predict and fit.

The files in stored/ never change. When a release adds a parameter or an attribute, it adds a file:
python -m tests.estimators.test_stored NAME
"""

import pickle
import pickletools
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
from sklearn.base import clone

from proxmodel.estimators import Classifier, ClassifierCV, Regressor, RegressorCV

FOLDER = Path(__file__).parent / "stored"


def sample():
    """Records of a fitted estimator, its data, and what it answered."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 4))
    z = X @ [1.0, -1, 0, 0] + 0.5 * rng.normal(size=40)
    names = np.array(["low", "middle", "high"])[np.digitize(z, [-0.5, 0.5])]
    fits = [
        (Regressor("poisson", "group", alpha=0.1, groups=[[0, 1], [2, 3]]), rng.poisson(np.exp(z))),
        (RegressorCV(constraints="nonneg", alphas=4, cv="alo"), np.column_stack([z, -z])),
        (Classifier(penalty="elastic_net", alpha=0.05, class_weight="balanced"), names),
        (Classifier(alpha=0.05), (X[:, :2] > 0).astype(int)),
        (ClassifierCV("squared_hinge", alphas=[0.3, 0.03], cv=3, rule="1se"), z > 0),
    ]
    return [(model.fit(X, y), X, y, answers(model, X)) for model, y in fits]


def answers(model, X):
    methods = ("predict", "predict_proba", "decision_function")
    return {name: getattr(model, name)(X) for name in methods if hasattr(model, name)}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ["first"])
def test_a_stored_estimator_predicts_explains_and_fits_as_it_did(name):
    records = joblib.load(FOLDER / f"{name}.joblib")
    assert len({type(model) for model, *_ in records}) == 4
    for model, X, y, expected in records:
        for method, answer in expected.items():
            if answer.dtype.kind == "f":
                np.testing.assert_allclose(getattr(model, method)(X), answer, rtol=1e-12)
            else:
                np.testing.assert_array_equal(getattr(model, method)(X), answer)
        assert "X @ w" in str(model.explain())
        np.testing.assert_allclose(clone(model).fit(X, y).coef_, model.coef_, atol=0.01)


def test_a_fitted_estimator_holds_only_its_parameters_and_plain_arrays():
    for model, *_ in sample():
        fitted = {k: v for k, v in vars(model).items() if k not in model.get_params()}
        assert all(name.endswith("_") and name[0] != "_" for name in fitted)
        assert all(isinstance(value, np.ndarray | int | float) for value in fitted.values())
        texts = [text for _, text, _ in pickletools.genops(pickle.dumps(model))]
        assert [t for t in texts if "proxmodel" in str(t)] == ["proxmodel.estimators"]


def test_a_parameter_newer_than_the_stored_estimator_takes_its_default():
    model = Regressor(alpha=0.5)
    del model.tol
    assert pickle.loads(pickle.dumps(model)).get_params() == Regressor(alpha=0.5).get_params()


if __name__ == "__main__":
    with open(FOLDER / f"{sys.argv[1]}.joblib", "xb") as file:
        joblib.dump(sample(), file)
