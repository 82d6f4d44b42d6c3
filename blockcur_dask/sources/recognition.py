"""Recognising a source: a path or URL, or an array of any kind."""

import glob
import hashlib
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr
from zarr.abc.store import Store
from zarr.storage import StorePath

from blockcur_dask.errors import InputError, InputTypeError, NotFoundError
from blockcur_dask.formats.commit import find_committed
from blockcur_dask.maths.arrays import row_slabs
from blockcur_dask.matrix.file_array import FileArray, Seekable
from blockcur_dask.matrix.labels import coords_of, table_labels
from blockcur_dask.matrix.readers import is_sparse
from blockcur_dask.sources.dask_source import safely_read
from blockcur_dask.sources.files.variables import dataset_variable
from blockcur_dask.sources.opening import open_files
from blockcur_dask.sources.packing import PACKING_KEYS, Packing
from blockcur_dask.sources.source_array import SourceArray
from blockcur_dask.sources.zarr_source import find_in_zarr
from blockcur_dask.store.download import download
from blockcur_dask.store.folder import change_mark
from blockcur_dask.store.origins import Origins
from blockcur_dask.store.place import Place, is_url, local_path

_KINDS = "a path or URL, a Zarr, Dask, NumPy or scipy.sparse array, a DataFrame or a DataArray"


def find(
    source: Any,
    variable: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
) -> SourceArray:
    if _is_paths(source):
        return _in_files(
            [path for each in source for path in _expand(each)], variable, read_options
        )
    if isinstance(source, zarr.Array | zarr.Group):
        source = source.store_path
    if isinstance(source, str | os.PathLike | Store | StorePath | Place):
        return _at_location(source, variable, storage_options, read_options)
    if read_options:
        raise InputError("read_options apply to delimited text files only. Leave them out.")
    if isinstance(source, xr.Dataset):
        return _in_memory(source[dataset_variable(source, variable, "the Dataset")])
    if variable is not None:
        raise InputError(
            f"variable={variable!r} picks an array from a group, a file or a Dataset, but this is "
            f"a {type(source).__name__}. Leave it out."
        )
    return _in_memory(source)


def _is_paths(source: Any) -> bool:
    listed = isinstance(source, list | tuple) and len(source) > 0
    return listed and all(isinstance(each, str | os.PathLike) for each in source)


def _expand(pattern: "str | os.PathLike[str]") -> list[Path]:
    if is_url(os.fspath(pattern)):
        raise InputError("Several sources must be local files. Download them first.")
    path = local_path(pattern)
    paths = [path] if path.exists() else [Path(match) for match in glob.glob(str(path))]
    if not paths:
        raise NotFoundError(f"Nothing exists at {path}. Check the path.")

    def natural(path: Path) -> list[Any]:
        return [int(word) if word.isdigit() else word for word in re.split(r"(\d+)", str(path))]

    return sorted(paths, key=natural)


def _at_location(
    source: Any,
    variable: str | None,
    storage_options: Mapping[str, Any] | None,
    read_options: Mapping[str, Any] | None,
) -> SourceArray:
    place = Place.of(source, storage_options)
    if isinstance(place.base, Path) and not place.prefix:
        paths = _expand(place.base)
        if len(paths) > 1 or not (paths[0].is_dir() or Place(paths[0]).zipped):
            return _in_files(paths, variable, read_options)
        place = Place(paths[0])
    url = place.base if isinstance(place.base, str) and not place.prefix else ""
    committed = None if "?" in url else find_committed(place)
    if committed is not None:
        if read_options:
            raise InputError(f"read_options apply to delimited text, but {place} is Zarr.")
        found = find_in_zarr(*committed, variable)
        if isinstance(found, FileArray):
            return replace(from_file_array(found), origins=Origins.at(place))
        return found
    if url:
        found = _at_location(download(place), variable, None, read_options)
        return replace(found, origin=place, origins=None)
    if place.folder is not None and (parts := sorted(place.folder.glob("*.parquet"))):
        if len(parts) > 1:
            raise InputError(
                f"{place} holds {len(parts)} Parquet files, and only one can be read. Name one, "
                "or read them with dask.dataframe and pass its to_dask_array(lengths=True)."
            )
        return _in_files(parts, variable, read_options)
    raise NotFoundError(f"There is no Zarr array or group at {place}. Name one, or a file.")


