"""A panel of rows that is put in order, preprocessed and scaled a slab at a time.

A kernel that walks a `Panel` makes no copy of it: each slab is used while it is in the cache. Slabs
share one buffer, since a Dask worker returns freed memory at once, and pays to get it back.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse

from blockcur_dask.maths.arrays import (
    Values,
    dense,
    is_moderate,
    scaled_as_stored,
    spans,
    take,
    wide,
)
from blockcur_dask.maths.statistics.transform import Transform

CACHED_ENTRIES = 1 << 17
"""A dense slab of this size, and what is made of it, stay in a core's own cache."""
_SPARSE_WIDENING = 16


@dataclass(frozen=True, eq=False)
class Panel:
    """Z (k, w) = transform(values[rows]) / unit, with NaN as 0."""

    values: Values
    unit: float = 1.0
    rows: slice | np.ndarray | None = None
    """None for all."""
    transform: Transform = field(default_factory=Transform)
    finite: bool = False
    """Whether the values are known to hold no NaN, so that none is searched for."""

    def __post_init__(self) -> None:
        if scipy.sparse.issparse(self.values):  # Its slabs are cut by column.
            chosen = self.values if self.rows is None else self.values[self.rows]
            object.__setattr__(self, "values", scipy.sparse.csc_array(chosen))
            object.__setattr__(self, "rows", None)

    @property
    def shape(self) -> tuple[int, int]:
        return take(self.values, self._rows, slice(0, 0)).shape[0], self.values.shape[1]

    @property
    def dtype(self) -> np.dtype:
        """That of the values."""
        return self.values.dtype

    @property
    def _rows(self) -> slice | np.ndarray:
        return slice(None) if self.rows is None else self.rows

    @property
    def sparse(self) -> bool:
        """Whether its slabs may be sparse."""
        return scipy.sparse.issparse(self.values) and self.transform.mean is None

    def slab(
        self, columns: slice | np.ndarray, dtype: np.dtype, room: np.ndarray | None = None
    ) -> Values:
        """Z[:, columns], not to be written to. If dense, it may be made in the 1-D `room`."""
        part = take(self.values, self._rows, columns)
        # Single precision may lack the range for Z before it is divided, or digits for the values.
        in_place = is_moderate(self.unit) and np.can_cast(self.dtype, dtype)
        transform = self.transform.at(None, columns)
        if self.sparse or not in_place:
            return scaled_as_stored(transform(part, wide(dtype)), self.unit, dtype)
        part = dense(part)
        is_clean = self.finite or self.dtype.kind not in "fc"
        if is_clean and part.dtype == dtype and not transform and self.unit == 1:
            return np.broadcast_to(part, part.shape)  # A view that cannot be written to.
        size = math.prod(part.shape)
        Z = room[:size] if room is not None and len(room) >= size else np.empty(size, dtype)
        Z = Z.reshape(part.shape)
        if transform:
            transform(part, dtype, Z)
        else:
            Z[:] = part
        if self.unit != 1:
            Z *= 1 / self.unit
        if not is_clean and size and np.isnan(Z.max()):
            Z[np.isnan(Z)] = 0
        return Z

    def slabs(
        self, dtype: np.dtype, within: slice | None = None, at_least: int = 1
    ) -> Iterator[tuple[slice, Values]]:
        """Z, or its columns `within`, a few columns at a time: each slab's place and values.

        A slab may be overwritten by the next.
        """
        k, w = self.shape
        start, stop, _ = (within or slice(None)).indices(w)
        width = max(at_least, CACHED_ENTRIES * (_SPARSE_WIDENING if self.sparse else 1) // (k or 1))
        room = None if self.sparse else np.empty(k * min(width, stop - start), dtype)
        for span in spans(stop - start, width):
            columns = slice(start + span.start, start + span.stop)
            yield columns, self.slab(columns, dtype, room)
