"""Principal components as a Zarr group or a NetCDF file that xarray opens.

docs/formats.md describes the layout, and `loading` reads it back.
"""

import json
import os
import re
from pathlib import Path
from typing import Any

import xarray as xr

from blockcur_dask.components.labelling import (
    along,
    component_dim,
    free_names,
    labels_or_numbers,
    result_arrays,
)
from blockcur_dask.components.model import Model
from blockcur_dask.errors import StorageError, require
from blockcur_dask.matrix.labels import Labels
from blockcur_dask.storage.origins import Origins
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.records.commit import check_destination, writing
from blockcur_dask.storage.records.kinds import COMPONENT_VARIABLES, UNCENTRED_MEANS
from blockcur_dask.storage.records.label_store import pack_labels, safe_names
from blockcur_dask.storage.records.parts import top_folders
from blockcur_dask.storage.records.records import group_files, new_record
from blockcur_dask.storage.records.single_file import check_file, output_path, writing_file

_NETCDF_NAME = re.compile(r"\w[^/\x00-\x1f\x7f]{0,99}(?<! )")
_ZARR_NAME = re.compile(r"(?!\.|__|zarr\.json$)[^/\\\x00-\x1f]{1,100}")


def names_netcdf(path: Any) -> bool:
    return isinstance(path, str | os.PathLike) and os.fspath(path).lower().endswith(".nc")


def checked_destination(path: Any, overwrite: bool, storage_options: Any = None) -> Place:
    """Where `save` would write; an error, before any work is done, if it cannot."""
    if not names_netcdf(path):
        return check_destination(Place.of(path, storage_options), overwrite)
    require("netCDF4", "netcdf", "Writing NetCDF")
    check_file(file := output_path(os.fspath(path)), overwrite)
    return Place(file)


def save(model: Model, path: Any, overwrite: bool, storage_options: Any, source: Origins) -> None:
    """Write a NetCDF file if `path` ends in .nc, and else a Zarr store. `source` is kept safe."""
    place = checked_destination(path, overwrite, storage_options)
    if names_netcdf(path):
        assert place.folder is not None
        with writing_file(place.folder, overwrite, source, "components") as unfinished:
            _write_netcdf(model, unfinished, place)
        return
    dataset, record = _stored(model, _ZARR_NAME)
    with place.guarded("write"):
        files = group_files(dataset, [], record)
    with writing(place, overwrite, top_folders(files), source, "components") as store:
        store.finish(files, [])


def _write_netcdf(model: Model, path: Path, shown: Place) -> None:
    dataset, record = _stored(model, _NETCDF_NAME)
    # A NetCDF attribute cannot nest, so the record is text.
    dataset.attrs["blockcur"] = json.dumps(record["blockcur"], allow_nan=False)
    try:
        dataset.to_netcdf(path, engine="netcdf4", auto_complex=True)
    except RuntimeError as error:  # The NetCDF library does not pass on the system's reason.
        raise StorageError(
            f"Could not write {shown} ({error}). The disk may be full: free some space, and run "
            "again."
        ) from error


def _stored(model: Model, legal: re.Pattern[str]) -> tuple[xr.Dataset, dict[str, Any]]:
    """The arrays under names that match `legal`, and the record."""
    labels = labels_or_numbers(model)
    names = _legal_names(labels, legal)
    dataset = result_arrays(model, names)
    if " since " in str(dataset["mean"].attrs.get("units")):
        del dataset["mean"].attrs["units"]  # xarray would read the numbers back as dates.
    if not model.report.settings["center"]:
        means = along(labels, 1, model.loadings.mean, UNCENTRED_MEANS)
        dataset[UNCENTRED_MEANS] = (dataset["mean"].dims, means.values)
    coords, packed = pack_labels(labels, names=names)
    for name, stored in names.items():
        if stored in coords and not legal.fullmatch(name):
            coords[stored].attrs.setdefault("long_name", name)
    record = new_record(
        "components",
        dtype=model.dtype.name,
        squared_norm=model.squared_norm,
        report=model.report.to_dict(),
        labels=model.labels and packed,
        origins=model.origins.addresses,
    )
    return dataset.assign_coords(coords.coords), record


def _legal_names(labels: Labels, legal: re.Pattern[str]) -> dict[str, str]:
    """A name for each dimension and coordinate: its own, wherever the format can hold that."""
    ours = {*COMPONENT_VARIABLES, UNCENTRED_MEANS, component_dim(labels)}
    names = free_names(labels, ours)
    kept = {name: stored for name, stored in names.items() if legal.fullmatch(stored)}
    others = [name for name in names if name not in kept]
    return kept | safe_names(others, ours | set(kept.values()))
