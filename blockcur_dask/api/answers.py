"""Answers in the user's own dimensions, coordinates and types."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.cur.result import Decomposition
from blockcur_dask.display import cards
from blockcur_dask.display.text import block_label, names_of_blocks
from blockcur_dask.errors import ClusterError
from blockcur_dask.execution.sweep import columns_of
from blockcur_dask.learning.results import Chosen, ReadPlan
from blockcur_dask.maths.arrays import Values, dense
from blockcur_dask.matrix.labels import Labels, storable, table_labels
from blockcur_dask.readers.blocking import Options, SampleDims
from blockcur_dask.readers.containers.frames import frame_values
from blockcur_dask.readers.new_data import as_places, conform
from blockcur_dask.readers.source_array import NaValues, Variable

# Answers in the user's own dimensions and coordinates.


_OURS = ("C", "U", "R", "rows", "columns", "blocks", "block_scores", "block_label", "block")
_CHOSEN = ("chosen_row", "chosen_column", "chosen_block")


def to_dataset(result: Decomposition, C: da.Array, U: da.Array, R: da.Array) -> xr.Dataset:
    labels = result.labels_or_bare
    names = {*labels.sizes, *map(str, labels.coords.coords)}
    ours = _OURS + _CHOSEN + ("mean",) * (result.transform.mean is not None)
    renamed = {name: f"source_{name}" for name in names if name in ours}
    row_dims, column_dims = ([renamed.get(d, d) for d in labels.dims_of(axis)] for axis in (0, 1))
    if result.factors.C.sparse:
        # xarray cannot index scipy.sparse; each chunk turns dense only when it is computed.
        meta = np.empty((0, 0), C.dtype)
        C, R = (da.map_blocks(dense, X, meta=meta) for X in (C, R))
    estimate = result.estimate
    dataset = xr.Dataset(
        {
            "C": ((*row_dims, "chosen_column"), _even(C.reshape((*labels.shape_of(0), -1)))),
            "U": (("chosen_column", "chosen_row"), U),
            "R": (("chosen_row", *column_dims), _even(R.reshape((-1, *labels.shape_of(1))))),
            "block_scores": ("block", result.block_scores),
        },
        coords=labels.coords.rename(
            {k: v for k, v in renamed.items() if k in labels.coords}
        ).coords,
        attrs={
            **labels.attrs,
            "error_estimate": estimate.value,
            "error_interval": [estimate.low, estimate.high],
        },
    )
    if (mean := result.transform.mean) is not None:
        dataset["mean"] = column_dims, mean.reshape(labels.shape_of(1)).copy()
    block_labels = [block_label(result, block) for block in result.blocks]
    chosen: dict[str, Any] = {
        "rows": ("chosen_row", result.rows),
        "columns": ("chosen_column", result.columns),
        "blocks": ("chosen_block", result.blocks),
        "block_label": ("chosen_block", np.array(block_labels, object)),
    }
    if result.labels is not None:
        for dim, axis, positions in zip(
            _CHOSEN, (0, 1), (result.rows, result.columns), strict=False
        ):
            for name, found in labels.at(axis, positions).items():
                chosen[f"{dim}_{name}"] = (dim, found)
    return storable(dataset.assign_coords(chosen))


def _even(array: da.Array) -> da.Array:
    """In chunks of one size, the last aside, which is all that Zarr stores."""
    return array.rechunk(array.chunksize)


# Whole rows from their chosen columns, matched by label and given back in the user's terms.


Fill = Callable[[Values | da.Array, bool], da.Array]
"""From the needed columns of some rows, which are dense, sparse or lazy, to all their columns. It
is also told whether they may hold codes for gaps."""


def reading_options(
    variable: Variable,
    sample_dims: SampleDims,
    na_values: NaValues,
    storage_options: Options,
    read_options: Options,
) -> dict[str, Any]:
    """The keywords of `conform`."""
    return dict(locals())


def filled_in_kind(observed: Any, result: Chosen, fill: Fill, reading: dict[str, Any]) -> Any:
    """New rows, filled from the result's `columns`, in the form of `observed`.

    `reading` is from `reading_options`.
    """
    reference = result.labels_or_bare
    needed = result.columns
    reading = {**reading, "settings": result.report.settings}
    as_it_is = reading.get("variable") is None and reading.get("sample_dims") is None
    as_it_is = as_it_is and not reading.get("read_options")
    if as_it_is and isinstance(observed, pd.Series):
        frame = observed.to_frame().T.infer_objects()
        whole = filled_in_kind(frame, result, fill, reading)
        return whole.iloc[0].rename(observed.name)
    if as_it_is and isinstance(observed, pd.DataFrame):
        # The needed columns are picked first, so that the others may hold anything, even text.
        theirs = table_labels(observed.shape, None, as_places(observed.columns, reference))
        positions = reference.conform(theirs, "observed", needed).positions[needed]
        values = frame_values(observed.iloc[:, positions])
        new = conform(values, Labels.bare(values.shape), "observed", **reading)
        readings = columns_of(new.matrix, np.arange(len(needed)))
        whole = fill(readings, new.matrix.may_hold_codes).compute()
        return pd.DataFrame(whole, observed.index, reference.index(1, np.arange(result.shape[1])))
    new = conform(_own_names(observed), reference, "observed", needed, **reading)
    readings = columns_of(new.converted(), new.match.positions[needed])
    whole = fill(readings, new.matrix.may_hold_codes)
    rows = new.rows()
    if result.labels is None and not isinstance(observed, xr.DataArray):
        return whole.reshape((*rows.shape, -1))
    if not new.has_names and rows.ndim:
        dims = reference.row_dims if rows.ndim == len(reference.row_dims) else None
        rows = xr.DataArray(rows.data, dims=dims or ("sample", *rows.dims[1:]))
    return reference.in_kind(reference.with_rows(whole, rows))


def _own_names(observed: Any) -> Any:
    """The C of `to_xarray` has the columns' labels in coordinates such as chosen_column_lat."""
    if not isinstance(observed, xr.DataArray):
        return observed
    names = {str(name): str(name).removeprefix("chosen_column_") for name in observed.coords}
    renamed = {old: new for old, new in names.items() if new not in (*names, *observed.dims)}
    return observed.rename(renamed) if renamed else observed


