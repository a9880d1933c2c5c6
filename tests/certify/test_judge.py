"""The judge takes true claims, and rejects each one once it is spoiled."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import proxmodel as pm
from proxmodel.certify.claims import Candidate, Descent, Separation, Stationary
from proxmodel.certify.judge import Judge
from proxmodel.composite import Block, Composite, Term
from proxmodel.functions import Piecewise
from proxmodel.linops import Dense
from proxmodel.objective.jacobi import full_metric
from proxmodel.objective.smooth import Smooth
from tests.problems import lasso

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as the router does

TOL = 1e-6
SEEDS, DECADES = st.integers(0, 10_000), st.sampled_from([0, 8])
quick = settings(max_examples=25, derandomize=True, deadline=None)


class Programme:
    """minimize cᵀx subject to Ax ≤ b and x ≥ 0, in random units for every row and column."""

    def __init__(self, A, b, c, seed, decades):
        rng = np.random.default_rng([seed, 1])
        self.rows, self.columns, self.weight = (
            10 ** rng.uniform(-decades, decades, size) for size in (len(b), len(c), None)
        )
        limits = Piecewise.box(len(b), -np.inf, 0.0)
        term = Term(limits, Dense(self.rows[:, None] * A / self.columns), -self.rows * b)
        block = Block(Piecewise.box(len(c), 0.0, np.inf), np.arange(len(c)))
        cost = self.weight * c / self.columns
        self.judge = Judge(
            Composite(len(c), smooth=[], blocks=[block], coupled=[term], linear=cost), TOL
        )

    def slopes(self, y):
        return [0 * self.columns, self.weight * y / self.rows]

    def candidate(self, x, y):
        x = x * self.columns
        anchors = [term.argument(x) for term in self.judge.problem.terms]
        return self.judge.candidate(Candidate(x, self.slopes(y), anchors)).finding

    def separation(self, y):
        return self.judge.separation(Separation(self.slopes(y))).finding

    def descent(self, x, direction):
        return self.judge.descent(Descent(x * self.columns, direction * self.columns)).finding


def vertex(seed):
    """The first three rows are active, and the last two entries are zero."""
    rng = np.random.default_rng(seed)
    A = rng.uniform(0.5, 1, (6, 5)) + 3 * np.eye(6, 5)
    x = np.append(rng.uniform(1, 2, 3), np.zeros(2))
    y = np.append(rng.uniform(1, 2, 3), np.zeros(3))
    return A, A @ x + (y == 0), (x == 0) - A.T @ y, x, y


SPOILERS = {
    "short of the vertex": lambda x, y: (x * (1 - 1e-5), y),
    "beyond a constraint": lambda x, y: (x * (1 + 1e-4), y),
    "beyond it, with no multipliers": lambda x, y: (x * (1 + 1e-4), 0 * y),
    "off a bound": lambda x, y: (x + 1e-3 * (x == 0), y),
    "outside a bound": lambda x, y: (x - 1e-8 * (x == 0), y),
    "at the origin": lambda x, y: (0 * x, 0 * y),
    "not a number": lambda x, y: (np.where(x == 0, np.nan, x), y),
    "weak multipliers": lambda x, y: (x, y * (1 - 1e-7)),
    "strong multipliers": lambda x, y: (x, y * (1 + 1e-4)),
    "a multiplier on a slack row": lambda x, y: (x, y + 1e-3 * (y == 0)),
    "multipliers of the wrong sign": lambda x, y: (x, -y),
    "huge multipliers": lambda x, y: (x / 2, 1e15 * y),
}


@quick
@given(SEEDS, DECADES)
def test_a_vertex_with_its_multipliers_is_optimal(seed, decades):
    A, b, c, x, y = vertex(seed)
    assert Programme(A, b, c, seed, decades).candidate(x, y) == "optimal"


@pytest.mark.parametrize("fault", SPOILERS)
@quick
@given(SEEDS, DECADES)
def test_a_spoiled_candidate_is_rejected(fault, seed, decades):
    A, b, c, x, y = vertex(seed)
    assert Programme(A, b, c, seed, decades).candidate(*SPOILERS[fault](x, y)) == "undecided"


@quick
@given(SEEDS, DECADES)
def test_a_small_optimum_needs_relative_accuracy(seed, decades):
    A, b, c, x, y = vertex(seed)
    # One more variable, held at 1 by its own row, cancels all but 1e-7 of the objective.
    A = np.block([[A, np.zeros((6, 1))], [np.zeros(5), -1.0]])
    price = -(c @ x) * (1 - 1e-7)
    b, c, y = np.append(b, -1.0), np.append(c, price), np.append(y, price)
    programme = Programme(A, b, c, seed, decades)
    assert programme.candidate(np.append(x, 1.0), y) == "optimal"
    assert programme.candidate(np.append(x * (1 - 1e-10), 1.0), y) == "undecided"


def contradiction(seed, miss):
    """Rows that add up, with the weights y, to 0 ≤ −miss times their constants."""
    rng = np.random.default_rng(seed)
    A, y = rng.normal(size=(4, 5)), np.append(rng.uniform(1, 2, 4), 1.0)
    b = A @ rng.uniform(1, 2, 5)
    last = -y[:4] @ b - miss * (y[:4] @ np.abs(b))
    return np.vstack([A, -y[:4] @ A]), np.append(b, last), y


@quick
@given(SEEDS, DECADES)
def test_only_a_true_contradiction_is_infeasible(seed, decades):
    def finding(miss, spoil=lambda y: y):
        A, b, y = contradiction(seed, miss)
        return Programme(A, b, np.ones(5), seed, decades).separation(spoil(y))

    assert finding(1e-4) == "infeasible"
    assert finding(1e-7) == finding(0.0) == finding(-1e-4) == "undecided"
    assert finding(1e-4, np.negative) == finding(1e-4, np.zeros_like) == "undecided"


@quick
@given(SEEDS, DECADES)
def test_rows_that_only_nearly_cancel_prove_nothing(seed, decades):
    A, b, y = contradiction(seed, 1e-2)
    A[-1, 0] -= 1e-9 * np.abs(A[:, 0]).max()
    assert Programme(A, b, np.ones(5), seed, decades).separation(y) == "undecided"


@pytest.mark.parametrize("length", [1e-250, 1e-120, 1e170, 1e250])
@quick
@given(SEEDS, DECADES)
def test_sizes_that_overflow_or_underflow_prove_nothing(length, seed, decades):
    A, b, c, x, y = vertex(seed)
    programme = Programme(A, b, c, seed, decades)  # it has an optimum, so every ray is false
    assert programme.descent(x / 2, length * x) == "undecided"
    assert programme.separation(length * np.where(y > 0, 0.0, 1.0)) == "undecided"
    assert programme.candidate(length * x, y) == "undecided"
    feasible = Programme(np.array([[-1.0]]), np.array([-1.0]), np.ones(1), seed, decades)
    assert feasible.separation(np.array([length])) == "undecided"


@quick
@given(SEEDS, DECADES)
def test_only_a_true_ray_from_a_feasible_point_is_unbounded(seed, decades):
    A, b = np.array([[1.0, -1, 0], [-1, 1, 0], [0, 0, 1]]), np.ones(3)
    x, ray = np.ones(3) / 2, np.array([1.0, 1, 0])
    falling = Programme(A, b, np.array([1, -1.001, -1]), seed, decades)
    assert falling.descent(x, ray) == "unbounded"
    for start, direction in [
        (x, np.array([1 + 1e-9, 1, 0])),  # it meets the first row in the end
        (x, -ray),
        (x, 0 * ray),
        (np.array([0.5, 0.5, 1.5]), ray),  # from an infeasible point
    ]:
        assert falling.descent(start, direction) == "undecided"
    level = Programme(A, b, np.array([1.0, -1, -1]), seed, decades)
    assert level.descent(x, ray) == "undecided"


@pytest.mark.parametrize("fault", ["none", "shrunk", "a zero too many", "an entry left out"])
def test_a_spoiled_point_of_f_plus_g_is_rejected(fault):
    problem, variable = lasso()
    problem.solve(tol=1e-10)
    composite, x = problem.canonicalize(), variable.value.copy()
    judge, entries, support = Judge(composite, TOL), slice(None), np.flatnonzero(x)
    if fault == "shrunk":
        x *= 0.99
    elif fault != "none":
        x[support[0]] = 0.0
    point = Smooth(composite.size, composite.smooth, composite.linear).at(x)
    if fault == "an entry left out":  # and claimed to rest at zero
        entries = support[1:]
    claim = Stationary(point, entries, full_metric(point, judge.g)[entries])
    finding = judge.stationary(judge.step(claim)).finding
    assert finding == ("optimal" if fault == "none" else "undecided")


def test_a_steep_edge_does_not_make_a_huge_objective_count_as_zero():
    x = pm.Variable(2)
    top, bottom = x[0] + x[1] - 2, x[0] - x[1]
    composite = pm.Problem(pm.Minimize(pm.quad_over_lin(top, bottom) + bottom)).canonicalize()
    point, [term] = np.full(2, 1 + 1e-14), composite.terms
    slope = np.where(term.offset == 0, -1.0, 0.0)
    verdict = Judge(composite, TOL).candidate(Candidate(point, [slope], [term.argument(point)]))
    assert verdict.objective > 1e100 and verdict.finding == "undecided"


def test_wild_multipliers_do_not_make_an_objective_count_as_zero():
    x = pm.Variable(2)
    fit = pm.sum_squares(np.array([[2.0, 1], [1, 3]]) @ x - 4)
    composite = pm.Problem(pm.Minimize(fit), [pm.norm1(pm.cumsum(x)) <= 1e30]).canonicalize()
    anchors = [term.argument(np.zeros(composite.size)) for term in composite.terms]
    slopes = [np.full(len(z), 1e18 * (k == 0)) for k, z in enumerate(anchors)]
    claim = Candidate(np.zeros(composite.size), slopes, anchors)
    assert Judge(composite, TOL).candidate(claim).finding == "undecided"
