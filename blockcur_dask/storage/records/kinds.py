"""The kinds of output that we write, and which of them an existing store or file is."""

import csv
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

import xarray as xr

from blockcur_dask.storage.place import Place
from blockcur_dask.storage.records.parts import ROOT, node_files, top_folders
from blockcur_dask.storage.stored_array import without_remarks

Kind = Literal["matrix", "index", "result", "components", "design", "scores", "picture"]

DESCRIPTIONS: dict[Kind, str] = {
    "matrix": "an ingested matrix",
    "index": "an index",
    "result": "a saved result",
    "components": "a set of principal components",
    "design": "a saved design",
    "scores": "a table of scores",
    "picture": "a plot",
}
COMPONENT_VARIABLES = (
    "components",
    "scores",
    "mean",
    "gain",
    "singular_values",
    "explained_variance",
    "explained_variance_ratio",
    "settled",
)
"""The arrays of stored principal components. The last four have one value a component."""
UNCENTRED_MEANS = "column_mean"
"""One more, for components that were not centred: the means, which fill gaps all the same."""
_UNREADABLE = (OSError, ValueError, KeyError, TypeError)


def store_is(kind: Kind, place: Place, documents: Mapping[str, bytes]) -> bool:
    """Whether the store at `place`, whose metadata is `documents`, is one of ours of this kind."""
    try:
        if kind == "components":
            return _holds_only_components(place)
        return bool(json.loads(documents[ROOT])["attributes"]["blockcur"]["kind"] == kind)
    except _UNREADABLE:
        return False


def file_is(kind: Kind, path: Path) -> bool:
    """Whether the file at `path` is one of ours of this kind."""
    try:
        if kind == "components":
            with xr.open_dataset(path, engine="netcdf4", decode_times=False) as dataset:
                return _are_components(dataset)
        if kind == "scores":
            return _has_score_columns(path)
        return kind == "picture" and _names_matplotlib(path)
    except (*_UNREADABLE, csv.Error):
        return False


def _holds_only_components(place: Place) -> bool:
    """Whether the store holds principal components, and no array that the user added."""
    with without_remarks():
        dataset = xr.open_zarr(
            place.store, group=place.prefix or None, consolidated=False, decode_times=False
        )
    # A folder with a leading dot holds an interrupted replacement.
    members = {name for name in top_folders(node_files(place.listing())) if name[0] != "."}
    return _are_components(dataset) and members <= set(dataset.variables)


def _are_components(dataset: xr.Dataset) -> bool:
    """Their arrays identify them, as those of version 0.1.0 and of `to_xarray` have no record."""
    return set(dataset.data_vars) - {UNCENTRED_MEANS} == set(COMPONENT_VARIABLES)


def _has_score_columns(path: Path) -> bool:
    """Whether the header is some labels, and then PC1, PC2 and so on."""
    with path.open(newline="", encoding="utf-8") as file:
        header = next(csv.reader(file), [])
    scores = header[header.index("PC1", 1) :]
    return scores == [f"PC{i + 1}" for i in range(len(scores))]


def _names_matplotlib(path: Path) -> bool:
    """Matplotlib signs a PNG or SVG file near its start, and a PDF file near its end."""
    span = 1 << 16
    ends = Place(path.parent).get_many([(path.name, (0, span)), (path.name, span)])
    return any(b"Matplotlib" in (end or b"") for end in ends)
