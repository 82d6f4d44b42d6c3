"""`pca`, and the `PCA` that it returns."""

import math
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.components import saving
from blockcur_dask.components.analysis import Analysis, components_of, index_finder
from blockcur_dask.components.first_look import first_look
from blockcur_dask.components.model import (
    Model,
    PCAReport,
    along,
    component_dim,
    labels_or_numbers,
    to_dataset,
    units_of,
)
from blockcur_dask.components.projecting import given_scores, projected, rows_of_scores
from blockcur_dask.display import cards
from blockcur_dask.display.plots import PCAPlots
from blockcur_dask.errors import InputError
from blockcur_dask.execution.blas import single_threaded
from blockcur_dask.execution.engine import engine_for
from blockcur_dask.execution.weights import checked_preprocessing
from blockcur_dask.readers.blocking import Options, SampleDims, blocked
from blockcur_dask.readers.containers.frames import is_frame
from blockcur_dask.readers.new_data import is_plain
from blockcur_dask.readers.recognition import find, recorded_variable
from blockcur_dask.readers.source_array import NaValues, Variable, with_gaps
from blockcur_dask.validation import checked_keywords, checked_seed, flag, one_of, whole_number

if TYPE_CHECKING:
    from distributed import Client


@checked_keywords
def pca(
    A: Any,
    n_components: int,
    center: bool = True,
    scale: bool | None = None,
    weights: Any = None,
    passes: int | None = None,
    *,
    missing: Literal["raise", "mean"] = "raise",
    na_values: NaValues = None,
    variable: Variable = None,
    sample_dims: SampleDims = None,
    seed: int | np.random.Generator | None = None,
    index: Any = None,
    trust_index: bool = False,
    client: "Client | None" = None,
    storage_options: Options = None,
    read_options: Options = None,
    progress: bool | None = None,
) -> "PCA":
    """The leading principal components (EOFs) of A, in at most four reads of it.

    Parameters
    ----------
    A
        Any source that `decompose` takes, in any chunks. Rows are samples and columns features.
    n_components
        How many components to return.
    center, scale
        Subtract each column's mean; divide each by its population standard deviation. Variables
        in different units are refused if `scale` and `weights` are left out.
    weights
        A factor for each column, from any source, matched by label; or "coslat", the square root of
        the cosine of latitude.
    passes
        None solves A exactly if one side is short, and otherwise iterates until the components
        have settled. A number is the most passes of that iteration, and 0 gives a first look from
        a sample. A small matrix is read once and solved exactly.
    missing
        What to do with scattered NaN. Rows and columns that are all NaN are masked either way.
    index
        None takes sampled rows from A's index if it has one, False declines; or its location.
        One that is stale is passed over.
    na_values, variable, sample_dims, seed, trust_index, client, storage_options, read_options
        As for `decompose`, and so is `progress`.

    Examples
    --------
    >>> import numpy as np, blockcur_dask as bc
    >>> rng = np.random.default_rng(0)
    >>> A = 280 + rng.normal(size=(300, 3)) @ rng.normal(size=(3, 50))
    >>> found = bc.pca(A, 3)
    >>> found.scores.shape, found.components.shape
    ((300, 3), (3, 50))
    >>> np.allclose(found.mean + found.scores @ found.components, A)
    True
    """
    passes = None if passes is None else whole_number("passes", passes, least=0)
    settings: dict[str, Any] = {
        "n_components": whole_number("n_components", n_components),
        "passes": passes,
        "missing": one_of("missing", missing, ("raise", "mean")),
        "seed": checked_seed(seed),
    }
    with engine_for(client, progress) as engine, single_threaded():
        found = with_gaps(find(A, variable, storage_options, read_options), na_values)
        matrix = blocked(found, None, 1, sample_dims)
        m, n = matrix.shape
        k = whole_number("n_components", n_components, min(m, n), "rows" if m < n else "columns")
        steps = checked_preprocessing(matrix, center, scale, weights)
        settings |= {**steps.record(), "variable": recorded_variable(variable)}
        settings["na_values"] = matrix.recorded_na_values
        trust_index = flag("trust_index", trust_index)
        finder = index_finder(matrix, index, storage_options, passes == 0, trust_index)
        run = Analysis(matrix, finder, k, steps, settings, engine)
        model = first_look(run) if passes == 0 else components_of(run, passes)
    model.annotations = found.annotations
    return PCA(model)


