"""Features and labels from one DataFrame stay paired, in whatever order Dask makes their rows."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import proxmodel as pm

FEATURES, TRUTH = list("abc"), np.array([1.0, -2.0, 3.0])
A = np.random.default_rng(0).normal(size=(200, 3))
FRAME = pd.DataFrame(A, columns=FEATURES).assign(y=A @ TRUTH, key=np.arange(200))


def scrambled(partition):
    """A new order on every run, which makes certain what a shuffle only makes likely."""
    return partition.sample(frac=1)


def merged():
    labels = dd.from_pandas(FRAME[["key", "y"]].sample(frac=1, random_state=0), 2, sort=False)
    return dd.from_pandas(FRAME.drop(columns="y"), 2).merge(labels, on="key")


def from_parquet(folder):
    dd.from_pandas(FRAME.assign(note="unused"), 4).to_parquet(folder)
    return dd.read_parquet(folder)


SOURCES = {
    "merge": lambda _: merged(),
    "merge and filter": lambda _: (frame := merged())[frame["a"] > -1],
    "shuffle": lambda _: dd.from_pandas(FRAME, 2).shuffle("key"),
    "new index": lambda _: dd.from_pandas(FRAME.assign(key=FRAME["key"] % 7), 2).set_index("key"),
    "function": lambda _: dd.from_pandas(FRAME, 2).map_partitions(scrambled),
    "Parquet and function": lambda folder: from_parquet(folder).map_partitions(scrambled),
    "Parquet and shuffle": lambda folder: from_parquet(folder).shuffle("key"),
}


def fit(features, labels, loss=pm.sum_squares):
    x = pm.Variable(3)
    problem = pm.Problem(pm.Minimize(loss(features @ x - labels)))
    problem.solve()
    return x.value


def huber(residual):
    return pm.sum(pm.huber(residual))


@pytest.fixture(autouse=True)
def two_threads():
    with dask.config.set(scheduler="threads", num_workers=2):
        yield


@pytest.mark.parametrize("source", SOURCES)
def test_columns_of_one_frame_stay_paired(source, tmp_path):
    frame = SOURCES[source](tmp_path)
    np.testing.assert_allclose(fit(frame[FEATURES], 2 * frame["y"]), 2 * TRUTH, atol=1e-6)


def test_they_stay_paired_over_many_rounds():
    frame = dd.from_pandas(FRAME, 2).map_partitions(scrambled)
    np.testing.assert_allclose(fit(frame[FEATURES], frame["y"], huber), TRUTH, atol=1e-6)


def test_two_losses_see_one_run_of_the_frame():
    frame = dd.from_pandas(FRAME, 2).map_partitions(lambda part: part.sample(frac=0.5))
    x = pm.Variable(3)
    scores = frame[FEATURES] @ x
    pm.Problem(pm.Minimize(pm.sum_squares(scores) - 2 * (frame["y"] @ scores))).solve()
    np.testing.assert_allclose(x.value, TRUTH, atol=1e-6)


@pytest.mark.parametrize(
    "residual",
    [
        lambda f, x: f[FEATURES] @ x - f["y"].compute().to_numpy(),
        lambda f, x: f[FEATURES] @ x - f["y"].values,
        lambda f, x: f[FEATURES].values @ x - f["y"].to_dask_array(lengths=True),
        lambda f, x: f[FEATURES] @ x - dd.from_pandas(FRAME["y"], 4),
        lambda f, x: f[FEATURES] @ x - f["y"] + pm.Variable(200, bounds=[0, 0]),
    ],
)
def test_shuffled_rows_that_meet_others_warn_until_they_are_persisted(residual):
    x = pm.Variable(3)
    with pytest.warns(pm.ProxmodelWarning, match=r"mispaired. Call \.persist"):
        pm.Problem(pm.Minimize(pm.sum_squares(residual(merged(), x)))).solve()
    ordered = merged().sort_values("key").persist()
    pm.Problem(pm.Minimize(pm.sum_squares(residual(ordered, x)))).solve()
    np.testing.assert_allclose(x.value, TRUTH, atol=1e-6)


def test_equal_rows_pair_with_any():
    frame = merged()
    np.testing.assert_allclose(
        fit(frame[FEATURES], frame["y"] + 1 - pm.Constant(np.ones(200))), TRUTH
    )


def test_an_xarray_of_dask_data():
    np.testing.assert_allclose(fit(A, xr.DataArray(A @ TRUTH).chunk(50)), TRUTH)


def test_unused_parquet_columns_are_not_read(tmp_path, monkeypatch):
    import pyarrow.parquet as pq

    frame, asked, read = from_parquet(tmp_path), set(), pq.ParquetFile.read

    def watched(self, columns=None, **options):
        asked.update(columns)
        return read(self, columns, **options)

    monkeypatch.setattr(pq.ParquetFile, "read", watched)
    np.testing.assert_allclose(fit(frame[FEATURES], frame["y"]), TRUTH)
    assert {"a", "y"} <= asked and "note" not in asked


@pytest.mark.parametrize("types", [{}, {"a": "Float64"}, {"b": "double[pyarrow]"}])
def test_repeated_column_names(types):
    frame = dd.from_pandas(FRAME[FEATURES].astype(types), 3).rename(columns={"b": "a"})
    np.testing.assert_allclose(fit(frame, A @ TRUTH), TRUTH)


def test_a_repeated_name_does_not_hide_a_column_of_text_or_a_missing_value():
    frame = dd.from_pandas(FRAME[FEATURES].astype({"a": str}), 3).rename(columns={"b": "a"})
    with pytest.raises(pm.DataError, match="column 'a'"):
        fit(frame, A @ TRUTH)
    counts = pd.Series([*range(150), None, *range(49)], dtype="Int64")
    with pytest.raises(pm.DataError, match=r"NaN at position \[?150"):
        fit(A, dd.from_pandas(counts, 3))


@pytest.mark.parametrize("text", ["s * x", "s + x", "s - x", "x / s", "x * s", "(x - s) / (s + 1)"])
@pytest.mark.parametrize("kind", ["frame", "array"])
def test_a_dask_scalar_is_a_number(kind, text):
    column = dd.from_pandas(pd.Series([1.0, 3.0]), 2)
    scalar = (column if kind == "frame" else column.to_dask_array(lengths=True)).mean()
    expression = eval(text, {"s": scalar, "x": pm.Variable(3, value=TRUTH)})
    np.testing.assert_allclose(expression.value, eval(text, {"s": 2.0, "x": TRUTH}))
