"""Writing a store so that an interruption never looks complete and never harms what was there.

A store exists once its root `zarr.json` does, and that is written last. To replace a store, the
new one is first completed in a folder inside it, and only then takes the old one's place. At every
moment either the old or the new one opens, on disk and on object storage alike.

Only files that are part of the old store, or left from an interrupted write, are ever deleted.
"""

import contextlib
import json
import os
import time
import uuid
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from zarr.abc.store import Store

from blockcur_dask.errors import BlockCURError, ExistsError, InputError, StorageError
from blockcur_dask.storage.folder import UNFINISHED, Folder, Permissions
from blockcur_dask.storage.guard import (
    CLAIMS,
    Claim,
    Step,
    already_exists,
    holds_store,
    marker,
    overtaken_append,
    protect_source,
    refuse_clashes,
    zip_workspace,
)
from blockcur_dask.storage.guard import check_destination as check_destination
from blockcur_dask.storage.origins import Origins
from blockcur_dask.storage.place import Place, is_url, local_path
from blockcur_dask.storage.records import (
    EXTRAS,
    GENERATION,
    MARKER,
    NODES,
    ROOT,
    STAGING,
    Kind,
    LargeArray,
    node_files,
    store_parts,
    written_by_us,
)
from blockcur_dask.storage.store_keys import EVERYTHING

_REPLACED = f"{STAGING}blockcur-replaces.json"
"""Lists the old store's files, which cannot be told from others once its metadata is deleted."""


@dataclass
class Writing:
    """A store being written; `written` are the keys kept from an interrupted attempt."""

    claim: Claim
    start: str
    """What its keys begin with: `STAGING` while it replaces another store, else nothing."""
    written: frozenset[str]
    checked_at: float
    """When the claim was last known to be held."""
    old: set[str]
    """The files of the store that it replaces."""
    last: dict[str, bytes] = field(default_factory=dict)
    whole: bool = False
    """Whether the `last` files are all of the store."""

    @property
    def place(self) -> Place:
        return self.claim.place.child(self.start)

    def delete(self, keys: Iterable[str]) -> None:
        self.claim.apply(Step(delete=[self.start + key for key in keys]))

    def finish(self, files: Mapping[str, bytes], arrays: Sequence[LargeArray]) -> None:
        """Hand over the last files, with the root among them, once `arrays` are written."""
        if arrays and isinstance(self.place.base, Store):
            self._require_chunks(arrays)
        if arrays and self.start:  # The old store may have grown while they were written.
            self.old = _old_files(self.claim.place, self.claim.place.listing())
        self.last = dict(files)
        self.whole = not (arrays or self.written)

    def _require_chunks(self, arrays: Sequence[LargeArray]) -> None:
        """Another process may have been given a copy of a store object, and written to that."""
        keys = set(self.place.listing())
        if not all(keys.issuperset(array.all_keys()) for array in arrays):
            raise StorageError(
                f"What other processes wrote to {self.place} did not arrive in it. Write to a "
                "path or URL, or run on threads."
            )


@contextlib.contextmanager
def writing(
    place: Place,
    overwrite: bool,
    folders: Collection[str],
    source: Origins,
    kind: Kind,
    job: str | None = None,
    limit: Permissions | None = None,
) -> Iterator[Writing]:
    """Write a store of this `kind` whose files, but for its root, lie in top-level `folders`.

    An interrupted attempt at the same `job` is resumed; any other is cleared. On disk, a store that
    is replaced keeps its permissions, and none has more than `limit`.
    """

    def checked() -> Place:
        seen = check_destination(place, overwrite)
        protect_source(seen, source, kind)
        return seen

    place = place.afresh
    seen = checked()
    if place.zipped:
        with _zipping(place, checked, folders, job, limit) as store:
            yield store
        return
    store = _begin(seen, folders, job, overwrite, limit)
    yield store
    claim = store.claim
    start = store.start
    files = store.last
    rest = {start + key: data for key, data in files.items() if key != ROOT}
    root = Step(put={start + ROOT: files[ROOT]})
    if not start:
        claim.apply(root, checked_at=claim.apply(Step(put=rest), checked_at=store.checked_at))
    else:
        # The staged root has no effect until the old root goes, and a check comes before that.
        rest[_REPLACED] = json.dumps(sorted(store.old)).encode()
        checked_at = claim.apply(Step(put=rest), root, checked_at=store.checked_at)
        staged = [*rest, *root.put] if store.whole else _staged(place.listing())
        _promote(claim, store.old, staged, files[ROOT], checked_at)
    claim.release()


