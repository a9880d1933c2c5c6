"""Models on Dask data, on Dask's local scheduler. The reference is the same text in memory."""

import pickle
import warnings

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from dask.callbacks import Callback

import proxmodel as pm

ROWS, COLUMNS = 240, 8
rng = np.random.default_rng(0)
A = rng.standard_normal((ROWS, COLUMNS))
truth = rng.standard_normal(COLUMNS) * (np.arange(COLUMNS) % 2)
DATA = {
    "A": A,
    "b": A @ truth + rng.standard_normal(ROWS),
    "y": np.where(A @ truth + rng.logistic(size=ROWS) > 0, 1.0, -1.0),
    "w": rng.uniform(0, 2, ROWS),
    "counts": rng.poisson(np.exp(0.3 * A @ truth)),
    "Y": np.eye(3)[rng.integers(3, size=ROWS)],
    "P": rng.uniform(0.5, 1.5, A.shape),
}
NAMES = {name: getattr(pm, name) for name in pm.__all__}
MODELS = [
    "sum_squares(A @ x - b) + 30 * norm1(x)",
    "0.5 * norm(b - A @ x - c) ** 2 / 240 + 0.1 * group_norm(x, 2)",
    "sum_squares(1e6 * A @ x - 1e-3 * b) + 3e4 * norm1(x)",
    "sum_squares(A @ x - b) + simplex(x)",
    "3 * norm(A @ x - b) + 2 + nonneg(x)",
    "sum_squares(x @ A.T - b)",
    "sum_squares((A @ x)[:, None] - b[:, None])",
    "quad_over_lin(A @ x - b, 4)",
    "(lambda r: r @ r)(A @ x - b)",
    "mean(square(A @ x - b)) + sum_squares(x)",
    "sum(multiply(w, square(A @ x - b))) / sum(w) + 0.1 * norm1(x)",
    "w @ huber(A @ x + c - 100 * b, 0.5) / w.sum()",
    "sum_squares(A @ x + s - b) + 2 * norm1(s)",
    "sum_squares(A[:, :4] @ x[:4] + A[:, 4:] @ x[4:] - b) + 30 * tv(x)",
    "sum_squares(A @ cumsum(x) - b) + 30 * norm1(x)",
    "sum_squares(A @ x - 1e4 * b) + indicator([DATA['A'][:5] @ x <= -1e3])",
    "sum(logistic(-multiply(y, A @ x + c))) + 5 * norm1(x)",
    "sum(logistic(A @ x) - multiply(y > 0, A @ x))",
    "logistic_loss(A @ x + c, y > 0) / 240 + elastic_net(x, 0.02, 0.01)",
    "logistic_loss(A @ x, y) + indicator([DATA['A'][:5] @ x <= -1])",
    "logistic_loss(A @ x, y) + sum_squares(A @ x - b)",
    "sum(square(pos(1 - y * (A @ x)))) + norm1(x)",
    "sum(exp(A @ x + c)) - counts @ (A @ x + c) + 3 * norm1(x)",
    "sum(log_sum_exp(A @ X, axis=1)) - sum(multiply(Y, A @ X)) + sum(norm(X, 2, axis=1))",
    "sum(log_sum_exp(vstack([0 * b, -y * (A @ x)]), axis=0))",
    "sum(sum_squares(A @ X - Y, axis=0)) + 10 * normNuc(X)",
    "-sum(log(P @ x)) + simplex(x)",
    "sum(P @ x) - (counts + 1) @ log(P @ x)",
    "b @ (A @ x) + sum_squares(x)",
]


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def chunked(array, rows=70):
    return da.from_array(array, chunks=(rows, *array.shape[1:]), asarray=False)


def model(text, data):
    shapes = {"x": COLUMNS, "c": (), "s": ROWS, "X": (COLUMNS, 3)}
    variables = {name: pm.Variable(shape, name=name) for name, shape in shapes.items()}
    return pm.Problem(pm.Minimize(eval(text, {**NAMES, **data, **variables, "DATA": DATA})))


