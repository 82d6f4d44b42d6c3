"""What the command prints about results and stores."""

import tempfile
from pathlib import Path
from typing import Any, cast

import numpy as np
from dask.utils import format_bytes

from blockcur_dask.api import preparing
from blockcur_dask.api.components import PCA
from blockcur_dask.api.cur import CUR
from blockcur_dask.api.designs import Design, design
from blockcur_dask.api.functions import decompose, load
from blockcur_dask.cli.terminal import Summary
from blockcur_dask.components.saving import names_netcdf, saved_components
from blockcur_dask.display import cards
from blockcur_dask.display.text import counted, shape_text, shortened, table
from blockcur_dask.errors import InputError, printable, require
from blockcur_dask.index.row_index import SUFFIX, find_index, index_name
from blockcur_dask.matrix.labels import label_text
from blockcur_dask.readers.blocking import open_matrix
from blockcur_dask.readers.files import SeveralArraysError
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.records import find_committed
from blockcur_dask.storage.stored_array import attributes


def of_result(cur: CUR, error: float | None = None, saved: str | None = None) -> Summary:
    facts: dict[str, Any] = {
        "kind": "result",
        "shape": cur.shape,
        "dtype": cur.dtype.name,
        "rows": cur.rows.tolist(),
        "blocks": cur.blocks.tolist(),
        "block_labels": cur.block_labels,
        "block_names": cur.block_names and [_json_name(name) for name in cur.block_names],
        "cost": cur.cost,
        "n_columns": len(cur.columns),
        "error_estimate": cur.error_estimate,
        "error_interval": cur.error_interval,
        "row_order": cur.row_order.tolist(),
        "block_order": cur.block_order.tolist(),
        "completion_error": cur.completion_error,
        "report": cur.report.to_dict(),
    }
    if error is not None:
        facts["error"] = error
    if saved is not None:
        facts["out"] = str(Place.of(saved))
    written = [] if saved is None else [("saved to", facts["out"])]
    return cards.of_result(cur._result, error).as_text(written), facts


def of_design(
    found: Design, checked: float | None = None, saved: str | None = None, listed: str | None = None
) -> Summary:
    """With its true error on `checked` rows, and where it and its table were written."""
    out = saved and str(Place.of(saved))
    facts = {
        "kind": "design",
        "shape": found._result.shape,
        "completion_error": found.completion_error,
        "checked_error": checked,
        "blocks": found.blocks.tolist(),
        "block_order": found.block_order.tolist(),
        "block_labels": found.block_labels,
        "block_names": found.block_names and [_json_name(name) for name in found.block_names],
        "columns": found.columns.tolist(),
        "cost": found.cost,
        "table": found.table().reset_index().to_dict("records"),
        "out": out,
        "report": found.report.to_dict(),
    }
    written = [(name, path) for name, path in (("saved to", out), ("table in", listed)) if path]
    return cards.of_design(found._result, checked).as_text(written), facts


def of_components(found: PCA, out: str | None = None, scores: str | None = None) -> Summary:
    written = [(name, path) for name, path in (("saved to", out), ("scores in", scores)) if path]
    arrays = ("singular_values", "explained_variance", "explained_variance_ratio", "settled")
    record = {name: getattr(found, name).tolist() for name in arrays}
    record |= {"shape": found._model.shape, "out": out, "scores": scores}
    text = cards.of_components(found._model).as_text(written)
    return text, {**record, "report": found.report.to_dict()}


def _json_name(name: Any) -> Any:
    if isinstance(name, tuple):  # A point of a grid.
        return [each if isinstance(each, float) else _json_name(each) for each in name]
    return name if isinstance(name, str | int) else label_text(name)


def of_stored(path: str, source: dict[str, Any]) -> Summary:
    """A saved result, an index, or any source."""
    options = source.get("storage_options")
    place = Place.of(path, options)
    found = (
        None if "?" in path or (place.folder and place.folder.is_file()) else find_committed(place)
    )
    if found is None and path.rstrip("/").endswith(SUFFIX):
        inside = (find_committed(place.child(index_name(axis))) for axis in (1, 0))
        found = next(filter(None, inside), None)
    record = {} if found is None else attributes(found[1], place).get("blockcur", {})
    if record.get("kind") == "result":
        return of_result(cast(CUR, load(path, storage_options=options)))
    if record.get("kind") == "design":
        return of_design(cast(Design, load(path, storage_options=options)))
    may_be_components = found is not None or (place.folder and names_netcdf(path))
    if may_be_components and "variable" not in source and (model := saved_components(place)):
        text, facts = of_components(PCA(model))
        return text, {"kind": "components", **facts}
    if record.get("kind") == "index":
        return _of_index(record, place)
    try:
        return _of_matrix(path, source)
    except SeveralArraysError as several:
        return _of_container(several.where, several.arrays)


def _of_index(record: dict[str, Any], place: Place) -> Summary:
    shape = record["matrix"]["shape"]
    count = len(record["rows"])
    summarised = record.get("summary") is not None
    # With axis=0 the record describes the transpose.
    of_rows = record["matrix"]["axis"] == 1
    what = "row" if of_rows else "column"
    shown = shape if of_rows else shape[::-1]
    title = f"Index of {counted(count, what)} of a {shape_text(shown)} matrix, at {place}"
    facts = {"kind": "index", "index_rows": count, "shape": shape, "index_summary": summarised}
    return table(title, [_summary_line(summarised)]), facts


