"""From terms to the composite form: recognition, fusion, what is coupled, and the multipliers."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

from proxmodel import functions as fn
from proxmodel.atoms.huber import HuberLoss
from proxmodel.canonicalize.single_prox import single_prox
from proxmodel.canonicalize.split import assemble
from proxmodel.composite import Term
from proxmodel.functions import Piecewise
from proxmodel.linops import Dense, Gather, Kronecker, from_matrix

N, INF = 12, np.inf
EYE = np.eye(N)
D = np.diff(EYE, axis=0)
W = np.linspace(0.5, 2, N)


def term(function, rows, offset=0.0):
    operator = from_matrix(np.atleast_2d(rows)) if not hasattr(rows, "matvec") else rows
    return Term(function, operator, np.full(operator.shape[0], offset, float), [function.name])


def l1(rows=EYE, offset=0.0, weight=1.0):
    return term(Piecewise.kinked(len(np.atleast_2d(rows)), -weight, weight), rows, offset)


def within(rows, lower=-INF, upper=INF):
    return term(Piecewise.box(len(np.atleast_2d(rows)), lower, upper), rows)


def norm(kind, rows, weight=1.0, offset=0.0, size=None):
    return term(kind(np.arange(len(rows)) // (size or len(rows)), weight), rows, offset)


def group(rows, **options):
    return norm(fn.GroupNorm, rows, **options)


def describe(entries):
    return f"x{entries.tolist()}"


def build(terms, size=N, linear=None):
    return assemble(size, terms, linear, 0.0, describe)


def check(terms, size=N, seed=0, noise=0.0):
    """Take the prox of g, and certify it by the optimality conditions of the original terms."""
    assembly, rng = pickle.loads(pickle.dumps(build(terms, size))), np.random.default_rng(seed)
    composite = assembly.composite
    assert composite.contradiction is None
    covered = np.concatenate([block.index for block in composite.blocks] + [[]])
    assert len(set(covered)) == len(covered)
    for _ in range(3):
        v, u = 2 * rng.normal(size=size), np.exp(rng.normal(size=size))
        x = v.copy()
        for block in composite.blocks:
            index, ties = block.index, block.function.ties
            u[index] = u[index] if ties is None else u[index][ties]
            x[index] = block.function.prox(v[index], u[index])
        force = u * (v - x)
        # Coupled rows get NaN, which marks them.
        duals = assembly.subgradients(
            x + noise * rng.normal(size=size),
            [force[block.index] for block in composite.blocks],
            [np.full(t.function.size, np.nan) for t in composite.coupled],
        )
        total, value, tolerance = np.zeros(size), 0.0, 1e-9 + 100 * noise
        for each, y in zip(terms, duals, strict=True):
            z, function = each.argument(x), each.function
            value += function.value(z)
            total += each.operator.rmatvec(np.nan_to_num(y))
            held = np.flatnonzero(~np.isnan(y))
            if len(held):
                function = function if len(held) == len(y) else function.restrict(held)
                image = function.prox((z + y)[held], np.ones(len(held)))
                assert image == pytest.approx(z[held], abs=tolerance)
        assert total == pytest.approx(force, abs=tolerance)
        assembled = sum(block.function.value(x[block.index]) for block in composite.blocks)
        assembled += sum(t.function.value(t.argument(x)) for t in composite.coupled)
        assert assembled + composite.constant == pytest.approx(value, abs=1e-9)
    return composite


ORDER = np.random.default_rng(0).permutation(N)
NONNEG, SUM = within(EYE, 0), within(np.ones(N), 1, 1)
COLUMN_SUMS = term(Piecewise.box(4, 0, 0), Kronecker(Dense(np.ones((1, 3))), 4), -1.0)

SEPARABLE = {
    "scaled rows": (
        [l1(np.diag(W), 0.3), within(-2 * EYE, -1), NONNEG],
        ["piecewise-linear penalty in a box"],
    ),
    "many kinks": (
        [l1(offset=c) for c in (0.0, 0.5, -1.0, 0.5)],
        ["piecewise-linear penalty with several kinks"],
    ),
    "zero rows": (
        [l1(np.diag(W > 1) * 1.0, 2.0), within(np.zeros(N), -1)],
        ["piecewise-linear penalty"],
    ),
    "simplex": ([NONNEG, SUM], ["simplex"]),
    "simplex, negated and scaled": (
        [within(-3 * EYE, upper=0), within(-np.ones(N) / 4, -0.25, -0.25)],
        ["simplex"],
    ),
    "simplex from two inequalities": (
        [NONNEG, within(np.ones(N), 1), within(2 * np.ones(N), upper=2)],
        ["simplex"],
    ),
    "two-sided budget": (
        [within(W - 1.1, 0.5), within(3 * (1.1 - W), -3), l1()],
        ["piecewise-linear penalty with a linear constraint"],
    ),
    "column simplices": ([NONNEG, COLUMN_SUMS], ["simplex"]),
    "one of each": (
        [NONNEG, within(EYE[:4].sum(0), 1, 1), group(EYE[4:10], size=3)],
        ["nonnegativity", "simplex", "nonnegativity + group norm"],
    ),
    "tv": ([l1(D * W[1:, None])], ["total variation"]),
    "tv in any order": (
        [l1(np.diff(EYE[ORDER], axis=0)[ORDER[ORDER < N - 1]])],
        ["total variation"],
    ),
    "tv of columns": ([l1(EYE[4:] - EYE[:-4])], ["total variation"]),
    "fused lasso": (
        [l1(D), l1(offset=0.2), within(EYE, -1, 1)],
        ["total variation + piecewise-linear penalty in a box"],
    ),
    "bounded isotonic": ([within(D, 0), NONNEG], ["monotone cone + nonnegativity"]),
    "monotone tv": ([within(-D, 0), l1(2 * D)], ["penalty on differences"]),
    "ordered pair with bounds": (
        [within(D[0], 0), within(EYE[:2], -W[:2], W[:2])],
        ["box with a linear constraint"],
    ),
    "consensus": ([within(EYE[3:] - np.tile(EYE[:3], (3, 1)), 0, 0)], ["consensus"]),
    "consensus on a cycle": (
        [within(EYE - np.roll(EYE, 1, 0), 0, 0), l1(offset=0.1, weight=0.1), within(EYE[3], 0.2)],
        ["consensus with piecewise-linear penalty in a box"],
    ),
    "sparse groups": ([group(EYE[ORDER], size=4), l1(np.diag(W))], ["ℓ1 norm + group norm"]),
    "scaled groups": (
        [group(-2 * EYE[:6]), group(np.diag(W)[6:], offset=1.0)],
        ["group norm", "group norm"],
    ),
    "masked group": ([group(np.diag(W > 1) * 1.0)], ["group norm"]),
    "weighted group with signs": ([group(np.diag(W)), NONNEG], ["nonnegativity + group norm"]),
    "identical groups": (
        [group(EYE, size=4), group(EYE[:4][::-1], weight=0.3), l1()],
        ["ℓ1 norm + group norm"],
    ),
    "tree": (
        [
            group(EYE[:8]),
            group(EYE, size=4),
            group(EYE[:2]),
            group(EYE[:4], weight=0.2),
            l1(weight=0.2),
        ],
        ["ℓ1 norm + group norm"],
    ),
    "l1 in a ball": ([norm(fn.Ball, 2 * EYE), l1()], ["ℓ1 norm + ℓ2 ball"]),
    "nonnegative l1 ball": ([norm(fn.L1Ball, EYE), NONNEG], ["nonnegativity + ℓ1 ball"]),
    "l1 and max norm": ([norm(fn.MaxAbs, -EYE, size=6), l1()], ["ℓ1 norm + ℓ∞ norm"]),
    "min": ([norm(fn.SumLargest, -EYE)], ["sum of the largest entries"]),
    "shifted nuclear norm": (
        [term(fn.NuclearNorm((3, 4)), -2 * EYE[ORDER], 0.4)],
        ["nuclear norm"],
    ),
}

# name: (terms, the names of what is coupled)
COUPLED = {
    "data": ([l1(np.vander(W, N)[:3] / 100), l1()], ["ℓ1 norm"]),
    "weighted l1 with tv": ([l1(D), l1(np.diag(W))], ["ℓ1 norm"]),
    "tv with a shift": ([l1(D, 0.5)], ["ℓ1 norm"]),
    "tv on a cycle": ([l1(EYE - np.roll(EYE, 1, 0))], ["ℓ1 norm"]),
    "overlapping groups": ([group(EYE[:6]), group(EYE[4:9]), group(EYE[8:])], ["group norm"]),
    "shifted group with l1": ([group(EYE, offset=1.0), l1()], ["ℓ1 norm"]),
    "weighted nested groups": ([group(EYE), group(np.diag(W)[:4])], ["group norm"]),
    "second linear constraint": ([NONNEG, within(W, 1.2), SUM], ["box"]),
    "groups on a simplex": ([NONNEG, SUM, group(EYE, size=3)], ["group norm"]),
    "uneven scale under a nuclear norm": (
        [term(fn.NuclearNorm((3, 4)), np.diag(W))],
        ["nuclear norm"],
    ),
    "repeated entry": ([norm(fn.MaxAbs, EYE[[0, 1, 1]])], ["ℓ∞ norm"]),
}


@pytest.mark.parametrize("name", SEPARABLE)
@pytest.mark.parametrize("noise", [0, 1e-8])
def test_separable_models_get_an_exact_prox(name, noise):
    terms, names = SEPARABLE[name]
    composite = check(terms, noise=noise)
    assert composite.is_separable
    assert sorted(block.function.name for block in composite.blocks) == sorted(names)


@pytest.mark.parametrize("name", COUPLED)
def test_what_breaks_a_rule_is_coupled(name):
    terms, names = COUPLED[name]
    composite = check(terms)
    assert [t.function.name for t in composite.coupled] == names
    assert any(note.text.startswith("Coupled") for note in composite.notes)


def random_term(rng):
    start, stop = sorted(rng.choice(N + 1, 2, replace=False))
    rows = (EYE if rng.random() < 0.7 else EYE[ORDER])[max(min(start, stop - 2), 0) : max(stop, 2)]
    scale = rng.choice([1.0, 1.0, -2.0]) * (1 if rng.random() < 0.8 else W[: len(rows), None])
    offset, links = rng.choice([0, 0, 0, 0.1]), np.diff(rows, axis=0)
    choices = [
        lambda: l1(scale * rows, offset),
        lambda: within(scale * rows, 0),
        lambda: within(scale * rows, -1, 2),
        lambda: within((scale * rows).sum(0), rng.choice([0, -1, -INF]), rng.choice([0, 1])),
        lambda: l1(rng.choice([1.0, -0.5]) * links, offset),
        lambda: within(links, 0, rng.choice([0, INF])),
        lambda: group(scale * rows, offset=offset, size=rng.choice([2, 4, N])),
        lambda: group(rows, weight=rng.choice([0, 1.0])),
        lambda: norm(rng.choice([fn.Ball, fn.L1Ball, fn.MaxAbs]), scale * rows, 2.0, offset, 3),
        lambda: norm(fn.SumLargest, scale * rows, offset=offset),
    ]
    return choices[rng.integers(len(choices))]()


@pytest.mark.parametrize("seed", range(20))
def test_random_models_keep_their_meaning(seed):
    rng = np.random.default_rng(seed)
    for _ in range(15):
        check([random_term(rng) for _ in range(rng.integers(1, 6))], seed=seed)


def test_symmetric_matrix_is_one_block():
    index = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]]).ravel()
    unfold = Gather(index[::-1].copy(), 6, 2 * np.where(np.eye(3), 1, 1 / np.sqrt(2)).ravel())
    frobenius = [kind(np.zeros(9, int), 1.5) for kind in (fn.GroupNorm, fn.Ball)]
    for function in (
        *frobenius,
        fn.SemidefiniteCone(3),
        fn.NuclearNorm((3, 3)),
        fn.LargestEigenvalue(3),
    ):
        assert check([term(function, unfold, 0.3)], size=6).is_separable


def test_domain_of_a_coupled_epigraph_holds_in_g():
    roots = term(
        fn.epigraph(fn.Power(2, 1, 0.5, "domain")), np.vstack([-2 * EYE[:2], W, W**2]), 1.0
    )
    assembly = build([roots])
    (block,) = assembly.composite.blocks
    assert block.index.tolist() == [0, 1] and block.function.upper.tolist() == [0.5, 0.5]
    (dual,) = assembly.subgradients(np.full(N, 0.5), [np.array([4.0, 0])], [np.zeros(4)])
    assert dual.tolist() == [-2, 0, 0, 0]


def test_large_maps_are_read_only_if_they_are_structure():
    n = 400
    differences = np.diff(np.eye(n), axis=0)
    for rows in (differences, sp.csr_array(differences)):
        terms = [term(Piecewise.kinked(n - 1, -1, 1), from_matrix(rows))]
        assert check(terms, n).is_separable

    class Untouchable(Dense):
        def triplets(self):
            raise AssertionError("the data was scanned")

    data = Untouchable(np.random.default_rng(0).normal(size=(n, n)))
    assert build([term(Piecewise.kinked(n, -1, 1), data)], n).composite.coupled[0].operator is data
    assert build([within(np.ones(10**5), 1, 1)], 10**5).composite.is_separable


def test_one_entry_with_very_many_kinks_is_coupled():
    hinges = term(
        Piecewise.kinked(5000, 0, 1, np.arange(5000.0)), Gather(np.zeros(5000, int), 5000)
    )
    assert len(build([hinges], 5000).composite.coupled) == 1


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ([within(EYE, 1 / 6), SUM], "the lower bounds total 2, but the sum must be 1"),
        (
            [within(EYE, 0, 0.05), within(np.ones(N), 1)],
            "upper bounds total 0.6, but the sum must be at least 1",
        ),
        ([within(EYE[2], 3), within(2 * EYE, upper=4)], "x[2] must be at least 3 but at most 2"),
        ([within(W, 3), within(2 * W, upper=5)], "must be at least 3 but at most 2.5"),
        ([within(D, 0, 0), within(EYE[0], 1), within(EYE[5], upper=0)], "the common value"),
        ([norm(fn.Ball, EYE, -1.0)], "no norm is negative"),
        ([within(np.zeros(N), 1)], "does not depend on any variable"),
    ],
)
def test_plain_contradictions_are_named(terms, words):
    assert words in build(terms).composite.contradiction


def test_rounding_is_not_a_contradiction():
    check([within(EYE[:10], 0, 0.1), within(EYE[:10].sum(0), 1, 1)])
    check([within(EYE, 0.1 * 3), within(10 * EYE, upper=3)])


def test_notes_name_the_shared_entries():
    notes = build(COUPLED["groups on a simplex"][0]).composite.notes
    assert any(note.overlap is not None and "share x[0, 1" in note.text for note in notes)
    assert {"separate", "fuse", "advice"} <= {note.stage for note in notes}


def test_single_prox_folds_squares_and_linear_terms():
    v, u, c = np.linspace(-4, 4, N), W[::-1], np.cos(W)
    terms = [l1(), term(fn.Squares(N, W), 2 * EYE, 1.0)]
    pulled = u * v - c - 4 * W
    expected = np.sign(pulled) * np.maximum(np.abs(pulled) - 1, 0) / (u + 8 * W)
    assert single_prox(build(terms, linear=c).composite, v, u) == pytest.approx(expected)
    huber = term(HuberLoss(N), EYE)
    assert single_prox(build([huber]).composite, v, u) == pytest.approx(huber.function.prox(v, u))
    for terms in ([l1(), huber], [term(fn.NuclearNorm((3, 4)), EYE)], [term(fn.Squares(N - 1), D)]):
        assert single_prox(build(terms).composite, v, u) is None
