"""Telling what a file is, from its first bytes and only then from its name."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import zipfile
from enum import Enum
from typing import IO, Any, cast

from blockcur_dask.errors import InputError, MissingExtraError, require


class Format(Enum):
    NPY = "a NumPy .npy file"
    NPZ = "a NumPy .npz file"
    NETCDF = "NetCDF"
    HDF5 = "HDF5"
    ANNDATA = "AnnData"
    TENX = "10x Genomics HDF5"
    LOOM = "loom"
    PLINK = "PLINK genotypes"
    MATLAB = "MATLAB"
    PARQUET = "Parquet"
    WORKBOOK = "a workbook"
    MATRIX_MARKET = "Matrix Market"
    TEXT = "delimited text"


_SUPPORTED = ".npy, .npz, NetCDF, HDF5, MATLAB, Parquet, Matrix Market, delimited text or Zarr"
_MAGIC = {
    rb"\x93NUMPY": Format.NPY,
    rb"PK(\x03\x04|\x05\x06)": Format.NPZ,
    rb"CDF[\x01\x02\x05]": Format.NETCDF,
    rb"\x89HDF\r\n\x1a\n": Format.HDF5,
    rb"PAR1[\x00-\x08\x15]": Format.PARQUET,
    rb"\xd0\xcf\x11\xe0": Format.WORKBOOK,
    rb"l\x1b[\x00\x01]": Format.PLINK,
    rb"(?s).{124}(\x00\x01IM|\x01\x00MI)": Format.MATLAB,
}
# Version 4 has no signature, only a small type code, two sizes and a flag for complex values.
_MATLAB_4 = rb"(?s)(.\x00{3}.{8}[\x00\x01]\x00{3}|\x00\x00[\x03\x04].{9}\x00{3}[\x00\x01])"
_REFUSED = {
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded because it can run code. If you trust "
    "it, load it yourself and save the array with numpy.save",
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
_NETCDF_SUFFIXES = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf")
_BINARY_SUFFIXES = (
    ".npy",
    ".npz",
    ".h5",
    ".hdf5",
    ".h5ad",
    ".loom",
    ".mat",
    ".parquet",
    *_NETCDF_SUFFIXES,
)
_HEAD_BYTES = 4096


def open_bytes(path: str) -> IO[bytes]:
    """The file's contents, decompressed if they are gzip, bzip2 or xz."""
    head = _head(path)
    if head.startswith(b"\x1f\x8b"):
        return cast(IO[bytes], gzip.open(path))
    if re.match(rb"BZh[1-9](1AY&SY|\x17rE8P)", head):
        return bz2.open(path)
    if head.startswith(b"\xfd7zXZ\x00"):
        return lzma.open(path)
    return open(path, "rb")


def detect(path: str) -> Format:
    """The format of a file, or an `InputError` that says what it is and what to do."""
    with open_bytes(path) as stream:
        head = stream.read(_HEAD_BYTES)
    if not head:
        raise InputError(f"{path} is empty. Download or export it again.")
    found = next((kind for magic, kind in _MAGIC.items() if re.match(magic, head)), None)
    if found is not None and head != _head(path):
        raise InputError(f"{path} is a compressed binary file. Decompress it first.")
    if found is Format.NPZ:
        return _zip_flavour(path)
    if found is Format.HDF5 or (found is None and _has_user_block(path)):
        return _hdf5_flavour(path)
    if found is not None:
        return found
    for magic, what in _REFUSED.items():
        if re.match(magic, head.removeprefix(codecs.BOM_UTF8)):
            raise InputError(f"{path} is {what}.")
    suffix = os.path.splitext(path)[1].lower()
    if suffix in (".pkl", ".pickle"):
        raise InputError(f"{path} is {next(iter(_REFUSED.values()))}.")
    if suffix in (".bim", ".fam") and os.path.isfile(bed := path[:-4] + ".bed"):
        raise InputError(f"{path} holds only the labels of PLINK genotypes. Name {bed}.")
    text = head.decode(wide_encoding(head) or "utf-8-sig", errors="ignore")
    if re.search(r"(?i)%%MatrixMarket|^\s*%MatrixMarket", text):
        return Format.MATRIX_MARKET
    if suffix == ".mat" and re.match(_MATLAB_4, head):
        return Format.MATLAB
    if _is_binary(head):
        if suffix in _BINARY_SUFFIXES + _NETCDF_SUFFIXES:
            raise InputError(
                f"{path} does not begin as a {suffix} file does. It may be damaged: download or "
                "export it again."
            )
        raise InputError(f"{path} is binary data in no known format. Save it as {_SUPPORTED}.")
    return Format.TEXT


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark or the zero bytes between digits show it."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def tenx_groups(file: Any) -> list[str]:
    """The groups of an open HDF5 file that hold a 10x matrix: one, or one for each genome."""
    parts = ("barcodes", "data", "indices", "indptr", "shape")
    groups = {name: node for name in file if hasattr(node := file.get(name), "keys")}
    return [name for name, group in groups.items() if all(part in group for part in parts)]


def _head(path: str) -> bytes:
    with open(path, "rb") as stream:
        return stream.read(_HEAD_BYTES)


def _is_binary(head: bytes) -> bool:
    text = head.decode(wide_encoding(head) or "latin-1", errors="ignore")
    controls = len(re.findall(r"[\x00-\x08\x0e-\x19\x1c-\x1f]", text))
    return controls > max(1, len(text) / 30)


def _zip_flavour(path: str) -> Format:
    """Which of the formats built on zip this is."""
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if "[Content_Types].xml" in names or "content.xml" in names:
        return Format.WORKBOOK
    if not any(name.endswith(".npy") for name in names):
        raise InputError(
            f"{path} is a zip archive with no .npy arrays in it (it holds "
            f"{', '.join(names[:5]) or 'nothing'}). Unpack it and name the file inside."
        )
    return Format.NPZ


def _has_user_block(path: str) -> bool:
    """HDF5 may begin at any power of two from 512; MATLAB puts its own banner first."""
    with open(path, "rb") as stream:
        for power in range(9, os.path.getsize(path).bit_length()):
            stream.seek(2**power)
            if stream.read(8) == b"\x89HDF\r\n\x1a\n":
                return True
    return False


def _hdf5_flavour(path: str) -> Format:
    """Which of the formats built on HDF5 this is."""
    suffix = os.path.splitext(path)[1].lower()
    by_suffix = Format.HDF5
    if suffix in _NETCDF_SUFFIXES:
        by_suffix = Format.NETCDF
    elif suffix == ".h5ad":
        by_suffix = Format.ANNDATA
    try:
        h5py = require("h5py", "hdf5", "Reading HDF5")
    except MissingExtraError:
        # NetCDF-4 needs no h5py, and the other readers will name their own extra.
        return Format.NETCDF if b"_NCProperties" in _head(path) else by_suffix
    with h5py.File(path, "r") as file:
        if file.attrs.get("encoding-type") in ("anndata", b"anndata"):
            return Format.ANNDATA
        if "_NCProperties" in file.attrs:
            return Format.NETCDF
        if all("_index" in getattr(file.get(name), "attrs", ()) for name in ("obs", "var")):
            return Format.ANNDATA  # anndata 0.7 wrote no attribute at the root.
        if all(name in file for name in ("matrix", "row_attrs", "col_attrs")):
            return Format.LOOM
        return Format.TENX if tenx_groups(file) else by_suffix
