"""Operands mean what they mean in CVXPY and NumPy, or the difference is announced."""

import re

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import proxmodel as pm

V = np.array([[3.0, 1.0, 2.0], [5.0, 9.0, 4.0]])
OPERATORS = ["a + b", "a - b", "m.multiply(a, b)", "a / b", "a <= b", "a == b"]


def variable(value, m=pm):
    x = m.Variable(np.shape(value))
    x.value = value
    return x


@pytest.mark.parametrize("text", OPERATORS)
@pytest.mark.parametrize("one", [(1,), (1, 1), (1, 1, 1)])
@pytest.mark.parametrize("many", [(3,), (2, 3), (3, 1)])
def test_a_single_entry_adds_no_axis(text, one, many):
    values = np.full(one, 2.0), np.arange(1.0, 1 + np.prod(many)).reshape(many)
    for a, b in (values, values[::-1]):
        ours, theirs = (eval(text, {"a": variable(a, m), "b": b, "m": m}) for m in (pm, cp))
        assert ours.shape == theirs.shape == many
        if isinstance(ours, pm.Constraint):
            ours, theirs = ours.expr, theirs.expr
        np.testing.assert_allclose(ours.value, np.reshape(theirs.value, many))


def test_a_norm_after_a_single_entry_is_a_vector_norm():
    x = pm.Variable(3)
    cost = pm.sum_squares(x - np.array([3.0, 5, 7])) + pm.norm(x - np.ones((1, 1)), 1)
    pm.Problem(pm.Minimize(cost)).solve()
    np.testing.assert_allclose(x.value, [2.5, 4.5, 6.5], rtol=1e-6)


def test_atoms_broadcast_a_single_entry_as_numpy_does():
    x, t = pm.Variable(3), pm.Variable((1, 1))
    larger = pm.maximum(x - 1, t)
    assert larger.shape == cp.maximum(cp.Variable(3), cp.Variable((1, 1))).shape == (1, 3)
    cost = pm.exp(larger[0, 1]) + pm.sum_squares(x)
    assert pm.Problem(pm.Minimize(cost), [t == 2]).solve() == pytest.approx(np.exp(2), rel=1e-5)


MATRICES = [np.asarray, sp.csr_matrix, sp.csr_array, lambda a: a.view(np.matrix), pd.DataFrame]


@pytest.mark.parametrize("wrap", [*MATRICES, pm.Constant])
def test_star_warns_where_a_matrix_product_is_defined_too(wrap):
    A, x = V[:, :2], variable([1.0, 2.0])
    for product in (lambda: wrap(A) * x, lambda: x * wrap(A)):
        with pytest.warns(pm.ProxmodelWarning, match="@.*multiply") as caught:
            np.testing.assert_allclose(product().value, A * [1, 2])
        assert [warning.filename for warning in caught] == [__file__]
    np.testing.assert_allclose(pm.multiply(wrap(A), x).value, A * [1, 2])


@pytest.mark.parametrize(
    ("left", "right"), [((3,), (3,)), ((2, 3), (2, 3)), ((3, 3), ()), ((3, 1), (1, 3))]
)
def test_star_is_quiet_where_it_has_one_meaning(left, right):
    assert (np.ones(left) * pm.Variable(right)).shape == np.broadcast_shapes(left, right)


def test_the_library_never_warns_about_its_own_products():
    W, X, Y = 1 + np.eye(2), pm.Variable((2, 2)), cp.Variable((2, 2))
    cost = pm.sum(pm.scalene(X - 1, W, W)) + pm.sum(pm.multiply(W, pm.square(X)))
    ours = pm.Problem(pm.Minimize(cost), [pm.multiply(W, pm.abs(X)) <= W / 4])
    theirs = cp.Problem(
        cp.Minimize(cp.sum(cp.multiply(W, cp.abs(Y - 1) + cp.square(Y)))), [cp.abs(Y) <= 0.25]
    )
    assert ours.solve() == pytest.approx(6 * (0.75 + 1 / 16))
    assert pm.from_cvxpy(theirs).solve() == pytest.approx(6 * (0.75 + 1 / 16))


KEPT = """
np.sum(X); np.sum(X, 0); np.mean(X, axis=1, keepdims=True); np.average(X); np.max(X, axis=0)
np.amin(X); np.cumsum(X); np.cumsum(X, axis=1); np.diff(X); np.diff(X, axis=0); np.transpose(X)
np.roll(X, 1); np.roll(X, -1, axis=1); np.take(X, 4); np.take(X, [2, 0], axis=1); np.flip(X)
np.reshape(X, (3, 2)); np.reshape(X, 6, order='F'); np.ravel(X); np.tile(X, 2); np.diagonal(X)
np.repeat(X, 2, axis=0); np.expand_dims(X, 1); np.squeeze(X[:1]); np.delete(X, 1, axis=1)
np.hstack([X, V]); np.vstack((V, X)); np.concatenate([X, X], axis=None); np.stack([X, V], 2)
np.negative(X); np.add(V, X); np.matmul(V.T, X); np.atleast_3d(X); np.rot90(X)
np.sum(X, dtype=float)
"""
REFUSED = """
np.median(X); np.sort(X); np.copy(X); np.nansum(X); np.prod(X); np.round(X); np.clip(X, 0, 1)
np.where(V > 2, X, 0); np.linalg.norm(X); np.dot(V.T, X); np.average(X, weights=V); np.tril(X)
np.sum(X, where=V > 2); np.sum(X, 0, int); np.max(X, initial=7); np.ravel(X, order='K')
np.roll(X, X); np.take(X, [0], out=np.zeros(1)); np.atleast_2d(X, X); np.exp(X)
np.add(V, X, where=V > 2); np.add(V, X, out=V.copy()); np.add.reduce(X); np.multiply.outer(V, X)
"""


