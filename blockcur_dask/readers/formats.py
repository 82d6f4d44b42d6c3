"""The file formats that we read. Detection, opening and messages all follow from `FORMATS`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from blockcur_dask.readers.containers.hdf5 import open_hdf5
from blockcur_dask.readers.containers.joining import join_netcdf
from blockcur_dask.readers.containers.matlab import is_matlab_4, open_matlab
from blockcur_dask.readers.containers.matrix_market import (
    is_matrix_market,
    open_matrix_market,
    refuse_bare_entries,
)
from blockcur_dask.readers.containers.netcdf import is_netcdf_4, open_netcdf
from blockcur_dask.readers.containers.npy import open_npy
from blockcur_dask.readers.containers.npz import open_npz
from blockcur_dask.readers.delimited.options import TextOptions
from blockcur_dask.readers.delimited.table import open_text
from blockcur_dask.readers.file_array import FileArray
from blockcur_dask.readers.genomics.annotated import is_h5ad, open_h5ad
from blockcur_dask.readers.genomics.loom import is_loom, open_loom
from blockcur_dask.readers.genomics.plink import open_plink
from blockcur_dask.readers.genomics.tenx import open_tenx_h5, tenx_groups
from blockcur_dask.readers.tables.parquet import open_parquet, open_parquet_files
from blockcur_dask.readers.tables.workbook import open_workbook


@dataclass(frozen=True)
class Format:
    """How to recognise the files of one format, and how to open them."""

    name: str
    """As it is listed in messages and in the manual."""
    open: Callable[..., FileArray]
    """Takes a path, then `variable` if `has_variables`, then `options` if `is_table`."""
    magic: bytes | None = None
    """A regular expression that matches the start of a file."""
    suffixes: tuple[str, ...] = ()
    """Binary data with one of these suffixes, but in no known format, is reported as damaged."""
    extra: str | None = None
    """The key in `errors.EXTRAS` of the libraries that it needs."""
    has_variables: bool = False
    """Whether a file can hold several arrays, of which `variable` names one."""
    is_table: bool = False
    """Whether `read_options` apply."""
    join: Callable[..., FileArray] | None = None
    """Like `open`, but takes several paths."""
    in_hdf5: Callable[[Any], object] | None = None
    """For a format built on HDF5: true of its open h5py files. Failing that, `suffixes` tell."""
    in_head: Callable[[bytes, str], bool] | None = None
    """For files without a signature: true of their first bytes and their suffix."""
    phrase: str | None = None
    """What follows "the file is", where `name` would not do."""

    def __str__(self) -> str:
        return self.phrase or self.name


def _open_delimited(path: str, options: TextOptions) -> FileArray:
    """A table of text, unless it looks like Matrix Market entries without their banner."""
    if not options.given() and not options.is_side_table:
        refuse_bare_entries(path)
    return open_text(path, options)


# Detection refers to these five by name: they share a container, or are what remains.
NPZ = Format(
    ".npz",
    open_npz,
    magic=rb"PK(\x03\x04|\x05\x06)",
    suffixes=(".npz",),
    has_variables=True,
    phrase="a NumPy .npz file",
)
WORKBOOK = Format(
    "workbook",
    open_workbook,
    magic=rb"\xd0\xcf\x11\xe0",
    extra="excel",
    has_variables=True,
    is_table=True,
    phrase="a workbook",
)
NETCDF = Format(
    "NetCDF",
    open_netcdf,
    magic=rb"CDF[\x01\x02\x05]",
    suffixes=(".nc", ".nc3", ".nc4", ".cdf", ".netcdf"),
    extra="netcdf",
    has_variables=True,
    join=join_netcdf,
    in_hdf5=is_netcdf_4,
)
HDF5 = Format(
    "HDF5",
    open_hdf5,
    magic=rb"\x89HDF\r\n\x1a\n",
    suffixes=(".h5", ".hdf5", ".loom"),  # A .loom file without loom's groups is plain HDF5.
    extra="hdf5",
    has_variables=True,
)
TEXT = Format("delimited text", _open_delimited, is_table=True)

FORMATS: tuple[Format, ...] = (
    Format(".npy", open_npy, magic=rb"\x93NUMPY", suffixes=(".npy",), phrase="a NumPy .npy file"),
    NPZ,
    NETCDF,
    HDF5,
    Format(
        "AnnData",
        open_h5ad,
        suffixes=(".h5ad",),
        extra="anndata",
        has_variables=True,
        in_hdf5=is_h5ad,
    ),
    Format("loom", open_loom, extra="hdf5", has_variables=True, in_hdf5=is_loom),
    Format(
        "10x Genomics HDF5", open_tenx_h5, extra="hdf5", has_variables=True, in_hdf5=tenx_groups
    ),
    Format(
        "Parquet",
        open_parquet,
        magic=rb"PAR1[\x00-\x08\x15]",
        suffixes=(".parquet",),
        is_table=True,
        join=open_parquet_files,
    ),
    WORKBOOK,
    Format("PLINK", open_plink, magic=rb"l\x1b[\x00\x01]", extra="plink", phrase="PLINK genotypes"),
    Format("Matrix Market", open_matrix_market, in_head=is_matrix_market),
    Format(
        "MATLAB",
        open_matlab,
        magic=rb"(?s).{124}(\x00\x01IM|\x01\x00MI)",
        suffixes=(".mat",),
        has_variables=True,
        in_head=is_matlab_4,
    ),
    TEXT,
)
"""Where several formats match a file, the first is taken."""
