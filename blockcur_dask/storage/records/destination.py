"""What lies at a place, and whether a store may be written there."""

import zipfile
from collections.abc import Collection
from pathlib import Path

from zarr.abc.store import Store

from blockcur_dask.errors import ExistsError, InputError, StorageError
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.records.claim import CLAIMS, MARKER, STAGING, needing_our_keys
from blockcur_dask.storage.records.parts import NODES, ROOT, store_parts, top_folders, written_by_us
from blockcur_dask.storage.store_keys import EVERYTHING
from blockcur_dask.storage.stored_array import DOCUMENTS, read_documents

COMMIT_KEYS = (*DOCUMENTS, STAGING + ROOT, MARKER)
"""The keys that tell whether a complete store is at a place."""
_OTHER_FORMATS = (".csv", ".nc", ".npy", ".npz", ".h5", ".h5ad", ".parquet", ".xlsx")


def _node_documents(place: Place) -> dict[str, bytes]:
    """Attributes alone are no store: they are what an interrupted replacement left of one."""
    documents = read_documents(place)
    return documents if any(name in documents for name in NODES) else {}


def committed_at(place: Place) -> tuple[Place, dict[str, bytes]] | None:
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
    if _node_documents(place) or place.get(STAGING + ROOT) is not None:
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
