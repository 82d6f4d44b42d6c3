"""An AnnData that the user holds, in memory or backed by its file."""

import sys
from typing import Any

import numpy as np
import pandas as pd
import zarr

from blockcur_dask.matrix.file_array import FileArray
from blockcur_dask.sources.containers.annotated import (
    COLLECTIONS,
    choose_matrix,
    label_tables,
    table_matrix,
)
from blockcur_dask.sources.containers.hdf5_arrays import dataset_data
from blockcur_dask.sources.containers.sparse_groups import sparse_data, stored_array
from blockcur_dask.sources.files.variables import taken
from blockcur_dask.store.place import Place


def is_anndata_object(source: Any) -> bool:
    # Whoever holds one has imported anndata, and nobody else should wait for that import.
    return isinstance(source, getattr(sys.modules.get("anndata"), "AnnData", ()))


def from_anndata(adata: Any, variable: str | None) -> FileArray:
    """`X`, or the layer, `obsm` entry or `raw` that `variable` names, with its labels."""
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
    return FileArray(_data(value), row_labels=rows, column_labels=columns, notes=(taken(name),))


def _data(value: Any) -> Any:
    """A matrix that is still on disk is read as from its file, so that workers can open it."""
    node = getattr(value, "group", value)
    if isinstance(node, zarr.Array):
        return stored_array(Place.of(node.store_path))
    if isinstance(node, zarr.Group):
        return sparse_data(node, Place.of(node.store_path))
    if hasattr(node, "file"):
        node.file.flush()
        return dataset_data(node) if node is value else sparse_data(node)
    # A view's own array class would copy the AnnData at every write to a slice of it.
    return np.asarray(value) if isinstance(value, np.ndarray) and not np.ma.isMA(value) else value
