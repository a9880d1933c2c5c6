"""The tuned path of `solver="auto"`, on problems large enough to use each of its mechanisms."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import proxmodel as pm
from proxmodel.linalg import gram
from proxmodel.linalg.gram import DenseGramCache
from proxmodel.linops import Dense, Explicit
from proxmodel.objective.separable import Separable
from proxmodel.solvers.working_set import curvature, gram_costs
from proxmodel.solvers.working_set.kernels import compiled_steps
from proxmodel.solvers.working_set.model_steps import Progress, gradient_steps
from proxmodel.solvers.working_set.secants import Secants
from tests.problems import agrees_with_cvxpy, lasso, minimise, optimum, regression

LOSSES = {
    "squares": lambda m, z, b: m.sum_squares(z - b) / 20,
    "logistic": lambda m, z, b: m.sum(m.logistic(m.multiply(-np.sign(b), z))),
    "huber": lambda m, z, b: m.sum(m.huber(z - b, 0.5)) / 2,
    "poisson": lambda m, z, b: m.sum(m.exp(z)) - np.floor(np.abs(b) / 3) @ z,
}


def groups(m, x):
    return m.sum(m.norm(m.reshape(x, (x.size // 5, 5), order="C"), 2, axis=1))


PENALTIES = {
    "l1": lambda m, x: (6 * m.norm1(x), []),
    "shifted l1 in a box": lambda m, x: (6 * m.norm1(x - 0.001), [x >= -0.1, x <= 0.2]),
    "groups": lambda m, x: (10 * groups(m, x), []),
    "nonnegative sparse groups": lambda m, x: (2 * m.norm1(x) + 5 * groups(m, x), [x >= 0]),
    "simplex": lambda m, x: (0, [x >= 0, m.sum(x) == 0.5]),
    "mixed": lambda m, x: (
        6 * m.norm1(x[:200]) + 9 * groups(m, x[300:]),
        [x[200:300] >= 0, m.sum(x[200:300]) <= 0.2],
    ),
}


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", LOSSES)
def test_every_loss_with_every_penalty_takes_few_rounds(loss, penalty):
    A, b = regression(rows=60, columns=400)

    def model(m):
        x, c = m.Variable(400), m.Variable()
        cost, limits = PENALTIES[penalty](m, x)
        return m.Problem(m.Minimize(LOSSES[loss](m, A @ x + c, b) + cost), limits)

    stats = agrees_with_cvxpy(model).solver_stats
    assert stats.extra_stats["methods"] == ["working set"]
    assert len(stats.history) <= 30


FORMATS = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "csr": sp.csr_array,
    "csc": sp.csc_array,
    "operator": aslinearoperator,
}


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("shape", [(300, 2500), (2500, 300)])
@pytest.mark.parametrize("loss", ["squares", "logistic"])
def test_large_problems_meet_the_optimality_conditions(loss, shape, kind):
    A, b = regression(1, *shape)
    if kind in ("csr", "csc"):
        A *= np.random.default_rng(0).random(shape) < 0.1

    def force(z):
        return (b - z) / 10 if loss == "squares" else np.sign(b) / (1 + np.exp(np.sign(b) * z))

    weight = 0.02 * np.abs(A.T @ force(0 * b)).max()
    x, c = pm.Variable(shape[1]), pm.Variable()
    z = FORMATS[kind](A) @ x + c
    problem = minimise(LOSSES[loss](pm, z, b) + weight * pm.norm1(x), tol=1e-8)
    pull, support = A.T @ force(z.value) / weight, x.value != 0
    assert problem.status == "optimal" and 5 < support.sum() < 300
    np.testing.assert_allclose(pull[support], np.sign(x.value[support]), atol=1e-5)
    assert np.abs(pull).max() <= 1 + 1e-5
    assert len(problem.solver_stats.history) <= 25


@pytest.mark.parametrize("rare", [False, True])
def test_tall_data_needs_few_whole_gram_matrices(rare, monkeypatch):
    A, b = regression(rows=12_000, columns=50)
    if rare:  # a column that a sample of the rows misses
        A[:, 0] = np.arange(len(A)) // 8 == 5
    x, labels = pm.Variable(50), np.sign(b + 5 * np.random.default_rng(0).logistic(size=len(b)))
    counts, whole = [], gram.weighted_gram

    def counted(columns, weights, *rest):
        counts.append(np.count_nonzero(weights))
        return whole(columns, weights, *rest)

    monkeypatch.setattr(gram, "weighted_gram", counted)
    problem = minimise(pm.logistic_loss(A @ x, labels) + pm.sum_squares(x) / 2)
    force = A.T @ (labels / (1 + np.exp(labels * (A @ x.value)))) - x.value
    assert problem.status == "optimal" and force @ force / 2 <= 1e-6 * problem.value
    assert len(problem.solver_stats.history) <= 12
    assert rare or (counts[0] < 3000 and counts.count(12_000) <= 2)


def test_secants_correct_an_old_gram_matrix_along_the_last_step():
    rng, secants, entries = np.random.default_rng(0), Secants(), np.arange(1, 6)
    true, old = np.cov(rng.normal(size=(6, 30))), np.eye(5, dtype=np.float32)
    points = np.pad(rng.normal(size=(3, 5)), ((0, 0), (1, 0)))
    for x in points:
        secants.note(SimpleNamespace(x=x, gradient=true @ x), is_fresh=False)
    secants.correct(old, entries)
    step = points[2] - points[1]
    np.testing.assert_allclose(old @ step[entries], (true @ step)[entries], atol=1e-5)
    assert np.linalg.eigvalsh(old).min() > 0


def test_matrix_variables_share_one_gram_matrix():
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(50, 120)), rng.normal(size=(50, 4))

    def model(m):
        X = m.Variable((120, 4))
        return m.Problem(m.Minimize(m.sum_squares(A @ X - B) + 12 * m.sum(m.norm(X, 2, axis=1))))

    assert agrees_with_cvxpy(model).solver_stats.num_iters <= 600


@pytest.mark.parametrize("condition", [1e4, 1e10])
def test_newton_steps_finish_ill_conditioned_problems(condition):
    rng = np.random.default_rng(0)
    H = np.linalg.qr(rng.normal(size=(80, 80)))[0]
    Q = (H * np.geomspace(1, condition, 80)) @ H.T
    Q = (Q + Q.T) / 2
    best = np.maximum(rng.normal(size=80), 0)
    q = (best == 0) * rng.uniform(1, 2, 80) * condition**0.5 - Q @ best
    x = pm.Variable(80)
    problem = minimise(pm.quadratic(x, Q, q), x >= 0)
    np.testing.assert_allclose(x.value, best, atol=1e-4)
    assert problem.solver_stats.num_iters <= 1000


@pytest.mark.parametrize("dtype", [np.float32, np.float64])  # with the second it asks for products
@pytest.mark.parametrize("dbb_steps", [0, 5, 12])
def test_the_kernel_takes_the_same_steps_as_the_readable_code(dbb_steps, dtype):
    A, b = regression()
    x = pm.Variable(40)
    penalty = 9 * pm.norm1(x[:30]) + 20 * pm.group_norm(x[10:], 5)
    g = Separable(40, pm.Problem(pm.Minimize(penalty), [x[:5] <= 0.1]).canonicalize().blocks)
    gram, start = A.T @ A, Progress(np.zeros(40), -A.T @ b, np.inf, 1.0, 0)
    readable = gradient_steps(Explicit(gram), gram.diagonal(), g, start, 0.0, 12, dbb_steps)
    compiled = compiled_steps(
        Explicit(gram.astype(dtype)), gram.diagonal(), g.kernel_form, start, 0.0, 12, dbb_steps
    )
    assert readable.x.any()  # and the kernel's products are in single precision
    np.testing.assert_allclose(compiled.x, readable.x, atol=1e-5)


def test_the_gram_cache_grows_and_restarts_correctly():
    rng = np.random.default_rng(0)
    A, weights = rng.normal(size=(30, 900)), rng.random(30)
    cache = DenseGramCache(Dense(A), np.float64)
    entries = np.zeros(0, int)
    for size in [5, 20, 20, 60, 300, 20, 0, *[8] * 30, 200, 3]:
        kept = entries[rng.random(len(entries)) < rng.choice([0.2, 0.9])]
        entries = np.union1d(kept, rng.choice(900, size + 1))
        weights = weights if rng.random() < 0.8 else rng.random(30)
        expected = A[:, entries].T @ (weights[:, None] * A[:, entries])
        if rng.random() < 0.2:
            v = rng.normal(size=len(entries))
            np.testing.assert_allclose(cache.products(entries, weights).apply(v), expected @ v)
        np.testing.assert_allclose(cache.block(entries, weights, False), expected, atol=1e-12)


TALL = {
    "plain": lambda A, b, x, c: pm.sum_squares(A @ x - b),
    "intercept": lambda A, b, x, c: pm.logistic_loss(A @ x + c, np.sign(b)),
    "chosen rows": lambda A, b, x, c: pm.sum(pm.huber((A @ x + c - b)[::-2], 2.0)),
    "weights": lambda A, b, x, c: pm.sum_squares(pm.multiply(1 + b**2, A @ x - b)),
    "differences": lambda A, b, x, c: pm.sum_squares(pm.diff(A @ x - b)),
}


@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray, sp.csr_array])
@pytest.mark.parametrize("loss", TALL)
def test_data_too_large_to_copy_is_read_in_bands(loss, layout, monkeypatch):
    A, b = regression(rows=1500, columns=150)

    def solve():
        x, c = pm.Variable(150), pm.Variable()
        problem = minimise(TALL[loss](layout(A), b, x, c) + 5 * pm.norm1(x))
        assert problem.status == "optimal"
        return problem.value

    expected, heights, whole = solve(), [], gram.weighted_gram
    for module in (gram, curvature, gram_costs):
        monkeypatch.setattr(module, "MAX_COPIED", 1000)
    monkeypatch.setattr(gram, "_CHUNK", 1000)
    monkeypatch.setattr(
        gram, "weighted_gram", lambda C, *rest: heights.append(C.shape[0]) or whole(C, *rest)
    )
    assert solve() == pytest.approx(expected, rel=1e-6)
    assert 0 < max(heights) <= 302


@pytest.mark.parametrize("spelling", ["attribute", "constraint"])
def test_graphical_lasso_in_mixed_units_with_nearly_dependent_features(spelling):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(200, 3)) @ rng.normal(size=(3, 14)) + 0.01 * rng.normal(size=(200, 14))
    S = np.cov((data * np.logspace(-2, 3, 14)).T)
    X = pm.Variable((14, 14), **{"PSD" if spelling == "attribute" else "symmetric": True})
    limits = [X >> 0] if spelling == "constraint" else []
    cost = pm.trace(S @ X) - pm.log_det(X) + 0.1 * pm.sum(pm.abs(X))
    problem = minimise(cost, *limits, max_iters=10_000)
    assert problem.status == "optimal" and problem.canonicalize().is_separable
    assert all(not limit.dual_value.any() for limit in limits)
    # Any W within 0.1 of S, entry by entry, gives the lower bound log det W + n.
    W = S + np.clip(np.linalg.inv(X.value) - S, -0.1, 0.1)
    assert problem.value == pytest.approx(np.linalg.slogdet(W)[1] + 14, rel=1e-5)


def test_stiff_groups_do_not_stall_steps_without_a_gram_matrix():
    rng = np.random.default_rng(0)
    A, weights = rng.normal(size=(100, 1500)), np.logspace(-1, 1, 300)
    x, b = pm.Variable(1500), rng.normal(size=100)
    norms = pm.norm(pm.reshape(x, (300, 5), order="C"), 2, axis=1)
    problem = minimise(pm.sum_squares(aslinearoperator(A) @ x - b) / 2 + weights @ norms)
    stats = problem.solver_stats
    assert stats.extra_stats["methods"] == ["working set"] and stats.num_iters <= 1500
    assert problem.status == "optimal" and stats.gap <= 1e-6 * problem.value


def test_path_matches_separate_solves_and_costs_less():
    weight = pm.Parameter(nonneg=True)
    problem, x = lasso(weight=weight, columns=150)
    values = np.geomspace(300, 3, 12)
    path = problem.path(weight, values)
    assert path.statuses == ["optimal"] * 12 and path.solutions[x].shape == (12, 150)
    for i in (0, 5, 11):
        reference, twin = lasso(cp, values[i], columns=150)
        assert path.objectives[i] == pytest.approx(optimum(reference), rel=1e-6)
        np.testing.assert_allclose(path.solutions[x][i], twin.value, atol=1e-4)
    warm = problem.solver_stats.num_iters
    problem.solve(warm_start=False)
    assert warm < problem.solver_stats.num_iters


@pytest.mark.parametrize("unit", [1.0, 1e-7])
@pytest.mark.parametrize("kind", ["l1", "groups", "elastic", "logistic"])
def test_a_default_path_starts_where_the_penalty_first_wins(kind, unit):
    A, b = regression()
    x, c, weight = pm.Variable(40), pm.Variable(), pm.Parameter(nonneg=True)
    z, y = unit * A @ x + c, np.sign(b + 3)
    loss = pm.logistic_loss(z, y) if kind == "logistic" else pm.sum_squares(z - b) / 2
    penalty = {"groups": pm.group_norm(x, 5), "elastic": pm.elastic_net(x, 1, unit)}.get(
        kind, pm.norm1(x)
    )
    path = pm.Problem(pm.Minimize(loss + weight * penalty)).path(weight)
    pull = unit * A.T @ ((y - y.mean()) / 2 if kind == "logistic" else b - b.mean())
    largest = np.linalg.norm(pull.reshape(-1, 5 if kind == "groups" else 1), axis=1).max()
    assert path.values[[0, -1]] == pytest.approx([largest, largest / 100], rel=1e-6)
    assert not path.solutions[x][0].any() and path.solutions[x][1].any()


def test_path_errors_name_the_cause():
    x, target, stranger = pm.Variable(), pm.Parameter(value=1.0), pm.Parameter()
    problem = pm.Problem(pm.Minimize(pm.square(x - target)))
    with pytest.raises(pm.DataError, match="Parameter of this problem"):
        problem.path(stranger, [1])
    with pytest.raises(pm.DataError, match="Pass `values`"):
        problem.path(target)
    assert target.value == 1
    np.testing.assert_allclose(problem.path(target, [2, 3]).solutions[x], [2, 3])
