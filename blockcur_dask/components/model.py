"""Finished principal components, in the user's order of columns, and the account of their run.

Old pickles name the classes of this module by its path.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import xarray as xr

from blockcur_dask.errors import InputError
from blockcur_dask.learning.results import RunReport
from blockcur_dask.maths.arrays import inexact, spans
from blockcur_dask.maths.preprocessing import Moments, Preprocessing
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.labels import Labels, storable
from blockcur_dask.readers.source_array import Annotations
from blockcur_dask.storage.origins import Origins
from blockcur_dask.storage.records import COMPONENT_VARIABLES

PICKLE_FORMAT = 1
UNKNOWN_ORIGINS = Origins(complete=False)


@dataclass(frozen=True)
class PCAReport(RunReport):
    """What a run of `pca` read and did."""

    method: str
    """'exact', 'passes' (block Krylov iteration) or 'first look'."""
    passes: int
    """How many passes were read. Those over a copy in memory do not count."""
    sampled_rows: tuple[int, ...]
    sampled_columns: tuple[int, ...]
    reason: str = ""
    """Why that method ran. It is empty in a result of version 0.1.0."""


@dataclass(frozen=True, eq=False)
class Loadings:
    """All that is known of each column. A masked column has NaN in `components` and `mean`."""

    components: np.ndarray
    """(k, n), with orthonormal rows."""
    mean: np.ndarray
    """(n,) the columns' means, which fill gaps even if nothing is centred."""
    gain: np.ndarray
    """(n,) what each column is multiplied by."""

    @classmethod
    def of(
        cls, right: np.ndarray, moments: Moments, preprocessing: Preprocessing, A: Matrix
    ) -> "Loadings":
        """From (n, k) right singular vectors in the matrix's own order of columns."""
        order = A.columns.order
        back = slice(None) if order is None else np.argsort(order)
        components = np.array(right[back].conj().T, inexact(A.dtype), order="C")
        components[:, moments.count[back] == 0] = np.nan
        mean = moments.mean_or_nan
        return cls(components, mean[back], preprocessing.gain(moments)[back])

    def fix_signs(self) -> np.ndarray:
        """Make each component's largest entry positive. Returns the factors for the scores."""
        signs = phases(self.components)
        np.divide(self.components, signs[:, None], out=self.components)
        return signs


RowSide = np.ndarray | Callable[[], np.ndarray]
ColumnSide = Loadings | Callable[[], Loadings]


