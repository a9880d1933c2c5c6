"""However a model is spelled, it reaches the same form, and CVXPY's values and duals."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import proxmodel as pm
from proxmodel.atoms.soc import SOC
from proxmodel.canonicalize import Compiler

N, M = 5, 8
SHAPES = {"x": N, "y": N, "u": N, "r": M, "s": M, "t": (), "v": (), "g": 2, "z": 2 * N + M}
FIT, NEAR = "sum_squares(A @ x - b)", "sum_squares(x - c)"
SIMPLEX = "x >= 0, sum(x) == 1"


def model(m, cost, constraints, seed=0, **more):
    """k(n) is a new positive scale for n rows, and k() one for a cost."""
    rng = np.random.default_rng(seed)
    names = {name: getattr(m, name) for name in pm.__all__ if hasattr(m, name)}
    names |= {"A": rng.normal(size=(M, N)), "b": 2 * rng.normal(size=M), "np": np}
    names["SOC"] = SOC if m is pm else cp.SOC
    names |= {"c": 2 * rng.normal(size=N), "B": rng.normal(size=(N, N))}
    names |= {"k": lambda *n: np.exp(rng.uniform(-1.5, 1.5, n))[()]}
    names |= {"scaled": lambda e: m.multiply(names["k"](*e.shape), e)}
    names |= {name: m.Variable(shape, name=name) for name, shape in SHAPES.items()} | more
    return m.Problem(m.Minimize(eval(cost, names)), eval(f"[{constraints}]", names))


def flat(dual):
    return np.concatenate([np.ravel(each) for each in (dual if isinstance(dual, list) else [dual])])


def check(cost, constraints, seed=0, duals=True):
    ours, theirs = model(pm, cost, constraints, seed), model(cp, cost, constraints, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        best = theirs.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-10)
    assert ours.solve(tol=1e-8) == pytest.approx(best, rel=1e-6, abs=1e-8)
    assert ours.status == "optimal"
    for name, variable in theirs.var_dict.items():
        np.testing.assert_allclose(ours.var_dict[name].value, variable.value, rtol=2e-3, atol=2e-3)
    pairs = zip(ours.constraints, theirs.constraints, strict=True)
    for mine, reference in pairs if duals else ():
        expected = flat(reference.dual_value)
        np.testing.assert_allclose(
            flat(mine.dual_value), expected, atol=3e-3 * (1 + abs(expected).max())
        )
    return ours


def summary(problem):
    form = problem.canonicalize()
    return form.size, *(sorted(t.function.name for t in ts) for ts in (form.blocks, form.coupled))


L1, KINK = pm.functions.Piecewise.kinked(1, -1, 1).name, pm.functions.Piecewise.kinked(1, 0, 1).name
# The cost, the constraints, and the unknowns, blocks and coupled terms that must be left.
SPELLINGS = {
    "variance by a cone": ("k() * t ** 2", f"SOC(2 * t, 3 * A @ x), {SIMPLEX}", N, ["simplex"], []),
    "variance by a norm": ("t ** 2", f"scaled(norm(A @ x) - t) <= 0, {SIMPLEX}", N, ["simplex"], []),
    "deviation": ("k() * t + 1", f"SOC(t, A @ x - b), t >= -1, {SIMPLEX}", N, ["simplex"], []),
    "two epigraphs": ("v - c @ x", "square(t) <= v, norm(A @ x) <= t", N, [], []),
    "norm and its square": (f"{FIT} + square(t + 1)", "norm(x) <= t", N, ["group norm"], []),
    "groups": (f"{FIT} + k(2) @ g", "norm(x[:2]) <= g[0], norm(x[2:]) <= 2 * g[1]", N, ["group norm"], []),
    "squares": ("k() * t", f"{FIT} <= 3 * t + c @ x - 2", N, [], []),
    "a quadratic form": ("t - c @ x", "quad_form(x, A.T @ A) <= t", N, [], []),
    "entrywise": (f"{NEAR} + k({N}) @ u", "exp(x) <= u", N, [], []),
    "a hypograph": (f"{NEAR} - k({N}) @ u", "u <= log(x)", N, [], []),
    "log_sum_exp": (f"{NEAR} + t", "log_sum_exp(A @ x) <= t", N, [], []),
    "magnitudes": (f"{FIT} + k({N}) @ u", "scaled(x - u) <= 0, scaled(x + u) >= 0", N, [L1], []),
    "abs": (f"{FIT} + 3 * sum(u)", "abs(x) <= u, u >= -1", N, [L1], []),
    "norm1": (f"{FIT} + 3 * t", "norm1(x) <= t, t >= 0", N, [L1], []),
    "norm_inf": (f"{FIT} + t", "norm_inf(x) <= 2 * t", N, ["ℓ∞ norm"], []),
    "lasso": (
        f"k() * sum_squares(r) + k({N}) @ u",
        "scaled(r - A @ x + b) == 0, scaled(x - u) <= 0, scaled(-x - u) <= 0",
        N, [L1], [],
    ),
    "lasso in one variable": (
        f"sum_squares(z[-{M}:]) + sum(z[{N}:-{M}])",
        f"z[-{M}:] == A @ z[:{N}] - b, z[:{N}] <= z[{N}:-{M}], -z[:{N}] <= z[{N}:-{M}]",
        N, [L1], [],
    ),
    "hinge": (f"{NEAR} + k({M}) @ s", "scaled(s) >= 0, scaled(s - b + A @ x) >= 0", N, [], [KINK]),
    "hinge from above": (f"{NEAR} - k({M}) @ s", "s <= 1, s <= A @ x", N, [], [KINK]),
    "named margins": (f"{NEAR} + sum(s)", "r == A @ x, s >= 0, s >= 1 - r", N, [], [KINK]),
    "squared hinge": (f"{NEAR} + k() * sum_squares(s)", "scaled(s - 1 + A @ x) >= 0", N, [], []),
    "both hinges": (f"{NEAR} + sum_squares(s) + sum(s)", "s >= 0.1, s >= b - A @ x", N, [], [KINK]),
    "deviations": (f"{NEAR} + sum(s)", "scaled(A @ x - b - s) <= 0, b - A @ x <= s", N, [], [L1]),
    "quantiles": (f"{NEAR} + sum(s)", "0.3 * (A @ x - b) <= s, 0.7 * (b - A @ x) <= s", N, [], [KINK]),
    "a tube": (f"{NEAR} + sum(s)", "abs(A @ x - b) <= s + 0.5, s >= 0", N, [], [KINK]),
    "squared magnitudes": ("sum_squares(s)", "abs(A @ x - b) <= s", N, [], []),
    "skew squares": ("sum_squares(s + 1)", "A @ x - b <= s, 2 * (b - A @ x) <= s, s >= -1", N, [], [KINK]),
    "names in turn": ("sum_squares(r) + c @ y", "scaled(r - s + b) == 0, s == A @ y, y == B @ x, abs(x) <= 1", N, ["box"], []),
    "a name used twice": ("sum_squares(A @ y - b) + sum_squares(y) + norm1(x)", "y == B @ x + c", N, [L1], []),
    "a named norm": ("norm(r)", f"r == A @ x - b, {SIMPLEX}", N, ["simplex"], []),
    "a fixed factor": (NEAR, "t == 2, sum(x) == t, x >= 0, x <= 0.6 * t", N, ["box with a linear constraint"], []),
    "a loose row": (NEAR, f"{SIMPLEX}, x <= 2, c @ x <= 100", N, ["box with a linear constraint"], []),
    "parallel rows": (NEAR, "A @ x <= b + 4, scaled(A @ x - b - 5) <= 0", N, [], ["box"]),
}  # fmt: skip


@pytest.mark.parametrize("name", SPELLINGS)
@settings(max_examples=3, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 10_000))
def test_a_spelling_is_undone(name, seed):
    cost, constraints, *expected = SPELLINGS[name]
    problem = check(cost, constraints, seed)
    assert summary(problem) == tuple(expected)
