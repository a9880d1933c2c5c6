"""Estimate a policy's effect on one region, against a weighted average of untreated regions.

The panel is generated, so the true effect is known: sales fall by 1 more each year after 2010.
"""

import matplotlib.pyplot as plt
import numpy as np

import proxmodel as pm

rng = np.random.default_rng(0)
years = np.arange(1985, 2021)
before = years <= 2010
trends = 100 + np.cumsum(rng.normal(scale=3, size=(len(years), 4)), axis=0)
sales = trends @ rng.dirichlet(np.ones(4), size=31).T + rng.normal(scale=0.5, size=(len(years), 31))
effect = -np.maximum(years - 2010, 0)
treated, donors = sales[:, 0] + effect, sales[:, 1:]

w = pm.Variable(30, name="w")
mismatch = pm.sum_squares(donors[before] @ w - treated[before])
pm.Problem(pm.Minimize(mismatch), [pm.simplex(w)]).solve()

control = donors @ w.value
print("Weights:", ", ".join(f"region {i}: {w.value[i]:.2f}" for i in np.flatnonzero(w.value)))
print(f"Mean effect after 2010: {np.mean((treated - control)[~before]):.2f}")
print(f"The true one: {effect[~before].mean():.2f}")

figure, ax = plt.subplots(layout="constrained")
ax.plot(years, donors, color="0.85", linewidth=0.6)
ax.plot(years, treated, label="treated region")
ax.plot(years, control, "--", label="synthetic control")
ax.axvline(2010, color="k", linewidth=0.8)
ax.set(xlabel="year", ylabel="sales")
ax.legend()
figure.savefig("synthetic_control.png")
print("Wrote synthetic_control.png")
