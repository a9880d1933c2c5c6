"""Models from other fields, in their own units and spellings, with optima known from theory."""

import itertools

import numpy as np
import pytest
from scipy.optimize import brentq, linprog

import proxmodel as pm


def _ground_structure(width, height):
    """The equilibrium matrix and lengths of all short bars on a grid, whose left edge is fixed."""
    nodes = np.array(list(itertools.product(range(width), range(height))))
    columns, lengths = [], []
    for a, b in itertools.combinations(range(len(nodes)), 2):
        step = nodes[a] - nodes[b]
        if np.gcd(*step) == 1 and np.abs(step).max() <= 2:
            lengths.append(np.hypot(*step))
            forces = np.zeros(nodes.shape)
            forces[a], forces[b] = step / lengths[-1], -step / lengths[-1]
            columns.append(forces[height:].ravel())
    return np.array(columns).T, np.array(lengths)


@pytest.mark.parametrize("newton", [1e-4, 1.0, 1e3])
def test_the_stiffest_truss_is_the_lightest_plastic_one(newton):
    balance, lengths = _ground_structure(7, 4)
    load, modulus, volume = -np.eye(len(balance))[-5], 210e9 * newton, 0.05
    areas, forces = pm.Variable(len(lengths)), pm.Variable(len(lengths))
    work = sum(
        length / modulus * pm.quad_over_lin(forces[i], areas[i]) for i, length in enumerate(lengths)
    )
    limits = [balance @ forces == 1e5 * newton * load, lengths @ areas <= volume, areas >= 1e-6]
    problem = pm.Problem(pm.Minimize(work), limits)
    plastic = linprog(np.tile(lengths, 2), A_eq=np.hstack([balance, -balance]), b_eq=load).fun
    # The thinnest bars can at worst waste their volume.
    volumes = np.array([volume, volume - 1e-6 * lengths.sum()])
    least, most = (1e5 * newton * plastic) ** 2 / (modulus * volumes)
    assert least <= problem.solve() <= most
    assert problem.status == "optimal"


@pytest.mark.parametrize("seed", range(3))
def test_the_diamond_distance_of_a_gate_takes_one_run_of_the_engine(seed):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(3, 3)) + 1j * rng.normal(size=(3, 3)))[0]
    phases = rng.uniform(-0.8, 0.8, 3)
    gate, idle = ((basis * np.exp(1j * phases)) @ basis.conj().T).ravel(), np.eye(3).ravel()
    choi = np.outer(gate, gate.conj()) - np.outer(idle, idle)
    W, state = pm.Variable((9, 9), hermitian=True), pm.Variable((3, 3), hermitian=True)
    limits = [W >> 0, state >> 0, pm.trace(state) == 1, W << pm.kron(np.eye(3), state)]
    problem = pm.Problem(pm.Maximize(pm.real(pm.trace(choi @ W))), limits)
    assert problem.solve() == pytest.approx(np.sin(np.ptp(phases) / 2), rel=2e-6)
    assert problem.solver_stats.num_iters <= 20


def test_water_filling_in_watts():
    gains = 10 ** np.random.default_rng(0).uniform(-12, -9, 128) / 4e-14
    power = pm.Variable(128, nonneg=True)
    rate = 15e3 * pm.sum(pm.log(1 + pm.multiply(gains, power))) / np.log(2)
    budget = pm.sum(power) <= 0.2
    problem = pm.Problem(pm.Maximize(rate), [budget])
    level = brentq(lambda level: np.maximum(level - 1 / gains, 0).sum() - 0.2, 0, 1)
    best = 15e3 * np.log2(np.maximum(level * gains, 1)).sum()
    assert problem.solve() == pytest.approx(best, rel=1e-6)
    assert budget.dual_value == pytest.approx(15e3 / (level * np.log(2)), rel=1e-3)


def test_a_saver_without_limits_follows_the_euler_equation():
    years, rate, patience = np.arange(70), 1.03, 0.96
    income = np.where(years < 40, 6e4, 1.5e4)
    spending, wealth = pm.Variable(70), pm.Variable(71)
    utility = patience**years @ (-pm.power(spending, -2) / 2)
    books = [wealth[0] == 0, wealth[1:] == rate * wealth[:-1] + income - spending, wealth[-1] >= 0]
    problem = pm.Problem(pm.Maximize(utility), books)
    plan = (patience * rate) ** (years / 3)
    plan *= (income @ rate**-years) / (plan @ rate**-years)
    assert problem.solve() == pytest.approx(-(patience**years) @ plan**-2.0 / 2, rel=1e-6, abs=0)
