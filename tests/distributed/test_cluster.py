"""Models on a cluster of two worker processes, which these tests start and stop."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import pytest
import scipy.sparse as sp
from distributed import Client, LocalCluster

import proxmodel as pm
from tests.distributed.test_dask import DATA, MODELS, assert_matches_memory, chunked, model

LOGISTIC = "logistic_loss(A @ x + c, y) + 5 * norm1(x)"


@pytest.fixture(scope="module")
def cluster():
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",  # the scheduler always has a status page
            scheduler_kwargs={"dashboard": False},
            memory_limit="1GB",
        ) as cluster,
    ):
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        client.wait_for_workers(2, timeout=60)
        yield client


def held(client):
    return [key for keys in client.has_what().values() for key in keys]


@pytest.mark.parametrize("text", [MODELS[0], LOGISTIC, MODELS[1], MODELS[3]])
def test_a_cluster_finds_the_optimum_in_memory(client, text):
    data = {"A": chunked(DATA["A"], 30), "b": chunked(DATA["b"], 50)}
    problem = assert_matches_memory(text, data)
    assert len({key for key in held(client) if key[0].startswith(data["A"].name)}) == 8
    assert problem._compiler.traffic()["rounds"] <= 8


@pytest.mark.parametrize("source", ["parquet", "shuffled", "persisted", "sparse"])
def test_sources_of_rows(client, tmp_path, source):
    A, y = chunked(DATA["A"]), chunked(DATA["y"], 100)
    if source == "persisted":
        A, y = A.persist(), y.persist()
    elif source == "sparse":
        A = A.map_blocks(sp.csr_array)
    else:
        frame = pd.DataFrame(DATA["A"], columns=list("abcdefgh")).assign(y=DATA["y"] > 0)
        dd.from_pandas(frame, npartitions=3).to_parquet(tmp_path)
        frame = dd.read_parquet(tmp_path)
        frame = frame.shuffle("a").persist() if source == "shuffled" else frame
        A, y = frame[list("abcdefgh")], frame["y"]
    assert_matches_memory(LOGISTIC, {"A": A, "y": y})


def test_the_users_own_tasks_do_not_clash_with_ours(client):
    A = da.random.default_rng(0).standard_normal((240, 8), chunks=(60, 8))
    y = A[:, 0] + chunked(DATA["b"], 60) > 0
    problem = model(LOGISTIC, {"A": A, "y": y})
    problem.solve()
    assert not {key[0] for key in held(client)} & {A.name, y.name}
    assert problem.value == pytest.approx(
        model(LOGISTIC, {"A": A.compute(), "y": y.compute()}).solve()
    )


def test_what_travels_does_not_grow_with_the_rows(client):
    moved = []
    for rows in (2000, 200_000):
        A = da.random.default_rng(0).standard_normal((rows, 5), chunks=(rows // 4, 5)).persist()
        x = pm.Variable(5, name="x")
        problem = pm.Problem(pm.Minimize(pm.sum(pm.huber(A @ x - A[:, 0] ** 3))))
        problem.solve()
        traffic = problem._compiler.traffic()
        moved.append((traffic["bytes_sent"] + traffic["bytes_received"]) / traffic["rounds"])
    assert moved[1] < 1.2 * moved[0] < 5000


def test_data_that_does_not_fit_is_not_kept(client, monkeypatch):
    monkeypatch.setattr("proxmodel.distributed.chunks._KEPT_SHARE", 1e-6)
    A = chunked(DATA["A"], 30)
    problem = assert_matches_memory(LOGISTIC, {"A": A})
    assert not [key for key in held(client) if key[0].startswith(A.name)]
    assert problem.status == "optimal"


def test_a_workers_error_comes_with_its_cause(client):
    def read(block):
        raise OSError("disk 7 is gone")

    A = chunked(DATA["A"]).map_blocks(read, meta=np.zeros((0, 0)))
    with pytest.raises(pm.DataError, match="OSError: disk 7 is gone") as caught:
        model(LOGISTIC, DATA | {"A": A}).solve()
    assert isinstance(caught.value.__cause__, OSError)
    holed = np.where(np.arange(240)[:, None] == 200, np.nan, DATA["A"])
    with pytest.raises(pm.DataError, match=r"NaN at position \[200, 0\]"):
        model(LOGISTIC, DATA | {"A": chunked(holed)}).solve()


def test_a_model_outlives_its_client(cluster):
    with Client(cluster):
        problem = assert_matches_memory(LOGISTIC, {"A": chunked(DATA["A"])})
    first = problem.value
    problem.var_dict["x"].value = np.ones(8)
    assert problem.solve() == pytest.approx(first, rel=1e-6)


def test_killing_a_worker_changes_nothing(cluster, client):
    problem, killed = model(LOGISTIC, DATA | {"A": chunked(DATA["A"], 20)}), []

    def kill_once(state):
        if state.iteration and not killed:
            chunks = client.has_what()
            nanny = max(cluster.workers.values(), key=lambda n: len(chunks[n.worker_address]))
            killed.append(
                (len(chunks[nanny.worker_address]), problem._compiler.traffic()["rounds"])
            )
            psutil.Process(nanny.pid).kill()

    value = problem.solve(callback=kill_once)
    ((lost_chunks, rounds),) = killed
    assert lost_chunks > 0 and problem._compiler.traffic()["rounds"] > rounds
    assert problem.status == "optimal"
    assert value == pytest.approx(model(LOGISTIC, DATA).solve(), rel=1e-9)
    client.wait_for_workers(2, timeout=60)
