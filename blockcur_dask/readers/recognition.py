"""The second step of opening: which array a location or an object holds, with its labels."""

import glob
import json
import operator
import os
import re
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import Store
from zarr.storage import StorePath

from blockcur_dask.errors import InputError, InputTypeError, NotFoundError
from blockcur_dask.matrix.axes import compact
from blockcur_dask.matrix.interfaces import Provenance
from blockcur_dask.matrix.labels import JOINED_ATTRS, VARIABLE, Labels, coords_of
from blockcur_dask.matrix.reading import working_dtype
from blockcur_dask.readers.containers.annotated import (
    annotation_reader,
    from_anndata,
    is_anndata,
    is_anndata_object,
    open_anndata_zarr,
)
from blockcur_dask.readers.containers.frames import is_frame, open_frame
from blockcur_dask.readers.containers.parquet import is_parquet, live_files, parquet_parts
from blockcur_dask.readers.containers.single_cell import open_tenx_folder, tenx_files
from blockcur_dask.readers.delimited.options import Expected
from blockcur_dask.readers.files import dataset_variable, taken, with_identifiers
from blockcur_dask.readers.objects import from_file_array, from_object
from blockcur_dask.readers.opening import open_files
from blockcur_dask.readers.source_array import FileArray, SourceArray, Variable, lazy_values
from blockcur_dask.readers.zarr_source import find_in_zarr, find_source, store_root
from blockcur_dask.storage.folder import change_mark
from blockcur_dask.storage.origins import Origins
from blockcur_dask.storage.place import Place, download, is_url, local_path
from blockcur_dask.storage.stored_array import StoredArray, is_array

# The first step of opening: what lies at a path or URL, with the metadata that it likely needs.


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


# Several variables on one grid as one array, whose last dimension tells them apart.


_KEPT_ATTRS = ("units", "long_name", "standard_name")


def joined(parts: Mapping[str, SourceArray]) -> SourceArray:
    """The variables side by side. A chunk holds all of them, and so does any block."""
    fields = {name: _field(name, part) for name, part in parts.items()}
    first_name, first = next(iter(fields.items()))
    for name, field in fields.items():
        fields[name] = _on_grid(first_name, first, name, field)
    attrs = {
        name: {key: str(part.attrs[key]) for key in _KEPT_ATTRS if key in part.attrs}
        for name, part in parts.items()
    }
    names = xr.Variable(VARIABLE, np.array(list(parts), object), {JOINED_ATTRS: json.dumps(attrs)})
    # Such a coordinate as the height of one variable says nothing of them all.
    unshared = [
        key
        for key, coord in first.coords.items()
        if not all(
            coord.variable.equals(each.coords.variables.get(key)) for each in fields.values()
        )
    ]
    coords = first.coords.to_dataset().drop_vars(set(unshared) - set(first.dims))
    notes = [note for name, part in parts.items() for note in part.notes if note != taken(name)]
    return SourceArray(
        _stacked([field.data for field in fields.values()]),
        dims=(*map(str, first.dims), VARIABLE),
        coords=coords.assign_coords({VARIABLE: names}),
        natural_blocks=parts[first_name].natural_blocks,
        notes=(f"The matrix joins {', '.join(map(repr, parts))}.", *dict.fromkeys(notes)),
        provenance=_provenance(parts),
    )


def labelled_array(found: SourceArray, values: Any) -> xr.DataArray:
    """`values`, which are those of `found`, in its own dimensions and with its labels."""
    if found.labels is not None:
        return found.labels.unflattened(values)
    numbered = [f"dim_{i}" for i in range(values.ndim)]
    dims = found.dims or (("row", "column") if values.ndim == 2 else numbered)
    array = xr.DataArray(values, found.coords.coords, dims, attrs=dict(found.attrs))
    array.name = found.name
    return array


def _field(name: str, part: SourceArray) -> xr.DataArray:
    values = part.data if type(part.data) is np.ndarray else lazy_values(part)
    working_dtype(values.dtype)
    field = labelled_array(part, values)
    if VARIABLE in (*field.dims, *field.coords):
        raise InputError(
            f"{name!r} has a dimension or coordinate named {VARIABLE!r}, which is where several "
            "variables are joined. Rename it."
        )
    return field