def amend_record(place: Place, record: Mapping[str, Any], changes: Mapping[str, Any]) -> None:
    """Change some fields of a store's `record`, unless another run is writing that store."""
    if place.zipped or place.on_web:
        raise InputError(f"{place} is read-only.")
    claim = Claim.take(place, (), {}, in_place=True)
    try:
        root = json.loads(place.get(ROOT) or b"{}")
        if claim.others(place.listing()) or root.get("attributes", {}).get("blockcur") != record:
            raise StorageError(f"Another run has begun to write {place}.")
        root["attributes"]["blockcur"].update(changes)
        claim.apply(Step(put={ROOT: json.dumps(root, indent=2).encode()}))
    finally:
        claim.revoke([claim.name])


def _begin(
    seen: Place,
    folders: Collection[str],
    job: str | None,
    overwrite: bool,
    limit: Permissions | None,
) -> Writing:
    """Claim the place, and clear what an interrupted attempt left unless it can be resumed.

    `seen` is the place as it was when it was found fit to write to.
    """
    place = seen.afresh
    keys = seen.listing()
    start = STAGING if overwrite and holds_store(keys) else ""
    earlier = set() if start else _earlier_folders(seen, folders)
    if not holds_store(keys):
        refuse_clashes(place, set(keys) - written_by_us(keys, earlier), folders)
    claim = Claim.take(place, folders, {} if start else marker({*earlier, *folders}), limit=limit)
    checked_at = time.time()
    seen = place.look_ahead([EVERYTHING, *node_files(keys) * bool(start)])
    keys = seen.listing()
    ticket = f"{start}{job}".encode()
    others = claim.others(keys)
    resuming = job is not None and {place.get(f"{name}/job") for name in others} == {ticket}
    if others:
        claim.take_over(others)
        seen = place
        keys = place.listing()
    if holds_store(keys) and not start:
        claim.release()
        raise ExistsError(f"Another run has just written {place}. Give each run its own path.")
    if claim.key not in keys:
        checked_at = 0.0
    if start and STAGING + ROOT in keys and set(NODES).isdisjoint(keys):
        _finish_replacing(claim, keys)
        seen = place
        keys = place.listing()
        resuming = False
    old = _old_files(seen, keys) if start else set()
    # A writer that was stopped while it moved its staged files may have left one half made.
    halves = written_by_us((key for key in keys if key.endswith(UNFINISHED)), folders)
    try:
        refuse_clashes(place, set(keys) - old - halves if start else (), folders)
    except ExistsError:
        claim.revoke([claim.name])
        raise
    left = {*_staged(keys), *halves, *written_by_us(keys, earlier)}
    kept = {key for key in left if resuming and not key.endswith((UNFINISHED, ".json"))}
    kept = {key for key in kept if key.startswith(STAGING) == bool(start)}
    steps = [Step(delete=group) for group in _outermost_first(left - kept, STAGING)]
    steps += [] if job is None else [Step(put={f"{claim.name}/job": ticket})]
    written = frozenset(key.removeprefix(start) for key in kept)
    return Writing(claim, start, written, claim.apply(*steps, checked_at=checked_at), old)


