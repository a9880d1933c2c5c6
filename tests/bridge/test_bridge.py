"""Models cross the bridge in both directions with their values, optima, duals and routes."""

import gc
import pickle
import re
import sys
import weakref

import cvxpy as cp
import networkx
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import proxmodel as pm
from proxmodel import cvxpy_method
from proxmodel.bridge.export import to_cvxpy
from proxmodel.bridge.rules import RULES
from proxmodel.bridge.translation import _kind
from proxmodel.cvxpy_method import from_cvxpy, register_cvxpy
from proxmodel.expressions.traverse import post_order
from tests.atoms.test_atoms import ATOMS, FACTOR, MATRIX, VECTOR

pytestmark = pytest.mark.filterwarnings(
    "ignore:::cvxpy", "ignore:.*backend", "ignore:.*DPP", "ignore:conv is"
)
register_cvxpy()

RNG = np.random.default_rng(7)
A, B, CUBE = RNG.normal(size=(9, 6)), RNG.normal(size=9), RNG.normal(size=(2, 3, 2))
SHARED = """
    x + 2; 3 - x / 2; X + x[:4]; X + X[:1]; X[:, :1] + X[:1]; multiply(X, FACTOR[0]); X / FACTOR
    A @ x; X @ FACTOR; B @ A @ x; sp.csr_array(A) @ x; x[::-2]; x[[0, 0, 5]]; x[VECTOR > 0]
    X[1]; X[-1, 2]; X[[0, 1], [3, 2]]; X[1:, [0, 2]]; x[None]; T[1, :, ::-1]; X.T
    transpose(T, (1, 0, 2)); reshape(x, (2, 3), 'F'); reshape(X, (2, 8), 'C'); vec(T, 'F')
    hstack([x, 1, X[0]]); hstack([X, X]); vstack([X, x[:4]]); concatenate([X, X], 1)
    concatenate([X, x], None); stack([x, -x], 1); bmat([[X, X], [FACTOR, X]]); squeeze(X[:1])
    diag(x); diag(x, -1); diag(X, 1); upper_tri(X).sum(); trace(X); trace(FACTOR @ X); sum(X, 0)
    sum(T, (0, 2), True); mean(X, 1); cumsum(x); cumsum(X, 1); diff(X, 2, 1); vdot(FACTOR, X)
    convolve(B, x); kron(A[:2, :3], X); outer(B, x); broadcast_to(x, (3, 6)); norm(X, 1)
    norm(X, 'inf'); norm(X, 2); norm(X, 'nuc'); norm(X, 2, 1, True); norm(x, 2, 0); norm(x[0])
    max(T, 1); min(T, (0, 1), True); sum_squares(X, 1, True); log_sum_exp(X, 0, True)
    maximum(X, x[:4]); minimum(x, 0); power(X, -0.5); power(x, 1); square(norm(x)); x[0] ** 4
    quad_form(x[:4], psd_wrap(MATRIX)); quad_form(X[:, :1], MATRIX); exp(abs(x)); sqrt(sqrt(X))
"""
ONLY_OURS = """
    x[..., None]; concatenate([X, X], -1); stack([X, X], -1); vstack([x[0], x[1]]); X[..., 0]
    norm(T, 2, 1); norm(X, 1, -1, True); norm_inf(T, (0, 2)); norm_inf(X, 0, True)
    sum_largest(T, 2, 1); sum_smallest(X, 2, -1); log_sum_exp(T, 2); sum_squares(T, 1)
    quad_over_lin(T, X[0, 0], 0); power(X, np.pi); power(X, 1e-4); rel_entr(X, X[0])
    kl_div(X[:, :1], X[:1]); x * VECTOR; scalene(x, VECTOR**2, 0.5); convolve(x, B); x @ x
    kron(X, A[:2, :3]); aslinearoperator(A) @ x; quad_form(x[:4], np.triu(MATRIX) + 3 * np.eye(4))
    quad_form(x[:4], sp.csr_array(MATRIX)); cumsum(T, 1); cumsum(X, None); maximum(T, x[:2], 0)
    group_norm(X, np.arange(16).reshape(4, 4) % 3); square(log_sum_exp(abs(x))); 2 ** x
"""
ONLY_THEIRS = """
    conj(x); conv(B, x); symmetric_wrap(X); hermitian_wrap(X); skew_symmetric_wrap(X)
    quad_form(x[:4], wraps.nsd_wrap(-MATRIX)); square(wraps.nonneg_wrap(exp(x) - 0.1))
    square(wraps.nonpos_wrap(0.1 - exp(x))); ptp(x); std(x); var(x); cvar(x, 0.6)
    power(X, 1.5, approx=False); x + X[:1, :1]; x[:4] + X[:, :1]; geo_mean(B**2) * x
    real(conj(x + 1j) * 2j); imag((1 + 2j) * X)
    vec_to_upper_tri(x); swapaxes(T, 0, 1); pnorm(x, 2, approx=False)
"""


