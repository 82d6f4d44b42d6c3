"""A finished design, the account of the run that made it, and its stored form."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.writing import writer_for
from blockcur_dask.learning.predictor import Predictor, Spread
from blockcur_dask.learning.results import Deferred, Orientation, RunReport
from blockcur_dask.learning.saving import (
    MATRIX_DIMS,
    encoder_arrays,
    in_memory,
    open_group,
    save_group,
    saved_predictor,
)
from blockcur_dask.matrix.labels import Labels
from blockcur_dask.sizes import SIZES
from blockcur_dask.storage.label_store import from_json, to_json
from blockcur_dask.storage.origins import Origins
from blockcur_dask.storage.place import Place

LEVELS = np.linspace(0, 1, 1001)


@dataclass(frozen=True)
class DesignReport(RunReport):
    """What a run of `design` read and did."""

    rows: int
    """How many rows every figure rests on."""
    held_out: str
    """How the error was found: by leaving out "single rows", or "runs of rows" in time order."""


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """All that is known of a finished design. Columns are in the user's order."""

    predictor: Predictor
    spread: Spread
    gain: np.ndarray
    """(n,): what each column counts for in a relative error."""
    quantiles: np.ndarray
    """At each of `LEVELS`, that of an unread entry's error over its column's."""
    error: float
    curves: Deferred[np.ndarray]
    """See `error_curves`."""
    shape: tuple[int, int]
    dtype: np.dtype
    labels: Labels | None
    orientation: Orientation
    block_order: np.ndarray
    block_edges: np.ndarray
    block_names: tuple[Hashable, ...] | None
    block_costs: np.ndarray | None
    report: DesignReport
    origins: Origins
    client: Any = None
    """The client whose cluster holds the basis, if that is too large to be here."""

    @property
    def columns(self) -> np.ndarray:
        return self.predictor.encoder.columns

    @property
    def axis(self) -> int:
        return 1

    @property
    def blocks(self) -> np.ndarray:
        return np.sort(self.block_order)

    @property
    def eligible_count(self) -> int:
        """How many blocks could have been chosen; see `Matrix.eligible_count`."""
        has_rest = self.block_names is not None and self.block_names[-1] is None
        return len(self.block_edges) - 1 - has_rest

    @property
    def cost(self) -> float | None:
        return None if self.block_costs is None else math.fsum(self.block_costs[self.block_order])

    @property
    def uncertainty(self) -> np.ndarray:
        """(n,): each column's root mean square error, which is 0 if it is read exactly."""
        uncertainty = self.spread.residual.copy()
        uncertainty[self.columns[self.predictor.encoder.is_exact]] = 0
        return uncertainty

    def with_values(self) -> "Network":
        """The same with nothing left to read or to work out."""
        (basis,) = in_memory([self.predictor.basis])
        predictor = replace(self.predictor, basis=basis)
        return replace(self, predictor=predictor, curves=Deferred.known(self.curves.get()))


def fits_here(shape: tuple[int, int], dtype: np.dtype) -> bool:
    """Whether a basis is small enough to be kept in the calling process."""
    return math.prod(shape) * dtype.itemsize < SIZES.spill_share * Engine().resources.memory


def save_network(network: Network, place: Place, overwrite: bool, engine: Engine) -> None:
    predictor = network.predictor
    of_columns = ("source_column",)
    small = {
        **encoder_arrays(predictor.encoder),
        "column_mean": (of_columns, predictor.mean),
        "column_gain": (of_columns, network.gain),
        "column_error": (of_columns, network.spread.residual),
        "column_deviation": (of_columns, network.spread.widest),
        "error_quantiles": (("quantile_level",), network.quantiles),
        "error_curves": (("curve", "choice"), network.curves.get()),
        "block_order": (("choice",), network.block_order),
        "block_edges": (("block_edge",), network.block_edges),
        "block_costs": (("block",), network.block_costs),
        "tile_order": (("tile_position",), network.orientation.order),
    }
    save_group(
        place,
        overwrite,
        "design",
        1,
        small,
        {"basis_rows": (("basis_row", MATRIX_DIMS[1]), predictor.basis)},
        network.labels,
        network.origins,
        writer_for(place, engine),
        shape=network.shape,
        dtype=network.dtype.name,
        completion_error=network.error,
        block_names=network.block_names and to_json(list(network.block_names)),
        report=network.report.to_dict(),
    )


def load_network(place: Place, documents: dict[str, bytes]) -> Network:
    saved = open_group(place, documents, "design")
    record = saved.record
    small = saved.small
    report = DesignReport.from_dict(record["report"])
    network = Network(
        predictor=saved_predictor(saved, small["column_mean"]),
        spread=Spread(small["column_error"], small["column_deviation"], report.rows),
        gain=small["column_gain"],
        quantiles=small["error_quantiles"],
        error=record["completion_error"],
        curves=Deferred.known(small["error_curves"]),
        shape=tuple(record["shape"]),
        dtype=np.dtype(record["dtype"]),
        labels=saved.labels,
        orientation=Orientation(1, small.get("tile_order")),
        block_order=small["block_order"],
        block_edges=small["block_edges"],
        block_names=tuple(from_json(names)) if (names := record["block_names"]) else None,
        block_costs=small.get("block_costs"),
        report=report,
        # The matrix may have been moved since.
        origins=Origins(tuple(record["origins"]["addresses"]), complete=False),
    )
    basis = network.predictor.basis
    return network.with_values() if fits_here(basis.shape, basis.dtype) else network
