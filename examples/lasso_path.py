"""Which measurements predict the progress of diabetes? The lasso path ranks them.

The data is that of Efron, Hastie, Johnstone and Tibshirani, from scikit-learn.
"""

import numpy as np
from sklearn.datasets import load_diabetes

import proxmodel as pm

data = load_diabetes()
x, intercept = pm.Variable(10, name="x"), pm.Variable(name="intercept")
weight = pm.Parameter(nonneg=True, name="λ")
fit = pm.sum_squares(data.data @ x + intercept - data.target) / (2 * len(data.target))
problem = pm.Problem(pm.Minimize(fit + weight * pm.norm1(x)))

path = problem.path(weight)  # from the λ that zeroes x down to a hundredth of it

is_active = path.solutions[x] != 0
for i in sorted(np.flatnonzero(is_active.any(axis=0)), key=lambda i: is_active[:, i].argmax()):
    print(f"{data.feature_names[i]:>4} enters at λ = {path.values[is_active[:, i].argmax()]:.3f}")
pm.plot.path(path, x, names=data.feature_names).figure.savefig("lasso_path.png")
print("Wrote lasso_path.png")
