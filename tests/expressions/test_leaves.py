"""Attributes of variables and parameters, rounding, the members of CVXPY's, and memory."""

import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import proxmodel as pm
from proxmodel.expressions.definite import square_root
from tests.expressions.twins import agree

M = np.array([[2.0, -1.0, 0.5], [3.0, -4.0, 1.0], [-2.0, 0.3, 1.5]])
PATTERN = ([2, 0, 1, 0], [0, 1, 1, 1])  # unsorted, and with a repeat
MASK = np.array([[0, 1, 0], [0, 1, 0], [1, 0, 0]])


@pytest.mark.parametrize(
    ("attributes", "nearest"),
    [
        ({"diag": True}, M * np.eye(3)),
        ({"diag": True, "nonneg": True}, np.maximum(M, 0) * np.eye(3)),
        ({"sparsity": PATTERN}, M * MASK),
        ({"sparsity": PATTERN, "bounds": [-1.5, 1]}, np.maximum(M, -1.5) * MASK),
    ],
)
def test_a_variable_with_a_pattern(attributes, nearest):
    X = pm.Variable((3, 3), **attributes)
    problem = pm.Problem(pm.Minimize(pm.sum_squares(X - M)))
    for _ in range(2):  # the second starts from the first
        problem.solve()
        np.testing.assert_allclose(X.value, nearest, atol=1e-6)
    assert X.stored_size == 3 and X.value_sparse.nnz == 3 and np.count_nonzero(X.value) <= 3
    np.testing.assert_allclose(X.value_sparse.toarray(), X.value)
    np.testing.assert_allclose(X.project(M), nearest)
    np.testing.assert_allclose(pm.prox(0 * pm.sum(X), M), nearest, atol=1e-6)
    assert pickle.loads(pickle.dumps(problem)).solve() == pytest.approx(problem.value)

    def model(m):
        Y = m.Variable((3, 3), **attributes)
        return m.sum_squares(M @ Y - M.T) + m.sum(m.abs(Y)), [m.sum(Y) == 1]

    agree(model)


def test_a_diagonal_variable_in_a_matrix_inequality():
    def model(m):
        D = m.Variable((3, 3), diag=True)
        return m.trace(D), [D >> M + M.T]

    agree(model)


def test_sparse_bounds_hold_on_the_pattern():
    def model(m):
        lower, upper = sp.coo_array(0.5 * MASK), sp.coo_array(2.0 * MASK)
        return m.sum_squares(m.Variable((3, 3), sparsity=PATTERN, bounds=[lower, upper]) - M), []

    assert agree(model).value == pytest.approx(np.sum((0.5 * MASK - M) ** 2))


def test_patterns_on_other_shapes():
    x, X = pm.Variable(3, sparsity=[[2]]), pm.Variable((2, 3, 3), diag=True)
    Z = pm.Variable((3, 3), sparsity=([], []))
    cost = pm.sum_squares(x - M[0]) + pm.sum_squares(X - M) + pm.sum_squares(Z - M)
    pm.Problem(pm.Minimize(cost)).solve()
    np.testing.assert_allclose(x.value, [0, 0, 0.5], atol=1e-6)
    np.testing.assert_allclose(X.value, [M * np.eye(3)] * 2, atol=1e-6)
    assert not Z.value.any()


def test_a_flag_may_be_any_kind_of_boolean():
    assert not pm.Variable(nonneg=np.False_, integer=0).is_nonneg()
    assert pm.Parameter(boolean=np.True_).is_nonneg()


def test_whole_and_patterned_parameters():
    def model(m):
        on, count = m.Parameter(boolean=True, value=1), m.Parameter(3, integer=True)
        D, x = m.Parameter((3, 3), diag=True), m.Variable(3)
        P = m.Parameter((3, 3), sparsity=PATTERN)
        count.value, D.value = np.array([2, -1, 0]), np.diag([1.0, 2, 3])
        P.value_sparse = sp.coo_array(M * MASK)
        return m.sum_squares((D + P) @ x - count) + on * m.norm1(x), [m.sum(x) == on]

    agree(model)


