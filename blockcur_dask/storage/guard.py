"""Whether a place may be written: what it holds, who else writes there, and the room left."""

import contextlib
import json
import os
import shutil
import time
import uuid
import zipfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from zarr.abc.store import Store

from blockcur_dask.errors import ExistsError, InputError, NotFoundError, StorageError
from blockcur_dask.storage.folder import Folder, Permissions
from blockcur_dask.storage.origins import Origins
from blockcur_dask.storage.place import OutageError, Place, RefusedError
from blockcur_dask.storage.records import (
    COMMIT_KEYS,
    DESCRIPTIONS,
    MARKER,
    NODES,
    ROOT,
    STAGING,
    Kind,
    committed_at,
    file_is,
    node_documents,
    store_is,
    store_parts,
    top_folders,
    written_by_us,
)
from blockcur_dask.storage.store_keys import EVERYTHING
from blockcur_dask.storage.stored_array import read_documents

# One writer at a time: a later one revokes the earlier one's claim on the store.
#
# A claim is a folder inside the store, made once and never again. On disk every change is a rename
# through that folder, so none can land once it is gone, however long its writer was paused. Object
# stores have no such operation. There a writer checks its claim before and after its changes, and
# if it has lost it meanwhile, leaves the store marked as incomplete.


CLAIMS = ".blockcur-claims/"
RECENT_SECONDS = 2.0
"""A check of the claim that was sent this lately also serves as the check before a change."""
TURN_SECONDS = 2.0
"""How long a writer waits to be revoked by a later one, before it takes that one for dead."""


def marker(folders: Collection[str]) -> dict[str, bytes]:
    return {MARKER: json.dumps({"folders": sorted(folders)}).encode()}


@contextlib.contextmanager
def needing_our_keys(place: Place) -> Iterator[None]:
    """Explain the failure of a store that takes no keys but Zarr's metadata and chunks."""
    try:
        yield
    except StorageError as error:
        if not place.of_unknown_class or isinstance(error, OutageError | RefusedError):
            raise
        raise InputError(
            f"{place} did not take the keys that a safe write needs, such as {MARKER}. A store "
            "that takes only Zarr's own keys, as Icechunk does, can be read but not written. "
            "Write to a path or URL, and copy it from there with Zarr or xarray."
        ) from error


def overtaken_append(place: Place) -> StorageError:
    return StorageError(
        f"Another run has written {place} since this append began, so nothing was added. Run this "
        "append again once that one has finished."
    )


@dataclass(frozen=True)
class Step:
    """Changes to different keys, which may land in any order: one round trip."""

    delete: Sequence[str] = ()
    copy: Sequence[tuple[str, str]] = ()
    put: Mapping[str, bytes] = field(default_factory=dict)

    @property
    def changed(self) -> list[str]:
        return [*self.delete, *(new for _, new in self.copy), *self.put]


