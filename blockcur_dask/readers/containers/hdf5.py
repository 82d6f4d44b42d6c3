"""Choosing and opening one array of an HDF5 file, MATLAB 7.3 among them."""

from collections.abc import Iterator
from typing import Any

import scipy.sparse

from blockcur_dask.errors import InputError, NotFoundError
from blockcur_dask.matrix.provenance import Provenance
from blockcur_dask.readers.containers.hdf5_arrays import (
    Hdf5Array,
    dataset_data,
    files_behind,
    h5py,
    hdf5_file,
    in_memory_or_pieces,
    text,
    unwritten_fill,
    value_dtype,
)
from blockcur_dask.readers.containers.sparse_groups import sparse_data, sparse_layout, sparse_shape
from blockcur_dask.readers.file_array import FileArray
from blockcur_dask.readers.files.limits import check_sparse_shape
from blockcur_dask.readers.files.streaming import compressed_matrix
from blockcur_dask.readers.files.variables import choose_variable, taken
from blockcur_dask.readers.packing import Packing


def open_hdf5(path: str, variable: str | None) -> FileArray:
    """The dataset or sparse group that `variable` names, through any link, or the only one."""
    with hdf5_file(path) as file:
        name = _choose(path, file, variable)
        node = file[name]
        packing = None
        if "MATLAB_sparse" in node.attrs:
            data = _matlab_sparse(path, node)
        elif hasattr(node, "keys"):
            data = sparse_data(node)
        elif packing := Packing.of(node.attrs, node.dtype, netcdf=_is_netcdf(node)):
            data, packing = packing.applied(in_memory_or_pieces(node))
        else:
            # MATLAB writes its column-major arrays with the dimensions reversed.
            data = dataset_data(node, transposed="MATLAB_class" in node.attrs)
        files = (path, *files_behind(node))
        provenance = Provenance(
            decoding=packing, files=tuple(dict.fromkeys(files)), unwritten=unwritten_fill(node)
        )
        return FileArray(data, notes=(taken(name),), provenance=provenance)


def _is_netcdf(dataset: Any) -> bool:
    """Whether netCDF wrote it, and so left its default fill value in cells never written."""
    # Other programs attach dimensions too, but they keep HDF5's own fill value, 0.
    return "DIMENSION_LIST" in dataset.attrs and bool(dataset.fillvalue != 0)


def _choose(path: str, file: Any, variable: str | None) -> str:
    links: list[str] = []
    shapes = dict(_arrays(path, file, "", {file}, links))
    if variable and _shape(_follow(path, file, variable)) is not None:
        return variable.strip("/")
    if variable is None and sum(len(shape) >= 2 for shape in shapes.values()) == 1:
        return choose_variable(shapes, None, path)
    # Links are followed only now: they are other names for the arrays above, or other files.
    for name in links:
        node = file.get(name)
        if node is not None and node.file != file:
            shapes.update(_arrays(path, node, name, set(), []))
    if not shapes:
        for name in links:
            _follow(path, file, name)
    return choose_variable(shapes, variable, path)


def _arrays(
    path: str, node: Any, name: str, seen: set[Any], links: list[str]
) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The name and shape of each array in `node`, once. Soft and external links go to `links`."""
    if "pandas_type" in node.attrs:
        raise InputError(
            f"{path} is a pandas HDFStore, which splits a table over several datasets. "
            "Read it with pandas.read_hdf and pass the DataFrame, or save it as Parquet."
        )
    if (shape := _shape(node)) is not None:
        yield name, shape
    elif hasattr(node, "keys"):
        for key in sorted(set(map(text, node)) - {"#refs#", "#subsystem#"}):
            inner = f"{name}/{key}".lstrip("/")
            if not isinstance(node.get(key, getlink=True), h5py().HardLink):
                links.append(inner)
            elif (child := node[key]) not in seen:
                seen.add(child)
                yield from _arrays(path, child, inner, seen, links)


def _follow(path: str, file: Any, name: str) -> Any:
    """What `name` leads to, or None. A link that leads nowhere is an error."""
    node = file
    for key in filter(None, name.split("/")):
        link = node.get(key, getlink=True) if hasattr(node, "keys") else None
        if link is None:
            return None
        if (node := node.get(key)) is None:
            target = f"{link.path} in {getattr(link, 'filename', 'the same file')}"
            raise NotFoundError(
                f"{name} in {path} is a link to {target}, which is missing. Restore it."
            )
    return node


def _shape(node: Any) -> tuple[int, ...] | None:
    """The shape of a numeric dataset or a sparse group; None for anything else."""
    if node is None or "MATLAB_empty" in node.attrs:
        return None
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
    if hasattr(node, "keys"):
        return sparse_shape(node) if sparse_layout(node.attrs) else None
    matlab = text(node.attrs.get("MATLAB_class", ""))
    if getattr(node, "shape", None) is None or matlab == "char":
        return None
    if value_dtype(node).kind not in "biufc":
        return None
    # MATLAB stores scalars and vectors as matrices too.
    return tuple(size for size in node.shape[::-1] if size != 1) if matlab else node.shape


def _matlab_sparse(path: str, group: Any) -> Any:
    shape = (int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1)
    if "data" not in group:
        check_sparse_shape(path, shape, 0)
        return scipy.sparse.csr_array(shape)
    data, indices, indptr = (Hdf5Array.of(group[name]) for name in ("data", "ir", "jc"))
    return compressed_matrix(path, data, indices, indptr, shape, by_rows=False)