def listed(block):
    return [text.strip() for line in block.splitlines() for text in line.split(";") if text.strip()]


# The examples with other variables cross the bridge in tests/atoms.
EXAMPLES = [t for atom in ATOMS for t in atom.examples if not re.search(r"\b[sSz]\b", t)]
EXPORTED = EXAMPLES + listed(SHARED) + listed(ONLY_OURS)
IMPORTED = [text for text in EXAMPLES if hasattr(cp, text.partition("(")[0])]
IMPORTED += listed(SHARED) + listed(ONLY_THEIRS)


AFFINE_RULES = ("proxmodel.bridge", "proxmodel.expressions")


def model(m, text):
    """A proximal problem of the expression, whose variables hold a point of its domain."""
    points = {"x": VECTOR, "X": MATRIX, "T": CUBE}
    names = {k: m.Variable(v.shape, name=k, value=v) for k, v in points.items() if k in text}
    more = {"networkx": networkx, "wraps": cp.atoms.affine.wraps}
    more |= {"sp": sp, "aslinearoperator": aslinearoperator}
    e = eval(text, globals() | vars(m) | more | names)
    weights = (1 if e.is_convex() else -1) * np.linspace(0.5, 2, e.size).reshape(e.shape)
    distance = sum(m.sum_squares(v - 2 * np.flip(points[k])) for k, v in names.items())
    return m.Problem(m.Minimize(m.sum(m.multiply(weights, e)) + distance))


@pytest.mark.parametrize("text", EXPORTED)
def test_every_operation_is_exported(text):
    ours = model(pm, text)
    theirs = to_cvxpy(ours)
    for name, twin in theirs.var_dict.items():
        twin.value = ours.var_dict[name].value
    assert theirs.objective.value == pytest.approx(ours.objective.value, rel=1e-12)
    for twin in theirs.variables():
        twin.value = None  # CVXPY cannot compile sum_largest of a value for a fractional k
    assert theirs.solve(solver="CLARABEL") == pytest.approx(ours.solve(), rel=2e-6)


@pytest.mark.parametrize("text", IMPORTED)
def test_every_operation_is_imported(text):
    theirs = model(cp, text)
    assert from_cvxpy(theirs).objective.value == pytest.approx(theirs.objective.value, rel=1e-12)
    for variable in theirs.variables():
        variable.value = None
    best = theirs.solve(solver="CLARABEL")
    assert theirs.solve(method="proxmodel", warm_start=False) == pytest.approx(best, rel=2e-6)
    assert (theirs.status, theirs.objective.value) == ("optimal", pytest.approx(best, rel=2e-6))


def test_the_cases_above_use_every_affine_rule():
    roots = [model(cp, text).objective.expr for text in IMPORTED]
    unused = RULES.keys() - {_kind(node) for node in post_order(roots)}
    homes = {name: RULES[name].__module__ for name in unused}
    assert not [name for name in unused if homes[name].startswith(AFFINE_RULES)]


