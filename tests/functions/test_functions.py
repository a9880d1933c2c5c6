"""Every numerical function against CVXPY, finite differences and the identities it must obey."""

import pickle
import warnings

import cvxpy as cp
import numpy as np
import pytest

from proxmodel import functions as fn
from proxmodel.atoms.huber import HuberLoss
from proxmodel.atoms.lambda_sum import LargestEigenvalues
from proxmodel.atoms.log_normcdf import ProbitLoss
from proxmodel.atoms.pow_cone import PowerCone
from proxmodel.atoms.tr_inv import TraceInverse
from proxmodel.atoms.von_neumann import NegMatrixEntropy
from proxmodel.atoms.xexp import XExp
from proxmodel.functions import Piecewise, chain
from proxmodel.functions.fused import Stage
from proxmodel.functions.paired import Paired
from proxmodel.functions.spectral import Triangle
from proxmodel.linops import Gather

N = 9
RNG = np.random.default_rng(0)
LABELS = np.array([2, 0, 1, 1, 0, 2, 0, 1, 2])
GROUPS = [np.flatnonzero(j == LABELS) for j in range(3)]
ONE, ALL, INF = np.zeros(N, int), np.arange(N), np.inf
W, K = RNG.uniform(0.3, 2, N), RNG.normal(size=N)
W0, WG = W * (ALL != 3), np.array([0.7, 2.5, 0.0])
A = W * np.sign(K)
L1, NONNEG = Piecewise.kinked(N, -W, W), Piecewise.box(N, 0, INF)
SHARES = np.array([2, 1, 3, 1, 1, 2, 6, 4, 4]) / 8
Q = np.cov(RNG.normal(size=(N, 20)))


def total(*pieces):
    return Piecewise.concatenate(pieces).collected(np.tile(ALL, len(pieces)), N)


def blocks(atom, z, weights=WG):
    return sum(w * atom(z[g]) for w, g in zip(weights, GROUPS, strict=True))


def sums(z):
    return cp.hstack([A[g] @ z[g] for g in GROUPS])


def square(z):
    return cp.reshape(z, (3, 3), order="C")


def symmetric(z):
    return (square(z) + square(z).T) / 2


def wide(z):
    return cp.reshape(z, (2, 4), order="C")


def paired_places(real, imag):
    """The isometry onto [[A, −B], [B, A]], where A and B hold 1 + the index of z, with a sign."""
    places = np.block([[real, -imag], [imag, real]]).ravel()
    index = np.maximum(np.abs(places) - 1, 0)
    return Gather(
        index, index.max() + 1, np.sign(places) / np.bincount(index, places != 0)[index] ** 0.5
    )


COMPLEX = paired_places(np.array([[1, 2], [3, 4]]), np.array([[5, 6], [7, 8]]))
HERMITIAN = paired_places(np.array([[1, 2], [2, 3]]), np.array([[0, -4], [4, 0]]))


def paired(unfold, z):
    return cp.reshape(unfold.matrix() @ z, (4, 4), order="C")


def unfolded(z):
    return square(Triangle(fn.SemidefiniteCone(3)).unfold.matrix() @ z)


def geometric(z, group):
    return cp.geo_mean(z[group], SHARES[group])


def xexp_with_tangent(z):
    above = cp.Variable(N, nonneg=True)
    return W0 @ (z - above + cp.xexp(above)), [above >= z]


def below(atom, count=3):
    if count == N:
        return lambda z: (0, [atom(z[:N]) <= z[N:]])
    return lambda z: (0, [atom(z[g]) <= z[N + j] for j, g in enumerate(GROUPS)])


KINKS = total(
    Piecewise.kinked(N, -W, W, K), Piecewise.kinked(N, 0, 1, 0.2), Piecewise.box(N, -1, 1.5)
)
SPARSE = total(L1, NONNEG)

