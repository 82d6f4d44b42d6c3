"""Writing a store so that an interruption never looks complete and never harms what was there.

A store exists once its root `zarr.json` does, and that is written last. To replace a store, the
new one is first completed in a folder inside it, and only then takes the old one's place. At every
moment either the old or the new one opens, on disk and on object storage alike.

Only files that are part of the old store, or left from an interrupted write, are ever deleted.
"""

import contextlib
import json
import shutil
import uuid
import zipfile
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from zarr.abc.store import Store

from blockcur_dask.errors import ExistsError, InputError, StorageError
from blockcur_dask.formats.claim import CLAIMS, MARKER, STAGING, Claim, marker
from blockcur_dask.formats.parts import NODES, ROOT, store_parts, top_folders, written_by_us
from blockcur_dask.formats.records import LargeArray
from blockcur_dask.store.folder import UNFINISHED
from blockcur_dask.store.origins import Origins
from blockcur_dask.store.place import Place
from blockcur_dask.store.stored_array import read_documents

_REPLACED = f"{STAGING}blockcur-replaces.json"
"""Lists the old store's files, which cannot be told from others once its metadata is deleted."""

_OTHER_FORMATS = (".csv", ".nc", ".npy", ".npz", ".h5", ".h5ad", ".parquet", ".xlsx")


def _node_documents(place: Place) -> dict[str, bytes]:
    """Attributes alone are no store: they are what an interrupted replacement left of one."""
    documents = read_documents(place)
    return documents if any(name in documents for name in NODES) else {}


def find_committed(place: Place) -> tuple[Place, dict[str, bytes]] | None:
    """Where the complete store at `place` is, with its metadata; None if there is no store."""
    if place.zipped and not Path(str(place.base)).exists():
        return None
    if documents := _node_documents(place):
        return place, documents
    staged, marked = place.get_many([(STAGING + ROOT, None), (MARKER, None)])
    if staged is not None:
        return place.child(STAGING), {ROOT: staged}
    if marked is not None:
        raise StorageError(
            f"{place} is incomplete: writing it was interrupted, or is still going on. "
            "Run the same ingest, build_index or save again to finish it."
        )
    if place.zipped:
        return _inside_zip(place)
    return None


def _inside_zip(place: Place) -> tuple[Place, dict[str, bytes]] | None:
    """Zipping a store's folder, as a file manager does, puts the store one level down."""
    tops = top_folders(place.listing()) - {"__MACOSX"}
    if len(tops) == 1 and (documents := read_documents(inner := place.child(tops.pop()))):
        return inner, documents
    return None


@dataclass
class Writing:
    """A store being written; `written` are the keys kept from an interrupted attempt."""

    claim: Claim
    start: str
    """What its keys begin with: `STAGING` while it replaces another store, else nothing."""
    written: frozenset[str] = frozenset()
    root: bytes | None = None

    @property
    def place(self) -> Place:
        return self.claim.place.child(self.start)

    def delete(self, keys: Iterable[str]) -> None:
        self.claim.delete([self.start + key for key in keys])

    def finish(self, files: Mapping[str, bytes], arrays: Sequence[LargeArray]) -> None:
        """Write the last, small files. The root among them is held back until the commit."""
        if isinstance(self.place.base, Store):
            self._require_chunks(arrays)
        self.claim.put({self.start + key: data for key, data in files.items() if key != ROOT})
        self.root = files[ROOT]

    def _require_chunks(self, arrays: Sequence[LargeArray]) -> None:
        """Another process may have been given a copy of a store object, and written to that."""
        keys = set(self.place.listing())
        if not all(keys.issuperset(array.all_keys()) for array in arrays):
            raise StorageError(
                f"What other processes wrote to {self.place} did not arrive in it. Write to a "
                "path or URL, or run on threads."
            )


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
        exists = bool(_node_documents(place)) or place.get(STAGING + ROOT) is not None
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
    return any(not key.startswith((MARKER, CLAIMS)) for key in place.listing())


@contextlib.contextmanager
def writing(
    place: Place,
    overwrite: bool,
    folders: Collection[str],
    source: Origins,
    job: str | None = None,
) -> Iterator[Writing]:
    """Write a store whose files, but for its root, lie in these top-level `folders`.

    An interrupted attempt at the same `job` is resumed; any other is cleared.
    """
    source.protect(place, foreign=False)
    check_destination(place, overwrite)
    if place.zipped:
        _check_zip(place, source)
        with (
            _zipping(Path(str(place.base)), resumable=job is not None) as folder,
            writing(Place(folder), True, folders, source, job) as inner,
        ):
            yield inner
        return
    progress = _begin(place, folders, source, job, overwrite)
    yield progress
    assert progress.root is not None, "Writing.finish was not called"
    claim = progress.claim
    if progress.start:
        old = store_parts(place, place.listing())
        claim.put({_REPLACED: json.dumps(sorted(old)).encode()})
    claim.put({progress.start + ROOT: progress.root})
    if progress.start:
        _promote(claim)
    claim.delete([MARKER])
    claim.revoke([claim.name])


