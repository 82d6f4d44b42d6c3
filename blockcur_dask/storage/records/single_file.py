"""Writing one local file, which takes the place of an earlier one whole or not at all."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from blockcur_dask.errors import ExistsError, InputError
from blockcur_dask.storage.folder import Folder, Permissions
from blockcur_dask.storage.origins import Origins
from blockcur_dask.storage.place import Place, is_url, local_path
from blockcur_dask.storage.records.destination import already_exists
from blockcur_dask.storage.records.guard import protect_source
from blockcur_dask.storage.records.kinds import Kind


def output_path(given: str) -> Path:
    """The local path that an output goes to. A link is followed, and stays a link."""
    if is_url(given):
        raise InputError(f"{Place(given)} is a URL, and this output needs a local path.")
    path = Path(os.path.realpath(local_path(given)))
    if not path.parent.is_dir():
        raise InputError(f"{given} cannot be written: the folder {path.parent} does not exist.")
    return path


def check_file(path: Path, overwrite: bool) -> None:
    """Refuse, before any work is done, a file that cannot or must not be written."""
    if path.exists() and not path.is_file():
        raise ExistsError(f"{path} is not a file, and is never replaced. Choose another path.")
    if path.exists() and not overwrite:
        raise already_exists(Place(path))


@contextlib.contextmanager
def writing_file(path: Path, overwrite: bool, source: Origins, kind: Kind) -> Iterator[Path]:
    """Yield a new file to fill, which then takes the place of `path`."""
    place = Place(path)
    folder = Folder(path.parent, permissions=Permissions.of(path))
    with place.guarded("write"), folder.replacing(path.name) as unfinished:
        yield unfinished
        # These come last, so that they also cover a file that has appeared meanwhile.
        check_file(path, overwrite)
        protect_source(place, source, kind)
