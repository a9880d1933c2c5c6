"""Fit a piecewise-linear trend to a share's log price, by an ℓ1 penalty on second differences.

Google's daily prices from 2004 to 2008 are Matplotlib's sample data.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data

import proxmodel as pm

with np.load(get_sample_data("goog.npz", asfileobj=False)) as file:
    days, prices = file["price_data"]["date"], file["price_data"]["adj_close"]

trend = pm.Variable(len(prices), name="trend")
bends = pm.diff(trend, 2)
problem = pm.Problem(pm.Minimize(pm.sum_squares(trend - np.log(prices)) + 40 * pm.norm1(bends)))
problem.solve()

# The penalty is a coupled term, so its zeros hold to the tolerance and not exactly.
kinks = 1 + np.flatnonzero(np.abs(bends.value) > 1e-3 * np.abs(bends.value).max())
print(f"{problem.status}: {len(prices)} days, and the trend bends on {len(kinks)} of them")

figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
ax.plot(days, prices, color="0.7", linewidth=0.8, label="price")
ax.plot(days, np.exp(trend.value), "o-", markevery=kinks, markersize=4, label="trend and its kinks")
ax.set(ylabel="dollars")
ax.legend()
figure.savefig("trend_filtering.png")
print("Wrote trend_filtering.png")