def _summary_line(summarised: bool) -> tuple[str, str]:
    if summarised:
        return "summary", "yes: estimates cover every entry, and centring needs no pass"
    return "summary", (
        "none: estimates come from sampled rows, and centring reads everything; "
        "`blockcur index --overwrite` adds one"
    )


def _of_container(where: str, arrays: dict[str, tuple[int, ...]]) -> Summary:
    lines = [(printable(name), shape_text(shape)) for name, shape in arrays.items()]
    text = table(f"Arrays in {where}; choose one with --variable", lines)
    return text, {"kind": "container", "source": where, "variables": arrays}


def _of_matrix(path: str, source: dict[str, Any]) -> Summary:
    matrix = open_matrix(path, **source, needs_blocks=False)
    index = None
    about = "none; `blockcur index` builds one"
    try:
        if (index := find_index(matrix, None, long_pass=False)) is not None:
            about = (
                f"{counted(len(index.rows), 'row' if matrix.axis else 'column')}, at {index.place}"
            )
            about += "" if index.doubt is None else "; not known to match the matrix"
    except InputError as stale:
        about = str(stale)
    widths = np.diff(matrix.block_edges)[: matrix.eligible_count]
    span = counted(widths.max(), "column" if matrix.axis else "row")
    span = span if np.ptp(widths) == 0 else f"{widths.min():,} to {span}"
    groups = matrix.block_names and matrix.block_names[: matrix.eligible_count]
    chunks = None if matrix.stored is None else matrix.stored.files
    lines = [
        ("size", format_bytes(matrix.nbytes) + ("" if matrix.density is None else " if dense")),
        ("blocks", f"{matrix.eligible_count:,} of {span}"),
        *([("groups", shortened(", ".join(map(label_text, groups)), 80))] if groups else []),
        *([("chunk shape", shape_text(chunks))] if chunks else []),
        ("index", about),
        *([] if index is None else [_summary_line(index.summary is not None)]),
    ]
    if matrix.labels is not None:
        names = (" x ".join(matrix.labels.dims_of(axis)) for axis in (0, 1))
        lines += zip(("rows", "columns"), names, strict=True)
    notes = (*matrix.notes, *(() if index is None else index.notes))
    lines += [("note", note) for note in notes]
    title = f"Matrix {matrix.name} ({shape_text(matrix.user_shape)} {matrix.dtype})"
    return table(title, lines), {
        "kind": "matrix",
        "source": matrix.name,
        "shape": matrix.user_shape,
        "dtype": matrix.dtype.name,
        "axis": matrix.axis,
        "block_count": matrix.eligible_count,
        "block_names": groups and [_json_name(name) for name in groups],
        "chunks": chunks,
        "index": None if index is None else str(index.place),
        "index_rows": 0 if index is None else len(index.rows),
        "index_fresh": index is not None and index.doubt is None,
        "index_summary": index is not None and index.summary is not None,
        "notes": notes,
    }


# `blockcur demo`: the main job on real data that installs from PyPI.


_ABOUT = (
    "Air temperature over North America, 1860 to 2099, from a UK Met Office model\n"
    "(Open Government Licence). Each row is a year. Each place's mean is taken\n"
    "out, so errors are relative to the anomalies."
)
_ABOUT_THE_DESIGN = (
    "Which 8 places tell most about all the others? The design learns from three\n"
    "years in four, and is checked on the fourth, which it never saw."
)
_ABOUT_THE_DECOMPOSITION = (
    "A decomposition keeps some years and some regions, which stand for all of it.\n"
    "So small a matrix is read in large part; the share falls as matrices grow."
)


def run_demo(out: str | None, overwrite: bool) -> Summary:
    data = Path(require("iris_sample_data", "demo", "The demo").path, "A1B_north_america.nc")
    with tempfile.TemporaryDirectory(prefix="blockcur-") as scratch:
        store = Path(out or scratch, "air.zarr")
        regions = {"latitude": 6, "longitude": 12}
        preparing.ingest(data, store, block_size=regions, overwrite=overwrite)
        air = preparing.open(store).load()
        is_held_out = np.arange(air.sizes["time"]) % 4 == 3
        sites = design(air[~is_held_out], n_blocks=8, seed=0)
        saved = Path(out or scratch, "air-design.zarr")
        sites.save(saved, overwrite=overwrite)
        first, of_sites = of_design(sites, sites.error(air[is_held_out]), out and str(saved))
        cur = decompose(store, n_rows=16, n_blocks=4, center=True, seed=0)
        saved = Path(out or scratch, "air-cur.zarr")
        cur.save(saved, overwrite=overwrite)
        second, facts = of_result(cur, cur.error(store), out and str(saved))
    parts = (_ABOUT, _ABOUT_THE_DESIGN, first, _ABOUT_THE_DECOMPOSITION, second)
    return "\n\n".join(parts), {**facts, "design": of_sites}
