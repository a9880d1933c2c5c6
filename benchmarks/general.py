"""Linear and cone programmes as CVXPY's users write them, against Clarabel at its defaults."""

import argparse
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import proxmodel as pm
from benchmarks import store
from benchmarks.probes import median_seconds
from benchmarks.report import FAILED, duration, number, table

Model = tuple[Any, list[Any]]  # what to minimise, and the constraints


def slack_svm(m: Any, rng: np.random.Generator) -> Model:
    """Classifier with a slack for each row, 5,000 x 50"""
    A = rng.normal(size=(5000, 50))
    labels = np.sign(A[:, :5].sum(axis=1) + rng.normal(size=5000))
    w, c, slack = m.Variable(50), m.Variable(), m.Variable(5000, nonneg=True)
    return m.sum_squares(w) / 2 + m.sum(slack), [m.multiply(labels, A @ w + c) >= 1 - slack]


def minimax(m: Any, rng: np.random.Generator) -> Model:
    """Minimax fit, 3,000 x 100"""
    x = m.Variable(100)
    return m.norm(rng.normal(size=(3000, 100)) @ x - rng.normal(size=3000), "inf"), []


def control(m: Any, rng: np.random.Generator) -> Model:
    """Control over 200 steps, with `quad_form` in a loop"""
    A, B = np.eye(6) + 0.02 * rng.normal(size=(6, 6)), rng.normal(size=(6, 2))
    Q = np.cov(rng.normal(size=(6, 12)))
    x, u = m.Variable((6, 201)), m.Variable((2, 200))
    cost, limits = m.sum_squares(u), [x[:, 0] == rng.normal(size=6), m.abs(u) <= 1]
    for t in range(200):
        cost += m.quad_form(x[:, t + 1] - 1, Q)
        limits.append(x[:, t + 1] == A @ x[:, t] + B @ u[:, t])
    return cost, limits


def battery(m: Any, rng: np.random.Generator) -> Model:
    """Battery over 8,760 hours, with `cumsum`"""
    prices = 50 + 20 * np.sin(np.arange(8760) / 3.8) + 5 * rng.normal(size=8760)
    flow = m.Variable(8760)
    charge = m.cumsum(flow)
    return prices @ flow + 2 * m.norm1(flow), [charge >= 0, charge <= 400, m.abs(flow) <= 100]


def denoising(m: Any, rng: np.random.Generator) -> Model:
    """Total-variation denoising, 128 x 128"""
    image = np.kron(rng.random((8, 8)), np.ones((16, 16))) + 0.2 * rng.normal(size=(128, 128))
    U = m.Variable((128, 128))
    return m.sum_squares(U - image) + 0.4 * m.tv(U), []


def sparse_lp(m: Any, rng: np.random.Generator) -> Model:
    """Sparse linear programme, 1,500 x 3,000"""
    A = sp.csr_array(rng.random((1500, 3000)) * (rng.random((1500, 3000)) < 0.003))
    x = m.Variable(3000, nonneg=True)
    return rng.random(3000) @ x, [A @ x == A @ rng.random(3000)]


def kelly(m: Any, rng: np.random.Generator) -> Model:
    """Kelly portfolio of 20 assets, with a `log_sum_exp` limit"""
    returns, odds = np.exp(0.15 * rng.normal(size=(100, 20)) + 0.01), np.full(100, 0.01)
    returns[:, 0] = 1
    w = m.Variable(20, nonneg=True)
    growth = m.log(returns @ w)
    return -odds @ growth, [m.sum(w) == 1, m.log_sum_exp(np.log(odds) - 25 * growth) <= 0]


MODELS = (minimax, control, slack_svm, battery, denoising, sparse_lp, kelly)


def _time(model: Any, m: Any, **options: Any) -> store.Record:
    record: store.Record = {}

    def run() -> None:
        cost, limits = model(m, np.random.default_rng(0))
        problem = m.Problem(m.Minimize(cost), limits)
        record.update(value=float(problem.solve(**options)), status=problem.status)

    record["seconds"] = median_seconds(run, 3)
    return record


def main() -> None:
    argparse.ArgumentParser("python -m benchmarks.general", description=__doc__).parse_args()
    warnings.simplefilter("ignore")
    record, rows = {}, []
    for model in MODELS:
        ours, theirs = _time(model, pm), _time(model, cp, solver="CLARABEL")
        record[model.__name__] = {"proxmodel": ours, "clarabel": theirs}
        times = ours["seconds"], theirs["seconds"]
        difference = f"{abs(ours['value'] / theirs['value'] - 1):.0e}"
        statuses = " / ".join(dict.fromkeys([ours["status"], theirs["status"]]))
        ratio = number(times[1] / times[0]) if ours["status"] == pm.OPTIMAL else FAILED
        rows.append([model.__doc__, *map(duration, times), ratio, difference, statuses])
    store.write("general", record)
    print(table(["Model", "proxmodel", "Clarabel", "Ratio", "Values differ by", "Status"], rows))


if __name__ == "__main__":
    main()
