"""A result as a Zarr group that xarray opens, and back. docs/formats.md describes the layout."""

from dataclasses import replace
from typing import Any

import numpy as np

from blockcur_dask.cur.result import Decomposition, Factors, NewRowError, Report
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import keyed
from blockcur_dask.learning.results import Deferred
from blockcur_dask.learning.saving import MATRIX_DIMS, in_memory, open_group, save_group
from blockcur_dask.maths.arrays import dense
from blockcur_dask.maths.estimation import ENERGY, Estimate, Evidence, SketchEvidence, flat_profile
from blockcur_dask.maths.preprocessing import Transform
from blockcur_dask.storage.place import Place

_SMALL_DIMS = {
    "rows": ("chosen_row",),
    "columns": ("chosen_column",),
    "blocks": ("chosen_block",),
    "block_scores": ("block",),
    "means": ("filled_line",),
    "row_weights": ("drawn_line",),
    "column_weights": ("block_line",),
    "sampled": ("sampled_line",),
    "sampled_triangle": ("sampled_line", "basis"),
    "profile": ("line", "profile_part"),
    "optimism": ("drawn_line",),
    "pool_optimism": ("pool_line",),
    "row_order": ("drawn_line",),
    "block_errors": ("block",),
    "completion_errors": ("block_count",),
    "column_mean": ("source_column",),
    "column_gain": ("source_column",),
    "sketch_errors": ("sketch_row",),
    "sketch_observed": ("sketch_row", "chosen_column"),
    "sketch_coefficients": ("sketch_row", "chosen_row"),
    "sketch_overlap": ("sketch_row", "chosen_row"),
}
_SKETCH = ("errors", "observed", "coefficients", "overlap")


def save(result: Decomposition, place: Place, overwrite: bool, engine: Engine) -> None:
    evidence = result.evidence
    factors = result.factors
    error = result.completion_error
    small = {
        **{name: getattr(result, name, None) for name in _SMALL_DIMS},
        "completion_errors": None if error is None else np.array([error]),
        "sampled": evidence.sampled,
        "sampled_triangle": evidence.F,
        "profile": _profile(result, engine),
        "optimism": evidence.optimism[: evidence.n_rows],
        "pool_optimism": pool if len(pool := evidence.optimism[evidence.n_rows :]) else None,
        "column_mean": result.transform.mean,
        "column_gain": result.transform.gain,
        **{f"sketch_{name}": getattr(result.sketch, name, None) for name in _SKETCH},
    }
    rows, columns = MATRIX_DIMS
    tiled = {
        "C": ((rows, "chosen_column"), factors.C),
        "U": (("chosen_column", "chosen_row"), factors.core),
        "R": (("chosen_row", columns), factors.R),
    }
    if result.other_rows is not None:
        tiled["other_rows"] = (("other_row", columns), result.other_rows)
    arrays = {name: (dims, small[name]) for name, dims in _SMALL_DIMS.items()}
    save_group(
        place,
        overwrite,
        "result",
        _format(result),
        replace(result, report=replace(result.report, notes=result.notes)),
        arrays,
        tiled,
        engine,
        axis=result.axis,
        estimate={key: getattr(result.estimate, key) for key in ("value", "low", "high")},
        sketch=result.sketch and {"norm": result.sketch.norm, "precision": result.sketch.precision},
        evidence={key: getattr(evidence, key) for key in ("spread", "precision", "unit")},
    )


def with_values(result: Decomposition) -> Decomposition:
    """The result with its factors in memory, for a pickle."""
    factors = result.factors
    others = [] if result.other_rows is None else [result.other_rows]
    C, U, R, *others = in_memory([factors.C, factors.core, factors.R, *others])
    return replace(result, factors=Factors(C, U.flat[0], R), other_rows=next(iter(others), None))


def _format(result: Decomposition) -> int:
    """The oldest format whose readers would read this result rightly."""
    if result.block_names is not None and result.orientation.order is not None:
        return 3  # Others would describe a group as all that lies between its ends.
    # A reader of format 1 would take a transformed result's C U R and errors for A's own.
    return 2 if result.transform else 1


def _profile(result: Decomposition, engine: Engine) -> np.ndarray:
    """The format has one in any case, so a run that took none gives a flat one."""
    if result.evidence.profile is not None:
        return result.evidence.profile
    C = result.orientation.turned(result.factors).C
    profile = flat_profile(C.shape[0])
    if result.evidence.live_rows < len(profile):
        first = engine.run("reading the masks", [C.select(None, slice(0, 1))])[0]
        profile[np.isnan(dense(first)[:, 0])] = np.nan
    return profile


def load(place: Place, documents: dict[str, bytes]) -> Decomposition:
    saved = open_group(place, documents, "result")
    record = saved.record
    small = saved.small
    C, U, R = (saved.tiled[name] for name in "CUR")
    evidence = Evidence(
        sampled=small["sampled"],
        n_rows=len(small["optimism"]),
        F=small["sampled_triangle"],
        live_rows=int(np.count_nonzero(~np.isnan(small["profile"][:, ENERGY]))),
        profile=small["profile"],
        optimism=np.r_[small["optimism"], small.get("pool_optimism", [])],
        **record["evidence"],
    )
    report = Report.from_dict(record["report"])
    sketch = None
    if record.get("sketch"):
        parts: dict[str, Any] = {name: small[f"sketch_{name}"] for name in _SKETCH}
        sketch = SketchEvidence(**parts, **record["sketch"])
    if "estimate_from" not in record["report"]:
        exact = report.settings["core"] == "optimal" and "truncated" not in report.settings
        report = (
            replace(report, estimate_from="exact") if exact or evidence.covers_every_row else report
        )
    new_rows = None
    if "completion_errors" in small:
        new_rows = NewRowError(float(small["completion_errors"][-1]))
    return Decomposition(
        **saved.shared_fields,
        shape=(C.shape[0], R.shape[1]),
        factors=Factors(C, keyed("read-core", U.select()), R),
        rows=small["rows"],
        columns=small["columns"],
        transform=Transform(small.get("column_mean"), small.get("column_gain")),
        row_order=small.get("row_order", evidence.sampled[: evidence.n_rows]),
        block_scores=small["block_scores"],
        block_errors=small.get("block_errors"),
        means=small.get("means"),
        row_weights=small["row_weights"],
        column_weights=small["column_weights"],
        evidence=evidence,
        sketch=sketch,
        estimate=Estimate(**record["estimate"], basis=report.estimate_from),
        new_rows=Deferred.known(new_rows),
        other_rows=saved.tiled.get("other_rows"),
        report=report,
    )
