"""Each kind of model starts on the route that suits it, and one that overruns hands over."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import proxmodel as pm
from proxmodel.linalg.fill import dense_core
from proxmodel.linops import Sparse
from proxmodel.solvers.costs import Costs
from proxmodel.solvers.routes import first_route
from tests.problems import minimise, regression

COST = np.random.default_rng(0).normal(size=500)
SETS = {
    "simplex": (lambda x: [x >= 0, pm.sum(x) == 1], COST.min()),
    "capped": (lambda x: [x >= 0, x <= 0.1, pm.sum(x) == 1], np.sort(COST)[:10].mean()),
    "box": (lambda x: [x >= -1, x <= 2], np.minimum(-COST, 2 * COST).sum()),
    "ball": (lambda x: [pm.norm(x) <= 3], -3 * np.linalg.norm(COST)),
    "diamond": (lambda x: [pm.norm1(x) <= 3], -3 * np.abs(COST).max()),
}


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_linear_objective_over_a_block_takes_no_iteration(name, unit):
    (limits, best), x = SETS[name], pm.Variable(500)
    problem = minimise(unit * COST @ x, *limits(x))
    assert (problem.status, problem.solver_stats.num_iters) == ("optimal", 0)
    assert problem.value == pytest.approx(unit * best, rel=1e-12)


def route(objective, *constraints):
    composite = pm.Problem(pm.Minimize(objective), constraints).canonicalize()
    return first_route(composite, Costs(composite))


def test_the_first_route_follows_the_structure():
    (A, b), x, y = regression(rows=1500, columns=400), pm.Variable(400), pm.Variable(5000)
    assert route(pm.sum_squares(A @ x - b) + pm.norm1(x)) == "working set"
    assert route(pm.norm1(A @ x - b) + pm.norm1(x)) == "multipliers"
    assert (
        route(pm.norm1(y - np.sin(np.arange(5000))) + pm.norm1(pm.diff(y, 2))) == "interior point"
    )


def test_multipliers_that_overrun_hand_over_to_the_engine(monkeypatch):
    monkeypatch.setattr(Costs, "multipliers", 0.0)
    monkeypatch.setattr(Costs, "newton_step", property(lambda costs: costs.engine))
    rng, x = np.random.default_rng(0), pm.Variable(30, nonneg=True)
    G, h = rng.uniform(size=(20, 30)), rng.uniform(1, 2, 20)
    problem = minimise(-pm.sum(x), G @ x <= h)
    assert problem.solver_stats.extra_stats["methods"] == ["multipliers", "interior point (PIQP)"]
    assert problem.value == pytest.approx(linprog(-np.ones(30), G, h).fun, rel=1e-6)


def test_a_scattered_linear_programme_goes_to_the_engine_that_suits_fill():
    A = sp.random_array((1500, 3000), density=0.003, rng=0, format="csr")
    x = pm.Variable(3000, nonneg=True)
    problem = pm.Problem(pm.Minimize(pm.sum(x)), [A @ x == A @ np.ones(3000)])
    assert "interior point (Clarabel)" in " ".join(str(problem.explain()).split())


def test_scattered_data_is_known_to_fill_the_factor_and_a_band_is_not():
    scattered = sp.random_array((6000, 1500), density=0.01, rng=0, format="csr")
    band = sp.diags_array(np.ones(21), offsets=range(-10, 11), shape=(3000, 3000), format="csr")
    with_a_full_row = sp.vstack([band, np.ones((1, 3000))], format="csr")
    assert dense_core(Sparse(scattered)) == 1500
    assert dense_core(Sparse(band)) == dense_core(Sparse(with_a_full_row)) == 0