def _old_files(place: Place, keys: Collection[str]) -> set[str]:
    """A staged store would pass for a member of the group that it replaces."""
    return store_parts(place, [key for key in keys if not key.startswith(STAGING)])


def _staged(keys: Iterable[str]) -> list[str]:
    return [key for key in keys if key.startswith(STAGING)]


def _earlier_folders(place: Place, folders: Collection[str]) -> set[str]:
    """The folders of an interrupted write; a marker that names none is taken for this job's."""
    if (found := place.get(MARKER)) is None:
        return set()
    try:
        return set(json.loads(found)["folders"])
    except (ValueError, KeyError, TypeError):
        return set(folders)


def _finish_replacing(claim: Claim, keys: Collection[str]) -> None:
    """Carry on a replacement that was interrupted after the old store's root had gone."""
    root, listed = claim.place.get_many([(STAGING + ROOT, None), (_REPLACED, None)])
    if root is None:
        raise StorageError(f"Another run has changed {claim.place}. Give each run its own path.")
    # The list is stored data, so it may name only files that are really here.
    _promote(claim, set(json.loads(listed or b"[]")) & set(keys), _staged(keys), root)


def _promote(
    claim: Claim, old: Collection[str], staged: Sequence[str], root: bytes, checked_at: float = 0.0
) -> None:
    """Put the staged store in the old one's place. It can be repeated from any point.

    An array's metadata goes before its chunks and comes after them, so none opens with holes.
    """
    new = {key.removeprefix(STAGING) for key in staged if key != _REPLACED} - {MARKER}
    (old_root, old_nodes, old_rest), (_, nodes, rest) = map(_outermost_first, (old, new))
    claim.apply(
        Step(delete=old_root),
        Step(delete=old_nodes),
        Step(sorted(set(old_rest) - new), [(STAGING + key, key) for key in rest]),
        Step(copy=[(STAGING + key, key) for key in nodes]),
        Step(put={ROOT: root}),
        Step(delete=sorted(staged, key=lambda key: key != STAGING + ROOT)),
        checked_at=checked_at,
    )


def _outermost_first(keys: Iterable[str], start: str = "") -> list[list[str]]:
    """The metadata of the root at `start`, that of the nodes inside it, and everything else."""
    groups: list[list[str]] = [[], [], []]
    for key in sorted(keys):
        is_root = key.removeprefix(start) in NODES
        is_node = key.rpartition("/")[2] in NODES
        groups[0 if is_root else 1 if is_node else 2].append(key)
    return groups


@contextlib.contextmanager
def _zipping(
    place: Place,
    check: Callable[[], object],
    folders: Collection[str],
    job: str | None,
    limit: Permissions | None,
) -> Iterator[Writing]:
    """Write a store in a folder beside the zip, and pack it.

    The claim on that folder is held to the end, and the zip is renamed out of the claim. So it
    lands only if no other writer has touched the folder, and the destination still passes `check`.
    """
    path = Path(str(place.base))
    folder = zip_workspace(path)
    kept = Permissions.of(path)
    permissions = limit if kept is None else kept.within(limit)
    store = _begin(Place(folder), folders, job, True, permissions)
    resumable = job is not None
    try:
        yield store
        with store.claim.fence() as fence:
            packing = Folder(fence, permissions=permissions).replacing("zip")
            with packing as unfinished, zipfile.ZipFile(unfinished, "w") as archive:
                for key in sorted(written_by_us(store.place.listing(), folders)):
                    archive.write(folder / store.start / key, key)
                for key, data in store.last.items():
                    archive.writestr(key, data)
            check()
            (fence / "zip").replace(path)
        resumable = False
    finally:
        (folder / store.claim.name / "zip").unlink(missing_ok=True)
        # If the claim is lost, the folder is another writer's.
        with contextlib.suppress(OSError):
            if not resumable:
                keys = Place(folder).listing()
                left = [key for key in keys if key != MARKER and not key.startswith(CLAIMS)]
                store.claim.apply(*(Step(delete=group) for group in _outermost_first(left)))
                store.claim.release()
                folder.rmdir()
                folder.parent.rmdir()


