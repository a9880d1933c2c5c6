"""The interactive figure holds the solver's own states, in a page that stands alone."""

import html
import json
import re

import numpy as np
import pytest

import proxmodel as pm

Q, START = np.array([[1.0, 0.5], [0.5, 8.0]]), [5.0, 0.0]


def model(name="x"):
    x = pm.Variable(2, name=name)
    return pm.Problem(pm.Minimize(pm.quadratic(x, Q, [-1, -1]) + 0.5 * pm.norm1(x))), x


def saved(figure, folder):
    figure.save(folder / "steps.html")
    page = (folder / "steps.html").read_text("utf-8")
    return page, json.loads(re.search(r'application/json">(.*?)</script>', page)[1])


def points(path, view, record):
    pixels = np.array(re.findall(r"(-?[\d.]+),(-?[\d.]+)", path), float)
    return view["centre"] + (pixels - np.divide(record["pixels"], 2)) * [1, -1] * view["pixel"]


def test_it_holds_the_states_of_each_solver_and_mu(tmp_path):
    problem, x = model()
    figure = pm.plot.stepper(problem, START, solvers=["dbb", "fista"], mu=[1e-6, 100])
    assert x.value is None and problem.status is None
    runs = saved(figure, tmp_path)[1]["runs"]
    choices = [(run["solver"], run["mu"]) for run in runs]
    assert choices == [("DBB", 1e-6), ("DBB", 100), ("FISTA", None)]
    assert runs[0]["steps"] != runs[1]["steps"]
    for run in runs:
        x.value, options = START, {"mu": run["mu"]} if run["mu"] else {}
        states = list(problem.iterate(run["solver"].lower(), tol=1e-9, **options))
        for step, state in zip(run["steps"], states[:30], strict=True):
            for field in ("previous", "gradient", "gradient_step", "x", "metric", "objective"):
                assert np.allclose(step[field], getattr(state, field))
            assert np.allclose(step["bb"] or np.nan, [state.bb1, state.bb2], equal_nan=True)


def test_the_contours_are_level_and_the_domain_is_the_constraint(tmp_path):
    x = pm.Variable(2)
    problem = pm.Problem(pm.Maximize(-pm.sum_squares(x - [3, 1])), [pm.norm(x) <= 1])
    record = saved(pm.plot.stepper(problem, [-1, 0], solvers="pg"), tmp_path)[1]
    assert np.isclose(record["best"], -((10**0.5 - 1) ** 2))
    view = record["views"][0]
    assert np.allclose(np.hypot(*points(view["domain"], view, record).T), 1, atol=0.01)
    lines = view["contours"].split("M")[1:]
    assert len(lines) >= 10
    for line in lines:
        assert np.ptp(np.hypot(*(points(line, view, record) - [3, 1]).T)) < 0.02


def test_the_page_loads_nothing_and_names_stay_text(tmp_path):
    name = '</script><b>"RECORD'
    figure = pm.plot.stepper(model(name)[0], START, solvers="bb")
    page, record = saved(figure, tmp_path)
    assert record["names"][0] == f"{name}[0]" and "<b>" not in page
    assert not re.search(r"https?:|src=|href=|@import", page)
    assert html.unescape(re.search(r'srcdoc="([^"]*)"', figure._repr_html_())[1]) == page


def test_bad_input_is_named():
    problem, x = model()
    with pytest.raises(pm.ShapeError, match="exactly 2 unknowns"):
        pm.plot.stepper(pm.Problem(pm.Minimize(pm.sum_squares(pm.Variable(3)))))
    with pytest.raises(pm.UnsupportedError, match="coupled terms"):
        pm.plot.stepper(pm.Problem(pm.Minimize(pm.sum_squares(x - 1) + pm.norm1(Q @ x))))
    with pytest.raises(pm.UnsupportedError, match="single steps"):
        pm.plot.stepper(problem, solvers="auto")
    with pytest.raises(pm.DataError, match="one mu"):
        pm.plot.stepper(problem, mu=[])
    with pytest.raises(pm.DataError, match="mu"):
        pm.plot.stepper(problem, mu=-1)
