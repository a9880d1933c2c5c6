"""Refuse a model that cannot fit in memory, before the system ends the process for trying."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from proxmodel.errors import TooLargeError

# The fewest vectors that any method holds at once, so no model that could be solved is refused.
_VECTORS_OF_UNKNOWNS = 10
_VECTORS_OF_ENTRIES = 2
_ALWAYS_FITS = 2**26  # bytes; below this the system is not asked
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_room(nodes: Sequence[Any]) -> None:
    """Raise a TooLargeError if a model with these nodes is sure to run out of memory."""
    local = [node for node in nodes if not (node.constant or node.remote)]
    if not local:
        return
    unknowns = sum(node.stored_size for node in local if node.is_variable)
    largest = max(local, key=lambda node: node.size)
    needed = 8 * max(_VECTORS_OF_UNKNOWNS * unknowns, _VECTORS_OF_ENTRIES * largest.size)
    if needed > _ALWAYS_FITS and needed > (limit := memory_limit()):
        raise TooLargeError(
            f"The model has {unknowns:,} unknowns, and {largest}, of shape {largest.shape}, has "
            f"{largest.size:,} entries. Solving it takes at least {needed / 1e9:,.1f} GB of "
            f"memory, and this process can have {limit / 1e9:,.1f} GB."
        )


def out_of_memory(error: MemoryError, variables: Sequence[Any]) -> TooLargeError:
    """The error for a model that passed `require_room` and ran out of memory all the same."""
    if isinstance(error, TooLargeError):
        return error
    unknowns = sum(variable.stored_size for variable in variables)
    return TooLargeError(f"The model, with {unknowns:,} unknowns, ran out of memory. {error}")


def memory_limit() -> float:
    """The most bytes that this process can have; inf where the system does not say."""
    return min(_limits(), default=math.inf)


def _limits() -> Iterator[int]:
    with suppress(AttributeError, ValueError, OSError):
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") + _swap()
    with suppress(ImportError):
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            if (soft := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield soft
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # no such file, or the word "max"
            yield int(Path(path).read_text()) + _swap()


def _swap() -> int:
    with suppress(OSError, ValueError, IndexError):
        return 1024 * int(Path("/proc/meminfo").read_text().split("SwapTotal:")[1].split()[0])
    return 0
