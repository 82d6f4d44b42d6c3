"""Components in the user's own dimensions."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr

from blockcur_dask.components.model import Model
from blockcur_dask.matrix.labels import Labels, storable
from blockcur_dask.storage.records.kinds import COMPONENT_VARIABLES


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
