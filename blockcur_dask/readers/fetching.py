"""The first step of opening: what lies at a path or URL, with the metadata that it likely needs."""

import glob
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import zarr
from zarr.abc.store import Store
from zarr.storage import StorePath

from blockcur_dask.errors import InputError, NotFoundError
from blockcur_dask.readers.zarr_groups import find_source
from blockcur_dask.storage.download import download
from blockcur_dask.storage.place import Place, is_url, local_path


@dataclass(frozen=True)
class ZarrNode:
    """A Zarr array or group. `place` answers reads of the metadata around it from memory."""

    place: Place
    documents: dict[str, bytes]
    """Its own metadata files, by name."""


@dataclass(frozen=True)
class LocalFiles:
    """One or more files on disk."""

    paths: list[Path]


@dataclass(frozen=True)
class LocalFolder:
    """A folder on disk that is not Zarr."""

    path: Path


@dataclass(frozen=True)
class Download:
    """A remote file, and what its local copy is."""

    url: Place
    copy: "Location"


Location = ZarrNode | LocalFiles | LocalFolder | Download


def fetch_metadata(source: Any, storage_options: Mapping[str, Any] | None) -> Any:
    """The `Location` that a path, a URL, a store or a list of paths names.

    Any other source, such as an array, has nothing to fetch and is returned as it is.
    """
    if _is_paths(source):
        return _listed_files(source)
    if isinstance(source, zarr.Array | zarr.Group):
        source = source.store_path
    if isinstance(source, str | os.PathLike | Store | StorePath | Place):
        return _locate(Place.of(source, storage_options))
    return source


def _is_paths(source: Any) -> bool:
    listed = isinstance(source, list | tuple) and len(source) > 0
    return listed and all(isinstance(each, str | os.PathLike) for each in source)


def _listed_files(names: Sequence["str | os.PathLike[str]"]) -> Location:
    paths = [path for name in names for path in _expand(name)]
    if len(paths) == 1 and (Place(paths[0]).zipped or (paths[0] / "zarr.json").exists()):
        return _locate(Place.of(paths[0]))
    return LocalFiles(paths)


def _locate(place: Place) -> Location:
    if isinstance(place.base, Path) and not (place.prefix or place.is_zip):
        paths = _expand(place.base)
        if len(paths) > 1 or not (paths[0].is_dir() or Place(paths[0]).zipped):
            return LocalFiles(paths)
        place = Place(paths[0])
    url = place.base if isinstance(place.base, str) and not place.prefix else ""
    node = None if "?" in url else find_source(place)
    if node is not None:
        return ZarrNode(*node)
    if url:
        return Download(place, _locate(Place.of(download(place))))
    if place.folder is not None and place.folder.is_dir():
        return LocalFolder(place.folder)
    raise NotFoundError(f"There is no Zarr array or group at {place}. Name one, or a file.")


def _expand(pattern: "str | os.PathLike[str]") -> list[Path]:
    """The paths that a name or a glob pattern means, with part 2 before part 10."""
    if is_url(os.fspath(pattern)):
        raise InputError("Several sources must be local files. Download them first.")
    path = local_path(pattern)
    paths = [path] if path.exists() else [Path(match) for match in glob.glob(str(path))]
    if not paths and os.path.isfile(bed := f"{path}.bed"):
        return [Path(bed)]  # PLINK's users name the three files by their common stem.
    if not paths:
        raise NotFoundError(f"Nothing exists at {path}. Check the path.")
    return sorted(paths, key=_natural_order)


def _natural_order(path: Path) -> list[Any]:
    return [int(word) if word.isdigit() else word for word in re.split(r"(\d+)", str(path))]
