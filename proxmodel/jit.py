"""Compile a loop with Numba on first use, so that small problems never load the compiler."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

_COMPILED: dict[Callable[..., Any], Callable[..., Any]] = {}
_LOCK = threading.Lock()


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function as machine code that releases the GIL, cached on disk where that is possible."""
    if function not in _COMPILED:
        import numba

        with _LOCK:
            try:
                kernel = numba.njit(cache=True, nogil=True, error_model="numpy")(function)
            except RuntimeError:  # a read-only install has nowhere to keep the cache
                kernel = numba.njit(nogil=True, error_model="numpy")(function)
            _COMPILED.setdefault(function, kernel)
    return _COMPILED[function]


def is_compiled(function: Callable[..., Any]) -> bool:
    """Whether this process has already paid for `compiled(function)`."""
    return function in _COMPILED
