"""The generic tests that an atom joins by declaring `examples`, and the table in docs/atoms.md.

Run `python -m tests.atoms.test_atoms` to write that table again.
"""

from pathlib import Path

import cvxpy as cp
import networkx
import numpy as np
import pytest
from scipy.optimize import brentq

import proxmodel as pm
from proxmodel.atoms.base import Atom
from proxmodel.canonicalize.lower import Layout
from proxmodel.canonicalize.parts import Part
from proxmodel.expressions.traverse import post_order

DOCS = Path(__file__).parents[2] / "docs"
VECTOR = np.array([0.9, -1.3, 0.4, 2.1, -0.2, -0.6])
FACTOR = np.random.default_rng(0).uniform(0.1, 1, (4, 4))
MATRIX = FACTOR @ FACTOR.T + np.eye(4)
pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy", "ignore:.*CPP backend")


def subclasses(cls):
    return [found for child in cls.__subclasses__() for found in (child, *subclasses(child))]


ATOMS = sorted(
    {c for c in subclasses(Atom) if vars(c).get("examples") and "proxmodel." in c.__module__},
    key=lambda c: c.title,
)
EXAMPLES = [text for c in ATOMS for text in c.examples]
each_example = pytest.mark.parametrize("text", EXAMPLES)


def build(m, text):
    """The example in the library m, and the variables x, X, S and s."""
    variables = {
        "x": m.Variable(6, value=VECTOR),
        "X": m.Variable((4, 4), value=MATRIX),
        "S": m.Variable((3, 3), symmetric=True, value=MATRIX[:3, :3]),
        "s": m.Variable(nonneg=True, value=0.7),
    }
    others = {"z": m.Variable(3), "networkx": networkx, "np": np}
    return eval(text, vars(m) | others | variables), *variables.values()


def translated(text):
    e, *variables = build(pm, text)
    twins = dict(zip(variables, build(cp, "0")[1:], strict=True))
    for node in post_order([e]):
        if node not in twins:
            twins[node] = node.to_cvxpy(cp, [twins[arg] for arg in node.args])
    return twins[e], *[twins[variable] for variable in variables]


def is_cvxpys(text):
    return callable(getattr(cp, text.partition("(")[0], None))


def reference(text):
    """The example in CVXPY: by the same text, or by translation if the name is ours alone."""
    return build(cp, text) if is_cvxpys(text) else translated(text)


def weights_for(e):
    return (1 if e.is_convex() else -1) * np.linspace(0.5, 2, e.size)


def lowered(text):
    """Its terms and the point of the variables' values; None if it needs new variables."""
    e, *variables = build(pm, text)
    part = Part(summands=[(e, weights_for(e))])
    part.rewrite()
    if part.rewriter.auxiliaries:
        return None
    stored = [v.reader(0, v.stored_size).rmatvec(np.ravel(v.value)) for v in variables]
    return part.lower(Layout(variables)), np.concatenate(stored)


each_function = pytest.mark.parametrize("text", [text for text in EXAMPLES if lowered(text)])


@each_example
def test_value_shape_curvature_and_sign(text):
    e, twin = build(pm, text)[0], reference(text)[0]
    assert (e.shape, e.curvature) == (twin.shape, twin.curvature)
    assert e.is_nonneg() >= twin.is_nonneg() and e.is_nonpos() >= twin.is_nonpos()
    rtol = 1e-6 if "z" in text.partition("(")[2] else 1e-9  # then the value comes from a solve
    for value in (twin.value, translated(text)[0].value, e.rebuild(e.args).value):
        np.testing.assert_allclose(e.value, np.reshape(value, e.shape), rtol=rtol, atol=1e-12)
    assert str(e) and e.latex()


@each_function
def test_its_terms_add_up_to_its_value(text):
    e, (part, point) = build(pm, text)[0], lowered(text)
    total = part.constant + sum(t.function.value(t.argument(point)) for t in part.terms)
    total += 0.0 if part.linear is None else part.linear @ point
    assert total == pytest.approx(weights_for(e) @ np.ravel(e.value))


@each_function
def test_derivatives_prox_and_conjugate(text):
    rng, (part, point) = np.random.default_rng(1), lowered(text)
    for term in part.terms:
        function, z = term.function, term.argument(point)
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


def model(m, e, x, X, S, s, as_constraint):
    targets = {x: 3 * VECTOR[::-1], X: 3 * FACTOR - 1, S: MATRIX[1:, 1:] - 2, s: 1.5}
    distance = sum(m.sum_squares(v - targets[v]) for v in e.variables() if v in targets)
    for variable in targets:
        variable.value = None
    sign = 1 if e.is_convex() else -1
    if as_constraint:
        t = m.Variable()
        return m.Problem(m.Minimize(distance + 2 * t), [sign * e <= t])
    if type(e).__name__ == "PartialProblem":  # CVXPY fails on one beside a quadratic term
        t = m.Variable()
        return m.Problem(m.Minimize(distance + t), [sign * e <= t])
    return m.Problem(m.Minimize(distance + sign * m.sum(e)))


