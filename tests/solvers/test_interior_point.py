"""The interior-point route keeps every promise that the others make."""

import os
import signal

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.sparse.linalg import aslinearoperator

import proxmodel as pm
from proxmodel.solvers.costs import Costs
from proxmodel.solvers.interior_point.engines import PIQP, Clarabel
from proxmodel.solvers.interior_point.program import Program
from tests.problems import lasso, minimise, regression

A, B = regression(rows=12, columns=6)
FORCED = {"solver": "interior_point"}


def methods(problem):
    return problem.solver_stats.extra_stats["methods"]


def programme(seed=0, decades=0):
    """A linear programme in random units, its variable in plain ones, and HiGHS's answer."""
    rng = np.random.default_rng(seed)
    G, h, c = rng.uniform(0.1, 1, (8, 12)), rng.uniform(1, 2, 8), rng.normal(size=12) - 1
    rows, columns, weight = (10 ** rng.uniform(-decades, decades, n) for n in (8, 12, None))
    x = pm.Variable(12)
    limit = (rows[:, None] * G * columns) @ x <= rows * h
    problem = pm.Problem(pm.Minimize(weight * (c * columns) @ x), [limit, x >= 0])
    return problem, lambda: (x.value * columns, limit.dual_value * rows / weight), linprog(c, G, h)


def curved():
    x = pm.Variable(6)
    return pm.Problem(pm.Minimize(pm.norm(A @ x - B) + pm.norm1(x)), [pm.log_sum_exp(x) <= 1]), x


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 10_000), st.sampled_from([0, 4, 10]))
def test_a_linear_programme_in_any_units_has_exact_zeros_and_the_right_duals(seed, decades):
    problem, answer, reference = programme(seed, decades)
    problem.solve(**FORCED)
    x, duals = answer()
    assert problem.status == "optimal" and problem.solver_stats.num_iters <= 40
    np.testing.assert_allclose(x, reference.x, rtol=1e-5)  # so the zeros are exact
    np.testing.assert_allclose(duals, -reference.ineqlin.marginals, rtol=1e-5, atol=1e-7)


def matrix(m, z):
    return m.reshape(z, (3, 4), order="C")


def definite(m, z):
    return 60 * np.eye(3) + matrix(m, z)[:, :3] + matrix(m, z)[:, :3].T


ATOMS = {
    "norm1": lambda m, z: m.norm1(z),
    "norm2": lambda m, z: m.norm2(z),
    "norm_inf": lambda m, z: m.norm_inf(z),
    "pnorm": lambda m, z: m.pnorm(z, 3),
    "groups": lambda m, z: m.sum(m.norm(matrix(m, z), 2, axis=0)),
    "squares": lambda m, z: m.sum_squares(z),
    "quad_form": lambda m, z: m.quad_form(z, np.eye(12) + 1),
    "quad_over_lin": lambda m, z: m.quad_over_lin(z[1:], 30 + z[0]),
    "huber": lambda m, z: m.sum(m.huber(z, 0.3)),
    "hinge": lambda m, z: m.sum(m.pos(1 - z)),
    "power": lambda m, z: m.sum(m.abs(z) ** 1.5),
    "largest": lambda m, z: m.sum_largest(z, 3),
    "dotsort": lambda m, z: m.dotsort(z, np.array([3.0, 2, 2, 1])),
    "tv": lambda m, z: m.tv(z),
    "image tv": lambda m, z: m.tv(matrix(m, z)),
    "exp": lambda m, z: m.sum(m.exp(z / 5)),
    "logistic": lambda m, z: m.sum(m.logistic(z)),
    "log_sum_exp": lambda m, z: m.log_sum_exp(z),
    "log": lambda m, z: -m.sum(m.log(z + 20)),
    "entropy": lambda m, z: -m.sum(m.entr(z + 20)),
    "kl_div": lambda m, z: m.sum(m.kl_div(z[:6] + 20, z[6:] + 20)),
    "inverse": lambda m, z: 100 * m.sum(m.inv_pos(z + 20)),
    "root": lambda m, z: -m.sum(m.sqrt(z + 20)),
    "geo_mean": lambda m, z: -m.geo_mean(z[:4] + 20),
    "nuclear": lambda m, z: m.normNuc(matrix(m, z)),
    "spectral": lambda m, z: m.sigma_max(matrix(m, z)),
    "lambda_max": lambda m, z: m.lambda_max(definite(m, z)),
    "log_det": lambda m, z: -m.log_det(definite(m, z)),
}


@pytest.mark.parametrize("name", ATOMS)
@pytest.mark.parametrize("place", ["objective", "constraint"])
def test_cone_forms_agree_with_another_solver(name, place):
    def model(m):
        x = m.Variable(6)
        atom, cost = ATOMS[name](m, A @ x - B), m.sum_squares(x - 1) + 0.5 * m.norm1(x)
        if place == "objective":
            return m.Problem(m.Minimize(cost + atom))
        # Inside the value at the unconstrained optimum, so that the constraint is active.
        x.value = np.full(6, 0.75)
        return m.Problem(m.Minimize(cost), [atom <= atom.value - 1e-2 * abs(atom.value)])

    problem, best = model(pm), model(cp).solve(solver="SCS", eps=1e-9)
    assert problem.solve(**FORCED) == pytest.approx(best, rel=2e-6)
    assert problem.status == "optimal"


