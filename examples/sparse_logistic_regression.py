"""Diagnose breast cancer from a few of 30 measurements, by ℓ1-penalised logistic regression.

The data is the Wisconsin diagnostic set (Wolberg, Street and Mangasarian), from scikit-learn.
"""

import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split

import proxmodel as pm

data = load_breast_cancer()
train, test, y, y_test = train_test_split(data.data, data.target == 0, random_state=0)
mean, spread = train.mean(axis=0), train.std(axis=0)
A = pm.Constant((train - mean) / spread, name="A")

w, b = pm.Variable(30, name="w"), pm.Variable(name="b")
loss = pm.logistic_loss(A @ w + b, y) / len(y)
problem = pm.Problem(pm.Minimize(loss + 0.02 * pm.norm1(w)))
problem.solve()

print(problem.explain())
print(f"\nStatus: {problem.status}. Objective: {problem.value:.6f}.")
print(f"{np.count_nonzero(w.value)} of the 30 weights are nonzero, and the rest are exactly 0:")
for i in np.flatnonzero(w.value):
    print(f"  {data.feature_names[i]:<24}{w.value[i]:+.3f}")
is_malignant = (test - mean) / spread @ w.value + b.value > 0
print(f"Accuracy on {len(test)} held-out tumours: {np.mean(is_malignant == y_test):.1%}")
