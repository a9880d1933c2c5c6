"""Complex models against CVXPY: natively, and over the bridge in both directions."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import proxmodel as pm
from tests.expressions.twins import agree

RNG = np.random.default_rng(3)


def normal(*shape, rng=RNG):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


A, B, C, a, b = normal(4, 3), normal(3, 3), normal(3, 3), normal(3), normal(4)
P = B @ B.conj().T + np.eye(3)
U = np.linalg.qr(B)[0]
DATA = {"A": A, "B": B, "C": C, "a": a, "b": b, "P": P, "U": U, "np": np, "sp": sp}


def cases(text):
    return [case.strip() for line in text.splitlines() for case in line.split(";") if case.strip()]


def scope(m):
    leaves = {
        "z": m.Variable(3, complex=True),
        "w": m.Variable(3, imag=True),
        "x": m.Variable(3),
        "Z": m.Variable((3, 3), complex=True),
        "H": m.Variable((3, 3), hermitian=True),
        "p": m.Parameter(3, complex=True, value=a[::-1]),
        "Q": m.Parameter((3, 3), hermitian=True, value=P),
    }
    return vars(m) | DATA | leaves


def nearest(m, parts):
    """A strictly convex term, which makes every model bounded and its solution unique."""
    variables = dict.fromkeys(v for part in parts for v in part.variables())
    return sum(m.sum_squares(v - normal(*v.shape, rng=np.random.default_rng(1))) for v in variables)


AFFINE = """
    A @ z - b; A @ x; A @ w; A.real @ z; 1j * A.real @ w; z @ A.T; x @ A.T; Z @ A.T; A @ H; a @ z
    sp.csr_array(A) @ z; Q @ z + p; p @ Z; multiply(p, z); multiply(a, x); z / a; w / 2j; x / p
    conj(A @ z); (A @ Z).H; -(A @ z)[::-1]; (A @ z) / 3; multiply(b.real, A @ z); A @ (B @ z) + 1j
    multiply(b, A @ z); A @ Z + z; hstack([z, x, w]); vstack([H, A @ Z]); sum(Z, axis=0); cumsum(z)
    diag(z); diag(Z); trace(B @ Z); trace(H); kron(A, Z); convolve(b, z); outer(b, z); vdot(Z, C)
    real(A @ z); imag(A @ w); imag(x); real(w) + x; upper_tri(imag(H)); x + 1j * x[::-1]; z[0] * 2j
    partial_trace(kron(B, H), (3, 3), 1); partial_transpose(kron(B, Z), (3, 3), 0)
"""


@pytest.mark.parametrize("text", cases(AFFINE))
def test_affine_operations(text):
    def model(m):
        expr = eval(text, scope(m))
        return m.sum_squares(m.vec(expr, "F") - (1 + 2j)) + nearest(m, [expr]), []

    agree(model)


ATOMS = """
    sum(abs(z)); norm1(A @ z - b); norm1(w); norm_inf(A @ x - b); norm(z - p); pnorm(z, 3)
    sum(norm(Z, 2, axis=1)); max(norm1(Z, axis=0)); norm(Z, 'fro'); mixed_norm(Z, 2, 1); tv(z)
    sum(huber(abs(z))); sum(square(abs(A @ z))); quad_over_lin(z - a, x[0]); quad_form(z, P)
    quad_form(x, P); quad_form(z, P.real); -quad_form(z, -P)
    matrix_frac(z, H + 4 * P); matrix_frac(x, H + P)
    sigma_max(A @ Z); normNuc(Z); lambda_max(H); -lambda_min(H); lambda_max(Z)
    lambda_sum_largest(H, 2); -lambda_sum_smallest(H, 2); -log_det(H); -von_neumann_entr(H)
    trace(P @ H); sum(exp(real(z) + imag(B @ z))); sum(abs(p)) * norm1(x); abs(z[0] - 1)
