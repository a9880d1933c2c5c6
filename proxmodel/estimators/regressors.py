"""Estimators of real-valued targets."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import validate_data

from proxmodel.estimators import losses
from proxmodel.estimators.base import BestAlpha, LinearEstimator, OneAlpha
from proxmodel.estimators.checks import check_name, check_number, checked_weights
from proxmodel.linops import Array, Matrix, dense


class _Regression(RegressorMixin, LinearEstimator):
    epsilon: float
    quantile: float

    def _read(self, X: Any, y: Any, sample_weight: Any) -> tuple[Matrix, Array, Array | None]:
        X, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=float, multi_output=True, y_numeric=True
        )
        return X, dense(y).astype(float), checked_weights(sample_weight, X.shape[0])

    def _named_loss(self, y: Array) -> Callable[..., Any]:
        check_number(self.epsilon, "epsilon", "above 0", lambda epsilon: epsilon > 0)
        check_number(self.quantile, "quantile", "between 0 and 1", lambda q: 0 < q < 1)
        named: dict[str, Callable[..., Any]] = {
            "squared": losses.squared,
            "huber": partial(losses.huber, epsilon=self.epsilon),
            "quantile": partial(losses.quantile, quantile=self.quantile),
            "poisson": losses.poisson,
        }
        check_name(self.loss, "loss", named)
        return named[self.loss]

    def _store(self, w: Array, b: Array) -> None:
        self.coef_, self.intercept_ = w.T.copy(), np.array(b) if w.ndim == 2 else float(b)

    def _stored(self) -> tuple[Array, Array]:
        return self.coef_.T, np.asarray(self.intercept_)

    def _stand_in_targets(self, shape: tuple[int, ...]) -> Array:
        return np.linspace(0.25, 0.75, np.prod(shape)).reshape(shape)

    def predict(self, X: Any) -> Array:
        """Xw + b; with the Poisson loss, the mean exp(Xw + b)."""
        scores = self._scores(X)
        return np.exp(scores) if self.loss == "poisson" else scores

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.positive_only = self.loss == "poisson"
        return tags


class Regressor(_Regression, OneAlpha):
    """Minimises mean loss(Xw + b, y) + alpha · penalty(w), subject to constraints(w).

    The defaults give scikit-learn's `Lasso`. With several outputs, w has one row a feature and one
    column an output, and a sample's losses are added up.

    loss: "squared", ½r² for r = z − y; "huber", the same up to |r| = `epsilon` and linear beyond;
        "quantile", the pinball loss of `quantile`; "poisson", with the mean eᶻ; or a function
        loss(z, y) that returns an expression with one row a sample, or their total.
    penalty: "l1", ‖w‖₁; "l2", ½‖w‖²; "group", Σ‖w_G‖₂ over `groups`; "sorted_l1"; "elastic_net",
        "sparse_group" or "fused", which are `l1_ratio` of ℓ1 and the rest of "l2", "group" or
        Σ|wⱼ₊₁ − wⱼ|; None; or a function penalty(w) that returns an expression.
    constraints: None, "nonneg", "simplex", or a function of w that returns constraints.
    fit_intercept: whether there is a b. It is neither penalised nor constrained.
    groups: of features, as in `group_norm`. By default each feature's outputs are one group.
    penalty_weights: one for each feature, group, rank or neighbouring pair, as the penalty has.
    warm_start: start from the last fit.
    solver, tol, max_iter: as in `Problem.solve`.

    `fit` sets `coef_` (w transposed), `intercept_`, `n_iter_` and `n_samples_fit_`.
    """

    def __init__(
        self,
        loss: Any = "squared",
        penalty: Any = "l1",
        constraints: Any = None,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        *,
        epsilon: float = 1.35,
        quantile: float = 0.5,
        l1_ratio: float = 0.5,
        groups: Any = None,
        penalty_weights: Any = None,
        warm_start: bool = False,
        solver: Any = "auto",
        tol: float = 1e-8,
        max_iter: int = 100_000,
    ) -> None:
        self._keep_arguments(locals())


class RegressorCV(_Regression, BestAlpha):
    """A `Regressor` whose alpha has the least held-out loss. The defaults give `LassoCV`.

    alphas: the values to try, or how many. They then fall in geometric steps from the least alpha
        at which the penalty has its full effect to `eps` times that, or to `eps`² times for a
        penalty that only shrinks, as "l2" does.
    cv: folds as in scikit-learn, five by default. Or "alo", for a smooth loss: approximate
        leave-one-out, from one fit for each alpha.
    rule: "min"; or "1se", for the largest alpha within one standard error of the least loss.
    n_jobs: how many folds run at once.
    verbose: always show a progress bar. Otherwise only a long run that is watched has one.

    `fit` also sets `alpha_`, `alphas_`, and for each of those the mean held-out loss, `cv_losses_`,
    and its standard error, `cv_standard_errors_`.
    """

    def __init__(
        self,
        loss: Any = "squared",
        penalty: Any = "l1",
        constraints: Any = None,
        alphas: Any = 100,
        fit_intercept: bool = True,
        *,
        cv: Any = None,
        eps: float = 1e-3,
        rule: str = "min",
        epsilon: float = 1.35,
        quantile: float = 0.5,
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