# Adding to a store in place, so that it opens whole at every moment, as it was or as it will be.
#
# The root says how many rows there are, and which *generation*, a folder, holds their labels and
# index. An append writes a generation of its own, and in it *stages* its chunks and the new root.
# It then copies the chunks into place, which a reader cannot notice: they hold the old rows too,
# and the rest lies past the end. Copying the root commits it.
#
# A later writer revokes the claim of an earlier one, and deletes what that has staged. So none of
# the earlier one's copies can land afterwards, even on an object store, which has no other lock.


STAGED = "staged"


@dataclass(frozen=True, eq=False)
class Appending:
    claim: Claim
    generation: str

    def folder(self, name: str) -> Writing:
        """A folder of the generation, to write arrays in."""
        return Writing(self.claim, f"{self.generation}/{name}/", frozenset(), time.time(), set())

    def publish(self, keys: Collection[str]) -> None:
        """Copy these staged chunks into place, and drop all that is staged."""
        staged = self.folder(STAGED)
        self.claim.apply(Step(copy=[(staged.start + key, key) for key in keys]))
        staged.delete(staged.place.listing())

    def commit(self, files: Mapping[str, bytes], root: bytes) -> None:
        """Write the generation's last `files`, and then the store's root."""
        staged_root = self.folder(STAGED).start + ROOT
        last = {f"{self.generation}/{key}": data for key, data in files.items()}
        self.claim.apply(Step(put={**last, staged_root: root}))
        try:
            self.claim.apply(Step(copy=[(staged_root, ROOT)]))
        except BlockCURError:
            if self.claim.place.get(ROOT) != root:  # Otherwise only the check after it has failed.
                raise
        # The rows are in, so nothing may now tell the user to add them again.
        with contextlib.suppress(BlockCURError):
            self.claim.apply(Step(delete=[staged_root]))
            self.claim.release()


@contextlib.contextmanager
def appending(
    place: Place, root: bytes, extras: str, replaced: Collection[str]
) -> Iterator[Appending]:
    """Claim the store whose `root` this is, and whose labels and index are in `extras`.

    That folder outlasts the append, for readers that are under way. Older generations are deleted,
    and with them the `replaced` folders of the first.
    """
    # An append that is already out of date must not stop one that is not.
    if place.get(ROOT) != root:
        raise overtaken_append(place)
    claim = Claim.take(place, ("c", EXTRAS), {}, in_place=True)
    keys = place.listing()
    if others := claim.others(keys):
        claim.take_over(others)
        keys = place.listing()
    ours = written_by_us(keys, ("c", EXTRAS))
    staged = [key for key in ours if _generation_of(key) and key.split("/")[2] == STAGED]
    claim.apply(Step(delete=staged))
    if place.get(ROOT) != root:
        claim.release()
        raise overtaken_append(place)
    first = () if extras == EXTRAS else tuple(f"{EXTRAS}/{name}/" for name in replaced)
    unused = [key for key in ours if _generation_of(key) not in (None, extras)]
    unused += [key for key in ours if key.startswith(first) or key.endswith(UNFINISHED)]
    claim.apply(Step(delete=sorted(set(unused) - set(staged))))
    work = Appending(claim, f"{EXTRAS}/appended-{uuid.uuid4().hex[:16]}")
    try:
        yield work
    except BlockCURError:
        # This frees a disk that has filled.
        with contextlib.suppress(BlockCURError):
            work.folder(STAGED).delete(work.folder(STAGED).place.listing())
        raise


def _generation_of(key: str) -> str | None:
    found = GENERATION.match(key)
    return found[0] if found and key[found.end() :].startswith("/") else None


# Writing one local file, which takes the place of an earlier one whole or not at all.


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
