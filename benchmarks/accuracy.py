"""Default solves against published optima: Maros-Meszaros QPs and OR-Library frontiers."""

import argparse
import csv
import importlib
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from benchmarks import store
from benchmarks.datasets import Array, Source
from benchmarks.report import duration, table
from benchmarks.store import Record
from proxmodel.errors import ProxmodelError

ACCURACY = 1e-5  # some published optima are themselves good to only 5e-6
FEASIBILITY = 1e-6
PRINTED_DIGITS = 1e-10  # the frontiers are published to ten decimals
INDEFINITE = {"VALUES"}
INFINITY = 1e19


def violation(A: Any, x: Array, lower: Array, upper: Array) -> float:
    """The worst violation of lower ≤ Ax ≤ upper, relative to its row's scale.

    That scale is the larger of the violated bound and the row's largest coefficient times ‖x‖∞.
    """
    product = A @ x
    nearest = np.clip(product, lower, upper)
    scale = np.maximum(abs(A).max(axis=1).toarray().ravel() * np.abs(x).max(), np.abs(nearest))
    return float(np.max(np.abs(product - nearest) / np.where(scale > 0, scale, 1)))


def read_qp(path: Path) -> tuple[Any, Array, float, Any, Array, Array]:
    """(P, q, r, A, lower, upper) of ½xᵀPx + qᵀx + r subject to lower ≤ Ax ≤ upper."""
    file = scipy.io.loadmat(path)
    q, r, lower, upper = (file[key].astype(float).ravel() for key in "qrlu")
    lower[lower < -INFINITY], upper[upper > INFINITY] = -np.inf, np.inf
    P, A = (sp.csr_matrix(file[key], dtype=float) for key in "PA")
    return P, q, r[0], A, lower, upper


def solve_qp(m: Any, path: Path, optimum: float, options: Record) -> Record:
    P, q, r, A, lower, upper = read_qp(path)
    start = time.perf_counter()
    try:
        x = m.Variable(len(q))
        equal = lower == upper
        above, below = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
        constraints = [A[equal] @ x == lower[equal]] if equal.any() else []
        constraints += [A[above] @ x >= lower[above]] if above.any() else []
        constraints += [A[below] @ x <= upper[below]] if below.any() else []
        problem = m.Problem(m.Minimize(0.5 * m.quad_form(x, P) + q @ x + r), constraints)
        problem.solve(**options)
    except Exception as error:  # one problem's failure must not hide the other results
        refusal = ProxmodelError if m.__name__ == "proxmodel" else m.DCPError
        status = "refused" if isinstance(error, refusal) else "crashed"
        reason = f"{type(error).__name__}: {error}"
        return {"status": status, "reason": reason, "seconds": time.perf_counter() - start}
    row: Record = {"status": str(problem.status), "seconds": time.perf_counter() - start}
    if x.value is not None:
        row["error"] = abs((0.5 * x.value @ (P @ x.value) + q @ x.value + r) - optimum)
        row["error"] /= abs(optimum) or 1.0
        row["violation"] = violation(A, x.value, lower, upper)
    return row


def verdict(name: str, row: Record) -> str:
    if name in INDEFINITE:
        return "rightly refused" if row["status"] == "refused" else "should be refused"
    accurate = "error" in row and row["error"] <= ACCURACY and row["violation"] <= FEASIBILITY
    if row["status"] == "optimal":
        return "solved" if accurate else "false status"
    return "false status" if row["status"] in ("infeasible", "unbounded") else "not solved"


