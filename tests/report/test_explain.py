"""`explain` tells the truth about the composite form, briefly, in text and in Markdown."""

import re

import numpy as np
import pytest

import proxmodel as pm
from proxmodel.canonicalize import Compiler
from proxmodel.report.explain import explain, problem_latex

rng = np.random.default_rng(0)
A, b = rng.normal(size=(20, 6)), rng.normal(size=20)


def report(objective, constraints=()):
    compiler = Compiler(objective, constraints)
    return explain(objective, compiler.constraints, compiler.compile())


def fit(x):
    return pm.sum_squares(A @ x - b)


def test_a_separable_model_shows_blocks_proxes_and_the_lemma():
    x = pm.Variable(6, name="x")
    shown = report(pm.Minimize(fit(x) + pm.norm1(x[:2])), [pm.simplex(x[2:5])])
    for words in (
        "f(x) + g(x)",
        "3 blocks that share no entry",
        "separability lemma",
        "ℓ1 norm on x[0:2]",
        "sign(vᵢ) max(|vᵢ| − λᵢ/uᵢ, 0)",
        "simplex on x[2:5]",
        "g does not involve x[5]",
        "working set",
    ):
        assert words in shown
    assert "coupled" not in shown
    assert repr(shown) == str(shown)
    assert max(map(len, str(shown).splitlines())) <= 100


def test_a_coupled_model_shows_the_overlap_the_reason_and_advice():
    x = pm.Variable(6, name="x")
    shown = report(pm.Minimize(fit(x) + pm.norm(x[:4]) + pm.norm(x[2:])))
    for words in ("x[2:4]", "h(Kx + c)", "no proved rule", "refuse", "disjoint or nested"):
        assert words in shown


def test_rewrites_and_a_tied_metric_are_shown():
    X = pm.Variable((3, 3), name="X")
    shown = report(pm.Maximize(-(pm.norm(X - 1, "fro") ** 2) - pm.normNuc(X)))
    for words in ("minimising its negative", "sum of squares", "share one value"):
        assert words in shown


def test_a_plain_contradiction_replaces_the_method():
    x = pm.Variable(6, name="x")
    shown = report(pm.Minimize(fit(x)), [x >= 1, pm.sum(x) == 1])
    assert "infeasible" in shown
    assert "solver=" not in shown


@pytest.mark.parametrize(
    "model",
    [
        lambda x: (fit(x), []),
        lambda x: (fit(x) + pm.norm1(x), [x <= 1]),
        lambda x: (fit(x) + pm.tv(x), []),
        lambda x: (pm.norm1(A @ x - b), []),
        lambda x: (pm.sum(x), [pm.norm(x) <= 1]),
        lambda x: (pm.sum(pm.square(pm.pos(pm.abs(A @ x - b) - 1))), [A[:2] @ x == 1]),
        lambda x: (0, [x >= 1]),
    ],
)
def test_the_method_named_is_the_one_that_runs(model):
    objective, constraints = model(pm.Variable(6))
    problem = pm.Problem(pm.Minimize(objective), constraints)
    shown = report(problem.objective, constraints)
    problem.solve()
    first = problem.solver_stats.extra_stats["methods"][0]
    assert ("works in rounds" in shown) == (first == "working set")
    assert first == "working set" or first in shown


def test_it_stays_short_for_many_groups():
    x = pm.Variable(30_000, name="x")
    shown = report(pm.Minimize(pm.sum_squares(x - 1) + pm.group_norm(x, 3)))
    assert "10,000 blocks of 3 entries" in shown
    assert len(str(shown).splitlines()) < 50


def test_it_stays_short_for_a_model_built_in_a_loop():
    x = pm.Variable(1002, name="x")
    norms = sum(pm.norm(x[i : i + 3]) for i in range(0, 1000, 2))
    shown = report(pm.Minimize(norms), [x[i] + x[i + 1] >= 1 for i in range(1000)])
    assert "994 more" in shown
    assert len(str(shown).splitlines()) < 100
    assert len(shown._repr_markdown_()) < 10_000


def test_names_cannot_become_markup():
    x = pm.Variable(6, name="<b>a_1</b> *$5* [c](d) }\\(")
    objective = pm.Minimize(fit(x) + pm.norm(x[:4]) + pm.norm(x[2:]))
    shown = report(objective, [x >= 0])
    assert x.name() in shown
    markdown = shown._repr_markdown_()
    assert "<b>" not in markdown
    pieces = re.split(r"(?<!\\)\$", markdown)
    prose = re.sub(r"\*\*\d\\\..*\*\*|</?span>", "", "".join(pieces[::2]))
    assert not set(prose) & set("<>*_[]\\")
    for latex in [*pieces[1::2], problem_latex(objective, [x >= 0])]:
        braces = re.sub(r"\\.", "", latex)
        assert braces.count("{") == braces.count("}")


def test_an_atom_that_is_divided_is_not_taken_for_one_of_its_parts():
    x = pm.Variable(6, name="x")
    shown = report(pm.Minimize(fit(x) + pm.elastic_net(x, 1, 0.5)))
    assert "elastic_net(x, 1, 0.5) is divided between f (sum of squares) and g (ℓ1 norm)" in shown
    assert "a part of elastic_net(x, 1, 0.5) sum of squares:" in shown
    assert "from: a part of elastic_net(x, 1, 0.5)" in shown
    assert "and h (ℓ1 norm)" in report(pm.Minimize(fit(x) + pm.elastic_net(A @ x, 1, 0.5)))
    assert "divided" not in report(pm.Minimize(fit(x) + pm.norm1(x) + pm.sum_squares(x)))


def test_a_mirrored_function_shows_its_sign():
    X = pm.Variable((3, 3), symmetric=True)
    problem = pm.Problem(pm.Minimize(pm.sum_squares(X - np.eye(3)) - pm.lambda_min(X)))
    assert "with a = -1 and c = 0" in " ".join(str(problem.explain()).split())


def test_newton_steps_on_pools_are_named_where_they_run():
    A, x = np.random.default_rng(0).normal(size=(8, 6)), pm.Variable(6)
    for penalty, has_pools in ((pm.tv(x), True), (pm.pnorm(x, 3), False)):
        problem = pm.Problem(pm.Minimize(pm.sum_squares(A @ x - 1) + penalty))
        assert ("pools of equal" in " ".join(str(problem.explain()).split())) == has_pools
