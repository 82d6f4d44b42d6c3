"""The table of file formats, and opening files by it."""

import codecs
import os
import re
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from blockcur_dask.errors import InputError, MissingExtraError, require
from blockcur_dask.readers.containers.annotated import is_h5ad, open_h5ad
from blockcur_dask.readers.containers.hdf5 import open_hdf5
from blockcur_dask.readers.containers.matlab import is_matlab_4, open_matlab
from blockcur_dask.readers.containers.matrix_market import (
    is_matrix_market,
    open_matrix_market,
    refuse_bare_entries,
)
from blockcur_dask.readers.containers.netcdf import is_netcdf_4, join_netcdf, open_netcdf
from blockcur_dask.readers.containers.numpy_files import open_npy, open_npz
from blockcur_dask.readers.containers.parquet import open_parquet, open_parquet_files
from blockcur_dask.readers.containers.plink import open_plink
from blockcur_dask.readers.containers.single_cell import (
    is_loom,
    open_loom,
    open_tenx_h5,
    tenx_groups,
)
from blockcur_dask.readers.containers.workbook import open_workbook
from blockcur_dask.readers.delimited.labels import as_expected
from blockcur_dask.readers.delimited.options import Expected, TextOptions
from blockcur_dask.readers.delimited.table import open_text
from blockcur_dask.readers.files import HEAD_BYTES, head_text, open_bytes, read_head, reading
from blockcur_dask.readers.source_array import FileArray

# The file formats that we read. Detection, opening and messages all follow from `FORMATS`.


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


# From paths to one array: tell the format, from first bytes before names, and call its reader.


_PICKLE = (
    "a pickle, which is never loaded because it can run code. If you trust it, load it yourself "
    "and save the array with numpy.save"
)
_REFUSED = {
    rb"\x80[\x02-\x05]": _PICKLE,
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II[*+]\x00|MM\x00[*+]": "an image. Read it with an image "
    "library and pass the array",
    rb"%PDF-": "a PDF document. Export the table as CSV",
    rb"(?s)Octave-1-[LB]|# Created by Octave.*(# type: sparse|# ndims:|# name:.*# name:)": (
        "in Octave's own format. Save it with save -v7"
    ),
    rb"l\x1b[\x02-\x21]": "PLINK 2 genotypes. Convert them with plink2 --make-bed",
    rb"##fileformat=VCF": "a VCF file. Convert it with plink2 --make-bed",
    rb"\x04\x22\x4d\x18": "compressed with LZ4. Decompress it first",
    rb"7z\xbc\xaf\x27\x1c|Rar!\x1a\x07": "a 7-Zip or RAR archive. Unpack it first",
    rb"ARROW1\x00": "an Arrow or Feather file. Save it as Parquet",
    rb"SQLite format 3": "an SQLite database. Export the table as CSV or Parquet",
    rb"\x0e\x03\x13\x01": "HDF4. Convert it with h4toh5",
    rb"(?s)GRIB...[\x01\x02]": "GRIB. Open it with xarray and cfgrib, and pass the DataArray",
    rb"RD[XA][23]\n|X\n\x00\x00\x00": "an R data file. Export the matrix with write.csv or writeMM",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard. Decompress it first",
    rb"(?s).{257}ustar[\x00 ]": "a tar archive. Unpack it and name the file inside",
    rb"version https://git-lfs": "a Git LFS pointer, not the data. Run git lfs pull",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML, as a failed download leaves. "
    "Download the data file itself",
    rb'\s*(\{\s*"|\[\s*[\[{])': "JSON. Load it yourself and pass the array, or save it as CSV",
}
"""The signatures of files that we do not read, each with what it is and what to do."""


def open_files(
    paths: Sequence[str],
    variable: str | None = None,
    read_options: Mapping[str, Any] | None = None,
    expected: Expected | None = None,
) -> FileArray:
    """Open one file, several NetCDF files joined along time, or the parts of a Parquet table.

    `paths` are absolute and local. `variable` names an array in a file that can hold several,
    and `read_options` and the `expected` labels settle what a table leaves ambiguous.
    """
    options = TextOptions.from_mapping(read_options or {}, expected)
    kind = _common_format(paths)
    path = paths[0]
    arguments: dict[str, Any] = {}
    if kind.is_table:
        arguments["options"] = options
    elif options.given():
        raise InputError(
            f"{path} is {kind}, and read_options and their flags apply only to delimited "
            f"text and other tables. Leave out {', '.join(options.given())}."
        )
    if kind.has_variables:
        arguments["variable"] = variable
    elif variable is not None:
        raise InputError(
            f"{path} is {kind} and holds one matrix, so there is no {variable!r} to choose. "
            "Leave out variable= or --variable."
        )
    with reading(path, str(kind)):
        if len(paths) > 1 and kind.join is not None:
            loaded = kind.join(paths, **arguments)
        else:
            loaded = kind.open(path, **arguments)
    return as_expected(loaded, options.expected) if kind.is_table else loaded