# name: (function, z -> the same in CVXPY, as an objective or as (objective, constraints))
CASES = {
    "l1": (L1, lambda z: W @ cp.abs(z)),
    "l1 in short": (fn.L1(N, W0), lambda z: W0 @ cp.abs(z)),
    "l1 with one weight": (fn.L1(N, 0.7), lambda z: 0.7 * cp.norm1(z)),
    "hinge": (
        Piecewise.kinked(N, 0.1, W, K),
        lambda z: cp.sum(cp.maximum(0.1 * (z - K), cp.multiply(W, z - K))),
    ),
    "box": (Piecewise.box(N, -W, 0.5), lambda z: (0, [z >= -W, z <= 0.5])),
    "kinks": (KINKS, lambda z: (W @ cp.abs(z - K) + cp.sum(cp.pos(z - 0.2)), [z >= -1, z <= 1.5])),
    "simplex": (fn.Budget(NONNEG, ONE, 1, 1, 1), lambda z: (0, [z >= 0, cp.sum(z) == 1])),
    "halfspaces": (
        fn.Budget(Piecewise.box(N, -INF, INF), LABELS, A, -INF, 0.3),
        lambda z: (0, [sums(z) <= 0.3]),
    ),
    "budget l1": (fn.Budget(L1, LABELS, A, 1, INF), lambda z: (W @ cp.abs(z), [sums(z) >= 1])),
    "budget kinks": (
        fn.Budget(KINKS, LABELS, A, 0.2, 0.6),
        lambda z: (
            W @ cp.abs(z - K) + cp.sum(cp.pos(z - 0.2)),
            [z >= -1, z <= 1.5, sums(z) >= 0.2, sums(z) <= 0.6],
        ),
    ),
    "squares": (fn.Squares(N, W0), lambda z: W0 @ cp.square(z)),
    "sum squares": (fn.SumSquares(LABELS, WG), lambda z: blocks(cp.sum_squares, z)),
    "quadratic": (fn.Quadratic(Q, 3.0), lambda z: 1.5 * cp.quad_form(z, Q)),
    "logistic": (fn.Logistic(N, W0), lambda z: W0 @ cp.logistic(z)),
    "huber": (HuberLoss(N, W0, 0.7), lambda z: W0 @ cp.huber(z, 0.7)),
    "exp": (fn.Exp(N, W), lambda z: W @ cp.exp(z)),
    "log": (fn.NegLog(N, W), lambda z: -W @ cp.log(z)),
    "entropy": (fn.NegEntropy(N, W), lambda z: -W @ cp.entr(z)),
    "power": (fn.Power(N, W0, 1.5, "both"), lambda z: W0 @ cp.abs(z) ** 1.5),
    "positive cube": (fn.Power(N, W, 3, "positive"), lambda z: W @ cp.pos(z) ** 3),
    "positive square": (fn.Power(N, W, 2, "positive"), lambda z: W @ cp.pos(z) ** 2),
    "root": (fn.Power(N, W, 0.5, "domain"), lambda z: -W @ cp.sqrt(z)),
    "inverse": (fn.Power(N, W, -1, "domain"), lambda z: W @ cp.inv_pos(z)),
    "log-sum-exp": (fn.LogSumExp(LABELS, WG + 0.1), lambda z: blocks(cp.log_sum_exp, z, WG + 0.1)),
    "relative entropy": (fn.RelativeEntropy(4, W[:4]), lambda z: W[:4] @ cp.rel_entr(z[:4], z[4:])),
    "quad over lin": (
        fn.QuadOverLin(LABELS, W[:3]),
        lambda z: sum(W[j] * cp.quad_over_lin(z[g], z[N + j]) for j, g in enumerate(GROUPS)),
    ),
    "groups": (fn.GroupNorm(LABELS, WG), lambda z: blocks(cp.norm2, z)),
    "ball": (
        fn.Ball(LABELS, WG),
        lambda z: (0, [cp.norm2(z[g]) <= r for g, r in zip(GROUPS, WG, strict=True)]),
    ),
    "l1 ball": (
        fn.L1Ball(LABELS, WG),
        lambda z: (0, [cp.norm1(z[g]) <= r for g, r in zip(GROUPS, WG, strict=True)]),
    ),
    "max abs": (fn.MaxAbs(LABELS, WG), lambda z: blocks(cp.norm_inf, z)),
    "max": (fn.SumLargest(LABELS, WG, 1), lambda z: blocks(cp.max, z)),
    "largest": (
        fn.SumLargest(ONE, 0.8, 2.5),
        lambda z: 0.4 * (cp.sum_largest(z, 2) + cp.sum_largest(z, 3)),
    ),
    "sorted": (fn.SortedSum(K, False), lambda z: cp.dotsort(z, K)),
    "sorted l1": (fn.SortedSum(W, True), lambda z: cp.dotsort(cp.abs(z), W)),
    "tv": (fn.Chain(N, -W0[:-1], W0[:-1]), lambda z: W0[:-1] @ cp.abs(cp.diff(z))),
    "monotone": (fn.Chain(N, -INF, 0), lambda z: (0, [cp.diff(z) >= 0])),
    "falling tv": (fn.Chain(N, -0.3, INF), lambda z: (0.3 * cp.tv(z), [cp.diff(z) <= 0])),
    "tilted chain": (
        fn.Chain(N, 0.2, 1.0),
        lambda z: cp.sum(cp.maximum(0.2 * cp.diff(z), cp.diff(z))),
    ),
    "consensus": (
        fn.Consensus(LABELS, Piecewise.kinked(3, -1, 1)),
        lambda z: (sum(cp.abs(z[g[0]]) for g in GROUPS), [z[g[1:]] == z[g[0]] for g in GROUPS]),
    ),
    "sparse groups": (
        fn.SparseGroupNorm(SPARSE, fn.GroupNorm(LABELS, WG)),
        lambda z: (W @ cp.abs(z) + blocks(cp.norm2, z), [z >= 0]),
    ),
    "l1 in a ball": (
        fn.Fused(N, [Stage(L1, ALL), Stage(fn.Ball(ONE, 0.5), ALL)]),
        lambda z: (W @ cp.abs(z), [cp.norm2(z) <= 0.5]),
    ),
    "tv in a box": (
        fn.Fused(N, [Stage(fn.Chain(N, -0.4, 0.4), ALL), Stage(Piecewise.box(N, -0.5, 1), ALL)]),
        lambda z: (0.4 * cp.tv(z), [z >= -0.5, z <= 1]),
    ),
    "nuclear": (fn.NuclearNorm((2, 4), 1.5), lambda z: 1.5 * cp.normNuc(wide(z))),
    "spectral": (
        fn.SpectralNorm((4, 2), 1.5),
        lambda z: 1.5 * cp.sigma_max(cp.reshape(z, (4, 2), order="C")),
    ),
    "nuclear ball": (
        fn.SpectralBall((3, 3), 2.0, True),
        lambda z: (0, [cp.normNuc(square(z)) <= 2]),
    ),
    "spectral ball": (
        fn.SpectralBall((2, 4), 2.0, False),
        lambda z: (0, [cp.sigma_max(wide(z)) <= 2]),
    ),
    "eigenvalue": (fn.LargestEigenvalue(3, 2.0), lambda z: 2 * cp.lambda_max(symmetric(z))),
    "semidefinite": (fn.SemidefiniteCone(3), lambda z: (0, [symmetric(z) >> 0])),
    "log det": (fn.NegLogDet(3, 0.6), lambda z: -0.6 * cp.log_det(symmetric(z))),
    "triangle": (Triangle(fn.SemidefiniteCone(3)), lambda z: (0, [unfolded(z) >> 0])),
    "triangle nuclear": (Triangle(fn.NuclearNorm((3, 3))), lambda z: cp.normNuc(unfolded(z))),
    "paired nuclear": (
        Paired(fn.NuclearNorm((4, 4)), COMPLEX),
        lambda z: cp.normNuc(paired(COMPLEX, z)),
    ),
    "paired cone": (
        Paired(fn.SemidefiniteCone(4), HERMITIAN),
        lambda z: (0, [paired(HERMITIAN, z) >> 0]),
    ),
    "3-norm": (fn.PowerMean(LABELS, WG, 3), lambda z: blocks(lambda z: cp.pnorm(z, 3), z)),
    "1.25-norm": (fn.PowerMean(LABELS, WG, 1.25), lambda z: blocks(lambda z: cp.pnorm(z, 1.25), z)),
    "half-norm": (
        fn.PowerMean(LABELS, W[:3], 0.5),
        lambda z: -blocks(lambda z: cp.pnorm(z, 0.5), z, W[:3]),
    ),
    "harmonic": (fn.PowerMean(LABELS, WG, -1), lambda z: -blocks(lambda z: cp.pnorm(z, -1), z)),
    "geometric mean": (
        fn.PowerMean(LABELS, W[:3], 0, SHARES),
        lambda z: -sum(W[j] * geometric(z, g) for j, g in enumerate(GROUPS)),
    ),
    "power cone": (
        PowerCone(fn.PowerMean(LABELS, 1, 0, SHARES)),
        lambda z: (0, [cp.abs(z[N + j]) <= geometric(z, g) for j, g in enumerate(GROUPS)]),
    ),
    "epigraph 3-norm": (fn.epigraph(fn.PowerMean(LABELS, 1, 3)), below(lambda z: cp.pnorm(z, 3))),
    "epigraph harmonic": (
        fn.epigraph(fn.PowerMean(LABELS, 1, -1)),
        below(lambda z: -cp.pnorm(z, -1)),
    ),
    "xexp": (XExp(N, W0), xexp_with_tangent),
    "probit": (ProbitLoss(N, W0), lambda z: -W0 @ cp.log_normcdf(z)),
    "trace of inverse": (TraceInverse(3, 0.6), lambda z: 0.6 * cp.tr_inv(symmetric(z))),
    "eigenvalues": (
        LargestEigenvalues(3, 2.0, 1.5),
        lambda z: 2 * cp.lambda_sum_largest(symmetric(z), 1.5),
    ),
    "matrix entropy": (
        NegMatrixEntropy(3, 0.6),
        lambda z: -0.6 * cp.von_neumann_entr(cp.symmetric_wrap(symmetric(z))),
    ),
    "affine": (
        fn.Affine(fn.GroupNorm(LABELS, WG), A, K),
        lambda z: blocks(cp.norm2, cp.multiply(A, z - K)),
    ),
    "affine max": (fn.Affine(fn.SumLargest(ONE), A, K), lambda z: cp.max(cp.multiply(A, z - K))),
    "scaled": (fn.Scaled(HuberLoss(N), 3.0), lambda z: 3 * cp.sum(cp.huber(z))),
    "tilted": (fn.Tilted(L1, K), lambda z: W @ cp.abs(z) + K @ z),
    "regularized": (fn.Regularized(L1, W, K), lambda z: W @ cp.abs(z) + W @ cp.square(z - K) / 2),
    "conjugate": (fn.Conjugate(fn.Ball(ONE, 2.0)), lambda z: 2 * cp.norm2(z)),
    "cone": (fn.epigraph(fn.GroupNorm(LABELS, 1.5)), below(lambda z: 1.5 * cp.norm2(z))),
    "paraboloid": (
        fn.epigraph(fn.SumSquares(LABELS, 0.5)),
        below(lambda z: 0.5 * cp.sum_squares(z)),
    ),
    "epigraph exp": (fn.epigraph(fn.Exp(N)), below(cp.exp, N)),
    "epigraph log": (fn.epigraph(fn.NegLog(N)), below(lambda z: -cp.log(z), N)),
    "epigraph root": (fn.epigraph(fn.Power(N, 1, 0.5, "domain")), below(lambda z: -cp.sqrt(z), N)),
    "epigraph entropy": (fn.epigraph(fn.NegEntropy(N)), below(lambda z: -cp.entr(z), N)),
    "epigraph logistic": (fn.epigraph(fn.Logistic(N)), below(cp.logistic, N)),
    "epigraph huber": (fn.epigraph(HuberLoss(N)), below(cp.huber, N)),
    "epigraph max": (fn.epigraph(fn.SumLargest(LABELS)), below(cp.max)),
    "epigraph max abs": (fn.epigraph(fn.MaxAbs(LABELS)), below(cp.norm_inf)),
    "epigraph log-sum-exp": (fn.epigraph(fn.LogSumExp(LABELS)), below(cp.log_sum_exp)),
    "epigraph relative entropy": (
        fn.epigraph(fn.RelativeEntropy(4)),
        lambda z: (0, [cp.rel_entr(z[:4], z[4:8]) <= z[8:]]),
    ),
    "epigraph quad over lin": (
        fn.epigraph(fn.QuadOverLin(ONE[:3])),
        lambda z: (0, [cp.quad_over_lin(z[:3], z[3]) <= z[4]]),
    ),
    "epigraph nuclear": (
        fn.epigraph(fn.NuclearNorm((2, 4))),
        lambda z: (0, [cp.normNuc(wide(z[:8])) <= z[8]]),
    ),
    "epigraph log det": (
        fn.epigraph(fn.NegLogDet(3)),
        lambda z: (0, [-cp.log_det(symmetric(z[:9])) <= z[9]]),
    ),
}


