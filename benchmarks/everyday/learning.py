"""Jobs from statistics and machine learning."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp, ndtri
from sklearn import covariance, linear_model, svm

import proxmodel as pm
from benchmarks.datasets import Array, Source, signs, standardize
from benchmarks.everyday.job import Job, minimiser, regression


def _logistic_fit(A: Array, labels: Array, method: str, tol: float) -> Array:
    settings = {"solver": method, "tol": tol, "max_iter": 10_000, "fit_intercept": False}
    return linear_model.LogisticRegression(**settings).fit(A, labels).coef_.T.squeeze()


def ridge_logistic(source: Source) -> Job:
    """Logistic regression with a ridge, 50,000 x 200"""
    A, signal = regression(source.rng, 50_000, 200)
    labels = signs(signal + source.rng.logistic(scale=3, size=len(A)))

    def ours(tol: float) -> Array:
        w = pm.Variable(A.shape[1])
        return minimiser(w, pm.logistic_loss(A @ w, labels) + 0.5 * pm.sum_squares(w), tol)

    def objective(w: Array) -> Any:
        return 0.5 * w @ w + np.logaddexp(0, -labels * (A @ w)).sum()

    methods = "lbfgs", "newton-cholesky"
    peers = {f"scikit-learn ({m})": partial(_logistic_fit, A, labels, m) for m in methods}
    return Job(objective, ours, dict(peers))


def softmax_on_digits(source: Source) -> Job:
    """Softmax with a ridge, on 4,000 digits"""
    file, chosen = source.read("mnist_5k"), source.rng.choice(5000, 4000, replace=False)
    pixels, digits = file["X"][chosen] / 255.0, file["y"][chosen]
    one_hot = 1.0 * (digits[:, None] == np.arange(10))

    def ours(tol: float) -> Array:
        W = pm.Variable((pixels.shape[1], 10))
        scores = pixels @ W
        loss = pm.sum(pm.log_sum_exp(scores, axis=1)) - pm.sum(pm.multiply(one_hot, scores))
        return minimiser(W, loss + 0.5 * pm.sum_squares(W), tol)

    def objective(W: Array) -> Any:
        scores = pixels @ W
        return logsumexp(scores, axis=1).sum() - np.vdot(one_hot, scores) + 0.5 * np.vdot(W, W)

    methods = "lbfgs", "newton-cg"
    peers = {f"scikit-learn ({m})": partial(_logistic_fit, pixels, digits, m) for m in methods}
    return Job(objective, ours, dict(peers))


def poisson_on_categories(source: Source) -> Job:
    """Poisson elastic net on five categories, 200,000 rows"""
    from glum import GeneralizedLinearRegressor

    rng, rows, alpha, levels = source.rng, 200_000, 1e-4, np.array([10, 20, 50, 100, 300])
    codes = rng.zipf(1.3, (rows, len(levels))) % levels + levels.cumsum() - levels
    starts = np.arange(0, codes.size + 1, len(levels))
    A = sp.csr_matrix((np.ones(codes.size), codes.ravel(), starts), (rows, levels.sum())).tocsc()
    counts = 1.0 * rng.poisson(np.exp(A @ rng.normal(0, 0.3, levels.sum()) - 1))

    def ours(tol: float) -> tuple[Array, Any]:
        w, c = pm.Variable(A.shape[1]), pm.Variable()
        link, penalty = A @ w + c, 0.5 * pm.norm1(w) + 0.25 * pm.sum_squares(w)
        loss = (pm.sum(pm.exp(link)) - counts @ link) / rows
        return minimiser(w, loss + alpha * penalty, tol), c.value

    def glum(tol: float) -> tuple[Array, Any]:
        settings = {"family": "poisson", "alpha": alpha, "l1_ratio": 0.5, "gradient_tol": tol}
        fitted = GeneralizedLinearRegressor(**settings).fit(A, counts)
        return fitted.coef_, fitted.intercept_

    def objective(answer: tuple[Array, Any]) -> Any:
        w, link = answer[0], A @ answer[0] + answer[1]
        penalty = 0.5 * np.abs(w).sum() + 0.25 * w @ w
        return (np.exp(link).sum() - counts @ link) / rows + alpha * penalty

    return Job(objective, ours, {"glum": glum})


def svm_on_text(source: Source) -> Job:
    """Linear SVM on 20 Newsgroups"""
    A, labels = source.news20()

    def ours(tol: float) -> Array:
        w = pm.Variable(A.shape[1])
        hinge = pm.sum(pm.pos(1 - pm.multiply(labels, A @ w)))
        return minimiser(w, hinge + 0.5 * pm.sum_squares(w), tol)

    def liblinear(tol: float) -> Array:
        machine = svm.LinearSVC(loss="hinge", fit_intercept=False, tol=tol, max_iter=100_000)
        return machine.fit(A, labels).coef_.ravel()

    def objective(w: Array) -> Any:
        return 0.5 * w @ w + (1 - labels * (A @ w)).clip(min=0).sum()

    return Job(objective, ours, {"liblinear": liblinear}, 1e-4)


def quantile_regression(source: Source) -> Job:
    """The 0.9 quantile with a ridge, 20,000 x 50"""
    from rehline import plqERM_Ridge

    A, signal = regression(source.rng, 20_000, 50)
    target, level, weight = signal + source.rng.standard_t(3, len(A)), 0.9, 0.01
    by_rows = np.ascontiguousarray(A)

    def ours(tol: float) -> Array:
        w = pm.Variable(A.shape[1])
        loss = pm.sum(pm.scalene(target - A @ w, level, 1 - level))
        return minimiser(w, weight * loss + 0.5 * pm.sum_squares(w), tol)

    def rehline(tol: float) -> Array:
        model = plqERM_Ridge({"name": "QR", "qt": level}, C=weight, tol=tol, max_iter=100_000)
        model.fit(by_rows, target)
        return model.coef_

    def objective(w: Array) -> Any:
        miss = target - A @ w
        return 0.5 * w @ w + weight * miss @ (level - (miss < 0))

    return Job(objective, ours, {"ReHLine": rehline})


def sorted_l1(source: Source) -> Job:
    """Sorted ℓ1 regression with Benjamini-Hochberg weights, 200 x 5,000"""
    from sortedl1 import Slope

    rows, columns = 200, 5000
    A, signal = regression(source.rng, rows, columns)
    target = signal + source.rng.standard_normal(rows)
    quantiles = -ndtri(0.05 * np.arange(1, columns + 1) / columns)
    weights = quantiles / quantiles[0] * 0.1 * np.abs(target @ A).max() / rows

    def ours(tol: float) -> Array:
        w = pm.Variable(columns)
        loss = pm.sum_squares(A @ w - target) / (2 * rows)
        return minimiser(w, loss + pm.dotsort(pm.abs(w), weights), tol)

    def peer(tol: float) -> Array:
        model = Slope(lam=weights, alpha=1.0, fit_intercept=False, tol=tol)
        return np.ravel(model.fit(A, target).coef_)

    def objective(w: Array) -> Any:
        return 0.5 * np.mean((A @ w - target) ** 2) + weights[::-1] @ np.sort(np.abs(w))

    return Job(objective, ours, {"sortedl1": peer})


def graphical_lasso(source: Source) -> Job:
    """Graphical lasso, 200 features"""
    data, alpha = standardize(regression(source.rng, 400, 200)[0]), 0.1
    S = data.T @ data
    weights = np.where(np.eye(len(S)), 0.0, alpha)

    def ours(tol: float) -> Array:
        P = pm.Variable(S.shape, symmetric=True)
        penalty = pm.sum(pm.multiply(weights, pm.abs(P)))
        return minimiser(P, pm.trace(S @ P) - pm.log_det(P) + penalty, tol)

    def peer(tol: float) -> Array:
        return covariance.graphical_lasso(S, alpha, tol=tol, enet_tol=0.1 * tol)[1]

    def objective(P: Array) -> Any:
        return np.vdot(S, P) + np.vdot(weights, np.abs(P)) - np.linalg.slogdet(P).logabsdet

    return Job(objective, ours, {"scikit-learn": peer})


def cross_validated_lasso(source: Source) -> Job:
    """Five lasso paths of 100 points, on the riboflavin data"""
    file = source.read("riboflavin")
    A, target = standardize(file["X"].astype(float)), file["y"] - file["y"].mean()
    fold = source.rng.permutation(len(A)) % 5
    folds = [(np.asfortranarray(A[fold != k]), target[fold != k]) for k in range(5)]
    weights = np.abs(target @ A).max() * np.logspace(0, -2, 100)

    def our_path(B: Array, b: Array, tol: float) -> Array:
        w, weight = pm.Variable(B.shape[1]), pm.Parameter(nonneg=True)
        problem = pm.Problem(pm.Minimize(0.5 * pm.sum_squares(B @ w - b) + weight * pm.norm1(w)))
        return problem.path(weight, weights, tol=tol).solutions[w]

    def their_path(B: Array, b: Array, tol: float) -> Array:
        settings = {"alphas": weights / len(B), "tol": tol, "max_iter": 100_000}
        return linear_model.lasso_path(B, b, **settings)[1].T

    def on_each_fold(path: Any, tol: float) -> list[Array]:
        return [path(B, b, tol) for B, b in folds]

    def objective(paths: list[Array]) -> Array:
        losses = [np.square(W @ B.T - b).sum(1) for W, (B, b) in zip(paths, folds, strict=True)]
        return 0.5 * np.array(losses) + weights * np.abs(paths).sum(axis=2)

    peer = partial(on_each_fold, their_path)
    return Job(objective, partial(on_each_fold, our_path), {"scikit-learn": peer})
