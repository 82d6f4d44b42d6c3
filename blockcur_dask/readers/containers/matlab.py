"""MATLAB files before version 7.3, through SciPy. Later ones are HDF5."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from blockcur_dask.errors import InputError
from blockcur_dask.readers.files import check_sparse_shape, choose_variable, taken
from blockcur_dask.readers.source_array import FileArray
from blockcur_dask.warnings_internals import ignoring

_NUMERIC = ("double", "single", "logical", "sparse", "int", "uint")
MOST_CELLS = 10_000_000
"""The longest cell or struct array that is looked into. SciPy allocates it before reading."""


def is_matlab_4(head: bytes, suffix: str) -> bool:
    """Version 4 has no signature: only a type code, two sizes and a flag for complex values."""
    header = rb"(?s)(.\x00{3}.{8}[\x00\x01]\x00{3}|\x00\x00[\x03\x04].{9}\x00{3}[\x00\x01])"
    return suffix == ".mat" and re.match(header, head) is not None


def open_matlab(path: str, variable: str | None) -> FileArray:
    """A variable, read whole. A struct's field goes by `s/field` or `s.field`, a cell by `c/1`."""
    variable = variable and variable.replace(".", "/").strip("/")
    shapes = {}
    nested = {}
    listed = scipy.io.whosmat(path, appendmat=False)
    if any(name == variable and kind.startswith(_NUMERIC) for name, _, kind in listed):
        listed = [entry for entry in listed if entry[0] == variable]
    for name, shape, kind in listed:
        if name.startswith("__"):  # Function handles and objects keep their bytes here.
            continue
        if kind.startswith(_NUMERIC):
            shapes[name] = shape
        elif kind in ("struct", "cell") and np.prod(shape, dtype=float) <= MOST_CELLS:
            inside = dict(_numeric_parts(name, _load(path, name)))
            nested.update(inside)
            shapes.update({key: value.shape for key, value in inside.items()})
    if not shapes:
        raise InputError(
            f"{path} holds no numeric array. SciPy cannot read MATLAB's tables and other objects: "
            "convert them, as with table2array, and save again."
        )
    # MATLAB stores scalars and vectors as matrices too.
    squeezed = {name: tuple(size for size in shape if size != 1) for name, shape in shapes.items()}
    name = choose_variable({k: v for k, v in squeezed.items() if 0 not in v}, variable, path)
    data = nested[name] if name in nested else _load(path, name)
    classes = {entry[0]: entry[2] for entry in listed}
    dtype = _class_dtype(path, name, data, classes.get(name))
    if scipy.sparse.issparse(data):
        check_sparse_shape(path, data.shape, data.nnz)
        if data.format == "csc":
            # SciPy's kernels trust the indices, and would crash the process on damaged ones.
            data.check_format(full_check=True)
        data = scipy.sparse.csr_array(data)
    return FileArray(data.astype(dtype, copy=False), notes=(taken(name),))


def _class_dtype(path: str, name: str, data: Any, matlab_class: str | None) -> np.dtype:
    """The dtype that an array has in MATLAB, which stores whole numbers in the smallest type.

    `matlab_class` is None for an array inside a struct or a cell.
    """
    has_classes = scipy.io.matlab.matfile_version(path, appendmat=False)[0] > 0
    if not has_classes or data.dtype.kind == "b":
        return data.dtype
    if matlab_class == "logical":
        return np.dtype(bool)
    if scipy.sparse.issparse(data):
        real = np.dtype(np.float64)
    elif matlab_class is not None:
        real = np.dtype(matlab_class)
    else:
        # mat_dtype drops imaginary parts, so this second reading gives only the type.
        outer = name.partition("/")[0]
        with ignoring(np.exceptions.ComplexWarning):
            real = dict(_numeric_parts(outer, _load(path, outer, mat_dtype=True)))[name].dtype
    return np.result_type(real, np.complex64) if data.dtype.kind == "c" else real


def _load(path: str, name: str, mat_dtype: bool = False) -> Any:
    value = scipy.io.loadmat(
        path, appendmat=False, variable_names=[name], spmatrix=False, mat_dtype=mat_dtype
    )[name]
    if isinstance(value, str):  # SciPy returns its error in place of a variable.
        raise ValueError(value)
    return value


def _numeric_parts(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Each numeric array inside structs and cells, which count from 1 as in MATLAB."""
    if not hasattr(value, "dtype") or isinstance(value, scipy.io.matlab.MatlabOpaque):
        return
    if value.dtype.kind in "biufc":
        yield name, value
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _numeric_parts(f"{name}/{field}", np.ravel(value)[0][field])
    elif value.dtype.names or value.dtype.kind == "O":
        for number, item in enumerate(value.ravel(order="F"), 1):
            yield from _numeric_parts(f"{name}/{number}", item)
