"""The errors and the warning that proxmodel raises."""

import sys
import warnings


class ProxmodelError(Exception):
    """Base class of every error that proxmodel raises."""


class ShapeError(ProxmodelError, ValueError):
    """Operands whose shapes do not fit together, or an index out of range."""


class DataError(ProxmodelError, ValueError):
    """A value that cannot be used: NaN, a wrong label, a bad option."""


class ParameterError(DataError):
    """A parameter that has no value when one is needed."""


class DCPError(ProxmodelError, ValueError):
    """A model that the rules of disciplined convex programming do not prove convex."""


class UnsupportedError(ProxmodelError, NotImplementedError):
    """A request that proxmodel cannot serve, such as an integer variable."""


class MissingName(UnsupportedError, AttributeError):
    """A name of CVXPY's. It is an AttributeError, so that `hasattr` answers False."""


class SolverError(ProxmodelError):
    """A method that cannot take the model, or that failed on it."""


class TooLargeError(DataError, MemoryError):
    """A model that needs more memory than this process can have."""


class ProxmodelWarning(UserWarning):
    """A solve that ended short of `optimal`, or a model that may not mean what it says."""


def warn(message: str) -> None:
    """Issue a ProxmodelWarning at the user's line, however deep in proxmodel or CVXPY this is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("proxmodel.", "cvxpy.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ProxmodelWarning, stacklevel=level)