def having(trait):
    names = [name for name, (function, _) in CASES.items() if trait(function)]
    return pytest.mark.parametrize("name", names)


with_prox = having(lambda function: function.has_prox)


def points(function, count):
    """Random (v, u) pairs whose metric respects the function's ties."""
    rng = np.random.default_rng(1)
    for _ in range(count):
        u = np.exp(rng.normal(size=function.size))
        yield 1.5 * rng.normal(size=function.size), u if function.ties is None else u[function.ties]


def differences(mapping, z, step=1e-6):
    columns = [mapping(z + step * e) - mapping(z - step * e) for e in np.eye(len(z))]
    return np.array(columns).T / (2 * step)


def dense(symmetric_matrix):
    return np.array([symmetric_matrix.apply(e) for e in np.eye(symmetric_matrix.size)])


@with_prox
def test_prox_and_value_match_cvxpy(name):
    function, model = CASES[name]
    for v, u in points(function, 2):
        z = cp.Variable(function.size)
        cost, constraints = written if isinstance(written := model(z), tuple) else (written, [])
        problem = cp.Problem(cp.Minimize(cost + u @ cp.square(z - v) / 2), constraints)
        with warnings.catch_warnings(action="ignore"):
            problem.solve(solver="CLARABEL")
        p = function.prox(v, u)
        assert p == pytest.approx(z.value, abs=1e-3)
        assert function.value(p) + u @ (p - v) ** 2 / 2 == pytest.approx(problem.value, abs=3e-6)


