"""The second step of opening: which array a location or an object holds, with its labels."""

import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from blockcur_dask.errors import InputError, InputTypeError, NotFoundError
from blockcur_dask.matrix.labels import Labels
from blockcur_dask.readers.delimited.options import Expected
from blockcur_dask.readers.fetching import (
    Download,
    LocalFiles,
    LocalFolder,
    Location,
    ZarrNode,
    fetch_metadata,
)
from blockcur_dask.readers.file_array import FileArray
from blockcur_dask.readers.files.variables import dataset_variable, taken, with_identifiers
from blockcur_dask.readers.genomics.anndata_objects import from_anndata, is_anndata_object
from blockcur_dask.readers.genomics.annotated import is_anndata, open_anndata_zarr
from blockcur_dask.readers.genomics.annotations import annotation_reader
from blockcur_dask.readers.genomics.tenx import open_tenx_folder, tenx_files
from blockcur_dask.readers.objects import from_file_array, from_object
from blockcur_dask.readers.opening import open_files
from blockcur_dask.readers.several_variables import joined
from blockcur_dask.readers.source_array import SourceArray, Variable
from blockcur_dask.readers.tables.frames import is_frame, open_frame
from blockcur_dask.readers.tables.parquet import is_parquet, live_files, parquet_parts
from blockcur_dask.readers.zarr_source import find_in_zarr
from blockcur_dask.storage.folder import change_mark
from blockcur_dask.storage.origins import Origins
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.stored_array import StoredArray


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
    like = Expected.like(expected)
    if isinstance(variable, str | None):
        found = recognise(fetched, variable, read_options, like)
    else:
        found = joined({name: recognise(fetched, name, read_options, like) for name in variable})
    if found.annotations is not None:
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
    source: Any, variable: str | None, read_options: Mapping[str, Any] | None, expected: Expected
) -> SourceArray:
    """The array in what `fetch_metadata` returned: a `Location`, or an object of the user's."""
    if isinstance(source, Location):
        return _at_location(source, variable, read_options, expected)
    if variable is None and is_frame(source):
        return from_file_array(open_frame(source, read_options, expected))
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
    expected: Expected,
) -> SourceArray:
    if isinstance(location, Download):
        found = _at_location(location.copy, variable, read_options, expected)
        return found.with_provenance(place=location.url, find_origins=None)
    if isinstance(location, ZarrNode):
        if read_options:
            raise InputError(f"read_options apply to delimited text, but {location.place} is Zarr.")
        return _in_zarr(location.place, location.documents, variable)
    if isinstance(location, LocalFolder):
        return _in_folder(location.path, variable, read_options, expected)
    return _in_files(location, variable, read_options, expected)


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
    if not is_anndata(place, documents):
        return find_in_zarr(place, documents, variable)
    found = from_file_array(open_anndata_zarr(place, variable))
    origin = found.data.place if isinstance(found.data, StoredArray) else None
    return found.with_provenance(place=origin).with_origins(Origins.at(place))


def _in_files(
    files: LocalFiles,
    variable: str | None,
    read_options: Mapping[str, Any] | None,
    expected: Expected,
) -> SourceArray:
    paths = files.paths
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
