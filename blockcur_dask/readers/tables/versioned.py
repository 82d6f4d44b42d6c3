"""Table formats that keep the Parquet files of old versions beside those of the current one."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from blockcur_dask.errors import InputError

_ICEBERG_METADATA = re.compile(r"(v\d+|\d+-.+?)(\.gz)?\.metadata\.json(\.gz)?")


def refuse_versioned(folders: Iterable[Path]) -> None:
    """Raise if any of these folders is such a table, or lies inside one."""
    for root, table, package in _enclosing_tables(folders):
        raise InputError(
            f"{root} is {table} table, whose files include deleted and replaced rows. Read it "
            f"with the {package} package and pass the DataFrame, or pass a list of its live files."
        )


def live_files_notes(folders: Iterable[Path]) -> list[str]:
    """For files in these folders that the user listed, a note on each such table that holds any."""
    return [
        f"{root} is {table} table. The files listed were taken to be its live files, and every "
        "row in them was read."
        for root, table, _ in _enclosing_tables(folders)
    ]


def _enclosing_tables(folders: Iterable[Path]) -> Iterator[tuple[Path, str, str]]:
    """The root, format and reading package of each table that is or holds one of these folders."""
    resolved = {Path(os.path.realpath(folder)) for folder in set(folders)}
    enclosing = {parent for folder in resolved for parent in folder.parents}
    for folder in sorted(resolved | enclosing):
        if found := _table_format(folder):
            yield folder, *found


def _table_format(folder: Path) -> tuple[str, str] | None:
    """The format of the table whose root this is, and the package that reads it."""
    if os.path.isdir(folder / "_delta_log"):
        return "a Delta", "deltalake"
    if os.path.isdir(folder / ".hoodie"):
        return "a Hudi", "hudi"
    if any(map(_ICEBERG_METADATA.fullmatch, glob.iglob("*.json*", root_dir=folder / "metadata"))):
        return "an Iceberg", "pyiceberg"
    if os.path.isfile(folder / "schema" / "schema-0") and os.path.isdir(folder / "snapshot"):
        return "a Paimon", "pypaimon"
    if folder.name.endswith(".ducklake.files"):
        return "a DuckLake", "duckdb"
    return None