def maros(m: Any, data: Path, names: list[str], options: Record) -> Record:
    with (data / "maros" / "optimal_values.csv").open() as file:
        optima = {row["name"]: float(row["optimal_value"]) for row in csv.DictReader(file)}
    if unknown := set(names) - set(optima):
        raise SystemExit(f"no such problem: {', '.join(sorted(unknown))}")
    record = {}
    print(table(["Problem", "Status", "Relative error", "Violation", "Time", "Verdict"], []))
    for name in names or sorted(optima):
        row = record[name] = solve_qp(m, data / "maros" / f"{name}.mat", optima[name], options)
        row["verdict"] = verdict(name, row)
        errors = [f"{row[key]:.1e}" if key in row else "-" for key in ("error", "violation")]
        remark = " ".join([row["verdict"], *row.get("reason", "")[:100].split()])
        cells = [name, row["status"], *errors, duration(row["seconds"]), remark]
        print("| " + " | ".join(cells) + " |", flush=True)
    verdicts = [row["verdict"] for row in record.values()]
    counts = ", ".join(f"{verdicts.count(v)} {v}" for v in sorted(set(verdicts)))
    worst = max((row["error"] for row in record.values() if "error" in row), default=np.nan)
    slowest = duration(max(row["seconds"] for row in record.values()))
    header = ["Maros-Mészáros QPs", "Worst relative error", "Slowest"]
    print(f"\n{table(header, [[counts, f'{worst:.1e}', slowest]])}\n")
    return record


def frontier(m: Any, data: Path, market: int, options: Record) -> Record:
    """Twenty evenly spaced published points, both ends included."""
    file = Source(data, 0).read(f"orlib_port{market}")
    covariance, mean, published = file["X"], file["y"], file["frontier"]
    rows = sp.csr_matrix(np.vstack([mean, np.ones(len(mean))]))
    errors, violations, matched = [], [], 0
    start = time.perf_counter()
    for target, variance in published[np.linspace(0, len(published) - 1, 20).astype(int)]:
        w = m.Variable(len(mean))
        constraints = [mean @ w == target, m.sum(w) == 1, w >= 0]
        problem = m.Problem(m.Minimize(m.quad_form(w, covariance)), constraints)
        problem.solve(**options)
        error = worst = np.inf
        if w.value is not None:
            sides = np.array([target, 1.0])
            error = abs(w.value @ covariance @ w.value / variance - 1)
            worst = max(violation(rows, w.value, sides, sides), -w.value.min())
        accurate = error <= ACCURACY + PRINTED_DIGITS / variance and worst <= FEASIBILITY
        matched += bool(accurate and problem.status == "optimal")
        errors.append(error)
        violations.append(worst)
    row = {"assets": len(mean), "matched": matched, "error": max(errors)}
    return row | {"violation": max(violations), "seconds": time.perf_counter() - start}


def frontiers(m: Any, data: Path, options: Record) -> Record:
    markets = ["Hang Seng", "DAX", "FTSE", "S&P", "Nikkei"]
    record = {name: frontier(m, data, k, options) for k, name in enumerate(markets, start=1)}
    rows = []
    for name, row in record.items():
        errors = f"{row['error']:.1e}", f"{row['violation']:.1e}"
        rows.append([name, row["assets"], row["matched"], *errors, duration(row["seconds"])])
    header = ["Market", "Assets", "Matched of 20", "Worst error", "Worst violation", "Time"]
    print(table(header, rows))
    return record


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.accuracy", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", help="maros, frontiers, or names of QPs; default: all")
    add("--data", type=Path, required=True, help="folder of real data sets")
    add("--cap", type=float, default=60.0, help="proxmodel's time limit for one solve")
    add("--cvxpy", metavar="SOLVER", help="judge CVXPY with this solver instead")
    args = parser.parse_args()
    if not args.data.is_dir():
        parser.error(f"--data: {args.data} is not a folder")
    m = importlib.import_module("cvxpy" if args.cvxpy else "proxmodel")
    options = {"solver": args.cvxpy} if args.cvxpy else {"time_limit": args.cap}
    label = args.cvxpy or "proxmodel"
    names = args.names or ["maros", "frontiers"]
    problems = [name for name in names if name not in ("maros", "frontiers")]
    warnings.simplefilter("ignore")  # the statuses are in the tables
    if "maros" in names:
        store.write(f"accuracy-maros-{label}", maros(m, args.data, [], options))
    elif problems:
        maros(m, args.data, problems, options)
    if "frontiers" in names:
        store.write(f"accuracy-frontiers-{label}", frontiers(m, args.data, options))


if __name__ == "__main__":
    main()
