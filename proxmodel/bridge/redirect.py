"""Divert `cvxpy.Problem.solve`, for the code inside a `with` block and no other.

The method belongs to the whole process, so it is replaced while any block is open. Where a call
then goes is decided by a context variable, of which each thread and asyncio task has its own.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

Solve = Callable[..., Any]

_current: ContextVar[tuple[Solve, ...]] = ContextVar("proxmodel_solves", default=())
_open: list[Solve] = []  # the blocks of all threads
_lock = threading.Lock()


@contextmanager
def redirected(cp: Any, solve: Solve) -> Iterator[None]:
    """Send this context's solves to solve(CVXPY's own solve, problem, *args, **options)."""
    with _lock:
        if not _is_diverted(cp.Problem.solve):
            cp.Problem.solve = _diverted(cp.Problem.solve)
        _open.append(solve)
    _current.set((*_current.get(), solve))
    try:
        yield
    finally:
        _current.set(tuple(other for other in _current.get() if other is not solve))
        with _lock:
            _open.remove(solve)
            # If other code has since wrapped our method, that stays, and ours passes calls on.
            if not _open and _is_diverted(cp.Problem.solve):
                cp.Problem.solve = cp.Problem.solve.__wrapped__


@contextmanager
def left_to_cvxpy() -> Iterator[None]:
    """Suspend the blocks that this context is in."""
    token = _current.set(())
    try:
        yield
    finally:
        _current.reset(token)


def _diverted(original: Solve) -> Solve:
    @functools.wraps(original)
    def solve(problem: Any, *args: Any, **options: Any) -> Any:
        # A copy of a context, such as an asyncio task's, may outlive the block that it was made in.
        for handler in reversed(_current.get()):
            if handler in _open:
                return handler(original, problem, *args, **options)
        return original(problem, *args, **options)

    solve.diversion = solve  # type: ignore[attr-defined]
    return solve


def _is_diverted(method: Solve) -> bool:
    """By identity, because `functools.wraps` copies attributes to other people's wrappers."""
    return getattr(method, "diversion", None) is method