def calls(text):
    return [call.strip() for call in re.split("[;\n]", text.strip())]


@pytest.mark.parametrize("call", calls(KEPT))
def test_numpy_functions_keep_numpys_meaning(call):
    expected = eval(call, {"np": np, "X": 2 * V, "V": V})
    ours = eval(call, {"np": np, "X": variable(2 * V), "V": V})
    assert ours.shape == expected.shape
    np.testing.assert_allclose(ours.value, expected)


@pytest.mark.parametrize("call", calls(REFUSED))
def test_other_numpy_functions_are_refused(call):
    with pytest.raises(pm.UnsupportedError, match="NumPy's"):
        eval(call, {"np": np, "X": variable(V), "V": V})


def test_no_numpy_function_of_one_array_gives_another_value():
    dispatched = [f for f in vars(np).values() if isinstance(f, type(np.sum) | np.ufunc)]
    right = 0
    for function in dispatched:
        for value in (V, V[0]):
            try:
                ours = function(variable(value))
            except (pm.ProxmodelError, TypeError):  # a TypeError: it needs more arguments
                continue
            np.testing.assert_allclose(getattr(ours, "value", ours), function(value))
            right += 1
    assert len(dispatched) > 300 and right > 30


def test_adding_in_place_rebinds_the_name_and_leaves_the_array():
    total = original = V.copy()
    total += variable(V)
    np.testing.assert_allclose(total.value, 2 * V)
    np.testing.assert_array_equal(original, V)


@pytest.mark.parametrize("kind", ["polars", "xarray"])
def test_columns_of_other_libraries_work_on_either_side(kind):
    module = pytest.importorskip(kind)
    vector, matrix = (
        (module.Series(V[0]), module.DataFrame(V, orient="row"))
        if kind == "polars"
        else (module.DataArray(V[0]), module.DataArray(V))
    )
    x = variable(V[1])
    for text in ("a + b", "a - b", "a * b", "a / b", "a @ b"):
        for ours, plain in (((vector, x), V), ((x, vector), V[::-1])):
            result = eval(text, dict(zip("ab", ours, strict=True)))
            np.testing.assert_allclose(
                result.value, eval(text, dict(zip("ab", plain, strict=True)))
            )
    np.testing.assert_allclose((matrix @ x).value, V @ V[1])
    np.testing.assert_allclose((matrix - x).value, V - V[1])
    np.testing.assert_allclose((vector >= x).violation(), V[1] - V[0])
    np.testing.assert_allclose((vector == x).violation(), V[1] - V[0])
    np.testing.assert_allclose(pm.Parameter(3, value=vector).value, V[0])
    np.testing.assert_allclose(vector + vector * 2, 3 * V[0])
    np.testing.assert_array_equal(vector == 1, [False, True, False])


def test_xarray_coordinates_in_another_order_get_a_warning():
    xr = pytest.importorskip("xarray")
    first = xr.DataArray(V[0], coords={"asset": list("abc")})
    with pytest.warns(pm.ProxmodelWarning, match="different orders"):
        pm.Variable(3) - first + first[::-1]


def test_bmat_takes_scalars_and_vectors():
    t, x = variable(5.0), variable([1.0, 2.0])
    schur = pm.bmat([[t, x], [x[:, None], np.eye(2)]])
    np.testing.assert_allclose(schur.value, [[5, 1, 2], [1, 1, 0], [2, 0, 1]])
    assert pm.Problem(pm.Minimize(t), [schur >> 0, x == [1, 2]]).solve() == pytest.approx(5, 1e-5)


def test_objectives_add_and_scale():
    x = variable(3.0)
    low, high = pm.Minimize(x**2), pm.Maximize(x)
    for objective, kind, value in [
        (sum([low, low]), pm.Minimize, 18),
        (low - high, pm.Minimize, 6),
        (0 - low, pm.Maximize, -9),
        (np.float64(-2) * high, pm.Minimize, -6),
        (np.array(2) * low / 4, pm.Minimize, 4.5),
        (high * 0, pm.Maximize, 0),
    ]:
        assert type(objective) is kind and objective.value == value
    with pytest.raises(pm.DCPError):
        low + high
    for weight in (pm.Parameter(), np.nan, np.ones(2), "2"):
        with pytest.raises(pm.DataError, match="finite number"):
            low * weight
    with pytest.raises(pm.DataError, match="zero"):
        low / 0


@pytest.mark.parametrize("control", "\r\n\t\x0b\x0c\x00\x1b\x7f\x85\u2028\u2029\u202e")
def test_no_control_character_in_a_name_reaches_the_output(control):
    def texts(name):
        x, data = pm.Variable(2, name), pm.Constant([1.0, 2.0], name)
        problem = pm.Problem(pm.Minimize(pm.sum_squares(x - data) + pm.norm1(x)), [x[0] >= 0])
        report = problem.explain()
        with pytest.raises(pm.ShapeError) as error:
            x.value = 1.0
        assert x.name() == name and problem.var_dict[name] is x
        shown = [str(problem), problem._repr_latex_(), repr(x), str(error.value), str(report)]
        return shown, report._repr_markdown_()

    shown, markdown = texts(f"a{control}{control}**b**")
    assert not any(f"{control}**b" in text for text in [*shown, markdown])
    assert markdown.count("\n") == texts("a")[1].count("\n")
    assert markdown.replace("\n", "").isprintable()
