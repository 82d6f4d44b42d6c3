"""PLINK 1 genotypes (.bed, with .fam and .bim beside it), through bed-reader."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from blockcur_dask.errors import InputError, NotFoundError, require
from blockcur_dask.matrix.interfaces import Seekable, Selection
from blockcur_dask.matrix.matching import FAMILY, FILE_IDS, VARIANT
from blockcur_dask.readers.containers.single_cell import read_label_file
from blockcur_dask.readers.files import Stamp, reading
from blockcur_dask.readers.source_array import FileArray

_HEADER_BYTES = 3
_NOTE = "Rows are samples and columns are variants. Values count allele 1; a missing call is NaN."


@dataclass(frozen=True)
class _Genotypes(Seekable):
    """Samples by variants, as 0, 1, 2 or NaN. The file keeps each variant's calls together."""

    file: Stamp
    shape: tuple[int, int]
    dtype: np.dtype
    column_major: bool

    def read(self, rows: Selection, columns: Selection) -> np.ndarray:
        with reading(self.file.path, "PLINK"):
            self.file.check()
            # Given the counts, it reads neither label file. Dask supplies the threads.
            with _library().open_bed(Path(self.file.path), *self.shape, num_threads=1) as bed:
                return bed.read((rows, columns), self.dtype)


def open_plink(path: str) -> FileArray:
    _library()
    samples = _samples(_table(path, ".fam"))
    variants = _variants(_table(path, ".bim"))
    file = Stamp.of(path)
    m = len(samples)
    n = len(variants)
    with open(path, "rb") as stream:
        by_variant = stream.read(_HEADER_BYTES)[-1]
    # Four calls share a byte, and each variant (or, in old files, sample) starts a new one.
    needed = _HEADER_BYTES + (-(-m // 4) * n if by_variant else -(-n // 4) * m)
    if file.size != needed:
        raise InputError(
            f"{path} has {file.size:,} bytes, but the {m:,} samples of its .fam and {n:,} variants "
            f"of its .bim need {needed:,}. One of the three is truncated or from another set."
        )
    data = _Genotypes(file, (m, n), np.dtype(np.float32), bool(by_variant))
    return FileArray(data, row_labels=samples, column_labels=variants, notes=(_NOTE,))


def _library() -> Any:
    return require("bed_reader", "plink", "Reading PLINK")


def _samples(table: pd.DataFrame) -> pd.DataFrame:
    """People by ID, with their families. If any ID repeats, all are labelled as family:ID."""
    family = table[0]
    ids = table[1]
    about = pd.DataFrame(index=table.index)
    if ((family != "0") & (family != ids)).any():
        about[FAMILY] = family
    if not ids.is_unique and FAMILY in about:
        about[FILE_IDS[1]] = ids
        ids = family + ":" + ids
    return about.set_axis(pd.Index(ids.to_numpy(), name="sample"))


def _variants(table: pd.DataFrame) -> pd.DataFrame:
    """Variants by ID, or as chromosome:position:allele:allele where that is "." or repeats."""
    ids = table[1]
    if table.shape[1] < 5:
        return pd.DataFrame(index=pd.Index(ids.to_numpy(), name="variant"))
    # The column of centimorgans may be left out, so the others are counted from the end.
    about = table.iloc[:, [0, -3, -2, -1] if table.shape[1] == 5 else [0, 3, 4, 5]]
    about = about.set_axis(VARIANT, axis=1)
    unnamed = (ids == ".") | ids.duplicated(keep=False)
    if unnamed.any():
        alleles = np.sort(about[list(VARIANT[2:])].to_numpy(), axis=1)
        place = about["chromosome"] + ":" + about["position"]
        about = about.assign(**{FILE_IDS[0]: ids})
        ids = ids.mask(unnamed, place + ":" + alleles[:, 0] + ":" + alleles[:, 1])
    about = about.assign(position=pd.to_numeric(about["position"]).astype(np.int64))
    return about.set_axis(pd.Index(ids.to_numpy(), name="variant"))


def _table(path: str, suffix: str) -> pd.DataFrame:
    """The .fam or .bim file, as text."""
    beside = Path(path).with_suffix(suffix)
    if not beside.is_file():
        raise NotFoundError(
            f"{path} is PLINK genotypes, which cannot be read without {beside.name}. "
            "Put the .bed, .bim and .fam files in one local folder."
        )
    table = read_label_file(beside, spaces_delimit=True)
    if table.shape[1] < 2:
        raise InputError(f"{beside} has one column, where PLINK writes six. Export it again.")
    return table