"""


@pytest.mark.parametrize("text", cases(ATOMS))
def test_atoms(text):
    def model(m):
        expr = eval(text, scope(m))
        return m.real(expr) + nearest(m, [expr]), []

    problem = agree(model)
    assert problem.objective.value == pytest.approx(problem.value, rel=1e-7)


# CVXPY takes no complex argument here, or reads it wrongly. Each is followed by its real spelling.
BEYOND = [
    ("group_norm(z, [[0, 2], [1]], [2, 3])", "2 * norm(z[::2]) + 3 * abs(z[1])"),
    ("elastic_net(z, 0.5, 2)", "0.5 * norm1(z) + 2 * sum_squares(z)"),
    ("var(z)", "sum_squares(z - sum(z) / 3) / 3"),
    ("tr_inv(H)", "matrix_frac(np.eye(3), H)"),
    ("max(sum_squares(Z, 1))", "max(hstack([sum_squares(Z[i]) for i in range(3)]))"),
    ("z.H @ P @ z + z.H @ z", "quad_form(z, P + np.eye(3))"),
    ("quad_form(z, Q)", "quad_form(z, P)"),
    ("quad_form(w, P)", "quad_form(imag(w), P.real)"),
    ("matrix_frac(Z, P)", "sum_squares(np.linalg.inv(np.linalg.cholesky(P)) @ Z)"),
    ("tv(Z[:2, :2])", "norm(hstack([Z[0, 1], Z[1, 0]]) - Z[0, 0])"),
    ("norm1(einsum('ij,jk->ki', A, Z))", "norm1(A @ Z)"),
    ("norm1(np.stack([B, C]) @ stack([Z, H]))", "norm1(B @ Z) + norm1(C @ H)"),
]


@pytest.mark.parametrize(("text", "spelled"), BEYOND)
def test_atoms_beyond_cvxpys(text, spelled):
    def problem(m, source):
        expr = eval(source, scope(m))
        return m.Problem(m.Minimize(m.real(expr) + nearest(m, [expr])))

    ours = problem(pm, text)
    with warnings.catch_warnings(action="ignore"):
        best = pytest.approx(problem(cp, spelled).solve(solver="SCS", eps=1e-9), rel=1e-5)
        assert ours.to_cvxpy().solve(solver="CLARABEL") == best
    assert ours.solve() == best
    assert ours.objective.value == best


def test_the_relative_entropy_to_a_constant_is_least_at_a_multiple_of_it():
    H = pm.Variable((3, 3), hermitian=True)
    least = pm.Problem(pm.Minimize(pm.quantum_rel_entr(H, P))).solve()
    assert least == pytest.approx(-np.trace(P).real / np.e, rel=1e-6)
    np.testing.assert_allclose(H.value, P / np.e, atol=1e-3)


CONSTRAINTS = """
    [B[:2] @ z == a[:2]]; [z[0] == 2j, real(z[1]) >= 1]; [w == 1j * x]; [B[:1] @ x == 1j]
    [H >> 0, trace(H) == 1]; [H << P]; [Z >> P]; [abs(z) <= 0.3]; [norm1(z) <= 1]; [z == p]
    [norm_inf(A @ z) <= x[0]]; [Z[0] == 1]; [Zero(z[:2] - 1j)]; [quad_form(z, P) <= 1]
    [H >> Q]; [sigma_max(Z) <= 1]