@pytest.mark.parametrize(
    ("attributes", "given", "kept"),
    [
        ({"nonneg": True}, 0.3 - 0.1 - 0.2, 0.0),
        ({"nonpos": True}, [5e-11, -np.inf], [0.0, -np.inf]),
        ({"bounds": [0, 0.3]}, 0.1 + 0.2, 0.3),
        ({"bounds": [0, 0.3]}, np.float32(0.3), 0.3),
        ({"integer": True}, 3 * 0.1 * 10, 3.0),
        ({"boolean": [[1]]}, [0.4, 1 - 1e-12], [0.4, 1.0]),
        ({"PSD": True}, np.diag([1e-6, -5e-9]), np.diag([1e-6, 0.0])),
        ({"NSD": True}, [np.diag([-1.0, 5e-9])] * 2, [np.diag([-1.0, 0.0])] * 2),
        ({"diag": True}, [[1, 1e-11], [0, 1]], np.eye(2)),
        ({"nonneg": True}, sp.csr_array([[1, -1e-11]]), [[1.0, 0.0]]),
    ],
)
def test_a_value_that_misses_by_rounding_is_moved_onto_its_set(attributes, given, kept):
    p = pm.Parameter(np.shape(kept), value=given, **attributes)
    np.testing.assert_allclose(p.array(), kept, rtol=1e-15, atol=0)


def test_a_weight_that_rounds_below_zero_is_zero():
    weights, x = pm.Parameter(2, nonneg=True, value=[1.0, 1.0]), pm.Variable(2)
    problem = pm.Problem(pm.Minimize(pm.sum_squares(x - 1) + weights @ pm.abs(x)))
    weights.value[1] = 0.3 - 0.1 - 0.2
    problem.solve()
    np.testing.assert_allclose(x.value, [0.5, 1], atol=1e-6)
    version = weights.version
    assert weights.value[1] == 0 and weights.version == version


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Parameter(nonneg=True, value=-1e-9)", "nonnegative"),
        ("Parameter(nonneg=True, value=-np.inf)", "nonnegative"),
        ("Variable(bounds=[0, 1], value=1 + 1e-9)", "within its bounds"),
        ("Parameter((2, 2), PSD=True, value=np.diag([1, -1e-7]))", "eigenvalue -1e-07"),
        ("Parameter(integer=True, value=0.5)", "whole numbers"),
        ("Parameter(boolean=True, value=2)", "0 or 1"),
        ("Parameter((3, 3), diag=True, value=M)", "zero outside"),
        ("Variable((3, 3), sparsity=([0], [1]), value=sp.csr_array(M))", "zero outside"),
        ("Variable((3, 3), sparsity=([0], [3]))", "within the shape"),
        ("Variable((3, 3), sparsity=True)", "indices for each axis"),
        ("Variable((2, 3), diag=True)", "must be square"),
        ("Variable((3, 3), diag=True, PSD=True)", "only one of"),
        ("Variable((3, 3), diag=True, bounds=[1, 2])", "allow 0"),
        ("Variable(3, boolean=[[0]])", "continuous variables"),
        ("Variable(-1)", "not a shape"),
    ],
)
def test_what_misses_by_more_is_refused(text, message):
    with pytest.raises(pm.ProxmodelError, match=message):
        eval(text, vars(pm) | {"np": np, "sp": sp, "M": M})


