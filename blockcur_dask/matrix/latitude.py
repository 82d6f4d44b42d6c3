"""The latitude of a field's columns, for `weights="coslat"`."""

import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.errors import InputError
from blockcur_dask.matrix.label_codes import is_numbering
from blockcur_dask.matrix.labels import Labels

_NAMES = {
    "latitude": ("lat", "latitude", "lats", "nav_lat"),
    "longitude": ("lon", "longitude", "lons", "long", "nav_lon"),
}
_DIRECTIONS = {"latitude": ("north", "N"), "longitude": ("east", "E")}


def root_cosine(labels: Labels) -> np.ndarray:
    """(n,) the square root of the cosine of each column's latitude; NaN where it has none."""
    latitude = angle_coordinate(labels, "latitude")
    if latitude is None:
        raise InputError(
            f"weights='coslat' needs a latitude coordinate along the columns, {labels.column_dims}"
            ". Name it lat or latitude, or pass the weights themselves."
        )
    in_degrees = latitude.dtype.kind in "iuf" and "rad" not in str(latitude.attrs.get("units"))
    if not in_degrees or (abs(latitude) > 90.001).any():
        raise InputError(f"weights='coslat' needs {latitude.name!r} in degrees, from -90 to 90.")
    cosine = np.cos(np.deg2rad(latitude.values.astype(np.float64)))
    columns = labels.side(1)
    return columns.spread(columns.key(str(latitude.name)), np.sqrt(cosine.clip(0))).copy()


def cosine_is_area(labels: Labels) -> bool:
    """Whether cells' areas go as the cosine of latitude: on a grid that is even in both angles."""
    latitude = angle_coordinate(labels, "latitude")
    if latitude is None or not _is_even(latitude):
        return False
    longitude = angle_coordinate(labels, "longitude")
    return longitude is not None and _is_even(longitude) and longitude.dims != latitude.dims


def angle_coordinate(labels: Labels, angle: str) -> xr.DataArray | None:
    """The coordinate that is declared to be this angle by CF's attributes, or else is named so."""
    word, letter = _DIRECTIONS[angle]
    ends = (f"_{word}", f"_{letter}", letter)
    units = [start + end for start in ("degree", "degrees") for end in ends]

    def evidence(coord: xr.DataArray) -> tuple[bool, bool, bool]:
        return (
            coord.attrs.get("standard_name") == angle,
            coord.attrs.get("units") in units,
            str(coord.name).lower() in _NAMES[angle],
        )

    def rank(coord: xr.DataArray) -> tuple[bool, ...]:
        declared, has_units, _ = evidence(coord)
        counts = is_numbering(pd.Index(coord.values.ravel() - coord.values.min()))
        return declared, has_units, not counts, coord.ndim > 1

    coords = labels.coords_within(labels.column_dims).coords.values()
    found = [coord for coord in coords if coord.ndim and any(evidence(coord))]
    numeric = [coord for coord in found if coord.dtype.kind in "iuf"]
    return max(numeric, key=rank) if numeric else next(iter(found), None)


def _is_even(coord: xr.DataArray) -> bool:
    if coord.ndim != 1 or coord.dtype.kind not in "iuf":
        return False
    steps = np.diff(np.unwrap(coord.values.astype(np.float64), period=360))
    return bool(steps.all() and np.allclose(steps, steps[:1], rtol=0.01, atol=0))
