"""A panel of rows that is put in order, preprocessed and scaled a slab at a time.

A kernel that walks a `Panel` makes no copy of it: each slab is used while it is in the cache.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse

from blockcur_dask.maths.arrays import Values, is_moderate, scaled_as_stored, spans, take, wide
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

    def slab(self, columns: slice | np.ndarray, dtype: np.dtype) -> Values:
        """Z[:, columns] as a new array."""
        part = take(self.values, self._rows, columns)
        if not self.transform:
            return scaled_as_stored(part, self.unit, dtype)
        # Single precision may lack the range for Z before it is divided, or digits for the values.
        exact = is_moderate(self.unit) and np.can_cast(self.dtype, dtype)
        Z = self.transform.at(None, columns)(part, dtype if exact else wide(dtype))
        if scipy.sparse.issparse(Z):
            return scaled_as_stored(Z, self.unit, dtype)
        Z *= 1 / self.unit
        if self.dtype.kind in "fc" and Z.size and np.isnan(Z.max()):
            Z[np.isnan(Z)] = 0
        return Z.astype(dtype, copy=False)

    def slabs(
        self, dtype: np.dtype, within: slice | None = None, at_least: int = 1
    ) -> Iterator[tuple[slice, Values]]:
        """Z, or its columns `within`, a few columns at a time: each slab's place and values."""
        k, w = self.shape
        start, stop, _ = (within or slice(None)).indices(w)
        width = CACHED_ENTRIES * (_SPARSE_WIDENING if self.sparse else 1) // max(1, k)
        for span in spans(stop - start, max(at_least, width)):
            columns = slice(start + span.start, start + span.stop)
            yield columns, self.slab(columns, dtype)
