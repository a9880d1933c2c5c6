"""The dual route: each kind of model and of step, against CVXPY's values and multipliers."""

import numpy as np
import pytest
import scipy.sparse as sp

import proxmodel as pm
from proxmodel.solvers.dual_route import DualRoute


@pytest.fixture
def preferred(monkeypatch):
    """Small models belong to the engine. This sends them to the dual, as if they were large."""
    monkeypatch.setattr(DualRoute, "_beats_rival", lambda self, seconds: seconds < 5)


def labelled(rows=300, columns=20, density=None):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(rows, columns)) / columns**0.5
    if density:
        A = sp.csr_array(A * (rng.random(A.shape) < density) / density**0.5)
    score = A @ rng.normal(size=columns) + 0.5 + 0.4 * rng.normal(size=rows)
    return A, np.sign(score), score


def margins(m, intercept=False, **sizes):
    A, y, _ = labelled(**sizes)
    w = m.Variable(A.shape[1], name="w")
    return w, m.multiply(y, A @ w + (m.Variable(name="b") if intercept else 0))


def hinge(m):
    w, z = margins(m)
    return m.sum(m.pos(1 - z)) + m.sum_squares(w) / 2, []


def hinge_with_intercept(m):
    w, z = margins(m, True, rows=1200, columns=40)
    return m.sum(m.pos(1 - z)) + m.sum_squares(w) / 2, []


def sparse_hinge(m):  # some rows are empty or read one entry, and so become blocks of g
    w, z = margins(m, rows=3000, columns=60, density=0.04)
    return m.sum(m.pos(1 - z)) + m.sum_squares(w), []


def sparse_hinge_with_intercept(m):
    w, z = margins(m, True, rows=9000, columns=100, density=0.04)
    return 0.1 * m.sum(m.pos(1 - z)) + m.sum_squares(w), []


def elastic_hinge(m):
    w, z = margins(m, True)
    return m.sum(m.pos(1 - z)) + np.arange(1, 21) @ m.square(w) / 10 + 4 * m.norm1(w), [w <= 1]


def stiff_hinge(m):
    w, z = margins(m, True)
    return 1e4 * m.sum(m.pos(1 - z)) + m.sum_squares(w), []


def hinge_with_slacks(m):
    w, z = margins(m, True)
    slack = m.Variable(300, nonneg=True)
    return m.sum(slack) + m.sum_squares(w), [z >= 1 - slack]


def hard_margin(m):
    w, z = margins(m, True, rows=40, columns=60)
    return m.sum_squares(w), [z >= 1]


def quantile(m):
    A, _, y = labelled()
    w, group = m.Variable(20), np.eye(3)[np.arange(300) % 3]
    residual = y - A @ w - group @ m.Variable(3)
    return m.sum(m.maximum(0.9 * residual, -0.1 * residual)) + m.sum_squares(w), []


def insensitive(m):
    A, _, y = labelled()
    w = m.Variable(20)
    return m.sum(m.pos(m.abs(y - A @ w) - 0.1)) + m.sum_squares(w), []


