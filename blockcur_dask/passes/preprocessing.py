"""`center`, `scale` and `weights`: checking them, and turning them into a `Transform`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.errors import InputError, InputTypeError
from blockcur_dask.maths.arrays import EPS
from blockcur_dask.maths.transform import Transform
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.labels import Labels, label_text
from blockcur_dask.passes.summary import Summary
from blockcur_dask.validation import flag

_NORTH = ("degrees_north", "degree_north", "degrees_N", "degree_N", "degreesN", "degreeN")


@dataclass(frozen=True, eq=False)
class Preprocessing:
    center: bool
    scale: bool
    weights: np.ndarray | None
    """One for each of the user's columns, in the order of the matrix's summary."""
    weights_from: str | None
    """What the report says of them: "coslat" or "given"."""

    @classmethod
    def checked(cls, matrix: Matrix, center: Any, scale: Any, weights: Any) -> "Preprocessing":
        flags = flag("center", center), flag("scale", scale)
        if weights is None:
            return cls(*flags, None, None)
        aligned = _aligned(weights, matrix)
        if matrix.axis == 1:
            aligned = aligned[matrix.user_columns(np.arange(len(aligned)))]
        return cls(*flags, aligned, weights if isinstance(weights, str) else "given")

    @property
    def needs_moments(self) -> bool:
        return self.center or self.scale

    def record(self) -> dict[str, Any]:
        return {"center": self.center, "scale": self.scale, "weights": self.weights_from}

    def transform(self, summary: Summary | None, axis: int) -> Transform:
        """As scikit-learn's StandardScaler: the population deviation, and 1 for a constant."""
        mean, gain = None, self.weights
        if self.needs_moments:
            assert summary is not None
            mean = summary.mean if self.center else None
            deviation = summary.spread / np.sqrt(np.maximum(summary.count, 1))
            varies = deviation > 4 * EPS * np.abs(summary.table[1])
            if self.scale:
                gain = (1.0 if gain is None else gain) / np.where(varies, deviation, 1)
        return Transform(mean, gain, axis)


def _aligned(weights: Any, matrix: Matrix) -> np.ndarray:
    """(n,) weights in the order of the user's columns."""
    m, n = matrix.user_shape
    labels = matrix.labels or Labels({"row": m, "column": n}, ("row",))
    if isinstance(weights, str):
        if weights != "coslat":
            raise InputError(f"weights is {weights!r}; pass 'coslat', or a number for each column.")
        weights = _coslat(labels)
    if isinstance(weights, pd.Series):
        weights = _from_series(weights, labels)
    if isinstance(weights, xr.DataArray):
        weights = _by_label(weights, labels)
    given, grid = np.ma.filled(weights, -1), labels.shape_of(1)
    if given.dtype.kind not in "biuf":
        raise InputTypeError(f"weights must be real numbers, but their dtype is {given.dtype}.")
    sizes = zip(given.shape, grid, strict=False)
    if given.ndim == len(grid) > 1 and all(size in (1, whole) for size, whole in sizes):
        given = np.broadcast_to(given, grid).ravel()
    if given.shape != (n,):
        raise InputError(
            f"weights has shape {given.shape}, but the columns have shape {grid}. Give one weight "
            "for each column, or a DataArray over some of the columns' dimensions."
        )
    if len(wrong := np.flatnonzero(~np.isfinite(given) | (given < 0))):
        raise InputError(
            "weights must be finite and at least 0, but the one for "
            f"{labels.describe(1, wrong[0])} is not. Set it to 0 to leave that column out."
        )
    if not given.any():
        raise InputError("weights are all 0, so nothing is left to approximate.")
    return given.astype(np.float64)


def _coslat(labels: Labels) -> xr.DataArray:
    """The square root of the cosine of latitude, so that squared errors are weighted by area."""
    for name, coord in labels.coords_within(labels.column_dims).coords.items():
        named = str(name).lower() in ("lat", "latitude", "lats", "nav_lat")
        declared = coord.attrs.get("standard_name") == "latitude"
        if coord.ndim and (named or declared or coord.attrs.get("units") in _NORTH):
            in_degrees = coord.dtype.kind in "iuf" and "rad" not in str(coord.attrs.get("units"))
            if not in_degrees or not (abs(coord) <= 90.001).all():
                raise InputError(f"weights='coslat' needs {name!r} in degrees, from -90 to 90.")
            cosine = np.cos(np.deg2rad(coord.values.astype(np.float64)))
            return xr.DataArray(np.sqrt(cosine.clip(0)), dims=coord.dims)
    raise InputError(
        f"weights='coslat' needs a latitude coordinate along the columns, {labels.column_dims}. "
        "Name it lat or latitude, or pass the weights themselves."
    )


def _from_series(series: pd.Series, labels: Labels) -> xr.DataArray | np.ndarray:
    dims = labels.column_dims
    if len(dims) > 1:
        return series.to_xarray()
    ours = labels.coords.indexes.get(dims[0], pd.RangeIndex(labels.sizes[dims[0]]))
    return series.to_numpy()[_positions(ours, series.index, dims[0])]


def _by_label(weights: xr.DataArray, labels: Labels) -> np.ndarray:
    dims = labels.column_dims
    if others := [dim for dim in weights.dims if dim not in dims]:
        raise InputError(
            f"weights has the dimension {others[0]!r}, but may vary only along the columns, {dims}."
        )
    for dim in map(str, weights.dims):
        ours, theirs = labels.coords.indexes.get(dim), weights.indexes.get(dim)
        if ours is not None and theirs is not None:
            weights = weights.isel({dim: _positions(ours, theirs, dim)})
        elif weights.sizes[dim] != labels.sizes[dim]:
            raise InputError(
                f"weights has {weights.sizes[dim]} entries along {dim!r}, but the matrix has "
                f"{labels.sizes[dim]}. Give it the matrix's coordinates."
            )
    return weights.variable.set_dims({dim: labels.sizes[dim] for dim in dims}).values.ravel()


def _positions(ours: pd.Index, theirs: pd.Index, dim: str) -> np.ndarray:
    """Where each of the matrix's labels is among the weights'."""
    if ours.equals(theirs):
        return np.arange(len(ours))
    if not theirs.is_unique:
        raise InputError(f"The labels of weights repeat along {dim!r}. Give each column one.")
    if ours.dtype.kind == theirs.dtype.kind == "f" and ours.dtype != theirs.dtype:
        ours, theirs = ours.astype(np.float32), theirs.astype(np.float32)
    found = theirs.get_indexer(ours)
    if (found < 0).any():
        raise InputError(
            f"weights has no entry for {dim} {label_text(ours[np.argmin(found)])}. Give it the "
            "matrix's labels, or pass a plain array in the order of the columns."
        )
    return np.asarray(found)