@having(lambda function: function.has_prox and function.pieces() is None)
def test_jacobian_matches_differences(name):
    function = CASES[name][0]
    for v, u in points(function, 1 if "epigraph" in name else 4):
        jacobian = function.prox_jacobian(v, u, function.prox(v, u))
        expected = differences(lambda v, u=u: function.prox(v, u), v) * np.sqrt(u[:, None] / u)
        assert dense(jacobian) == pytest.approx(expected, abs=2e-6)


@having(lambda function: function.pieces() is not None)
def test_pieces_add_up(name):
    function = CASES[name][0]
    for v, u in points(function, 3):
        p, pieces = function.prox(v, u), function.pieces()
        assert sum(t.function.value(t.argument(p)) for t in pieces) == pytest.approx(
            function.value(p)
        )
        for term in pieces:
            if (domain := term.function.domain()) is not None:
                inside = term.argument(p)
                assert domain.prox(inside, np.ones(len(inside))) == pytest.approx(inside)


@having(lambda function: function.is_smooth)
def test_derivatives_match_differences(name):
    function = CASES[name][0]
    for v, u in points(function, 3):
        inside = function.interior_point()
        z = v if inside is None else (function.prox(v, u) + inside) / 2
        value, gradient = function.value_and_gradient(z)
        assert value == pytest.approx(function.values(z).sum())
        assert gradient == pytest.approx(function.gradient(z))
        assert gradient == pytest.approx(differences(function.value, z), abs=1e-6)
        hessian, expected = function.hessian(z), differences(function.gradient, z)
        assert dense(hessian) == pytest.approx(expected, rel=1e-5, abs=1e-6)
        assert hessian.diagonal() == pytest.approx(expected.diagonal(), rel=1e-5, abs=1e-6)


