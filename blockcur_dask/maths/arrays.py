"""Dense and sparse arrays alike: precision, scale, slabs and joining."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

Values = Any
"""A 2-D NumPy array or a `scipy.sparse.csr_array`."""

EPS = float(np.finfo(np.float64).eps)
SLAB_ENTRIES = 1 << 19
SPARSE_DENSITY = 0.05
"""Over this share of stored entries, dense products are the quicker."""
_LONG_ROW = 1 << 10
"""From this length, indexing one row at a time is several times quicker than all at once."""


def wide(dtype: np.dtype) -> np.dtype:
    """float64, or complex128 for complex data."""
    return np.dtype(np.complex128 if dtype.kind == "c" else np.float64)


def inexact(dtype: np.dtype) -> np.dtype:
    """The type of a reconstruction: single precision stays single, integers become float64."""
    if dtype.kind in "fc" and dtype.itemsize < wide(dtype).itemsize:
        return np.result_type(dtype, np.float32)
    return wide(dtype)


def precision(dtype: np.dtype) -> float:
    """The relative rounding that entries of this type carry."""
    return float(np.finfo(inexact(dtype)).eps)


def dense(X: Values) -> np.ndarray:
    return X.toarray() if scipy.sparse.issparse(X) else X


def adjoint(X: Values) -> Values:
    """The conjugate transpose, X^H."""
    return X.conj().T if X.dtype.kind == "c" else X.T


def energy(X: np.ndarray, axis: int = -1) -> np.ndarray:
    """Squared norms along an axis."""
    if axis in (-1, X.ndim - 1):
        return np.vecdot(X, X).real
    if X.ndim == 2 and X.dtype.kind == "f":
        return np.einsum("ij,ij->j", X, X)
    return np.square(np.abs(X) if X.dtype.kind == "c" else X).sum(axis=axis)


def largest(X: Values) -> float:
    """The largest magnitude of a real or imaginary part; NaN if X holds one."""
    values = X.data if scipy.sparse.issparse(X) else X
    if values.size == 0:
        return 0.0
    if values.dtype.kind == "c":
        return float(np.maximum(largest(values.real), largest(values.imag)))
    return max(float(values.max()), -float(values.min()))


def unit_for(magnitude: float) -> float:
    """A power of two near `magnitude`: dividing by it is exact, and keeps squares in range."""
    if magnitude == 0:
        return 1.0
    return float(np.ldexp(1.0, np.clip(np.frexp(magnitude)[1], -1020, 1020)))


def is_moderate(unit: float) -> bool:
    """Whether single precision holds this size with room to spare, and double its square."""
    return 1e-30 < unit < 1e30


def scaled(X: Values, unit: float, dtype: np.dtype | None = None) -> np.ndarray:
    """X / unit as a new dense array, in double precision unless told otherwise, with NaN as 0."""
    X = dense(X)
    dtype = dtype or wide(X.dtype)
    result = np.multiply(X, 1 / unit, dtype=dtype if is_moderate(unit) else wide(X.dtype))
    if X.dtype.kind in "fc" and X.size and np.isnan(X.max()):
        result[np.isnan(result)] = 0
    return result.astype(dtype, copy=False)


def scaled_as_stored(X: Values, unit: float, dtype: np.dtype | None = None) -> Values:
    """As `scaled`, but a matrix of mostly zeros stays sparse."""
    if not scipy.sparse.issparse(X) or X.nnz > SPARSE_DENSITY * X.shape[0] * X.shape[1]:
        return scaled(X, unit, dtype)
    return type(X)((scaled(X.data, unit, dtype), X.indices, X.indptr), X.shape)


def spans(length: int, step: int) -> Iterator[slice]:
    """Slices of at most `step` that cover range(length)."""
    step = max(1, step)
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def column_slabs(X: Values, at_least: int = 1) -> Iterator[tuple[slice, Values]]:
    """X a few columns at a time, so that a dense double-precision copy stays small."""
    if scipy.sparse.issparse(X):
        X = X.tocsc()
    for span in spans(X.shape[1], max(at_least, SLAB_ENTRIES // max(1, X.shape[0]))):
        yield span, X[:, span]


def row_slabs(X: Values, entries: int = SLAB_ENTRIES) -> Iterator[tuple[slice, Values]]:
    """X a few rows at a time: each slab's place, and its values."""
    for span in spans(X.shape[0], entries // max(1, X.shape[1])):
        yield span, X[span]


def take(X: Values, rows: slice | np.ndarray, columns: slice | np.ndarray) -> Values:
    """The intersection of some rows and columns; a view where both are slices."""
    if isinstance(rows, slice) or isinstance(columns, slice):
        return X[rows, columns]
    if scipy.sparse.issparse(X):
        return X[rows][:, columns]
    if len(columns) < _LONG_ROW or type(X) is not np.ndarray or X.strides[1] != X.itemsize:
        return X[np.ix_(rows, columns)]
    result = np.empty((len(rows), len(columns)), X.dtype)
    for i, row in enumerate(rows):
        result[i] = X[row].take(columns)
    return result


def join(parts: Sequence[Values], axis: int) -> Values:
    """The parts concatenated along an axis; sparse if any part is."""
    if len(parts) == 1:
        return parts[0]
    if any(scipy.sparse.issparse(part) for part in parts):
        stack = scipy.sparse.hstack if axis else scipy.sparse.vstack
        return stack([scipy.sparse.csr_array(part) for part in parts], format="csr")
    return np.concatenate(parts, axis=axis)


def product(X: Values, Y: np.ndarray, unit: float = 1.0) -> np.ndarray:
    """(X / unit) @ Y in double precision, with NaN in X as 0 and no whole copy of X."""
    result = np.empty((X.shape[0], Y.shape[1]), wide(np.result_type(X.dtype, Y.dtype)))
    if scipy.sparse.issparse(X):
        X = X.astype(wide(X.dtype))
        X.data = np.where(np.isnan(X.data), 0, X.data / unit)
        result[:] = X @ Y
        return result
    for span, slab in row_slabs(X):
        result[span] = scaled(slab, unit) @ Y
    return result


def assemble(
    parts: Iterable[tuple[slice | np.ndarray, slice | np.ndarray, Values]],
    shape: tuple[int, int],
    dtype: np.dtype,
) -> Values:
    """An array from (rows, columns, values) parts that cover it; sparse if any part is."""
    result = None
    entries = []
    sparse_places = []
    for rows, columns, part in parts:
        if part.shape == shape and isinstance(rows, slice) and isinstance(columns, slice):
            return part.astype(dtype, copy=False)
        if not isinstance(part, np.ndarray):
            part = part.tocoo()
            entries.append((part.data, _at(rows, part.row), _at(columns, part.col)))
            sparse_places.append((rows, columns, part.shape))
            continue
        if result is None:
            result = np.empty(shape, dtype)
        _put(result, rows, columns, part)
    if not entries:
        return np.zeros(shape, dtype) if result is None else result
    data, i, j = (np.concatenate(each) for each in zip(*entries, strict=True))
    sparse = scipy.sparse.csr_array((data, (i, j)), shape=shape, dtype=dtype)
    if result is None:
        return sparse
    for rows, columns, size in sparse_places:
        _put(result, rows, columns, np.broadcast_to(np.zeros((), dtype), size))
    return sparse + scipy.sparse.csr_array(result)


def _put(
    target: np.ndarray, rows: slice | np.ndarray, columns: slice | np.ndarray, part: np.ndarray
) -> None:
    if isinstance(columns, slice):
        target[rows, columns] = part
    elif len(columns) < _LONG_ROW:
        target[rows if isinstance(rows, slice) else rows[:, None], columns] = part
    else:
        for i, row in zip(_at(rows, np.arange(len(part))), part, strict=True):
            target[i][columns] = row


def _at(selection: slice | np.ndarray, positions: np.ndarray) -> np.ndarray:
    return positions + selection.start if isinstance(selection, slice) else selection[positions]


def column_norms(Z: np.ndarray) -> np.ndarray:
    """(w,), in double precision, however large or small the entries."""
    with np.errstate(over="ignore"):
        norms = np.sqrt(energy(Z, 0).astype(float))
    if len(extreme := np.flatnonzero((norms < 1e-12) | (norms > 1e12))):
        sizes = np.abs(Z[:, extreme]).max(axis=0).astype(float)
        norms[extreme] = sizes * np.sqrt(energy(Z[:, extreme] / np.where(sizes > 0, sizes, 1), 0))
    return norms
