"""A remote file, copied to this machine and kept until the process ends."""

import asyncio
import tempfile
from pathlib import Path

import fsspec

from blockcur_dask.errors import NotFoundError
from blockcur_dask.store.place import Place
from blockcur_dask.store.retries import each

_kept: list[tempfile.TemporaryDirectory[str]] = []


def download(place: Place) -> Path:
    with place.guarded("read"):
        folder = tempfile.TemporaryDirectory(prefix="blockcur-")
        path = Path(folder.name, str(place).rpartition("/")[2] or "download")
        options = {"use_listings_cache": False, **place.options, "asynchronous": False}
        system, key = fsspec.core.url_to_fs(place.base, **options)
        try:
            each([lambda: asyncio.to_thread(system.get_file, key, str(path))])
        except (FileNotFoundError, IsADirectoryError):
            path.unlink(missing_ok=True)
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
