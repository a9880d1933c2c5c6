"""f + g with a few linear rows beside it, by working sets and multipliers."""

import cvxpy as cp
import numpy as np
import pytest

import proxmodel as pm
from tests.problems import optimum

SIZE, RNG = 700, np.random.default_rng(0)
DATA, RETURNS = RNG.normal(size=(100, SIZE)), RNG.normal(size=SIZE)
ROWS, SECTORS = RNG.normal(size=(3, SIZE)), 1.0 * (np.arange(SIZE) % 5 == np.arange(5)[:, None])


def portfolio(m, x, unit=1.0, cap=0.21):
    cost = m.sum_squares(DATA @ x / unit) / 10 + m.sum_squares(x / unit) - RETURNS @ x / unit
    return cost, [SECTORS @ x <= cap * unit, m.sum(x) == unit, x >= 0, x <= 0.05 * unit]


MODELS = {
    "portfolio": portfolio,
    "lasso with equations": lambda m, x: (
        m.sum_squares(DATA @ x - RETURNS[:100]) + 20 * m.norm1(x),
        [ROWS @ x == 1],
    ),
    "logistic with a hinge on rows": lambda m, x: (
        m.sum(m.logistic(DATA @ x - 1)) + 8 * m.norm1(x) + 3 * m.sum(m.pos(1 - ROWS[1:] @ x)),
        [ROWS[0] @ x >= 2],
    ),
}


def solved(m, model, *settings):
    x = m.Variable(SIZE)
    cost, limits = model(m, x, *settings)
    problem = m.Problem(m.Minimize(cost), limits)
    optimum(problem) if m is cp else problem.solve()
    return problem, x


@pytest.mark.parametrize("name", MODELS)
def test_a_few_rows_take_a_few_updates_and_keep_exact_zeros(name):
    (problem, x), (reference, twin) = solved(pm, MODELS[name]), solved(cp, MODELS[name])
    assert problem.solver_stats.extra_stats["methods"] == ["working set with multipliers"]
    assert problem.status == "optimal" and len(problem.solver_stats.history) <= 10
    assert problem.value == pytest.approx(reference.value, rel=1e-7)
    assert not x.value[np.abs(twin.value) < 1e-9].any()
    for ours, theirs in zip(problem.constraints, reference.constraints, strict=True):
        np.testing.assert_allclose(ours.dual_value, theirs.dual_value, atol=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e7])
def test_units_change_nothing(unit):
    problem, plain = solved(pm, portfolio, unit)[0], solved(pm, portfolio)[0]
    assert problem.solver_stats.extra_stats["methods"] == ["working set with multipliers"]
    assert problem.value == pytest.approx(plain.value, rel=1e-7)


def test_rows_that_cannot_be_met_are_handed_over_soon():
    with pytest.warns(pm.ProxmodelWarning, match="infeasible"):
        problem = solved(pm, portfolio, 1.0, 0.19)[0]
    assert problem.status == "infeasible" and problem.solver_stats.num_iters <= 2000
