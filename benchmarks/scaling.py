"""How time and memory grow with the data, each size in a new process (Linux only).

Memory is the peak resident size, data included, above that of the interpreter with proxmodel
imported and its kernels loaded.
"""

import argparse
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import proxmodel as pm
from benchmarks import cases, store
from benchmarks.datasets import Array, Matrix, Source, add_noise, signs, sparse_truth
from benchmarks.models import Model
from benchmarks.probes import in_new_process, seconds_per_iteration
from benchmarks.report import duration, number, table
from benchmarks.store import Record

# (rows, columns, nonzeros a row); without the last, the matrix is dense.
DENSE, SPARSE = (2000, 5000), (100_000, 100_000, 10)
GROWTH = {
    "dense, 2,000 x 5,000": DENSE,
    "dense, 10 x rows": (20_000, 5000),
    "dense, 10 x columns": (2000, 50_000),
    "sparse, 10⁵ x 10⁵, 10 nonzeros a row": SPARSE,
    "sparse, 10 x rows": (1_000_000, 100_000, 10),
    "sparse, 10 x columns": (100_000, 1_000_000, 10),
    "sparse, 10 x nonzeros": (100_000, 100_000, 100),
}
LARGE = {"sparse, 10⁶ x 10⁶": (1_000_000, 1_000_000, 10), "dense, 2 GB": (10_000, 25_000)}
# Coupled models for the dual route: the function that makes each, and its size.
DUAL = {
    "denoising of 324 x 324": ("denoising", 324),
    "denoising of 1024 x 1024": ("denoising", 1024),
    "SVM on 10⁵ sparse rows": ("svm", 100_000),
    "SVM on 10⁶ sparse rows": ("svm", 1_000_000),
}
DUAL_TOL, DUAL_TIME_LIMIT = 1e-4, 120.0


def sparse_rows(rng: np.random.Generator, rows: int, columns: int, per_row: int) -> Matrix:
    stripe = columns // per_row  # one entry in each stripe: sorted, with no duplicates
    indices = rng.integers(stripe, size=(rows, per_row), dtype=np.int32)
    indices += stripe * np.arange(per_row, dtype=np.int32)
    starts = np.arange(0, indices.size + 1, per_row, dtype=np.int32)
    values = rng.standard_normal(indices.size)
    return sp.csr_matrix((values, indices.ravel(), starts), (rows, columns))


def make(rows: int, columns: int, per_row: int = 0) -> Model:
    """A dense lasso at 0.05, or a sparse ℓ1 logistic model with an intercept at 0.2."""
    rng = np.random.default_rng(0)
    if not per_row:
        A = rng.standard_normal((rows, columns))
        return cases.lasso(A, add_noise(rng, A @ sparse_truth(rng, columns)), 0.05)
    A = sparse_rows(rng, rows, columns, per_row)
    truth = rng.standard_normal(columns) * (rng.random(columns) < 0.05)
    return cases.logistic(A, add_noise(rng, A @ truth) + 0.2, 0.2, intercept=True)


def denoising(side: int) -> tuple[list[Array], Callable[[], Any]]:
    """The data, and what builds the cost: total variation at 0.1, for noise of 0.1."""
    source = Source(None, 0)
    image = source.rng.normal(source.picture(side), 0.1)

    def cost() -> Any:
        U = pm.Variable(image.shape)
        return 0.5 * pm.sum_squares(U - image) + 0.1 * pm.tv(U)

    return [image], cost


def svm(rows: int) -> tuple[list[Array], Callable[[], Any]]:
    """The same for a hinge and a ridge, on rows of about unit norm with 20 of 50,000 features."""
    rng = np.random.default_rng(0)
    A = sparse_rows(rng, rows, 50_000, 20)
    A.data /= 20**0.5
    labels = signs(add_noise(rng, A @ rng.standard_normal(A.shape[1])))

    def cost() -> Any:
        w = pm.Variable(A.shape[1])
        return pm.sum(pm.pos(1 - pm.multiply(labels, A @ w))) + 0.5 * pm.sum_squares(w)

    return [A.data, A.indices, A.indptr, labels], cost


