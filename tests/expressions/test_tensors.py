"""Batches, einsum, subsystems, axis moves and triangles, against NumPy and CVXPY."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import proxmodel as pm
from proxmodel.canonicalize.lower import Layout, Lowerer
from proxmodel.canonicalize.weights import distribute
from proxmodel.linops import dense
from tests.expressions.twins import agree


def data(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def check_linear(operation, reference, shape):
    """The value, the map, its adjoint, and the weights that it hands to an atom below it."""
    x = pm.Variable(shape, value=data(*shape, 2)[..., 0])
    e, expected = operation(x), reference(x.value)
    assert e.shape == expected.shape and e.is_affine() and str(e) and e.latex()
    np.testing.assert_allclose(e.value, expected, atol=1e-10)
    lowerer = Lowerer(Layout([x]), {})
    lowerer.prepare([e])
    operator, w = lowerer.affine([e])[0], np.cos(np.arange(e.size))
    np.testing.assert_allclose(operator.matvec(x.value.ravel()), expected.ravel(), atol=1e-10)
    np.testing.assert_allclose(operator.rmatvec(w), dense(operator.matrix()).T @ w, atol=1e-10)
    pulled = distribute([(operation(pm.exp(x)), w)])
    total = sum(np.sum(weights * np.ravel(node.array())) for node, weights in pulled)
    assert total == pytest.approx(w @ reference(np.exp(x.value)).ravel())


@pytest.mark.parametrize(
    ("a", "b"),
    [
        ((2, 3, 4), (4, 5)),
        ((3, 4), (2, 4, 5)),
        ((2, 3, 4), (4,)),
        ((4,), (3, 2, 4, 5)),
        ((2, 3, 4), (2, 4, 5)),
        ((2, 3, 4), (2, 4, 1)),
        ((2, 1, 3, 4), (3, 4, 2)),
    ],
)
def test_products_of_batches(a, b):
    A, B = data(*a), data(*b)
    check_linear(lambda x: x @ B, lambda x: x @ B, a)
    check_linear(lambda x: A @ x, lambda x: A @ x, b)


def test_a_batch_of_parameters_is_read_again():
    A, x, b = pm.Parameter((2, 3, 3)), pm.Variable((2, 3, 1)), data(2, 3, 1)
    problem = pm.Problem(pm.Minimize(pm.sum_squares(A @ x - b)))
    for shift in (3, 5):
        A.value = data(2, 3, 3) + shift * np.eye(3)
        problem.solve(tol=1e-10)
        np.testing.assert_allclose(x.value, np.linalg.solve(A.value, b), atol=1e-6)


@settings(derandomize=True, deadline=None, max_examples=120)
@given(st.lists(st.text("ijkl", max_size=3), min_size=1, max_size=4), st.integers(0, 9999))
def test_einsum_is_numpys(terms, seed):
    rng, sizes = np.random.default_rng(seed), {"i": 2, "j": 3, "k": 1, "l": 2}
    used = sorted(set("".join(terms)))
    output = "".join(rng.permutation(used)[: rng.integers(len(used) + 1)])
    subscripts = ",".join(terms) + (f"->{output}" if seed % 3 else "")
    arrays = [rng.normal(size=[sizes[letter] for letter in term]) for term in terms]
    at = seed % len(terms)

    def by(m):
        return lambda x: m.einsum(subscripts, *arrays[:at], x, *arrays[at + 1 :])

    check_linear(by(pm), by(np), arrays[at].shape)


@pytest.mark.parametrize(
    ("subscripts", "first", "second"),
    [
        ("...ij,...jk->...ik", (2, 1, 3, 4), (5, 4, 2)),
        ("i...,i", (3, 2, 4), (3,)),
        ("b a, a ... -> ... b", (2, 3), (3, 4, 2)),
        ("ij,ij->j", (1, 3), (2, 3)),
        ("...ii,k->k...", (2, 3, 3), (2,)),
    ],
)
def test_einsum_broadcasts(subscripts, first, second):
    B = data(*second)
    check_linear(
        lambda x: pm.einsum(subscripts, x, B), lambda x: np.einsum(subscripts, x, B), first
    )


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_subsystems_of_a_kronecker_product(axis):
    factors = [data(2, 2), data(3, 3), data(2, 2).T]
    whole = np.kron(np.kron(*factors[:2]), factors[2])
    others = [f for i, f in enumerate(factors) if i != axis % 3]
    traced = pm.partial_trace(whole, (2, 3, 2), axis).value
    np.testing.assert_allclose(traced, np.trace(factors[axis]) * np.kron(*others), atol=1e-12)
    factors[axis] = factors[axis].T
    flipped = pm.partial_transpose(whole, (2, 3, 2), axis).value
    np.testing.assert_allclose(flipped, np.kron(np.kron(*factors[:2]), factors[2]))


def upper(x, n, k):
    matrix = np.zeros((n, n))
    matrix[np.triu_indices(n, k)] = x
    return matrix


A, S = data(4, 3), sp.csr_array(np.triu(data(4, 3)))
LINEAR = {
    "swapaxes": ((2, 3, 4), lambda m, x: m.swapaxes(x, 0, -1), None),
    "moveaxis": ((2, 3, 4), lambda m, x: m.moveaxis(x, [0, 2], [1, 0]), None),
    "permute_dims": ((2, 3, 4), lambda m, x: m.permute_dims(x, [1, 2, 0]), None),
    "diag of a vector": ((3,), lambda m, x: m.diag(x, -1), None),
    "diag of a matrix": ((4, 4), lambda m, x: m.diag(x, 2), None),
    "diag of a product": ((3, 4), lambda m, x: m.diag(A @ x), None),
    "diag of diag": ((3,), lambda m, x: m.diag(m.diag(x)), None),
    "scaled rows": ((4,), lambda m, x: m.diag(x) @ A, None),
    "scaled columns": ((3,), lambda m, x: A @ m.diag(x), None),
    "scaled vector": ((3,), lambda m, x: A[0] @ m.diag(x) + m.diag(x) @ A[1], None),
    "trace of a product": ((3, 4), lambda m, x: m.trace(A @ x), None),
    "trace with sparse data": ((3, 4), lambda m, x: m.trace(S @ x) + 2 * m.trace(x @ S), None),
    "entries of a product": ((3, 4), lambda m, x: m.diag(2 * (A @ x) - x.T @ A.T, 1), None),
    "entries with sparse data": ((3, 4), lambda m, x: (S @ x)[1] + (x.T @ S.T)[::-1, 2], None),
    "traces": ((2, 3, 3), lambda m, x: m.trace(x), np.linalg.trace),
    "upper_tri": ((2, 2, 2), lambda m, x: m.vec(m.upper_tri(x), "C"), lambda x: x[:, 0, 1]),
    "vec_to_upper_tri": ((6,), lambda m, x: m.vec_to_upper_tri(x), lambda x: upper(x, 3, 0)),
    "strict": ((6,), lambda m, x: m.vec_to_upper_tri(x, True), lambda x: upper(x, 4, 1)),
    "conv": ((3, 1), lambda m, x: m.conv(A[0], x), lambda x: np.convolve(A[0], x[:, 0])[:, None]),
    "promote": ((1,), lambda m, x: m.promote(x, (2, 3)), lambda x: np.full((2, 3), x[0])),
    "deep_flatten": (
        (2, 2),
        lambda m, x: m.deep_flatten([x, [x[0, 1]]]),
        lambda x: np.append(x.T, x[0, 1]),
    ),
    "wraps": (
        (2, 2),
        lambda m, x: m.symmetric_wrap(m.hermitian_wrap(x + x.T)) + m.skew_symmetric_wrap(x - x.T),
        lambda x: 2 * x,
    ),
    "batch": ((2, 3, 2), lambda m, x: data(2, 4, 3) @ x @ data(2, 2), None),
    "batch on the right": ((2, 3, 2), lambda m, x: x @ data(2, 2, 3), None),
    "einsum": ((3, 2, 3), lambda m, x: m.einsum("iji,kj->k", x, data(4, 2)), None),
    "partial_trace": (
        (6, 6),
        lambda m, x: m.partial_trace(x, (2, 3), 1),
        lambda x: np.einsum("ajbj->ab", x.reshape(2, 3, 2, 3)),
    ),
    "partial_transpose": (
        (4, 4),
        lambda m, x: m.partial_transpose(x, (2, 2)),
        lambda x: x.reshape(2, 2, 2, 2).swapaxes(0, 2).reshape(4, 4),
    ),
}


@pytest.mark.parametrize("name", LINEAR)
def test_each_operation_has_the_right_map_and_solves_as_in_cvxpy(name):
    shape, operation, reference = LINEAR[name]
    check_linear(lambda x: operation(pm, x), reference or (lambda x: operation(np, x)), shape)

    def model(m):
        x = m.Variable(shape)
        e = operation(m, x)
        target = data(*e.shape, 3)[..., 1]
        cost = m.sum_squares(x - 1) + m.sum_squares(e - target)
        return cost, [m.sum(m.multiply(target, e)) <= -1]

    agree(model)


def test_a_batch_of_matrix_inequalities_has_a_dual_for_each():
    def model(m):
        X = m.Variable((2, 3, 3), symmetric=True)
        return m.sum_squares(X - data(2, 3, 3)), [X >> 0, m.trace(X) == np.array([1.0, 2.0])]

    cone = agree(model).constraints[0]
    assert cone.violation().shape == (2,) and cone.value(1e-6)


def test_a_batch_of_semidefinite_variables():
    C, X = data(2, 3, 3) + data(2, 3, 3).swapaxes(1, 2), pm.Variable((2, 3, 3), PSD=True)
    problem = pm.Problem(pm.Minimize(pm.sum(pm.trace(C @ X))), [pm.trace(X) == 1])
    assert problem.solve() == pytest.approx(np.linalg.eigvalsh(C)[:, 0].sum(), rel=1e-5)


def test_a_zero_weight_in_a_batch_cancels_an_infinite_atom():
    x = pm.Variable((2, 2, 1), value=np.array([[[1.0], [0.0]], [[0.0], [np.e]]]))
    np.testing.assert_allclose((np.eye(2)[:, None, :] @ pm.log(x)).value.ravel(), [0, 1])


def test_the_trace_of_a_product_with_an_operator():
    X = pm.Variable((3, 4), value=data(3, 4))
    assert pm.trace(aslinearoperator(A) @ X).value == pytest.approx(np.trace(A @ X.value))


def peak_megabytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "text",
    """trace(X); diag(X, 3); X.T[5]; X[7, 9]; X[::2, 1:]; vec(X); reshape(X, (-1, 5)); diag(x)
    trace(X.T + X); swapaxes(X, 0, 1); broadcast_to(x, X.shape); trace(S @ X); X[[1, 2], [3, 4]]
    partial_transpose(X, (100, 200)); trace(X).is_nonneg(); einsum('ii', X)
    """.strip()
    .replace("\n", ";")
    .split(";"),
)
def test_writing_a_rearrangement_costs_what_it_reads(text):
    n = 20_000
    names = {"X": pm.Variable((n, n), PSD=True), "x": pm.Variable(n), "S": sp.eye_array(n).tocsr()}
    assert peak_megabytes(lambda: eval(text.strip(), vars(pm) | names)) < 5


def test_the_diagonal_of_a_sum_of_products_has_only_the_coefficients_it_reads():
    n = 200
    X, B = pm.Variable((n, n)), data(n, n)
    e = pm.diag(2 * (B @ X) - X @ B)
    lowerer = Lowerer(Layout([X]), {})
    lowerer.prepare([e])
    operator, value = lowerer.affine([e])[0], data(n, n, 1)[..., 0]
    assert operator.cost <= 2 * n * n
    np.testing.assert_allclose(operator.matvec(value.ravel()), np.diag(2 * B @ value - value @ B))


@pytest.mark.parametrize("key", [5, (5, 6), (slice(3), -1), ([1, 2], [2, 3]), (None, 7, slice(9))])
def test_indexing_sparse_data_never_makes_it_dense(key):
    def band(n):
        return sp.diags_array([np.arange(n - 1.0)], offsets=[1], format="csr")

    np.testing.assert_array_equal(pm.Constant(band(10))[key].value, band(10).toarray()[key])
    large = pm.Constant(band(50_000))
    assert peak_megabytes(lambda: large[key].value) < 5


def test_solving_with_a_diagonal_matrix_never_forms_it():
    n = 20_000
    x, w = pm.Variable(n), np.linspace(1, 2, n)
    cost = pm.sum_squares(pm.diag(w) @ x - 1) + pm.sum_squares(pm.diag(x) @ w - 1)
    problem = pm.Problem(pm.Minimize(cost + 4 * pm.trace(pm.diag(x))))
    pm.Problem(pm.Minimize(pm.sum_squares(x[:3]))).solve()  # imports are not counted
    assert peak_megabytes(problem.solve) < 50
    np.testing.assert_allclose(x.value, (w - 1) / w**2, atol=1e-5)
    assert isinstance((-pm.diag(w[:300])).value, np.ndarray)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Variable((2, 3, 4)) @ np.ones((3, 4, 2))", "batches do not broadcast"),
        ("Variable((2, 3, 4)) @ np.ones((2, 3, 4))", "4 columns meet 3 rows"),
        ("diag(Variable(2)) @ np.ones((1, 2))", "2 columns meet 1 rows"),
        ("einsum('ij,jk', X)", "names 2 operands"),
        ("einsum('ijk', X)", "does not fit"),
        ("einsum('ij,j', X, np.ones(3))", "'j' differ in length"),
        ("einsum('ij->k', X)", "letters of the operands"),
        ("einsum('i1', X)", "must be letters"),
        ("einsum('...i->i', X)", "needs '...'"),
        ("einsum('ij,jk,kl', X, X, X, optimize='fast')", "optimize must be"),
        ("partial_trace(X, (2, 3))", "product is 4"),
        ("partial_transpose(X, (2, 2), 2)", "no axis 2"),
        ("vec_to_upper_tri(X[0])", r"n\(n \+ 1\)/2"),
        ("moveaxis(X, [0, 1], 0)", "2 axes"),
        ("swapaxes(X, 0, 2)", "no axis 2"),
        ("symmetric_wrap(X[:2])", "square"),
        ("conv(np.ones(2), X)", "vectors"),
        ("promote(X, (2,))", "scalar"),
        ("diag(X, 0.5)", "integer"),
    ],
)
def test_mistakes_are_explained(text, message):
    with pytest.raises(pm.ProxmodelError, match=message):
        eval(text, vars(pm) | {"X": pm.Variable((4, 4)), "np": np})