@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(
    ("level", "spread"), [(1.1, 1.0), (1.0001, 0.01), (100.3, 5.0), (3.3e5, 1e5)]
)
def test_a_covariance_with_constant_columns(wrap, level, spread):
    for seed in range(4):
        returns = level + spread * np.random.default_rng(seed).normal(size=(50, 5))
        returns[:, [1, 4]] = level * np.array([1 + seed / 7, 0.9])
        mean = returns.mean(axis=0)
        covariance = returns.T @ returns / 50 - np.outer(mean, mean)
        w, root = pm.Variable(5, nonneg=True), square_root(covariance)
        np.testing.assert_allclose(root.T @ root, covariance, atol=1e-10 * spread**2)
        risk = pm.quad_form(w, wrap(covariance)) / spread**2
        problem = pm.Problem(pm.Minimize(risk - w[0]), [pm.sum(w) == 1, w[2:4] == 0])
        assert problem.solve() == pytest.approx(-(spread**2) / covariance[0, 0] / 4, rel=1e-5)


@pytest.mark.parametrize(
    "P",
    [
        np.diag([1e12, -1]),
        np.diag([1e-12, -1e-13]),
        [[0, 1e-12], [1e-12, 1e-12]],
        [[0, 1], [1, 1e12]],
    ],
)
def test_a_real_negative_eigenvalue_is_not_taken_for_rounding(P):
    assert not pm.quad_form(pm.Variable(2), P).is_dcp()


def scope(m):
    return vars(m) | {
        "np": np,
        "x": m.Variable(3),
        "X": m.Variable((3, 3)),
        "S": m.Variable((3, 3), symmetric=True),
        "P": m.Variable((3, 3), PSD=True),
        "p": m.Parameter(nonneg=True),
        "q": m.Parameter(3),
        "Q": m.Parameter((3, 3), PSD=True),
    }


def each(text):
    return text.strip().replace("\n", "; ").split("; ")


PARAMETRIC = """
p * norm1(x); p * p * norm1(x); q @ x; Q @ x - q; Q @ Q @ x; x / p; (p + 1) * x[0]; exp(p) * x[0]
sum_squares(Q @ x - q); p * sum_squares(x - q); quad_form(x, Q); norm1(x) + exp(p); 2 * p * x
norm1(x) - exp(p); min(x - q); (q @ x) * p; q @ x <= log(p); q @ x == log(p); x <= exp(p)
Minimize(x[0] + exp(p)); Maximize(x[0] + exp(p)); Minimize(sqrt(x[0])); Q @ X >> p * Q; norm1(x)
"""


@pytest.mark.parametrize("text", each(PARAMETRIC))
def test_is_dpp_is_cvxpys(text):
    ours, theirs = eval(text, scope(pm)), eval(text, scope(cp))
    assert ours.is_dpp() == ours.is_dcp(dpp=True) == theirs.is_dcp(dpp=True)
    assert ours.is_dcp() == theirs.is_dcp()


DEGREES = """
x + 1; norm1(x) + max(x); abs(pos(x) - 1); sum_squares(x) + x[0]; square(abs(x)); norm2(x); exp(x)
sum_squares(x) + norm_inf(x); huber(x); max(square(x)); power(x, 4); min(x); quad_over_lin(x, 2)
quad_over_lin(x, x[0]); quad_form(x, np.eye(3)); square(square(x)); exp(p) * x
"""


@pytest.mark.parametrize("text", each(DEGREES))
def test_degrees_are_cvxpys(text):
    ours, theirs = eval(text, scope(pm)), eval(text, scope(cp))
    assert (ours.is_pwl(), ours.is_qpwa()) == (theirs.is_pwl(), theirs.is_qpwa())
    if "huber" not in text:  # CVXPY calls it quadratic
        assert ours.is_quadratic() == theirs.is_quadratic()


