"""Components in the user's own dimensions, and new data matched to them by label."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.components.model import Model
from blockcur_dask.errors import InputError
from blockcur_dask.matrix.labels import Labels, label_text

_VARIABLES = (
    "components",
    "scores",
    "mean",
    "gain",
    "singular_values",
    "explained_variance",
    "explained_variance_ratio",
    "settled",
)


def labels_or_numbers(model: Model) -> Labels:
    return model.labels or Labels({"row": model.shape[0], "column": model.shape[1]}, ("row",))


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
    dims, shape = labels.dims_of(axis), labels.shape_of(axis)
    coords = labels.coords_within(dims).coords
    if dim is None:
        return xr.DataArray(values.reshape(shape), coords, dims, name)
    k = values.shape[1 - axis]
    dims, shape = ((dim, *dims), (k, *shape)) if axis else ((*dims, dim), (*shape, k))
    array = xr.DataArray(values.reshape(shape), coords, dims, name)
    return array.assign_coords({dim: np.arange(1, k + 1)})


def to_dataset(model: Model) -> xr.Dataset:
    """Everything, in a form that NetCDF and Zarr both take."""
    labels, report = labels_or_numbers(model), model.report
    dim, loadings = component_dim(labels), model.loadings
    arrays = [
        along(labels, 1, loadings.components, "components", dim),
        along(labels, 0, model.scores, "scores", dim),
        along(labels, 1, model.offset, "mean").assign_attrs(units_of(labels)),
        along(labels, 1, loadings.gain, "gain"),
    ]
    variables = {str(array.name): array.variable for array in arrays}
    variables |= {name: xr.Variable(dim, getattr(model, name)) for name in _VARIABLES[4:]}
    source = xr.Dataset(coords=labels.coords.coords)
    # Neither format stores a MultiIndex, but both store its levels.
    stacked = [name for name in labels.sizes if isinstance(source.indexes.get(name), pd.MultiIndex)]
    source = source.reset_index(stacked) if stacked else source
    source = source.assign_coords({n: _storable(source[n]) for n in source.coords})
    taken = {
        name: f"source_{name}" for name in (*labels.sizes, *source.coords) if name in variables
    }
    for variable in variables.values():
        variable.dims = tuple(taken.get(name, name) for name in variable.dims)
    source = source.rename({old: new for old, new in taken.items() if old in source.coords})
    settings = {key: str(value) for key, value in report.settings.items() if value is not None}
    attrs = {"source": report.source, "method": report.method, **settings}
    attrs |= {"notes": "\n".join(report.notes)} if report.notes else {}
    numbers = {dim: np.arange(1, len(model.settled) + 1)}
    return xr.Dataset(variables, source.coords, attrs).assign_coords(numbers)


def units_of(labels: Labels) -> dict[str, Any]:
    return {"units": labels.attrs["units"]} if "units" in labels.attrs else {}


def _storable(coord: xr.DataArray) -> xr.Variable:
    """Dates with a zone in UTC, and other labels that only pandas knows as text."""
    attrs = {key: value for key, value in coord.attrs.items() if key != "bounds"}
    if isinstance(coord.dtype, pd.DatetimeTZDtype):
        return xr.Variable(coord.dims, coord.to_index().tz_convert(None), attrs)
    values = np.asarray(coord.values)
    if values.dtype == object and values.size and not hasattr(values.flat[0], "calendar"):
        values = np.array([str(each) for each in values.flat], object).reshape(values.shape)
    return xr.Variable(coord.dims, values, attrs)


def matching_columns(model: Model, theirs: Labels | None, width: int) -> np.ndarray:
    """For each column of new data, which of the model's it is: by label where both have labels."""
    ours, n = model.labels, model.shape[1]
    if width != n:
        raise InputError(
            f"The new rows have {width:,} columns, but the components have {n:,}. Give them the "
            "columns that the components were found from."
        )
    if ours is None or theirs is None:
        return np.arange(n)
    dims, their_dims = ours.column_dims, theirs.column_dims
    places = np.arange(n).reshape(ours.shape_of(1))
    if set(dims) == set(their_dims):
        places, dims = places.transpose([dims.index(dim) for dim in their_dims]), their_dims
    elif 1 in (len(dims), len(their_dims)) and len(dims) != len(their_dims):
        return np.arange(n)
    if places.shape != theirs.shape_of(1):
        raise InputError(
            f"The new rows have the shape {theirs.shape_of(1)}, but the components have "
            f"{places.shape}. Put them on the same grid."
        )
    for axis, (dim, their_dim) in enumerate(zip(dims, their_dims, strict=True)):
        indexes = ours.coords.indexes.get(dim), theirs.coords.indexes.get(their_dim)
        places = places if any(i is None for i in indexes) else places.take(_at(*indexes), axis)
    return places.ravel()


def _at(ours: Any, theirs: Any) -> np.ndarray:
    if ours.dtype.kind == theirs.dtype.kind == "f" and ours.dtype != theirs.dtype:
        ours, theirs = ours.astype(np.float32), theirs.astype(np.float32)
    if ours.equals(theirs):
        return np.arange(len(ours))
    if not (ours.is_unique and theirs.is_unique):
        raise InputError("Column labels repeat, so the new rows must have them in the same order.")
    if ((found := ours.get_indexer(theirs)) < 0).any():
        raise InputError(
            f"The new rows have the column label {label_text(theirs[np.argmin(found)])}, which the "
            "components lack. Give them the same labels, or pass a plain array."
        )
    return np.asarray(found)
