"""One writer at a time: a later one revokes the earlier one's claim on the store.

A claim is a folder inside the store, made once and never again. On disk every change is a rename
through that folder, so none can land once it is gone, however long its writer was paused. Object
stores have no such operation. There a writer checks its claim before and after its changes, and
if it has lost it meanwhile, leaves the store marked as incomplete.
"""

import contextlib
import json
import time
import uuid
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from blockcur_dask.errors import InputError, NotFoundError, StorageError
from blockcur_dask.storage.folder import Folder, Permissions
from blockcur_dask.storage.place import OutageError, Place, RefusedError
from blockcur_dask.storage.records.parts import NODES, ROOT, top_folders, written_by_us

CLAIMS = ".blockcur-claims/"
STAGING = ".blockcur-new/"
MARKER = "blockcur-unfinished.json"
"""Says that a new store is incomplete, and which of its top-level folders are ours."""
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
