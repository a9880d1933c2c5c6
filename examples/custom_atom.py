"""Add a loss and a penalty of your own, and fit a regression that resists corrupted records.

The diabetes data of Efron, Hastie, Johnstone and Tibshirani is from scikit-learn.
"""

import numpy as np
from sklearn.datasets import load_diabetes

import proxmodel as pm


class LogCosh(pm.SmoothAtom):
    """log cosh z: like z²/2 near zero, and like |z| far from it."""

    entrywise = True

    def value(self, z):
        return np.logaddexp(z, -z) - np.log(2)

    def gradient(self, z):
        return np.tanh(z)


class Berhu(pm.ProxAtom):
    """The reversed Huber penalty: |z| up to 1, and (z² + 1)/2 beyond."""

    entrywise = True

    def value(self, z):
        return np.where(np.abs(z) <= 1, np.abs(z), (z**2 + 1) / 2)

    def prox(self, v, metric):
        shrunk = np.sign(v) * np.maximum(np.abs(v) - 1 / metric, 0)
        return np.where(np.abs(shrunk) <= 1, shrunk, v * metric / (metric + 1))


log_cosh, berhu = LogCosh(), Berhu()
pm.check_atom(log_cosh)  # raises if the gradient or the prox does not match the value
pm.check_atom(berhu)

A, y = load_diabetes(return_X_y=True)
A, y = A / A.std(axis=0), (y - y.mean()) / y.std()
corrupted = y[:300].copy()
corrupted[::20] *= -30

x = pm.Variable(10, name="x")
residual = A[:300] @ x - corrupted
for name, loss in [("squares", pm.square(residual) / 2), ("log cosh", log_cosh(residual))]:
    problem = pm.Problem(pm.Minimize(pm.sum(loss) + 10 * pm.sum(berhu(x))))
    problem.solve()
    error = np.sqrt(np.mean((A[300:] @ x.value - y[300:]) ** 2))
    print(
        f"{name:>8}: {problem.status}, {np.count_nonzero(x.value)} features, RMS error {error:.2f}"
    )
