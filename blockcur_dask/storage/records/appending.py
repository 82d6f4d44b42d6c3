"""Adding to a store in place, so that it opens whole at every moment, as it was or as it will be.

The root says how many rows there are, and which *generation*, a folder, holds their labels and
index. An append writes a generation of its own, and in it *stages* its chunks and the new root.
It then copies the chunks into place, which a reader cannot notice: they hold the old rows too, and
the rest lies past the end. Copying the root commits it.

A later writer revokes the claim of an earlier one, and deletes what that has staged. So none of the
earlier one's copies can land afterwards, even on an object store, which has no other lock.
"""

import contextlib
import time
import uuid
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from blockcur_dask.errors import BlockCURError
from blockcur_dask.storage.folder import UNFINISHED
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.records.claim import Claim, Step, overtaken_append
from blockcur_dask.storage.records.commit import Writing
from blockcur_dask.storage.records.parts import ROOT, written_by_us
from blockcur_dask.storage.records.records import EXTRAS, GENERATION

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
