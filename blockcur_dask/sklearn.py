"""Block CUR as a scikit-learn feature selector."""

import math
from dataclasses import asdict, replace
from typing import Any, Self

import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from blockcur_dask.api.cur import CUR
from blockcur_dask.api.functions import decompose, plan
from blockcur_dask.cur.blocks import MustReadBlocksError
from blockcur_dask.cur.new_rows import known_rows
from blockcur_dask.cur.result import Report
from blockcur_dask.errors import InputError, require
from blockcur_dask.execution.graph import Tiled, constant
from blockcur_dask.execution.sweep import columns_of
from blockcur_dask.execution.weights import aligned_weights
from blockcur_dask.learning.predictor import Encoder, Predictor
from blockcur_dask.legacy import with_encoder
from blockcur_dask.maths.arrays import inexact
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.labels import Labels, table_labels
from blockcur_dask.readers.blocking import DEFAULT_BLOCK_COUNT, BlockSize, blocked
from blockcur_dask.readers.containers.frames import is_frame
from blockcur_dask.readers.new_data import all_dimensions, conform, find_new, is_plain
from blockcur_dask.readers.recognition import find
from blockcur_dask.readers.side_values import group_codes, looked_up, side_values
from blockcur_dask.readers.source_array import Annotations, NaValues
from blockcur_dask.validation import whole_number

require("sklearn", "sklearn", "BlockCURSelector")

from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.feature_selection import SelectorMixin  # noqa: E402
from sklearn.utils import Tags, check_array, check_random_state  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["BlockCURSelector"]


