"""Models on Dask: a data set several times the workers' memory, and a race with dask-glm.

Run `python -m benchmarks.distributed` (Linux only). The data is written to a temporary folder,
which is deleted afterwards. Each study runs in a process of its own, so that the client's peak
memory is its own.
"""

import argparse
import multiprocessing
import signal
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import dask.array as da
import numpy as np
import zarr
from distributed import Client, LocalCluster

import proxmodel as pm
from benchmarks import store
from benchmarks.judge import ACCURACY
from benchmarks.report import duration, table

COLUMNS, CHUNK_ROWS = 100, 25_000  # 20 MB a chunk
WORKERS, WORKER_LIMIT, RACE_LIMIT = 2, 500e6, 4e9
RACE_ROWS, RACE_CHUNK_ROWS = 100_000, 50_000
MODELS = ("lasso", "ℓ1 logistic")
PEER_SECONDS = 30  # a peer's runs grow until one is accurate, or the next would take longer


def write_data(folder: Path, rows: int) -> dict[str, float]:
    """Correlated columns, a tenth of them used. Returns 0.05 of each model's zeroing weight."""
    rng = np.random.default_rng(0)
    truth = rng.standard_normal(COLUMNS) * (np.arange(COLUMNS) % 10 == 0)
    shapes = {"A": (COLUMNS,), "lasso": (), "ℓ1 logistic": ()}
    arrays = {
        name: zarr.create_array(
            folder / name,
            shape=(rows, *rest),
            chunks=(CHUNK_ROWS, *rest),
            dtype=float,
            compressors=None,
        )
        for name, rest in shapes.items()
    }
    pulls = np.zeros((2, COLUMNS))
    for top in range(0, rows, CHUNK_ROWS):
        A = rng.standard_normal((CHUNK_ROWS, COLUMNS))
        A += 0.5 * rng.standard_normal((CHUNK_ROWS, 1))
        b = A @ truth + rng.standard_normal(CHUNK_ROWS)
        y = 1.0 * (A @ truth + rng.logistic(size=CHUNK_ROWS) > 0)
        for array, values in zip(arrays.values(), (A, b, y), strict=True):
            array[top : top + CHUNK_ROWS] = values
        pulls += np.stack([2 * b, y - 0.5]) @ A
    return dict(zip(MODELS, 0.05 * np.abs(pulls).max(axis=1) / rows, strict=True))


def solve(name: str, A, labels, weight: float) -> store.Record:
    """The one text that serves both in memory and on Dask. The time includes building it."""
    started = time.perf_counter()
    x = pm.Variable(COLUMNS)
    loss = pm.sum_squares(A @ x - labels) if name == "lasso" else pm.logistic_loss(A @ x, labels)
    problem = pm.Problem(pm.Minimize(loss / A.shape[0] + weight * pm.norm1(x)))
    problem.solve()
    seconds = time.perf_counter() - started
    traffic = problem.solver_stats.extra_stats
    return {"seconds": seconds, "status": problem.status, "x": x.value.tolist(), **traffic}


def objective(name: str, A, labels, weight: float, x) -> float:
    """Every solver's answer is judged by this formula."""
    z = A @ np.asarray(x)
    losses = (z - labels) ** 2 if name == "lasso" else np.logaddexp(0, z) - labels * z
    return float(losses.mean() + weight * np.abs(x).sum())


def peak_memory() -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


def warm_up() -> None:
    """Load the compiled kernels, which a process does once."""
    A = np.random.default_rng(0).standard_normal((2000, COLUMNS))
    solve("lasso", A, A[:, 0], 0.1)


@contextmanager
def cluster(limit: float):
    with (
        LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            memory_limit=limit,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        ) as workers,
        Client(workers) as client,
    ):
        client.run(exec, "import proxmodel, zarr, dask.array", {})
        yield client


def between_workers(client: Client) -> int:
    return sum(client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values())


def from_disk(folder: Path, weights: dict[str, float]) -> store.Record:
    warm_up()
    record = {}
    with cluster(WORKER_LIMIT) as client:
        A, workers = da.from_zarr(folder / "A"), set(client.nthreads())
        for name in MODELS:
            before = between_workers(client)
            record[name] = solve(name, A, da.from_zarr(folder / name), weights[name])
            record[name]["between_workers"] = between_workers(client) - before
        record["workers_lost"] = len(workers - set(client.nthreads()))
        record["worker_peak"] = max(client.run(peak_memory).values())
    return record | {"client_peak": peak_memory()}


def in_memory(folder: Path, weights: dict[str, float], remote: store.Record) -> store.Record:
    warm_up()
    record, A = {}, zarr.open_array(folder / "A")[:]
    for name in MODELS:
        data = name, A, zarr.open_array(folder / name)[:], weights[name]
        record[name] = solve(*data)
        near, far = (objective(*data, found[name]["x"]) for found in (record, remote))
        record[name]["difference"] = abs(far / near - 1)
    return record | {"client_peak": peak_memory()}


