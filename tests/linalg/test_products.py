"""Threaded sparse products, long stencils and partial decompositions, against plain NumPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

from proxmodel import linops
from proxmodel.functions.spectral import NuclearNorm, SpectralBall
from proxmodel.linalg.partial_svd import leading_triplets, singular_values
from proxmodel.linops import Coordinates, Gather, Sparse, Stencil, data, threads


@pytest.mark.parametrize("limit", [1, 2, 3])
@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_sparse_products_use_as_many_threads_as_blas_may(layout, limit, monkeypatch):
    rng, slabs, slab = np.random.default_rng(0), [], threads._slab
    A = sp.random_array((300, 200), density=0.2, format=layout, rng=rng)
    monkeypatch.setattr(threads, "MIN_SHARE", 1000)
    monkeypatch.setattr(data, "_LARGE", 1000)
    monkeypatch.setattr(threads, "_slab", lambda *args: slabs.append(slab(*args)) or slabs[-1])
    x, Y = rng.normal(size=200), rng.normal(size=(300, 2))
    with threadpool_limits(limit):
        np.testing.assert_allclose(Sparse(A).matvec(x), A.toarray() @ x, atol=1e-12)
        np.testing.assert_allclose(Sparse(A).rmatvec(Y), A.toarray().T @ Y, atol=1e-12)
        allowed = threads.thread_limit()
    assert allowed <= limit and len(slabs) == (2 * allowed if allowed > 1 else 0)
    assert all(np.shares_memory(part.data, A.data) for part in slabs)
    x[10:] = 0
    np.testing.assert_allclose(Sparse(A).matvec(x), A.toarray() @ x, atol=1e-12)


@pytest.mark.parametrize("at_once", [7, 10**6])
@pytest.mark.parametrize("density", [0.0, 0.2])
@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_squares_are_summed_by_slabs_and_leave_the_data_alone(
    layout, density, at_once, monkeypatch
):
    rng = np.random.default_rng(0)
    A = sp.random_array((30, 20), density=density, format=layout, rng=rng)
    monkeypatch.setattr(threads, "_SQUARED", at_once)
    before, w, W = A.toarray(), rng.random(20), rng.random((30, 2))
    np.testing.assert_allclose(Sparse(A).row_squares(w), before**2 @ w)
    np.testing.assert_allclose(Sparse(A).column_squares(W), before.T**2 @ W)
    assert (A.toarray() == before).all()


def difference(operator):
    rows = operator.shape[0]
    later, earlier = (
        linops.compose(Gather.window(k, rows - 1 + k, rows), operator) for k in (1, 0)
    )
    return linops.add([later, linops.scaled(earlier, -1.0)])


@pytest.mark.parametrize("order", [1, 2, 3])
def test_long_differences_stay_stencils(order):
    rng, operator = np.random.default_rng(0), Gather.window(5, 60_005, 60_010)
    for _ in range(order):
        operator = difference(operator)
    x, y = rng.normal(size=60_010), rng.normal(size=60_000 - order)
    assert isinstance(operator, Stencil) and len(operator.taps) == order + 1
    np.testing.assert_allclose(operator.matvec(x), np.diff(x[5:-5], order), atol=1e-12)
    np.testing.assert_allclose(operator.matrix() @ x, operator.matvec(x), atol=1e-12)
    np.testing.assert_allclose(operator.matrix().T @ y, operator.rmatvec(y), atol=1e-12)
    assert not linops.add([operator, linops.scaled(operator, -1.0)]).matvec(x).any()


SPECTRA = {
    "few": [900, 500, 40, *np.linspace(0.9, 0, 97)],
    "one just above the crowd": [900, 1.001, *np.linspace(0.999, 0.5, 98)],
    "many": np.linspace(20, 0, 100),
    "many, of all sizes": np.geomspace(1e6, 1e-2, 100),
    "equal": [7] * 9 + [0] * 91,
    "none": np.linspace(0.9, 0, 100),
    "zero": np.zeros(100),
}


def with_spectrum(name, shape):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(side, 100)))[0] for side in shape)
    return left, np.array(SPECTRA[name], float), right.T


@pytest.mark.parametrize("shape", [(100, 300), (260, 200)])
@pytest.mark.parametrize("name", SPECTRA)
def test_partial_decompositions_give_the_whole_prox(name, shape):
    left, sigma, right = with_spectrum(name, shape)
    v, u, close = (left * sigma @ right).ravel(), np.full(np.prod(shape), 2.0), 1e-12 * sigma[0]
    expected = left * np.maximum(sigma - 1, 0) @ right
    np.testing.assert_allclose(NuclearNorm(shape, 2.0).prox(v, u), expected.ravel(), atol=close)
    ball = SpectralBall(shape, np.maximum(sigma - 1, 0).sum(), nuclear=True)
    np.testing.assert_allclose(ball.prox(v, u), expected.ravel(), atol=close)
    np.testing.assert_allclose(singular_values(v.reshape(shape))[:100], sigma, atol=close)


def test_a_low_rank_needs_no_whole_decomposition(monkeypatch):
    left, sigma, right = with_spectrum("few", (260, 200))
    sides, svd = [], np.linalg.svd
    monkeypatch.setattr(np.linalg, "eigh", None)
    monkeypatch.setattr(np.linalg, "svd", lambda M, **k: sides.append(min(M.shape)) or svd(M, **k))
    left, sigma, right = leading_triplets(left * sigma @ right, lambda _: 1.0)
    np.testing.assert_allclose(
        singular_values(left * sigma @ right)[:4], [900, 500, 40, 0], atol=1e-9
    )
    assert max(sides) <= 12 and len(sides) <= 8


@pytest.mark.parametrize("repeats", [False, True])
@pytest.mark.parametrize("is_sorted", [False, True])
def test_a_long_map_of_ones_has_the_products_and_squares_of_its_matrix(is_sorted, repeats):
    rng, shape = np.random.default_rng(0), (300, 400)
    places = rng.choice(120_000, 60_000, replace=repeats)
    rows, columns = np.divmod(np.sort(places) if is_sorted else places, 400)
    values = np.ones(len(places))
    operator, matrix = Coordinates(rows, columns, values, shape), np.zeros(shape)
    np.add.at(matrix, (rows, columns), 1.0)
    x, y = rng.random(400), rng.random(300)
    np.testing.assert_array_equal(operator.matrix().toarray(), matrix)
    np.testing.assert_allclose(operator.rmatvec(y), y @ matrix)
    # Repeated positions are squared one by one, which for ones gives the matrix again.
    np.testing.assert_allclose(operator.row_squares(x), matrix @ x)
    np.testing.assert_allclose(operator.column_squares(y), y @ matrix)
    assert (values == 1).all()
