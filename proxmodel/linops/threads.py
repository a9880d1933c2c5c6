"""Products with a large sparse matrix by slabs, shared among as many threads as BLAS may use."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, reduce
from itertools import pairwise, starmap
from typing import Any

import numpy as np

from proxmodel.linops.base import Array, Matrix

# Nonzeros for each thread. BLAS's idle threads spin for a while after a product, and a shorter
# slab loses more in waiting for a core than it gains.
MIN_SHARE = 4_000_000
_SQUARED = 2_000_000  # nonzeros that are squared at once


@cache
def _blas() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def thread_limit() -> int:
    """The present limit on BLAS, as `threadpoolctl` or the environment has set it."""
    return min((library.num_threads or 1 for library in _blas()), default=1)


def shared_product(matrix: Matrix, x: Array) -> Array:
    """matrix @ x, for CSR or CSC. SciPy's loops release the GIL, so slabs run side by side."""
    count, is_by_rows = matrix.nnz // MIN_SHARE, matrix.format == "csr"
    if not is_by_rows:  # each thread then fills a whole result of its own
        count = min(count, matrix.nnz // (2 * matrix.shape[0] or 1))
    if count < 2 or (count := min(count, thread_limit())) < 2:
        return matrix @ x
    jobs = list(_slabs(matrix, x, count))
    # Threads that end with the product leave nothing behind for a fork to trip over.
    with ThreadPoolExecutor(count - 1) as pool:
        others = [pool.submit(slab.dot, piece) for slab, piece in jobs[1:]]
        parts = [jobs[0][0] @ jobs[0][1], *(other.result() for other in others)]
    return np.concatenate(parts) if is_by_rows else sum(parts[1:], start=parts[0])


def squares_product(matrix: Matrix, x: Array) -> Array:
    """(matrix ∘ matrix) @ x, a slab at a time so as not to double the data."""

    def product(slab: Matrix, piece: Array) -> Array:
        slab.data = slab.data**2
        return slab @ piece

    parts = starmap(product, _slabs(matrix, x, 1 + matrix.nnz // _SQUARED))
    return np.concatenate(list(parts)) if matrix.format == "csr" else reduce(np.add, parts)


def _slabs(matrix: Matrix, x: Array, count: int) -> Iterator[tuple[Matrix, Array]]:
    """That many slabs with about as many nonzeros each, and what each is to multiply."""
    shares = np.linspace(0, matrix.nnz, count + 1)[1:-1].astype(matrix.indptr.dtype)
    cuts = [0, *np.searchsorted(matrix.indptr, shares), len(matrix.indptr) - 1]
    for start, stop in pairwise(cuts):
        yield _slab(matrix, start, stop), x if matrix.format == "csr" else x[start:stop]


def _slab(matrix: Matrix, start: int, stop: int) -> Matrix:
    """Those rows of a CSR matrix, or columns of a CSC one, on the same memory."""
    height, width = matrix.shape
    slab = type(matrix)((stop - start, width) if matrix.format == "csr" else (height, stop - start))
    first, last = matrix.indptr[[start, stop]]
    # SciPy's constructor would copy a view of less than half an array.
    slab.data, slab.indices = matrix.data[first:last], matrix.indices[first:last]
    slab.indptr = matrix.indptr[start : stop + 1] - first
    return slab
