# ruff: noqa: E501
"""However a model is spelled, it reaches the same form, and CVXPY's values and duals."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import proxmodel as pm
from proxmodel.atoms.soc import SOC
from proxmodel.canonicalize import Compiler

N, M = 5, 8
SHAPES = {
    "x": N,
    "y": N,
    "u": N,
    "r": M,
    "s": M,
    "t": (),
    "v": (),
    "g": 2,
    "d": N - 1,
    "z": 2 * N + M,
}
FIT, NEAR = "sum_squares(A @ x - b)", "sum_squares(x - c)"
SIMPLEX = "x >= 0, sum(x) == 1"


def model(m, cost, constraints, seed=0, **more):
    """k(n) is a new positive scale for n rows, and k() one for a cost."""
    rng = np.random.default_rng(seed)
    names = {name: getattr(m, name) for name in pm.__all__ if hasattr(m, name)}
    names |= {"A": rng.normal(size=(M, N)), "b": 2 * rng.normal(size=M), "np": np}
    names["SOC"] = SOC if m is pm else cp.SOC
    names |= {"c": 2 * rng.normal(size=N), "B": rng.normal(size=(N, N))}
    names |= {"k": lambda *n: np.exp(rng.uniform(-1.5, 1.5, n))[()]}
    names |= {"scaled": lambda e: m.multiply(names["k"](*e.shape), e)}
    names |= {name: m.Variable(shape, name=name) for name, shape in SHAPES.items()} | more
    return m.Problem(m.Minimize(eval(cost, names)), eval(f"[{constraints}]", names))


def flat(dual):
    return np.concatenate([np.ravel(each) for each in (dual if isinstance(dual, list) else [dual])])


def check(cost, constraints, seed=0, duals=True):
    ours, theirs = model(pm, cost, constraints, seed), model(cp, cost, constraints, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        best = theirs.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-10)
    assert ours.solve(tol=1e-8) == pytest.approx(best, rel=1e-6, abs=1e-8)
    assert ours.status == "optimal"
    for name, variable in theirs.var_dict.items():
        np.testing.assert_allclose(ours.var_dict[name].value, variable.value, rtol=2e-3, atol=2e-3)
    pairs = zip(ours.constraints, theirs.constraints, strict=True)
    for mine, reference in pairs if duals else ():
        expected = flat(reference.dual_value)
        np.testing.assert_allclose(
            flat(mine.dual_value), expected, atol=3e-3 * (1 + abs(expected).max())
        )
    return ours


def summary(problem):
    form = problem.canonicalize()
    return form.size, *(sorted(t.function.name for t in ts) for ts in (form.blocks, form.coupled))


L1, KINK = pm.functions.Piecewise.kinked(1, -1, 1).name, pm.functions.Piecewise.kinked(1, 0, 1).name
SIMPLE, SETS = (N, [], []), "box with a linear constraint"
LASSO, KINKED = (N, [L1], []), (N, [], [KINK])
# The cost, the constraints, and the unknowns, blocks and coupled terms that must be left.
SPELLINGS = {
    "variance by a cone": ("k() * t**2", f"SOC(2 * t, 3 * A @ x), {SIMPLEX}", (N, ["simplex"], [])),
    "variance by a norm": ("t**2", f"scaled(norm(A @ x) - t) <= 0, {SIMPLEX}", (N, ["simplex"], [])),
    "deviation": ("k() * t + 1", f"SOC(t, A @ x - b), t >= -1, {SIMPLEX}", (N, ["simplex"], [])),
    "two epigraphs": ("v - c @ x", "square(t) <= v, norm(A @ x) <= t", SIMPLE),
    "norm and its square": (f"{FIT} + square(t + 1)", "norm(x) <= t", (N, ["group norm"], [])),
    "groups": (f"{FIT} + k(2) @ g", "norm(x[:2]) <= g[0], norm(x[2:]) <= 2 * g[1]", (N, ["group norm"], [])),
    "one cone of two": (f"{FIT} + t + v", "norm(x[:2]) <= t, norm(x[2:] - c[2:]) <= v, v <= 0.1", (N + 1, None, None)),
    "squares": ("k() * t", f"{FIT} <= 3 * t + c @ x - 2", SIMPLE),
    "a quadratic form": ("t - c @ x", "quad_form(x, A.T @ A) <= t", SIMPLE),
    "entrywise": (f"{NEAR} + k({N}) @ u", "exp(x) <= u", SIMPLE),
    "a hypograph": (f"{NEAR} - k({N}) @ u", "u <= log(x)", SIMPLE),
    "a sum of atoms": ("t", "sum(huber(A @ x - b)) + sum_squares(x) <= t", SIMPLE),
    "log_sum_exp": (f"{NEAR} + t", "log_sum_exp(A @ x) <= t", SIMPLE),
    "magnitudes": (f"{FIT} + k({N}) @ u", "scaled(x - u) <= 0, scaled(x + u) >= 0", LASSO),
    "abs": (f"{FIT} + 3 * sum(u)", "abs(x) <= u, u >= -1", LASSO),
    "norm1": (f"{FIT} + 3 * t", "norm1(x) <= t, t >= 0", LASSO),
    "norm_inf": (f"{FIT} + t", "norm_inf(x) <= 2 * t", (N, ["ℓ∞ norm"], [])),
    "the least entry": (f"{FIT} - 3 * t", "scaled(x - t - c) >= 0", (N, None, [])),
    "lasso": (
        f"k() * sum_squares(r) + k({N}) @ u",
        "scaled(r - A @ x + b) == 0, scaled(x - u) <= 0, scaled(-x - u) <= 0",
        LASSO,
    ),
    "lasso in one variable": (
        f"sum_squares(z[-{M}:]) + sum(z[{N}:-{M}])",
        f"z[-{M}:] == A @ z[:{N}] - b, z[:{N}] <= z[{N}:-{M}], -z[:{N}] <= z[{N}:-{M}]",
        LASSO,
    ),
    "hinge": (f"{NEAR} + k({M}) @ s", "scaled(s) >= 0, scaled(s - b + A @ x) >= 0", KINKED),
    "hinge in a loop": (f"{NEAR} + sum(s)", f"s >= 0, *[s[i] >= b[i] - A[i] @ x for i in range({M})]", KINKED),
    "hinge from above": (f"{NEAR} - k({M}) @ s", "s <= 1, s <= A @ x", KINKED),
    "named margins": (f"{NEAR} + sum(s)", "r == A @ x, s >= 0, s >= 1 - r", KINKED),
    "squared hinge": (f"{NEAR} + k() * sum_squares(s)", "scaled(s - 1 + A @ x) >= 0", SIMPLE),
    "both hinges": (f"{NEAR} + sum_squares(s) + sum(s)", "s >= 0.1, s >= b - A @ x", KINKED),
    "deviations": (f"{NEAR} + sum(s)", "scaled(A @ x - b - s) <= 0, b - A @ x <= s", (N, [], [L1])),
    "quantiles": (f"{NEAR} + sum(s)", "0.3 * (A @ x - b) <= s, 0.7 * (b - A @ x) <= s", KINKED),
    "a tube": (f"{NEAR} + sum(s)", "abs(A @ x - b) <= s + 0.5, s >= 0", KINKED),
    "squared magnitudes": ("sum_squares(s)", "abs(A @ x - b) <= s", SIMPLE),
    "skew squares": ("sum_squares(s + 1)", "A @ x - b <= s, 2 * (b - A @ x) <= s, s >= -1", KINKED),
    "names in turn": (
        "sum_squares(r) + c @ y",
        "scaled(r - s + b) == 0, s == A @ y, y == B @ x, abs(x) <= 1",
        (N, ["box"], []),
    ),
    "a name used twice": ("sum_squares(A @ y - b) + sum_squares(y) + norm1(x)", "y == B @ x + c", LASSO),
    "a named norm": ("norm(r)", f"r == A @ x - b, {SIMPLEX}", (N, ["simplex"], [])),
    "a copy": (f"{FIT} + norm(y) + norm1(x)", "2 * y == -2 * x", (N, ["ℓ1 norm + group norm"], [])),
    "named steps": (f"{NEAR} + norm1(d)", "d == diff(x)", (N, ["total variation"], [])),
    "a fixed factor": (NEAR, "t == 2, sum(x) == t, x >= 0, x <= 0.6 * t", (N, [SETS], [])),
    "a loose row": (NEAR, f"{SIMPLEX}, x <= 2, c @ x <= 100", (N, [SETS], [])),
    "parallel rows": (NEAR, "A @ x <= np.abs(b), scaled(A @ x - np.abs(b) - 1) <= 0", (N, [], ["box"])),
}  # fmt: skip


@pytest.mark.parametrize("name", SPELLINGS)
@settings(max_examples=2, deadline=None, derandomize=True, database=None, phases=[Phase.generate])
@given(seed=st.integers(0, 10_000))
def test_a_spelling_is_undone(name, seed):
    cost, constraints, expected = SPELLINGS[name]
    found = summary(check(cost, constraints, seed))
    assert found == tuple(f if e is None else e for e, f in zip(expected, found, strict=True))


@pytest.mark.parametrize(
    ("cost", "constraints"),
    [
        (f"{NEAR} + sum(s)", "s >= 0, s >= b - A @ x, s[0] + s[1] <= 9"),  # used elsewhere
        (f"{NEAR} + sum(s) + sum_squares(A.T @ s)", "s >= 0, s >= b - A @ x"),
        (f"{NEAR} + sum(s)", "s >= 0, s >= b - A @ x, s <= 4"),  # it has a ceiling
        (f"{NEAR} + sum_squares(s - 1)", "s >= 0, s >= b - A @ x"),  # its cost falls at first
        (f"{NEAR} + sum(u)", "u >= x, u >= B @ x"),  # rows that are not parallel
        (f"{NEAR} + sum(s)", "s >= A @ x, s >= -(A + 1e-7 * np.eye(8, 5) + 1e-7) @ x + 1"),
        (f"{NEAR} + square(t - 1)", "norm(A @ x) <= t"),
        (f"{NEAR} - t", "norm(A @ x) <= t, t <= 1"),  # a cost of the wrong sign
        (f"{NEAR} + t", "norm(A @ x) <= t, t >= 1"),  # a floor that the norm can go below
        (f"{NEAR} + t", "norm(A @ x) <= t, c @ x + 5 * t >= 4"),
        (f"{NEAR} + square(t)", "norm(A @ x) <= t + x[0]"),
        (f"{NEAR} + norm1(r)", "r == A @ x - b"),  # exact zeros of r
        (f"{NEAR} + sum_squares(r)", "r == A @ x - b, r >= -2"),  # exact bounds of r
        (f"{NEAR} + norm1(d)", "d == diff(x), x >= c - 0.5 * k(5)"),  # the chain would leave g
        (f"{NEAR} + t", "t >= 0, t >= sum(x) + 1"),  # g holds the row as it is
        (f"{NEAR} + sum_squares(r) + sum_squares(s - b)", "r == A @ x, r <= s, s <= 9"),  # fill-in
        (NEAR, "sum(x) == 1"),
        (f"{FIT} + norm1(y)", "x == y"),
    ],
)
def test_what_only_looks_like_a_spelling_stays(cost, constraints):
    problem = check(cost, constraints)
    assert problem.canonicalize().size == sum(v.size for v in problem.variables())


def test_odd_rows_of_sparse_data_do_not_stop_the_others():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 12)) * (rng.random((40, 12)) < 0.4) * (np.arange(12) > 1)
    X[0], X[1] = 0.0, np.arange(12) < 2  # one sample with no feature, and one with its own
    w, s = pm.Variable(12), pm.Variable(40, nonneg=True)
    limits = [sp.csr_array(X) @ w >= 1 - s, pm.sum(w[2:]) <= 1]
    problem = pm.Problem(pm.Minimize(pm.sum_squares(w) + pm.sum(s)), limits)
    direct = pm.Problem(pm.Minimize(pm.sum_squares(w) + pm.sum(pm.pos(1 - X @ w))), limits[1:])
    assert problem.canonicalize().size == 12 + 2
    assert problem.solve() == pytest.approx(direct.solve(), rel=2e-6)


@pytest.mark.parametrize("name", ["lasso", "deviations", "hinge", "variance by a cone"])
@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 10_000))
def test_units_do_not_hide_a_spelling(name, seed):
    rng, (cost, constraints, expected) = np.random.default_rng(seed), SPELLINGS[name]
    A = rng.normal(size=(M, N)) * 10 ** rng.uniform(-8, 8, N)
    problem = model(pm, cost, constraints, A=A)
    assert summary(problem) == expected


def test_staged_dynamics_stay_sparse():
    X, U = pm.Variable((N, 12)), pm.Variable((N, 11))
    B = np.random.default_rng(0).normal(size=(N, N))
    steps = [X[:, t + 1] == B @ X[:, t] + B.T @ U[:, t] for t in range(11)]
    problem = pm.Problem(pm.Minimize(pm.sum_squares(X) + pm.sum_squares(U)), [X[:, 0] == 1, *steps])
    assert problem.canonicalize().size == X.size + U.size


def test_rows_that_meet_are_one_equality():
    problem = check(NEAR, "B[:3] @ x <= c[:3], scaled(B[:3] @ x - c[:3]) >= 0", duals=False)
    (term,) = problem.canonicalize().coupled or problem.canonicalize().blocks
    assert term.function.name != "box"
    problem = model(pm, NEAR, "A[:4] @ x <= b[:4], 2 * A[:4] @ x >= 2 * b[:4]")
    equal = model(pm, NEAR, "A[:4] @ x == b[:4]")
    assert problem.solve() == pytest.approx(equal.solve(), rel=1e-6)
    assert summary(problem) == summary(equal)
    above, below = (constraint.dual_value for constraint in problem.constraints)
    assert min(above.min(), below.min()) >= 0
    np.testing.assert_allclose(above - 2 * below, equal.constraints[0].dual_value, rtol=1e-3)


def test_duals_are_valid_where_they_are_not_unique():
    problem = check(f"{FIT} + 6 * sum(u)", "x <= u, -u <= x, u >= 0", duals=False)
    above, below, floor = (constraint.dual_value for constraint in problem.constraints)
    direct = model(pm, f"{FIT} + 6 * norm1(y)", "x == y")
    direct.solve()
    assert min(above.min(), below.min(), floor.min()) >= 0
    np.testing.assert_allclose(above + below + floor, 6.0)
    np.testing.assert_allclose(above - below, direct.constraints[0].dual_value, atol=1e-4)


def test_zeros_are_exact_in_every_variable():
    problem = model(pm, "sum_squares(r) + 8 * sum(u)", "r == A @ x - b, abs(x) <= u")
    problem.solve()
    x, u = (problem.var_dict[name].value for name in "xu")
    assert 0 < np.count_nonzero(x) < N
    np.testing.assert_array_equal(u, np.abs(x))
    problem = model(pm, f"{NEAR} + 3 * norm1(d)", "d == diff(x)")
    problem.solve()
    assert np.count_nonzero(problem.var_dict["d"].value) < N - 1


def test_a_cost_that_cancels_leaves_no_slope():
    problem = model(
        pm,
        "t - 0.3 * sum(x) + sum_squares(A @ y - b)",
        "0.1 * sum(x) + c @ y <= t / 3, y[0] + y[1] <= 9",
    )
    problem.solve()
    assert problem.status == "optimal"


def test_fixed_entries_that_cancel_are_no_contradiction():
    constraints = "g == np.array([1e6 + 0.1, 1e6]), g[0] - g[1] + x == 0.1, x >= 0, g[0] - g[1] + x[0] + x[1] <= 1"
    assert model(pm, NEAR, constraints).canonicalize().contradiction is None


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array, aslinearoperator])
def test_large_data_is_neither_copied_nor_opened(kind):
    rng = np.random.default_rng(0)
    A, b = kind(rng.normal(size=(400, 200))), rng.normal(size=400)
    x, r, u, s = pm.Variable(200), pm.Variable(400), pm.Variable(200), pm.Variable(400)
    lasso = pm.Problem(
        pm.Minimize(pm.sum_squares(r) + 40 * pm.sum(u)), [r == A @ x - b, pm.abs(x) <= u]
    )
    direct = pm.Problem(pm.Minimize(pm.sum_squares(A @ x - b) + 40 * pm.norm1(x)))
    deviations = pm.Problem(pm.Minimize(pm.sum(s)), [A @ x - b <= s, -s <= A @ x - b])
    assert summary(lasso) == summary(direct)
    assert summary(deviations) == (200, [], [L1])
    for term in (*lasso.canonicalize().smooth, *deviations.canonicalize().coupled):
        data = getattr(term.operator, "inner", term.operator)
        if kind is aslinearoperator:
            assert data.entries == np.inf
        else:
            assert np.shares_memory(*(m.data if sp.issparse(m) else m for m in (data.array, A)))
    y = rng.normal(size=200)
    ours, theirs = (problem.canonicalize().smooth[0] for problem in (lasso, direct))
    np.testing.assert_allclose(np.abs(ours.argument(y)), np.abs(theirs.argument(y)))


@pytest.mark.parametrize("risk", ["SOC(t, A @ x)", "norm(A @ x) <= t"])
def test_least_variance_is_f_plus_g_over_the_bridge(risk):
    ours, theirs = (model(cp, "t**2", f"{risk}, {SIMPLEX}") for _ in range(2))
    assert summary(pm.from_cvxpy(ours)) == (N, ["simplex"], [])
    pm.register_cvxpy()
    assert ours.solve(method="proxmodel") == pytest.approx(
        theirs.solve(solver="CLARABEL"), rel=1e-6
    )
    for mine, reference in zip(ours.constraints, theirs.constraints, strict=True):
        np.testing.assert_allclose(flat(mine.dual_value), flat(reference.dual_value), atol=1e-3)


def test_explain_shows_each_step():
    problem = model(pm, "t**2 + sum(u)", "norm(r) <= t, r == A @ x - b, abs(x) <= u")
    text = " ".join(str(problem.explain()).split())
    for words in (
        "The variable t only bounds",
        "An equality only names r",
        "The slack u only stands",
    ):
        assert words in text
    assert "norm on x " in text


def test_a_plain_form_keeps_every_entry_of_a_model_that_is_f_plus_g_already():
    for constraints, size in (("norm(x) <= t", N + 1), ("norm(x) <= t, r == A @ x", N)):
        problem = model(
            pm, f"{NEAR} + t + sum_squares(r)" if size == N else f"{NEAR} + t", constraints
        )
        compiler = Compiler(problem.objective, problem.constraints)
        form = compiler.compile(plain=True)
        assert (form.composite.size, form.composite.is_separable) == (size, True)
        assert compiler.compile().composite.size == N
        assert compiler.is_current(form)


class TestResolves:
    def test_a_cost_that_flips_or_vanishes(self):
        cost, constraints = f"{NEAR} + p * sum(s)", "s >= 0, s >= b - A @ x"
        p = pm.Parameter(value=1.0)
        problem = model(pm, cost, constraints, p=p)
        for p.value, size in ((1.0, N), (0.0, N + M), (2.0, N), (0.0, N + M)):
            assert problem.canonicalize().size == size
            best = model(cp, cost, constraints, p=float(p.value)).solve(solver="CLARABEL")
            assert problem.solve() == pytest.approx(best, rel=1e-6, abs=1e-7)
        p.value = -1.0
        assert problem.canonicalize().size == N + M

    @pytest.mark.parametrize(
        ("cost", "constraints"),
        [
            (NEAR, "x[0] == p[0], A @ x <= np.abs(b) + 3 + p[1]"),
            ("t**2 - p @ x", f"norm(A @ x) <= t, {SIMPLEX}"),
            ("t**2", f"norm(A @ x) <= t, {SIMPLEX}, c @ x >= c.mean() + p[0] / 10"),
            ("sum_squares(y) + sum(u)", "y == B @ x - p, abs(x) <= u"),
            ("sum_squares(x - p) + sum(s)", "s >= 0, s >= b - A @ x"),
            (f"{NEAR} + sum(s)", "s >= p[0], s >= b - A @ x"),
            (f"{NEAR} + p @ x + sum(s)", "t == p[0], s >= 0, s >= t - A @ x"),
            (NEAR, "norm(B @ x - p) <= 1, A @ x <= 9 + p[0]"),
            (NEAR, "x >= p, x <= 1, B @ x <= 9"),
        ],
    )
    def test_new_offsets_keep_the_maps_and_give_fresh_answers(self, cost, constraints):
        p, rng = pm.Parameter(N), np.random.default_rng(1)
        problem, maps = model(pm, cost, constraints, p=p), []
        for _ in range(3):
            p.value = rng.uniform(-0.5, 0.5, N)
            fresh = model(pm, cost, constraints, p=p)
            assert problem.solve(tol=1e-8) == pytest.approx(fresh.solve(tol=1e-8), rel=1e-6)
            for ours, theirs in zip(problem.constraints, fresh.constraints, strict=True):
                np.testing.assert_allclose(ours.dual_value, theirs.dual_value, atol=1e-3)
            form = problem.canonicalize()
            maps.append([term.operator for term in (*form.smooth, *form.coupled)])
        assert all(a is b for a, b in zip(maps[0], maps[2], strict=True))

    def test_the_plan_is_reused(self, monkeypatch):
        p = pm.Parameter(N, value=np.zeros(N))
        problem = model(pm, "t**2 + p @ x", "norm(A @ x) <= t, x[0] == p[0], B @ x <= c + p", p=p)
        problem.canonicalize()
        monkeypatch.delattr("proxmodel.canonicalize.presolve.driver.Table")
        monkeypatch.setattr("proxmodel.canonicalize.split.Sorter", None)
        p.value = np.ones(N)
        assert problem.canonicalize().blocks[0].function.lower == 1

    def test_a_warm_start_needs_no_step(self):
        problem = model(pm, *SPELLINGS["lasso"][:2])
        problem.solve()
        cold = problem.solver_stats.num_iters
        problem.solve()
        assert problem.solver_stats.num_iters <= 1 < cold

    def test_a_path_finds_its_largest_weight(self):
        p = pm.Parameter(nonneg=True)
        problem = model(pm, "sum_squares(r) + p * sum(u)", "r == A @ x - b, abs(x) <= u", p=p)
        solutions = problem.path(p).solutions[problem.var_dict["u"]]
        assert not solutions[0].any()
        assert solutions[1].any()


class TestRunningSums:
    @staticmethod
    def compiler(misfit):
        d, y = pm.Variable(300), np.sin(np.linspace(0, 9, 300))
        return Compiler(pm.Minimize(pm.sum_squares(misfit(d, y)) + pm.norm1(d)), [])

    def test_each_gets_a_variable_unless_the_form_is_plain(self):
        compiler = self.compiler(lambda d, y: pm.cumsum(pm.cumsum(d)) - y)
        for plain in (False, True, False):
            form = compiler.compile(plain).composite
            assert form.is_separable == plain
            terms = (*form.smooth, *form.coupled)
            assert (sum(term.operator.entries for term in terms) < 10 * 300) != plain

    def test_one_under_a_data_matrix_gets_none(self):
        A = np.random.default_rng(0).normal(size=(300, 300))
        assert self.compiler(lambda d, y: A @ pm.cumsum(d) - y).compile().composite.is_separable


def test_a_cone_keeps_its_height_and_dual_at_the_apex():
    x, y, z = (pm.Variable(2) for _ in range(3))
    cone = pm.ExpCone(x, y, z)
    problem = pm.Problem(pm.Minimize(pm.sum(y + z - 0.5 * x)), [cone])
    assert problem.solve() == pytest.approx(0, abs=1e-8)
    np.testing.assert_allclose(x.value, 0, atol=1e-8)
    np.testing.assert_allclose(cone.dual_value, [[-0.5, -0.5], [1, 1], [1, 1]], atol=1e-6)