@with_prox
def test_conjugate_meets_fenchels_equality(name):
    function = CASES[name][0]
    for v, u in points(function, 6):
        p = function.prox(v, u)
        s = u * (v - p)
        assert function.value(p) + function.conjugate(s) == pytest.approx(s @ p, abs=1e-9)
        assert function.value(p) >= function.minimum - 1e-12


@having(lambda function: isinstance(function, fn.PowerMean | PowerCone | XExp | ProbitLoss))
def test_a_tangent_lies_below_and_keeps_a_true_slope(name):
    function = CASES[name][0]
    pairs = list(points(function, 4))
    proxes = [function.prox(v, u) for v, u in pairs]
    for (v, u), p in zip(pairs, proxes, strict=True):
        slope, height = function.tangent(p, u * (v - p))
        assert (*slope, height) == pytest.approx((*(u * (v - p)), function.value(p)), abs=1e-7)
        slope, height = function.tangent(p, 5 * v)
        assert all(function.value(z) >= height + slope @ (z - p) - 1e-9 for z in proxes)


@having(lambda function: function.has_prox and not isinstance(function, fn.Conjugate))
def test_recession_and_domain_are_limits_of_the_prox(name):
    function = CASES[name][0]
    recession, domain, far = function.recession(), function.domain(), 1e12
    for v, u in points(function, 2):
        if name not in ("positive cube", "power", "entropy", "epigraph entropy"):  # slow limits
            assert function.prox(far * v, u / far) / far == pytest.approx(
                recession.prox(v, u), abs=2e-3
            )
        if not function.is_indicator:
            nearest = v if domain is None else domain.prox(v, u)
            assert function.prox(v, u * far) == pytest.approx(nearest, abs=1e-3)


