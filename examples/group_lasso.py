"""Read handwritten digits from few pixels, by multinomial regression with a group lasso.

A pixel's ten weights, one for each digit, form a group, so a pixel is used by all or by none.
The data is Alpaydin and Kaynak's, from scikit-learn.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import proxmodel as pm

images, digits = load_digits(return_X_y=True)
A, test, y, y_test = train_test_split(images / 16, digits, train_size=600, random_state=0)

W, weight = pm.Variable((64, 10), name="W"), pm.Parameter(nonneg=True)
scores = A @ W
loss = pm.sum(pm.log_sum_exp(scores, axis=1)) - pm.sum(pm.multiply(np.eye(10)[y], scores))
problem = pm.Problem(pm.Minimize(loss / len(y) + weight * pm.sum(pm.norm(W, 2, axis=1))))

figure, panels = plt.subplots(1, 3, figsize=(8, 3.2), layout="constrained")
for ax, weight.value in zip(panels, [0.06, 0.03, 0.005], strict=True):
    problem.solve()
    strength = np.linalg.norm(W.value, axis=1)
    accuracy = np.mean((test @ W.value).argmax(axis=1) == y_test)
    summary = f"{np.count_nonzero(strength)} pixels, {accuracy:.1%} right"
    print(f"λ = {weight.value:g}: {problem.status}, {summary} on held-out digits")
    ax.imshow(strength.reshape(8, 8), cmap="Blues", vmin=0)
    ax.set(title=summary, xticks=[], yticks=[])
figure.savefig("group_lasso.png")
print("Wrote group_lasso.png")
