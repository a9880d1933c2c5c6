"""How time and memory grow with the data, each size in a new process (Linux only).

Memory is the peak resident size, data included, above that of the interpreter with proxmodel
imported and its kernels loaded.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import proxmodel as pm
from benchmarks import cases, store
from benchmarks.datasets import add_noise, sparse_truth
from benchmarks.models import Model
from benchmarks.probes import in_new_process, seconds_per_iteration
from benchmarks.report import duration, number, table
from benchmarks.store import Record

# (rows, columns, nonzeros a row); without the last, the matrix is dense.
DENSE, SPARSE = (2000, 5000), (100_000, 100_000, 10)
GROWTH = {
    "dense": DENSE,
    "dense, 10 x rows": (20_000, 5000),
    "dense, 10 x columns": (2000, 50_000),
    "sparse": SPARSE,
    "sparse, 10 x rows": (1_000_000, 100_000, 10),
    "sparse, 10 x columns": (100_000, 1_000_000, 10),
    "sparse, 10 x nonzeros": (100_000, 100_000, 100),
}
LARGE = {"sparse, 10⁶ x 10⁶": (1_000_000, 1_000_000, 10), "dense, 2 GB": (10_000, 25_000)}


def make(rows: int, columns: int, per_row: int = 0) -> Model:
    """A dense lasso at 0.05, or a sparse ℓ1 logistic model with an intercept at 0.2."""
    rng = np.random.default_rng(0)
    if not per_row:
        A = rng.standard_normal((rows, columns))
        return cases.lasso(A, add_noise(rng, A @ sparse_truth(rng, columns)), 0.05)
    stripe = columns // per_row  # one entry in each stripe: sorted, with no duplicates
    indices = rng.integers(stripe, size=(rows, per_row), dtype=np.int32)
    indices += stripe * np.arange(per_row, dtype=np.int32)
    starts = np.arange(0, indices.size + 1, per_row, dtype=np.int32)
    A = sp.csr_matrix((rng.standard_normal(indices.size), indices.ravel(), starts), (rows, columns))
    truth = rng.standard_normal(columns) * (rng.random(columns) < 0.05)
    return cases.logistic(A, add_noise(rng, A @ truth) + 0.2, 0.2, intercept=True)


def _memory(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith(field))


def probe(*size: int) -> None:
    """Solve one size and print the measurements; meant for a process of its own."""
    imported = _memory("VmRSS")
    make(*((10_000, 2000, 10) if size[2:] else (500, 2000))).solve(pm)  # loads the kernels
    interpreter = _memory("VmRSS")
    model = make(*size)
    A = model.A
    arrays = [A.data, A.indices, A.indptr] if sp.issparse(A) else [A]
    start = time.perf_counter()
    problem, (x, *_) = model.build(pm)
    problem.solve()
    record = {
        "seconds": time.perf_counter() - start,
        "peak": _memory("VmHWM") - interpreter,
        "kernels": interpreter - imported,
        "data": sum(array.nbytes for array in [*arrays, model.b]),
        "status": str(problem.status),
        "iterations": int(problem.solver_stats.num_iters),
        "support": int(np.count_nonzero(x.value)),
    }
    print(json.dumps(record | {"iteration": seconds_per_iteration(problem, 10)}))


def run(sizes: dict[str, tuple[int, ...]]) -> Record:
    record, rows = {}, []
    for name, size in sizes.items():
        row = record[name] = in_new_process(f"from benchmarks.scaling import probe; probe{size}")[1]
        cells = {
            "seconds": duration(row["seconds"]),
            "iteration": duration(row["iteration"]),
            "peak": f"{number(row['peak'] / 1e6)} MB",
        }
        base = record.get(name.split(",")[0], row)
        if base is not row:
            cells = {key: f"{text} ({row[key] / base[key]:.1f} x)" for key, text in cells.items()}
        shares = (row["peak"] + np.array([0, row["kernels"]])) / row["data"]
        outcome = f"{row['status']}, {row['iterations']} iterations, {row['support']:,} nonzeros"
        rows.append([name, *cells.values(), *map(number, shares), outcome])
    header = ["Data", "Solve", "DBB iteration", "Peak memory", "Peak / data", "With the kernels"]
    print(table([*header, "Outcome"], rows), end="\n\n", flush=True)
    return record


def main() -> None:
    studies: Record = {"growth": GROWTH, "large": LARGE}
    parser = argparse.ArgumentParser("python -m benchmarks.scaling", description=__doc__)
    parser.add_argument("study", nargs="?", choices=studies, help="default: all")
    chosen = parser.parse_args().study
    for size in (DENSE, SPARSE):  # fill the kernel cache, so that no probe compiles
        make(*size).solve(pm)
    for name in [chosen] if chosen else studies:
        store.write(f"scaling-{name}", run(studies[name]))


if __name__ == "__main__":
    main()