@with_prox
def test_scaling_pickling_and_arguments_left_alone(name):
    function = CASES[name][0]
    v, u = next(points(function, 1))
    v.flags.writeable = u.flags.writeable = False
    twin = pickle.loads(pickle.dumps(function.scaled(3.0)))
    p = twin.prox(v, u)
    assert p == pytest.approx(function.prox(v, u / 3))
    assert twin.value(p) == pytest.approx(3 * function.value(p))
    assert function.name and function.formula.text and function.prox_formula.latex


@having(lambda function: function.kind is not None)
def test_concatenation_is_a_sum(name):
    function = CASES[name][0]
    other = function.scaled(2.0)
    both = function.concatenate([function, other])
    (v, u), (w, t) = points(function, 2)
    point, metric, n = np.concatenate([v, w]), np.concatenate([u, t]), function.size
    if not function.has_prox:
        assert both.values(point) == pytest.approx(np.append(function.values(v), other.values(w)))
        slopes = np.append(function.gradient(v), other.gradient(w))
        assert both.gradient(point) == pytest.approx(slopes)
        return
    expected = np.concatenate([function.prox(v, u), other.prox(w, t)])
    assert both.prox(point, metric) == pytest.approx(expected)
    assert both.value(expected) == pytest.approx(
        function.value(expected[:n]) + other.value(expected[n:])
    )
    if function.pieces() is None:
        corner = dense(both.prox_jacobian(point, metric, expected))[:n, :n]
        assert corner == pytest.approx(dense(function.prox_jacobian(v, u, expected[:n])), abs=1e-9)


@having(lambda function: function.has_faces)
def test_faces_violations_and_restrictions(name):
    function = CASES[name][0]
    for v, u in points(function, 30):
        p = function.prox(v, u)
        force, face = u * (v - p), function.face(p)
        assert function.violation(p, force) == pytest.approx(0, abs=1e-10)
        assert max(function.violation(p, force + push * K).max() for push in (50, -50)) > 0
        free = np.flatnonzero(face.free)
        if len(free) == 0:
            continue
        assert (face.lower < p)[free].all() and (p < face.upper)[free].all()
        rest = (force - face.gradient)[free]
        if face.normals is not None:
            normals = face.normals[:, free].T
            rest -= normals @ np.linalg.lstsq(normals, rest)[0]
        assert rest == pytest.approx(0, abs=1e-9)
        assert function.restrict(free, p).prox(v[free], u[free]) == pytest.approx(p[free])


@having(lambda function: function.has_prox and function.is_homogeneous)
@pytest.mark.parametrize("scale", [1e-16, 1e16])
def test_homogeneous_proxes_are_free_of_units(name, scale):
    function = CASES[name][0]
    for v, u in points(function, 3):
        assert function.prox(scale * v, u / scale) / scale == pytest.approx(
            function.prox(v, u), abs=1e-9
        )


@pytest.mark.parametrize("name", ["logistic", "exp", "log", "entropy", "power", "root", "inverse"])
def test_smooth_proxes_are_stationary_at_any_scale(name):
    function, rng = CASES[name][0], np.random.default_rng(2)
    for _ in range(30):
        v, u = rng.normal(size=N) * 10 ** rng.uniform(-16, 16, N), 10 ** rng.uniform(-16, 16, N)
        p = function.prox(v, u)
        # The optimality condition changes sign within a relative 1e-9 of p.
        gap = 1e-9 * (np.abs(p) + (name in ("logistic", "exp")))
        left, right = [u * (z - v) + function.gradient(z) for z in (p - gap, p + gap)]
        assert ((left <= 0) | (np.abs(p) <= 1e-150)).all() and (right >= 0).all()


