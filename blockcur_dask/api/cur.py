"""The result of a decomposition."""

import contextlib
import copy
import math
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.api import answers
from blockcur_dask.api.answers import BlockResult, filled_in_kind, frozen, reading_options
from blockcur_dask.api.array_internals import FactorArray, labels_of_pandas_product
from blockcur_dask.cur import products, saving
from blockcur_dask.cur.exact_error import exact_error, open_original
from blockcur_dask.cur.new_rows import encoder_of, known_rows
from blockcur_dask.cur.result import Decomposition, Factors, Report
from blockcur_dask.display import cards
from blockcur_dask.display.plots import Plots
from blockcur_dask.errors import (
    InputError,
    InputTypeError,
    OutOfRangeError,
)
from blockcur_dask.execution.engine import Engine, engine_for, require_memory
from blockcur_dask.execution.sweep import columns_of, refuse_flipped
from blockcur_dask.learning.predictor import Encoder, Predictor
from blockcur_dask.learning.results import Deferred
from blockcur_dask.maths.arrays import Values, inexact
from blockcur_dask.matrix.labels import table_labels
from blockcur_dask.matrix.reading import is_sparse, working_dtype
from blockcur_dask.readers.blocking import Options, SampleDims
from blockcur_dask.readers.containers.frames import is_frame
from blockcur_dask.readers.new_data import all_dimensions, find_new, is_plain, open_new
from blockcur_dask.readers.source_array import NaValues, Variable
from blockcur_dask.storage.place import Place
from blockcur_dask.validation import whole_number

# The other factor of `cur @ X` and `X @ cur`, matched by label along the shared side.


_NAME = "The operand"


def operand(result: Decomposition, X: Any, axis: int) -> Any:
    """X as a vector or matrix whose first axis is the result's columns (1) or rows (0)."""
    if is_plain(X):
        X = X if isinstance(X, da.Array) or is_sparse(X) else np.asarray(X)
        if X.ndim not in (1, 2):
            raise InputTypeError(f"A CUR multiplies vectors and matrices, not shape {X.shape}.")
        return X if axis else X.T
    labels = result.labels_or_bare
    # Every column of an operand is data, whatever it is called.
    as_it_is = {"label_columns": 0, "totals": False} if is_frame(X) else None
    found = find_new(X, read_options=as_it_is)
    dims = list(all_dimensions(found).sizes)
    is_series = is_frame(X) and getattr(X, "ndim", 2) == 1
    shared = None
    is_table = is_frame(X) or bool({"row", "column"} & set(dims))
    if is_table and len(dims) == 2 and not isinstance(X, xr.DataArray | xr.Dataset):
        # A table's "row" and "column" say how it lies, and not what it shares with the result.
        shared = dims[:1] if axis == 1 or is_series else dims[1:]
    new = open_new(found, labels, axis, shared_first=axis == 1, shared=shared)
    if len(new.labels.row_dims) > 1:
        raise InputTypeError(
            f"A CUR multiplies vectors and matrices, but beside the shared dimensions the operand "
            f"has {new.labels.row_dims}. Stack those into one."
        )
    match = labels.match(axis, new.labels.side(1), _NAME, ignore_numbering=True)
    refuse_flipped(match, _NAME)
    values = columns_of(new.matrix, match.positions)
    return values[0] if new.is_one_row or is_series else values.T


def _rows_like(result: Decomposition, index: pd.Index | None) -> np.ndarray | slice:
    """The result's rows in the order of `index`."""
    if result.labels is None or index is None:
        return slice(None)
    theirs = table_labels((1, len(index)), None, index).side(1)
    match = result.labels.match(0, theirs, _NAME, ignore_numbering=True)
    return match.inverse(theirs.size) if theirs.size == result.shape[0] else slice(None)


