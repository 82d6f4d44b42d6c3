"""A command's SOURCE, opened ahead of the work so that its outputs can be checked against it."""

from collections.abc import Mapping, Sequence
from typing import Any

from blockcur_dask.matrix.labels import Labels
from blockcur_dask.readers.new_data import find_new
from blockcur_dask.readers.source_array import SourceArray
from blockcur_dask.storage.origins import Origins
from blockcur_dask.storage.place import Place


def open_source(
    names: Sequence[str],
    arguments: Mapping[str, Any],
    reference: Labels | None = None,
    settings: Mapping[str, Any] | None = None,
) -> tuple[SourceArray, Origins]:
    """The array that `names` mean, which the library takes as a source, and where it lies.

    All of a folder that was named counts as the source, even if one array in it is read.
    """
    found = find_new(
        names[0] if len(names) == 1 else list(names),
        reference,
        arguments.get("variable"),
        arguments.get("storage_options"),
        arguments.get("read_options"),
        settings,
    )
    places = [Place.of(name) for name in names]
    folders = [place for place in places if place.folder is not None and place.folder.is_dir()]
    return found, found.all_origins() | Origins.at(*folders)
