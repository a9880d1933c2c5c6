"""Estimators of classes."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import log_expit, log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight, compute_sample_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import column_or_1d, validate_data

from proxmodel.errors import DataError
from proxmodel.estimators import losses
from proxmodel.estimators.base import BestAlpha, LinearEstimator, OneAlpha
from proxmodel.estimators.checks import check_name, checked_weights
from proxmodel.linops import Array, Matrix, dense


def _has_probabilities(estimator: Any) -> bool:
    return estimator.loss in ("logistic", "multinomial")


class _Classification(ClassifierMixin, LinearEstimator):
    class_weight: Any

    def _read(self, X: Any, y: Any, sample_weight: Any) -> tuple[Matrix, Array, Array | None]:
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=float, multi_output=True)
        check_classification_targets(y)
        weights = checked_weights(sample_weight, X.shape[0])
        self.multilabel_ = type_of_target(y) == "multilabel-indicator"
        if self.multilabel_:
            y = dense(y)
            self.classes_, is_member = np.arange(y.shape[1]), y > 0
            factors = np.ones(len(y))
            if self.class_weight is not None:
                factors = compute_sample_weight(self.class_weight, y)
        else:
            y = column_or_1d(y, warn=True)
            self.classes_, labels = np.unique(y, return_inverse=True)
            factors = self._class_weights(y, labels, weights)[labels]
            count = len(self.classes_)
            is_member = labels == 1 if count == 2 else labels[:, None] == np.arange(count)
        return X, np.where(is_member, 1.0, -1.0), factors if weights is None else factors * weights

    def _class_weights(self, y: Array, labels: Array, weights: Array | None) -> Array:
        totals = np.bincount(labels, weights)
        if np.count_nonzero(totals) == 1:
            only = self.classes_[np.argmax(totals)]
            raise DataError(f"A classifier needs two classes or more, but y has one class: {only}.")
        if isinstance(self.class_weight, str) and self.class_weight == "balanced":
            return np.divide(1.0, totals, out=np.zeros(len(totals)), where=totals > 0)
        factors = compute_class_weight(self.class_weight, classes=self.classes_, y=y)
        if not (np.isfinite(factors) & (factors >= 0)).all():
            raise DataError(f"class_weight must be finite and nonnegative: {self.class_weight}.")
        return factors

    def _is_softmax(self) -> bool:
        return _has_probabilities(self) and len(self.classes_) > 2 and not self.multilabel_

    def _named_loss(self, y: Array) -> Callable[..., Any]:
        likelihood = losses.multinomial if self._is_softmax() else losses.logistic
        named = {"logistic": likelihood, "multinomial": likelihood}
        named |= {"hinge": losses.hinge, "squared_hinge": losses.squared_hinge}
        check_name(self.loss, "loss", named)
        return named[self.loss]

    def _store(self, w: Array, b: Array) -> None:
        self.coef_ = np.atleast_2d(w.T).copy()
        # A softmax depends only on the differences of its intercepts.
        self.intercept_ = np.atleast_1d(b) - (b.mean() if self._is_softmax() else 0.0)

    def _stored(self) -> tuple[Array, Array]:
        if len(self.coef_) == 1:
            return self.coef_[0], self.intercept_[0]
        return self.coef_.T, self.intercept_

    def _stand_in_targets(self, shape: tuple[int, ...]) -> Array:
        labels = np.arange(shape[0]) % len(self.classes_)
        is_member = labels == 1 if len(shape) == 1 else labels[:, None] == np.arange(shape[1])
        return np.where(is_member, 1.0, -1.0)

    def decision_function(self, X: Any) -> Array:
        """The scores Xw + b: one for each class, or with two classes, one for the second."""
        return self._scores(X)

    def predict(self, X: Any) -> Array:
        """The class with the highest score; for several labels, 1 where a score is positive."""
        scores = self._scores(X)
        if self.multilabel_:
            return (scores > 0).astype(int)
        return self.classes_[
            (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        ]

    @available_if(_has_probabilities)
    def predict_log_proba(self, X: Any) -> Array:
        """The logarithms of `predict_proba`."""
        scores = self._scores(X)
        if self._is_softmax():
            return log_softmax(scores, axis=1)
        return log_expit(scores if self.multilabel_ else np.column_stack([-scores, scores]))

    @available_if(_has_probabilities)
    def predict_proba(self, X: Any) -> Array:
        """The probability of each of `classes_`. Only the logistic loss has them."""
        return np.exp(self.predict_log_proba(X))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags


class Classifier(_Classification, OneAlpha):
    """Minimises mean loss(Xw + b, y) + alpha · penalty(w), subject to constraints(w).

    With two classes, w is a vector and the loss gets y = ±1. With more, or with an indicator
    matrix of several labels, w and y have one column a class, and y is 1 in it and −1 outside.

    loss: "logistic" or "multinomial", which both mean log(1 + exp(−yz)) for two classes and the
        softmax for more; "hinge" or "squared_hinge", each class against the rest; or a function.
    class_weight: None, "balanced", or a dictionary by class. It multiplies the sample weights.

    The other arguments are those of `Regressor`. `fit` also sets `classes_` and `multilabel_`.
    On standardised features, alpha = 1 is enough for ℓ1 to keep every coefficient at 0.
    """

    def __init__(
        self,
        loss: Any = "logistic",
        penalty: Any = "l1",
        constraints: Any = None,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        *,
        class_weight: Any = None,
        l1_ratio: float = 0.5,
        groups: Any = None,
        penalty_weights: Any = None,
        warm_start: bool = False,
        solver: Any = "auto",
        tol: float = 1e-8,
        max_iter: int = 100_000,
    ) -> None:
        self._keep_arguments(locals())

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        # On standardised features no slope of the logistic loss exceeds 1, so ℓ1 then keeps w at 0.
        tags.classifier_tags.poor_score = isinstance(self.alpha, Real) and self.alpha >= 1
        return tags


class ClassifierCV(_Classification, BestAlpha):
    """A `Classifier` whose alpha has the least held-out loss, as in `RegressorCV`.

    A number of folds means stratified ones.
    """

    def __init__(
        self,
        loss: Any = "logistic",
        penalty: Any = "l1",
        constraints: Any = None,
        alphas: Any = 100,
        fit_intercept: bool = True,
        *,
        cv: Any = None,
        eps: float = 1e-3,
        rule: str = "min",
        class_weight: Any = None,
        l1_ratio: float = 0.5,
        groups: Any = None,
        penalty_weights: Any = None,
        solver: Any = "auto",
        tol: float = 1e-8,
        max_iter: int = 100_000,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self._keep_arguments(locals())