def _on_grid(first_name: str, first: xr.DataArray, name: str, field: xr.DataArray) -> xr.DataArray:
    """`field` in the order of `first`. Dimensions of other names may be staggered."""
    if dict(first.sizes) != dict(field.sizes):
        raise InputError(
            f"{first_name!r} and {name!r} are on different grids: their dimensions are "
            f"{dict(first.sizes)} and {dict(field.sizes)}. Put them on one grid first, as xarray's "
            "interp_like does, or take one at a time."
        )
    # One dimension at a time, as the whole may have more entries than memory has room for.
    for dim in map(str, first.indexes.keys() & field.indexes.keys() & set(first.dims)):
        ours, theirs = (Labels({dim: a.sizes[dim]}, (), coords_of(a[dim])) for a in (first, field))
        field = field.isel({dim: compact(ours.match(1, theirs.side(1), repr(name)).positions)})
    return field.transpose(*first.dims)


def _stacked(arrays: list[Any]) -> Any:
    if not any(isinstance(array, da.Array) for array in arrays):
        return _stack(*arrays)
    chunks = next(array.chunks for array in arrays if isinstance(array, da.Array))
    arrays = [da.asarray(array).rechunk(chunks) for array in arrays]
    meta = np.empty((0,) * (len(chunks) + 1), np.result_type(*(each.dtype for each in arrays)))
    chunks = (*chunks, (len(arrays),))
    return da.map_blocks(_stack, *arrays, new_axis=len(chunks) - 1, chunks=chunks, meta=meta)


def _stack(*arrays: np.ndarray) -> np.ndarray:
    return np.stack(arrays, axis=-1)


def _provenance(parts: Mapping[str, SourceArray]) -> Provenance:
    """Variables of one file or store have their index beside it, under their joined names."""
    first = next(iter(parts.values())).provenance
    places = []
    members = []
    for name, part in parts.items():
        place = part.provenance.place
        member = str(part.provenance.member or name)
        if place is not None and isinstance(part.data, StoredArray):
            place, path = store_root(place)
            member = "/".join(path)
        places.append(place)
        members.append(member)
    in_one_place = len(set(map(str, places))) == 1 and all(members)
    return replace(
        first,
        place=places[0] if in_one_place else None,
        member="+".join(members),
        decoding=None,
        version=partial(_version, [part.provenance for part in parts.values()]),
        find_origins=lambda: reduce(operator.or_, (part.all_origins() for part in parts.values())),
    )


def _version(provenances: list[Provenance]) -> str | None:
    versions = [provenance.version() for provenance in provenances]
    return None if None in versions else repr(versions)


# The second step of opening: which array a location or an object holds, with its labels.


def find(
    source: Any,
    variable: Variable = None,
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    expected: Labels | None = None,
) -> SourceArray:
    """The array that `source` holds or names, with its labels and where it came from.

    If it is to match a matrix, that one's labels are `expected`: they show a table's reader which
    line is the header, and which columns are data.
    """
    _check_arguments(variable, read_options)
    if isinstance(source, SourceArray):
        return source
    fetched = fetch_metadata(source, storage_options)
    if isinstance(variable, str | None):
        found = recognise(fetched, variable, read_options, expected)
    else:
        found = joined(
            {name: recognise(fetched, name, read_options, expected) for name in variable}
        )
    if found.annotations is not None or found.ingested is not None:
        return found
    return replace(found, annotations=annotation_reader(source, storage_options))


def recorded_variable(variable: Variable) -> str | list[str] | None:
    """The argument as a report holds it."""
    return variable if isinstance(variable, str | None) else list(variable)


def _check_arguments(variable: Any, read_options: Any) -> None:
    """Refuse arguments of the wrong type, before anything is fetched."""
    are_names = isinstance(variable, list | tuple) and all(isinstance(v, str) for v in variable)
    if not (are_names or isinstance(variable, str | None)):
        raise InputTypeError(
            "variable must be the name of one array, as text, or a list of names, but it is "
            f"{reprlib.repr(variable)}."
        )
    if are_names and not 0 < len(variable) == len(set(variable)):
        raise InputError(f"variable is {variable!r}. Name at least one array, and each once.")
    if not isinstance(read_options, Mapping | None):
        raise InputTypeError(
            f"read_options must be a dict, such as {{'header': True}}, but it is "
            f"{reprlib.repr(read_options)}."
        )


