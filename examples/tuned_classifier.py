"""Tell malignant tumours from benign ones with few measurements, by a constrained group lasso.

Each of ten properties of a cell nucleus is reported three ways (mean, standard error, worst), and
the three are kept or dropped together. No mean or worst value may count against malignancy.
The data is Wolberg, Street and Mangasarian's, from scikit-learn.
"""

import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import proxmodel as pm
from proxmodel.estimators import ClassifierCV

data = load_breast_cancer()
is_malignant = data.target == 0
X, X_test, y, y_test = train_test_split(
    data.data, is_malignant, stratify=is_malignant, random_state=0
)


def larger_is_worse(w):
    return [w[:10] >= 0, w[20:] >= 0]


classifier = ClassifierCV(
    penalty="group",
    groups=np.arange(30) % 10,
    constraints=larger_is_worse,
    alphas=20,
    rule="1se",
)
pipeline = make_pipeline(StandardScaler(), classifier).fit(X, y)

print(f"alpha = {classifier.alpha_:.4f}: {pipeline.score(X_test, y_test):.1%} right on new tumours")
print(f"{'':16}{'mean':>8}{'error':>8}{'worst':>8}")
for name, weights in zip(data.feature_names[:10], classifier.coef_.reshape(3, 10).T, strict=True):
    if weights.any():
        print(f"{name.removeprefix('mean '):16}" + "".join(f"{w:8.2f}" for w in weights))

pm.plot.validation(classifier).figure.savefig("tuned_classifier.png")
print("Wrote tuned_classifier.png")
