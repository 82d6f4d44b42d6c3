"""Principal components as a Zarr group or a NetCDF file that xarray opens, and back."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from blockcur_dask.components.model import (
    Loadings,
    Model,
    PCAReport,
    along,
    component_dim,
    free_names,
    labels_or_numbers,
    result_arrays,
)
from blockcur_dask.errors import BlockCURError, StorageError, require
from blockcur_dask.matrix.labels import Labels, coords_of
from blockcur_dask.storage.commit import check_file, output_path, writing, writing_file
from blockcur_dask.storage.guard import check_destination
from blockcur_dask.storage.label_store import pack_labels, safe_names, unpack_labels
from blockcur_dask.storage.origins import Origins
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.records import (
    COMPONENT_VARIABLES,
    UNCENTRED_MEANS,
    file_is,
    find_committed,
    group_files,
    new_record,
    our_record,
    read_small_arrays,
    top_folders,
)
from blockcur_dask.storage.stored_array import attributes, without_remarks

# Principal components as a Zarr group or a NetCDF file that xarray opens.
#
# docs/formats.md describes the layout, and `loading` reads it back.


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


# Principal components back from a Zarr group or a NetCDF file, with or without a record.


_SETTINGS_AS_ATTRIBUTES = ("source", "method", "n_components", "center", "scale", "missing", "seed")
"""What `PCA.to_xarray` has always written, and marks components that have no record."""


def saved_components(place: Place) -> Model | None:
    """The components at `place`; None if something else is there, or nothing."""
    if place.folder is not None and place.folder.is_file() and not place.zipped:
        return _from_netcdf(place.folder)
    if (found := find_committed(place)) is None:
        return None
    place, documents = found
    attrs = attributes(documents, place)
    if not are_components(attrs):
        return None
    if "blockcur" in attrs:
        record = our_record(attrs, "components", place)
        return _model(read_small_arrays(place, record["files"]), record, place)
    with place.guarded("read"), without_remarks():
        group = place.prefix or None
        dataset = xr.open_zarr(place.store, group=group, consolidated=False, chunks=None).load()
    return _model(dataset, None, place)


def are_components(attrs: Mapping[str, Any]) -> bool:
    """Whether a Zarr node with these attributes holds principal components."""
    if isinstance(record := attrs.get("blockcur"), dict):
        return record.get("kind") == "components"
    return all(name in attrs for name in _SETTINGS_AS_ATTRIBUTES)


def _from_netcdf(path: Path) -> Model | None:
    if path.suffix.lower() == ".nc":
        require("netCDF4", "netcdf", "Reading NetCDF")
    if not file_is("components", path):
        return None
    # Plain numbers in "hours" must stay numbers; real durations record their type.
    durations = xr.coders.CFTimedeltaCoder(decode_via_units=False)
    try:
        with without_remarks():
            options: dict[str, Any] = {"auto_complex": True, "decode_timedelta": durations}
            dataset = xr.load_dataset(path, engine="netcdf4", **options)
        text = dataset.attrs.get("blockcur")
        attrs = {"blockcur": text and json.loads(text)}
    except (OSError, RuntimeError, ValueError) as error:
        raise _damaged(path, error) from error
    return _model(dataset, text and our_record(attrs, "components", path), path)


def _damaged(where: object, why: object) -> StorageError:
    return StorageError(f"{where} is truncated or damaged ({why}). Restore it, or save it again.")


def _model(dataset: xr.Dataset, record: Mapping[str, Any] | None, where: object) -> Model:
    try:
        return _assembled(dataset, record)
    except BlockCURError:
        raise
    except (KeyError, ValueError, TypeError) as error:
        raise _damaged(where, repr(error)) from error


def _assembled(dataset: xr.Dataset, record: Mapping[str, Any] | None) -> Model:
    values = dataset["singular_values"].values
    components = dataset["components"].values.reshape(len(values), -1)
    scores = dataset["scores"].values.reshape(-1, len(values))
    mean = dataset[UNCENTRED_MEANS if UNCENTRED_MEANS in dataset.data_vars else "mean"]
    if record is None:
        labels = _visible_labels(dataset)
        record = _implied_record(dataset, scores, components)
    else:
        labels = record["labels"] and unpack_labels(dataset, record["labels"])
    return Model(
        row_side=scores,
        column_side=Loadings(components, mean.values.ravel(), dataset["gain"].values.ravel()),
        singular_values=values,
        squared_norm=record["squared_norm"],
        settled=dataset["settled"].values.astype(bool),
        shape=(len(scores), components.shape[1]),
        dtype=np.dtype(record["dtype"]),
        labels=labels,
        report=PCAReport.from_dict(record["report"]),
        # The matrix may have been moved since.
        origins=Origins(tuple(record["origins"]), complete=False),
    )


def _visible_labels(dataset: xr.Dataset) -> Labels | None:
    """The labels of components that have no record, from their dimensions and coordinates."""
    *row_dims, dim = map(str, dataset["scores"].dims)
    dims = (*row_dims, *map(str, dataset["components"].dims[1:]))
    both_sides = xr.DataArray(0).expand_dims({name: dataset.sizes[name] for name in dims})
    coords = coords_of(both_sides.assign_coords(dataset.drop_dims(dim).coords))
    if dims == ("row", "column") and not coords.coords:
        return None
    sizes = {name: dataset.sizes[name] for name in dims}
    return Labels(sizes, tuple(row_dims), coords, None, dict(dataset["mean"].attrs))


def _implied_record(
    dataset: xr.Dataset, scores: np.ndarray, components: np.ndarray
) -> dict[str, Any]:
    """The record of components that have none, as far as their attributes tell it."""
    attrs = dataset.attrs
    settings = {
        "n_components": len(components),
        "passes": int(attrs["passes"]) if "passes" in attrs else None,
        "missing": attrs["missing"],
        "seed": int(attrs["seed"]),
        "center": attrs["center"] == "True",
        "scale": attrs["scale"] == "True",
        "weights": attrs.get("weights"),
        "variable": attrs.get("variable"),
    }
    if not settings["center"]:
        settings["lacks_means"] = True  # Its `mean` is what was subtracted, which is 0.
    report = PCAReport(
        source=attrs["source"],
        method=attrs["method"],
        passes=0,
        index=None,
        sampled_rows=(),
        sampled_columns=(),
        chunks_read=0,
        bytes_read=0,
        share_read=0.0,
        masked_rows=int(np.isnan(scores[:, 0]).sum()),
        masked_columns=int(np.isnan(components[0]).sum()),
        seconds={},
        settings=settings,
        notes=tuple(attrs.get("notes", "").splitlines()),
    )
    first = float(dataset["singular_values"][0])
    return {
        "dtype": components.dtype.name,
        "squared_norm": first**2 / float(dataset["explained_variance_ratio"][0]),
        "report": report.to_dict(),
        "origins": (),
    }
