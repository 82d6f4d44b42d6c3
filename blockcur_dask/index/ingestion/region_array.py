"""An ingested matrix whose blocks are regions: a Zarr array with one region in each chunk."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from blockcur_dask.maths.arrays import Values, dense
from blockcur_dask.matrix.axes import Axis, owners, regular_edges
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.storage.codecs import encode
from blockcur_dask.storage.records.records import LargeArray


@dataclass(frozen=True)
class RegionArray(LargeArray):
    """Its shape is (m, *field) for blocks of columns, and (*field, n) for blocks of rows.

    Like any `LargeArray` it is written as a matrix, whose block axis counts region by region.
    """

    axis: int = 1

    @classmethod
    def of(cls, matrix: Matrix, height: int) -> "RegionArray":
        assert matrix.labels is not None and matrix.region is not None

        def joined(flat: int, field: tuple[int, ...]) -> tuple[int, ...]:
            return (flat, *field) if matrix.axis else (*field, flat)

        shape = joined(matrix.shape[0], matrix.labels.shape_of(matrix.axis))
        return cls("", shape, joined(height, matrix.region), matrix.dtype, axis=matrix.axis)

    @cached_property
    def _sides(self) -> tuple[Axis, Axis]:
        cuts = tuple(map(regular_edges, self.shape, self.chunks))
        dims = tuple(range(len(cuts)))
        at = 1 if self.axis else len(cuts) - 1
        return Axis(dims[:at], cuts[:at], by_region=True), Axis(
            dims[at:], cuts[at:], by_region=True
        )

    def _chunks_in(
        self, rows: slice, columns: slice
    ) -> Iterator[tuple[str, tuple[slice, slice], list[int]]]:
        """Each chunk's key, where it lies in these rows and columns, and its shape unpadded."""
        for down, across in itertools.product(*map(_spans_in, self._sides, (rows, columns))):
            coords = (*down[0], *across[0])
            bounds = zip(coords, self.chunks, self.shape, strict=True)
            shape = [min(step, size - at * step) for at, step, size in bounds]
            yield "/".join(["c", *map(str, coords)]), (down[1], across[1]), shape

    def keys(self, rows: slice, columns: slice) -> dict[str, tuple[slice, slice]]:
        return {key: where for key, where, _ in self._chunks_in(rows, columns)}

    def all_keys(self) -> list[str]:
        return list(self.keys(*(slice(0, side.size) for side in self._sides)))

    def encoded(self, rows: slice, columns: slice, values: Values) -> Iterator[dict[str, bytes]]:
        batch = {}
        size = 0
        for key, where, shape in self._chunks_in(rows, columns):
            chunk = np.zeros(self.chunks, self.dtype)
            chunk[tuple(map(slice, shape))] = dense(values[where]).reshape(shape)
            batch[key] = encode(chunk)
            size = size + chunk.nbytes
            if size >= 16 << 20:
                yield batch
                batch = {}
                size = 0
        if batch:
            yield batch


def _spans_in(side: Axis, span: slice) -> list[tuple[tuple[int, ...], slice]]:
    """The chunks along one side that make up `span`: each one's coordinates and its place."""
    first, last = owners(side.edges, np.array([span.start, span.stop - 1])).tolist()
    return [
        (
            tuple(map(int, np.unravel_index(part, side.grid))),
            slice(*(side.edges[part : part + 2] - span.start).tolist()),
        )
        for part in range(first, last + 1)
    ]
