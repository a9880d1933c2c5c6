"""Compile a loop with Numba on first use, so that small problems never load the compiler.

Machine code is cached on disk. The cache only saves time, so no fault in it may end a solve.
"""

from __future__ import annotations

import gc
import hashlib
import os
import pickle
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FunctionType
from typing import Any

_COMPILED: dict[Callable[..., Any], Callable[..., Any]] = {}
_CALLEES: set[Callable[..., Any]] = set()
_LOCK = threading.Lock()


def compiled(function: Callable[..., Any], is_vectorised: bool = False) -> Callable[..., Any]:
    """The function as machine code that releases the GIL, cached on disk where that is possible.

    It may call the functions of its own file. If `is_vectorised`, sums may be added in any order,
    and it must make no array of its own: its slices then cost nothing, and it compiles sooner.
    """
    if function not in _COMPILED:
        import numba

        options: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
        if is_vectorised:
            options |= {"fastmath": {"reassoc", "contract"}, "_nrt": False}
        with _LOCK:
            kernel: Any = numba.njit(nogil=True, **options)(function)
            _allow_callees(function, options)
            kernel.compile = _without_collection()(kernel.compile)
            # A read-only install has nowhere to keep a cache. Numba has no public way to give it
            # one of ours either, so if its insides change, each process compiles for itself.
            with suppress(Exception):
                kernel._cache = _forgiving_cache(function)
            _COMPILED.setdefault(function, kernel)
    return _COMPILED[function]


@contextmanager
def _without_collection() -> Iterator[None]:
    """The compiler makes so many objects that searches for garbage take a fifth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _allow_callees(function: Any, options: dict[str, Any]) -> None:
    from numba.extending import register_jitable

    for callee in map(function.__globals__.get, function.__code__.co_names):
        if isinstance(callee, FunctionType) and callee not in _CALLEES:
            _CALLEES.add(register_jitable(**options)(callee))
            _allow_callees(callee, options)


def is_compiled(function: Callable[..., Any]) -> bool:
    """Whether this process has already paid for `compiled(function)`."""
    return function in _COMPILED


def _forgiving_cache(function: Callable[..., Any]) -> Any:
    import numba
    from numba.core.caching import FunctionCache

    class ForgivingCache(FunctionCache):
        def load_overload(self, *args: Any) -> Any:
            with suppress(Exception):
                return super().load_overload(*args)
            return None

        def save_overload(self, *args: Any) -> None:
            with suppress(Exception):
                super().save_overload(*args)

    cache = ForgivingCache(function)
    if not hasattr(cache, "_cache_file"):
        raise AttributeError("Numba's cache would not use our files.")
    edition = numba.__version__, cache._impl.locator.get_source_stamp()
    cache._cache_file = _KernelFiles(Path(cache.cache_path), cache._impl.filename_base, edition)
    return cache


class _KernelFiles:
    """One file for each signature of a kernel: a checksum, then what it was made from and the code.

    Numba's own files are numbered in a shared index, so two processes can file different code
    under one number, and it would run code that was damaged on disk.
    """

    def __init__(self, folder: Path, stem: str, edition: Any) -> None:
        self._folder, self._stem, self._edition = folder, stem, edition

    def _path(self, key: Any) -> Path:
        return self._folder / f"{self._stem}.{_checksum(repr(key).encode())[:16].decode()}.kernel"

    def load(self, key: Any) -> Any:
        """What was saved under the key; None if that is damaged or out of date."""
        checksum, _, content = self._path(key).read_bytes().partition(b"\n")
        if checksum != _checksum(content):
            return None
        edition, saved_key, data = pickle.loads(content)
        return data if (edition, saved_key) == (self._edition, key) else None

    def save(self, key: Any, data: Any) -> None:
        """Write a new file and rename it, so that a reader sees all of it or none."""
        from numba.core.serialize import dumps

        content = dumps((self._edition, key, data))
        draft = self._folder / f"{uuid.uuid4().hex}.draft"
        try:
            draft.write_bytes(_checksum(content) + b"\n" + content)
            os.replace(draft, self._path(key))
        finally:
            draft.unlink(missing_ok=True)


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()
