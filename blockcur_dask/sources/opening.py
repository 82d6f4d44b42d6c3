"""From paths to one array: detect the format and call its reader."""

from collections.abc import Mapping, Sequence
from typing import Any

from blockcur_dask.errors import InputError
from blockcur_dask.matrix.file_array import FileArray
from blockcur_dask.sources.containers.annotated import open_h5ad
from blockcur_dask.sources.containers.hdf5 import open_hdf5
from blockcur_dask.sources.containers.joining import join_netcdf
from blockcur_dask.sources.containers.matrix_market import open_matrix_market
from blockcur_dask.sources.containers.netcdf import open_netcdf
from blockcur_dask.sources.containers.npy import open_npy
from blockcur_dask.sources.containers.npz import open_npz
from blockcur_dask.sources.delimited.options import TextOptions
from blockcur_dask.sources.delimited.table import open_text
from blockcur_dask.sources.detection import Format, detect
from blockcur_dask.sources.files.failures import reading
from blockcur_dask.sources.tables.parquet import open_parquet

_CONTAINERS = {
    Format.NPZ: open_npz,
    Format.NETCDF: open_netcdf,
    Format.HDF5: open_hdf5,
    Format.ANNDATA: open_h5ad,
}
_SINGLE_ARRAYS = {
    Format.NPY: open_npy,
    Format.PARQUET: open_parquet,
    Format.MATRIX_MARKET: open_matrix_market,
}


def open_files(
    paths: Sequence[str],
    variable: str | None = None,
    read_options: Mapping[str, Any] | None = None,
) -> FileArray:
    """Open one file, or several NetCDF files joined along time.

    `paths` are absolute and local. `variable` names an array in a file that can hold several,
    and `read_options` settle what delimited text leaves ambiguous.
    """
    if not paths:
        raise InputError("No file was given.")
    options = TextOptions.from_mapping(read_options or {})
    for path in paths:
        with reading(path, "a data file"):
            kind = detect(path)
        if len(paths) > 1 and kind is not Format.NETCDF:
            raise InputError(
                f"Only NetCDF files can be joined, and of the {len(paths)} files given, {path} is "
                f"{kind.value}. Name one file, or join the arrays yourself and pass the result."
            )
    if options != TextOptions() and kind is not Format.TEXT:
        raise InputError(
            f"{path} is {kind.value}, and read_options and their flags apply only to delimited "
            f"text. Leave out {', '.join(options.given())}."
        )
    if len(paths) > 1:
        return join_netcdf(paths, variable)
    if variable is not None and kind not in _CONTAINERS:
        raise InputError(
            f"{path} is {kind.value} and holds one matrix, so there is no {variable!r} to choose. "
            "Leave out variable= or --variable."
        )
    with reading(path, kind.value):
        if kind in _CONTAINERS:
            return _CONTAINERS[kind](path, variable)
        if kind in _SINGLE_ARRAYS:
            return _SINGLE_ARRAYS[kind](path)
        return open_text(path, options)
