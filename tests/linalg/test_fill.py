"""The forecast of a dense factor."""

import numpy as np
import pytest
import scipy.sparse as sp

from proxmodel import linops
from proxmodel.linalg.fill import dense_core

SCATTERED = linops.from_matrix(sp.random_array((1500, 1200), density=0.01, rng=0, format="csr"))
FULL = linops.Dense(np.ones((300, 200)))


@pytest.mark.parametrize(
    ("left", "right", "core"),
    [(FULL, 10, 0), (5, SCATTERED, 0), (SCATTERED, linops.Dense(np.ones((2, 2))), 2400)],
)
def test_a_kronecker_product_is_not_written_out(monkeypatch, left, right, core):
    monkeypatch.setattr(linops.Kronecker, "matrix", None)
    assert dense_core(linops.scaled(linops.Kronecker(left, right), 2.0)) == core