class PCA:
    """Principal components of an m x n matrix, in scikit-learn's shapes and scaling.

    Arrays are NumPy's for a plain matrix, and DataArrays for one with labels, whose components are
    numbered from 1. Fields of several variables are Datasets. Masked rows and columns are NaN. Each
    component's entry of largest magnitude is positive.
    """

    __module__ = "blockcur_dask"  # The path that a pickle names.

    def __init__(self, model: Model) -> None:
        self._model = model

    def __getstate__(self) -> dict[str, Any]:
        return self._model.state()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Version 0.1.0 pickled the model itself.
        self._model = state["_model"] if "_model" in state else Model.from_state(state)

    def _along(self, axis: int, values: np.ndarray, name: str) -> Any:
        if (labels := self._model.labels) is None:
            return values
        dim = component_dim(labels) if values.ndim > 1 else None
        return along(labels, axis, values, name, dim)

    @property
    def components(self) -> Any:
        """(k, n): orthonormal directions of the centred, scaled and weighted matrix."""
        components = self._along(1, self._model.loadings.components, "components")
        labels = self._model.labels
        return components if labels is None else labels.in_kind(components, with_attrs=False)

    @property
    def scores(self) -> Any:
        """(m, k): each row's coordinates along the components; fitted, where it has gaps."""
        return self._along(0, self._model.scores, "scores")

    @property
    def mean(self) -> Any:
        """(n,): what was subtracted from each column; 0 with `center=False`."""
        mean = self._along(1, self._model.offset, "mean")
        labels = self._model.labels
        return mean if labels is None else labels.in_kind(mean.assign_attrs(units_of(labels)))

    @property
    def singular_values(self) -> np.ndarray:
        """(k,): the norm of each component's scores, with any gaps filled with means."""
        return self._model.singular_values

    @property
    def explained_variance(self) -> np.ndarray:
        """(k,): the squared singular values over one less than the number of rows."""
        return self._model.explained_variance

    @property
    def explained_variance_ratio(self) -> np.ndarray:
        """(k,): each component's share of the total variance."""
        return self._model.explained_variance_ratio

    @property
    def settled(self) -> np.ndarray:
        """(k,): True where a component is exact, or estimated to correlate 0.995 with that."""
        return self._model.settled

    @property
    def report(self) -> PCAReport:
        """What the run read and did."""
        return self._model.report

    @property
    def plot(self) -> PCAPlots:
        """Figures: `variance()`, `component(number)` and `scores(number, against, color=)`."""
        return PCAPlots(self._model)

    def transform(
        self,
        X: Any,
        *,
        missing: Literal["raise", "mean", "fit"] | None = None,
        na_values: NaValues = None,
        variable: Variable = None,
        sample_dims: SampleDims = None,
        client: "Client | None" = None,
        storage_options: Options = None,
        read_options: Options = None,
        progress: bool | None = None,
    ) -> Any:
        """The scores of new rows, from any source, in one pass. Columns are matched by label.

        A row with scattered NaN gets the scores that fit its observed entries, by least squares;
        NaN if those do not determine them. Where the analysed matrix had no gaps, such rows are
        read twice, unless `missing` is "fit". "raise" refuses them, and "mean" gives the scores of
        the row with the columns' means in its gaps, which are smaller. `na_values` are by default
        those of the analysis.
        """
        if missing is not None:
            one_of("missing", missing, ("raise", "mean", "fit"))
        model = self._model
        scores: Any
        with engine_for(client, progress) as engine:
            scores, new = projected(
                model,
                X,
                missing,
                engine,
                variable=variable,
                sample_dims=sample_dims,
                na_values=na_values,
                storage_options=storage_options,
                read_options=read_options,
            )
        if new.has_names:
            scores = along(new.labels, 0, scores, "scores", component_dim(labels_or_numbers(model)))
        return scores[0] if new.is_one_row else scores

    def inverse_transform(
        self,
        scores: Any,
        *,
        variable: Variable = None,
        storage_options: Options = None,
        read_options: Options = None,
    ) -> Any:
        """Rows in the matrix's own units, from scores for all components or some of them.

        Scores may come from any source. Labels such as 2 or "PC2" say which component they belong
        to; without labels they are the first few. The result is a Dask array inside if it is
        large, or if the scores are.
        """
        if is_plain(scores):
            return self._rows_of(scores)
        labels = labels_or_numbers(self._model)
        reading = {"storage_options": storage_options, "read_options": read_options}
        values, new = given_scores(self._model, scores, variable=variable, **reading)
        rows = new.rows()
        whole = self._rows_of(values.reshape((*rows.shape, values.shape[1])))
        is_polars = is_frame(scores) and not hasattr(scores, "index")
        if not new.has_names or isinstance(scores, pd.Series) or is_polars:
            return whole
        return labels.in_kind(labels.with_rows(whole, rows))

    def _rows_of(self, scores: Any) -> Any:
        """(..., *the columns' shape) from plain scores (..., at most k)."""
        model = self._model
        k = len(model.settled)
        scores = scores if hasattr(scores, "dask") else np.asarray(scores)
        if scores.dtype.kind not in "iufc" or not scores.ndim or not 0 < scores.shape[-1] <= k:
            raise InputError(
                f"scores must be numbers with at most {k} along the last axis, one for each "
                f"component, but they are {scores.dtype} of shape {scores.shape}."
            )
        shape = scores.shape[:-1]
        grid = labels_or_numbers(model).shape_of(1)
        flat = scores.reshape((math.prod(shape), scores.shape[-1]))
        rows = rows_of_scores(model, flat, math.prod(grid[1:]))
        return rows.reshape((*shape, *grid))

    def to_xarray(self) -> xr.Dataset:
        """All of the result as one Dataset, ready for `to_netcdf` or `to_zarr`."""
        return to_dataset(self._model)

    def save(self, path: Any, *, overwrite: bool = False, storage_options: Options = None) -> None:
        """Write a Zarr group, or for a path ending in .nc a NetCDF file. `load` and xarray open it.

        A first look is finished first, which may read the matrix.
        """
        saving.save(self._model, path, overwrite, storage_options, self._model.origins)

    def __repr__(self) -> str:
        return cards.of_components(self._model).as_text()

    def _repr_html_(self) -> str:
        return cards.of_components(self._model).as_html()