@dataclass(eq=False)
class Model:
    """A first look may leave one side as a function, which reads the matrix when it is needed."""

    row_side: RowSide
    column_side: ColumnSide
    singular_values: np.ndarray
    squared_norm: float
    settled: np.ndarray
    shape: tuple[int, int]
    dtype: np.dtype
    labels: Labels | None
    report: PCAReport
    origins: Origins = UNKNOWN_ORIGINS
    """Where the matrix lay, which saving never replaces."""
    annotations: Annotations | None = None
    """Gives the table that the source keeps about its rows. It is neither pickled nor saved."""

    @classmethod
    def of(
        cls,
        A: Matrix,
        scores: RowSide,
        loadings: ColumnSide,
        values: np.ndarray,
        squared_norm: float,
        settled: np.ndarray,
        report: PCAReport,
    ) -> "Model":
        """The result of a run on A."""
        return cls(
            row_side=scores,
            column_side=loadings,
            singular_values=values,
            squared_norm=squared_norm,
            settled=settled,
            shape=A.shape,
            dtype=A.dtype,
            labels=A.labels,
            report=report,
            origins=A.provenance.origins(),
        )

    def state(self) -> dict[str, Any]:
        """All of it, with no class of ours, for a pickle. A first look is finished first."""
        return {
            "format": PICKLE_FORMAT,
            "scores": self.scores,
            "loadings": dict(vars(self.loadings)),
            "singular_values": self.singular_values,
            "squared_norm": self.squared_norm,
            "settled": self.settled,
            "shape": self.shape,
            "dtype": self.dtype,
            "labels": self.labels
            and {f.name: getattr(self.labels, f.name) for f in fields(Labels)},
            "report": self.report.to_dict(),
            "origins": self.origins.addresses,
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Model":
        if state["format"] > PICKLE_FORMAT:
            raise InputError("This PCA was pickled by a later release. Upgrade blockcur_dask.")
        return cls(
            row_side=state["scores"],
            column_side=Loadings(**state["loadings"]),
            singular_values=state["singular_values"],
            squared_norm=state["squared_norm"],
            settled=state["settled"],
            shape=state["shape"],
            dtype=state["dtype"],
            labels=state["labels"] and Labels(**state["labels"]),
            report=PCAReport(**state["report"]),
            origins=Origins(state.get("origins", ()), complete=False),
        )

    @property
    def scores(self) -> np.ndarray:
        """(m, k), with NaN in masked rows."""
        if callable(self.row_side):
            self.row_side = self.row_side()
        return self.row_side

    @property
    def loadings(self) -> Loadings:
        if callable(self.column_side):
            self.column_side = self.column_side()
        return self.column_side

    @property
    def offset(self) -> np.ndarray:
        """(n,) what was subtracted from each column."""
        return self.loadings.mean * bool(self.report.settings["center"])

    @property
    def explained_variance(self) -> np.ndarray:
        return self.singular_values**2 / max(1, self.shape[0] - self.report.masked_rows - 1)

    @property
    def explained_variance_ratio(self) -> np.ndarray:
        return self.singular_values**2 / self.squared_norm


def phases(components: np.ndarray) -> np.ndarray:
    """(k,) the sign of each row's largest entry; of the first, where rounding decides."""
    found = np.ones(len(components), components.dtype)
    for i, row in enumerate(components):
        sizes = np.nan_to_num(np.abs(row))
        found[i] = np.sign(row[np.argmax(sizes >= sizes.max() * (1 - 1e-6))]) if sizes.any() else 1
    return found


def scores_of(left: np.ndarray, factors: np.ndarray, live: np.ndarray, A: Matrix) -> np.ndarray:
    """left * factors in the result's precision, with NaN in masked rows."""
    scores = np.empty(left.shape, inexact(A.dtype))
    for span in spans(len(left), 1 << 16):
        scores[span] = left[span] * factors
    scores[~live] = np.nan
    return scores


# Components in the user's own dimensions.


def labels_or_numbers(model: Model) -> Labels:
    return model.labels or Labels.bare(model.shape)


def component_dim(labels: Labels) -> str:
    """'component', unless the data has something of that name."""
    name = "component"
    while name in labels.sizes or name in labels.coords.coords:
        name += "_"
    return name


def along(
    labels: Labels, axis: int, values: Any, name: str, dim: str | None = None
) -> xr.DataArray:
    """Values for each row (m, k) or each column (k, n), unflattened. Without `dim`, just (n,)."""
    dims = labels.dims_of(axis)
    shape = labels.shape_of(axis)
    coords = labels.coords_within(dims).coords
    # The constructor would copy coordinates of text one string at a time.
    if dim is None:
        return xr.DataArray(values.reshape(shape), dims=dims, name=name).assign_coords(coords)
    k = values.shape[1 - axis]
    dims = (dim, *dims) if axis else (*dims, dim)
    shape = (k, *shape) if axis else (*shape, k)
    array = xr.DataArray(values.reshape(shape), dims=dims, name=name).assign_coords(coords)
    return array.assign_coords({dim: np.arange(1, k + 1)})


def to_dataset(model: Model) -> xr.Dataset:
    """Everything, in a form that NetCDF and Zarr both take."""
    labels = labels_or_numbers(model)
    names = free_names(labels, COMPONENT_VARIABLES)
    source = storable(xr.Dataset(coords=labels.coords.coords))
    present = {*source.dims, *source.coords}
    source = source.rename({old: new for old, new in names.items() if old in present})
    return result_arrays(model, names).assign_coords(source.coords)


def free_names(labels: Labels, taken: Collection[str]) -> dict[str, str]:
    """A name for each dimension and coordinate: its own, unless that is `taken`."""
    names = [*labels.sizes, *map(str, labels.coords.coords)]
    return {name: f"source_{name}" if name in taken else name for name in names}


def result_arrays(model: Model, names: Mapping[str, str]) -> xr.Dataset:
    """The result without the source's coordinates, along its dimensions under these `names`."""
    labels = labels_or_numbers(model)
    report = model.report
    dim = component_dim(labels)
    loadings = model.loadings
    arrays = [
        along(labels, 1, loadings.components, "components", dim),
        along(labels, 0, model.scores, "scores", dim),
        along(labels, 1, model.offset, "mean").assign_attrs(units_of(labels)),
        along(labels, 1, loadings.gain, "gain"),
    ]
    variables = {str(array.name): array.variable for array in arrays}
    variables |= {name: xr.Variable(dim, getattr(model, name)) for name in COMPONENT_VARIABLES[4:]}
    for variable in variables.values():
        variable.dims = tuple(names.get(str(name), name) for name in variable.dims)
    settings = {key: str(value) for key, value in report.settings.items() if value is not None}
    attrs = {"source": report.source, "method": report.method, **settings}
    if report.notes:
        attrs["notes"] = "\n".join(report.notes)
    numbers = {dim: np.arange(1, len(model.settled) + 1)}
    return xr.Dataset(variables, numbers, attrs)


def units_of(labels: Labels) -> dict[str, Any]:
    return {"units": labels.attrs["units"]} if "units" in labels.attrs else {}
