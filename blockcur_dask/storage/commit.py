"""Writing a store so that an interruption never looks complete and never harms what was there.

A store exists once its root `zarr.json` does, and that is written last. To replace a store, the
new one is first completed in a folder inside it, and only then takes the old one's place. At every
moment either the old or the new one opens, on disk and on object storage alike.
"""

import contextlib
import json
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from blockcur_dask.errors import ExistsError, InputError, StorageError
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.stored import read_documents

ROOT = "zarr.json"
MARKER = "blockcur-unfinished.json"
STAGING = ".blockcur-new"
_ROOTS = (ROOT, ".zarray", ".zgroup", ".zattrs", ".zmetadata")


def find_committed(place: Place) -> tuple[Place, dict[str, bytes]] | None:
    """Where the complete store at `place` is, with its metadata; None if there is no store."""
    if place.zipped and not Path(str(place.base)).exists():
        return None
    if documents := read_documents(place):
        return place, documents
    staged, marker = place.get_many([(f"{STAGING}/{ROOT}", None), (MARKER, None)])
    if staged is not None:
        return place.child(STAGING), {ROOT: staged}
    if marker is not None:
        raise StorageError(
            f"{place} is incomplete: writing it was interrupted, or is still going on. "
            "Run the same ingest, build_index or save again to finish it."
        )
    if place.zipped:
        return _inside_zip(place)
    return None


def _inside_zip(place: Place) -> tuple[Place, dict[str, bytes]] | None:
    """Zipping a store's folder, as a file manager does, puts the store one level down."""
    tops = {key.partition("/")[0] for key in place.listing() if "/" in key} - {"__MACOSX"}
    if len(tops) == 1 and (documents := read_documents(inner := place.child(tops.pop()))):
        return inner, documents
    return None


@dataclass
class Writing:
    """A store being written at `place`; `written` are keys kept from an interrupted attempt."""

    place: Place
    written: frozenset[str] = frozenset()
    root: bytes | None = None

    def finish(self, files: dict[str, bytes]) -> None:
        """Write the last, small files. The root among them is held back until the commit."""
        self.place.put_many({key: data for key, data in files.items() if key != ROOT})
        self.root = files[ROOT]


def check_destination(place: Place, overwrite: bool) -> None:
    """Refuse, before any work is done, a destination that cannot or must not be written."""
    if str(place).startswith("http"):
        raise InputError(f"{place} is read-only. Write to a folder or to object storage.")
    if place.remote and str(place).endswith(".zip"):
        raise InputError(f"A zip store can only be written on disk, not at {place}.")
    if place.zipped:
        exists = Path(str(place.base)).exists()
    elif place.folder is not None and place.folder.is_file():
        raise ExistsError(f"{place} is a file, and a store is a folder. Choose another path.")
    else:
        exists = bool(read_documents(place)) or place.get(f"{STAGING}/{ROOT}") is not None
        if not exists and place.get(MARKER) is None and _holds_files(place):
            raise ExistsError(
                f"{place} holds files that are not a Zarr store, and they are never replaced. "
                "Choose a new or empty folder."
            )
    if exists and not overwrite:
        raise ExistsError(
            f"{place} already exists. Pass overwrite=True (--overwrite) to replace it, "
            "or choose another path."
        )


def _holds_files(place: Place) -> bool:
    return any(not key.startswith(MARKER) for key in place.listing())


@contextlib.contextmanager
def writing(place: Place, overwrite: bool, job: str | None = None) -> Iterator[Writing]:
    """Write a store. An interrupted attempt at the same `job` is resumed; any other is cleared."""
    check_destination(place, overwrite)
    if place.zipped:
        with _zipping(Path(str(place.base))) as folder, writing(Place(folder), False) as inner:
            yield inner
        return
    if not read_documents(place) and place.get(f"{STAGING}/{ROOT}") is not None:
        _promote(place)
    replacing = bool(read_documents(place))
    target = place.child(STAGING) if replacing else place
    marker = json.dumps({"job": job}).encode()
    target.delete([ROOT] if replacing else [])
    if job is None or target.get(MARKER) != marker:
        target.put_many({MARKER: json.dumps({"job": None}).encode()})
        target.delete([key for key in target.listing() if key != MARKER])
        target.put_many({MARKER: marker})
    left = target.listing()
    target.delete([key for key in left if key.endswith(".unfinished")])
    progress = Writing(target, frozenset(left))
    yield progress
    assert progress.root is not None, "Writing.finish was not called"
    target.put_many({ROOT: progress.root})
    target.delete([MARKER])
    if replacing:
        _promote(place)


def _promote(place: Place) -> None:
    """Put the staged store in the old one's place. It can be repeated from any point."""
    staging = f"{STAGING}/"
    keys = place.listing()
    staged = [key for key in keys if key.startswith(staging) and key != staging + MARKER]
    place.delete([key for key in _ROOTS if key in keys])
    place.delete([key for key in keys if not key.startswith(staging) and key not in _ROOTS])
    place.copy([(key, key.removeprefix(staging)) for key in staged if key != staging + ROOT])
    place.put_many({ROOT: place.get(staging + ROOT) or b""})
    place.delete([staging + ROOT])
    place.delete([key for key in keys if key.startswith(staging) and key != staging + ROOT])


@contextlib.contextmanager
def _zipping(path: Path) -> Iterator[Path]:
    with Place(path).guarded("write"):
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=f".{path.name}.", dir=path.parent))
    try:
        yield scratch / "store"
        with Place(path).guarded("write"):
            with zipfile.ZipFile(scratch / "store.zip", "w") as archive:
                for key in sorted(Place(scratch / "store").listing()):
                    archive.write(scratch / "store" / key, key)
            (scratch / "store.zip").replace(path)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
