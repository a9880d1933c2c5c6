"""The figures draw the right numbers, and leave the model alone."""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import proxmodel as pm
from proxmodel.estimators import RegressorCV
from tests.problems import regression

Q = np.array([[1.0, 0.5], [0.5, 8.0]])
START = [4.0, 0.2]


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


@pytest.fixture
def x():
    return pm.Variable(2, name="x")


@pytest.fixture
def problem(x):
    return pm.Problem(pm.Minimize(pm.quadratic(x, Q, p=1.0) + 0.1 * pm.norm1(x)), [x <= 5])


def curve(ax, label):
    (line,) = [line for line in ax.lines if line.get_label() == label]
    return line.get_xydata()


def states_from_start(problem, x):
    x.value = START
    return list(problem.iterate("dbb", tol=1e-9))


@pytest.mark.parametrize("is_solved", [False, True])
@pytest.mark.parametrize("name", ["convergence", "iterates", "metric", "graph"])
def test_a_figure_uses_its_axes_and_changes_nothing(problem, x, name, is_solved):
    if is_solved:
        problem.solve()
        x.value = [1.0, 2.0]

    def snapshot():
        dual = problem.constraints[0].dual_value
        return repr((x.value, dual, problem.status, problem.value, id(problem.solver_stats)))

    before, (figure, ax) = snapshot(), plt.subplots()
    options = {} if name == "graph" else {"start": START}
    assert getattr(pm.plot, name)(problem, ax=ax, **options) is ax
    figure.canvas.draw()
    assert snapshot() == before
    assert len(plt.get_fignums()) == 1


def test_convergence_draws_the_true_error(problem, x):
    ax = pm.plot.convergence(problem, {"mine": "dbb", "default": "auto"}, start=START)
    errors = [state.objective - 1 for state in states_from_start(problem, x)]
    assert np.allclose(curve(ax, "mine")[:, 1], errors)
    assert curve(ax, "default")[-1, 1] < 1e-9


def test_convergence_copes_with_a_zero_optimum_and_with_maximising(x):
    problem = pm.Problem(pm.Maximize(-pm.quadratic(x, Q)))
    errors = curve(pm.plot.convergence(problem, "pg", start=START), "PG")[:, 1]
    assert errors[0] == 1
    assert errors[-1] < 1e-9


def test_iterates_draws_the_three_steps(problem, x):
    ax = pm.plot.iterates(problem, START)
    first, second, *_ = states_from_start(problem, x)
    assert np.allclose(curve(ax, "DBB step"), [first.x, second.x])
    for name, size in (("BB1", second.bb1), ("BB2", second.bb2)):
        end = pm.prox(0.1 * pm.norm1(x), first.x - size * Q @ first.x, 1 / size)
        assert np.allclose(curve(ax, f"{name} step")[1], end)


def test_the_metric_is_drawn_between_its_bounds(problem, x):
    ax = pm.plot.metric(problem, start=START)
    states = states_from_start(problem, x)
    u = curve(ax, "$u_i$")[:, 1].reshape(-1, 2)
    assert np.allclose(u, [state.metric for state in states])
    u = u / 2.0 ** np.array([[state.backtracks] for state in states])
    lower, upper = (curve(ax, rf"$1/\alpha_\mathrm{{BB{i}}}$")[1:, 1:] for i in (1, 2))
    assert ((lower * (1 - 1e-9) <= u[1:]) & (u[1:] <= upper * (1 + 1e-9))).all()


def test_prox_draws_the_soft_threshold():
    z = pm.Variable()
    v, drawn = curve(pm.plot.prox(pm.abs(z), [2.0]), "u = 2").T
    assert np.allclose(drawn, np.sign(v) * np.maximum(np.abs(v) - 0.5, 0))
    assert z.value is None


def test_path_names_the_largest_entries():
    x, weight = pm.Variable(12, name="$x^$"), pm.Parameter(nonneg=True)
    problem = pm.Problem(pm.Minimize(pm.sum_squares(x - np.arange(12)) / 2 + weight * pm.norm1(x)))
    ax = pm.plot.path(problem.path(weight, [10, 1, 0.1]), names=[f"_{i}$^$" for i in range(12)])
    ax.figure.canvas.draw()
    assert [text.get_text()[:3] for text in ax.get_legend().texts][:2] == ["_11", "_10"]
    assert np.allclose(ax.lines[-10].get_xydata(), [[0.1, 10.9], [1, 10], [10, 1]])
    assert ax.get_xscale() == "log"


def test_graph_shows_overlaps_and_stays_small():
    x = pm.Variable(300, name="x")
    objective = pm.Minimize(pm.sum_squares(x) + pm.norm(x[:3]) + pm.norm_inf(x[2:5]))
    ax = pm.plot.graph(pm.Problem(objective, [x[i] >= 1 for i in range(5, 300)]))
    texts = [text.get_text() for text in ax.texts]
    assert {text[:2] for text in texts} >= {"f:", "g:", "h:"}
    assert "292 more terms" in texts
    assert sum(getattr(text, "arrow_patch", None) is not None for text in ax.texts) == 1


def test_bad_requests_say_why_and_open_no_figure(problem, x):
    coupled = pm.Problem(pm.Minimize(pm.norm1(Q @ x - 1) + pm.norm1(x)))
    infeasible = pm.Problem(pm.Minimize(pm.sum_squares(x)), [x >= 1, x <= 0])
    for draw, words in [
        (lambda: pm.plot.iterates(pm.Problem(pm.Minimize(pm.norm1(pm.Variable(3))))), "2 unknowns"),
        (lambda: pm.plot.iterates(problem, [1, 2, 3]), "start needs 2"),
        (lambda: pm.plot.iterates(infeasible), "no step"),
        (lambda: pm.plot.metric(problem, solver="auto"), "single steps"),
        (lambda: pm.plot.convergence(coupled), "coupled"),
        (lambda: pm.plot.convergence(infeasible), "infeasible"),
        (lambda: pm.plot.convergence(problem, ["newton"]), "no solver"),
        (lambda: pm.plot.prox(pm.norm1(x)), "scalar"),
        (lambda: pm.plot.path(problem), "problem.path"),
        (lambda: pm.plot.graph(x), "Problem"),
    ]:
        with pytest.raises(pm.ProxmodelError, match=words):
            draw()
    assert plt.get_fignums() == []


def test_matplotlib_is_needed_only_to_draw():
    program = """
import sys
sys.modules["matplotlib"] = None
import proxmodel as pm
from proxmodel.estimators import RegressorCV
from tests.problems import regression
try:
    pm.plot.prox(pm.abs(pm.Variable()))
except pm.ProxmodelError as error:
    print(error)
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "pip install matplotlib" in result.stdout, result.stderr


def test_the_validation_curve_has_its_error_bars_and_the_chosen_alpha():
    model = RegressorCV(alphas=[3.0, 1.0, 0.1, 0.0], rule="1se")
    with pytest.raises(pm.DataError, match="fitted"):
        pm.plot.validation(model)
    ax = pm.plot.validation(model.fit(*regression()))
    ax.figure.canvas.draw()
    line, _, (bars,) = ax.containers[0]
    np.testing.assert_array_equal(line.get_xydata().T, [model.alphas_, model.cv_losses_])
    heights = [top - bottom for (_, bottom), (_, top) in bars.get_segments()]
    np.testing.assert_allclose(heights, 2 * model.cv_standard_errors_)
    assert curve(ax, f"alpha_ = {model.alpha_:.3g}")[0, 0] == model.alpha_
