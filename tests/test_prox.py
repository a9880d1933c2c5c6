"""`pm.prox` against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

import proxmodel as pm
from tests.problems import optimum

EXPRESSIONS = {
    "l1": lambda m, x: 0.7 * m.norm1(x),
    "lone norm": lambda m, x: 1.5 * m.norm2(x),
    "elastic net": lambda m, x: m.norm1(x) + 0.4 * m.sum_squares(x),
    "calculus": lambda m, x: 2 * m.norm2(3 * x - 1) + np.arange(6) @ x + m.sum_squares(x - 2),
    "groups": lambda m, x: m.norm2(x[:2]) + 3 * m.norm2(x[2:5]),
    "huber": lambda m, x: m.sum(m.huber(x, 0.3)),
    "fused": lambda m, x: m.tv(x) + m.norm1(x) / 3,
    "nuclear": lambda m, x: m.normNuc(m.reshape(x, (2, 3), order="C")),
    "overlapping": lambda m, x: m.norm2(x[:4]) + m.norm2(x[2:]),
    "nested": lambda m, x: m.square(m.norm1(x)) / 5,
}


@pytest.mark.parametrize("name", EXPRESSIONS)
@pytest.mark.parametrize("is_scalar", [True, False])
def test_prox_in_random_metrics(name, is_scalar):
    rng = np.random.default_rng(0)
    v, metric = 2 * rng.normal(size=6), 1.7 if is_scalar else rng.uniform(0.2, 5, 6)
    x, twin = pm.Variable(6), cp.Variable(6)
    objective = EXPRESSIONS[name](cp, twin) + cp.sum(cp.multiply(metric, cp.square(twin - v))) / 2
    best = optimum(cp.Problem(cp.Minimize(objective)))
    twin.value = pm.prox(EXPRESSIONS[name](pm, x), v, metric)
    assert objective.value <= best + 1e-9 * abs(best)
    assert x.value is None


def test_closed_forms_of_sets():
    x, X = pm.Variable(3), pm.Variable((2, 2), PSD=True)
    np.testing.assert_allclose(pm.prox(pm.simplex(x), [1, 1, -4], [1, 3, 1]), [0.25, 0.75, 0])
    agreed = pm.prox(pm.consensus([x[0], x[1], x[2]]), [1, 2, 6], [1, 1, 2])
    np.testing.assert_allclose(agreed, 3.75)
    np.testing.assert_allclose(pm.prox(0 * pm.trace(X), [[0, 2], [2, 0]]), 1)


def test_bad_arguments_are_named():
    x, y = pm.Variable(2), pm.Variable(2)
    with pytest.raises(pm.DataError, match="one variable"):
        pm.prox(pm.norm1(x + y), [1, 2])
    with pytest.raises(pm.ShapeError, match=r"\(3,\)"):
        pm.prox(pm.norm1(x), [1, 2, 3])
    with pytest.raises(pm.DataError, match="positive"):
        pm.prox(pm.norm1(x), [1, 2], [1, 0])
    with pytest.raises(pm.DataError, match="NaN"):
        pm.prox(pm.norm1(x), [1, np.nan])
