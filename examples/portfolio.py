"""The efficient frontier of long-only portfolios with at most 40% in any one stock.

The monthly prices of seven stocks, from 2005 to 2021, are Matplotlib's sample data.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data

import proxmodel as pm

stocks = ["IBM", "AAPL", "MSFT", "XRX", "AMZN", "GOOGL", "ADBE"]
with get_sample_data("Stocks.csv") as file:
    table = np.genfromtxt(file, delimiter=",", names=True, dtype=None, skip_header=1)
table = table[[day.endswith("-01") and "2005" <= day < "2022" for day in table["Date"]]]
prices = np.column_stack([table[stock] for stock in stocks])
returns = prices[1:] / prices[:-1] - 1
mean, covariance = 12 * returns.mean(axis=0), 12 * np.cov(returns.T)

w, aversion = pm.Variable(len(stocks), name="w"), pm.Parameter(nonneg=True)
utility = mean @ w - aversion * pm.quad_form(w, covariance)
problem = pm.Problem(pm.Maximize(utility), [pm.sum(w) == 1, w >= 0, w <= 0.4])
weights = problem.path(aversion, np.geomspace(0.1, 100, 40)).solutions[w]

gain, risk = weights @ mean, np.sqrt(np.sum(weights @ covariance * weights, axis=1))
print("return   risk" + "".join(f"{stock:>7}" for stock in stocks))
for i in range(9, 40, 6):
    print(f"{gain[i]:6.1%} {risk[i]:6.1%}" + "".join(f"{share:7.2f}" for share in weights[i]))

figure, ax = plt.subplots(layout="constrained")
ax.plot(risk, gain, ".-")
for stock, *point in zip(stocks, np.sqrt(np.diag(covariance)), mean, strict=True):
    ax.plot(*point, "k.")
    ax.annotate(stock, point, xytext=(-4, 4), textcoords="offset points", ha="right")
ax.set(xlabel="yearly standard deviation", ylabel="mean yearly return")
ax.margins(0.1)
figure.savefig("portfolio.png")
print("Wrote portfolio.png")