@dataclass(frozen=True)
class Claim:
    """The right to change `place`, whose top-level `folders` this writer fills."""

    place: Place
    folders: frozenset[str]
    name: str
    in_place: bool = False
    """Whether it adds to a store, so that no change that lands late does harm; see `appending`."""
    permissions: Permissions | None = None
    """Those of the files that it writes on disk."""

    @classmethod
    def take(
        cls,
        place: Place,
        folders: Collection[str],
        also: Mapping[str, bytes],
        in_place: bool = False,
        limit: Permissions | None = None,
    ) -> "Claim":
        """Write the claim, and `also` with it. It is exclusive once others are revoked.

        Files get the permissions of the store that is there, as far as `limit` allows.
        """
        # Names sort by age, so two writers that start together agree on which is the later.
        name = f"{CLAIMS}{time.time_ns():016x}{uuid.uuid4().hex[:16]}"
        folder = place.folder
        roots = [] if folder is None else [folder / root for root in (*NODES, STAGING + ROOT)]
        kept = Permissions.of(*roots)
        permissions = limit if kept is None else kept.within(limit)
        claim = cls(place, frozenset(folders), name, in_place, permissions)
        try:
            with needing_our_keys(place):
                place.put_many({**also, claim.key: b"{}"})
        except StorageError:
            # On disk, a claim can be revoked as soon as its folder is there.
            if place.folder is not None and max(claim.others(place.listing()), default="") > name:
                raise claim._overtaken() from None
            raise
        return claim

    @property
    def key(self) -> str:
        return f"{self.name}/claim"

    def others(self, keys: Collection[str]) -> list[str]:
        """The other claims in a listing of the place."""
        names = top_folders(key.removeprefix(CLAIMS) for key in keys if key.startswith(CLAIMS))
        return sorted({CLAIMS + name for name in names} - {self.name})

    def revoke(self, names: Sequence[str], also: Sequence[str] = ()) -> None:
        """Remove these claims, and the keys `also`."""
        if self.place.folder is None:
            self.place.delete([*also, *(f"{n}/{key}" for n in names for key in ("claim", "job"))])
            return
        self.apply(Step(delete=also))
        with self.place.guarded("clear"):
            for name in names:
                Folder(self.place.folder).remove_tree(name)

    def take_over(self, others: Sequence[str]) -> None:
        """Revoke the `others`. A later one goes first, so that two never revoke each other."""
        if max(others) > self.name:
            deadline = time.monotonic() + TURN_SECONDS
            while time.monotonic() < deadline:
                self._confirm([])
                time.sleep(TURN_SECONDS / 20)
        self.revoke(others)

    def release(self) -> None:
        self.revoke([self.name], [MARKER])

    def apply(self, *steps: Step, checked_at: float = 0.0) -> float:
        """Make the steps in order, and return when the claim was last known to be held.

        `checked_at` is what an earlier call returned. On an object store, the check that follows
        each step but the last travels with the next step.
        """
        unchecked: list[Step] = []
        for step in (step for step in steps if step.changed):
            if self.place.folder is not None:
                with self.fence() as fence:
                    folder = Folder(self.place.folder, fence, self.permissions)
                    folder.delete(step.delete)
                    folder.copy(step.copy)
                    folder.put_many(step.put)
                continue
            # The wall clock also counts the time that this machine was asleep.
            if abs(time.time() - checked_at) > RECENT_SECONDS:
                checked_at = self._confirm(unchecked)
                unchecked = []
            sent_at = time.time()
            try:
                with self.place.guarded("write"):
                    keys = self.place.store_keys
                    check = [keys.getting(self.key)] if unchecked else []
                    answers = keys.run(check + keys.changing(step.delete, step.copy, step.put))
            except StorageError:
                self._confirm([*unchecked, step])
                raise
            if check and answers[0] is None:
                self._give_way([*unchecked, step])
            checked_at = sent_at if check else checked_at
            unchecked = [step]
        return self._confirm(unchecked) if unchecked else checked_at

    @contextlib.contextmanager
    def fence(self) -> Iterator[Path]:
        """The claim's folder on disk. A rename out of it fails once the claim is lost."""
        assert self.place.folder is not None
        # This also stops a worker that lacks our disk from writing to one of its own.
        self._confirm([])
        try:
            with self.place.guarded("write"):
                yield self.place.folder / self.name
        except StorageError:
            self._confirm([])
            raise

    def _confirm(self, unchecked: Sequence[Step]) -> float:
        sent_at = time.time()
        if self.place.get(self.key) is None:
            self._give_way(unchecked)
        return sent_at

    def _give_way(self, unchecked: Sequence[Step]) -> None:
        """Stop, since the claim is lost. The `unchecked` steps may have landed after that."""
        keys = self.place.listing()
        if not self.in_place and (late := self._still_showing(unchecked, keys)):
            self._spoil(late, keys)
        if self.others(keys) or (self.in_place and ROOT in keys):
            raise self._overtaken()
        raise NotFoundError(
            f"Another run has written or removed {self.place}, so this one stops. If there is no "
            "other run, the store cannot be seen from the process that writes it. Every worker "
            "needs it at the same path or URL."
        )

    def _overtaken(self) -> StorageError:
        if self.in_place:
            return overtaken_append(self.place)
        return StorageError(
            f"Another run has begun to write {self.place}, so this one stops. "
            "Give each its own path."
        )

    def _still_showing(self, steps: Sequence[Step], keys: Collection[str]) -> list[str]:
        """The keys where these steps may have changed another writer's store."""
        written = {key: data for step in steps for key, data in step.put.items()}
        late = [key for step in steps for key in step.changed if key not in written]
        found = dict(zip(written, self.place.get_many([(k, None) for k in written]), strict=True))
        late += [key for key, data in written.items() if found[key] == data]
        if not self.others(keys):
            # The other writer has finished, and may have moved our staged bytes into its store.
            gone = [key for key in written if found[key] is None and key.startswith(STAGING)]
            moved = {key.removeprefix(STAGING): written[key] for key in gone}
            there = self.place.get_many([(key, None) for key in moved])
            late += [key for key, data in zip(moved, there, strict=True) if data == moved[key]]
        return [key for key in late if key != MARKER and not key.startswith(CLAIMS)]

    def _spoil(self, late: Sequence[str], keys: Collection[str]) -> None:
        """Keep a store that may hold two writers' chunks from opening, or from being resumed."""
        self.revoke(self.others(keys))
        if any(key.startswith(STAGING) for key in late):
            self.place.delete([STAGING + ROOT])
        if not all(key.startswith(STAGING) for key in late):
            self.place.put_many(marker(self.folders))
            ours = written_by_us(keys, self.folders)
            self.place.delete([ROOT, *(key for key in ours if key.endswith(ROOT))])
        raise StorageError(
            f"Two runs wrote to {self.place} at once, so what they wrote is marked as incomplete. "
            "Run one of them again, alone."
        )