def assert_matches_memory(text, data):
    near, far = model(text, DATA), model(text, DATA | data)
    assert far.solve() == pytest.approx(near.solve(), rel=1e-6)
    assert far.status == near.status == "optimal"
    for name, variable in near.var_dict.items():
        variable.save_value(far.var_dict[name].value)
    assert near.objective.value == pytest.approx(far.value, rel=1e-9)
    return far


class Passes(Callback):
    count = 0

    def _start(self, graph):
        self.count += 1


@pytest.mark.parametrize("text", MODELS)
def test_the_same_text_gives_the_same_optimum(text):
    assert_matches_memory(text, {name: chunked(value) for name, value in DATA.items()})


LAYOUTS = {
    "labels in memory": lambda: {"A": chunked(A)},
    "matrix in memory": lambda: {"b": chunked(DATA["b"]), "y": chunked(DATA["y"])},
    "misaligned": lambda: {
        "A": chunked(A),
        "b": chunked(DATA["b"], 33),
        "y": chunked(DATA["y"], -1),
    },
    "chunked columns": lambda: {"A": da.from_array(A, chunks=(100, 3))},
    "empty chunk": lambda: {"A": da.from_array(A, chunks=((100, 0, 140), COLUMNS))},
    "unknown chunks": lambda: {"A": chunked(np.vstack([A, A]))[chunked(np.arange(480)) < ROWS]},
    "sparse": lambda: {"A": chunked(A).map_blocks(sp.csr_matrix)},
    "sparse columns": lambda: {"A": da.from_array(A, chunks=(90, 5)).map_blocks(sp.coo_array)},
    "frames": lambda: {
        "A": dd.from_pandas(pd.DataFrame(A), npartitions=3),
        "b": dd.from_pandas(pd.Series(DATA["b"]), npartitions=4),
        "y": dd.from_pandas(pd.Series(DATA["y"]).astype("Int64"), npartitions=2),
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_serves(layout):
    text = "sum_squares(b - A @ x) / 9 + sum(logistic(y * -(A @ x))) + 9 * norm1(x)"
    assert_matches_memory(text, LAYOUTS[layout]())


@pytest.mark.parametrize("solver", ["dbb", "fista"])
def test_textbook_solvers(solver):
    text = "logistic_loss(A @ x, y) + 5 * norm1(x)"
    far = model(text, DATA | {"A": chunked(A, 120)})
    assert far.solve(solver) == pytest.approx(model(text, DATA).solve(), rel=1e-6)


@pytest.mark.parametrize(
    ("text", "most"), [(MODELS[0], 1), (MODELS[3], 1), (MODELS[18], 8), (MODELS[22], 8)]
)
def test_few_passes_and_a_true_count(text, most):
    problem = model(text, {name: chunked(value) for name, value in DATA.items()})
    with Passes() as passes:
        problem.solve()
        assert problem.objective.value == problem.value
    assert 1 <= passes.count == problem.solver_stats.extra_stats["rounds"] <= most


@pytest.mark.parametrize("loss", ["squares", "logistic"])
@pytest.mark.parametrize("columns", [700, 4500])
def test_wide_data_moves_only_working_sets(loss, columns):
    wide = np.random.default_rng(1).standard_normal((150, columns))
    b, values = wide[:, :30].sum(axis=1), []
    for matrix in (wide, chunked(wide, 50)):
        x = pm.Variable(columns)
        fit = pm.sum_squares(matrix @ x - b) / 20
        fit = fit if loss == "squares" else pm.logistic_loss(matrix @ x, b > 0)
        problem = pm.Problem(pm.Minimize(fit + 3 * pm.norm1(x)))
        values.append(problem.solve())
    assert values[1] == pytest.approx(values[0], rel=1e-6)
    traffic = problem.solver_stats.extra_stats
    assert traffic["rounds"] <= 30
    assert traffic["bytes_received"] / traffic["rounds"] < 8 * (columns + 200**2)


def test_hessian_of_a_wide_loss():
    wide, x = np.random.default_rng(2).standard_normal((40, 600)), pm.Variable(600)
    problem = pm.Problem(pm.Minimize(3 * pm.sum_squares(chunked(wide, 15) @ x - 1)))
    hessian, exact = problem.canonicalize().smooth[0].function.hessian(wide[0]), 6 * wide.T @ wide
    assert hessian.apply(wide[1]) == pytest.approx(exact @ wide[1])
    assert hessian.diagonal() == pytest.approx(exact.diagonal())
    for index in ([5, 9, 400], [9, 2, 599, 5], [2, 400]):
        with Passes() as passes:
            assert hessian.block(np.array(index)) == pytest.approx(exact[np.ix_(index, index)])
    assert passes.count == 0


def test_a_nearly_exact_fit_keeps_its_digits():
    b = A @ truth + 1e-7 * DATA["b"]
    x = pm.Variable(COLUMNS)
    value = pm.Problem(pm.Minimize(pm.sum_squares(chunked(A) @ x - b))).solve()
    assert value == pytest.approx(np.linalg.lstsq(A, b)[1][0], rel=1e-6, abs=0)


def test_parameters_paths_and_duals():
    found = []
    for matrix in (A, chunked(A)):
        x, b = pm.Variable(COLUMNS), pm.Parameter(ROWS, value=DATA["b"])
        share, weight = pm.Parameter(nonneg=True, value=1), pm.Parameter(nonneg=True)
        fit = share * pm.sum_squares(matrix @ x - b)
        problem = pm.Problem(pm.Minimize(fit + weight * pm.norm1(x)))
        with Passes() as passes:
            values = list(problem.path(weight).objectives)
        assert passes.count <= 1
        b.value, share.value = DATA["w"], 3
        budget = pm.sum(x) == 4
        capped = pm.Problem(pm.Maximize(-2 * pm.norm(matrix @ x - b)), [budget])
        found.append([*values, problem.solve(), capped.solve(), budget.dual_value])
    assert found[1] == pytest.approx(found[0], rel=1e-6)


@pytest.mark.parametrize("solver", ["auto", "dbb"])
@pytest.mark.parametrize("as_matrix", [False, True])
def test_consensus_asks_every_site_in_one_round(solver, as_matrix):
    xs = pm.Variable((3, COLUMNS)) if as_matrix else [pm.Variable(COLUMNS) for _ in range(3)]
    sites = zip(np.split(A, 3), np.split(DATA["y"], 3), xs, strict=True)
    losses = [pm.logistic_loss(chunked(rows) @ x, y) for rows, y, x in sites]
    problem = pm.Problem(pm.Minimize(sum(losses) + 5 * pm.norm1(xs[0]) + pm.consensus(xs)))
    form = problem.canonicalize()
    assert form.is_separable and "consensus" in form.blocks[0].function.name
    with Passes() as passes:
        form.smooth[0].function.gradient(np.ones(3 * COLUMNS))
    assert passes.count == 1
    pooled = model("logistic_loss(A @ x, y) + 5 * norm1(x)", DATA).solve()
    assert problem.solve(solver) == pytest.approx(pooled, rel=1e-6)
    assert np.array_equal(xs[0].value, xs[2].value)


def test_values_of_sums_are_served_and_rows_are_not():
    x = pm.Variable(COLUMNS)
    residual = chunked(A) @ x - DATA["b"]
    assert pm.sum_squares(residual).value is None
    x.value = truth
    exact = A @ truth - DATA["b"]
    assert pm.norm(residual).value == pytest.approx(np.linalg.norm(exact))
    assert pm.mean(pm.abs(residual)).value == pytest.approx(np.abs(exact).mean())
    assert (residual @ chunked(A)).value == pytest.approx(exact @ A)
    with Passes() as passes, pytest.raises(pm.UnsupportedError, match="would pull all its rows"):
        _ = residual.value
    assert passes.count == 0


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("norm1(A @ x - b)", "not smooth"),
        ("sum(pos(1 - y * (A @ x)))", "not smooth"),
        ("norm(A @ x - b) + norm1(x)", "not the whole objective"),
        ("norm_inf(A @ x - b)", "not a sum over rows"),
        ("log_sum_exp(A @ x)", "not a sum over rows"),
        ("sum_squares(cumsum(A @ x - b))", "different chunks"),
        ("sum_squares(A.T @ (A @ x - b))", "whole of"),
        ("sum_squares(A @ x - sum(A @ x))", "whole of"),
        ("square(sum(A @ x))", "not a sum over rows"),
        ("sum_squares(x) + indicator([A @ x <= b])", "rows"),
    ],
)
def test_uses_that_need_all_the_rows_are_refused(text, reason):
    with pytest.raises(pm.UnsupportedError, match=reason):
        model(text, DATA | {"A": chunked(A)}).solve()


