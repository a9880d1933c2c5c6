"""Data as people have it, errors that name their cause, and models of awkward sizes."""

import copy
import pickle
import subprocess
import sys
import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import proxmodel as pm
from proxmodel.expressions.base import MAX_DEPTH

A = np.array([[200, 1, 0], [0, 3, 100], [1, 0, 2], [4, 4, 1]], dtype=float)
B = np.array([100.0, 7, 0, 3])


def lasso(matrix, target, flipped=False):
    x = pm.Variable(3)
    residual = target - x @ matrix if flipped else matrix @ x - target
    pm.Problem(pm.Minimize(pm.sum_squares(residual) + pm.norm1(x))).solve()
    return x.value


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def duplicated(array):
    coo = sp.coo_array(array)
    halves = np.concatenate([coo.data // 2, coo.data - coo.data // 2]).astype(np.uint8)
    return sp.coo_matrix((halves, (np.tile(coo.row, 2), np.tile(coo.col, 2))), array.shape)


KINDS = {
    "list": lambda a: a.tolist(),
    "matrix": lambda a: a.view(np.matrix),
    "uint8": lambda a: a.astype(np.uint8),
    "float32": lambda a: a.astype(np.float32),
    "object": lambda a: a.astype(object),
    "big-endian": lambda a: a.astype(">f8"),
    "unmasked": np.ma.masked_invalid,
    "read-only": read_only,
    "strided": lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    "frame": pd.DataFrame,
    "nullable": lambda a: pd.DataFrame(a).astype("Int64"),
    "duplicated": duplicated,
    "operator": aslinearoperator,
    **{f: lambda a, f=f: sp.csr_array(a).asformat(f) for f in ("csc", "lil", "dok", "dia", "bsr")},
    "csr_matrix": sp.csr_matrix,
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_matrix_gives_the_same_answer(kind):
    wrap, expected = KINDS[kind], lasso(A, B)
    np.testing.assert_allclose(lasso(wrap(A), B), expected, atol=1e-6)
    np.testing.assert_allclose(lasso(wrap(A.T), pd.Series(B), flipped=True), expected, atol=1e-6)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "operator"])
def test_every_kind_works_on_the_left_of_each_operator(kind):
    X, data = pm.Variable(A.shape), KINDS[kind](A)
    X.value = V = np.arange(1.0, 13).reshape(A.shape)
    for e, expected in ((data + X, A + V), (data - X, A - V), (data * X, A * V)):
        np.testing.assert_allclose(e.value, expected)
    np.testing.assert_allclose((data <= X).violation(), np.maximum(A - V, 0))
    np.testing.assert_allclose((data == X).violation(), abs(A - V))


def test_a_memory_map(tmp_path):
    np.save(tmp_path / "a.npy", A)
    np.testing.assert_allclose(lasso(np.load(tmp_path / "a.npy", mmap_mode="r"), B), lasso(A, B))


def with_entry(value, dtype=float):
    array = A.astype(dtype)
    array[2, 1] = value
    return array


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (with_entry(np.nan), r"\(4, 3\) has NaN at position \[2, 1\]"),
        (sp.csc_array(with_entry(np.nan)), r"NaN at position \[2, 1\]"),
        (with_entry(-np.inf), r"-inf at position \[2, 1\]"),
        (pd.DataFrame(with_entry(np.nan)).astype("Float64"), r"DataFrame.*NaN at position \[2, 1"),
        (np.ma.masked_invalid(with_entry(np.nan)), r"masked entry at position \[2, 1\]"),
        (with_entry(complex(0, np.nan), complex), r"NaN at position \[2, 1\]"),
        (with_entry("7", object), r"'7' \(str\) at position \[2, 1\]"),
        (with_entry(None, object), r"None.*\[2, 1\]"),
        (A.astype(str), "strings"),
        ([[1, 2, 3], [4]], "rectangular"),
        (LinearOperator(A.shape, A.dot), "no rmatvec"),
        (LinearOperator(A.shape, A.dot, (2 * A.T).dot), "not the transpose"),
    ],
)
def test_bad_data_is_named_with_its_position(data, message):
    with pytest.raises(pm.DataError, match=message):
        pm.matmul(data, pm.Variable(3))


def test_labels_in_different_orders_get_a_warning():
    frame, x = pd.DataFrame(A, list("abcd"), list("pqr")), pm.Variable(3)
    fitted = frame @ x
    assert (fitted - pd.Series(B, list("abcd"))).shape == (4,)
    with pytest.warns(pm.ProxmodelWarning, match="different orders") as caught:
        fitted - pd.Series(B, list("abdc"))
    assert caught[0].filename == __file__
    with pytest.warns(pm.ProxmodelWarning, match="different orders"):
        pd.Series(B[:3], list("rqp")) @ x


def test_libraries_are_unchanged_for_other_operands():
    pm.Variable()
    np.testing.assert_allclose(pd.DataFrame(A) @ np.ones(3), A.sum(axis=1))
    np.testing.assert_allclose(aslinearoperator(A) @ np.ones(3), A.sum(axis=1))


