"""From paths to one array: detect the format and call its reader."""

from collections.abc import Mapping, Sequence
from typing import Any

from blockcur_dask.errors import InputError
from blockcur_dask.readers.containers.hdf5 import open_hdf5
from blockcur_dask.readers.containers.joining import join_netcdf
from blockcur_dask.readers.containers.matlab import open_matlab
from blockcur_dask.readers.containers.matrix_market import open_matrix_market, refuse_bare_entries
from blockcur_dask.readers.containers.netcdf import open_netcdf
from blockcur_dask.readers.containers.npy import open_npy
from blockcur_dask.readers.containers.npz import open_npz
from blockcur_dask.readers.delimited.options import TextOptions
from blockcur_dask.readers.delimited.table import open_text
from blockcur_dask.readers.detection import Format, detect
from blockcur_dask.readers.file_array import FileArray
from blockcur_dask.readers.files.failures import reading
from blockcur_dask.readers.genomics.annotated import open_h5ad
from blockcur_dask.readers.genomics.loom import open_loom
from blockcur_dask.readers.genomics.plink import open_plink
from blockcur_dask.readers.genomics.tenx import open_tenx_h5
from blockcur_dask.readers.tables.parquet import open_parquet_files
from blockcur_dask.readers.tables.workbook import open_workbook

_CONTAINERS = {
    Format.NPZ: open_npz,
    Format.NETCDF: open_netcdf,
    Format.HDF5: open_hdf5,
    Format.ANNDATA: open_h5ad,
    Format.TENX: open_tenx_h5,
    Format.LOOM: open_loom,
    Format.MATLAB: open_matlab,
}
_SINGLE_ARRAYS = {
    Format.NPY: open_npy,
    Format.MATRIX_MARKET: open_matrix_market,
    Format.PLINK: open_plink,
}
_TABLES = (Format.TEXT, Format.PARQUET, Format.WORKBOOK)
_JOINABLE = (Format.NETCDF, Format.PARQUET)


def open_files(
    paths: Sequence[str],
    variable: str | None = None,
    read_options: Mapping[str, Any] | None = None,
) -> FileArray:
    """Open one file, several NetCDF files joined along time, or the parts of a Parquet table.

    `paths` are absolute and local. `variable` names an array in a file that can hold several,
    and `read_options` settle what a table leaves ambiguous.
    """
    options = TextOptions.from_mapping(read_options or {})
    kind = _common_format(paths)
    path = paths[0]
    if options.given() and kind not in _TABLES:
        raise InputError(
            f"{path} is {kind.value}, and read_options and their flags apply only to delimited "
            f"text and other tables. Leave out {', '.join(options.given())}."
        )
    if variable is not None and kind not in (*_CONTAINERS, Format.WORKBOOK):
        raise InputError(
            f"{path} is {kind.value} and holds one matrix, so there is no {variable!r} to choose. "
            "Leave out variable= or --variable."
        )
    if kind is Format.NETCDF and len(paths) > 1:
        return join_netcdf(paths, variable)
    with reading(path, kind.value):
        if kind in _CONTAINERS:
            return _CONTAINERS[kind](path, variable)
        if kind in _SINGLE_ARRAYS:
            return _SINGLE_ARRAYS[kind](path)
        if kind is Format.PARQUET:
            return open_parquet_files(paths, options)
        if kind is Format.WORKBOOK:
            return open_workbook(path, variable, options)
        if not options.given():
            refuse_bare_entries(path)
        return open_text(path, options)


def _common_format(paths: Sequence[str]) -> Format:
    if not paths:
        raise InputError("No file was given.")
    kinds = []
    for path in paths:
        with reading(path, "a data file"):
            kinds.append(detect(path))
        if len(paths) > 1 and (kinds[-1] not in _JOINABLE or kinds[-1] is not kinds[0]):
            raise InputError(
                f"Only NetCDF files can be joined, or only Parquet files, and of the {len(paths)} "
                f"given, {path} is {kinds[-1].value}. Name one file, or join the arrays yourself "
                "and pass the result."
            )
    return kinds[0]