@pytest.mark.parametrize(
    ("text", "traits"),
    [
        ("X", ""),
        ("x", ""),
        ("x[0]", "symmetric"),
        ("S + np.eye(3)", "symmetric"),
        ("S + np.arange(3)", ""),
        ("X + X.T", "symmetric"),
        ("X - X.T", "skew_symmetric"),
        ("p * P + Q.T + np.eye(3)", "symmetric psd"),
        ("-2 * P", "symmetric nsd"),
        ("P - Q", "symmetric"),
        ("q[0] * P", "symmetric"),
        ("multiply(Q, P) / 2", "symmetric psd"),
        ("P / (1 + np.eye(3))", "symmetric"),
        ("Q @ P", ""),
        ("P[::-1]", ""),
        ("diag(exp(x))", "symmetric psd"),
        ("diag(x, 1)", ""),
        ("Constant([[1, 2], [2, 1]])", "symmetric"),
        ("Constant([[1, 2], [0, 1]])", ""),
        ("Variable((3, 3), diag=True, nonpos=True)", "symmetric nsd"),
        ("symmetric_wrap(X)", "symmetric"),
        ("skew_symmetric_wrap(X)", "skew_symmetric"),
        ("psd_wrap(X)", "symmetric psd"),
        ("partial_trace(P, (3, 1), 1)", "symmetric psd"),
        ("partial_transpose(P, (3, 1))", "symmetric"),
    ],
)
def test_what_is_known_of_a_matrix(text, traits):
    e = eval(text, scope(pm))
    known = [
        name for name in ("symmetric", "skew_symmetric", "psd", "nsd") if getattr(e, f"is_{name}")()
    ]
    assert known == traits.split()


def test_the_trace_of_a_semidefinite_matrix_has_a_sign():
    names = scope(pm)
    assert eval("trace(Q) * norm1(x)", names).is_convex()
    assert not eval("diag(P, 1)", names).is_nonneg()


@pytest.mark.parametrize(
    "attributes",
    [{key: True} for key in ("nonneg", "nonpos", "symmetric", "PSD", "NSD", "integer", "boolean")]
    + [{}, {"bounds": [-1, None]}, {"bounds": [-np.abs(M) / 2, 1]}],
)
def test_projections_and_bounds_are_cvxpys(attributes):
    ours, theirs = pm.Parameter((3, 3), **attributes), cp.Parameter((3, 3), **attributes)
    given = M.copy()
    ours.project_and_assign(given)
    np.testing.assert_array_equal(given, M)
    np.testing.assert_allclose(ours.value, theirs.project(M), atol=1e-12)
    np.testing.assert_equal(ours.bounds, theirs.bounds)
    np.testing.assert_equal(ours.get_bounds(), theirs.get_bounds())
    for key in theirs.attributes.keys() - {"bounds"}:
        assert ours.attributes[key] == theirs.attributes[key]


def test_parts_have_ids_and_list_what_they_hold():
    x, p, data = pm.Variable(3), pm.Parameter(), pm.Constant(M)
    e = pm.norm1(data @ x - p)
    limit, objective = (e <= x[0]).set_label("budget"), pm.Minimize(e)
    ids = [part.id for part in (x, p, data, e, limit)]
    assert len(set(ids)) == 5 and ids == [part.id for part in (x, p, data, e, limit)]
    assert (limit.constr_id, limit.label, limit.name()) == (limit.id, "budget", str(limit))
    for part in (e, limit, objective):
        assert pm.norm1 in part.atoms() and len(set(part.atoms())) == len(part.atoms())
        found = [*part.variables(), *part.parameters(), *part.constants()]
        assert [leaf.id for leaf in found] == ids[:3]
    assert x.atoms() == []


def test_a_model_beyond_any_memory_is_refused_with_its_size():
    X = pm.Variable((10**7, 10**7), name="X")
    with pytest.raises(MemoryError, match=r"100,000,000,000,000 unknowns.*GB") as caught:
        pm.Problem(pm.Minimize(pm.sum_squares(X))).solve()
    assert isinstance(caught.value, pm.ProxmodelError)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_model_beyond_the_limit_of_the_process_is_refused_with_its_size():
    script = """
import resource, proxmodel as pm
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, resource.getrlimit(resource.RLIMIT_AS)[1]))
X = pm.Variable((20_000, 20_000), PSD=True)
try:
    pm.Problem(pm.Minimize(pm.trace(X)), [pm.diag(X) == 1]).solve()
except pm.ProxmodelError as error:
    print(error)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert "200,010,000 unknowns" in done.stdout and "(20000, 20000)" in done.stdout
