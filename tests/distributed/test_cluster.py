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
from tests.distributed.test_frames import FEATURES, TRUTH, fit, merged, scrambled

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
    monkeypatch.setattr("proxmodel.distributed.table._KEPT_SHARE", 1e-6)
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


@pytest.mark.parametrize("share", [0.3, 0.0], ids=["kept", "read again"])
def test_a_merged_frame_keeps_its_rows_together(client, monkeypatch, share):
    monkeypatch.setattr("proxmodel.distributed.table._KEPT_SHARE", share)
    frame = merged().map_partitions(scrambled)
    np.testing.assert_allclose(fit(frame[FEATURES], frame["y"]), TRUTH)


def test_shuffled_features_are_held_with_their_labels_and_only_with_those(client):
    frame, x = merged().map_partitions(scrambled), pm.Variable(3)
    scores, problems = frame[FEATURES] @ x, []
    for factor in (1, 2):  # the second model shares an expression with the first, which is held
        problems.append(pm.Problem(pm.Minimize(pm.sum_squares(scores - factor * frame["y"]))))
        problems[-1].solve()
        np.testing.assert_allclose(x.value, factor * TRUTH)
    # So a lost worker cannot take one and leave the other.
    assert sum(key[0].startswith("paired") for key in set(held(client))) == 2 * frame.npartitions
    assert not any(key[0].startswith("numbers") for key in held(client))


def test_a_new_model_reads_a_rewritten_store(client, tmp_path):
    alive = []
    for factor in (1, 2):
        da.to_npy_stack(tmp_path, chunked(factor * DATA["b"], 60))
        stored = da.from_npy_stack(tmp_path, mmap_mode=None)
        problem = model("sum_squares(A @ x - b)", {"A": chunked(DATA["A"], 60), "b": stored})
        problem.solve()
        alive.append(problem)
        best = np.linalg.lstsq(DATA["A"], factor * DATA["b"])[0]
        np.testing.assert_allclose(problem.var_dict["x"].value, best)


def test_held_chunks_serve_every_loss_and_outlive_a_change_of_parameter(client, tmp_path):
    def read(block):
        with (tmp_path / "reads").open("a") as log:
            log.write(".")
        return block

    A, shift = chunked(DATA["A"], 60).map_blocks(read, meta=np.zeros((0, 0))), pm.Parameter()
    text, data = f"{LOGISTIC} + sum_squares(A @ x - b - shift)", DATA | {"shift": shift}
    problem = model(text, data | {"A": A})
    for shift.value in (0.0, 3.0):
        assert problem.solve() == pytest.approx(model(text, data).solve(), rel=1e-6)
    assert (tmp_path / "reads").read_text() == "." * 4


def test_tasks_written_as_tuples_and_rechunking_between_workers(client):
    graph = {("source", i): DATA["A"][80 * i : 80 * (i + 1)] for i in range(3)}
    graph |= {("sum", i): (np.sum, [("source", i), (np.abs, ("source", i))], 0) for i in range(3)}
    graph |= {("tuples", i, 0): ("sum", i) for i in range(3)}
    A = da.Array(graph, "tuples", ((80,) * 3, (8,)), float)
    best = np.linalg.lstsq(DATA["A"] + np.abs(DATA["A"]), DATA["b"])[0]
    b = chunked(DATA["b"], 50).rechunk(80, method="p2p")
    problem = model("sum_squares(A @ x - b)", {"A": A, "b": b})
    problem.solve()
    np.testing.assert_allclose(problem.var_dict["x"].value, best)