def test_small_data_is_copied():
    x, target = pm.Variable(4), B.copy()
    problem = pm.Problem(pm.Minimize(pm.sum_squares(x - target)))
    target[:] = 0
    problem.solve()
    np.testing.assert_allclose(x.value, B, atol=1e-6)


@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array])
def test_large_data_is_borrowed_and_an_edit_is_refused(wrap):
    matrix = wrap(np.random.default_rng(0).normal(size=(600, 500)))
    x, c, weight = pm.Variable(510), pm.Variable(), pm.Parameter(value=2.0)
    tracemalloc.start()
    margins = -pm.multiply(np.ones(600), weight * pm.Constant(matrix) @ x[10:] / 3 + c)
    problem = pm.Problem(pm.Minimize(pm.sum(pm.logistic(margins)) + pm.norm1(x)))
    problem.canonicalize()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 600 * 500
    matrix[17, 3] += 1e-6
    with pytest.raises(pm.DataError, match="use a Parameter"):
        problem.solve()


def test_a_parameter_notices_the_same_array_assigned_again():
    matrix, x = np.eye(300), pm.Variable(300)
    P = pm.Parameter(matrix.shape, value=matrix)
    problem = pm.Problem(pm.Minimize(pm.sum_squares(P @ x - 1)))
    problem.solve()
    matrix *= 2
    with pytest.raises(pm.DataError, match="again"):
        problem.solve()
    P.value = matrix
    problem.solve()
    np.testing.assert_allclose(x.value, 0.5, rtol=1e-6)


@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("n", [30, 700])
def test_the_psd_check_ignores_units(wrap, n):
    steps = np.diff(np.eye(n), 2, axis=0)
    singular, units = steps.T @ steps, np.geomspace(1e-8, 1e8, n)
    x = pm.Variable(n)
    assert pm.quad_form(x, wrap(singular * units * units[:, None])).is_convex()
    assert pm.quad_form(x, wrap(-singular)).curvature == "CONCAVE"
    singular[1, 1] -= 2
    assert not pm.quad_form(x, wrap(singular * units * units[:, None])).is_dcp()
    with pytest.raises(pm.DCPError, match=r"eigenvalue -\d"):
        pm.Problem(pm.Minimize(pm.quad_form(x, wrap(singular)))).solve()


def test_the_psd_check_allows_for_single_precision_only_where_it_was_used():
    factor = np.random.default_rng(0).normal(size=(5, 60)).astype(np.float32)
    x, Q = pm.Variable(60), factor.T @ factor
    assert pm.quad_form(x, Q).is_convex()
    assert not pm.quad_form(x, Q.astype(float)).is_dcp()


@pytest.mark.parametrize("n", [2, 300])
def test_an_asymmetric_matrix_is_symmetrised(n):
    Q, x = 2 * np.eye(n) + np.eye(n, k=1), pm.Variable(n)
    pm.Problem(pm.Minimize(pm.quad_form(x, Q) - pm.sum(x))).solve(tol=1e-10)
    np.testing.assert_allclose(x.value, np.linalg.solve(Q + Q.T, np.ones(n)), rtol=1e-4)


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        ("solve(norm1(x) + sqrt(norm2(x)))", "DCP", r"because of sqrt\(norm2\(x\)\).*be concave"),
        ("solve(sum_squares(x) - norm1(x))", "DCP", r"-norm1\(x\) is concave"),
        ("solve(p * norm1(x))", "DCP", "Declare p with nonneg=True"),
        ("solve(x[0] * x[1])", "DCP", r"x\[0\] \* x\[1\]. Both factors"),
        ("solve(1 / x[0])", "DCP", "inv_pos"),
        ("solve(0, norm2(x) == 1)", "DCP", "must be affine"),
        ("solve(0, norm2(x) >= 1)", "DCP", r"norm2\(x\) >= 1"),
        ("solve(quadratic(x, np.diag([1, -2, 1])))", "DCP", "eigenvalue -2"),
        ("solve(quad_form(x, Parameter((3, 3), value=-np.eye(3))))", "DCP", "eigenvalue -1"),
        ("solve(p * x[0])", "Data", "p has no value"),
        ("solve(norm1(Parameter(value=np.inf) * x))", "Data", "NaN or infinite"),
        ("solve(norm1(x - log(-1.0)))", "Data", "NaN or infinite"),
        ("solve(quad_over_lin(x, -1))", "Data", "wrong sign"),
        ("solve(0, x)", "Data", "not a constraint"),
        ("0 <= x <= 1", "Data", "two constraints"),
        ("x / 0", "Data", "divides by zero"),
        ("x == np.inf", "Data", "only be a bound"),
        ("logistic_loss(x, [0, 1, 2])", "Data", "position 2 is 2"),
        ("logistic_loss(x, [0, 1, -1])", "Data", "all 0/1"),
        ("Parameter(nonneg=True, value=-1)", "Data", "nonnegative"),
        ("Parameter((2, 2), PSD=True, value=[[1, 2], [2, 1]])", "Data", "eigenvalue -1"),
        ("Variable(bounds=[1, 0])", "Data", "above its upper"),
        ("Variable(3, 4)", "Data", "one tuple"),
        ("x[3]", "Shape", r"x\[3\].*out of bounds"),
        ("mean(x[2:2])", "Shape", "no entries"),
        ("x + np.ones((3, 1))", "Shape", r"\(3,\).*\(3, 1\)"),
        ("np.ones((3, 2)) @ x", "Shape", "2 columns meet 3 rows"),
        ("Minimize(x)", "Shape", "scalar"),
        ("sum(x, axis=1)", "Shape", "no axis 1"),
        ("group_norm(x, [[0, 3]])", "Shape", "index 3"),
        ("Variable(integer=True)", "Unsupported", "integer"),
        ("Variable(complex=True, nonneg=True)", "Data", "both complex and nonneg"),
        ("pm.gmatmul(x)", "Unsupported", "gmatmul"),
        ("np.exp(x)", "Unsupported", "NumPy's exp"),
        ("x < 1", "Unsupported", "strict"),
    ],
)
def test_mistakes_are_explained(text, error, message):
    def solve(objective, *constraints):
        pm.Problem(pm.Minimize(objective), constraints).solve()

    names = {"x": pm.Variable(3, "x"), "p": pm.Parameter(name="p"), "np": np, "pm": pm}
    with pytest.raises(getattr(pm, f"{error}Error"), match=message):
        eval(text, vars(pm) | names | {"solve": solve})


