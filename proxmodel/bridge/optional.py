"""CVXPY is an optional extra."""

from __future__ import annotations

from typing import Any

from proxmodel.errors import ProxmodelError


class MissingCvxpy(ProxmodelError, ImportError):
    """A call that needs CVXPY, where it is not installed."""


def load_cvxpy(caller: str) -> Any:
    """The module `cvxpy`, or an error that says how to install it."""
    try:
        import cvxpy
    except ImportError as error:
        raise MissingCvxpy(
            f"{caller} needs CVXPY, which could not be imported ({error}). "
            'In your clone of proxmodel, run: pip install ".[cvxpy]"'
        ) from error
    return cvxpy