# What `CUR` and `Design` both offer.


def frozen(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


class BlockResult:
    """A result that has chosen blocks."""

    __slots__ = ("_result",)
    _result: Chosen

    def _require_here(self) -> None:
        """Refuse to be pickled while a cluster holds part of it."""
        if self._result.client is not None:
            raise ClusterError(
                "This result is held on a cluster, so it cannot be pickled or returned from a "
                "task. Save it, and open it with bc.load where it is needed."
            )

    @property
    def blocks(self) -> np.ndarray:
        """The numbers of the chosen blocks, sorted."""
        return frozen(self._result.blocks)

    @property
    def block_order(self) -> np.ndarray:
        """`blocks` with any given ones first, and then each that adds most.

        Blocks that were drawn go by their chance.
        """
        return frozen(self._result.block_order)

    @property
    def block_names(self) -> tuple[Hashable, ...] | None:
        """The names of `blocks`, if they are groups or single labelled columns; else None."""
        return names_of_blocks(self._result, self.blocks)

    @property
    def block_labels(self) -> tuple[str, ...]:
        """Where each of `blocks` lies, in words; or its name, as text."""
        return tuple(block_label(self._result, block) for block in self.blocks)

    @property
    def columns(self) -> np.ndarray:
        """The numbers of the chosen columns, in the order in which `complete` takes them."""
        return frozen(self._result.columns)

    @property
    def column_labels(self) -> pd.Index:
        """`columns`, by coordinate."""
        return self._result.labels_or_bare.index(1, self._result.columns)

    @property
    def cost(self) -> float | None:
        """What `blocks` cost together; None without `costs`."""
        return self._result.cost


# A plan as users hold it.


@dataclass(frozen=True, repr=False)
class Plan(ReadPlan):
    """What a run will read and need. Where `exact` is False, the reads are upper bounds."""

    axis: int
    dashboard: str | None
    is_design: bool = False
    """Whether it is of `design`, which may read more rows where `exact` is False."""

    @property
    def _card(self) -> cards.Card:
        return cards.of_plan(self, self.axis, self.is_design, self.dashboard)

    def __repr__(self) -> str:
        return self._card.as_text()

    def _repr_html_(self) -> str:
        return self._card.as_html()
