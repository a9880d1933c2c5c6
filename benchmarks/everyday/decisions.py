"""Jobs with linear constraints: transport, a portfolio and a controller."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist
from scipy.special import entr

import proxmodel as pm
from benchmarks.datasets import Array, Source
from benchmarks.everyday.job import Job, minimiser


def entropic_transport(source: Source) -> Job:
    """Entropic transport between two clouds of 300 points"""
    from ot import sinkhorn

    count, blur = 300, 0.2
    here, there = source.rng.standard_normal((2, count, 2))
    costs, mass = cdist(here, there + 1, "sqeuclidean"), np.ones(count) / count

    def ours(tol: float) -> Array:
        plan = pm.Variable(costs.shape)
        cost = pm.sum(pm.multiply(costs, plan)) - blur * pm.sum(pm.entr(plan))
        return minimiser(plan, cost, tol, *(pm.sum(plan, axis=k) == mass for k in (0, 1)))

    def peer(tol: float) -> Array:
        return sinkhorn(mass, mass, costs, blur, numItermax=100_000, stopThr=tol)

    def objective(plan: Array) -> Any:
        # The constant keeps the value away from zero, where a relative error means nothing.
        lost = sum(np.abs(plan.sum(axis=k) - mass).sum() for k in (0, 1))
        return 10 + np.vdot(costs, plan) - blur * entr(plan).sum() if lost < 2e-6 else np.inf

    return Job(objective, ours, {"POT": peer})


def factor_portfolio(source: Source) -> Job:
    """3,000 assets with 50 factors, position limits and ten sector limits"""
    import piqp

    rng, assets, factors, aversion, cap, sector_cap = source.rng, 3000, 50, 5.0, 0.02, 0.11
    loadings, own = rng.normal(0, 0.05, (assets, factors)).T, rng.uniform(0.01, 0.1, assets)
    returns = rng.normal(0, 0.02, assets)
    members = sp.csr_array(1.0 * (np.arange(10)[:, None] == rng.integers(10, size=assets)))

    def ours(tol: float) -> Array:
        w = pm.Variable(assets)
        risk = pm.sum_squares(loadings @ w) + own @ pm.square(w)
        limits = w >= 0, w <= cap, pm.sum(w) == 1, members @ w <= sector_cap
        return minimiser(w, aversion * risk - returns @ w, tol, *limits)

    def peer(tol: float) -> Array:
        def with_exposures(vector: Array, fill: float) -> Array:
            return np.pad(vector, (0, factors), constant_values=fill)

        solver, rows = piqp.SparseSolver(), np.vstack([np.ones(assets), loadings])
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tol
        solver.setup(
            P=sp.diags(2 * aversion * with_exposures(own, 1.0), format="csc"),
            c=with_exposures(-returns, 0.0),
            A=sp.csc_matrix(np.hstack([rows, -np.eye(factors + 1, factors, -1)])),
            b=np.eye(factors + 1)[0],
            G=sp.csc_matrix(sp.hstack([members, sp.csr_array((10, factors))])),
            h_l=np.full(10, -np.inf),
            h_u=np.full(10, sector_cap),
            x_l=with_exposures(np.zeros(assets), -np.inf),
            x_u=with_exposures(np.full(assets, cap), np.inf),
        )
        solver.solve()
        return np.array(solver.result.x[:assets])

    def objective(w: Array) -> Any:
        excess = np.concatenate([-w, w - cap, [abs(w.sum() - 1)], members @ w - sector_cap])
        risk = np.square(loadings @ w).sum() + own @ np.square(w)
        return aversion * risk - returns @ w if excess.max() < 1e-7 else np.inf

    return Job(objective, ours, {"PIQP": peer})


def control_resolved_100_times(source: Source) -> Job:
    """Predictive control over 20 steps, from 100 drifting states"""
    import cvxpy as cp

    rng, states, inputs, horizon, limit, effort = source.rng, 8, 3, 20, 0.5, 0.1
    A, B = rng.normal(np.eye(states), 0.05), rng.normal(0, 0.3, (states, inputs))
    drift = rng.standard_normal(states) + rng.normal(0, 0.15, (100, states)).cumsum(axis=0)

    def plans(m: Any, **options: Any) -> Array:
        now, found = m.Parameter(states), []
        x, u = m.Variable((states, horizon + 1)), m.Variable((inputs, horizon))
        dynamics = [x[:, 0] == now, x[:, 1:] == A @ x[:, :-1] + B @ u]
        cost = m.sum_squares(x) + effort * m.sum_squares(u)
        problem = m.Problem(m.Minimize(cost), [*dynamics, m.abs(u) <= limit])
        for state in drift:
            now.value = state
            problem.solve(**options)
            found.append(u.value.clip(-limit, limit))
        return np.array(found)

    def objective(found: Array) -> Array:
        trajectory = [drift]
        for step in range(horizon):
            trajectory.append(trajectory[-1] @ A.T + found[:, :, step] @ B.T)
        return np.square(trajectory).sum(axis=(0, 2)) + effort * np.square(found).sum(axis=(1, 2))

    osqp = partial(plans, cp, solver="OSQP")
    peers = {"CVXPY with OSQP": lambda tol: osqp(eps_abs=tol, eps_rel=tol)}
    return Job(objective, lambda tol: plans(pm, tol=tol), dict(peers), 1e-4)