# What lies at a place, and whether a store may be written there.


_OTHER_FORMATS = (".csv", ".nc", ".npy", ".npz", ".h5", ".h5ad", ".parquet", ".xlsx")


def holds_store(keys: Collection[str]) -> bool:
    """Whether a listing shows a complete store, in place or about to replace another."""
    return not {*NODES, STAGING + ROOT}.isdisjoint(keys)


def check_destination(place: Place, overwrite: bool) -> Place:
    """Refuse, before any work is done, a destination that cannot or must not be written.

    Returns the place, remembering its listing and metadata.
    """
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
        place = place.afresh.look_ahead([EVERYTHING, *COMMIT_KEYS])
        with needing_our_keys(place):
            exists = existing_store(place) is not None
            marked = place.get(MARKER) is not None
        if not (exists or marked) and any(
            not key.startswith((MARKER, CLAIMS)) for key in place.listing()
        ):
            raise ExistsError(
                f"{place} holds files that are not a Zarr store, and they are never replaced. "
                "Choose a new or empty folder."
            )
    if exists and not overwrite:
        raise already_exists(place)
    return place


def already_exists(place: Place) -> ExistsError:
    return ExistsError(
        f"{place} already exists. Pass overwrite=True (--overwrite) to replace it, "
        "or choose another path."
    )


def existing_store(place: Place) -> tuple[Place, dict[str, bytes]] | None:
    """The complete store that a write to `place` would replace, with its metadata."""
    if place.zipped:
        return _zipped_store(place) if Path(str(place.base)).exists() else None
    if node_documents(place) or place.get(STAGING + ROOT) is not None:
        return committed_at(place)
    return None


def _zipped_store(place: Place) -> tuple[Place, dict[str, bytes]]:
    """A zip is replaced whole, so it must hold a store and nothing else."""
    found = committed_at(place) if zipfile.is_zipfile(str(place.base)) else None
    if found is not None:
        files = [key for key in place.listing() if not key.startswith("__MACOSX/")]
        if len(store_parts(found[0], found[0].listing())) == len(files):
            return found
    raise ExistsError(
        f"{place} holds files that are not part of a Zarr store, and they are never replaced. "
        "Choose another path."
    )


def refuse_clashes(place: Place, others: Collection[str], folders: Collection[str]) -> None:
    if clashes := written_by_us(others, folders) | {key for key in others if key in folders}:
        raise ExistsError(
            f"{place} holds {min(clashes)}, which is no part of its store but lies where the new "
            "one goes. Move it, or choose another path."
        )


# The guard that every write passes, of a store or of a single file, so that no source is lost.
#
# Nothing is written over its own source. Unless source and destination are both known, and known to
# differ, a write replaces only an output of ours of the same kind.


_KEPT_WITH_THEIR_MATRIX = ("index", "result")
"""The kinds that may be added to the folder of their source."""


def protect_source(place: Place, source: Origins, kind: Kind) -> None:
    """Refuse to write an output of this `kind` at `place`, if that could destroy its `source`."""
    inside = source.around(place)
    if source.within(place) or (inside and kind not in _KEPT_WITH_THEIR_MATRIX):
        raise _source_error(place)
    if not _holds_another_kind(place, kind):
        return
    if inside or _shares_a_group(place, source):
        raise _source_error(place)
    if not source.known_apart_from(place):
        raise ExistsError(
            f"{place} is not {DESCRIPTIONS[kind]} that blockcur wrote, and whether it holds the "
            "source cannot be told: the source is in memory or computed, or one of the two is "
            "reached through a wrapper, a store object or a web server. Write to another path, "
            "or delete it yourself first."
        )


def _source_error(place: Place) -> InputError:
    return InputError(
        f"{place} holds the matrix that this is made from, or is part of the source, which is "
        "never replaced. Write to another path."
    )


def _holds_another_kind(place: Place, kind: Kind) -> bool:
    """Whether a write would replace anything but an earlier output of this `kind`."""
    if place.folder is not None and place.folder.is_file():
        return not file_is(kind, place.folder)
    found = existing_store(place)
    if found is None or store_is(kind, *found):
        return False
    if kind == "components":
        # Older ones have no record of their arrays, so one that the user added would go too.
        raise ExistsError(
            f"{place} holds something other than principal components, and is never replaced. "
            "Write to another path."
        )
    return True


def _shares_a_group(place: Place, source: Origins) -> bool:
    """Whether `place` is a member of a Zarr group that holds the source, as its coordinates are."""
    with contextlib.suppress(RefusedError):  # Access to a store need not reach what holds it.
        while (above := place.split()) is not None and read_documents(above[0]):
            place = above[0]
            if source.within(place):
                return True
    return False


# How much a write can put on the disk that holds its destination.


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
