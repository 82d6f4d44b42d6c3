"""Writing a store so that an interruption never looks complete and never harms what was there.

A store exists once its root `zarr.json` does, and that is written last. To replace a store, the
new one is first completed in a folder inside it, and only then takes the old one's place. At every
moment either the old or the new one opens, on disk and on object storage alike.
"""

import contextlib
import json
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from zarr.abc.store import Store

from blockcur_dask.errors import ExistsError, InputError, NotFoundError, StorageError
from blockcur_dask.storage.folder import UNFINISHED
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.stored import read_documents

ROOT = "zarr.json"
MARKER = "blockcur-unfinished.json"
STAGING = ".blockcur-new"
_OTHER_FORMATS = (".csv", ".nc", ".npy", ".npz", ".h5", ".h5ad", ".parquet", ".xlsx")
_NODES = (ROOT, ".zarray", ".zgroup")


def _node_documents(place: Place) -> dict[str, bytes]:
    """Attributes alone are no store: they are what an interrupted replacement left of one."""
    documents = read_documents(place)
    return documents if any(name in documents for name in _NODES) else {}


def find_committed(place: Place) -> tuple[Place, dict[str, bytes]] | None:
    """Where the complete store at `place` is, with its metadata; None if there is no store."""
    if place.zipped and not Path(str(place.base)).exists():
        return None
    if documents := _node_documents(place):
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
    marker: bytes
    written: frozenset[str] = frozenset()
    root: bytes | None = None

    def finish(self, files: dict[str, bytes]) -> None:
        """Write the last, small files. The root among them is held back until the commit."""
        self.place.put_many({key: data for key, data in files.items() if key != ROOT})
        self.root = files[ROOT]


def check_destination(place: Place, overwrite: bool) -> None:
    """Refuse, before any work is done, a destination that cannot or must not be written."""
    if (suffix := Path(str(place)).suffix.lower()) in _OTHER_FORMATS:
        raise InputError(
            f"{place} would be a Zarr store, not a {suffix} file. End the name with .zarr or .zip."
        )
    if place.on_web:
        raise InputError(f"{place} is read-only. Write to a folder or to object storage.")
    if isinstance(place.base, Store) and (place.base.read_only or not place.base.supports_deletes):
        raise InputError(
            f"{place} is a store that is read-only or cannot delete. Pass its path or URL instead."
        )
    if place.zipped and place.prefix:
        raise InputError(
            f"Nothing can be added to the zip {place.base}. Choose a path outside it; for an "
            "index, give that to decompose as index=."
        )
    if place.remote and str(place).endswith(".zip"):
        raise InputError(f"A zip store can only be written on disk, not at {place}.")
    if place.zipped:
        exists = Path(str(place.base)).exists()
    elif place.folder is not None and place.folder.is_file():
        raise ExistsError(f"{place} is a file, and a store is a folder. Choose another path.")
    else:
        exists = bool(_node_documents(place)) or place.get(f"{STAGING}/{ROOT}") is not None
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
        with (
            _zipping(Path(str(place.base)), resumable=job is not None) as folder,
            writing(Place(folder), True, job) as inner,
        ):
            yield inner
        return
    replacing = bool(_node_documents(place))
    if not replacing and place.get(f"{STAGING}/{ROOT}") is not None:
        _promote(place)
        replacing = True
    target = place.child(STAGING) if replacing else place
    target.delete([ROOT] if replacing else [])
    marker, kept = _claim(target, job)
    progress = Writing(target, marker, kept)
    yield progress
    assert progress.root is not None, "Writing.finish was not called"
    require_claim(target, marker)
    target.put_many({ROOT: progress.root})
    target.delete([MARKER])
    if replacing:
        _promote(place)


def _claim(target: Place, job: str | None) -> tuple[bytes, frozenset[str]]:
    """Mark `target` as this attempt's. Gives the marker, and the keys kept from the last one."""
    attempt = uuid.uuid4().hex

    def mark(job: str | None) -> bytes:
        marker = json.dumps({"job": job, "attempt": attempt}).encode()
        target.put_many({MARKER: marker})
        return marker

    resuming = job is not None and job.encode() in (target.get(MARKER) or b"")
    # The job is named only once nothing of another one is left.
    marker = mark(job if resuming else None)
    left = {key for key in target.listing() if key != MARKER}
    kept = frozenset(key for key in left if resuming and not key.endswith(UNFINISHED))
    target.delete(sorted(left - kept))
    return (marker if resuming or job is None else mark(job)), kept


def require_claim(target: Place, marker: bytes) -> None:
    """Two writers' chunks in one store would be silently wrong, so the earlier one gives way."""
    found = target.get(MARKER)
    if found is None:
        raise NotFoundError(
            f"{target} was removed or finished by another run, or cannot be seen from the process "
            "that writes it. Every worker needs it at the same path or URL."
        )
    if found != marker:
        raise StorageError(
            f"Another run has begun to write {target}, so this one stops. Give each its own path."
        )


def _promote(place: Place) -> None:
    """Put the staged store in the old one's place. It can be repeated from any point.

    An array's metadata goes before its chunks and comes after them, so none opens with holes.
    """
    staging = f"{STAGING}/"
    keys = place.listing()
    old = [key for key in keys if not key.startswith(staging)]
    new = [key.removeprefix(staging) for key in keys if key.startswith(staging)]
    if ROOT not in new or (root := place.get(staging + ROOT)) is None:
        raise StorageError(f"Another run has changed {place}. Give each run its own path.")
    for group in _outermost_first(old):
        place.delete(group)
    for group in reversed(_outermost_first(new)[1:]):
        place.copy([(staging + key, key) for key in group if key != MARKER])
    place.put_many({ROOT: root})
    for group in _outermost_first(new):
        place.delete([staging + key for key in group])


def _outermost_first(keys: list[str]) -> list[list[str]]:
    """The root's metadata, that of the nodes inside it, and everything else."""
    groups: list[list[str]] = [[], [], []]
    for key in keys:
        groups[0 if key in _NODES else 1 if key.rpartition("/")[2] in _NODES else 2].append(key)
    return groups


@contextlib.contextmanager
def _zipping(path: Path, resumable: bool) -> Iterator[Path]:
    """A folder to write in. It has a fixed name, so that a rerun finds what a killed run left."""
    scratch = path.with_name(f".{path.name}{STAGING}")
    packed = scratch / f"{uuid.uuid4().hex}.zip"
    try:
        yield scratch / "store"
        with Place(path).guarded("write"):
            with zipfile.ZipFile(packed, "w") as archive:
                for key in sorted(Place(scratch / "store").listing()):
                    archive.write(scratch / "store" / key, key)
            packed.replace(path)
        resumable = False
    finally:
        packed.unlink(missing_ok=True)
        if not resumable:
            shutil.rmtree(scratch, ignore_errors=True)