def picture(size=24):
    rng = np.random.default_rng(0)
    blocks = np.kron(rng.random((4, 4)), np.ones((size // 4, size // 4)))
    return blocks + 0.1 * rng.normal(size=blocks.shape)


def denoising(m):
    X = m.Variable((24, 24))
    edges = m.norm1(m.diff(X[-1])) + m.norm1(m.diff(X[:, -1]))
    return m.sum_squares(X - picture()) / 2 + 0.05 * (m.tv(X) + edges), []


def bounded_denoising(m):
    X = m.Variable((24, 24))
    jumps = m.sum(m.abs(m.diff(X, axis=0))) + m.sum(m.abs(m.diff(X, axis=1)))
    return m.sum_squares(X - picture()) / 2 + 0.1 * jumps, [X >= 0.2, X <= 0.8]


def trend(m):
    x, y = m.Variable(300), np.cumsum(np.random.default_rng(0).normal(size=300))
    return m.sum_squares(x - y) + m.norm1(m.diff(x, 2)), []


def convex_fit(m):
    x, y = m.Variable(12), np.random.default_rng(0).normal(size=12) + np.linspace(-3, 3, 12) ** 2
    return m.sum_squares(x - y), [m.diff(x, 2) >= 0]


def overlapping_groups(m):
    x, y = m.Variable(60), np.random.default_rng(0).normal(size=60)
    return m.sum_squares(x - y) + sum(m.norm(x[i : i + 8]) for i in range(0, 56, 4)), []


def clouds(size=25):
    rng = np.random.default_rng(0)
    cost = ((rng.normal(size=(size, 1, 2)) - rng.normal(1, 1, size=(size, 2))) ** 2).sum(2)
    return cost, rng.dirichlet(np.full(size, 5)), np.full(size, 1 / size)


def entropic_transport(m, smoothing=0.5, size=25):
    (cost, a, b), X = clouds(size), m.Variable((size, size))
    objective = m.sum(m.multiply(cost, X)) - smoothing * m.sum(m.entr(X))
    return objective, [m.sum(X, axis=1) == a, m.sum(X, axis=0) == b]


def partial_transport(m):
    (cost, a, b), X = clouds(), m.Variable((25, 25))
    objective = m.sum(m.multiply(cost, X)) - m.sum(m.entr(X))
    return objective, [m.sum(X, axis=1) <= 1.5 * a, m.sum(X, axis=0) == b]


def quadratic_transport(m):
    (cost, a, b), X = clouds(), m.Variable((25, 25), nonneg=True)
    objective = m.sum(m.multiply(cost, X)) + 100 * m.sum_squares(X)
    return objective, [m.sum(X, axis=1) == a, m.sum(X, axis=0) == b]


def survey():
    rng = np.random.default_rng(0)
    design, traits = rng.uniform(1, 3, 200), rng.normal(1, 1, (6, 200))
    return design, traits, traits @ (design * rng.uniform(0.9, 1.4, 200))


def raking(m):
    (design, traits, totals), w = survey(), m.Variable(200)
    return m.sum(m.kl_div(w, design)), [traits @ w == totals, w <= 3.2]


def empirical_likelihood(m):
    w = m.Variable(200)
    return -m.sum(m.log(w)), [survey()[1] @ w == 1.05, m.sum(w) == 1]


def nearest_correlation(m):
    G, X = np.random.default_rng(0).uniform(-1, 1, (15, 15)), m.Variable((15, 15), PSD=True)
    return m.sum_squares(X - (G + G.T) / 2), [m.diag(X) == 1]


def projection(m):
    rng, x = np.random.default_rng(0), m.Variable(80)
    return m.sum_squares(x - 1), [rng.normal(size=(20, 80)) @ x <= 1, m.norm(x) <= 5]


def projection_on_a_cone(m):
    rng, x = np.random.default_rng(0), m.Variable(30)
    return m.sum_squares(x - 1), [m.norm(rng.normal(size=(10, 30)) @ x) <= x[0] + 1, x >= 0]


def factor_portfolio(m):
    rng, w = np.random.default_rng(0), m.Variable(120)
    risk = m.sum_squares(rng.normal(size=(6, 120)) @ w) + rng.uniform(1, 5, 120) @ m.square(w)
    sectors = np.eye(4)[rng.integers(4, size=120)].T
    return risk - rng.normal(size=120) @ w, [m.sum(w) == 1, w >= 0, sectors @ w <= 0.26]


SWEEPS, MOMENTUM = "dual coordinate sweeps", "dual accelerated steps"
SCALING, ROUNDS = "dual scaling", "dual working set"
MODELS = {  # the first method, and the most iterations
    hinge: (SWEEPS, 9999),
    hinge_with_intercept: (SWEEPS, 9999),
    sparse_hinge: (SWEEPS, 9999),
    sparse_hinge_with_intercept: (SWEEPS, 9999),
    elastic_hinge: (SWEEPS, 9999),
    stiff_hinge: (SWEEPS, 9999),
    hinge_with_slacks: (SWEEPS, 9999),
    hard_margin: (SWEEPS, 9999),
    quantile: (SWEEPS, 9999),
    insensitive: (SWEEPS, 9999),
    denoising: (MOMENTUM, 9999),
    bounded_denoising: (MOMENTUM, 9999),
    trend: (MOMENTUM, 9999),
    convex_fit: (MOMENTUM, 9999),
    overlapping_groups: (MOMENTUM, 9999),
    entropic_transport: (SCALING, 9999),
    partial_transport: (SCALING, 9999),
    quadratic_transport: (ROUNDS, 9999),
    raking: (ROUNDS, 9999),
    empirical_likelihood: (ROUNDS, 9999),
    nearest_correlation: (ROUNDS, 9999),
    projection: (ROUNDS, 9999),
    projection_on_a_cone: (ROUNDS, 9999),
    factor_portfolio: (ROUNDS, 9999),
}


def built(model, m=pm, **sizes):
    objective, constraints = model(m, **sizes)
    return m.Problem(m.Minimize(objective), constraints)


def methods(problem):
    return problem.solver_stats.extra_stats["methods"]


def stayed_on_the_dual(problem):
    return problem.status == "optimal" and all(m.startswith("dual ") for m in methods(problem))
