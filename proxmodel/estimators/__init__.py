"""scikit-learn estimators for linear models with any convex loss, penalty and constraints."""

try:
    import sklearn as _sklearn  # noqa: F401
except ImportError as error:
    raise ImportError(
        "proxmodel.estimators needs scikit-learn. Install it with: pip install scikit-learn"
    ) from error

from proxmodel.estimators.classifiers import Classifier, ClassifierCV
from proxmodel.estimators.regressors import Regressor, RegressorCV

__all__ = ["Classifier", "ClassifierCV", "Regressor", "RegressorCV"]

# A stored estimator names its class by this path, which must outlive any move between files.
for _estimator in (Classifier, ClassifierCV, Regressor, RegressorCV):
    _estimator.__module__ = __name__