def race(folder: Path, weights: dict[str, float]) -> store.Record:
    """The first rows, held in the workers' memory before any clock starts."""
    try:
        from dask_glm import algorithms, families
    except ImportError as error:
        return {"failure": repr(error)}
    warm_up()
    record: store.Record = {}
    A = zarr.open_array(folder / "A")[:RACE_ROWS]
    with cluster(RACE_LIMIT) as client:
        client.run(exec, "import dask_glm.algorithms", {})
        for name, family in zip(MODELS, (families.Normal, families.Logistic), strict=True):
            data = name, A, zarr.open_array(folder / name)[:RACE_ROWS], weights[name]
            held = [
                da.from_zarr(folder / part)[:RACE_ROWS].rechunk({0: RACE_CHUNK_ROWS}).persist()
                for part in ("A", name)
            ]
            da.compute(*(array.sum() for array in held))
            runs = {"in memory": solve(*data), "proxmodel": solve(name, *held, weights[name])}
            best = min(objective(*data, run["x"]) for run in runs.values())
            # The tolerances are too tight to stop a peer that still gains. ADMM's ρ is a chunk's
            # curvature, because at its default of 1 it hardly moves.
            rho = RACE_CHUNK_ROWS * (2 if name == "lasso" else 0.05)
            peers = {
                "dask-glm proximal_grad": (algorithms.proximal_grad, {"tol": 1e-14}),
                "dask-glm admm": (algorithms.admm, {"abstol": 0, "reltol": 0, "rho": rho}),
            }
            for peer, (method, options) in peers.items():
                options |= {"family": family, "lamduh": weights[name] * RACE_ROWS}
                runs[peer] = _until_accurate(method, held, options, data, best)
            for run in runs.values():
                run["error"] = objective(*data, run.pop("x")) / best - 1
            record[name] = runs
    return record


def _until_accurate(method, held, options, data, best: float) -> store.Record:
    """The time of the first run, of a doubling number of iterations, that is accurate."""
    iterations = 10
    while True:
        started = time.perf_counter()
        x = np.asarray(method(*held, max_iter=iterations, normalize=False, **options))
        seconds = time.perf_counter() - started
        if objective(*data, x) / best - 1 <= ACCURACY or 2 * seconds > PEER_SECONDS:
            return {"seconds": seconds, "iterations": iterations, "x": x}
        iterations *= 2


def in_new_process(study, *arguments) -> store.Record:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        started, record = time.perf_counter(), pool.submit(study, *arguments).result()
    print(f"{study.__name__}: {duration(time.perf_counter() - started)}", file=sys.stderr)
    return record


def report(record: store.Record) -> str:
    disk, memory = record["from_disk"], record["in_memory"]
    header = ["Model", "Status", "Rounds", "Sent", "Received", "Between workers", "Time"]
    moved = ("bytes_sent", "bytes_received", "between_workers")
    rows = [
        [
            *(name, disk[name]["status"], disk[name]["rounds"]),
            *(f"{disk[name][key] / 1e6:.3f} MB" for key in moved),
            *(duration(found[name]["seconds"]) for found in (disk, memory)),
            f"{memory[name]['difference']:.0e}",
        ]
        for name in MODELS
    ]
    sizes = {
        "Data": f"{record['rows']:,} x {COLUMNS}, {8e-9 * record['rows'] * COLUMNS:.1f} GB of Zarr",
        "Workers' limit": f"{WORKERS} x {WORKER_LIMIT / 1e6:.0f} MB",
        "Peak on the client": f"{disk['client_peak'] / 1e6:,.0f} MB",
        "On a worker": f"{disk['worker_peak'] / 1e6:,.0f} MB",
        "Solving in memory": f"{memory['client_peak'] / 1e6:,.0f} MB",
        "Workers lost": disk["workers_lost"],
    }
    parts = [
        table(list(sizes), [list(sizes.values())]),
        table([*header, "In memory", "Objectives differ by"], rows),
    ]
    if "failure" in record["race"]:
        return "\n\n".join([*parts, f"dask-glm did not run: {record['race']['failure']}"])
    rows = [
        [name, solver, duration(run["seconds"]), f"{run['error']:.0e}"]
        for name in MODELS
        for solver, run in record["race"][name].items()
    ]
    return "\n\n".join([*parts, table(["Model", "Solver", "Time", "Relative error"], rows)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000, help="a multiple of 25,000")
    rows = parser.parse_args().rows
    if rows % CHUNK_ROWS or rows < RACE_ROWS:
        parser.error(f"--rows must be a multiple of {CHUNK_ROWS}, and at least {RACE_ROWS}")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the folder is still deleted
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        weights = write_data(folder, rows)
        record = {"rows": rows, "from_disk": in_new_process(from_disk, folder, weights)}
        record["in_memory"] = in_new_process(in_memory, folder, weights, record["from_disk"])
        record["race"] = in_new_process(race, folder, weights)
    for study in ("from_disk", "in_memory"):
        for model in MODELS:
            del record[study][model]["x"]
    store.write("distributed", record)
    print(report(record))


if __name__ == "__main__":
    main()