def test_the_interior_point_route_says_why_it_cannot_serve():
    problem = model(MODELS[0], DATA | {"A": chunked(A)})
    with pytest.raises(pm.ProxmodelError, match="Dask data stays on its workers"):
        problem.solve(solver="interior_point")


def test_constraints_and_cvxpy_are_refused():
    x = pm.Variable(COLUMNS)
    with pytest.raises(pm.UnsupportedError, match="The constraint"):
        pm.Problem(pm.Minimize(pm.sum_squares(x)), [chunked(A) @ x <= 1]).solve()
    with pytest.raises(pm.UnsupportedError, match="would pull all its rows"):
        model(MODELS[0], DATA | {"A": chunked(A)}).to_cvxpy()


def changed(name, where, value):
    array = DATA[name].copy()
    array[where] = value
    return {name: chunked(array)}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (changed("A", (150, 3), np.nan), r"shape \(240, 8\) has NaN at position \[150, 3\]"),
        (changed("w", 239, np.inf), r"inf at position \[239\]"),
        (changed("w", 239, -1), "not provably convex"),
        (changed("y", 100, 2), "position 100 is 2"),
        (changed("y", slice(70, 140), 0), "both -1 and 0"),
        ({"A": chunked(A + 1j)}, "complex"),
        ({"A": chunked(A).map_blocks(lambda block: block[1:])}, "declares .0 rows"),
        ({"b": chunked(DATA["b"][1:])}, "do not broadcast"),
        ({"b": dd.from_pandas(pd.Series(["a"] * ROWS, name="town"), 2)}, "column 'town'"),
    ],
)
def test_bad_data_is_named(data, message):
    text = "logistic_loss(A @ x, y) + w @ square(A @ x - b)"
    with pytest.raises(pm.ProxmodelError, match=message):
        model(text, DATA | {"A": chunked(A)} | data).solve()