@pytest.mark.parametrize(
    "text",
    listed("""
    tv(x) + norm1(x); norm1(diff(x)); sum(pos(x - 1)) + 2 * sum(neg(x)); sum(scalene(x, 1, 2))
    sum(scalene(A @ x - B, 0.2, 0.8)); mixed_norm(X, 2, 1); sum(norm(vstack([x[:3], x[3:]]), 2, 0))
    sum_squares(neg(A @ x)); sum(huber(neg(A @ x - 1))); square(norm(X - 1, 'fro')); tv(X)
    sum(square(pos(1 - A @ x))); norm(hstack([norm(x[:2]), norm(x[2:])])); max(abs(x) / 2)
    sum(log_sum_exp(vstack([np.zeros(9), A @ x]), 0)); -lambda_min(X); sum_largest(abs(x), 2)
    sum(maximum(2 * x, 1)) - sum(minimum(x, 0.5)); mean(abs(x - x[0])); norm(hstack([x, 1]))
    sum(kl_div(X, 2)); sum(power(abs(A @ x), 1.5)); sum(abs(-2 * x + 1)); quad_over_lin(A @ x, 3)
    """),
)
def test_an_imported_model_takes_the_native_route(text):
    native, imported = (p.canonicalize() for p in (model(pm, text), from_cvxpy(model(cp, text))))
    assert imported.size == native.size
    for part in ("smooth", "blocks", "coupled"):
        kinds = [[type(t.function) for t in getattr(f, part)] for f in (native, imported)]
        assert kinds[0] == kinds[1]


def constrained(m, direction=1):
    x, S = m.Variable(6, name="x"), m.Variable((4, 4), name="S", symmetric=True)
    cost = m.sum_squares(A @ x - 9 * B) + m.sum_squares(S - MATRIX + 2 * np.eye(4))
    constraints = [x >= -0.5, m.sum(x) == 1, m.norm(x[:3]) <= 0.6, S >> 0, S[0, 1] == 0.2]
    return m.Problem(m.Minimize(cost) if direction > 0 else m.Maximize(-cost), constraints)


