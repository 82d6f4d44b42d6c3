"""Table formats that keep the Parquet files of old versions beside those of the current one."""

import glob
import json
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from blockcur_dask.errors import InputError, require
from blockcur_dask.readers.files.failures import reading

_ICEBERG_METADATA = re.compile(r"(v\d+|\d+-.+?)(\.gz)?\.metadata\.json(\.gz)?")
_DELTA = ("a Delta", "deltalake")
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")
"""The name of a Delta checkpoint, with its version and, if it has several, its count of parts."""


def live_files(paths: Sequence[Path]) -> list[Path]:
    """These Parquet files, without those that a table around them no longer holds.

    A Delta table's log tells which they are. A table of any other such format is refused.
    """
    folders = {folder: folder.resolve() for folder in {path.parent for path in paths}}
    resolved = {path: folders[path.parent] / path.name for path in paths}
    enclosing = {parent for folder in folders.values() for parent in (folder, *folder.parents)}
    dead: set[Path] = set()
    for root in sorted(enclosing):
        if (kind := _table_format(root)) == _DELTA:
            dead |= _dead_files(root, {f for f in resolved.values() if f.is_relative_to(root)})
        elif kind is not None:
            raise _refusal(root, kind, "its files include deleted and replaced rows")
    return [path for path in paths if resolved[path] not in dead]


def _refusal(root: Path, kind: tuple[str, str], cause: str) -> InputError:
    table, package = kind
    return InputError(
        f"{root} is {table} table, and {cause}. Read it with the {package} package and pass the "
        "DataFrame."
    )


def _table_format(folder: Path) -> tuple[str, str] | None:
    """The format of the table whose root this is, and the package that reads it."""
    if os.path.isdir(folder / "_delta_log"):
        return _DELTA
    if os.path.isdir(folder / ".hoodie"):
        return "a Hudi", "hudi"
    if any(map(_ICEBERG_METADATA.fullmatch, glob.iglob("*.json*", root_dir=folder / "metadata"))):
        return "an Iceberg", "pyiceberg"
    if os.path.isfile(folder / "schema" / "schema-0") and os.path.isdir(folder / "snapshot"):
        return "a Paimon", "pypaimon"
    if folder.name.endswith(".ducklake.files"):
        return "a DuckLake", "duckdb"
    return None


def _dead_files(root: Path, given: set[Path]) -> set[Path]:
    """Those of the `given` files that the latest version of a Delta table does not hold."""
    with reading(str(root / "_delta_log"), "the log of a Delta table"):
        live = _replayed(root)
    if absent := [file for file in live if not file.is_file()]:
        raise _refusal(root, _DELTA, f"its file {absent[0]} is not there")
    if any(live[file].get("deletionVector") for file in given & live.keys()):
        raise _refusal(root, _DELTA, "it marks rows as deleted within its files")
    dead = given - live.keys()
    # A pattern takes dead and live files alike. A list that prefers the dead is an older version.
    folders = {file.parent for file in dead}
    if dead == given or any(file.parent in folders for file in live.keys() - given):
        raise _refusal(root, _DELTA, "these files are not those of its latest version")
    return dead


def _replayed(root: Path) -> dict[Path, dict[str, Any]]:
    """The action that added each live file of a Delta table."""
    live: dict[Path, dict[str, Any]] = {}
    settings: dict[str, str] = {}
    for actions in _versions(root):
        # One version may remove a file and add it again, with other rows marked as deleted.
        for action in actions:
            if removed := action.get("remove"):
                live.pop(root / unquote(removed["path"]), None)
        for action in actions:
            if added := action.get("add"):
                live[root / unquote(added["path"])] = added
            if metadata := action.get("metaData"):
                settings = dict(metadata.get("configuration") or {})
    if settings.get("delta.columnMapping.mode", "none") != "none":
        raise _refusal(root, _DELTA, "only its log knows the names of its columns")
    return live


def _versions(root: Path) -> Iterator[list[dict[str, Any]]]:
    """The actions of the last whole checkpoint, if any, and then those of each later version."""
    log = root / "_delta_log"
    start, parts = _last_checkpoint(log)
    commits = [file for file in sorted(log.glob("[0-9]" * 20 + ".json")) if int(file.stem) > start]
    numbers = [int(file.stem) for file in commits]
    if not (parts or commits) or numbers != list(range(start + 1, start + 1 + len(numbers))):
        raise _refusal(root, _DELTA, "its log cannot be followed to its latest version")
    parquet = require("pyarrow.parquet", "parquet", "Reading Parquet")
    for part in parts:
        with parquet.ParquetFile(part) as file:
            actions = file.read(["add", "metaData", "sidecar"]).to_pylist()
        if any(action.get("sidecar") for action in actions):
            raise _refusal(root, _DELTA, "its checkpoint has sidecar files")
        yield actions
    for commit in commits:
        yield [json.loads(line) for line in commit.read_bytes().splitlines() if line.strip()]


def _last_checkpoint(log: Path) -> tuple[int, list[Path]]:
    """The version and the files of the last checkpoint that has all its parts; else -1 and none."""
    found: dict[tuple[int, int], list[Path]] = {}
    for file in log.iterdir():
        if name := _CHECKPOINT.fullmatch(file.name):
            found.setdefault((int(name[1]), int(name[2] or 1)), []).append(file)
    whole = [(version, parts) for (version, count), parts in found.items() if len(parts) == count]
    return max(whole, default=(-1, []))
