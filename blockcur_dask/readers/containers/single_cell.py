"""Cell Ranger's outputs, and Loom files."""

import html
import io
import os
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from blockcur_dask.errors import InputError, NotFoundError
from blockcur_dask.readers.containers.hdf5 import Hdf5Array, hdf5_file, labels, open_hdf5
from blockcur_dask.readers.containers.matrix_market import open_matrix_market
from blockcur_dask.readers.files import (
    choose_variable,
    compressed_matrix,
    file_encoding,
    passages,
    reading,
    taken,
)
from blockcur_dask.readers.source_array import FileArray

# The small tables of labels that lie beside a 10x or PLINK matrix.


def read_label_file(path: Path, spaces_delimit: bool = False) -> pd.DataFrame:
    """Every cell as text, in columns numbered from 0. A gene or a sample may well be called NA."""
    with reading(str(path), "a table of labels"):
        text = "".join(part for _, part in passages(str(path), file_encoding(str(path))))
        if ".bed" in path.suffixes:
            text = re.sub(r"(?m)^(#|track |browser ).*\n", "", text)
        # A spreadsheet may have saved it with its own delimiter.
        first = text[:4096].lstrip().partition("\n")[0]
        mark = r"\s+" if spaces_delimit else next((m for m in "\t;," if m in first), "\t")
        lines = io.StringIO(text.replace("\xa0", " "))
        table = pd.read_csv(lines, sep=mark, header=None, dtype=str, na_filter=False)
    return table if spaces_delimit else table.map(str.strip)


# Counts from 10x Genomics' Cell Ranger, as scanpy gives them: cells by genes.
#
# Cell Ranger stores the transpose, features by barcodes, in HDF5 or in a folder of three files.


GENES = "Gene Expression"
_FEATURE_FILES = ("features.tsv", "genes.tsv", "peaks.bed", "motifs.tsv")
_ROWS = "Rows are cells (barcodes) and columns are features, the transpose of what is stored."


def tenx_groups(file: Any) -> list[str]:
    """The groups of an open HDF5 file that hold a 10x matrix: one, or one for each genome."""
    parts = ("barcodes", "data", "indices", "indptr", "shape")
    groups = {name: node for name in file if hasattr(node := file.get(name), "keys")}
    return [name for name, group in groups.items() if all(part in group for part in parts)]


def open_tenx_h5(path: str, variable: str | None) -> FileArray:
    """`variable` is a feature type or, before Cell Ranger 3, a genome."""
    with hdf5_file(path) as file:
        if variable and hasattr(file.get(variable), "dtype"):
            return open_hdf5(path, variable)
        shapes = {name: _shape(file[name]) for name in tenx_groups(file)}
        has_types = "features" in file.get("matrix", ())
        name = "matrix" if has_types else choose_variable(shapes, variable, path)
        group = file[name]
        cells, count = shapes[name]
        kept = None
        notes = [taken(name), _ROWS]
        if has_types:
            types = group.get("features/feature_type")
            kinds = pd.Index([GENES]) if types is None else labels(types, count)
            kept, note = _of_type(kinds, cells, None if variable == name else variable, path)
            notes += note
        data, indices, indptr = (Hdf5Array.of(group[key]) for key in ("data", "indices", "indptr"))
        matrix = compressed_matrix(path, data, indices, indptr, (cells, count), True, kept)
        keys = ("features/name", "features/id", "gene_names", "genes")
        genes = next((_distinct(labels(group[key], count)) for key in keys if key in group), None)
        genes = genes if kept is None or genes is None else genes[kept]
        barcodes = labels(group["barcodes"], cells)
        return FileArray(matrix, row_labels=barcodes, column_labels=genes, notes=tuple(notes))


def tenx_files(folder: Path) -> list[Path]:
    """The matrix, barcodes and features of a 10x folder; none if it holds no matrix.mtx.

    The three may share a prefix, as they do on GEO.
    """
    found = sorted(each for end in ("", ".gz") for each in folder.glob(f"[!.]*.mtx{end}"))
    matrices = [each for each in found if each.name.removesuffix(".gz").endswith("matrix.mtx")]
    prefixes = {each.name.rpartition("matrix.mtx")[0] for each in matrices}
    if len(prefixes) > 1:
        raise InputError(
            f"{folder} holds several 10x matrices, such as {matrices[0].name} and "
            f"{matrices[-1].name}. Put each in a folder of its own, with its two label files."
        )
    if not matrices:
        return []
    files = [matrices[0]]
    prefix = prefixes.pop()
    for names in (("barcodes.tsv",), _FEATURE_FILES):
        options = [folder / f"{prefix}{name}{end}" for name in names for end in ("", ".gz")]
        if (first := next(filter(os.path.isfile, options), None)) is None:
            wanted = " or ".join(prefix + name for name in names)
            raise NotFoundError(
                f"{folder} has {files[0].name} but no {wanted}. Restore it, or name the matrix "
                "file itself to read it without labels."
            )
        files.append(first)
    return files


