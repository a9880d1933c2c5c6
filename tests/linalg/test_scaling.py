"""Fitted sizes follow the units of the data, and are not bent by its rounding."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from proxmodel.linalg.scaling import Units, fit_sizes


def column_sizes(A, b):
    rows, columns = np.nonzero(A)
    entries, units = (rows, columns, A[rows, columns]), Units.of_groups(np.arange(len(b)))
    return fit_sizes(entries, A.shape[1], b, np.zeros(len(b), bool), units)[0]


def system(rng):
    A = rng.uniform(0.5, 2, (30, 20)) * (rng.random((30, 20)) < 0.2)
    return np.vstack([A, np.eye(20)]), np.append(rng.uniform(0.5, 2, 30), np.zeros(20))


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 10_000))
def test_units_that_span_sixteen_orders_are_undone(seed):
    rng = np.random.default_rng(seed)
    (A, b), units = system(rng), 10 ** rng.uniform(-8, 8, 20)
    is_read, changed = A[:30].any(axis=0), np.vstack([A[:30] * units, A[30:]])
    shift = column_sizes(changed, b) + np.log(units) - column_sizes(A, b)
    assert np.abs(shift[is_read]).max() < 2


def test_entries_that_are_rounding_change_nothing():
    rng = np.random.default_rng(0)
    A, b = system(rng)
    noisy = A + 1e-17 * rng.uniform(1, 2, A.shape) * (rng.random(A.shape) < 0.5)
    np.testing.assert_allclose(column_sizes(noisy, b), column_sizes(A, b), atol=0.5)