def assert_same_solution(a, b):
    assert (a.status, a.value) == (b.status, pytest.approx(b.value, rel=1e-6))
    for name, variable in a.var_dict.items():
        np.testing.assert_allclose(variable.value, b.var_dict[name].value, atol=2e-3)
    for p, q in zip(a.constraints, b.constraints, strict=True):
        duals = [d if isinstance(d, list) else [d] for d in (p.dual_value, q.dual_value)]
        for first, second in zip(*duals, strict=True):
            np.testing.assert_allclose(np.ravel(first), np.ravel(second), rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("direction", [1, -1])
def test_values_and_duals_cross_both_ways(direction):
    reference, theirs, ours = (constrained(m, direction) for m in (cp, cp, pm))
    exported, imported = to_cvxpy(ours), from_cvxpy(theirs)
    reference.solve(solver="CLARABEL")
    exported.solve(solver="CLARABEL")
    imported.solve()
    assert theirs.var_dict["x"].value is None and ours.var_dict["x"].value is None
    assert theirs.solve(method="proxmodel") == theirs.value == theirs.solution.opt_val
    for problem in (theirs, exported, imported):
        assert_same_solution(problem, reference)
    assert theirs.constraints[3].dual_value.shape == (4, 4)
    stats = theirs.solver_stats
    assert stats.solver_name == "proxmodel" and stats.num_iters == stats.extra_stats.num_iters > 0
    assert pickle.loads(pickle.dumps(theirs)).solve(method="proxmodel") == pytest.approx(
        reference.value
    )


@pytest.mark.parametrize(
    "limit",
    [
        lambda x: cp.NonNeg(x - 0.1),
        lambda x: cp.Zero(x[:2] - 1),
        lambda x: cp.SOC(x[0], x[1:]),
        lambda x: cp.SOC(-100 * x[0] - 50, x[1:3]),
        lambda x: cp.SOC(x[:2], cp.reshape(x[2:], (2, 2), "C"), axis=1),
        lambda x: cp.SOC(x[:2], cp.reshape(x[2:], (2, 2), "C"), axis=0),
    ],
)
def test_cone_constraints(limit):
    problems = []
    for options in ({"solver": "CLARABEL"}, {"method": "proxmodel"}):
        x = cp.Variable(6, name="x")
        problems.append(cp.Problem(cp.Minimize(cp.sum_squares(x - VECTOR)), [limit(x)]))
        problems[-1].solve(**options)
    assert_same_solution(*problems)


def test_indicators_cross_both_ways():
    x, y = pm.Variable(6), pm.Variable(6)
    fit = pm.sum_squares(A @ x - B) + pm.sum_squares(y - VECTOR)
    ours = pm.Problem(
        pm.Minimize(fit + pm.simplex(x) + 2 * pm.consensus([x[:2], y[:2]])),
        [pm.box(y, -np.inf, [1, 1, np.inf, 1, 1, 1]), pm.nonneg(y[4:])],
    )
    assert to_cvxpy(ours).solve(solver="CLARABEL") == pytest.approx(ours.solve(), rel=1e-6)

    z = cp.Variable(6)
    inside = z >= 0
    cost = cp.sum_squares(z - VECTOR) + cp.transforms.indicator([inside])
    theirs = cp.Problem(cp.Minimize(cost), [z <= 5])
    theirs.solve(method="proxmodel")
    np.testing.assert_allclose(inside.dual_value, 2 * np.maximum(-VECTOR, 0), atol=1e-6)


@pytest.mark.parametrize(
    "attributes",
    [
        {"nonneg": True},
        {"nonpos": True},
        {"pos": True},
        {"symmetric": True},
        {"PSD": True},
        {"NSD": True},
        {"bounds": [None, 0.1]},
        {"bounds": [-FACTOR, np.where(FACTOR > 0.5, np.inf, 0.0)]},
        {"nonneg": True, "bounds": [-1, 0.2]},
        {"nonneg": True, "PSD": True},
    ],
    ids=lambda attributes: "+".join(attributes),
)
def test_attributes_cross_both_ways(attributes):
    ours, theirs = (
        m.Problem(m.Minimize(m.sum_squares(m.Variable((4, 4), **attributes) - A[:4, :4])))
        for m in (pm, cp)
    )
    best = pytest.approx(theirs.solve(solver="CLARABEL"), rel=1e-6)
    assert to_cvxpy(ours).solve(solver="CLARABEL") == best
    assert theirs.solve(method="proxmodel") == best


def test_export_keeps_signs_and_attributes_that_cvxpy_would_lose():
    floor = pm.Parameter(nonneg=True, value=0.5, name="floor")
    x, S = pm.Variable(6, bounds=[floor, None]), pm.Variable((4, 4), symmetric=True, PSD=True)
    cost = pm.sum(pm.square(x + pm.exp(x))) + pm.sum_squares(S + MATRIX)
    ours = pm.Problem(pm.Minimize(cost))
    theirs = to_cvxpy(ours)
    for value in (0.5, 1.5):
        floor.value = theirs.param_dict["floor"].value = value
        assert theirs.solve(solver="CLARABEL") == pytest.approx(ours.solve(), rel=1e-6)


def parametric(m):
    reach = m.Parameter(name="reach", nonneg=True, value=1.0)
    x = m.Variable(6, name="x", bounds=[-reach, 9])
    data, target = m.Parameter((9, 6), "data", A), m.Parameter(9, "target", B)
    weight, M = m.Parameter(name="weight", nonneg=True, value=1.0), m.Parameter(nonneg=True)
    M.value, P = 0.5, m.Parameter((4, 4), "P", MATRIX, PSD=True)
    cost = m.sum(m.huber(data @ x - target, M)) + weight * m.norm1(x) + m.quad_form(x[:4], P)
    return m.Problem(m.Minimize(cost), [m.sum(x) <= reach])


CHANGES = [("weight", 0.1), ("target", -3 * B), ("reach", 0.05), ("data", A**2), ("P", np.eye(4))]


def test_parameters_cross_both_ways_and_reuse_the_translation(monkeypatch):
    reference, theirs, ours = parametric(cp), parametric(cp), parametric(pm)
    exported, imported = to_cvxpy(ours), from_cvxpy(theirs)
    theirs.solve(method="proxmodel")
    kept = cvxpy_method._translated[theirs].problem
    monkeypatch.setattr(cvxpy_method, "Translation", None)
    for name, value in CHANGES:
        for problem in (reference, theirs, exported, imported):
            problem.param_dict[name].value = value
        before = {key: p.version for key, p in kept.param_dict.items()}
        best = pytest.approx(reference.solve(solver="CLARABEL"), rel=1e-6)
        assert theirs.solve(method="proxmodel") == best
        assert exported.solve(solver="CLARABEL") == best and imported.solve() == best
        assert [key for key, p in kept.param_dict.items() if p.version != before[key]] == [name]


def test_parameters_edited_in_place_computed_or_inside_other_atoms():
    x, target, radius = cp.Variable(2), cp.Parameter(2, nonneg=True), [1.0]
    scale = cp.CallbackParam(lambda: radius[0])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - scale * cp.geo_mean(target))))
    with pytest.raises(pm.DataError, match="no value"):
        problem.solve(method="proxmodel")
    target.value = np.array([1.0, 4.0])
    problem.solve(method="proxmodel")
    np.testing.assert_allclose(x.value, 2)
    target.value[0], radius[0] = 9.0, 2.0
    problem.solve(method="proxmodel")
    np.testing.assert_allclose(x.value, 12)