def recognise(
    source: Any,
    variable: str | None,
    read_options: Mapping[str, Any] | None,
    expected: Labels | None,
) -> SourceArray:
    """The array in what `fetch_metadata` returned: a `Location`, or an object of the user's."""
    if isinstance(source, Location):
        return _at_location(source, variable, read_options, expected)
    if variable is None and is_frame(source):
        return from_file_array(open_frame(source, read_options, Expected.like(expected)))
    if read_options:
        raise InputError("read_options apply to delimited text and other tables. Leave them out.")
    if isinstance(source, xr.Dataset):
        name = dataset_variable(source, variable, "the Dataset")
        key = next(key for key in source if str(key) == name)
        found = from_object(with_identifiers(source, key))
        return replace(found, notes=(taken(name), *found.notes))
    if is_anndata_object(source):
        loaded, place = from_anndata(source, variable)
        found = from_file_array(loaded)
        return found if place is None else found.with_origins(Origins.at(place))
    if variable is not None:
        raise InputError(
            f"variable={variable!r} picks an array from a group, a file, a Dataset or an AnnData, "
            f"but this is a {type(source).__name__}. Leave it out."
        )
    return from_object(source)


def _at_location(
    location: Location,
    variable: str | None,
    read_options: Mapping[str, Any] | None,
    expected: Labels | None,
) -> SourceArray:
    if isinstance(location, Download):
        found = _at_location(location.copy, variable, read_options, expected)
        return found.with_provenance(place=location.url, find_origins=None)
    if isinstance(location, ZarrNode):
        if read_options:
            raise InputError(f"read_options apply to delimited text, but {location.place} is Zarr.")
        return _in_zarr(location.place, location.documents, variable)
    if isinstance(location, LocalFolder):
        return _in_folder(location.path, variable, read_options, Expected.like(expected))
    return _in_files(location.paths, variable, read_options, Expected.like(expected))


def _in_folder(
    folder: Path, variable: str | None, read_options: Mapping[str, Any] | None, expected: Expected
) -> SourceArray:
    """The matrix of a folder that is not Zarr: 10x counts, or a Parquet table."""
    if files := tenx_files(folder):
        if read_options:
            raise InputError(f"read_options apply to tables, but {folder} is a 10x folder.")
        return _located(open_tenx_folder(files, variable), folder, files, variable, None)
    if files := parquet_parts(folder):
        loaded = open_files([str(path) for path in files], variable, read_options, expected)
        # The index of a lone part lies beside that file.
        origin = files[0] if len(files) == 1 else folder
        return _located(loaded, origin, files, variable, read_options)
    inside = sorted(each.name for each in folder.iterdir())
    listed = f" It holds {', '.join(inside[:5])}{', ...' * (len(inside) > 5)}." if inside else ""
    raise NotFoundError(
        f"There is no Zarr array or group at {folder}, nor a 10x matrix.mtx or Parquet file. "
        f"Name one, or a file.{listed}"
    )


def _in_zarr(place: Place, documents: dict[str, bytes], variable: str | None) -> SourceArray:
    if is_array(documents, place) or not is_anndata(place, documents):
        return find_in_zarr(place, documents, variable)
    found = from_file_array(open_anndata_zarr(place, variable))
    origin = found.data.place if isinstance(found.data, StoredArray) else None
    return found.with_provenance(place=origin).with_origins(Origins.at(place))


def _in_files(
    paths: list[Path],
    variable: str | None,
    read_options: Mapping[str, Any] | None,
    expected: Expected,
) -> SourceArray:
    if len(paths) > 1 and is_parquet(paths[-1]):
        paths = live_files(paths)
    loaded = open_files([str(path) for path in paths], variable, read_options, expected)
    return _located(loaded, paths[0], paths, variable, read_options)


def _located(
    loaded: FileArray,
    origin: Path,
    paths: Sequence[Path],
    variable: str | None,
    read_options: Mapping[str, Any] | None,
) -> SourceArray:
    """What was read from `paths`, with a version that changes whenever one of them does."""
    paths = list(dict.fromkeys([*paths, *map(Path, loaded.provenance.files)]))
    files = loaded.provenance.files or tuple(map(str, paths))
    marks = [_file_mark(path) for path in paths]
    options = repr(sorted(read_options.items())) if read_options else ""
    version = repr((marks, variable, options))
    origins = Origins.at(*map(Place, [origin, *paths, *_label_files(origin)]))
    found = from_file_array(loaded).with_origins(origins)
    return found.with_provenance(
        place=Place(origin),
        variable=variable,
        read_options=options,
        files=files,
        version=lambda: version,
    )


def _file_mark(path: Path) -> tuple[Any, ...]:
    """A file's path, its size and a mark of its last change."""
    status = path.stat()
    return str(path), status.st_size, change_mark(status)


def _label_files(path: Path) -> list[Path]:
    """The files beside PLINK genotypes that name their samples and variants."""
    beside = [path.parent / (path.stem + suffix) for suffix in (".fam", ".bim")]
    return [each for each in beside if each.is_file()]
