"""One writer at a time: a later one revokes the earlier one's claim on the store.

A claim is a folder inside the store, made once and never again. On disk every change is a rename
through that folder, so none can land once it is gone, however long its writer was paused. Object
stores have no such operation. There a writer checks its claim again after each change, and if it
has lost it meanwhile, leaves the store marked as incomplete.
"""

import contextlib
import json
import operator
import uuid
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from blockcur_dask.errors import NotFoundError, StorageError
from blockcur_dask.formats.parts import ROOT, top_folders, written_by_us
from blockcur_dask.store.folder import Folder
from blockcur_dask.store.place import Place
from blockcur_dask.store.store_keys import StoreKeys

CLAIMS = ".blockcur-claims/"
STAGING = ".blockcur-new/"
MARKER = "blockcur-unfinished.json"
"""Says that a new store is incomplete, and which of its top-level folders are ours."""


def marker(folders: Collection[str]) -> dict[str, bytes]:
    return {MARKER: json.dumps({"folders": sorted(folders)}).encode()}


@dataclass(frozen=True)
class Claim:
    """The right to change `place`, whose top-level `folders` this writer fills."""

    place: Place
    folders: frozenset[str]
    name: str

    @classmethod
    def take(cls, place: Place, folders: Collection[str], also: Mapping[str, bytes]) -> "Claim":
        """Write the claim, and `also` with it. It is exclusive once others are revoked."""
        claim = cls(place, frozenset(folders), f"{CLAIMS}{uuid.uuid4().hex}")
        place.put_many({**also, f"{claim.name}/claim": b"{}"})
        return claim

    def others(self, keys: Collection[str]) -> list[str]:
        """The other claims in a listing of the place."""
        names = top_folders(key.removeprefix(CLAIMS) for key in keys if key.startswith(CLAIMS))
        return sorted({CLAIMS + name for name in names} - {self.name})

    def revoke(self, names: Sequence[str]) -> None:
        for name in names:
            if self.place.folder is None:
                self.place.child(name).delete(self.place.child(name).listing())
            else:
                with self.place.guarded("clear"):
                    Folder(self.place.folder).remove_tree(name)

    def put(self, items: Mapping[str, bytes]) -> None:
        with self._changing(list(items), items) as keys:
            keys.put_many(items)

    def delete(self, doomed: Sequence[str]) -> None:
        if doomed:
            with self._changing(doomed) as keys:
                keys.delete(doomed)

    def copy(self, pairs: Sequence[tuple[str, str]]) -> None:
        """Copy keys, without moving their bytes where the backend can."""
        if pairs:
            with self._changing([new for _, new in pairs]) as keys:
                keys.copy(pairs)

    @contextlib.contextmanager
    def _changing(
        self, changed: Sequence[str], written: Mapping[str, bytes] | None = None
    ) -> Iterator[Folder | StoreKeys]:
        place = self.place
        # This also stops a worker that lacks our disk from writing to one of its own.
        self._require()
        try:
            with place.guarded("write"):
                folder = place.folder
                yield place.keys if folder is None else Folder(folder, folder / self.name)
        except StorageError:
            self._require()
            raise
        if place.folder is None and not self._is_held():
            found = place.get_many([(key, None) for key in written or ()])
            if written is None or any(map(operator.eq, written.values(), found)):
                self._spoil(changed)
            self._require()

    def _is_held(self) -> bool:
        return self.place.get(f"{self.name}/claim") is not None

    def _require(self) -> None:
        if self._is_held():
            return
        if self.others(self.place.listing()):
            raise StorageError(
                f"Another run has begun to write {self.place}, so this one stops. "
                "Give each its own path."
            )
        raise NotFoundError(
            f"{self.place} was removed or finished by another run, or cannot be seen from the "
            "process that writes it. Every worker needs it at the same path or URL."
        )

    def _spoil(self, changed: Sequence[str]) -> None:
        """Keep a store that may hold two writers' chunks from opening, or from being resumed."""
        changed = [key for key in changed if key != MARKER and not key.startswith(CLAIMS)]
        if not changed:
            return
        keys = self.place.listing()
        self.revoke(self.others(keys))
        if all(key.startswith(STAGING) for key in changed):
            self.place.delete([STAGING + ROOT])
        else:
            self.place.put_many(marker(self.folders))
            ours = written_by_us(keys, self.folders)
            self.place.delete([ROOT, *(key for key in ours if key.endswith(ROOT))])
        raise StorageError(
            f"Two runs wrote to {self.place} at once, so what they wrote is marked as incomplete. "
            "Run one of them again, alone."
        )
