"""An atom that is defined in this file alone serves on every route."""

import cvxpy as cp
import dask
import dask.array as da
import numpy as np
import pytest
from scipy.special import wrightomega, xlogy

import proxmodel as pm
from proxmodel.atoms.base import Entrywise
from proxmodel.atoms.reading import plain
from proxmodel.composite import Formula
from proxmodel.expressions.base import INCREASING, NONNEG
from proxmodel.expressions.foreign import RULES, reads
from proxmodel.functions import families


class Growth(families.Entrywise):
    """Σ wᵢ 2^zᵢ."""

    name, minimum = "doubling cost", 0.0
    formula = Formula("Σ wᵢ 2^zᵢ", r"\sum_i w_i 2^{z_i}")
    prox_formula = Formula("vᵢ − W(wᵢ 2^vᵢ log²2/uᵢ)/log 2", r"v_i - W(\cdot)/\log 2")
    RATE = np.log(2)

    def _value(self, z):
        return 2.0**z

    def _slope(self, z):
        return self.RATE * 2.0**z

    def _curvature(self, z):
        return self.RATE**2 * 2.0**z

    def _prox(self, v, t):
        return v - wrightomega(self.RATE * v + np.log(t * self.RATE**2)) / self.RATE

    def _conjugate(self, s):
        y = np.maximum(s, 0) / self.RATE
        return xlogy(y, y) - y

    def recession(self):
        return self._wall(below=False, above=True)

    def _cone_form(self, cones, z):
        heights = cones.variables(len(z))
        cones.exponential(z * self.RATE, 1.0, heights)
        return heights


class exp2(Entrywise):
    """2ˣ, entry by entry."""

    title, slope, range_signs = "exp2", INCREASING, NONNEG

    def numeric(self, x):
        return 2.0**x

    def function(self, weights):
        return Growth(self.size, weights)

    def to_cvxpy(self, cp, args):
        return cp.exp(args[0] * Growth.RATE)


@pytest.fixture
def rule(monkeypatch):
    """CVXPY has no convex atom that is not spoken for, so this one takes over its `exp`."""
    monkeypatch.setitem(RULES, "exp", RULES["exp"])
    reads("exp")(plain(lambda x: exp2(x / Growth.RATE)))


# That is all of the atom. The model is a Poisson lasso, built backwards from its solution.
RNG = np.random.default_rng(0)
A, SOLUTION = RNG.normal(size=(40, 5)), np.array([0.5, 0.0, -0.3, 0.0, 0.2])
TILT = Growth.RATE * A.T @ 2 ** (A @ SOLUTION) + [1, 0.3, -1, -0.6, 1]
OPTIMUM = np.sum(2 ** (A @ SOLUTION)) - TILT @ SOLUTION + 1


def model(data=A, as_constraint=False):
    x, t = pm.Variable(5), pm.Variable(40)
    costs, rest = exp2(data @ x), pm.norm1(x) - TILT @ x
    if as_constraint:  # with a bound that is slack, so that the epigraph stays
        return pm.Problem(pm.Minimize(pm.sum(t) + rest), [costs <= t, pm.norm(t) <= 1e3]), x
    return pm.Problem(pm.Minimize(pm.sum(costs) + rest)), x


def check(problem, x, **options):
    assert problem.solve(**options) == pytest.approx(OPTIMUM, rel=2e-6)
    assert problem.status == "optimal"
    np.testing.assert_allclose(x.value, SOLUTION, atol=2e-3)


@pytest.mark.parametrize("solver", ["auto", "dbb", "multipliers", "interior_point"])
def test_as_a_term(solver):
    check(*model(), solver=solver)


@pytest.mark.parametrize("solver", ["auto", "multipliers", "interior_point"])
def test_in_a_constraint(solver):
    problem, x = model(as_constraint=True)
    check(problem, x, solver=solver)
    np.testing.assert_allclose(problem.constraints[0].dual_value, 1, atol=1e-3)


def test_on_dask_data():
    with dask.config.set(scheduler="synchronous"):
        problem, x = model(da.from_array(A, chunks=(15, 5)))
        check(problem, x)
    assert "workers" in str(problem.explain())


def test_to_cvxpy():
    twin = model()[0].to_cvxpy()
    assert twin.solve(solver="SCS", eps=1e-9) == pytest.approx(OPTIMUM, rel=1e-6)


def test_from_cvxpy(rule):
    x = cp.Variable(5)
    theirs = cp.Problem(cp.Minimize(cp.sum(cp.exp(Growth.RATE * A @ x)) + cp.norm1(x) - TILT @ x))
    pm.register_cvxpy()
    check(theirs, x, method="proxmodel")
    assert Growth.name in str(pm.from_cvxpy(theirs).explain())


def test_explain_uses_its_words():
    text = str(model()[0].explain())
    assert Growth.name in text and Growth.formula.text in text