@each_example
@pytest.mark.parametrize("as_constraint", [False, True])
def test_a_model_with_it_reaches_cvxpys_optimum(text, as_constraint):
    # The reference is SCS, because our own answer may come from Clarabel.
    theirs = model(cp, *reference(text), as_constraint)
    theirs.solve(solver="SCS", eps=1e-9)
    expected = pytest.approx(theirs.solution.opt_val, rel=3e-6)
    ours = model(pm, *build(pm, text), as_constraint)
    assert (ours.solve(), ours.status) == (expected, "optimal")
    if is_cvxpys(text) and not as_constraint:
        pm.register_cvxpy()
        assert (theirs.solve(method="proxmodel", warm_start=False), theirs.status) == (
            expected,
            "optimal",
        )


def reads_its_argument(term, e):
    """Whether the term's function takes the entries of the atom's arguments as they are."""
    point, given = lowered(e)[1], build(pm, e)[0].args
    entries = np.concatenate([np.ravel(arg.value) for arg in given if not arg.constant])
    return term.function.size == len(entries) and np.allclose(term.argument(point), entries)


def row(cls):
    text = cls.examples[0]
    part = (lowered(text) or [None])[0]
    terms = [t for t in part.terms if not t.function.is_indicator] if part else []
    role = "smooth" if all(t.function.is_smooth for t in terms) else "prox"
    # The function's prox is the atom's only if nothing stands between them.
    is_own = len(terms) == 1 and part.linear is None and terms[0].function.has_prox
    is_own = is_own and reads_its_argument(terms[0], text)
    prox = cls.prox_text or (terms[0].function.prox_formula.text if is_own else "none")
    is_tied = any(t.function.ties is not None for t in terms)
    cells = [
        ", ".join(f"`{example}`" for example in cls.examples),
        cls.formula.text,
        build(pm, text)[0].curvature.lower(),
        "coupled" if not terms or (role, prox) == ("prox", "none") else role,
        prox,
        "" if prox == "none" else "one value a block" if is_tied else "one value an entry",
    ]
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def level(equation):
    return brentq(equation, -50, 50, xtol=1e-14)


def raised(v, u, k, most):
    """clip(ν, v, v + most/u), with ν such that Σ u(z − v) = k."""
    nu = level(lambda nu: u @ (np.clip(nu, v, v + most / u) - v) - k)
    return np.clip(nu, v, v + most / u)


# The formulas that atoms state for themselves, with the weight 1.
STATED = {
    "cvar(x, 0.6)": lambda v, u: -raised(-v, u, 1, 1 / 2.4),
    "elastic_net(x, 0.5, 2)": lambda v, u: np.sign(v) * np.maximum(u * abs(v) - 0.5, 0) / (u + 4),
    "log1p(x)": lambda v, u: (v - 1 + np.sqrt((v + 1) ** 2 + 4 / u)) / 2,
    "maximum(x, 0.2)": lambda v, u: np.minimum(v, np.maximum(v - 1 / u, 0.2)),
    "min(x)": lambda v, u: raised(v, u, 1, 2),
    "minimum(x, 0.2)": lambda v, u: np.maximum(v, np.minimum(v + 1 / u, 0.2)),
    "neg(x)": lambda v, u: np.maximum(v, np.minimum(v + 1 / u, 0)),
    "pos(x)": lambda v, u: np.minimum(v, np.maximum(v - 1 / u, 0)),
    "scalene(x, 0.3, 0.7)": lambda v, u: v - np.clip(v, -0.7 / u, 0.3 / u),
    "sum_smallest(x, 2)": lambda v, u: raised(v, u, 2, 1),
    "lambda_min(diag(x))": lambda v, u: raised(v, u, 1, 2),
    "lambda_sum_smallest(diag(x), 2)": lambda v, u: raised(v, u, 2, 1),
}


@pytest.mark.parametrize("text", STATED)
def test_the_proxes_that_atoms_state_are_true(text):
    (e, x, *_), u = build(pm, text), np.linspace(0.4, 2, 6)
    cost = (1 if e.is_convex() else -1) * pm.sum(e) + u @ pm.square(x - VECTOR) / 2
    pm.Problem(pm.Minimize(cost)).solve(tol=1e-9)
    np.testing.assert_allclose(x.value, STATED[text](VECTOR, u), atol=1e-4)


def page():
    before, heading, rest = (DOCS / "atoms.md").read_text().partition("|---" * 6 + "|\n")
    return before + heading + "\n".join(map(row, ATOMS)) + "\n" + rest[rest.index("\n## ") :]


def test_the_table_of_atoms_is_true():
    assert (DOCS / "atoms.md").read_text() == page(), "run python -m tests.atoms.test_atoms"


def test_every_exported_function_is_on_that_page():
    text = (DOCS / "atoms.md").read_text() + (DOCS / "expressions.md").read_text()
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
