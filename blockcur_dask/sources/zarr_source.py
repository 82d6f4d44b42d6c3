"""The array that a Zarr location means, with the labels and packing that xarray would give it."""

import hashlib
from functools import partial
from typing import Any

import xarray as xr
import zarr

from blockcur_dask.errors import InputError, NotFoundError
from blockcur_dask.formats.label_store import unpack_labels
from blockcur_dask.formats.records import EXTRAS, our_record, read_small_arrays
from blockcur_dask.matrix.file_array import FileArray
from blockcur_dask.matrix.labels import coords_of
from blockcur_dask.sources.containers.annotated import open_anndata_zarr
from blockcur_dask.sources.files.variables import choose_variable, dataset_variable
from blockcur_dask.sources.packing import PACKING_KEYS, Packing
from blockcur_dask.sources.source_array import SourceArray
from blockcur_dask.sources.zarr_groups import is_group, open_dataset, open_group
from blockcur_dask.store.place import Place
from blockcur_dask.store.stored_array import (
    StoredArray,
    attributes,
    is_array,
    read_documents,
    without_remarks,
)

_XARRAY_KEYS = (*PACKING_KEYS, "_ARRAY_DIMENSIONS", "coordinates")


def find_in_zarr(
    place: Place, documents: dict[str, bytes], variable: str | None
) -> SourceArray | FileArray:
    if is_array(documents, place):
        if variable is not None:
            raise InputError(f"{place} is one array, so variable={variable!r} has no meaning.")
        return _array(place, documents, None)
    attrs = attributes(documents, place)
    if attrs.get("encoding-type") == "anndata":
        return open_anndata_zarr(open_group(place), variable)
    if "blockcur" in attrs and variable is None:
        raise InputError(
            f"{place} is a saved {attrs['blockcur'].get('kind')}, not a matrix. Open a result "
            "with bc.load or `blockcur info`."
        )
    inner = {} if variable is None else read_documents(place.child(variable))
    if variable is not None and inner and is_array(inner, place):
        return _array(place.child(variable), inner, None)
    dataset = open_dataset(place)
    if dataset is not None and dataset.data_vars:
        name = dataset_variable(dataset, variable, str(place))
    else:
        with place.guarded("list"), without_remarks():
            nodes = open_group(place).members(max_depth=None)
        shapes = {name: node.shape for name, node in nodes if isinstance(node, zarr.Array)}
        if not shapes and place.on_web:
            raise NotFoundError(
                f"The server shows no array in the group {place}, and may not list its files. "
                "Name the array with variable= (--variable), or consolidate the group's metadata."
            )
        name, dataset = choose_variable(shapes, variable, str(place)), None
    if not (inner := read_documents(place.child(name))):
        raise NotFoundError(f"{place} lists {name!r}, but it is not there. Restore the store.")
    return _array(place.child(name), inner, dataset)


def _array(place: Place, documents: dict[str, bytes], dataset: xr.Dataset | None) -> SourceArray:
    attrs = attributes(documents, place)
    record = our_record(attrs, "matrix", place) if "blockcur" in attrs else None
    array = StoredArray.open(place, documents, complete=record is not None)
    found = partial(SourceArray, array, origin=place, version=partial(_version, array))
    if record is not None:
        labels = _ingested_labels(place, record)
        return found(ingested=record, labels=labels, notes=tuple(record["notes"]))
    dims = attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
    if "_ARRAY_DIMENSIONS" in attrs and "zarr.json" not in documents:
        attrs = {"_FillValue": array.metadata.fill_value, **attrs}
    packing = Packing.of(attrs) if array.dtype.kind in "iuf" else None
    if not dims or None in dims or len(set(dims)) < len(dims):
        return found(packing=packing)
    parent, name = place.split() or (None, None)
    if dataset is None and parent is not None and is_group(parent):
        dataset = open_dataset(parent)
    labelled = dataset is not None and name in dataset.variables
    return found(
        packing=packing,
        dims=tuple(dims),
        coords=coords_of(dataset[name]) if dataset is not None and labelled else xr.Dataset(),
        name=name if labelled else None,
        attrs={key: value for key, value in attrs.items() if key not in _XARRAY_KEYS},
    )


def _ingested_labels(place: Place, record: dict[str, Any]) -> Any:
    if record["labels"] is None:
        return None
    dataset = read_small_arrays(place.child(f"{EXTRAS}/labels"), record["label_files"])
    return unpack_labels(dataset, record["labels"])


def _version(array: StoredArray) -> str | None:
    stats = array.place.stats(array.keys())
    if stats is None or not all(mark or size < 0 for size, mark in stats):
        return None
    about = repr((str(array.place), read_documents(array.place), stats))
    return hashlib.sha1(about.encode(), usedforsecurity=False).hexdigest()
