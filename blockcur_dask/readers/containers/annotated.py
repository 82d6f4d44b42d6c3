"""AnnData, in a file, a store or memory: its matrix, its labels and its annotations."""

import os
import sys
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import zarr

from blockcur_dask.errors import InputError, require
from blockcur_dask.matrix.interfaces import Provenance
from blockcur_dask.readers.containers.hdf5 import (
    dataset_data,
    h5py,
    hdf5_file,
    sparse_data,
    sparse_layout,
    sparse_shape,
    stored_array,
    unwritten_fill,
)
from blockcur_dask.readers.files import Shapes, choose_variable, reading, taken, which_variable
from blockcur_dask.readers.source_array import Annotations, FileArray
from blockcur_dask.readers.zarr_source import open_group
from blockcur_dask.storage.place import Place, RefusedError
from blockcur_dask.storage.stored_array import attributes, is_array, read_documents

# AnnData, in HDF5 (.h5ad) or Zarr: a matrix of observations by variables, with its labels.


_TABLES: dict[str, tuple[str, str | None]] = {
    "X": ("obs", "var"),
    "raw/X": ("obs", "raw/var"),
    "raw/varm": ("raw/var", None),
    "layers": ("obs", "var"),
    "obsm": ("obs", None),
    "obsp": ("obs", "obs"),
    "varm": ("var", None),
    "varp": ("var", "var"),
}
COLLECTIONS = ("layers", "obsm", "obsp", "varm", "varp")


def is_h5ad(file: Any) -> bool:
    """Whether an open HDF5 file holds an AnnData."""
    if file.attrs.get("encoding-type") in ("anndata", b"anndata"):
        return True
    # anndata 0.7 wrote no attribute at the root.
    return all("_index" in getattr(file.get(name), "attrs", ()) for name in ("obs", "var"))


def open_h5ad(path: str, variable: str | None) -> FileArray:
    require("h5py", "anndata", "Reading AnnData")  # anndata brings h5py with it.
    with hdf5_file(path) as file:
        return _open(file, variable, path, None)


def open_anndata_zarr(place: Place, variable: str | None) -> FileArray:
    """`X`, or the layer, `obsm` entry or `raw` that `variable` names, with its labels."""
    with reading(str(place), "AnnData"):
        group = open_group(place)
        if not sparse_layout(group.attrs):
            return _open(group, variable, str(place), place)
        if variable is not None:
            raise InputError(f"{place} is one matrix, so variable={variable!r} has no meaning.")
        return FileArray(sparse_data(group, place))


def is_anndata(place: Place, documents: dict[str, bytes]) -> bool:
    """Whether the Zarr node with this metadata is an AnnData, or a sparse matrix of one."""
    if is_array(documents, place):
        return False
    if attrs := attributes(documents, place):
        return attrs.get("encoding-type") == "anndata" or sparse_layout(attrs) is not None
    # anndata 0.7 wrote no attribute at the root.
    name = "zarr.json" if "zarr.json" in documents else ".zattrs"
    try:
        found = place.get(f"obs/{name}")
    except RefusedError:  # A bucket that may not be listed refuses keys that it does not have.
        return False
    return found is not None and "_index" in attributes({name: found}, place)


def choose_matrix(matrices: Shapes, variable: str | None, where: str) -> str:
    """The full name, such as layers/counts, of the matrix that `variable` means; by default X."""
    if not matrices:
        raise InputError(
            f"{where} is an AnnData with annotations only: it has no X, layer, obsm entry or raw "
            "to decompose. Write it again with its matrix."
        )
    if not variable and "X" not in matrices:
        raise which_variable(matrices, where, "has no X, but holds")
    wanted = variable or "X"
    if wanted in matrices:
        return wanted
    for groups in (("layers", "obsm"), COLLECTIONS):
        spellings = (*(f"{group}/{wanted}" for group in groups), f"{wanted}/X")
        if matches := {name: matrices[name] for name in spellings if name in matrices}:
            return choose_variable(matches, None, where)
    return choose_variable(matrices, wanted, where)


def label_tables(name: str, shape: tuple[int, ...]) -> tuple[str | None, str | None]:
    """The tables whose indexes label the rows and the columns of the matrix with this name."""
    starts = (tables for start, tables in _TABLES.items() if name.startswith(start))
    return next(starts, (None, None)) if len(shape) == 2 else (None, None)