def _in_files(
    paths: Sequence[Path], variable: str | None, read_options: Mapping[str, Any] | None
) -> SourceArray:
    if len(paths) == 1 and (Place(paths[0]).zipped or (paths[0] / "zarr.json").exists()):
        return _at_location(paths[0], variable, None, read_options)
    found = from_file_array(open_files([str(path) for path in paths], variable, read_options))
    marks = [(str(path), (status := path.stat()).st_size, change_mark(status)) for path in paths]
    version = repr((marks, variable, sorted((read_options or {}).items())))
    return replace(found, origin=Place(paths[0]), variable=variable, version=lambda: version)


def from_file_array(loaded: FileArray) -> SourceArray:
    found = _in_memory(loaded.data)
    if loaded.row_labels is not None or loaded.column_labels is not None:
        labels = table_labels(found.data.shape, loaded.row_labels, loaded.column_labels)
        found = replace(found, dims=tuple(labels.sizes), coords=labels.coords)
    return replace(found, natural_blocks=loaded.stored_chunks, from_file=True, notes=loaded.notes)


def _in_memory(source: Any) -> SourceArray:
    if isinstance(source, xr.DataArray):
        return _from_data_array(source)
    if isinstance(source, pd.DataFrame):
        labels = table_labels(source.shape, source.index, source.columns)
        found = _in_memory(frame_values(source))
        return replace(found, dims=tuple(labels.sizes), coords=labels.coords)
    if isinstance(source, da.Array):
        return SourceArray(safely_read(source))
    if isinstance(source, Seekable) or is_sparse(source):
        return SourceArray(source)
    if isinstance(source, list | tuple | pd.Series | int | float):
        try:
            source = np.asarray(source)
        except ValueError as error:
            raise InputError("The rows have different lengths. Make them equal.") from error
    if isinstance(source, np.ndarray):
        array = np.asarray(source) if isinstance(source, np.matrix) else source
        return SourceArray(array, version=partial(_digest, array))
    if all(hasattr(source, name) for name in ("shape", "dtype", "ndim", "__getitem__")):
        chunks = getattr(source, "chunks", None)
        lazy = da.from_array(source, chunks or "auto", name=False)
        return SourceArray(lazy, natural_blocks=bool(chunks), from_file=True)
    raise InputTypeError(f"Expected {_KINDS}; got {type(source).__name__}.")


def _digest(array: np.ndarray) -> str | None:
    if array.ndim != 2 or np.ma.isMaskedArray(array):
        return None
    digest = hashlib.sha1(usedforsecurity=False)
    for _, slab in row_slabs(array):
        digest.update(np.ascontiguousarray(slab).view(np.uint8).data)
    return digest.hexdigest()


def _from_data_array(array: xr.DataArray) -> SourceArray:
    array = array.rename({dim: str(dim) for dim in array.dims if not isinstance(dim, str)})
    natural, from_file = True, False
    if array.chunks is None and not array.variable._in_memory:
        # Still on disk: .data would load all of it.
        preferred = array.encoding.get("preferred_chunks") or {}
        chunks = {dim: preferred.get(dim, "auto") for dim in array.dims}
        array = array.chunk(chunks, token=os.urandom(16).hex())
        natural, from_file = bool(preferred), True
    loaded_from_zarr = array.chunks is None and "compressors" in array.encoding
    packing = Packing.of(array.attrs) if array.dtype.kind in "iuf" else None
    return replace(
        _in_memory(packing(array.data) if packing else array.data),
        dims=tuple(map(str, array.dims)),
        coords=coords_of(array),
        name=array.name,
        attrs={key: value for key, value in array.attrs.items() if key not in PACKING_KEYS},
        origins=Origins(complete=False) if loaded_from_zarr else None,
        natural_blocks=natural,
        from_file=from_file,
    )


def frame_values(frame: pd.DataFrame) -> Any:
    kinds = list(frame.dtypes)
    wrong = [name for name, kind in zip(frame, kinds, strict=True) if kind.kind not in "biufc"]
    if wrong:
        more = f" and {len(wrong) - 5} more" if len(wrong) > 5 else ""
        raise InputTypeError(
            f"The DataFrame's columns {wrong[:5]}{more} are not numeric. Drop them, make them row "
            "labels with set_index, or, if they hold numbers, call astype(float)."
        )
    if kinds and all(isinstance(k, pd.SparseDtype) and k.fill_value == 0 for k in kinds):
        return frame.sparse.to_coo()
    plain = {getattr(kind, "numpy_dtype", getattr(kind, "subtype", kind)) for kind in kinds}
    dtype = np.result_type(*plain) if plain else np.dtype(float)
    if not all(isinstance(kind, np.dtype) for kind in kinds) and frame.isna().any(axis=None):
        return frame.to_numpy(np.result_type(dtype, np.float32), na_value=np.nan)
    return frame.to_numpy(dtype)
