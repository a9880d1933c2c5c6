"""Solve an existing CVXPY program with proxmodel, by changing only the call to `solve`.

The task is to write one handwritten digit as a sparse nonnegative mixture of 1,796 others. The
data is Alpaydin and Kaynak's, from scikit-learn.
"""

import time

import cvxpy as cp
import numpy as np
from sklearn.datasets import load_digits

import proxmodel as pm

images, digits = load_digits(return_X_y=True)
images /= np.linalg.norm(images, axis=1, keepdims=True)

x, target = cp.Variable(len(images) - 1, nonneg=True), cp.Parameter(64, value=images[0])
problem = cp.Problem(cp.Minimize(cp.sum_squares(images[1:].T @ x - target) + 0.05 * cp.sum(x)))

pm.register_cvxpy()
for name, how in [("Clarabel", {"solver": "CLARABEL"}), ("proxmodel", {"method": "proxmodel"})]:
    seconds = []
    for _ in range(2):  # the first solve also translates the model and loads code
        x.value, started = None, time.perf_counter()
        problem.solve(**how, warm_start=False)
        seconds.append(time.perf_counter() - started)
    print(
        f"{name:>9}: {problem.status}, objective {problem.value:.7f}, "
        f"{np.count_nonzero(x.value):,} nonzeros, {seconds[0]:.3f} s and then {seconds[1]:.3f} s"
    )

shares = np.bincount(digits[1:], weights=x.value) / x.value.sum()
print(f"The image is a {digits[0]}, and {shares.max():.0%} of the mixture is {shares.argmax()}s.")
