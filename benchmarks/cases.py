"""The cases by name. To profile one:

model = benchmarks.cases.load("lasso-leukemia", data="DIR").in_layout("F")
point, status = model.solve(proxmodel, tol=1e-4)  # or: problem, variables = model.build(proxmodel)

Every `share` is λ as a share of the smallest value that makes the solution zero.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks import models
from benchmarks.datasets import Array, Matrix, Source, add_noise, ar1_design, signs, sparse_truth
from benchmarks.models import Model, group_norms


def lasso(A: Matrix, b: Array, share: float, group: int = 1) -> models.Lasso:
    b = b - b.mean()
    return models.Lasso(A, b, share * group_norms(A.T @ b, group).max(), group)


def path(A: Array, b: Array, group: int = 1) -> Model:
    return models.LassoPath(**vars(lasso(A, b, 1.0, group)))


def logistic(A: Matrix, scores: Array, share: float, intercept: bool = False) -> Model:
    y = signs(scores)
    slope_at_zero = (y - y.mean() if intercept else y) / 2
    return models.Logistic(A, y, share * np.abs(A.T @ slope_at_zero).max(), intercept)


def logistic_mnist(source: Source) -> Model:
    A, digits = source.images("mnist_5k", 5000)
    return logistic(A, digits >= 5, 0.01)


def multitask(source: Source) -> Model:
    A, digits = source.images("mnist_5k", 5000)
    B = np.eye(10)[digits.astype(int)]
    B -= B.mean(axis=0)
    return models.MultitaskLasso(A, B, 0.02 * group_norms(A.T @ B, 10).max())


def portfolio(source: Source) -> Model:
    """Variance minus 0.05 times the mean return, long only."""
    covariance, mean = source.market()
    return models.Quadratic(2 * covariance, -0.05 * mean, simplex=True)


def simplex_least_squares(source: Source) -> Model:
    A = ar1_design(source.rng, 500, 5000, 0.6)
    x = np.abs(sparse_truth(source.rng, 5000))
    b = add_noise(source.rng, A @ x / x.sum())
    return models.Quadratic(A, b, simplex=True, least_squares=True)


def nonnegative_qp(source: Source) -> Model:
    """Q = HDHᵀ with H a random rotation and D log-spaced from 1 to 10⁴."""
    H = np.linalg.qr(source.rng.standard_normal((1000, 1000)))[0]
    Q = H * np.geomspace(1, 1e4, 1000) @ H.T
    return models.Quadratic((Q + Q.T) / 2, source.rng.standard_normal(1000))


def inpainting(source: Source) -> Model:
    image = source.picture(128)
    return models.Inpainting(None, np.where(source.rng.random(image.shape) < 0.5, image, np.nan))


def overlapping_groups(source: Source) -> Model:
    """Entries lie in two groups, so λ is half that of the group lasso at 0.05."""
    plain = lasso(*source.generated(500, 5000, group=10), 0.05, group=10)
    return models.OverlappingGroups(plain.A, plain.b, plain.weight / 2)


def svm(source: Source) -> Model:
    A, scores = source.generated(1000, 2000)
    return models.SparseSVM(A, signs(scores), 0.1 * np.abs(A.T @ signs(scores)).max())


def basis_pursuit(source: Source) -> Model:
    A = ar1_design(source.rng, 300, 3000, 0.6)
    return models.BasisPursuit(A, A @ sparse_truth(source.rng, 3000))


def huber(source: Source) -> Model:
    A = ar1_design(source.rng, 500, 2000, 0.6)
    signal = A @ np.abs(sparse_truth(source.rng, 2000, group=10))
    b = 3 * signal / signal.std() + source.rng.standard_t(2, 500)
    return models.HuberSparseGroup(A, b, 0.05 * (A.T @ (2 * np.clip(b, -1, 1))).max())


def poisson(source: Source) -> Model:
    A, signal = source.generated(500, 2000)
    counts = 1.0 * source.rng.poisson(np.exp(1 + 0.7 * signal / signal.std()))
    return models.Poisson(A, counts, 0.05 * np.abs(A.T @ (counts - counts.mean())).max())


def multinomial(source: Source) -> Model:
    A = ar1_design(source.rng, 500, 500, 0.6)
    W = (sparse_truth(source.rng, 500) != 0)[:, None] * source.rng.standard_normal((500, 5))
    B = np.eye(5)[add_noise(source.rng, A @ W).argmax(axis=1)]
    return models.Multinomial(A, B, 0.05 * group_norms(A.T @ (B - 0.2), 5).max())


# A name starts with its family.
CASES: dict[str, Callable[[Source], Model]] = {
    "lasso-wide-0.1": lambda s: lasso(*s.generated(500, 5000), 0.1),
    "lasso-wide-0.01": lambda s: lasso(*s.generated(500, 5000), 0.01),
    "lasso-tall": lambda s: lasso(*s.generated(5000, 500, rho=0.9), 0.001),
    "lasso-mnist-240": lambda s: lasso(*s.images("mnist_5k", 240), 0.01),
    "lasso-mnist-5000": lambda s: lasso(*s.images("mnist_5k", 5000), 0.003),
    "lasso-cifar": lambda s: lasso(*s.images("cifar10_4k", 625), 0.02),
    "lasso-leukemia": lambda s: lasso(*s.leukemia(), 0.01),
    "lasso-news20": lambda s: lasso(*s.news20(), 0.01),
    "logistic-wide": lambda s: logistic(*s.generated(500, 5000), 0.05),
    "logistic-mnist": logistic_mnist,
    "logistic-cifar": lambda s: logistic(*s.cifar_pair(), 0.02),
    "logistic-leukemia": lambda s: logistic(*s.leukemia(), 0.01, intercept=True),
    "logistic-a9a": lambda s: logistic(*s.a9a(), 0.001),
    "logistic-news20": lambda s: logistic(*s.news20(), 0.01),
    "group-wide": lambda s: lasso(*s.generated(500, 5000, group=10), 0.05, group=10),
    "group-multitask": multitask,
    "simplex-nikkei": portfolio,
    "simplex-least-squares": simplex_least_squares,
    "simplex-nonnegative-qp": nonnegative_qp,
    "path-leukemia": lambda s: path(*s.leukemia()),
    "path-group": lambda s: path(*s.generated(500, 5000, group=10), group=10),
    "coupled-trend": lambda s: models.TrendFilter(None, s.trend(10_000), 50.0),
    "coupled-inpainting": inpainting,
    "coupled-overlap": overlapping_groups,
    "coupled-svm": svm,
    "coupled-basis-pursuit": basis_pursuit,
    "neighbour-huber": huber,
    "neighbour-poisson": poisson,
    "neighbour-multinomial": multinomial,
}


def family(name: str) -> str:
    return name.split("-")[0]


FAMILIES = tuple(dict.fromkeys(map(family, CASES)))


def load(name: str, data: Path | str | None = None, seed: int = 0) -> Model:
    """The named case; `data` is the folder of real data sets."""
    return CASES[name](Source(data, seed))
