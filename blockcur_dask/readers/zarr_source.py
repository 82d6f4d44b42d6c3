"""The array that a Zarr location means, with the labels and packing that xarray would give it."""

import hashlib
import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
import zarr

from blockcur_dask.errors import InputError, NotFoundError
from blockcur_dask.matrix.labels import Labels, coords_of
from blockcur_dask.matrix.provenance import Provenance
from blockcur_dask.matrix.size_limits import check_size
from blockcur_dask.readers.files.variables import (
    choose_variable,
    dataset_variable,
    taken,
    with_identifiers,
)
from blockcur_dask.readers.packing import Packing, with_zarr_2_fill, without_packing
from blockcur_dask.readers.source_array import SourceArray
from blockcur_dask.readers.zarr_groups import is_group, open_dataset, open_group
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.records.label_store import unpack_labels
from blockcur_dask.storage.records.records import EXTRAS, extras_of, our_record, read_small_arrays
from blockcur_dask.storage.stored_array import (
    StoredArray,
    attributes,
    is_array,
    read_documents,
    without_remarks,
)

_STRUCTURE = ("_ARRAY_DIMENSIONS", "coordinates")
"""Attributes that become dimensions and coordinates."""


def find_in_zarr(place: Place, documents: dict[str, bytes], variable: str | None) -> SourceArray:
    if is_array(documents, place):
        if variable is not None:
            raise InputError(f"{place} is one array, so variable={variable!r} has no meaning.")
        return _array(place, documents, None)
    attrs = attributes(documents, place)
    if "blockcur" in attrs and variable is None:
        raise InputError(
            f"{place} is a saved {attrs['blockcur'].get('kind')}, not a matrix. Open a result "
            "with bc.load or `blockcur info`."
        )
    inner = {} if variable is None else read_documents(place.child(variable))
    if variable is not None and inner and is_array(inner, place):
        return _member(place, variable, inner, None)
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
        name = choose_variable(shapes, variable, str(place))
        dataset = None
    if not (inner := read_documents(place.child(name))):
        raise NotFoundError(f"{place} lists {name!r}, but it is not there. Restore the store.")
    return _member(place, name, inner, dataset)


def _member(
    group: Place, name: str, documents: dict[str, bytes], dataset: xr.Dataset | None
) -> SourceArray:
    found = _array(group.child(name), documents, dataset)
    return replace(found, notes=(taken(name), *found.notes))


def unlabelled_array(place: Place, documents: dict[str, bytes]) -> SourceArray:
    """The array whose metadata is `documents`, with its packing. Nothing more is read."""
    attrs = attributes(documents, place)
    extras = extras_of(our_record(attrs, "matrix", place), place) if "blockcur" in attrs else ""
    array = StoredArray.open(place, documents, complete="blockcur" in attrs)
    if "_ARRAY_DIMENSIONS" in attrs and "zarr.json" not in documents:
        attrs = with_zarr_2_fill(attrs, array.metadata.fill_value)
    packing = Packing.of(attrs, array.dtype)
    provenance = Provenance(
        place, extras=extras, decoding=packing, version=partial(_version, array)
    )
    return SourceArray(array, provenance=provenance)


def _array(place: Place, documents: dict[str, bytes], dataset: xr.Dataset | None) -> SourceArray:
    found = unlabelled_array(place, documents)
    attrs = attributes(documents, place)
    if (record := attrs.get("blockcur")) is not None:
        labels = _ingested_labels(place, record)
        _check_unresized(place, found.data.shape, record, labels)
        notes = tuple(record["notes"])
        found = found.with_provenance(decoding=None)
        positions = _user_positions(place, record)
        return replace(found, ingested=record, labels=labels, notes=notes, user_positions=positions)
    check_size(found.data.shape, found.data.chunks)
    dims = attrs.get("_ARRAY_DIMENSIONS") or getattr(found.data.metadata, "dimension_names", None)
    if not dims or None in dims or len(set(dims)) < len(dims):
        return found
    parent, name = place.split() or (None, None)
    if dataset is None and parent is not None and is_group(parent):
        dataset = open_dataset(parent)
    labelled = dataset is not None and name in dataset.variables
    array = with_identifiers(dataset, name) if dataset is not None and labelled else None
    return replace(
        found,
        dims=tuple(dims),
        coords=xr.Dataset() if array is None else coords_of(array),
        name=name if labelled else None,
        attrs={k: v for k, v in without_packing(attrs).items() if k not in _STRUCTURE},
    )


def _ingested_labels(place: Place, record: dict[str, Any]) -> Labels | None:
    if record["labels"] is None:
        return None
    dataset = read_small_arrays(
        place.child(f"{extras_of(record, place)}/labels"), record["label_files"]
    )
    return unpack_labels(dataset, record["labels"])


def _user_positions(place: Place, record: dict[str, Any]) -> np.ndarray | None:
    if "order_files" not in record:
        return None
    return read_small_arrays(place.child(f"{EXTRAS}/order"), record["order_files"])["order"].values


def _check_unresized(
    place: Place, shape: tuple[int, ...], record: dict[str, Any], labels: Labels | None
) -> None:
    """Zarr can append to a store of ours, but not to its labels or its list of blocks."""
    axis = record["axis"]
    widths = record["block_widths"]
    cut = 1 if axis else len(shape) - 1
    now = (math.prod(shape[:cut]), math.prod(shape[cut:]))
    if labels is not None and now != (labels.size_of(0), labels.size_of(1)):
        what = f"its labels are for {labels.size_of(0)} x {labels.size_of(1)}"
    elif isinstance(widths, list) and sum(widths) != now[axis]:
        what = f"its blocks cover {sum(widths)} {'columns' if axis else 'rows'}"
    else:
        return
    raise InputError(
        f"{place} was resized after it was ingested: it is {now[0]} x {now[1]}, but {what}. Ingest "
        "all the data again and add rows with append=True, or "
        "pass dask.array.from_zarr(path) to take it without them."
    )


def _version(array: StoredArray) -> str | None:
    stats = array.place.stats(array.keys())
    if not all(mark or size < 0 for size, mark in stats):
        return None
    about = repr((str(array.place), read_documents(array.place), stats))
    return hashlib.sha1(about.encode(), usedforsecurity=False).hexdigest()