class BlockCURSelector(SelectorMixin, BaseEstimator):
    """Keep the blocks of features from which the others are best reconstructed.

    Parameters
    ----------
    n_blocks
        Blocks to keep. By default as in `decompose`, but at most half of them.
    block_size
        A width, or every block's width. By default a Dask array's column chunks if it has
        several, and otherwise about 100 blocks.
    n_rows
        Samples to learn from; all of them, if there are fewer.
    rank, tol, selection, core, row_selection, row_pool
        As in `decompose`.
    center
        Subtract each feature's mean, so that features are kept for how they vary.
    scale, weights, groups, blocks, exclude_blocks, costs, max_cost, na_values
        As in `decompose`.
    mixing
        If given, `y` is the `target` of `decompose`, and this is the weight of X against it.
        Integers are classes if they take at most 20 values, which recur.
    random_state
        An integer is `decompose`'s seed.

    Attributes
    ----------
    support_, blocks_, rows_
        The mask of kept features; the numbers of the kept blocks, and of the samples in R.
    block_names_, cost_, block_scores_, error_estimate_, report_
        As in `CUR`.
    completion_error_
        The relative error to expect of `inverse_transform` on new samples.
    U_, R_, mean_
        The core, the chosen rows and the means that `center` subtracts (or
        zeros). They are in memory, so a fitted selector outlives its cluster.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 4)) @ rng.normal(size=(4, 60))
    >>> selector = BlockCURSelector(n_blocks=2, block_size=5, random_state=0).fit(X)
    >>> selector.transform(X).shape
    (200, 10)
    >>> np.allclose(selector.inverse_transform(selector.transform(X)), X)
    True
    """

    def __init__(
        self,
        n_blocks: int | None = None,
        *,
        block_size: BlockSize = None,
        n_rows: int | None = None,
        rank: int | None = None,
        tol: float | None = None,
        selection: str = "greedy",
        core: str = "ridge",
        row_selection: str | None = None,
        row_pool: int | None = None,
        center: bool = True,
        scale: bool | None = None,
        weights: Any = None,
        groups: Any = None,
        blocks: Any = None,
        exclude_blocks: Any = None,
        costs: Any = None,
        max_cost: float | None = None,
        mixing: float | None = None,
        na_values: NaValues = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.n_blocks = n_blocks
        self.block_size = block_size
        self.n_rows = n_rows
        self.rank = rank
        self.tol = tol
        self.selection = selection
        self.core = core
        self.row_selection = row_selection
        self.row_pool = row_pool
        self.center = center
        self.scale = scale
        self.weights = weights
        self.groups = groups
        self.blocks = blocks
        self.exclude_blocks = exclude_blocks
        self.costs = costs
        self.max_cost = max_cost
        self.mixing = mixing
        self.na_values = na_values
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose the blocks. `y` is ignored unless `mixing` is given."""
        source = X
        labels = _table_labels(X)
        chunks = math.prod(X.numblocks[1:]) if isinstance(X, da.Array) else None
        annotations = None
        if labels is None and not is_plain(X):
            found = find(X)
            matrix = blocked(found, None, 1)
            labels = matrix.labels
            annotations = found.annotations
            X = _values(X, matrix, np.arange(matrix.shape[1]))
            chunks = len(matrix.columns.chunk_sizes) if isinstance(X, da.Array) else None
        lazy = isinstance(X, da.Array)
        X = validate_data(
            self, X, skip_check_array=lazy, accept_sparse="csr", ensure_min_features=2
        )
        self._features = None if labels is None else _features(labels)
        source = source if lazy else X  # Only the source itself leads to its index.
        arguments = self._arguments(X.shape, chunks, labels, annotations)
        arguments |= self._target(y, labels or Labels.bare(X.shape), annotations)
        if self.n_blocks is None and self.tol is None and self.max_cost is None:
            planned = plan(source, **arguments)
            at_most_half = min(planned.n_blocks, planned.block_count // 2)
            arguments["n_blocks"] = max(at_most_half, len(planned.settings["blocks"]), 1)
        cur = _without_blocks(source, arguments)
        U, self.R_, self._rows = da.compute(cur.U, cur.R, known_rows(cur._result).to_dask("rows"))
        order = np.argsort(cur.columns)  # `transform` keeps the features in their own order.
        self.U_ = U[order]
        self._encoder = asdict(cur._encoder.get().in_order(order))
        self._takes_gaps = True
        self.mean_ = cur.mean.copy()
        self.completion_error_ = cur.completion_error
        self.support_ = np.isin(np.arange(X.shape[1]), cur.columns)
        self.blocks_ = cur.blocks.copy()
        self.block_names_ = cur.block_names
        self.cost_ = cur.cost
        self.rows_ = cur.rows.copy()
        self.block_scores_ = cur.block_scores.copy()
        self.error_estimate_ = cur.error_estimate
        self.report_ = cur.report
        return self

    def _arguments(
        self,
        shape: tuple[int, int],
        chunks: int | None,
        labels: Labels | None,
        annotations: Annotations | None,
    ) -> dict[str, Any]:
        """For `decompose`. `chunks` is how many X has across its features, if it has any."""
        arguments = {name: getattr(self, name) for name in BlockCURSelector().get_params()}
        if labels is not None and self.weights is not None:  # Validation has dropped X's labels.
            arguments["weights"] = aligned_weights(self.weights, labels)
        if labels is not None and self.groups is not None:
            codes, names = group_codes(self.groups, labels, 1, annotations)
            arguments["groups"] = pd.Categorical.from_codes(codes, pd.Index(names, object), True)
        del arguments["mixing"]
        seed = arguments.pop("random_state")
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31 - 1)
        arguments.update(seed=int(seed), axis=1)
        if self.n_rows is not None:
            arguments["n_rows"] = min(whole_number("n_rows", self.n_rows), shape[0])
        if self.block_size is None and self.groups is None and chunks == 1:
            arguments["block_size"] = math.ceil(shape[1] / DEFAULT_BLOCK_COUNT)
        if self.row_pool is not None:
            arguments["row_pool"] = min(whole_number("row_pool", self.row_pool), shape[0])
        return arguments

    def _target(self, y: Any, labels: Labels, annotations: Annotations | None) -> dict[str, Any]:
        """For `decompose`. As in scikit-learn, a Series or a frame goes by position."""
        if self.mixing is None:
            return {}
        if y is None:
            raise InputError(
                "With mixing, the selector requires y to be passed, but the target y is None. "
                "Call fit(X, y), or leave mixing out."
            )
        y = looked_up(y, labels, 0, "y", annotations) if isinstance(y, str) else y
        if isinstance(y, xr.DataArray) and y.dims == labels.row_dims:
            y = side_values(y, labels, 0, "y")
        is_categorical = isinstance(getattr(y, "dtype", None), pd.CategoricalDtype)
        y = np.asarray(y)
        if y.size == len(y) and is_categorical:
            y = pd.Categorical(y.ravel())
        return {"target": y, "mixing": self.mixing}

    def transform(self, X: Any) -> Any:
        """The kept features, matched by label. A Dask array or a large file stays lazy.

        As scikit-learn requires, a pandas or Polars frame with feature names must have the fit's,
        in their order.
        """
        check_is_fitted(self)
        if not is_plain(X) and not self._sklearn_checks(X):
            return self._kept(X)
        if not isinstance(X, da.Array):
            return super().transform(X)
        columns = self.get_support(indices=True)
        _check_width(X, self.n_features_in_, "transform")
        return X[:, columns]

    def inverse_transform(self, X: Any) -> Any:
        """All features, reconstructed from the kept ones; lazily for Dask.

        This is `CUR.complete`: the kept features come back as they are, and a NaN among them, or
        one of `na_values`, is fitted from the others.
        """
        check_is_fitted(self)
        if not is_plain(X):
            X = self._kept(X, from_transform=True)
        lazy = isinstance(X, da.Array)
        finite = "allow-nan" if self._takes_gaps else True
        X = X if lazy else check_array(X, accept_sparse="csr", ensure_all_finite=finite)
        _check_width(X, len(self.U_), "inverse_transform")
        new = conform(X, Labels.bare(X.shape), "X", na_values=self.na_values).matrix
        X = columns_of(new, np.arange(X.shape[1]))
        encoder = Encoder(**self._encoder)
        if new.may_hold_codes and self._takes_gaps:  # Else it does not know the readings' spread.
            X = encoder.screened(X, self._rows.shape[0])
        rows = Tiled.single(constant(self._rows), self._rows.shape, self._rows.dtype)
        rows = replace(rows, sparse=scipy.sparse.issparse(self._rows))
        mean = self.mean_ if self.mean_.any() else None
        predictor = Predictor.on_rows(encoder, rows, mean)
        whole = predictor.complete(X, inexact(X.dtype))
        return whole if lazy else whole.compute(scheduler="synchronous")

    def _sklearn_checks(self, X: Any) -> bool:
        """Whether X is a frame that scikit-learn's own rules for feature names cover."""
        if not is_frame(X) or hasattr(X, "npartitions") or not hasattr(X, "shape"):
            return False
        return hasattr(self, "feature_names_in_") or self._features is None

    def _labels(self) -> Labels:
        """The features' labels, as those of a matrix of one row."""
        features = self._features
        if features is None:
            names = getattr(self, "feature_names_in_", None)
            columns = None if names is None else pd.Index(names)
            return table_labels((1, self.n_features_in_), None, columns)
        sizes = {str(dim): size for dim, size in features.sizes.items()}
        rows = (str(features.dims[0]),)
        return Labels(sizes, rows, features.coords.to_dataset(), features.name, features.attrs)

    def _kept(self, X: Any, from_transform: bool = False) -> Any:
        """The kept features of any source, matched by label."""
        labels = self._labels()
        found = find_new(X, labels)
        if from_transform and not hasattr(self, "feature_names_in_"):
            # `set_output` gives these names where scikit-learn has none.
            made_up = pd.Index([f"x{j}" for j in range(self.n_features_in_)])
            last = list(all_dimensions(found).keys.values())[-1].labels
            if last is not None and last.isin(made_up).all():
                labels = table_labels((1, len(made_up)), None, made_up)
        kept = self.get_support(indices=True)
        rows = 0 if is_frame(X) else None
        new = conform(found, labels, "X", kept, sample_dims=rows, ignore_numbering=True)
        return _values(X, new.converted(), new.match.positions[kept])

    def __getstate__(self) -> dict[str, Any]:
        """With the report as a plain dict, so that a pickle names no internal class."""
        state = dict(super().__getstate__())
        if "report_" in state:
            state["report_"] = state["report_"].to_dict()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """What an earlier release did not yet have gets the value that keeps its behaviour."""
        state = BlockCURSelector(center=False).get_params() | state
        if isinstance(state.get("report_"), dict):
            state["report_"] = Report(**state["report_"])
        if "U_" in state and "_encoder" not in state:
            state = with_encoder(state)
        super().__setstate__(state)

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.support_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.required = self.mixing is not None
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _without_blocks(X: Any, arguments: dict[str, Any]) -> CUR:
    """A decomposition that leaves C unread wherever it can, as the selector does not keep C."""
    try:
        return decompose(X, lazy=True, **arguments)
    except MustReadBlocksError:
        return decompose(X, **arguments)


def _values(source: Any, matrix: Matrix, columns: np.ndarray) -> Any:
    """These columns. They are computed if scikit-learn would have made an array of the source."""
    values = columns_of(matrix, columns)
    if not isinstance(values, da.Array):
        return values
    return values.compute() if hasattr(type(source), "__array__") else values.rechunk({1: -1})


def _table_labels(X: Any) -> Labels | None:
    """Those of a frame that scikit-learn validates, and takes feature names from."""
    if not is_frame(X) or not hasattr(X, "shape") or not hasattr(X, "columns"):
        return None
    columns = X.columns if isinstance(X.columns, pd.Index) else pd.Index(X.columns)
    return table_labels((len(X), len(columns)), None, columns)


def _features(labels: Labels) -> xr.DataArray:
    """One row of zeros with the columns' labels, a form that pickles without classes of ours."""
    dims = (labels.row_dims[0], *labels.column_dims)
    zeros = np.zeros((1, *labels.shape_of(1)), bool)
    return xr.DataArray(zeros, labels.side(1).coords.coords, dims, labels.name, labels.attrs)


def _check_width(X: Any, width: int, method: str) -> None:
    if X.ndim != 2 or X.shape[1] != width:
        raise InputError(f"X has shape {X.shape}, but {method} takes rows of {width} features.")
