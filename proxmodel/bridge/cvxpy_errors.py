"""Errors that are both ours and CVXPY's, so that a CVXPY program's handlers work over the bridge.

This module imports CVXPY, so import it only once that is known to be installed.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy

from proxmodel import errors


class DCPError(errors.DCPError, cvxpy.error.DCPError):
    """A model that neither library proves convex."""


class ParameterError(errors.ParameterError, cvxpy.error.ParameterError):
    """A parameter with no value."""


class SolverError(errors.SolverError, cvxpy.error.SolverError):
    """A solve that failed."""


class UnsupportedError(errors.UnsupportedError, SolverError):
    """A model that we lack. CVXPY raises SolverError when a solver cannot take a model."""


class UnsupportedDCPError(UnsupportedError, DCPError):
    """A model that we lack, and for which CVXPY raises DCPError."""


@contextmanager
def also_cvxpys(problem: Any) -> Iterator[None]:
    """Raise our errors about this CVXPY problem as instances of CVXPY's classes too."""
    try:
        yield
    except errors.DCPError as error:
        if problem.is_dcp():
            message = f"CVXPY proves this model convex, but proxmodel cannot. {error}"
            raise UnsupportedError(message) from error
        raise _recast(error, DCPError) from error.__cause__
    except errors.ParameterError as error:
        raise _recast(error, ParameterError) from error.__cause__
    except errors.UnsupportedError as error:
        kind = UnsupportedError if problem.is_dcp() else UnsupportedDCPError
        raise _recast(error, kind) from error.__cause__
    except errors.SolverError as error:
        raise _recast(error, SolverError) from error.__cause__


def _recast(error: Exception, kind: type[Exception]) -> Exception:
    return kind(*error.args).with_traceback(error.__traceback__)
