"""Restore a photograph that has lost half its pixels, by minimising its total variation.

The portrait of Grace Hopper is Matplotlib's sample data.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data

import proxmodel as pm

photograph = plt.imread(get_sample_data("grace_hopper.jpg", asfileobj=False))
original = photograph[:384, 64:448].reshape(64, 6, 64, 6, 3).mean(axis=(1, 3, 4)) / 255
known = np.random.default_rng(0).random(original.shape) < 0.5

X = pm.Variable(original.shape, name="X")
problem = pm.Problem(pm.Minimize(pm.tv(X)), [X[known] == original[known]])
problem.solve(tol=1e-4)

error = np.sqrt(np.mean((X.value - original)[~known] ** 2))
baseline = np.sqrt(np.mean((original[known].mean() - original[~known]) ** 2))
print(f"{problem.status}: RMS error {error:.3f} on the lost pixels ({baseline:.3f} for flat grey)")

figure, panels = plt.subplots(1, 3, figsize=(8, 3), layout="constrained")
pictures = {"original": original, "damaged": original * known, "restored": X.value}
for ax, (title, picture) in zip(panels, pictures.items(), strict=True):
    ax.imshow(picture, cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig("inpainting.png")
print("Wrote inpainting.png")