def test_hasattr_still_answers():
    assert not hasattr(pm, "gmatmul") and not hasattr(pm, "nonsense")


def test_a_sum_of_very_many_terms():
    x, total = pm.Variable(name="x"), 0
    for i in range(100_000):
        total = total + x if i % 2 else x + total
    assert len(str(total)) < 200
    problem = pickle.loads(pickle.dumps(pm.Problem(pm.Minimize(pm.square(total - 1) + total))))
    assert problem.solve() == pytest.approx(0.75)


def test_sums_that_share_their_first_terms_stay_apart():
    x = pm.Variable(value=1.0)
    common = x + 1
    first, second = common + 10, common + 100
    assert (common.value, first.value, second.value, (first + first).value) == (2, 12, 102, 24)


def test_deep_nesting_works_up_to_the_limit():
    x = e = pm.Variable(2)
    for _ in range(MAX_DEPTH - 10):
        e = -e
    problem = pm.Problem(pm.Minimize(pm.sum_squares(e - 1) + pm.norm1(x)))
    for twin in (copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        assert twin.solve() == pytest.approx(1.5)
        assert len(twin.variables()) == 1 and len(str(twin)) < 200
    assert x.value is None
    with pytest.raises(pm.UnsupportedError, match="nested more than 10,000"):
        for _ in range(20):
            e = -e


def test_variables_from_other_processes_are_distinct_and_the_import_is_light():
    script = (
        "import pickle, sys, proxmodel;"
        "sys.stdout.buffer.write(pickle.dumps(proxmodel.Variable()));"
        "assert not {'cvxpy', 'numba', 'pandas', 'matplotlib', 'dask'} & set(sys.modules)"
    )
    pickled = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    a, b = pickle.loads(pickled), pickle.loads(pickled)
    pm.Problem(pm.Minimize(pm.square(a - 1) + pm.square(b - 2))).solve()
    assert (a.value, b.value) == pytest.approx((1, 2))


def test_printing():
    x = pm.Variable(3, "x")
    e = pm.sum_squares(A @ x - 1) / 2 + 0.1 * pm.norm1(x[1:] - x[:-1])
    assert str(e) == "sum_squares(matrix(4×3) @ x - 1) / 2 + 0.1 * norm1(x[1:] - x[:-1])"
    assert str(x[0] - (x[1] - x[2]) >= -1) == "x[0] - (x[1] - x[2]) >= -1"
    latex = pm.norm1(pm.Variable(name="<b>$_{"))._repr_latex_()
    assert r"\lt{}b\gt{}\$\_\{" in latex and "<" not in latex


@pytest.mark.parametrize(
    ("mistake", "remedy"),
    [
        (lambda A, x: np.dot(A, x), "operator @"),
        (lambda A, x: np.outer(A[0], x), "proxmodel's outer"),
        (lambda A, x: pm.sum(A.dot(x)), r"A @ x for A\.dot"),
        (lambda A, x: A.T * x, "matrix product is @"),
        (lambda A, x: cp.norm1(x), "one library"),
        (lambda A, x: pm.Minimize(pm.sqrt(pm.sum_squares(x))).check(), "write norm"),
        (lambda A, x: pm.Minimize(pm.log(pm.sum(pm.exp(x)))).check(), "write log_sum_exp"),
        (lambda A, x: pm.Minimize(x @ pm.log(x)).check(), "entr"),
    ],
)
def test_habits_from_other_libraries_get_a_remedy(mistake, remedy):
    with pytest.raises(pm.ProxmodelError, match=remedy):
        mistake(np.ones((4, 3)), pm.Variable(3))


def test_numpy_functions_that_defer_to_methods_still_work():
    x = pm.Variable((2, 3))
    assert np.shape(x) == (2, 3) and np.sum(x, axis=0).shape == (3,)
