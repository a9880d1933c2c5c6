"""A Dask array, DataFrame or Series as a constant of a model."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from proxmodel.distributed import worker
from proxmodel.distributed.chunks import Chunks, row_spans
from proxmodel.distributed.engine import Job, no_traffic, round_trip
from proxmodel.distributed.frames import as_array
from proxmodel.distributed.loss import sums_over_rows
from proxmodel.distributed.recipe import stays_remote
from proxmodel.distributed.table import Table
from proxmodel.errors import DataError, ShapeError, UnsupportedError
from proxmodel.expressions import Constant, Expression
from proxmodel.expressions.base import NONNEG, NONPOS, builds
from proxmodel.expressions.leaves import Leaf
from proxmodel.expressions.printing import Printer


class DaskData(Leaf):
    """Rows that stay on the workers. Whatever asks for their value is refused."""

    remote = True
    _caches = (*Leaf._caches, "_cuts")

    def __init__(self, collection: Any, kind: str, labels: tuple[Any, ...] | None) -> None:
        self.collection, self.labels = collection, labels
        self.shape, self.size = tuple(map(int, collection.shape)), int(collection.size)
        self.role = f"The Dask {kind} of shape {self.shape}"
        if self.size == 0:
            raise DataError(f"{self.role} is empty. Every axis needs at least one entry.")
        if self.ndim > 2:
            raise ShapeError(f"{self.role} must be a vector or a matrix. Reshape it.")

    @property
    def row_axis(self) -> int:
        """The axis that it is chunked along: 1 for the transpose of a matrix, and else 0."""
        return int(self.collection.numblocks[0] == 1 < self.collection.npartitions)

    @cached_property
    def _cuts(self) -> dict[Any, Chunks]:
        return {}

    def chunks(self, axis: int, spans: tuple[range, ...]) -> Chunks:
        """Its rows in these spans."""
        if (axis, spans) not in self._cuts:
            self._cuts[axis, spans] = Chunks(self.collection, axis, spans)
        return self._cuts[axis, spans]

    def numeric(self, *values: Any) -> Any:
        raise stays_remote(f"This use of {self} would pull all its rows to the client.")

    def to_cvxpy(self, cp: Any, args: Any) -> Any:
        return self.numeric()

    def sums_over_rows(self, roots: Sequence[Any], known: Mapping[Any, Any]) -> dict[Any, Any]:
        """The values that `evaluate` must be given, because only the workers can find them."""
        return sums_over_rows(roots, known)

    def derive_signs(self) -> int:
        table = Table([self.chunks(0, row_spans(self.collection, 0))])
        (found,) = round_trip([Job(str(self), table, worker.signs, (self.role,))], no_traffic())
        return NONNEG * (not found["negative"]) | NONPOS * (not found["positive"])

    def show(self, printer: Printer) -> str:
        return ("" if printer.latex else "dask_") + printer.data(self)


@builds("dask data")
def _from_dask(raw: Any) -> Expression:
    if (xarray := sys.modules.get("xarray")) is not None and isinstance(raw, xarray.DataArray):
        raw = raw.data
    frames, arrays = sys.modules.get("dask.dataframe"), sys.modules.get("dask.array")
    if frames is not None and isinstance(raw, frames.DataFrame | frames.Series):
        labels = (None, raw.columns) if raw.ndim == 2 else None
        return DaskData(as_array(raw), type(raw).__name__, labels)
    if arrays is not None and isinstance(raw, arrays.Array):
        array = raw.copy()  # of the graph only, so that a later assignment is not seen
        if math.isnan(array.size):
            array.compute_chunk_sizes()
        return Constant(array.compute()) if array.size == 1 else DaskData(array, "array", None)
    if type(raw).__name__ == "Scalar":
        return Constant(raw.compute())
    raise UnsupportedError(
        f"A {type(raw).__name__} cannot stand in a model. Pass a Dask array, DataFrame or Series."
    )
