"""Which of a folder's files are part of a Zarr store. No other file is ever deleted."""

import json
import re
from collections.abc import Collection, Iterable
from typing import Any

from blockcur_dask.storage.place import Place
from blockcur_dask.storage.records.records import EXTRAS, GENERATION

ROOT = "zarr.json"
NODES = (ROOT, ".zarray", ".zgroup")
"""A folder that holds one of these is a Zarr node: an array or a group."""

_METADATA = (*NODES, ".zattrs", ".zmetadata")
_DEFAULT_CHUNK = re.compile(r"c([./]\d+)*")
_V2_CHUNK = re.compile(r"\d+([./]\d+)*")
_OF_OURS = re.compile(r"(.+/)?(zarr\.json|c(/\d+)*)(\.[0-9a-f]{32}\.unfinished)?")


def top_folders(keys: Iterable[str]) -> set[str]:
    return {key.partition("/")[0] for key in keys if "/" in key}


def written_by_us(keys: Iterable[str], folders: Collection[str]) -> set[str]:
    """The keys that a write of ours to these top-level `folders` could have made."""
    return {key for key in keys if key.partition("/")[0] in folders and _OF_OURS.fullmatch(key)}


def node_files(keys: Iterable[str]) -> list[str]:
    return sorted(key for key in keys if key.rpartition("/")[2] in NODES)


def store_parts(place: Place, keys: Collection[str]) -> set[str]:
    """Those of `keys` that are metadata or chunks of the store at `place`, or of its members."""
    names = node_files(keys)
    documents = place.get_many([(name, None) for name in names])
    nodes = {
        name[: name.rfind("/") + 1]: _parsed(data)
        for name, data in zip(names, documents, strict=True)
    }
    members: dict[str, re.Pattern[str] | None] = {}
    for path in sorted(nodes, key=len):
        if not path or _is_member(path, nodes, members):
            members[path] = _chunk_pattern(nodes[path])
    # An interrupted append leaves files whose metadata it had not yet written.
    appended = written_by_us(filter(GENERATION.match, keys), [EXTRAS])
    appended = appended if _is_ours(nodes.get("", {})) else set()
    return appended | {key for key in keys if _is_part(key, members)}


def _parsed(data: bytes | None) -> dict[str, Any]:
    try:
        document = json.loads(data or b"")
    except ValueError:  # A damaged store can still be replaced.
        return {"node_type": "array"}
    return document if isinstance(document, dict) else {}


def _is_member(path: str, nodes: dict[str, dict[str, Any]], members: dict[str, Any]) -> bool:
    """Whether the node at `path` belongs to the store, given the `members` above it."""
    *above, name = path.split("/")[:-1]
    parent = "".join(f"{each}/" for each in above)
    if above[-1:] == [EXTRAS] and _is_ours(nodes.get(parent.removesuffix(f"{EXTRAS}/"), {})):
        return parent.removesuffix(f"{EXTRAS}/") in members
    if parent not in members or members[parent] is not None:
        return False
    # Our groups list their members, so another store that was put inside one is not taken for one.
    listed = (nodes[parent].get("consolidated_metadata") or {}).get("metadata")
    return not (_is_ours(nodes[parent]) and listed) or name in listed


def _is_ours(document: dict[str, Any]) -> bool:
    return "blockcur" in (document.get("attributes") or {})


def _chunk_pattern(document: dict[str, Any]) -> re.Pattern[str] | None:
    """What an array's chunk keys look like; None for a group."""
    if "chunks" in document or "v2" in str(document.get("chunk_key_encoding")):
        return _V2_CHUNK
    return _DEFAULT_CHUNK if document.get("node_type") == "array" else None


def _is_part(key: str, members: dict[str, re.Pattern[str] | None]) -> bool:
    start = key.rfind("/") + 1
    while start and key[:start] not in members:
        start = key.rfind("/", 0, start - 1) + 1
    pattern = members.get(key[:start])
    inside = key[start:]
    return inside in _METADATA or bool(pattern and pattern.fullmatch(inside))