class CUR(BlockResult):
    """A ~ C @ U @ R. It comes from `decompose` or `load`, and never changes.

    With `center=True`, A ~ mean + (C - mean[columns]) @ U @ (R - mean); scales and weights are
    folded into U. Reconstructions and products are in A's units, and errors refer to the centred,
    scaled and weighted matrix.

    C and R hold A's own entries. Masked rows and columns are NaN in them, and so in the product.
    """

    __slots__ = ("_encoder",)
    __array_ufunc__ = None  # So that `ndarray @ cur` comes here.
    _result: Decomposition
    _encoder: Deferred[Encoder]

    def __init__(self, result: Decomposition) -> None:
        object.__setattr__(self, "_result", result)
        object.__setattr__(self, "_encoder", Deferred(encoder_of, result))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A CUR is immutable, so {name} cannot be set.")

    def __reduce__(self) -> tuple[Any, ...]:
        self._require_here()
        return CUR, (saving.with_values(self._result),)

    def __repr__(self) -> str:
        return cards.of_result(self._result).as_text()

    def _repr_html_(self) -> str:
        return cards.of_result(self._result).as_html()

    def _engine(
        self, client: Any = None, progress: bool | None = None
    ) -> contextlib.AbstractContextManager[Engine]:
        return engine_for(self._result.client or client, progress)

    @property
    def C(self) -> da.Array:
        """A[:, columns]."""
        return FactorArray.of(self._result.factors.C.to_dask("C"))

    @property
    def U(self) -> da.Array:
        """The core, in double precision, with any sampling weights folded in."""
        return self._result.factors.core.to_dask("U")

    @property
    def R(self) -> da.Array:
        """A[rows, :]."""
        return FactorArray.of(self._result.factors.R.to_dask("R"))

    @property
    def mean(self) -> np.ndarray:
        """(n,): what was subtracted from each column; zeros without `center=True`."""
        mean = self._result.transform.mean
        return frozen(np.zeros(self.shape[1]) if mean is None else mean)

    @property
    def shape(self) -> tuple[int, int]:
        return self._result.shape

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the approximation: A's, or float64 if A holds integers."""
        return inexact(self._result.factors.C.dtype)

    @property
    def rows(self) -> np.ndarray:
        """The numbers of R's rows."""
        return frozen(self._result.rows)

    @property
    def row_order(self) -> np.ndarray:
        """`rows` in the order of the greedy choice, most telling first; with axis=0, `columns`.

        Rows that were drawn at random stay sorted.
        """
        return frozen(self._result.row_order)

    @property
    def block_errors(self) -> np.ndarray | None:
        """Each block's estimated error, relative to the whole matrix: where the error lies.

        Their squares add up to that of `error_estimate`. None for a result saved without them.
        """
        errors = self._result.block_errors
        return None if errors is None else frozen(errors)

    @property
    def block_scores(self) -> np.ndarray:
        """R's block leverage scores, one for every block of A; they sum to R's rank."""
        return frozen(self._result.block_scores)

    @property
    def row_labels(self) -> pd.Index:
        """`rows`, by coordinate."""
        return self._result.labels_or_bare.index(0, self._result.rows)

    @property
    def error_estimate(self) -> float:
        """An estimate of |A - C U R| / |A| in the Frobenius norm; see `report.estimate_from`."""
        return self._result.estimate.value

    @property
    def error_interval(self) -> tuple[float, float]:
        """A 90% interval for the error."""
        return self._result.estimate.low, self._result.estimate.high

    @property
    def completion_error(self) -> float | None:
        """The relative error to expect of `complete` on new rows like A's.

        It is worked out when first asked for. None for a result saved without it. With `axis=0` it
        is also None if the blocks hold most of the rows.
        """
        return self._result.completion_error

    @property
    def report(self) -> Report:
        """What the run read and did."""
        return copy.deepcopy(replace(self._result.report, notes=self._result.notes))

    @property
    def plot(self) -> Plots:
        """`plot()` draws the scores; see also its `chunks`, `spectrum`, `error` and `row`."""
        return Plots(self._result)

    def error(
        self,
        A: Any,
        *,
        variable: Variable = None,
        sample_dims: SampleDims = None,
        client: Any = None,
        storage_options: Options = None,
        read_options: Options = None,
        progress: bool | None = None,
    ) -> float:
        """The exact relative Frobenius error, in one pass over A.

        Rows and columns are matched by label. Masked entries are left out, and gaps are filled as
        the run filled them.
        """
        result = self._result
        with self._engine(client, progress) as engine:
            found = open_original(result, A, variable, sample_dims, storage_options, read_options)
            return exact_error(found.reordered(result), found.matrix, engine)

    def reconstruct(self) -> da.Array | xr.DataArray | xr.Dataset:
        """C U R, lazily. If A had labels, it is a DataArray, or a Dataset of several variables."""
        result = self._result
        multiple = result.line_length
        matrix = products.reconstruction(result.in_units(), self.dtype, multiple=multiple)
        labels = result.labels
        return matrix if labels is None else labels.in_kind(labels.unflattened(matrix))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """The whole approximation, computed, if it fits in this process's memory."""
        if copy is False:
            raise InputError(
                "A CUR holds only factors, so it has no array to share without a copy."
            )
        size = math.prod(self.shape) * self.dtype.itemsize
        cure = "Use cur.reconstruct(), which is lazy."
        require_memory(2 * size, Engine().resources, "The whole approximation", cure)
        rows = _rows_like(self._result, labels_of_pandas_product())
        return np.asarray(self[rows, :].compute(scheduler=self._result.client), dtype)

    def __getitem__(self, key: Any) -> da.Array:
        """Entries of the approximation, lazily, from only the parts of C and R that they need."""
        keys = key if isinstance(key, tuple) else (key,)
        if any(each is Ellipsis for each in keys):
            at = [each is Ellipsis for each in keys].index(True)
            keys = (*keys[:at], *[slice(None)] * (3 - len(keys)), *keys[at + 1 :])
        if len(keys) > 2:
            raise OutOfRangeError(f"A matrix takes two indices, not {len(keys)}.")
        keys = (*keys, slice(None), slice(None))[:2]
        rows, columns = map(_positions, keys, self.shape)
        if all(np.ndim(each) > 0 for each in keys):
            raise OutOfRangeError("Only one index can be a list. Use cur[rows, :][:, columns].")
        picked = products.reconstruction(self._result.in_units(), self.dtype, rows, columns)
        dropped = (np.ndim(each) == 0 and not isinstance(each, slice) for each in keys)
        return picked[tuple(0 if drop else slice(None) for drop in dropped)]

    def __matmul__(self, X: Any) -> da.Array:
        """C (U (R X)), lazily, with X matched by label. Masked columns add nothing."""
        return self._apply(self._result.in_units(), operand(self._result, X, 1))

    def __rmatmul__(self, X: Any) -> da.Array:
        return self._apply(self._result.in_units().T, operand(self._result, X, 0)).T

    def _apply(self, factors: Factors, X: Any) -> da.Array:
        dtype = np.result_type(self.dtype, working_dtype(X.dtype))
        if X.ndim == 1:
            return products.apply(factors, X[:, None], dtype)[:, 0]
        return products.apply(factors, X, dtype)

    def complete(
        self,
        observed: Any,
        *,
        variable: Variable = None,
        sample_dims: SampleDims = None,
        na_values: NaValues = None,
        storage_options: Options = None,
        read_options: Options = None,
    ) -> Any:
        """Whole rows from their values in `columns`, lazily.

        It is a ridge fit to every row that the run read, whatever the core, and `completion_error`
        says what to expect. The given values come back as they are. A NaN among them is a reading
        that failed, and the row is fitted from the others; a row of NaN stays NaN.

        `observed` is any source that `decompose` takes, and is matched by label. Without labels it
        has one entry for each of `columns` in its last dimension, or is as wide as A with anything
        in the other columns. The order is that of `columns`, not of `block_order`.

        A pandas DataFrame or Series and a DataArray are answered in kind. Any other source gives a
        DataArray if A had labels, and else a Dask array. Several variables come back as a Dataset.
        """
        result = self._result

        def fill(readings: Values | da.Array, may_hold_codes: bool) -> da.Array:
            encoder = self._encoder.get()
            if may_hold_codes:
                readings = encoder.screened(readings, encoder.mixing.shape[1])
            predictor = Predictor.on_rows(encoder, known_rows(result), result.transform.mean)
            dtype = np.result_type(self.dtype, inexact(readings.dtype))
            return predictor.complete(readings, dtype, result.line_length)

        reading = reading_options(variable, sample_dims, na_values, storage_options, read_options)
        return filled_in_kind(observed, result, fill, reading)

    def _rank(self, k: Any) -> int:
        k = whole_number("k", k)
        most = min(self._result.factors.core_shape)
        if k > most:
            cure = f", or decompose with rank={k}" if k <= min(self.shape) else ""
            raise InputError(
                f"k is {k}, but {len(self.rows)} rows and {len(self.columns)} columns give rank "
                f"{most} at most. Lower k{cure}."
            )
        return k

    def truncate(self, k: int) -> "CUR":
        """The same C and R with a core of rank k, and an estimate of its own."""
        with self._engine() as engine:
            return CUR(products.truncated(self._result, self._rank(k), engine))

    def svd(self, k: int | None = None) -> tuple[da.Array, da.Array, da.Array]:
        """(u, s, vt) of the approximation, without reading A. Past its rank, all three are 0.

        These are not A's own singular vectors: on noisy data they lean towards the rows of R. For
        principal components or EOFs, use `pca`.
        """
        k = min(self._result.factors.core_shape) if k is None else self._rank(k)
        with self._engine() as engine:
            return products.svd(self._result, k, engine)

    def to_xarray(self) -> xr.Dataset:
        """C, U, R and the scores, with the chosen rows, columns and blocks named by coordinate."""
        return answers.to_dataset(self._result, self.C, self.U, self.R)

    def save(
        self,
        path: Any,
        *,
        overwrite: bool = False,
        client: Any = None,
        storage_options: Options = None,
        progress: bool | None = None,
    ) -> None:
        """Write a Zarr group that `load` and xarray open without the source."""
        with self._engine(client, progress) as engine:
            saving.save(self._result, Place.of(path, storage_options), overwrite, engine)


def _positions(key: Any, size: int) -> np.ndarray | None:
    if isinstance(key, slice):
        return None if key == slice(None) else np.arange(*key.indices(size))
    at = np.atleast_1d(np.asarray(key))
    if at.dtype.kind == "b" and at.shape == (size,) and np.ndim(key) == 1:
        return np.flatnonzero(at)
    if at.ndim != 1 or (at.size and at.dtype.kind not in "iu"):
        raise OutOfRangeError(f"Index with integers, slices or a mask of {size}, not {key!r}.")
    if ((at < -size) | (at >= size)).any():
        raise OutOfRangeError(
            f"Index {at[(at < -size) | (at >= size)][0]} is outside 0 to {size - 1}."
        )
    return at.astype(np.int64) % size
