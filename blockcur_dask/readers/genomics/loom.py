"""Loom: HDF5 with a matrix of genes by cells, and labels in `row_attrs` and `col_attrs`."""

import html
from dataclasses import replace
from typing import Any

import pandas as pd

from blockcur_dask.readers.containers.hdf5 import open_hdf5
from blockcur_dask.readers.containers.hdf5_arrays import hdf5_file, labels
from blockcur_dask.readers.file_array import FileArray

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
