"""What the four estimators share: their settings, the two ways to fit, and their stored form."""

from __future__ import annotations

import inspect
import numbers
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import check_cv
from sklearn.utils.validation import check_is_fitted, validate_data

from proxmodel.errors import DataError
from proxmodel.estimators.alphas import alpha_grid
from proxmodel.estimators.checks import check_name, check_number
from proxmodel.estimators.held_out import by_folds, by_leverage
from proxmodel.estimators.losses import Loss
from proxmodel.estimators.penalties import CONSTRAINTS, PENALTIES, NamedPenalty
from proxmodel.estimators.training import Recipe, Samples, Training
from proxmodel.linops import Array, Matrix
from proxmodel.report.document import Document

_ALPHAS = 100
_STAND_IN_WIDTH = 3  # entries a row of the data that `explain` is shown, so no row is a plain entry


class LinearEstimator(BaseEstimator):
    """Scores Xw + b. A task's subclass says what y is, and `OneAlpha` or `BestAlpha` fits."""

    loss: Any
    penalty: Any
    constraints: Any
    fit_intercept: bool
    l1_ratio: float
    groups: Any
    penalty_weights: Any
    solver: Any
    tol: float
    max_iter: int

    def _keep_arguments(self, arguments: dict[str, Any]) -> None:
        """Store the constructor's arguments untouched, as scikit-learn requires."""
        for name, value in arguments.items():
            if name != "self":
                setattr(self, name, value)

    # What a task defines

    def _read(self, X: Any, y: Any, sample_weight: Any) -> tuple[Matrix, Array, Array | None]:
        """Checked data, with y as the loss takes it."""
        raise NotImplementedError

    def _named_loss(self, y: Array) -> Callable[..., Any]:
        raise NotImplementedError

    def _store(self, w: Array, b: Array) -> None:
        """Set `coef_` and `intercept_`."""
        raise NotImplementedError

    def _stored(self) -> tuple[Array, Array]:
        """The inverse of `_store`."""
        raise NotImplementedError

    def _stand_in_targets(self, shape: tuple[int, ...]) -> Array:
        raise NotImplementedError

    # Fitting

    def _recipe(self, y: Array) -> Recipe:
        check_number(self.l1_ratio, "l1_ratio", "from 0 to 1", lambda ratio: 0 <= ratio <= 1)
        check_number(self.max_iter, "max_iter", "whole and above 0", lambda n: n > 0 and n % 1 == 0)
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise DataError(f"fit_intercept must be True or False, not {self.fit_intercept!r}.")
        loss = self.loss if callable(self.loss) else self._named_loss(y)
        penalty, constraints = self.penalty, self.constraints
        if not (penalty is None or callable(penalty)):
            name = "elastic_net" if penalty == "elasticnet" else penalty  # scikit-learn's spelling
            check_name(name, "penalty", PENALTIES)
            penalty = NamedPenalty(name, self.l1_ratio, self.groups, self.penalty_weights)
        if not (constraints is None or callable(constraints)):
            check_name(constraints, "constraints", CONSTRAINTS)
            constraints = CONSTRAINTS[constraints]
        options = {"solver": self.solver, "tol": self.tol, "max_iters": self.max_iter}
        return Recipe(Loss(loss), penalty, constraints, bool(self.fit_intercept), options)

    def _fit_at(self, training: Training, alpha: float, advice: Sequence[str] = ()) -> None:
        """The last fit, and one warning for all that ended short of `optimal`."""
        training.problem.advice.clear()
        self._store(*training.fit(alpha))
        stats = training.problem.solver_stats
        assert stats is not None
        self.n_iter_ = stats.num_iters
        self.n_samples_fit_ = len(training.samples.y)
        own = training.problem.advice
        if own or advice:
            which = "The fit" if own else f"{len(advice)} of the fits of cross-validation"
            reason = (own or advice)[0].replace("max_iters", "max_iter")
            warnings.warn(f"{which} did not converge. {reason}", ConvergenceWarning, stacklevel=3)

    # Using a fit

    def _scores(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=("csr", "csc", "coo"), reset=False)
        w, b = self._stored()
        return X @ w + b

    def explain(self) -> Document:
        """The derivation of the fitted model, as `Problem.explain` gives it.

        A fitted estimator keeps no data, so the model is built on stand-ins of the same shape.
        """
        check_is_fitted(self)
        w, count = self._stored()[0], self.n_samples_fit_
        entries = np.arange(count * _STAND_IN_WIDTH)
        places = entries // _STAND_IN_WIDTH, entries % len(w)
        X = sp.csr_array((2 + np.cos(entries), places), shape=(count, len(w)))
        y = self._stand_in_targets((count, *w.shape[1:]))
        training = Training(self._recipe(y), Samples(X, y))
        training.alpha.value = self.alpha_ if isinstance(self, BestAlpha) else self.alpha
        return training.problem.explain()

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A parameter that is newer than the stored estimator takes its default.
        parameters = inspect.signature(type(self)).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
        super().__setstate__(defaults | state)