def separated(kind):
    """Columns and labels with no finite optimum, unless `kind` is "far"."""
    columns, y = A[:, :3].copy(), DATA["y"].copy()
    if kind == "all":
        y = np.sign(columns[:, 0])
    elif kind == "far":
        columns[:5] = 100 * y[:5, None] * truth[:3]
    else:
        columns[:, 0] = (y > 0) & (np.arange(ROWS) < 30)
        columns[:, 0] += columns[:, 1] * (kind == "oblique")
    return chunked(columns, 120), y


@pytest.mark.parametrize("kind", ["all", "indicator", "oblique", "far"])
@pytest.mark.parametrize("penalty", [0, 1e-5])
def test_a_ray_is_found_exactly_when_the_optimum_is_not_attained(kind, penalty):
    (columns, y), x = separated(kind), pm.Variable(3)
    problem = pm.Problem(pm.Minimize(pm.logistic_loss(columns @ x, y) + penalty * pm.norm1(x)))
    with warnings.catch_warnings(action="ignore", category=pm.ProxmodelWarning):
        problem.solve(max_iters=300)
    form = problem.canonicalize()
    assert form.smooth[0].function.runs_away(form, x.value) == (kind != "far" and penalty == 0)
    if kind != "far" and penalty == 0:
        with pytest.warns(pm.ProxmodelWarning, match="not attained"):
            problem.solve(warm_start=False)
        assert problem.status == "optimal_inaccurate"


def test_a_solved_model_is_explained_and_pickled():
    problem = assert_matches_memory(MODELS[0], {"A": chunked(A)})
    assert "dask_matrix(240×8)" in str(problem.explain())
    assert "on the workers" in str(problem.explain())
    assert 0 <= problem.solver_stats.gap <= 1e-6 * problem.value
    assert pickle.loads(pickle.dumps(problem)).solve() == pytest.approx(problem.value)