def _is_foreign(documents: Mapping[str, bytes]) -> bool:
    return bool(documents) and b'"blockcur"' not in documents.get(ROOT, b"")


def _check_zip(place: Place, source: Origins) -> None:
    """A zip is replaced as a whole, so it must hold nothing but a store."""
    if not Path(str(place.base)).exists():
        return
    found = find_committed(place) if zipfile.is_zipfile(str(place.base)) else None
    if found is not None:
        source.protect(place, _is_foreign(found[1]))
        files = [key for key in place.listing() if not key.startswith("__MACOSX/")]
        if len(store_parts(found[0], found[0].listing())) == len(files):
            return
    raise ExistsError(
        f"{place} holds files that are not part of a Zarr store, and they are never replaced. "
        "Choose another path."
    )


def _begin(
    place: Place, folders: Collection[str], source: Origins, job: str | None, overwrite: bool
) -> Writing:
    """Claim the place, and clear what an interrupted attempt left unless it can be resumed."""
    documents, keys = _node_documents(place), place.listing()
    source.protect(place, _is_foreign(documents))
    half_replaced = not documents and STAGING + ROOT in keys
    start = STAGING if documents or half_replaced else ""
    earlier = set() if start else _earlier_folders(place, folders)
    if not half_replaced:
        ours = store_parts(place, keys) if start else written_by_us(keys, earlier)
        _refuse_clashes(place, set(keys) - ours, folders)
    claim = Claim.take(place, folders, {} if start else marker({*earlier, *folders}))
    keys, ticket = place.listing(), f"{start}{job}".encode()
    others = claim.others(keys)
    jobs = place.get_many([(f"{name}/job", None) for name in others])
    resuming = job is not None and set(jobs) == {ticket} and not half_replaced
    if others:
        claim.revoke(others)
        keys = place.listing()
    if ROOT in keys and not (start and overwrite):
        claim.delete([MARKER])
        claim.revoke([claim.name])
        raise ExistsError(f"Another run has just written {place}. Give each run its own path.")
    if half_replaced and ROOT not in keys:
        _promote(claim)
        keys = []
    staged = {key for key in keys if key.startswith(STAGING)}
    left = staged if start else staged | written_by_us(keys, earlier)
    kept = {key for key in left if resuming and not key.endswith((UNFINISHED, ".json"))}
    for group in _outermost_first(left - kept, start):
        claim.delete(group)
    if job is not None:
        claim.put({f"{claim.name}/job": ticket})
    return Writing(claim, start, frozenset(key.removeprefix(start) for key in kept))


def _earlier_folders(place: Place, folders: Collection[str]) -> set[str]:
    """The folders of an interrupted write; a marker that names none is taken for this job's."""
    if (found := place.get(MARKER)) is None:
        return set()
    try:
        return set(json.loads(found)["folders"])
    except (ValueError, KeyError, TypeError):
        return set(folders)


def _refuse_clashes(place: Place, others: Collection[str], folders: Collection[str]) -> None:
    if clashes := written_by_us(others, folders) | {key for key in others if key in folders}:
        raise ExistsError(
            f"{place} holds {min(clashes)}, which is no part of its store but lies where the new "
            "one goes. Move it, or choose another path."
        )


def _promote(claim: Claim) -> None:
    """Put the staged store in the old one's place. It can be repeated from any point.

    An array's metadata goes before its chunks and comes after them, so none opens with holes.
    """
    place = claim.place
    keys = place.listing()
    staged = [key for key in keys if key.startswith(STAGING)]
    root, old = place.get_many([(STAGING + ROOT, None), (_REPLACED, None)])
    if root is None:
        raise StorageError(f"Another run has changed {place}. Give each run its own path.")
    # The list is stored data, so it may name only files that are really here.
    for group in _outermost_first(set(json.loads(old or b"[]")) & set(keys)):
        claim.delete(group)
    new = set(staged) - {_REPLACED, STAGING + MARKER}
    for group in reversed(_outermost_first(new, STAGING)[1:]):
        claim.copy([(key, key.removeprefix(STAGING)) for key in group])
    claim.put({ROOT: root})
    for group in _outermost_first(staged, STAGING):
        claim.delete(group)


def _outermost_first(keys: Iterable[str], start: str = "") -> list[list[str]]:
    """The metadata of the root at `start`, that of the nodes inside it, and everything else."""
    groups: list[list[str]] = [[], [], []]
    for key in sorted(keys):
        is_root, is_node = key.removeprefix(start) in NODES, key.rpartition("/")[2] in NODES
        groups[0 if is_root else 1 if is_node else 2].append(key)
    return groups


@contextlib.contextmanager
def _zipping(path: Path, resumable: bool) -> Iterator[Path]:
    """A folder to write in. It has a fixed name, so that a rerun finds what a killed run left."""
    scratch = path.with_name(f".{path.name}{STAGING.rstrip('/')}")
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
