"""Three sites fit one model, each on its own rows, by the paper's consensus form.

Every site has its own copy of the weights. The prox of consensus is their average, weighted by
the diagonal metric, so a site with more curvature along an entry has more say in it. With a
distributed.Client open, each loss is evaluated on the workers that hold its rows.
"""

import dask.array as da
import numpy as np

import proxmodel as pm

rng, truth = da.random.default_rng(0), np.array([2.0, -1.0, 0.0, 0.5])
sites = []
for rows, spread in [(4000, 1.0), (1000, 3.0), (500, 0.5)]:
    A = spread * rng.standard_normal((rows, 4), chunks=(2000, 4))
    sites.append((A, A @ truth + rng.logistic(size=rows, chunks=2000) > 0))

xs = [pm.Variable(4, name=f"x{k}") for k in range(len(sites))]
losses = [pm.logistic_loss(A @ x, y) for (A, y), x in zip(sites, xs, strict=True)]
problem = pm.Problem(pm.Minimize(sum(losses) + pm.consensus(xs)))

for state in problem.iterate("dbb"):
    if state.iteration == 5:
        u, v = state.metric.reshape(3, 4), state.gradient_step.reshape(3, 4)
        print("The sites propose", *v.round(3), sep="\n  ")
        print("Σ uₖvₖ / Σ uₖ is", ((u * v).sum(axis=0) / u.sum(axis=0)).round(3))
        print("and so is each copy:", xs[0].value.round(3))

print(f"{problem.status} after {problem.solver_stats.num_iters} steps: {xs[0].value.round(3)}")
x = pm.Variable(4)
pooled = pm.Problem(pm.Minimize(sum(pm.logistic_loss(A @ x, y) for A, y in sites)))
print(f"objective {problem.value:.6f}; with one shared variable, {pooled.solve():.6f}")