class OneAlpha(LinearEstimator):
    """Fits at a given alpha."""

    alpha: float
    warm_start: bool

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to the rows of X, which may be dense or sparse. The mean loss is weighted."""
        check_number(self.alpha, "alpha", "0 or more", lambda alpha: alpha >= 0)
        start = self._stored() if self.warm_start and hasattr(self, "coef_") else None
        samples = Samples.weighted(*self._read(X, y, sample_weight))
        training = Training(self._recipe(samples.y), samples)
        if start is not None and start[0].shape == training.w.shape:
            training.start_from(*start)
        self._fit_at(training, self.alpha)
        return self


class BestAlpha(LinearEstimator):
    """Chooses alpha by its held-out loss, and then fits to all the samples."""

    alphas: Any
    cv: Any
    eps: float
    rule: str
    n_jobs: int | None
    verbose: bool

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose alpha and fit. `groups` label the samples, for a `cv` such as `GroupKFold`."""
        check_number(self.eps, "eps", "between 0 and 1", lambda eps: 0 < eps < 1)
        if self.rule not in ("min", "1se"):
            raise DataError(f"rule must be 'min' or '1se', not {self.rule!r}.")
        if isinstance(self.cv, str) and self.cv != "alo":
            raise DataError(f"cv must be 'alo', or as in scikit-learn, not {self.cv!r}.")
        data = X, targets, _ = self._read(X, y, sample_weight)
        samples, folds = Samples.weighted(*data), None
        if not isinstance(self.cv, str):
            labels = y.toarray() if sp.issparse(y) else np.asarray(y)
            splitter = check_cv(self.cv, labels, classifier=is_classifier(self))
            folds = list(splitter.split(X, labels, groups))
            if not folds:
                raise DataError("cv gave no folds. A generator of folds can be used only once.")
        recipe = self._recipe(targets)
        training = Training(recipe, samples)
        alphas = self._alphas(training)
        if folds is None:
            curve = by_leverage(recipe, samples, alphas, self.n_jobs, bool(self.verbose))
        else:
            curve = by_folds(recipe, data, folds, alphas, self.n_jobs, bool(self.verbose))
        best = int(np.argmin(curve.losses))
        if not np.isfinite(curve.losses[best]):
            raise DataError(
                "No alpha has a finite held-out loss. With cv='alo', that means that every fit "
                "interpolates a sample or is not optimal: use larger alphas, or folds."
            )
        if self.rule == "1se":
            best = int(np.argmax(curve.losses <= curve.losses[best] + curve.errors[best]))
        self._fit_at(training, alphas[best], curve.advice)
        self.alpha_, self.alphas_ = float(alphas[best]), alphas
        self.cv_losses_, self.cv_standard_errors_ = curve.losses, curve.errors
        return self

    def _alphas(self, training: Training) -> Array:
        """From the largest to the smallest."""
        given: Any = _ALPHAS if self.alphas is None else self.alphas
        if isinstance(given, numbers.Integral):
            check_number(given, "alphas", "above 0, or a sequence of them", lambda n: n > 0)
            return alpha_grid(training, int(given), self.eps)
        if isinstance(given, str) or np.ndim(given) != 1 or not len(given):
            raise DataError(f"alphas must be a count or a sequence of numbers, not {given!r}.")
        for alpha in given:
            check_number(alpha, "Each of alphas", "0 or more", lambda alpha: alpha >= 0)
        return -np.sort(-np.asarray(given, float))