def test_our_own_atoms_take_parameters_into_cvxpy():
    x, labels = pm.Variable(6), pm.Parameter(9, "labels", B > 0)
    weight, Q = pm.Parameter((), "weight", 0.2, nonneg=True), pm.Parameter((4, 4), PSD=True)
    Q.value = 1e9 * np.outer(B[:4], B[:4])
    penalty = pm.elastic_net(x, weight, weight) + pm.group_norm(x, 3, weight)
    cost = pm.logistic_loss(A @ x, labels) + penalty + 1e-9 * pm.quadratic(x[:4], Q)
    ours = pm.Problem(pm.Minimize(cost))
    theirs = to_cvxpy(ours)
    x.value = theirs.variables()[0].value = VECTOR
    labels.value = theirs.param_dict["labels"].value = -np.sign(B)
    weight.value = theirs.param_dict["weight"].value = 0.7
    assert theirs.objective.value == pytest.approx(cost.value)


def test_only_the_symmetric_part_of_a_parameter_is_exported():
    x, P = pm.Variable(4), pm.Parameter((4, 4), value=np.triu(MATRIX) + 3 * np.eye(4))
    ours = pm.Problem(pm.Minimize(pm.quad_form(x, P) + pm.quadratic(x, P, B[:4])))
    assert to_cvxpy(ours).solve(solver="CLARABEL") == pytest.approx(ours.solve(), rel=1e-6)


def test_the_translation_is_freed_with_its_problem():
    problem = constrained(cp)
    problem.solve(method="proxmodel")
    kept = weakref.ref(cvxpy_method._translated[problem].problem)
    del problem
    gc.collect()
    assert kept() is None


def test_options_pass_through():
    x, seen = cp.Variable(6), []
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B) + cp.norm1(x)))
    with pytest.warns(pm.ProxmodelWarning, match="max_iters=3"):
        problem.solve(method="proxmodel", solver="pg", max_iters=3, callback=seen.append)
    assert problem.status == "user_limit" and seen and x.value is not None
    problem.solve(method="proxmodel", solver="dbb", ignore_dpp=True, warm_start=False)
    cold = problem.solver_stats.num_iters
    problem.solve(method="proxmodel", solver="dbb")
    assert problem.solver_stats.num_iters < cold / 2
    with pytest.raises(pm.UnsupportedError, match="gp=True"):
        problem.solve(method="proxmodel", gp=True)