def test_a_lasso_has_the_same_zeros_as_on_the_prox_route():
    (problem, x), (other, y) = lasso(), lasso()
    problem.solve(**FORCED)
    other.solve()
    assert methods(other) == ["working set"]
    np.testing.assert_allclose(x.value, y.value, rtol=1e-3)


def test_the_engine_is_named_everywhere(capsys):
    for problem, name in ((programme()[0], "PIQP"), (curved()[0], "Clarabel")):
        problem.solve(verbose=True)
        assert methods(problem) == [f"interior point ({name})"]
        assert name in capsys.readouterr().out and name in str(problem.explain())


def test_sparse_data_stays_sparse_and_squares_stay_quadratic():
    x, n = pm.Variable(2000), 2000
    objective = pm.sum_squares(x - np.sin(np.arange(n))) + pm.norm1(pm.diff(x, 2))
    composite = pm.Problem(pm.Minimize(objective), [pm.cumsum(x) >= 0]).canonicalize()
    program = Program(composite, Costs(composite).form)
    assert program.cones.is_polyhedral
    assert len(program.A.values) <= 15 * n and len(program.P.values) <= n


def test_a_matrix_free_operator_is_refused_with_the_reason():
    x = pm.Variable(6)
    problem = pm.Problem(pm.Minimize(pm.norm1(pm.matmul(aslinearoperator(A), x) - B)))
    with pytest.raises(pm.UnsupportedError, match="matrix-free"):
        problem.solve(**FORCED)
    assert problem.solve() == pytest.approx(minimise(pm.norm1(A @ x - B)).value, rel=2e-6)


@pytest.mark.parametrize("norm", [pm.norm1, pm.norm2])
def test_a_parameter_updates_the_engine_in_place(norm, monkeypatch):
    built = []
    for engine in (PIQP, Clarabel):

        def counted(self, scaled, original=engine.__init__):
            built.append(self)
            original(self, scaled)

        monkeypatch.setattr(engine, "__init__", counted)
    x, target = pm.Variable(6), pm.Parameter(12)
    problem = pm.Problem(pm.Minimize(norm(A @ x - target)), [A[:3] @ x <= 1])
    for shift in range(4):
        target.value = B + shift
        value = problem.solve(**FORCED)
        exported = problem.to_cvxpy()
        assert value == pytest.approx(exported.solve(solver="SCS", eps=1e-9), rel=2e-6)
    assert len(built) == 1


def test_a_callback_sees_the_engines_steps_and_can_stop_it():
    (problem, x), seen = curved(), []

    def callback(state):
        seen.append((state.iteration, state.x.copy()))
        return state.iteration == 4

    with pytest.warns(pm.ProxmodelWarning, match="stopped early"):
        problem.solve(callback=callback, **FORCED)
    assert [iteration for iteration, _ in seen] == [1, 2, 3, 4]
    assert problem.status == "user_limit" and np.isfinite(x.value).all()
    assert not np.array_equal(seen[0][1], seen[-1][1])
    problem.solve(**FORCED)
    assert problem.status == "optimal"


@pytest.mark.parametrize("limit", [{"time_limit": 1e-9}, {"max_iters": 2}])
def test_a_limit_leaves_a_point(limit):
    problem, x = curved()
    with pytest.warns(pm.ProxmodelWarning, match=next(iter(limit))):
        problem.solve(**limit, **FORCED)
    assert problem.status == "user_limit" and problem.solver_stats.num_iters <= 2
    assert np.isfinite(x.value).all()


def test_ctrl_c_inside_the_engine_keeps_the_point(request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    problem, x = curved()
    with pytest.raises(KeyboardInterrupt):
        problem.solve(
            callback=lambda s: s.iteration == 3 and os.kill(os.getpid(), signal.SIGINT), **FORCED
        )
    assert problem.status == "user_limit" and np.isfinite(x.value).all()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_panic_in_the_engine_is_a_status_or_goes_to_the_next_route(monkeypatch):
    class Panic(BaseException):
        pass

    def panic(*_):
        raise Panic("no eigenvalues")

    problem, _ = curved()
    best = problem.solve()
    monkeypatch.setattr(Clarabel, "_solve", panic)
    with pytest.warns(pm.ProxmodelWarning, match="Clarabel failed: no eigenvalues"):
        problem.solve(warm_start=False, **FORCED)
    assert problem.status == "solver_error"
    assert problem.solve() == pytest.approx(best, rel=2e-6)
    assert methods(problem)[-1] == "multipliers"


def test_an_engine_that_lies_is_not_believed(monkeypatch):
    honest = PIQP._solve
    monkeypatch.setattr(PIQP, "_solve", lambda *a: honest(*a)._replace(hint="infeasible"))
    problem, _, reference = programme()
    assert problem.solve() == pytest.approx(reference.fun, rel=1e-6)


def test_the_users_arrays_are_left_alone():
    G = sp.random_array((8, 12), density=0.5, rng=0, format="csc") + sp.eye_array(8, 12)
    h, x = np.ones(8), pm.Variable(12, bounds=[0, 5])
    before = G.toarray()
    minimise(-pm.sum(x), G @ x <= h, **FORCED)
    assert np.array_equal(G.toarray(), before) and (h == 1).all()
