"""Portfolio models as skfolio and PyPortfolioOpt build them: the bridge against Clarabel.

Each library builds its own CVXPY problems, on the daily prices of 20 stocks that ship with skfolio
or on a simulated market of 200. Only the calls to `solve` are timed, and a frontier's are added up.
Clarabel gets the options that the library gives it. A ratio above 1 means that we are faster.
"""

import argparse
import functools
import re
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import cvxpy as cp
import numpy as np
import pandas as pd
import pypfopt
from skfolio import RiskMeasure, datasets, preprocessing
from skfolio import optimization as sk
from skfolio.uncertainty_set import EmpiricalMuUncertaintySet

import proxmodel as pm
from benchmarks import store
from benchmarks.report import FAILED, duration, number, table

AGREEMENT = 1e-5  # relative, between two optimal values: ten times what `optimal` promises
CLARABEL_GAP = 1e-8  # the absolute gap at which Clarabel stops by default
SHARPE = sk.ObjectiveFunction.MAXIMIZE_RATIO
UTILITY = sk.ObjectiveFunction.MAXIMIZE_UTILITY
RETURN = sk.ObjectiveFunction.MAXIMIZE_RETURN


@functools.cache
def stocks(days: int = 1000) -> pd.DataFrame:
    """The last daily returns of skfolio's 20 stocks of the S&P 500."""
    return preprocessing.prices_to_returns(datasets.load_sp500_dataset()).iloc[-days:]


@functools.cache
def market() -> pd.DataFrame:
    """1,000 days of 200 assets, driven by five factors with heavy tails."""
    rng = np.random.default_rng(0)
    exposures = rng.normal([[1], [0], [0], [0], [0]], 0.4, size=(5, 200))
    common = 0.006 * rng.standard_t(4, size=(1000, 5)) @ exposures
    own = rng.uniform(0.005, 0.02, 200) * rng.standard_t(5, size=(1000, 200))
    return pd.DataFrame(4e-4 + common + own).add_prefix("asset ")


def skfolio(estimator: Any, data: Callable[[], Any] = stocks, **settings: Any) -> Callable[[], Any]:
    return lambda: estimator(**settings).fit(data())


def frontier(returns: pd.DataFrame, **settings: Any) -> Any:
    return pypfopt.EfficientFrontier(252 * returns.mean(), 252 * returns.cov(), **settings)


def scenarios(optimizer: Any) -> Any:
    return optimizer(252 * stocks().mean(), stocks())


def rebalance() -> None:
    model = frontier(market(), weight_bounds=(0, 0.05))
    model.add_objective(pypfopt.objective_functions.transaction_cost, w_prev=np.full(200, 0.005))
    model.add_objective(pypfopt.objective_functions.L2_reg, gamma=0.1)
    model.max_quadratic_utility(risk_aversion=10)


def variance_frontier() -> None:
    model = frontier(stocks())
    for target in np.linspace(0.18, 0.45, 20):
        model.efficient_return(target)


MODELS: dict[str, Callable[[], Any]] = {
    "skfolio least variance": skfolio(sk.MeanRisk),
    "skfolio least variance, 200 assets": skfolio(sk.MeanRisk, market),
    "skfolio Sharpe ratio": skfolio(sk.MeanRisk, objective_function=SHARPE),
    "skfolio utility with costs": skfolio(
        sk.MeanRisk,
        objective_function=UTILITY,
        transaction_costs=1e-4,
        previous_weights=0.05,
        l2_coef=1e-4,
        max_weights=0.2,
    ),
    "skfolio return at a variance limit": skfolio(
        sk.MeanRisk, objective_function=RETURN, max_variance=0.015**2
    ),
    "skfolio uncertain returns": skfolio(
        sk.MeanRisk,
        objective_function=UTILITY,
        mu_uncertainty_set_estimator=EmpiricalMuUncertaintySet(),
    ),
    "skfolio diversification": skfolio(sk.MaximumDiversification),
    "skfolio semivariance": skfolio(sk.MeanRisk, risk_measure=RiskMeasure.SEMI_VARIANCE),
    "skfolio absolute deviation": skfolio(
        sk.MeanRisk, risk_measure=RiskMeasure.MEAN_ABSOLUTE_DEVIATION
    ),
    "skfolio CVaR": skfolio(sk.MeanRisk, risk_measure=RiskMeasure.CVAR),
    "skfolio CVaR ratio, 200 assets": skfolio(
        sk.MeanRisk, market, risk_measure=RiskMeasure.CVAR, objective_function=SHARPE
    ),
    "skfolio EVaR": skfolio(sk.MeanRisk, lambda: stocks(500), risk_measure=RiskMeasure.EVAR),
    "skfolio greatest drawdown": skfolio(sk.MeanRisk, risk_measure=RiskMeasure.MAX_DRAWDOWN),
    "skfolio CDaR": skfolio(sk.MeanRisk, risk_measure=RiskMeasure.CDAR),
    "skfolio risk budgeting, variance": skfolio(sk.RiskBudgeting),
    "skfolio risk budgeting, CVaR": skfolio(sk.RiskBudgeting, risk_measure=RiskMeasure.CVAR),
    "skfolio robust CVaR": skfolio(sk.DistributionallyRobustCVaR, lambda: stocks(100)),
    "skfolio variance frontier": skfolio(sk.MeanRisk, efficient_frontier_size=20),
    "skfolio CVaR frontier": skfolio(
        sk.MeanRisk, risk_measure=RiskMeasure.CVAR, efficient_frontier_size=8
    ),
    "PyPortfolioOpt least variance": lambda: frontier(stocks()).min_volatility(),
    "PyPortfolioOpt Sharpe ratio, 200 assets": lambda: frontier(market()).max_sharpe(),
    "PyPortfolioOpt rebalancing, 200 assets": rebalance,
    "PyPortfolioOpt CVaR": lambda: scenarios(pypfopt.EfficientCVaR).efficient_return(0.25),
    "PyPortfolioOpt CDaR": lambda: scenarios(pypfopt.EfficientCDaR).min_cdar(),
    "PyPortfolioOpt variance frontier": variance_frontier,
}