def test_infeasible_and_unbounded_clear_the_last_solution():
    x, ceiling, slope = cp.Variable(), cp.Parameter(value=2.0), cp.Parameter(value=1.0)
    y = cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Maximize(x - slope * y), [x >= 1, x <= ceiling])
    for changed, bad, status, value in (
        (ceiling, 0.0, "infeasible", -np.inf),
        (slope, -1.0, "unbounded", np.inf),
    ):
        assert problem.solve(method="proxmodel") == pytest.approx(2)
        good, changed.value = changed.value, bad
        with pytest.warns(pm.ProxmodelWarning, match=status):
            assert problem.solve(method="proxmodel") == value
        assert problem.status == status
        assert x.value is None and problem.constraints[0].dual_value is None
        changed.value = good


def test_a_failed_solve_raises_cvxpys_error(monkeypatch):
    monkeypatch.setattr(pm.Problem, "status", "solver_error")
    with pytest.raises(cp.SolverError, match="proxmodel failed") as caught:
        constrained(cp).solve(method="proxmodel")
    assert isinstance(caught.value, pm.SolverError)


def test_a_variable_that_drops_out_still_gets_a_value():
    x, idle = cp.Variable(), cp.Variable(bounds=[2, 3])
    problem = cp.Problem(cp.Minimize(cp.square(x - 1) + idle**0))
    assert problem.solve(method="proxmodel") == pytest.approx(1)
    assert 2 <= idle.value <= 3


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda x: cp.ceil(x) <= 1, "atom ceil"),
        (lambda x: cp.gen_lambda_max(cp.diag(x), cp.diag(x)) <= 1, "gen_lambda_max"),
        (lambda x: cp.FiniteSet(x, [0, 1]), "FiniteSet"),
        (lambda x: x == cp.Variable(3, name="n", integer=True), "n is declared integer"),
        (lambda x: cp.power(x, cp.Parameter(value=2.0)) <= 1, "exponent"),
    ],
)
def test_what_is_unsupported_is_named(build, named):
    problem = cp.Problem(cp.Minimize(0), [build(cp.Variable(3))])
    with pytest.raises(pm.UnsupportedError, match=named):
        problem.solve(method="proxmodel")


def test_a_model_that_is_not_convex_or_not_cvxpys_is_refused():
    x = cp.Variable(name="x")
    with pytest.raises(pm.DCPError, match="sqrt"):
        cp.Problem(cp.Minimize(cp.sqrt(cp.exp(x)))).solve(method="proxmodel")
    with pytest.raises(pm.DataError, match=r"Expected a cvxpy\.Problem"):
        from_cvxpy(constrained(pm))


def test_a_users_atom_needs_a_hook():
    class Quartic(pm.SmoothAtom):
        def value(self, z):
            return np.sum(z**4)

        def gradient(self, z):
            return 4 * z**3

    x = pm.Variable(6)
    problem = pm.Problem(pm.Minimize(Quartic()(x) + VECTOR @ x))
    with pytest.raises(pm.UnsupportedError, match="Quartic a method to_cvxpy"):
        to_cvxpy(problem)
    Quartic.to_cvxpy = lambda self, cp, z: cp.sum(z**4)
    assert to_cvxpy(problem).solve(solver="CLARABEL") == pytest.approx(problem.solve(), rel=1e-6)


@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
def test_long_sums_and_deep_nests():
    x = pm.Variable(6, value=VECTOR)
    total = sum(pm.square(x[i % 6] - i) for i in range(1500))
    theirs = to_cvxpy(pm.Problem(pm.Minimize(total)))
    assert len(theirs.objective.expr.args) == 1500
    theirs.variables()[0].value = VECTOR
    assert from_cvxpy(theirs).objective.value == pytest.approx(total.value)
    for _ in range(2000):
        x = x[::-1]
    with pytest.raises(pm.UnsupportedError, match="too deeply"):
        to_cvxpy(pm.Problem(pm.Minimize(pm.norm(x))))


@pytest.mark.parametrize("call", [to_cvxpy, from_cvxpy, lambda _: register_cvxpy()])
def test_without_cvxpy_a_call_says_how_to_install_it(call, monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(pm.ProxmodelError, match=r'pip install "\.\[cvxpy\]"'):
        call(constrained(pm))
