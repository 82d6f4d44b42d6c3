"""From paths to one array: detect the format and call its reader."""

from collections.abc import Mapping, Sequence
from typing import Any

from blockcur_dask.errors import InputError
from blockcur_dask.readers import formats
from blockcur_dask.readers.delimited.options import TextOptions
from blockcur_dask.readers.detection import detect
from blockcur_dask.readers.file_array import FileArray
from blockcur_dask.readers.files.failures import reading
from blockcur_dask.readers.formats import Format


def open_files(
    paths: Sequence[str],
    variable: str | None = None,
    read_options: Mapping[str, Any] | None = None,
) -> FileArray:
    """Open one file, several NetCDF files joined along time, or the parts of a Parquet table.

    `paths` are absolute and local. `variable` names an array in a file that can hold several,
    and `read_options` settle what a table leaves ambiguous.
    """
    options = TextOptions.from_mapping(read_options or {})
    kind = _common_format(paths)
    path = paths[0]
    arguments: dict[str, Any] = {}
    if kind.is_table:
        arguments["options"] = options
    elif options.given():
        raise InputError(
            f"{path} is {kind}, and read_options and their flags apply only to delimited "
            f"text and other tables. Leave out {', '.join(options.given())}."
        )
    if kind.has_variables:
        arguments["variable"] = variable
    elif variable is not None:
        raise InputError(
            f"{path} is {kind} and holds one matrix, so there is no {variable!r} to choose. "
            "Leave out variable= or --variable."
        )
    with reading(path, str(kind)):
        if len(paths) > 1 and kind.join is not None:
            return kind.join(paths, **arguments)
        return kind.open(path, **arguments)


def _common_format(paths: Sequence[str]) -> Format:
    """The format of all these files. If there are several, it must be one that can be joined."""
    if not paths:
        raise InputError("No file was given.")
    kinds = []
    for path in paths:
        with reading(path, "a data file"):
            kind = detect(path)
        kinds.append(kind)
        if len(paths) > 1 and (kind.join is None or kind is not kinds[0]):
            first, *others = (each.name for each in formats.FORMATS if each.join is not None)
            alternatives = "".join(f", or only {name} files" for name in others)
            raise InputError(
                f"Only {first} files can be joined{alternatives}, and of the {len(paths)} given, "
                f"{path} is {kind}. Name one file, or join the arrays yourself and pass the result."
            )
    return kinds[0]
