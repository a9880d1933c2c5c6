"""The generic tests that an atom joins by declaring `examples`, and the table in docs/atoms.md.

Run `python -m tests.atoms.test_atoms` to write that table again.
"""

from pathlib import Path

import cvxpy as cp
import networkx
import numpy as np
import pytest

import proxmodel as pm
from proxmodel.atoms.base import Atom
from proxmodel.canonicalize.lower import Layout
from proxmodel.canonicalize.parts import Part
from proxmodel.expressions.traverse import post_order

DOCS = Path(__file__).parents[2] / "docs"
VECTOR = np.array([0.9, -1.3, 0.4, 2.1, -0.2, -0.6])
FACTOR = np.random.default_rng(0).uniform(0.1, 1, (4, 4))
MATRIX = FACTOR @ FACTOR.T + np.eye(4)
pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy")


def subclasses(cls):
    return [found for child in cls.__subclasses__() for found in (child, *subclasses(child))]


ATOMS = sorted({c for c in subclasses(Atom) if vars(c).get("examples")}, key=lambda c: c.title)
each_example = pytest.mark.parametrize("text", [text for c in ATOMS for text in c.examples])


def build(m, text):
    x, X = m.Variable(6), m.Variable((4, 4))
    x.value, X.value = VECTOR, MATRIX
    return eval(text, vars(m) | {"x": x, "X": X, "networkx": networkx}), x, X


def translated(text):
    e, x, X = build(pm, text)
    twins = dict(zip((x, X), build(cp, "0")[1:], strict=True))
    for node in post_order([e]):
        if node not in twins:
            twins[node] = node.to_cvxpy(cp, [twins[arg] for arg in node.args])
    return twins[e], twins[x], twins[X]


def reference(text):
    """The example in CVXPY: by the same text, or by translation if the name is ours alone."""
    return build(cp, text) if hasattr(cp, text.partition("(")[0]) else translated(text)


def weights_for(e):
    return (1 if e.is_convex() else -1) * np.linspace(0.5, 2, e.size)


def lowered(text):
    e, x, X = build(pm, text)
    part = Part(summands=[(e, weights_for(e))])
    part.rewrite()
    return part.lower(Layout([x, X]))


POINT = np.concatenate([VECTOR, MATRIX.ravel()])


@each_example
def test_value_shape_curvature_and_sign(text):
    e, twin = build(pm, text)[0], reference(text)[0]
    assert (e.shape, e.curvature) == (twin.shape, twin.curvature)
    assert e.is_nonneg() >= twin.is_nonneg() and e.is_nonpos() >= twin.is_nonpos()
    for value in (twin.value, translated(text)[0].value, e.rebuild(e.args).value):
        np.testing.assert_allclose(e.value, np.reshape(value, e.shape), rtol=1e-9, atol=1e-12)
    assert str(e) and e.latex()


@each_example
def test_its_terms_add_up_to_its_value(text):
    e, part = build(pm, text)[0], lowered(text)
    total = part.constant + sum(t.function.value(t.argument(POINT)) for t in part.terms)
    total += 0.0 if part.linear is None else part.linear @ POINT
    assert total == pytest.approx(weights_for(e) @ np.ravel(e.value))


@each_example
def test_derivatives_prox_and_conjugate(text):
    rng = np.random.default_rng(1)
    for term in lowered(text).terms:
        function, z = term.function, term.argument(POINT)
        assert function.is_smooth or function.has_prox
        if function.is_smooth:
            d = 1e-6 * rng.normal(size=len(z))
            slope = (function.value(z + d) - function.value(z - d)) / 2
            assert function.gradient(z) @ d == pytest.approx(slope, rel=1e-5)
            change = (function.gradient(z + d) - function.gradient(z - d)) / 2
            np.testing.assert_allclose(function.hessian(z).apply(d), change, atol=1e-11)
        if function.has_prox:
            u = np.exp(rng.normal(size=len(z)))
            u = u if function.ties is None else u[function.ties]
            v = z + rng.normal(size=len(z))
            p = function.prox(v, u)
            s = u * (v - p)
            # p is the prox if and only if s is a subgradient at p.
            for width in np.repeat([1e-3, 0.1, 3], 10):
                q = function.prox(v + width * rng.normal(size=len(z)), u)
                assert function.value(q) >= function.value(p) + s @ (q - p) - 1e-9
            # Moreau's decomposition v = p + s/u holds with equality in Fenchel's inequality.
            if np.isfinite(conjugate := function.conjugate(s)):
                assert function.value(p) + conjugate == pytest.approx(s @ p, abs=1e-7)


@each_example
@pytest.mark.parametrize("as_constraint", [False, True])
def test_a_model_with_it_reaches_cvxpys_optimum(text, as_constraint):
    values = []
    for m, (e, x, X) in ((pm, build(pm, text)), (cp, reference(text))):
        distance = m.sum_squares(x - 3 * VECTOR[::-1]) + m.sum_squares(X - 3 * FACTOR + 1)
        sign = 1 if e.is_convex() else -1
        if as_constraint:
            t = m.Variable()
            problem = m.Problem(m.Minimize(distance + 2 * t), [sign * e <= t])
        else:
            problem = m.Problem(m.Minimize(distance + sign * m.sum(e)))
        values.append(problem.solve(**({} if m is pm else {"solver": "CLARABEL"})))
    assert values[0] == pytest.approx(values[1], rel=3e-6)


