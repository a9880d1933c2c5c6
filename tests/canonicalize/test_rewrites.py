"""Each spelling reaches CVXPY's optimum and duals, by the route that it should take."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import proxmodel as pm
from proxmodel.canonicalize import Compiler

RNG = np.random.default_rng(3)
DATA = {
    "A": RNG.normal(size=(9, 6)),
    "b": 3 * RNG.normal(size=9),
    "c": 2 * RNG.normal(size=6),
    "w": RNG.uniform(0.5, 2, 6),
    "C": 2 * RNG.normal(size=(3, 3)),
    "np": np,
}
DATA["Q"] = DATA["A"].T @ DATA["A"]
LOSS = "sum_squares(A @ x - b) + sum_squares(X - C) + square(t - 1)"


def model(m, term, constraints=""):
    names = {name: getattr(m, name) for name in pm.__all__ if hasattr(m, name)}
    names |= DATA | {"x": m.Variable(6), "X": m.Variable((3, 3)), "t": m.Variable()}
    objective = eval(term.replace("LOSS", LOSS), names)
    return m.Problem(m.Minimize(objective), eval(f"[{constraints}]", names))


def check(term, constraints="", separable=None, new_variables=None):
    ours = model(pm, term, constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = model(cp, term, constraints)
        best = theirs.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-10)
    composite = ours.canonicalize()
    if separable is not None:
        assert composite.is_separable == separable
    if new_variables is not None:
        layout = Compiler(ours.objective, ours.constraints).compile().layout
        assert layout.size - sum(v.size for v in ours.variables()) == new_variables
    assert ours.solve() == pytest.approx(best, rel=2e-6)
    assert ours.status == "optimal"
    for mine, reference in zip(ours.constraints, theirs.constraints, strict=True):
        assert np.shape(mine.dual_value) == reference.shape
        expected = np.reshape(reference.dual_value, reference.shape)
        np.testing.assert_allclose(
            mine.dual_value, expected, atol=5e-3 * (0.1 + abs(expected).max())
        )


@pytest.mark.parametrize(
    "term",
    [
        "norm(x - c) ** 2",
        "square(2 * norm(x - c))",
        "square(-norm(x) / 2)",
        "sum(abs(x))",
        "w @ abs(x - c)",
        "abs(x)[2] + mean(exp(x))",
        "sum(multiply(w, abs(x)) - 2 * x - log1p(x))",
        "norm1(x[1:] - x[:-1])",
        "norm1(hstack([x, t, 1.0]))",
        "sum_squares(vstack([x, 2 * x - c]))",
        "sum(log_sum_exp(vstack([np.zeros(9), A @ x]), axis=0))",
        "log_sum_exp(hstack([1.0, c @ x]))",
        "5 * max(abs(x))",
        "5 * max(x) - 2 * min(X)",
        "sum(power(abs(A @ x), 1.5))",
        "sum(power(pos(A @ x), 3))",
        "sum(power(x, 3))",
        "sum(square(neg(A @ x)))",
        "sum_squares(maximum(A @ x, 0))",
        "sum_squares(minimum(A @ x, 0))",
        "sum(huber(abs(A @ x), 0.3)) + sum(huber(pos(A @ x), 0.2))",
        "huber(norm(A @ x), 0.5) + power(norm(X, 'fro'), 3)",
        "sum(maximum(x, c)) - sum(minimum(2 * X, -X))",
        "sum(pos(abs(x) - 0.3))",
        "sum(scalene(x, 1, 4))",
        "dotsort(abs(x), w) + sum_largest(abs(X), 2.5)",
        "norm(hstack([norm(x[:2]), norm(x[2:]), abs(t)]))",
        "3 * mixed_norm(X, 2, 1)",
        "mixed_norm(X, 2, 2) + norm(x, 'inf')",
        "sum_squares(norm(X, 2, axis=0))",
        "sum(kl_div(x, w)) + sum(rel_entr(2.0, X))",
        "sum(kl_div(x[:3], x[3:]))",
        "quad_over_lin(x - c, 4) + quad_over_lin(X, t)",
        "x.T @ Q @ x",
        "-quad_form(x, -Q) + quad_form(x, np.diag(w))",
        "exp(sum_squares(x) / 10)",
        "log_sum_exp(hstack([sum_squares(x), c @ x, logistic(t)]))",
        "sum(square(logistic(A @ x) + exp(A @ x / 9)))",
        "exp(logistic(sum_squares(X) / 9))",
        "0 * norm1(A @ x) - 0 * log(-t)",
        "sum(inv_pos(x)) - sum(sqrt(X))",
    ],
)
def test_spellings_that_need_no_splitting(term):
    check(f"LOSS + {term}", separable=True, new_variables=0)


@pytest.mark.parametrize(
    "term",
    [
        "square(norm1(x))",
        "exp(norm(x))",
        "pos(norm(x) - 0.5)",
        "max(hstack([norm(x), sum_squares(X), t]))",
        "sum(maximum(square(x), abs(x - c)))",
        "sum(maximum(x, -2 * x, c))",
        "-log(sum(sqrt(x)))",
        "-sqrt(min(x) + 4)",
        "inv_pos(sqrt(t)) + square(quad_form(x, Q) / 9)",
        "norm(X, 1) + norm(X, 'inf')",
        "norm(pos(A @ x))",
        "sum_largest(square(x), 2)",
        "lambda_max(X)",
        "-lambda_min(X + X.T)",
        "tv(X)",
    ],
)
def test_nested_and_coupled_atoms(term):
    check(f"LOSS + {term}")


@pytest.mark.parametrize(
    "constraints",
    [
        "x >= 0, 2 * X <= 1, t == 3",
        "np.ones(6) @ x == 1, x >= 0",
        "X @ np.ones(3) == 1, X >= 0",
        "sum(X, axis=0) <= 1, X >= 0",
        "abs(x) <= 0.3 * w",
        "3 * abs(x - c) + 1 <= 2",
        "norm(x, 'inf') <= 0.3, norm_inf(X, axis=1) <= w[:3]",
        "max(x) <= 0.2, min(X, axis=0) >= -w[:3]",
        "max(abs(x)) <= 0.3",
        "pos(x) <= 0.1, neg(X) <= 0.2",
        "norm(x) <= 0.5, norm(X, 2, axis=1) <= w[:3]",
        "0.5 >= 2 * sum_squares(x)",
        "norm(x - c) ** 2 / 2 <= 1",
        "sum(square(x)) + square(t) <= 0.3",
        "sum(square(X), axis=0) <= 1",
        "quad_form(x, np.diag(np.ones(6))) <= 0.3",
        "norm1(x) <= 1, sum(abs(X), axis=1) <= 1",
        "w @ abs(x) + 2 * abs(t) <= 1",
        "-norm1(hstack([x, t])) >= -1",
        "normNuc(X) <= 2",
        "sigma_max(X) <= 1",
        "square(x) <= 0.1, exp(X) <= 2, log(t) >= 1",
        "sqrt(x) >= 0.3, inv_pos(X) <= 2",
        "diff(x) >= 0",
        "exp(x)[1] <= 0.5, abs(X).T[0] <= 0.1",
        "x <= np.array([np.inf, 0, 0, np.inf, 0, 0]), t <= 2",
    ],
)
def test_sets_with_a_projection(constraints):
    check("LOSS", constraints, separable=True, new_variables=0)


@pytest.mark.parametrize(
    "constraints",
    [
        "A[:3] @ x == b[:3], c @ x + t <= -3",
        "1 == sum(x) + t, c @ x >= 5",
        "b[:2] == A[:2] @ x, C[0] >= X[1] + 1, C[1] <= X[2] - 1",
        "norm(A @ x) <= t",
        "2 * sum_squares(x) <= t - 1",
        "quad_form(x, Q) <= 1",
        "quad_form(x, Q) + c @ x <= t",
        "exp(x) <= t",
        "log(x) >= c - 3 * t",
        "abs(x) <= t / 4",
        "maximum(x, c - x) <= 2 * t",
        "norm_inf(A @ x) <= t",
        "log_sum_exp(x) <= 1",
        "sum_largest(x, 2) <= -t",
        "sigma_max(X) <= t",
        "hstack([norm(x), norm(X, 'fro'), t]) <= np.array([0.5, 1, 0.7])",
    ],
)
def test_general_constraints_need_no_new_variable(constraints):
    check("LOSS", constraints, new_variables=0)


@pytest.mark.parametrize(
    "constraints",
    [
        "norm1(x) <= t",
        "norm(x) + norm1(X) <= 2",
        "sum(exp(x)) <= 3",
        "sum(entr(x)) >= 2",
        "square(x) + abs(x - c) <= 5",
        "norm(x) <= sqrt(t) / 2",
        "norm(x) <= w",
        "sum(pos(A @ x)) <= 1",
    ],
)
def test_nested_constraints(constraints):
    check("LOSS", constraints)


def test_semidefinite_dual():
    check("sum_squares(X - C - C.T)", "X >> np.eye(3)")


def test_a_lone_norm_is_squared_and_its_duals_mapped_back():
    check("3 * norm(A @ x - b) + 2", "x >= 0, sum(x) == 1", separable=True)


def test_a_zero_count_lets_its_probability_be_zero():
    p, counts = pm.Variable(3), np.array([3.0, 0, 1])
    for likelihood in (counts @ pm.log(p), -pm.sum(pm.rel_entr(counts, p))):
        problem = pm.Problem(pm.Maximize(likelihood), [pm.sum(p) == 1])
        assert np.isfinite(problem.solve())
        np.testing.assert_allclose(p.value, [0.75, 0, 0.25], atol=1e-5)


def test_a_zero_in_the_prior_holds_its_entry_at_zero():
    p = pm.Variable(3)
    divergence = pm.sum(pm.kl_div(p, np.array([3.0, 0, 1])))
    pm.Problem(pm.Minimize(divergence), [pm.sum(p) == 1]).solve()
    np.testing.assert_allclose(p.value, [0.75, 0, 0.25], atol=1e-5)


def test_a_scaled_quadratic_form_written_with_products():
    x = pm.Variable(6)
    pm.Problem(pm.Minimize(0.5 * x.T @ DATA["Q"] @ x - DATA["c"] @ x)).solve()
    np.testing.assert_allclose(x.value, np.linalg.solve(DATA["Q"], DATA["c"]), rtol=1e-4)


def test_a_very_low_floor_costs_no_accuracy():
    x = pm.Variable()
    assert pm.Problem(pm.Minimize(x**2 + pm.maximum(x, -1e20))).solve() == pytest.approx(-0.25)


@pytest.mark.parametrize("attribute", ["symmetric", "PSD", "NSD"])
def test_symmetric_variables(attribute):
    found = []
    for m in (pm, cp):
        X = m.Variable((3, 3), **{attribute: True})
        constraints = [X[0, 1] == 0.3, m.trace(X) <= 2]
        objective = m.Minimize(m.sum_squares(X - DATA["C"]) + m.lambda_max(X))
        value = m.Problem(objective, constraints).solve(
            **({} if m is pm else {"solver": "CLARABEL"})
        )
        found.append([value, *X.value.ravel(), *(c.dual_value for c in constraints)])
    np.testing.assert_allclose(*found, atol=2e-3)


def test_the_domain_of_a_coupled_atom_joins_the_budget_in_g():
    composite = model(
        pm, "LOSS", "sum(x) == 9, log(x) >= X[0, 0] * w, X[0, 0] >= -3"
    ).canonicalize()
    assert "simplex" in [block.function.name for block in composite.blocks]
    composite = model(pm, "LOSS", "sum(x[:3]) == 9, log(x[:3]) >= X[0]").canonicalize()
    assert [block.function.name for block in composite.blocks] == ["simplex"]


def test_maximize_has_cvxpys_dual_signs():
    x = pm.Variable(2)
    constraints = [pm.sum(x) == 2, x[0] <= 0.5]
    pm.Problem(pm.Maximize(pm.sum(pm.log(x))), constraints).solve()
    assert [c.dual_value for c in constraints] == pytest.approx([2 / 3, 4 / 3], rel=1e-4)


@pytest.mark.parametrize(
    "constraints",
    ["norm(x) <= -1", "x >= np.inf", "False", "sum(np.ones(2)) == 3", "exp(x) <= -1"],
)
def test_plain_contradictions(constraints):
    assert "cannot hold" in model(pm, "LOSS", constraints).canonicalize().contradiction


@pytest.mark.parametrize(
    "constraints",
    [
        "x >= 3, x <= 3 - 3 * gap",
        "sum(x) == 1, x <= (1 - gap) / 6",
        "w @ x == 5, 2 * w @ x == 10 + 10 * gap",
        "x[0] == x[1], x[0] >= 2, x[1] <= 2 - 2 * gap",
        "multiply(np.arange(6), x) + 7 <= 7 - 7 * gap",
        "Constant(4.0) <= 4 - 4 * gap",
    ],
)
@pytest.mark.filterwarnings("ignore:The problem is infeasible")
def test_a_contradiction_knows_by_how_much_it_misses(constraints):
    for gap, status in ((1e-3, "infeasible"), (1e-8, "optimal")):
        problem = model(pm, "LOSS", constraints.replace("gap", str(gap)))
        assert problem.canonicalize().contradiction_margin == pytest.approx(gap, rel=1e-2)
        problem.solve()
        assert problem.status == status


def test_a_loop_becomes_one_term_and_one_note():
    x = pm.Variable(300)
    objective = sum(
        pm.norm(x[i : i + 3] - 1) ** 2 + pm.norm2(x[i : i + 3]) for i in range(0, 300, 3)
    )
    composite = pm.Problem(pm.Minimize(objective)).canonicalize()
    assert (len(composite.smooth), len(composite.blocks)) == (1, 1)
    assert [n.text for n in composite.notes if n.stage == "rewrite"] == [
        "a squared norm is a sum of squares (100 times)"
    ]


def test_a_shared_subexpression_is_not_expanded():
    x, weight = pm.Variable(), pm.Parameter(nonneg=True, value=1.0)
    e = weight * pm.square(x - 1)
    for _ in range(60):
        e = 0.5 * (e + e)
    assert pm.Problem(pm.Minimize(e + pm.square(x))).solve() == pytest.approx(0.5)


class TestParameters:
    TEXT = (
        "sum_squares(P @ x - q) / r + r * s * norm1(x) + sum(huber(x, s)) + k * sum(x)"
        " + quad_form(x, s * Q) + square(s * norm1(x - 1)) + 2 * s * norm(x)"
    )

    def build(self, values):
        attributes = {"r": {"nonneg": True}, "s": {"nonneg": True}}
        names = {
            k: pm.Parameter(np.shape(v), value=v, **attributes.get(k, {}))
            for k, v in values.items()
        }
        x = pm.Variable(6, bounds=[-names["r"], None])
        objective = eval(self.TEXT, vars(pm) | DATA | names | {"x": x})
        return pm.Problem(pm.Minimize(objective), [x[0] <= names["k"] + 3]), names

    def test_no_change_leaves_anything_stale(self):
        values = {"P": DATA["A"], "q": DATA["b"], "r": 2.0, "s": 0.1, "k": 1.0}
        problem, names = self.build(values)
        changes = [
            ("s", 0.0),
            ("k", -3.2),
            ("q", -DATA["b"]),
            ("s", 0.3),
            ("r", 0.2),
            ("P", 3 * DATA["A"]),
        ]
        for name, value in changes:
            values[name] = names[name].value = value
            assert problem.solve() == pytest.approx(self.build(values)[0].solve(), rel=3e-6)

    def test_untouched_maps_stay_the_same_objects(self):
        x, c, weight = pm.Variable(6), pm.Variable(), pm.Parameter(nonneg=True, value=1.0)
        P, q = pm.Parameter((9, 6), value=DATA["A"]), pm.Parameter(9, value=DATA["b"])
        penalty = sum(0.5 * weight * pm.norm2(x[i : i + 2]) for i in (0, 2, 4))
        compiler = Compiler(pm.Minimize(pm.sum_squares(P @ x + c - q) + penalty), [])
        first = compiler.compile()
        assert compiler.compile() is first
        weight.value, q.value = 2.0, np.zeros(9)
        second = compiler.compile()
        assert second.composite.smooth[0].operator is first.composite.smooth[0].operator
        assert second.parts[1] is first.parts[1]
        P.value = 2 * DATA["A"]
        assert compiler.compile().parts[0].terms[0].operator is not first.parts[0].terms[0].operator

    def test_edits_through_value_are_seen(self):
        x, target = pm.Variable(2), pm.Parameter(2, value=np.ones(2))
        problem = pm.Problem(pm.Minimize(pm.sum_squares(x - target)))
        problem.solve()
        target.value *= 2
        target.value[0] = 5
        problem.solve()
        np.testing.assert_allclose(x.value, [5, 2])

    def test_many_parameters(self):
        x, weights = pm.Variable(40), [pm.Parameter(nonneg=True, value=1.0) for _ in range(40)]
        objective = pm.sum_squares(x - 1) + sum(w * pm.abs(x[i]) for i, w in enumerate(weights))
        problem = pm.Problem(pm.Minimize(objective))
        problem.solve()
        weights[30].value = 4.0
        problem.solve()
        np.testing.assert_allclose(x.value, 0.5 * (np.arange(40) != 30), atol=1e-7)
