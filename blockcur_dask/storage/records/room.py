"""How much a write can put on the disk that holds its destination."""

import contextlib
import os
import shutil
from pathlib import Path

from blockcur_dask.storage.place import Place
from blockcur_dask.storage.records.claim import MARKER, STAGING


def zip_workspace(path: Path) -> Path:
    """Where a zip's store is written first. The name is fixed, so that a rerun can resume."""
    return path.with_name(f".{path.name}{STAGING.rstrip('/')}") / "store"


def free_bytes(place: Place) -> int | None:
    """The free space at `place`; None where it is not on a disk, or the disk does not tell."""
    place = place.unwrapped
    if not isinstance(place.base, Path):
        return None
    folder = place.folder or place.base.parent
    with contextlib.suppress(OSError):
        usage = shutil.disk_usage(next(each for each in (folder, *folder.parents) if each.exists()))
        return usage.free if usage.total else None
    return None


def leftover_bytes(place: Place) -> int:
    """The size of an interrupted write at `place`, which the next one keeps or clears."""
    place = place.unwrapped
    folder = place.folder or zip_workspace(Path(str(place.base)))
    left = Place(folder if os.path.exists(folder / MARKER) else folder / STAGING)
    return sum(max(0, size) for size, _ in left.stats(left.listing()))
