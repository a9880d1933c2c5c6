"""Values, errors, routes, re-solves and derivatives of complex models."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import proxmodel as pm
from tests.complex_to_real.test_models import A, B, C, P, a, b, normal, scope


def shrunk(v, amount):
    return v * np.maximum(1 - amount / np.abs(v), 0)


def lasso(matrix=A, target=b, weight=3.0):
    z = pm.Variable(matrix.shape[1], "z", complex=True)
    cost = pm.sum_squares(pm.matmul(matrix, z) - target) + weight * pm.norm1(z)
    return pm.Problem(pm.Minimize(cost)), z


@pytest.mark.parametrize("wrap", [np.asarray, sp.csc_array, aslinearoperator, np.complex64])
def test_a_lasso_is_a_group_lasso_with_exact_zeros(wrap):
    rng = np.random.default_rng(0)
    matrix, target = normal(30, 80, rng=rng), normal(30, rng=rng)
    problem, z = lasso(wrap(matrix), target, 25.0)
    problem.solve(tol=1e-9)
    assert problem.canonicalize().is_separable
    assert problem.solver_stats.extra_stats["methods"] == ["working set"]
    assert 0 < np.count_nonzero(z.value) < 30
    step = z.value - 2 * matrix.conj().T @ (matrix @ z.value - target) / 100
    np.testing.assert_allclose(z.value, shrunk(step, 0.25), atol=1e-5)


def test_spectral_atoms_of_a_complex_variable_have_a_prox():
    Z, H = pm.Variable(A.shape, complex=True), pm.Variable((3, 3), hermitian=True)
    cone = H >> P / 10
    cost = pm.sum_squares(Z - A) / 2 + 1.5 * pm.normNuc(Z) + pm.sum_squares(H - C) / 2
    problem = pm.Problem(pm.Minimize(cost), [cone])
    problem.solve(tol=1e-10)
    assert problem.canonicalize().is_separable
    left, sigma, right = np.linalg.svd(A, full_matrices=False)
    np.testing.assert_allclose(Z.value, left * np.maximum(sigma - 1.5, 0) @ right, atol=1e-7)
    nearest = pm.Variable((3, 3), complex=True, PSD=True).project(C - P / 10) + P / 10
    np.testing.assert_allclose(H.value, nearest, atol=1e-7)
    np.testing.assert_allclose(cone.dual_value, nearest - H.project(C), atol=1e-7)


def test_an_fft_stays_matrix_free():
    n, calls, rng = 2**14, [], np.random.default_rng(0)
    seen = np.sort(rng.choice(n, n // 4, replace=False))

    def forward(x):
        calls.append(1)
        return np.fft.fft(x, norm="ortho")[seen]

    def backward(y):
        calls.append(1)
        full = np.zeros(n, complex)
        full[seen] = y
        return np.fft.ifft(full, norm="ortho")

    signal = np.zeros(n, complex)
    signal[rng.choice(n, 40, replace=False)] = np.exp(2j * np.pi * rng.random(40))
    F = LinearOperator((len(seen), n), forward, backward, dtype=complex)
    problem, z = lasso(F, forward(signal), 0.02)
    problem.solve()
    assert problem.status == "optimal"
    assert np.array_equal(z.value != 0, signal != 0)
    assert len(calls) < 600


@pytest.mark.parametrize("text", ["F @ z", "x @ F.T", "F.H @ (F @ Z)", "G @ z", "real(F) @ z"])
def test_operators_act_as_their_matrices(text):
    found = []
    for wrap in (aslinearoperator, np.asarray):
        expr = eval(text, scope(pm) | {"F": pm.Constant(wrap(A)), "G": pm.Constant(wrap(A.real))})
        (v,) = expr.variables()
        pm.Problem(pm.Minimize(pm.sum_squares(expr - 1 - 2j) + pm.sum_squares(v))).solve(tol=1e-12)
        found.append(expr.value)
    np.testing.assert_allclose(*found, atol=1e-4)


@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array, aslinearoperator])
def test_parameters_are_read_again(wrap):
    matrix, target = pm.Parameter(A.shape, complex=True), pm.Parameter(4, "b", complex=True)
    problem, _ = lasso(matrix, target)
    with pytest.raises(pm.ParameterError, match="has no value"):
        problem.solve()
    for data in (A, A.real, A[::-1]):
        matrix.value, target.value = wrap(data), b
        assert problem.solve() == pytest.approx(lasso(data)[0].solve(), rel=1e-5)
    target.value[0] = 5j
    assert problem.solve() == pytest.approx(lasso(data, np.r_[5j, b[1:]])[0].solve(), rel=1e-5)


def test_a_path_keeps_complex_values():
    weight = pm.Parameter(nonneg=True)
    problem, z = lasso(np.eye(3), a, weight)
    path = problem.path(weight)
    np.testing.assert_allclose(path.solutions[z], shrunk(a, path.values[:, None] / 2), atol=1e-6)


def test_prox():
    z, H = pm.Variable(3, complex=True), pm.Variable((3, 3), complex=True, PSD=True)
    metric = np.array([1.0, 2.0, 4.0])
    np.testing.assert_allclose(pm.prox(pm.norm1(z), a, metric), shrunk(a, 1 / metric))
    np.testing.assert_allclose(pm.prox(pm.trace(H), C), H.project(C - np.eye(3)), atol=1e-5)
    assert z.value is None


def test_the_model_as_written_is_what_the_user_sees():
    z = pm.Variable(3, "z", complex=True)
    limit = pm.sum(z) == 1j
    problem = pm.Problem(pm.Minimize(pm.norm1(z) + pm.sum_squares(z.H - (1 + 2j))), [limit])
    assert str(problem) == (
        "minimize norm1(z) + sum_squares(conj(z) - (1+2j))\nsubject to sum(z) == 1j"
    )
    assert r"\overline{z}" in problem._repr_latex_()
    assert list(problem.var_dict) == ["z"] and problem.size_metrics.num_scalar_variables == 3
    assert "sum(z) == 1j" in str(problem.explain()) and "reshape" not in str(problem.explain())
    problem.solve()
    copy = pickle.loads(pickle.dumps(problem))
    assert copy.constraints[0].dual_value == limit.dual_value
    assert copy.solve() == pytest.approx(problem.value)
    np.testing.assert_allclose(copy.var_dict["z"].value, np.full(3, 1j / 3), atol=1e-6)


def test_an_infeasible_model_clears_values_and_duals():
    x, z = pm.Variable(), pm.Variable(complex=True, value=1j)
    limit = z == x + 1j
    problem = pm.Problem(pm.Minimize(pm.abs(z)), [limit, pm.imag(z) <= 0])
    assert z.value == 1j
    with pytest.warns(pm.ProxmodelWarning, match="infeasible"):
        assert problem.solve() == np.inf
    assert z.value is None and limit.dual_value is None


def test_a_variable_that_drops_out_keeps_its_attributes():
    x, y = pm.Variable(), pm.Variable(bounds=[1, 2])
    pm.Problem(pm.Minimize(pm.square(pm.real(x + 1j * y) - 3))).solve()
    assert x.value == pytest.approx(3) and 1 <= y.value <= 2


def test_no_entries():
    z, empty = pm.Variable(2, complex=True), pm.Variable(0, complex=True)
    limit = z[:0] == 1j
    problem = pm.Problem(pm.Minimize(pm.norm1(empty) + pm.norm1(z - 1j)), [limit])
    assert problem.solve() == 0 and limit.dual_value.shape == (0,)


def test_a_magnitude_is_not_piecewise_linear():
    z, w = pm.Variable(2, complex=True), pm.Variable(2, imag=True)
    assert pm.norm1(w).is_pwl() and pm.sum_squares(z).is_quadratic() and not pm.norm1(z).is_pwl()


def test_derivatives_match_differences():
    z, H = pm.Variable(3, complex=True), pm.Variable((3, 3), hermitian=True)
    p, M = pm.Parameter(4, complex=True, value=b), pm.Parameter((3, 3), complex=True, value=B)
    cost = pm.sum_squares(A @ z - p) + pm.norm1(z) + pm.sum_squares(H - M)
    problem = pm.Problem(pm.Minimize(cost), [M[0] @ z == H[0, 1]])
    problem.solve(tol=1e-12)
    p.delta, M.delta, z.gradient, H.gradient = b[::-1], C, a, C.T
    problem.derivative()
    problem.backward()
    forward = np.vdot(z.gradient, z.delta) + np.vdot(H.gradient, H.delta)
    backward = np.vdot(p.gradient, p.delta) + np.vdot(M.gradient, M.delta)
    assert forward.real == pytest.approx(backward.real, rel=1e-6)
    ends = []
    for step in (1e-3, -1e-3):
        p.value, M.value = b + step * p.delta, B + step * M.delta
        problem.solve(tol=1e-12)
        ends.append(np.r_[z.value, H.value.ravel()])
    np.testing.assert_allclose(
        (ends[0] - ends[1]) / 2e-3, np.r_[z.delta, H.delta.ravel()], atol=2e-3
    )


@pytest.mark.parametrize(
    ("text", "facts"),
    [
        ("w", "complex imag"),
        ("1j * w", "real"),
        ("x + w", "complex"),
        ("imag(z)", "real"),
        ("H", "complex hermitian"),
        ("Z + Z.H", "complex hermitian"),
        ("Z + Z.T", "complex symmetric"),
        ("1j * H", "complex"),
        ("2 * H - Q", "complex hermitian"),
        ("real(H)", "real hermitian symmetric"),
        ("imag(H)", "real skew_symmetric"),
        ("Constant(P)", "complex hermitian psd"),
        ("trace(P @ H)", "real hermitian symmetric"),
    ],
)
def test_facts(text, facts):
    expr = eval(text, scope(pm))
    names = ("real", "complex", "imag", "hermitian", "symmetric", "skew_symmetric", "psd")
    assert {name for name in names if getattr(expr, f"is_{name}")()} == set(facts.split())


def test_values_are_copied_and_have_the_leafs_type():
    given, w = a.copy(), pm.Variable(3, imag=True, value=1j * a.real)
    constant = pm.Constant(given)
    given[0] = 0
    assert np.array_equal(constant.value, a)
    assert (1j * w).value.dtype == float
    assert pm.Variable(complex=True, value=1).value.dtype == complex
    assert pm.Variable(value=1 + 1e-12j).value.dtype == float
    assert np.array_equal(np.conj(np.real(w) + 1j * np.imag(w)).value, -w.value)
    assert pm.Constant(np.array([1, 2j], object)).value[1] == 2j


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        ("z <= 1", pm.DataError, "inequality .* is complex"),
        ("Minimize(sum(z))", pm.DataError, "must be real"),
        ("exp(z)", pm.DataError, "exp is not defined for the complex"),
        ("square(z)", pm.DataError, "power is not defined"),
        ("maximum(x, 1j)", pm.DataError, "maximum is not defined"),
        ("pnorm(z, 0.5)", pm.DataError, "pnorm is not defined"),
        ("quad_over_lin(x, z[0])", pm.DataError, "quad_over_lin is not defined"),
        ("power(x, 2j)", pm.UnsupportedError, "real number"),
        ("SOC(z[0], x)", pm.DataError, "to be real"),
        ("ExpCone(z, x, x)", pm.DataError, "to be real"),
        ("Variable(bounds=[0, 1j])", pm.DataError, "Bounds must be real"),
        ("Variable(3, hermitian=True)", pm.ShapeError, "square"),
        ("Variable((3, 3), imag=True, PSD=True)", pm.DataError, "both imag and PSD"),
        ("Parameter(value=1j)", pm.DataError, "must be real"),
        ("Parameter(imag=True, value=1 + 1j)", pm.DataError, "must be imaginary"),
        ("Parameter((3, 3), hermitian=True, value=B)", pm.DataError, "must be Hermitian"),
        ("Parameter((3, 3), complex=True, PSD=True, value=-P)", pm.DataError, "must be PSD"),
        ("Constant(Operator(A.shape, A.dot, A.T.dot))", pm.DataError, "conjugate transpose"),
        ("Problem(Maximize(norm1(z))).solve()", pm.DCPError, r"norm1\(var\d+\) is convex"),
        ("Problem(Minimize(real(z @ z))).solve()", pm.DCPError, "Both factors"),
        ("Problem(Minimize(quad_form(z, B + B.conj().T))).solve()", pm.DCPError, "eigenvalue"),
        (
            "Problem(Minimize(suppfunc(x, [abs(x + 1j) <= 2])(x))).solve()",
            pm.UnsupportedError,
            "real",
        ),
    ],
)
def test_errors(text, error, message):
    with pytest.raises(error, match=message):
        eval(text, scope(pm) | {"Operator": LinearOperator})
