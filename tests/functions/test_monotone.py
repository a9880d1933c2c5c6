"""The compiled isotonic fit, beside SciPy's."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import isotonic_regression

from proxmodel.functions.monotone import monotone_fit


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 999),
    extra=st.integers(0, 801),
    noise=st.sampled_from([0.0, 1e-5, 1.0]),
    shape=st.sampled_from([np.sin, np.positive, np.negative, np.round]),
    decades=st.sampled_from([0, 1, 12]),
    rising=st.booleans(),
)
def test_a_long_fit_is_scipys(seed, extra, noise, shape, decades, rising):
    rng, size = np.random.default_rng(seed), 200_000 + extra
    v = shape(np.linspace(0, 9, size) + noise * rng.normal(size=size))
    weights, before = 10 ** (decades * rng.random(size)), v.copy()
    z = monotone_fit(v, weights, rising)
    expected = isotonic_regression(v, weights=weights, increasing=rising).x
    assert np.abs(z - expected).max() < 1e-9
    assert (np.diff(z if rising else -z) >= 0).all() and np.array_equal(v, before)
