"""AnnData, in HDF5 (.h5ad) or Zarr."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import zarr

from blockcur_dask.errors import InputError, require
from blockcur_dask.matrix.file_array import FileArray
from blockcur_dask.sources.containers.hdf5 import Hdf5Array, dataset_data
from blockcur_dask.sources.files.failures import reading
from blockcur_dask.sources.files.streaming import (
    Sliceable,
    compressed_matrix,
    dense_pieces,
    is_large,
    piece_shape,
)
from blockcur_dask.sources.files.variables import choose_variable


def open_h5ad(path: str, variable: str | None) -> FileArray:
    # anndata brings h5py with it.
    with require("h5py", "anndata", "Reading AnnData").File(path, "r") as file:
        return _open(file, variable, path, partial(dataset_data, path), partial(Hdf5Array.of, path))


def open_anndata_zarr(group: zarr.Group, variable: str | None) -> FileArray:
    """`X`, or the layer, `obsm` entry or `raw` that `variable` names, with its labels."""
    where = str(group.store_path)
    with reading(where, "AnnData"):
        return _open(group, variable, where, _zarr_data, lambda array: array)


def _open(
    root: Any,
    variable: str | None,
    where: str,
    dense: Callable[[Any], Any],
    sliceable: Callable[[Any], Sliceable],
) -> FileArray:
    read_elem = require("anndata.io", "anndata", "Reading AnnData").read_elem
    if not _is_table(root.get("obs")):
        raise InputError(
            f"{where} has no obs table in the layout of anndata 0.7 or later. "
            "Read it with anndata and write it again."
        )
    name = _choose(_matrices(root), variable, where)
    node = root[name]
    if _is_table(node):
        table = read_elem(node)
        if len(table.select_dtypes(["number", "bool"]).columns) < len(table.columns):
            raise InputError(f"{name} in {where} has columns that are not numbers. Choose another.")
        return FileArray(table)
    if layout := _sparse_layout(node):
        parts = sliceable(node["data"]), sliceable(node["indices"]), node["indptr"][...]
        data = compressed_matrix(*parts, _shape(node), by_rows=layout == "csr")
    else:
        data = dense(node)

    def names(table: Any) -> pd.Index:
        key = table.attrs["_index"]
        return pd.Index(np.asarray(read_elem(table[key])), name=None if key == "_index" else key)

    columns = None
    if not name.startswith("obsm/"):
        columns = names(root["raw/var" if name == "raw/X" else "var"])
    return FileArray(data, row_labels=names(root["obs"]), column_labels=columns)


def _matrices(root: Any) -> dict[str, tuple[int, ...]]:
    names = ["X", "raw/X"]
    for group in ("layers", "obsm"):
        names += [f"{group}/{key}" for key in sorted(root[group])] if group in root else []
    shapes = {name: _shape(root[name]) for name in names if _exists(root, name)}
    return {name: shape for name, shape in shapes.items() if len(shape) >= 2}


def _exists(root: Any, name: str) -> bool:
    # An absent raw is written as a null array, which has no members to look in.
    parent = root.get(name.rpartition("/")[0]) if "/" in name else root
    return hasattr(parent, "keys") and name in root


def _choose(matrices: dict[str, tuple[int, ...]], variable: str | None, where: str) -> str:
    if not matrices:
        raise InputError(
            f"{where} is an AnnData with annotations only: it has no X, layer, obsm entry or raw "
            "to decompose. Write it again with its matrix."
        )
    wanted = variable or "X"
    if wanted in matrices:
        return wanted
    spellings = (f"layers/{wanted}", f"obsm/{wanted}", f"{wanted}/X")
    matches = {name: matrices[name] for name in spellings if name in matrices}
    if matches:
        return choose_variable(matches, None, where)
    return choose_variable(matrices, wanted, where)


def _is_table(node: Any) -> bool:
    return node is not None and "_index" in node.attrs


def _sparse_layout(node: Any) -> str | None:
    layout = str(node.attrs.get("encoding-type", node.attrs.get("h5sparse_format")))[:3]
    return layout if layout in ("csr", "csc") else None


def _shape(node: Any) -> tuple[int, ...]:
    if _sparse_layout(node):
        return tuple(map(int, node.attrs.get("shape", node.attrs.get("h5sparse_shape"))))
    if _is_table(node):
        index = node[node.attrs["_index"]]
        length = (index["values"] if hasattr(index, "keys") else index).shape[0]
        return length, len(node.attrs["column-order"])
    return getattr(node, "shape", None) or ()


def _zarr_data(array: zarr.Array) -> Any:
    if not is_large(array.nbytes):
        return array[...]
    return dense_pieces(array, piece_shape(array.shape, array.dtype.itemsize, array.chunks))
