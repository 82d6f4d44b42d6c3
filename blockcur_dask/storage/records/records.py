"""What our stored formats share: a versioned record, large arrays and small ones."""

import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.storage import MemoryStore

from blockcur_dask.errors import InputError, NotFoundError, StorageError
from blockcur_dask.maths.arrays import Values, dense, spans
from blockcur_dask.storage.codecs import encode, memory_store, our_compressors
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.stored_array import StoredArray, without_remarks

VERSIONS = {"matrix": 4, "index": 2, "result": 3, "components": 1, "design": 1}
EXTRAS = "blockcur"
"""The folder inside an ingested array that holds its index and labels."""
GENERATION = re.compile(rf"{EXTRAS}/appended-[0-9a-f]{{16}}")
"""The folder that takes its place after an append. Each append makes one of a new name."""


def extras_of(record: Mapping[str, Any], where: object) -> str:
    """The folder of the index and labels of the ingested matrix that has this record."""
    folder = record.get("extras", EXTRAS)
    if folder != EXTRAS and not GENERATION.fullmatch(str(folder)):
        raise StorageError(f"The metadata of {where} is damaged. Restore it, or write it again.")
    return str(folder)


def new_record(kind: str, version: int = 1, **fields: Any) -> dict[str, Any]:
    """`version` is the oldest format whose readers would read this store rightly."""
    return {"blockcur": {"kind": kind, "format": version, **fields}}


def our_record(attrs: Mapping[str, Any], kind: str, where: object) -> dict[str, Any]:
    record = attrs.get("blockcur")
    if not isinstance(record, dict) or record.get("kind") != kind:
        found = f"a stored {record.get('kind')}" if isinstance(record, dict) else "other Zarr data"
        raise InputError(f"{where} is {found}, not a blockcur {kind}. Check the path.")
    if record["format"] > VERSIONS[kind]:
        raise InputError(
            f"{where} has {kind} format {record['format']}, and this release reads up to "
            f"{VERSIONS[kind]}. Upgrade blockcur_dask."
        )
    return record


@dataclass(frozen=True)
class LargeArray:
    """An array that workers write, a region of whole chunks each, before its metadata exists.

    A 1-D array is handled as a single row.
    """

    name: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype
    dims: tuple[str, ...] | None = None

    def create(self, store: MemoryStore, attrs: Mapping[str, Any] | None = None) -> None:
        zarr.create_array(
            store,
            name=self.name or None,
            shape=self.shape,
            chunks=self.chunks,
            dtype=self.dtype,
            compressors=our_compressors(self.dtype),
            dimension_names=self.dims,
            attributes=dict(attrs or {}),
            zarr_format=3,
        )

    def opened(self, place: Place) -> StoredArray:
        """For reading chunks back, whether or not the metadata has been written."""
        files: dict[str, Any] = {}
        replace(self, name="").create(MemoryStore(files))
        documents = {"zarr.json": files["zarr.json"].to_bytes()}
        return StoredArray.open(place.child(self.name), documents, complete=True)

    @property
    def tile(self) -> tuple[int, int]:
        return (self.chunks[0], self.chunks[1]) if len(self.shape) == 2 else (1, self.chunks[0])

    def keys(self, rows: slice, columns: slice) -> dict[str, tuple[slice, slice]]:
        """The key of each chunk in a region, and where it lies within the region."""
        height, width = self.tile
        start = f"{self.name}/c".lstrip("/")
        return {
            f"{start}{f'/{i // height}' if len(self.shape) == 2 else ''}/{j // width}": (
                slice(i - rows.start, i - rows.start + height),
                slice(j - columns.start, j - columns.start + width),
            )
            for i in range(rows.start, rows.stop, height)
            for j in range(columns.start, columns.stop, width)
        }

    def all_keys(self) -> list[str]:
        height = self.shape[0] if len(self.shape) == 2 else 1
        width = self.shape[-1]
        return list(self.keys(slice(0, height), slice(0, width)))

    def encoded(self, rows: slice, columns: slice, values: Values) -> Iterator[dict[str, bytes]]:
        """A region's chunks by key, in batches that are small enough to hold."""
        chunks = list(self.keys(rows, columns).items())
        per_batch = (16 << 20) // (math.prod(self.chunks) * self.dtype.itemsize)
        for batch in spans(len(chunks), per_batch):
            yield {key: self._encoded(values[where]) for key, where in chunks[batch]}

    def _encoded(self, values: Values) -> bytes:
        chunk = dense(values).astype(self.dtype, copy=False)
        if chunk.shape != self.tile:
            short = zip(self.tile, chunk.shape, strict=True)
            chunk = np.pad(chunk, [(0, full - have) for full, have in short])
        return encode(chunk)


def group_files(
    small: xr.Dataset, large: Sequence[LargeArray], attrs: Mapping[str, Any] | None = None
) -> dict[str, bytes]:
    """Every file of a group except its large arrays' chunks.

    The record lists the small arrays' files, since Zarr would read a lost one as zeros.
    """
    buffers: dict[str, Any] = {}
    store = MemoryStore(buffers)
    encoding = {
        name: {"chunks": tuple(max(1, size) for size in variable.shape)}
        for name, variable in small.variables.items()
    }
    with without_remarks():
        small.to_zarr(
            store, zarr_format=3, consolidated=False, encoding=encoding, write_empty_chunks=True
        )
        listed = sorted(key for key in buffers if key != "zarr.json")
        for array in large:
            array.create(store)
        if attrs is not None:
            record = {**attrs["blockcur"], "files": listed}
            json.dumps(record, allow_nan=False)
            zarr.open_group(store).attrs.update({"blockcur": record})
        zarr.consolidate_metadata(store)
    return {key: buffer.to_bytes() for key, buffer in buffers.items()}


def read_files(place: Place, names: Sequence[str]) -> dict[str, bytes]:
    files = {}
    for name, data in zip(names, place.get_many([(name, None) for name in names]), strict=True):
        if data is None:
            raise NotFoundError(f"{name} is missing from {place}. Restore it, or write it again.")
        files[name] = data
    return files


def read_small_arrays(place: Place, names: Sequence[str]) -> xr.Dataset:
    files = read_files(place, [name for name in names if name != "zarr.json"])
    root = {"zarr.json": b'{"zarr_format": 3, "node_type": "group"}'}

    def opened(files: dict[str, bytes]) -> xr.Dataset:
        store = memory_store({**root, **files})
        # Plain numbers in "hours" must stay numbers; real durations record their type.
        durations = xr.coders.CFTimedeltaCoder(decode_via_units=False)
        dataset: xr.Dataset = xr.open_zarr(
            store, chunks=None, consolidated=False, zarr_format=3, decode_timedelta=durations
        )
        return dataset.load()

    with without_remarks():
        try:
            return opened(files)
        except Exception as whole:  # Each codec has errors of its own; find whose it is.
            for array in {name.partition("/")[0] for name in files}:
                own = {key: data for key, data in files.items() if key.startswith(f"{array}/")}
                try:
                    opened(own)
                except Exception as error:
                    raise StorageError(
                        f"{min(own)} in {place} is truncated or damaged ({error}). "
                        "Restore it, or write it again."
                    ) from error
            raise StorageError(f"{place} is damaged ({whole}). Write it again.") from whole
