"""An AnnData that the user holds, in memory or backed by its file."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import zarr

from blockcur_dask.errors import InputError
from blockcur_dask.readers.containers.hdf5_arrays import dataset_data, h5py
from blockcur_dask.readers.containers.sparse_groups import sparse_data, stored_array
from blockcur_dask.readers.file_array import FileArray
from blockcur_dask.readers.files.failures import reading
from blockcur_dask.readers.files.variables import taken
from blockcur_dask.readers.genomics.annotated import (
    COLLECTIONS,
    choose_matrix,
    label_tables,
    table_matrix,
)
from blockcur_dask.storage.place import Place


def is_anndata_object(source: Any) -> bool:
    """Whether this is an AnnData, its `raw`, or a sparse matrix that one keeps on disk."""
    # Whoever holds one has imported anndata, and nobody else should wait for that import.
    if (library := sys.modules.get("anndata")) is None:
        return False
    on_disk = library.abc.CSRDataset | library.abc.CSCDataset
    return isinstance(source, library.AnnData | library.Raw | on_disk)


def from_anndata(source: Any, variable: str | None) -> tuple[FileArray, Place | None]:
    """`X`, or the layer, `obsm` entry or `raw` that `variable` names, and its place if on disk."""
    if hasattr(source, "layers"):
        loaded = _chosen(source, variable)
    elif variable is not None:
        raise InputError(f"This part of an AnnData is one matrix. Leave out variable={variable!r}.")
    elif hasattr(source, "X"):
        loaded = FileArray(source.X, row_labels=source.obs_names, column_labels=source.var_names)
    else:
        loaded = FileArray(source)
    data, place = _readable(loaded.data)
    return replace(loaded, data=data), place


def _chosen(adata: Any, variable: str | None) -> FileArray:
    if adata.isbacked and not adata.file.is_open:
        adata.file.open()
    entries = {
        f"{group}/{key}": value
        for group in COLLECTIONS
        for key, value in getattr(adata, group).items()
        if key is not None  # Newer anndata lists X among the layers.
    }
    shapes = {name: value.shape for name, value in entries.items() if hasattr(value, "shape")}
    if adata.raw is not None:
        shapes = {"raw/X": adata.raw.shape, **shapes}
    # Asking a backed view for X loads it, so the file is asked whether there is one.
    if "X" in adata.file if adata.isbacked else adata.X is not None:
        shapes = {"X": adata.shape, **shapes}
    name = choose_matrix(shapes, variable, "the AnnData")
    holder = {"X": adata, "raw/X": adata.raw}.get(name)
    value = entries[name] if holder is None else holder.X
    if isinstance(value, pd.DataFrame):
        return table_matrix(value, name, "the AnnData")
    names = {"obs": adata.obs_names, "var": adata.var_names, None: None}
    names["raw/var"] = getattr(adata.raw, "var_names", None)
    rows, columns = (names[table] for table in label_tables(name, shapes[name]))
    return FileArray(value, row_labels=rows, column_labels=columns, notes=(taken(name),))


def _readable(value: Any) -> tuple[Any, Place | None]:
    """A matrix that is still on disk is read as from its file, so that workers can open it."""
    if isinstance(value, np.ndarray) and not np.ma.isMA(value):
        return np.asarray(value), None  # Not the subclass through which a view copies on write.
    sparse = is_anndata_object(value)
    node = value.group if sparse else value
    if isinstance(node, zarr.Array | zarr.Group):
        place = Place.of(node.store_path)
        with reading(str(place), "AnnData"):
            return sparse_data(node, place) if sparse else stored_array(place), place
    if isinstance(node, h5py().HLObject):
        with reading(node.file.filename, "AnnData"):
            node.file.flush()
            return sparse_data(node) if sparse else dataset_data(node), Place.of(node.file.filename)
    return value, None