def _common_format(paths: Sequence[str]) -> Format:
    """The format of all these files. If there are several, it must be one that can be joined."""
    if not paths:
        raise InputError("No file was given.")
    kinds = []
    for path in paths:
        with reading(path, "a data file"):
            kind = detect(path)
        kinds.append(kind)
        if len(paths) > 1 and (kind.join is None or kind is not kinds[0]):
            first, *others = (each.name for each in FORMATS if each.join is not None)
            alternatives = "".join(f", or only {name} files" for name in others)
            raise InputError(
                f"Only {first} files can be joined{alternatives}, and of the {len(paths)} given, "
                f"{path} is {kind}. Name one file, or join the arrays yourself and pass the result."
            )
    return kinds[0]


def detect(path: str) -> Format:
    """The format of a file, or an `InputError` that says what it is and what to do."""
    with open_bytes(path) as stream:
        head = stream.read(HEAD_BYTES)
    if not head:
        raise InputError(f"{path} is empty. Download or export it again.")
    suffix = os.path.splitext(path)[1].lower()
    found = _by_magic(head)
    if found is not None and head != read_head(path):
        raise InputError(f"{path} is a compressed binary file. Decompress it first.")
    if found is NPZ:
        return _zip_flavour(path)
    if found is HDF5 or (found is None and _has_user_block(path)):
        return _hdf5_flavour(path, suffix)
    if found is not None:
        return found
    _refuse_unsupported(path, head, suffix)
    for each in FORMATS:
        if each.in_head is not None and each.in_head(head, suffix):
            return each
    if _is_binary(head):
        raise _unknown_binary(path, suffix)
    return TEXT


def _by_magic(head: bytes) -> Format | None:
    for each in FORMATS:
        if each.magic is not None and re.match(each.magic, head):
            return each
    return None


def _refuse_unsupported(path: str, head: bytes, suffix: str) -> None:
    """Raise if this is a kind of file that we know and do not read."""
    for magic, what in _REFUSED.items():
        if re.match(magic, head.removeprefix(codecs.BOM_UTF8)):
            raise InputError(f"{path} is {what}.")
    if suffix in (".pkl", ".pickle"):
        raise InputError(f"{path} is {_PICKLE}.")
    if suffix in (".bim", ".fam") and os.path.isfile(bed := path[:-4] + ".bed"):
        raise InputError(f"{path} holds only the labels of PLINK genotypes. Name {bed}.")


def _unknown_binary(path: str, suffix: str) -> InputError:
    if any(suffix in each.suffixes for each in FORMATS):
        return InputError(
            f"{path} does not begin as a {suffix} file does. It may be damaged: download or "
            "export it again."
        )
    names = ", ".join(each.name for each in FORMATS)
    return InputError(f"{path} is binary data in no known format. Save it as {names} or Zarr.")


def _is_binary(head: bytes) -> bool:
    text = head_text(head)
    controls = len(re.findall(r"[\x01-\x08\x0e-\x19\x1c-\x1f]", text))
    # No encoding has so many zero bytes in a row.
    return controls > max(1, len(text) / 30) or bytes(8) in head


def _zip_flavour(path: str) -> Format:
    """Which of the formats built on zip this is."""
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if "[Content_Types].xml" in names or "content.xml" in names:
        return WORKBOOK
    if not any(name.endswith(".npy") for name in names):
        raise InputError(
            f"{path} is a zip archive with no .npy arrays in it (it holds "
            f"{', '.join(names[:5]) or 'nothing'}). Unpack it and name the file inside."
        )
    return NPZ


def _has_user_block(path: str) -> bool:
    """HDF5 may begin at any power of two from 512; MATLAB puts its own banner first."""
    with open(path, "rb") as stream:
        for power in range(9, os.path.getsize(path).bit_length()):
            stream.seek(2**power)
            if stream.read(8) == b"\x89HDF\r\n\x1a\n":
                return True
    return False


def _hdf5_flavour(path: str, suffix: str) -> Format:
    """Which of the formats built on HDF5 this is."""
    flavours = [each for each in FORMATS if each.in_hdf5 is not None]
    by_suffix = next((each for each in flavours if suffix in each.suffixes), HDF5)
    try:
        h5py = require("h5py", "hdf5", "Reading HDF5")
    except MissingExtraError:
        # NetCDF-4 needs no h5py, and the other readers will name their own extra.
        return NETCDF if b"_NCProperties" in read_head(path) else by_suffix
    with h5py.File(path, "r") as file:
        for each in flavours:
            if each.in_hdf5 is not None and each.in_hdf5(file):
                return each
    return by_suffix