"""


@pytest.mark.parametrize("text", cases(CONSTRAINTS))
def test_constraints_and_their_duals(text):
    def model(m):
        constraints = eval(text, scope(m))
        return nearest(m, constraints), constraints

    for constraint in agree(model).constraints:
        assert np.max(constraint.violation()) < 1e-6


@pytest.mark.parametrize("axis", [0, 1])
def test_a_second_order_cone_has_complex_duals(axis):
    Z, t = pm.Variable(A.shape, complex=True), pm.Variable(A.shape[1 - axis])
    cone = pm.SOC(t, Z, axis)
    pm.Problem(pm.Minimize(pm.sum_squares(Z - A) / 2 + 0.5 * pm.sum(t)), [cone]).solve(tol=1e-9)
    lengths = np.linalg.norm(A, axis=axis, keepdims=True)
    np.testing.assert_allclose(Z.value, A * (1 - 0.5 / lengths), atol=1e-6)
    np.testing.assert_allclose(cone.dual_value[0], 0.5, atol=1e-6)
    np.testing.assert_allclose(cone.dual_value[1], Z.value - A, atol=1e-6)
    assert cone.violation().max() < 1e-7


@pytest.mark.parametrize(
    "attributes",
    [
        {"complex": True, "PSD": True},
        {"hermitian": True, "NSD": True},
        {"hermitian": True},
        {"complex": True, "symmetric": True},
        {"complex": True, "diag": True},
        {"imag": True, "sparsity": ([0, 2], [1, 1])},
        {"complex": True, "sparsity": ([0, 2], [1, 1])},
    ],
)
def test_the_nearest_point_is_the_projection(attributes):
    X = pm.Variable((3, 3), **attributes)
    problem = pm.Problem(pm.Minimize(pm.sum_squares(X - C)))
    with warnings.catch_warnings(action="ignore"):
        assert problem.compare("SCS", cvxpy_options={"eps": 1e-9}, tol=1e-9).better == "tie"
    np.testing.assert_allclose(X.value, X.project(C), atol=1e-4)


@pytest.mark.parametrize("as_parameter", [False, True])
def test_a_half_that_is_only_rounding_is_no_equation(as_parameter):
    H, rng = pm.Variable((3, 3), hermitian=True), np.random.default_rng(0)
    masks = [np.outer(row, row.conj()) @ U @ U.conj().T for row in normal(4, 3, rng=rng)]
    data = [pm.Parameter((3, 3), complex=True, value=M) if as_parameter else M for M in masks]
    seen = [pm.vdot(M, H) == np.vdot(value, P) for M, value in zip(data, masks, strict=True)]
    rows = np.array([M.conj().ravel() for M in masks])
    least = np.linalg.norm(np.linalg.lstsq(rows, rows @ P.ravel())[0]) ** 2
    assert pm.Problem(pm.Minimize(pm.sum_squares(H)), seen).solve() == pytest.approx(least, 1e-5)


def test_terms_that_cancel_are_no_equation():
    H = pm.Variable((3, 3), hermitian=True)
    turned = U.conj().T @ H @ U
    problem = pm.Problem(pm.Minimize(pm.sum_squares(H - P)), [turned == pm.diag(pm.diag(turned))])
    problem.solve()
    kept = np.diag(np.diag(U.conj().T @ P @ U))
    np.testing.assert_allclose(H.value, U @ kept @ U.conj().T, atol=1e-5)


def test_a_small_half_is_an_equation():
    x, y, z = pm.Variable(), pm.Variable(), pm.Variable(complex=True)
    cost = pm.square(y - 1) + pm.square(pm.imag(z) - 1)
    pm.Problem(pm.Minimize(cost), [x + 1e-15j * y == 1, z == 1e15]).solve()
    assert (y.value, z.value.imag) == pytest.approx((0, 0), abs=1e-6)


STEPS = cases("""
    M @ e; e @ M; M.real @ e; multiply(M, e); multiply(M.real, e); e / M; e + M; 1j * e; -e; e.T
    e.H; conj(e); e[::-1]; real(e) + 0 * M; 1j * imag(e); e + Z; e - H; cumsum(e, 1); Q @ e
""")
LOSSES = cases("norm1(e); sum_squares(e); norm(e, 'fro'); sum(norm(e, 2, axis=0)); max(abs(e))")


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from(["Z", "H", "diag(w)", "outer(a, x)"]),
    st.lists(st.sampled_from(STEPS), min_size=1, max_size=4),
    st.sampled_from(LOSSES),
    st.integers(0, 2**16),
)
def test_random_chains_of_operations(start, steps, loss, seed):
    def model(m):
        names, rng = scope(m), np.random.default_rng(seed)
        for text in (start, *steps, "e - M", loss):
            names["M"] = normal(3, 3, rng=rng)
            names["e"] = eval(text, names)
        return names["e"] + nearest(m, [names["e"]]), []

    agree(model)
