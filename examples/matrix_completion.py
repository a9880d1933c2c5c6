"""Fill the gaps in a table of measurements, by fitting a matrix of low rank.

The nuclear norm does for singular values what the ℓ1 norm does for entries. The data is the
Wisconsin breast cancer set (Wolberg, Street and Mangasarian), from scikit-learn.
"""

import numpy as np
from sklearn.datasets import load_breast_cancer

import proxmodel as pm

table = load_breast_cancer().data[:200]
known = np.random.default_rng(0).random(table.shape) < 0.7
table = (table - table.mean(axis=0, where=known)) / table.std(axis=0, where=known)

X, weight = pm.Variable(table.shape, name="X"), pm.Parameter(nonneg=True)
fit = pm.sum_squares(X[known] - table[known]) / 2
problem = pm.Problem(pm.Minimize(fit + weight * pm.normNuc(X)))

print(f"RMS error on the {np.count_nonzero(~known):,} hidden entries")
print(f"  column means:      {np.sqrt(np.mean(table[~known] ** 2)):.3f}")
for weight.value in [20, 10, 5, 2]:
    problem.solve()
    error = np.sqrt(np.mean((X.value - table)[~known] ** 2))
    rank = np.linalg.matrix_rank(X.value)
    print(f"  λ = {weight.value:2.0f}, rank {rank:2}:   {error:.3f}  ({problem.status})")
