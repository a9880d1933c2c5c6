"""A linear model on one set of samples, as a `Problem` in which alpha is a parameter."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

import proxmodel as pm
from proxmodel.derivatives import Sensitivity
from proxmodel.errors import DataError, SolverError
from proxmodel.estimators.losses import Loss, squared
from proxmodel.expressions import Constraint, Expression
from proxmodel.linops import Array, Matrix
from proxmodel.run import Run

_MAX_STRETCH = 25  # alphas that one call of `Problem.path` takes, between reports of progress
_MAX_STORED = 10_000_000  # coefficients, or scores, that such a call may give


class Samples(NamedTuple):
    """Rows of data. `weights` are positive and add up to 1, or are None if all are equal."""

    X: Matrix
    y: Array
    weights: Array | None = None

    @classmethod
    def weighted(cls, X: Matrix, y: Array, weights: Array | None) -> Samples:
        """The rows whose weight is positive."""
        if weights is None:
            return cls(X, y)
        if not weights.any():
            raise DataError("Every sample weight is zero, in the data or in one of its folds.")
        if not weights.all():
            rows = np.flatnonzero(weights)
            X, y, weights = X[rows], y[rows], weights[rows]
        return cls(X, y, None if (weights == weights[0]).all() else weights / weights.sum())


@dataclass(frozen=True)
class Recipe:
    """mean loss(Xw + b, y) + alpha · penalty(w), subject to constraints(w)."""

    loss: Loss
    penalty: Callable[[Expression], Any] | None
    constraints: Callable[[Expression], Any] | None
    fit_intercept: bool
    options: dict[str, Any]  # for `solve`

    def penalty_of(self, w: Expression) -> Expression:
        """The penalty, added up if it has several entries."""
        if self.penalty is None:
            return pm.Constant(0.0)
        penalty = self.penalty(w)
        if not isinstance(penalty, Expression):
            raise DataError(
                "penalty(w) must return an expression of proxmodel, "
                f"not a {type(penalty).__name__}."
            )
        return pm.sum(penalty) if penalty.shape else penalty

    def constraints_on(self, w: Expression) -> list[Any]:
        """The constraints, as a list."""
        found = [] if self.constraints is None else self.constraints(w)
        return (
            [found] if isinstance(found, Constraint | Expression) or found is None else list(found)
        )


class QuietProblem(pm.Problem):
    """A problem that keeps its advice, so that an estimator can give it in scikit-learn's way."""

    def __init__(self, cost: Expression, constraints: list[Any]) -> None:
        super().__init__(pm.Minimize(cost), constraints)
        self.advice: list[str] = []

    def _announce(self, run: Run) -> float:
        if not np.isfinite(run.value):
            raise SolverError(f"The model cannot be fitted. {run.advice}")
        if run.advice:
            self.advice.append(run.advice)
        return run.value

    def sensitivity(self) -> Sensitivity:
        """The derivative of the last solution."""
        return self._differentiated()


class Training:
    """The recipe on these samples. Each fit starts from the last."""

    def __init__(self, recipe: Recipe, samples: Samples) -> None:
        self.recipe, self.samples = recipe, samples
        X, y, weights = samples
        self.w = pm.Variable((X.shape[1], *y.shape[1:]), "w")
        self.alpha = pm.Parameter(name="alpha", nonneg=True)
        self.X, self._means = X.tocsc() if sp.issparse(X) else X, np.zeros(X.shape[1])
        is_centred = recipe.fit_intercept and not sp.issparse(X)
        if is_centred:
            # A free intercept absorbs the columns' means, and is then orthogonal to what is left.
            self._means = np.average(X, axis=0, weights=weights)
            self.X = np.subtract(X, self._means, order="F")
        self.scores = pm.Constant(self.X, "X") @ self.w
        self.b: pm.Variable | None = None
        self.level = np.zeros(y.shape[1:])  # the intercept, where it is not an unknown
        if is_centred and recipe.loss.function is squared:
            self.level = np.average(y, axis=0, weights=weights)
            self.scores = self.scores + self.level
        elif recipe.fit_intercept:
            self.b = pm.Variable(y.shape[1:], "b")
            self.scores = self.scores + self.b
        self.loss = recipe.loss.mean(self.scores, y, weights)
        cost = self.loss + self.alpha * recipe.penalty_of(self.w)
        self.problem = QuietProblem(cost, recipe.constraints_on(self.w))

    def start_from(self, w: Array, b: Array) -> None:
        """Let the next fit start from these coefficients and intercepts."""
        self.w.value = w
        if self.b is not None:
            self.b.value = b + self._means @ w

    def fit(self, alpha: float) -> tuple[Array, Array]:
        """The coefficients and intercepts at this alpha."""
        self.alpha.value = alpha
        self.problem.solve(**self.recipe.options)
        w = self.w.value
        return w, (self.level if self.b is None else self.b.value) - self._means @ w

    def scores_along(self, alphas: Array, X: Matrix) -> Iterator[Array]:
        """The scores of other rows X at each of the alphas, stacked for a stretch at a time."""
        largest = max(self.w.size, X.shape[0] * self.level.size)
        length = min(max(_MAX_STORED // largest, 1), _MAX_STRETCH)
        for first in range(0, len(alphas), length):
            stretch = alphas[first : first + length]
            solutions = self.problem.path(self.alpha, stretch, **self.recipe.options).solutions
            columns = np.moveaxis(solutions[self.w], 0, 1).reshape(X.shape[1], -1)
            products = (X @ columns - self._means @ columns).reshape(
                -1, len(stretch), *self.level.shape
            )
            yield np.moveaxis(
                products + (self.level if self.b is None else solutions[self.b]), 1, 0
            )
