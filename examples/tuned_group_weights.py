"""Tune one penalty weight for each group by gradient descent on a validation loss.

Each of ten clinical measurements enters through a few powers, which form its group. A grid of ten
values for each weight would take 10¹⁰ solves; `backward` gives all ten slopes after one.
The diabetes data is Efron, Hastie, Johnstone and Tibshirani's, from scikit-learn.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes

import proxmodel as pm

data = load_diabetes()
powers = [np.vander(x, min(len(set(x)), 5), increasing=True)[:, 1:] for x in data.data.T]
groups = np.repeat(np.arange(10), [block.shape[1] for block in powers])
X = np.hstack([np.linalg.qr(block - block.mean(axis=0))[0] for block in powers]) * 442**0.5
y = data.target / data.target.std()
train, valid, test = np.split(np.random.default_rng(0).permutation(442), [100, 300])

w, b = pm.Variable(len(groups)), pm.Variable()
weights = pm.Parameter(10, nonneg=True)
loss = pm.sum_squares(X[train] @ w + b - y[train]) / (2 * len(train))
problem = pm.Problem(pm.Minimize(loss + pm.group_norm(w, groups, weights)))


def errors(rows):
    return X[rows] @ w.value + b.value - y[rows]


def validation_loss(values):
    weights.value = values
    problem.solve()
    return np.mean(errors(valid) ** 2)


# Start from the best weight that all the groups share.
values = min((np.full(10, shared) for shared in np.geomspace(0.5, 0.01, 20)), key=validation_loss)
start, history = values, []
for _ in range(30):
    history.append((validation_loss(values), np.mean(errors(test) ** 2)))
    slopes = 2 * errors(valid) / len(valid)
    w.gradient, b.gradient = X[valid].T @ slopes, slopes.sum()
    problem.backward()
    values = values * np.exp(-10 * values * weights.gradient)  # a step in the weights' logarithms

for title, (validation, held_out) in (("one weight", history[0]), ("ten weights", history[-1])):
    print(f"{title:12} validation error {validation:.3f}, test error {held_out:.3f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.plot(history, label=["validation", "test"])
left.set(xlabel="gradient step", ylabel="mean squared error")
left.legend()
right.bar(data.feature_names, weights.value)
right.axhline(start[0], color="grey", linestyle=":", label="shared weight")
right.set(ylabel="tuned weight")
right.legend()
figure.savefig("tuned_group_weights.png")
print("Wrote tuned_group_weights.png")
