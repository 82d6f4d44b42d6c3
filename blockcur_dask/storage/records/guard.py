"""The guard that every write passes, of a store or of a single file, so that no source is lost.

Nothing is written over its own source. Unless source and destination are both known, and known to
differ, a write replaces only an output of ours of the same kind.
"""

import contextlib

from blockcur_dask.errors import ExistsError, InputError
from blockcur_dask.storage.origins import Origins
from blockcur_dask.storage.place import Place, RefusedError
from blockcur_dask.storage.records.destination import existing_store
from blockcur_dask.storage.records.kinds import DESCRIPTIONS, Kind, file_is, store_is
from blockcur_dask.storage.stored_array import read_documents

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