def row(cls):
    text = cls.examples[0]
    functions = [t.function for t in lowered(text).terms if not t.function.is_indicator]
    smooth, proxes = all(f.is_smooth for f in functions), [f for f in functions if f.has_prox]
    main = next((f for f in proxes if not f.is_smooth), proxes[0] if proxes else None)
    cells = [
        ", ".join(f"`{example}`" for example in cls.examples),
        cls.formula.text,
        build(pm, text)[0].curvature.lower(),
        "smooth" if smooth else "prox",
        main.prox_formula.text if main else "none",
        "" if not main else "one value an entry" if main.ties is None else "one value a block",
    ]
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def page():
    before, heading, rest = (DOCS / "atoms.md").read_text().partition("|---" * 6 + "|\n")
    return before + heading + "\n".join(map(row, ATOMS)) + "\n" + rest[rest.index("\n## ") :]


def test_the_table_of_atoms_is_true():
    assert (DOCS / "atoms.md").read_text() == page(), "run python -m tests.atoms.test_atoms"


def test_every_exported_function_is_on_that_page():
    text = (DOCS / "atoms.md").read_text()
    names = [name for name in pm.__all__ if name[0].islower() and name not in ("prox", "plot")]
    ours = [n for n in names if getattr(pm, n).__module__.split(".")[1] in ("atoms", "expressions")]
    assert [name for name in ours if f"`{name}" not in text] == []


def test_the_page_on_adding_an_atom_runs():
    names = {}
    for block in (DOCS / "adding-an-atom.md").read_text().split("```python\n")[1:]:
        exec(block.partition("```")[0], names)
    assert names["problem"].status == "optimal"
    x = pm.Variable(6)
    pm.Problem(pm.Minimize(pm.sum(names["softminus"](x)) + 0.25 * pm.sum(x))).solve()
    np.testing.assert_allclose(x.value, np.log(3), rtol=1e-3)
    names["softminus"].examples = ()


class Squares(pm.SmoothAtom):
    def value(self, z):
        return np.sum(z * z) + z.sum() ** 2

    def gradient(self, z):
        return 2 * z + 2 * z.sum()


class Length(pm.ProxAtom):
    def value(self, z):
        return np.linalg.norm(z)

    def prox(self, v, metric):
        return v * max(0, 1 - 1 / (metric * np.linalg.norm(v) + 1e-300))


@pytest.mark.parametrize("coupled", [False, True])
def test_users_atoms_agree_with_the_built_in_ones(coupled):
    x = pm.Variable(6)
    z, r = pm.diff(x) if coupled else x, x - 3 * VECTOR
    ours = pm.Problem(pm.Minimize(2 * Squares()(r) + 3 * Length()(z))).solve()
    built_in = 2 * (pm.sum_squares(r) + pm.sum(r) ** 2) + 3 * pm.norm(z)
    assert ours == pytest.approx(pm.Problem(pm.Minimize(built_in)).solve(), rel=2e-6)


@pytest.mark.parametrize(
    ("base", "method", "wrong", "message"),
    [
        (Squares, "gradient", lambda self, z: 2 * z, "gradient is wrong"),
        (Squares, "value", lambda self, z: z * z, "returned shape"),
        (Length, "value", lambda self, z: -np.linalg.norm(z), "not convex"),
        (Length, "prox", lambda self, v, metric: Length().prox(v, 1.0), "prox is wrong"),
    ],
)
def test_check_atom_finds_mistakes(base, method, wrong, message):
    pm.check_atom(base(), (2, 3))
    with pytest.raises(pm.ProxmodelError, match=message):
        pm.check_atom(type("Mistaken", (base,), {method: wrong})())


def test_indicators_serve_in_the_objective_and_as_constraints():
    W, a, b = pm.Variable((2, 2)), pm.Variable(2), pm.Variable(2)
    sets = [
        pm.simplex(W, 2, axis=1),
        pm.consensus([a, b]),
        pm.box(a, None, [np.inf, 1]),
        pm.nonneg(b),
    ]
    loss = (
        pm.sum_squares(W - [[5, 0], [1, 2]])
        + pm.sum_squares(a - [1, 5])
        + pm.sum_squares(b - [-3, 0])
    )
    for problem in (pm.Problem(pm.Minimize(loss + sum(sets))), pm.Problem(pm.Minimize(loss), sets)):
        assert problem.solve() == pytest.approx(9.5 + 17 + 10)
        assert problem.canonicalize().is_separable
    np.testing.assert_allclose(sets[0].dual_value[1], [6, 1], rtol=1e-5)
    W.value = np.ones((2, 2)) + 1e-3
    assert (sets[0].value, sets[1].value) == (np.inf, 0)


def test_groups_may_be_a_size_labels_or_lists():
    x = build(pm, "x")[0]
    expected = np.linalg.norm(VECTOR.reshape(3, 2), axis=1) @ [1, 2, 3]
    for groups in (2, [4, 4, 7, 7, 9, 9], list("aabbcc"), [[0, 1], [3, 2], range(4, 6)]):
        assert pm.group_norm(x, groups, [1, 2, 3]).value == pytest.approx(expected)


if __name__ == "__main__":
    (DOCS / "atoms.md").write_text(page())