def table_matrix(table: pd.DataFrame, name: str, where: str) -> FileArray:
    """An entry of `obsm` or `varm` that is a DataFrame, and so has its own labels."""
    if len(table.select_dtypes(["number", "bool"]).columns) < len(table.columns):
        raise InputError(f"{name} in {where} has columns that are not numbers. Choose another.")
    return FileArray(table, notes=(taken(name),))


def _open(root: Any, variable: str | None, where: str, place: Place | None) -> FileArray:
    """`place` is that of a Zarr store, and None for HDF5."""
    read_elem = require("anndata.io", "anndata", "Reading AnnData").read_elem
    if not _is_table(root.get("obs")):
        raise InputError(
            f"{where} has no obs table in the layout of anndata 0.7 or later. "
            "Read it with anndata and write it again."
        )
    name = choose_matrix(_matrices(root, variable), variable, where)
    node = root[name]
    unwritten = None
    if _is_table(node):
        return table_matrix(read_elem(node), name, where)
    if sparse_layout(node.attrs):
        data = sparse_data(node, place and place.child(name))
    elif place is None:
        data = dataset_data(node)
        unwritten = unwritten_fill(node)
    else:
        data = stored_array(place.child(name))

    def names(table: str | None, count: int) -> pd.Index | None:
        if table is None:
            return None
        if (length := _shape(root[table])[0]) != count:
            raise InputError(
                f"{name} in {where} has shape {_shape(node)}, but {table} has {length:,} rows. "
                "Write the AnnData again."
            )
        key = root[table].attrs["_index"]
        values = np.asarray(read_elem(root[table][key]))
        return pd.Index(values, name=None if key == "_index" else key)

    rows, columns = map(names, label_tables(name, data.shape), data.shape)
    return FileArray(
        data,
        row_labels=rows,
        column_labels=columns,
        notes=(taken(name),),
        provenance=Provenance(unwritten=unwritten),
    )


def _matrices(root: Any, variable: str | None) -> dict[str, tuple[int, ...]]:
    """The shape of each matrix. One elsewhere, as in `uns`, counts if `variable` is its path."""
    names = ["X", "raw/X"]
    for group in COLLECTIONS:
        names += [f"{group}/{key}" for key in sorted(root[group])] if group in root else []
    if variable and variable.startswith(("uns/", "raw/varm/")):
        names.append(variable)
    shapes = {name: _shape(root[name]) for name in names if _exists(root, name)}
    return {name: shape for name, shape in shapes.items() if len(shape) >= 2}


def _exists(root: Any, name: str) -> bool:
    # An absent raw is written as a null array, which has no members to look in.
    parent = root.get(name.rpartition("/")[0]) if "/" in name else root
    return hasattr(parent, "keys") and name in root


def _is_table(node: Any) -> bool:
    return node is not None and "_index" in node.attrs


def _shape(node: Any) -> tuple[int, ...]:
    if sparse_layout(node.attrs):
        return sparse_shape(node)
    if _is_table(node):
        index = node[node.attrs["_index"]]
        if hasattr(index, "keys"):
            index = index["values" if "values" in index else "codes"]
        return index.shape[0], np.size(node.attrs.get("column-order", ()))
    return getattr(node, "shape", None) or ()


# An AnnData that the user holds, in memory or backed by its file.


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


# An AnnData's `obs` and `var` tables, which are read only when one of their columns is named.


_SIDES = ("obs", "var")


def annotation_reader(source: Any, storage_options: Any) -> Annotations | None:
    """Reads a source's `obs` or `var`, which are empty if a path leads to no AnnData."""
    if is_anndata_object(source) and hasattr(source, "obs"):
        return [source.obs, source.var].__getitem__
    if isinstance(source, str | os.PathLike):
        return partial(_stored_table, Place.of(source, storage_options))
    return None


def _stored_table(place: Place, axis: int) -> pd.DataFrame:
    name = _SIDES[axis]
    # Reading an AnnData has imported that library, so without it this is none.
    if "anndata" not in sys.modules:
        return pd.DataFrame()
    read_elem = require("anndata.io", "anndata", "Reading AnnData").read_elem
    with reading(str(place), "AnnData"):
        if place.folder is None or not place.folder.is_file():
            documents = read_documents(place)
            group: Any = open_group(place) if documents and is_anndata(place, documents) else {}
            return read_elem(group[name]) if name in group else pd.DataFrame()
        if not require("h5py", "anndata", "Reading AnnData").is_hdf5(place.folder):
            return pd.DataFrame()
        with hdf5_file(str(place.folder)) as file:
            return read_elem(file[name]) if is_h5ad(file) else pd.DataFrame()
