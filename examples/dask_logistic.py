"""Sparse logistic regression on rows that only the workers of a Dask cluster ever hold.

The data is synthetic, and each chunk is made on a worker. For a real table, read it with
dask.dataframe.read_parquet or dask.array.from_zarr: the model's text stays the same.
"""

import dask.array as da
import numpy as np
from distributed import Client

import proxmodel as pm

if __name__ == "__main__":  # the worker processes import this file
    with Client(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ):
        rng, truth = da.random.default_rng(0), np.zeros(40)
        truth[[3, 17, 29]] = 1.5, -2.0, 1.0
        A = rng.standard_normal((100_000, 40), chunks=(20_000, 40))
        y = A @ truth + rng.logistic(size=100_000, chunks=20_000) > 0

        x, c = pm.Variable(40, name="x"), pm.Variable(name="c")
        objective = pm.logistic_loss(A @ x + c, y) / len(y) + 0.01 * pm.norm1(x)
        problem = pm.Problem(pm.Minimize(objective))
        problem.solve()

        accuracy = ((A @ x.value + c.value > 0) == y).mean().compute()
        print(f"{problem.status}: columns {np.flatnonzero(x.value)}, {accuracy:.1%} right")
        print(problem.solver_stats.extra_stats)