def open_tenx_folder(files: list[Path], variable: str | None) -> FileArray:
    """`files` are what `tenx_files` found, and `variable` is a feature type."""
    with reading(str(files[0]), "Matrix Market"):
        loaded = open_matrix_market(str(files[0]))
    barcodes, features = map(read_label_file, files[1:])
    matrix = scipy.sparse.csr_array(loaded.data.T)
    if matrix.shape != (len(barcodes), len(features)):
        raise InputError(
            f"{files[0]} has {matrix.shape[1]:,} features and {matrix.shape[0]:,} barcodes, but "
            f"{files[2].name} has {len(features):,} lines and {files[1].name} {len(barcodes):,}. "
            "Use the label files that came with it, without a header."
        )
    names, kinds = _names_and_types(files[2], features)
    genes = _distinct(names)
    kept, note = _of_type(kinds, len(barcodes), variable, str(files[0].parent))
    if kept is not None:
        matrix = matrix[:, kept]
        genes = genes[kept]
    notes = (taken(files[0].name), _ROWS, *note, *loaded.notes)
    cells = pd.Index(barcodes[0].to_numpy())
    return FileArray(matrix, row_labels=cells, column_labels=genes, notes=notes)


def _names_and_types(path: Path, features: pd.DataFrame) -> tuple[pd.Index, pd.Index]:
    """The name and the type of each feature in a folder, as the run's HDF5 file gives them."""
    file_name = path.name.removesuffix(".gz")
    if file_name.endswith("peaks.bed"):
        if features.shape[1] < 3:
            raise InputError(
                f"{path} needs a chromosome, a start and an end on each line. Use the file that "
                "came with the matrix."
            )
        return pd.Index(features[0] + ":" + features[1] + "-" + features[2]), pd.Index(["Peaks"])
    names = pd.Index(features[min(1, features.shape[1] - 1)])
    if file_name.endswith("motifs.tsv"):
        return names, pd.Index(["Motifs"])
    return names, pd.Index(features[2] if features.shape[1] > 2 else [GENES])


def _distinct(names: pd.Index) -> pd.Index:
    """Repeated gene symbols told apart as scanpy does: A, A-1, A-2, passing over names in use."""
    distinct = list(names)
    used = set(distinct)
    repeats: Counter[str] = Counter()
    for position in np.flatnonzero(names.duplicated()):
        symbol = distinct[position]
        while distinct[position] in used:
            repeats[symbol] += 1
            distinct[position] = f"{symbol}-{repeats[symbol]}"
        used.add(distinct[position])
    return pd.Index(distinct)


def _shape(group: Any) -> tuple[int, int]:
    features, cells = map(int, group["shape"][:2])
    return cells, features


def _of_type(
    kinds: pd.Index, cells: int, variable: str | None, where: str
) -> tuple[np.ndarray | None, tuple[str, ...]]:
    """The positions of the features of one type, or None for all, and a note of what is left out.

    Genes, antibodies and peaks are counted on different scales, so they are never mixed.
    """
    shapes = {str(kind): (cells, int(n)) for kind, n in kinds.value_counts(sort=False).items()}
    kind = choose_variable(shapes, variable or (GENES if GENES in shapes else None), where)
    if len(shapes) == 1:
        return None, ()
    others = ", ".join(repr(other) for other in shapes if other != kind)
    note = f"Only features of type {kind!r} are used. For {others}, give variable= (--variable)."
    return np.flatnonzero(kinds == kind), (note,)


# Loom: HDF5 with a matrix of genes by cells, and labels in `row_attrs` and `col_attrs`.


# What loompy, anndata, Seurat and the Human Cell Atlas call their labels, best first.
_LABELS = {
    "row_attrs": ("Gene", "var_names", "gene_names", "Accession", "ensembl_ids"),
    "col_attrs": ("CellID", "obs_names", "cell_names", "cell_id"),
}


def is_loom(file: Any) -> bool:
    """Whether an open HDF5 file has loom's groups."""
    return all(name in file for name in ("matrix", "row_attrs", "col_attrs"))


def open_loom(path: str, variable: str | None) -> FileArray:
    """The main matrix or the layer that `variable` names, as stored and as loompy gives it."""
    with hdf5_file(path) as file:
        name = (variable or "matrix").strip("/")
        if name not in file and name in file.get("layers", ()):
            name = f"layers/{name}"
        loaded = open_hdf5(path, name)
        if name != "matrix" and not name.startswith("layers/"):
            return loaded
        rows, columns = map(_labels, [file[group] for group in _LABELS], loaded.data.shape)
    note = "The file holds genes by cells. For cells as rows, give sample_dims=1 (--sample-dims 1)."
    return replace(loaded, row_labels=rows, column_labels=columns, notes=(*loaded.notes, note))


def _labels(group: Any, count: int) -> pd.Index | None:
    """The attribute with a usual name, or else the first whose strings are all different."""
    usual = [key for key in _LABELS[group.name.strip("/")] if key in group]
    for key in usual or [key for key in group if group[key].dtype.kind in "SO"]:
        if group[key].shape == (count,):
            found = labels(group[key], count, key)
            if usual or found.is_unique:
                # Before version 3, loom kept to ASCII by writing other letters as XML entities.
                return found.map(html.unescape) if group[key].dtype.kind == "S" else found
    return None