def test_simplex_projection_of_huge_and_tiny_points():
    simplex = fn.Budget(Piecewise.box(2, 0, INF), ONE[:2], 1, 1, 1)
    for v, expected in [
        ((1e17, 0), (1, 0)),
        ((-1e30, -1e30), (0.5, 0.5)),
        ((0, 1e-30), (0.5, 0.5)),
    ]:
        assert simplex.prox(np.array(v, float), np.ones(2)).tolist() == list(expected)


def test_bounds_that_total_the_budget_only_to_rounding():
    tight = fn.Budget(Piecewise.box(10, 0, 0.1), np.zeros(10, int), 1, 1, 1)
    assert tight.prox(np.arange(10.0), np.ones(10)) == pytest.approx(0.1, rel=1e-14)


@pytest.mark.parametrize("name", ["simplex", "budget l1", "budget kinks", "halfspaces"])
def test_budgets_hold_to_the_rounding_of_the_result(name):
    budget, rng = CASES[name][0], np.random.default_rng(3)
    for _ in range(300):
        v, u = rng.normal(size=N) * 10 ** rng.uniform(-16, 16), 10 ** rng.uniform(-8, 8, N)
        parts = budget.normal * budget.prox(v, u)
        totals, slack = budget.blocks.sum(parts), 1e-14 * budget.blocks.sum(np.abs(parts))
        assert (totals >= budget.floor - slack).all() and (totals <= budget.ceiling + slack).all()


def test_a_capped_simplex_may_keep_the_idle_layers_of_a_larger_table():
    table = np.vstack([Piecewise.box(4, 0, 0.6).table, np.zeros((3, 4))])
    budget = fn.Budget(Piecewise(table), ONE[:4], 1, 1, 1)
    assert budget.conjugate(np.array([3.0, -1, 2, 0])) == pytest.approx(0.6 * 3 + 0.4 * 2)


def test_balls_hold_in_wild_metrics():
    ball, rng = fn.Ball(LABELS, W[:3]), np.random.default_rng(4)
    for _ in range(200):
        p = ball.prox(K * 10 ** rng.uniform(2, 16), 10 ** rng.uniform(-12, 12, N))
        assert ball.blocks.norm(p) == pytest.approx(W[:3], rel=1e-14)


def test_huge_total_variation_gives_the_weighted_mean():
    assert fn.Chain(N, -1e30, 1e30).prox(K, W) == pytest.approx(W @ K / W.sum(), rel=1e-13)


def test_long_chains_are_compiled_and_agree_with_scipy():
    from scipy.optimize import isotonic_regression

    rng, n = np.random.default_rng(5), 4 * chain._SHORT
    v, u = rng.normal(size=n) + np.linspace(0, 9, n), np.exp(2 * rng.normal(size=n))
    expected = isotonic_regression(v, weights=u).x
    assert fn.Chain(n, -INF, 0).prox(v, u) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("inner", [fn.Exp(N), fn.LogSumExp(LABELS)])
def test_composition_follows_the_chain_rule(inner):
    from proxmodel.linops import Dense, Gather

    count = len(inner.values(K))
    for operator in (Dense(np.abs(Q[:count, :count])), Gather.identity(count)):
        function = fn.Composed(fn.Logistic(count), inner, operator, K[:count])
        assert function.gradient(K) == pytest.approx(differences(function.value, K), abs=1e-6)
        expected = differences(function.gradient, K)
        assert dense(function.hessian(K)) == pytest.approx(expected, abs=1e-6)


def test_special_cases_have_their_own_names():
    names = [CASES[name][0].name for name in ("l1", "box", "simplex", "tv", "monotone")]
    assert names == ["ℓ1 norm", "box", "simplex", "total variation", "monotone cone"]
    assert NONNEG.name == "nonnegativity"


@pytest.mark.parametrize("function", [fn.L1(N, W), fn.L1(N, 0.7), fn.GroupNorm(LABELS, WG + 1)])
def test_a_gauge_scales_a_force_to_the_edge_of_the_dual_ball(function):
    edge, ones = K / function.gauge(K), np.ones(N)
    assert not function.prox(edge * (1 - 1e-9), ones).any()
    assert function.prox(edge * (1 + 1e-9), ones).any()


def test_a_norm_with_a_zero_weight_has_no_gauge():
    assert fn.L1(N, W0).gauge(K) is None and fn.GroupNorm(LABELS, WG).gauge(K) is None
