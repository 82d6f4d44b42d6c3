"""Table formats that keep the Parquet files of old versions beside those of the current one."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

from blockcur_dask.errors import InputError

_ICEBERG_METADATA = re.compile(r"(v\d+|\d+-.+?)(\.gz)?\.metadata\.json(\.gz)?")


def refuse_versioned(folders: Iterable[Path]) -> None:
    """Raise if any of these folders is such a table, or lies inside one."""
    resolved = {Path(os.path.realpath(folder)) for folder in set(folders)}
    enclosing = {parent for folder in resolved for parent in folder.parents}
    for folder in sorted(resolved | enclosing):
        if found := _table_format(folder):
            table, package = found
            raise InputError(
                f"{folder} is {table} table, whose files include deleted and replaced rows. Read "
                f"it with the {package} package and pass the DataFrame."
            )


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