class Solve(NamedTuple):
    status: str
    value: float
    seconds: float


def solves(model: Callable[[], Any], clock: Callable[[], float], **ours: Any) -> list[Solve]:
    """Run the library's code, with each solve sent to Clarabel, or to us if given `ours`."""
    original, found = cp.Problem.solve, []

    def solve(problem: Any, **options: Any) -> Any:
        started = clock()
        value = original(problem, **(ours or options | {"solver": "CLARABEL"}))
        found.append(Solve(problem.status, float(value), clock() - started))
        return value

    with mock.patch.object(cp.Problem, "solve", solve):
        try:
            model()
        except Exception as error:  # each library has its own, and one failure must not end the run
            found.append(Solve(type(error).__name__, np.nan, 0.0))
    return found


def measure(
    model: Callable[[], Any], clock: Callable[[], float], runs: int, **ours: Any
) -> store.Record:
    """The statuses and values, and the median time of `runs` runs after a warm-up."""
    first, *others = (solves(model, clock, **ours) for _ in range(1 + runs))
    return {
        "seconds": statistics.median(sum(s.seconds for s in run) for run in others or [first]),
        "statuses": [s.status for s in first],
        "values": [s.value for s in first],
    }


def disagreement(ours: store.Record, theirs: store.Record) -> tuple[float, bool]:
    """The largest relative difference of the values, and whether ours pass."""
    if set(ours["statuses"]) != {cp.OPTIMAL} or len(ours["values"]) != len(theirs["values"]):
        return np.nan, False
    mine, reference = np.array(ours["values"]), np.array(theirs["values"])
    is_close = np.isclose(mine, reference, rtol=AGREEMENT, atol=CLARABEL_GAP)
    return float(np.abs(mine / reference - 1).max()), bool(is_close.all())


def _statuses(record: store.Record) -> str:
    return ", ".join(dict.fromkeys(record["statuses"]))


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.portfolios", description=__doc__)
    parser.add_argument("match", nargs="?", default="", help="a pattern for the models' names")
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is busy")
    parser.add_argument("--runs", type=int, default=3, help="after the warm-up; 0 times that")
    parser.add_argument("--time-limit", type=float, default=20.0, help="of each solve of ours")
    args = parser.parse_args()
    names = [name for name in MODELS if re.search(args.match, name, re.IGNORECASE)]
    if not names:
        parser.error(f"no model matches {args.match!r}. They are: {'; '.join(MODELS)}")
    clock = time.process_time if args.cpu_time else time.perf_counter
    warnings.simplefilter("ignore")
    pm.register_cvxpy()

    record, ratios = {}, []
    header = ["Model", "Solves", "proxmodel", "Clarabel", "Ratio", "Values differ by", "Status"]
    rows = []
    for name in names:
        model = MODELS[name]
        ours = measure(model, clock, args.runs, method="proxmodel", time_limit=args.time_limit)
        theirs = measure(model, clock, args.runs)
        record[name] = {"proxmodel": ours, "clarabel": theirs}
        difference, agrees = disagreement(ours, theirs)
        if agrees:  # a solve that gave up early has no speed
            ratios.append(theirs["seconds"] / ours["seconds"])
        statuses = " / ".join(dict.fromkeys(map(_statuses, (ours, theirs))))
        times = duration(ours["seconds"]), duration(theirs["seconds"])
        verdict = f"{difference:.0e}" + ("" if agrees else " (FAILS)")
        ratio = number(ratios[-1]) if agrees else FAILED
        rows.append([name, len(theirs["values"]), *times, ratio, verdict, statuses])
        print(f"{name}: {ratio}", file=sys.stderr)
    print(table(header, rows))
    if len(names) == len(MODELS) and not args.cpu_time:
        store.write("portfolios", record)
    print(f"\n{len(ratios)} of {len(names)} agree with Clarabel.")
    if ratios:
        mean, lowest = number(statistics.geometric_mean(ratios)), number(min(ratios))
        print(f"Over those, the geometric mean of the ratios is {mean}, and the lowest {lowest}.")
    return int(len(ratios) < len(names))


if __name__ == "__main__":
    sys.exit(main())
