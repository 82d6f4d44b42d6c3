"""A remote file, copied to this machine and kept until the process ends."""

import contextlib
import tempfile
from pathlib import Path

from blockcur_dask.errors import NotFoundError
from blockcur_dask.storage.place import Place

_kept: list[tempfile.TemporaryDirectory[str]] = []


def download(place: Place) -> Path:
    with place.guarded("read"):
        folder = tempfile.TemporaryDirectory(prefix="blockcur-")
        name = str(place).partition("::")[0] if str(place).startswith("zip://") else str(place)
        path = Path(folder.name, name.rpartition("/")[2] or "download")
        try:
            place.store_keys.download(str(path))
        except (FileNotFoundError, IsADirectoryError):
            with contextlib.suppress(OSError):
                path.unlink()
    if not path.is_file() or _is_web_page(path):
        folder.cleanup()
        signed = " A URL with a query can name a single file only." * ("?" in str(place.base))
        raise NotFoundError(
            f"There is no Zarr store or data file at {place}. Check the URL.{signed}"
        )
    _kept.append(folder)
    return path


def _is_web_page(path: Path) -> bool:
    """What a server sends for a folder, or to ask for a login."""
    with open(path, "rb") as file:
        return file.read(256).lstrip().lower().startswith((b"<!doctype html", b"<html"))