def _memory(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith(field))


def _outcome(problem: Any, started: float, interpreter: int, data: list[Array]) -> Record:
    return {
        "seconds": time.perf_counter() - started,
        "peak": _memory("VmHWM") - interpreter,
        "data": sum(array.nbytes for array in data),
        "status": str(problem.status),
        "iterations": int(problem.solver_stats.num_iters),
    }


def probe(*size: int) -> None:
    """Solve one size and print the measurements; meant for a process of its own."""
    make(*((10_000, 2000, 10) if size[2:] else (500, 2000))).solve(pm)  # loads the kernels
    interpreter = _memory("VmRSS")
    model = make(*size)
    A = model.A
    arrays = [A.data, A.indices, A.indptr] if sp.issparse(A) else [A]
    started = time.perf_counter()
    problem, _ = model.build(pm)
    problem.solve()
    record = _outcome(problem, started, interpreter, [*arrays, model.b])
    print(json.dumps(record | {"iteration": seconds_per_iteration(problem, 10)}))


def _solve_dual(cost: Callable[[], Any]) -> Any:
    problem = pm.Problem(pm.Minimize(cost()))
    problem.solve(tol=DUAL_TOL, time_limit=DUAL_TIME_LIMIT)
    return problem


def probe_dual(kind: str, size: int) -> None:
    """The same for a coupled model."""
    generate, small = {"denoising": (denoising, 128), "svm": (svm, 5000)}[kind]
    _solve_dual(generate(small)[1])  # loads the kernels
    interpreter = _memory("VmRSS")
    data, cost = generate(size)
    started = time.perf_counter()
    print(json.dumps(_outcome(_solve_dual(cost), started, interpreter, data)))


def _in_new_process(function: Callable[..., None], size: tuple[Any, ...]) -> Record:
    return in_new_process(f"from benchmarks import scaling; scaling.{function.__name__}{size}")[1]


def run(function: Callable[..., None], sizes: dict[str, Any]) -> Record:
    """Print a table. A row's growth is over the first row that starts with the same word."""
    columns = {"seconds": "Solve", "iteration": "One DBB iteration", "peak": "Memory"}
    record, bases, rows = {}, dict[str, Record](), []
    for name, size in sizes.items():
        row = record[name] = _in_new_process(function, size)
        base = bases.setdefault(name.split()[0].strip(","), row)
        columns = {key: title for key, title in columns.items() if key in row}
        cells = [
            (f"{number(row[key] / 1e6)} MB" if key == "peak" else duration(row[key]))
            + f" ({row[key] / base[key]:.1f} times)" * (base is not row)
            for key in columns
        ]
        share = number(row["peak"] / row["data"])
        rows.append([name, *cells, share, row["iterations"], row["status"]])
    header = ["Data", *columns.values(), "Memory / data", "Iterations", "Status"]
    print(table(header, rows), end="\n\n", flush=True)
    return record


def main() -> None:
    studies: Record = {
        "growth": (probe, GROWTH),
        "large": (probe, LARGE),
        "dual": (probe_dual, DUAL),
    }
    parser = argparse.ArgumentParser("python -m benchmarks.scaling", description=__doc__)
    parser.add_argument("study", nargs="?", choices=studies, help="default: all")
    chosen = parser.parse_args().study
    for size in (DENSE, SPARSE):  # fill the kernel cache, so that no probe compiles
        make(*size).solve(pm)
    for _, cost in (denoising(324), svm(100_000)):
        _solve_dual(cost)
    for name in [chosen] if chosen else studies:
        store.write(f"scaling-{name}", run(*studies[name]))


if __name__ == "__main__":
    main()
