"""A finished design, the account of the run that made it, and its stored form."""

import math
from dataclasses import dataclass, replace

import numpy as np

from blockcur_dask.execution.engine import Engine
from blockcur_dask.learning.predictor import Predictor, Spread
from blockcur_dask.learning.results import Chosen, Deferred, RunReport
from blockcur_dask.learning.saving import (
    MATRIX_DIMS,
    encoder_arrays,
    in_memory,
    open_group,
    save_group,
    saved_predictor,
)
from blockcur_dask.sizes import SIZES
from blockcur_dask.storage.place import Place

LEVELS = np.linspace(0, 1, 1001)


@dataclass(frozen=True)
class DesignReport(RunReport):
    """What a run of `design` read and did."""

    rows: int
    """How many rows every figure rests on."""
    held_out: str
    """How the error was found: by leaving out "single rows", or "runs of rows" in time order."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Network(Chosen):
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
    dtype: np.dtype
    report: DesignReport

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
    }
    save_group(
        place,
        overwrite,
        "design",
        1,
        network,
        small,
        {"basis_rows": (("basis_row", MATRIX_DIMS[1]), predictor.basis)},
        engine,
        shape=network.shape,
        dtype=network.dtype.name,
        completion_error=network.error,
    )


def load_network(place: Place, documents: dict[str, bytes]) -> Network:
    saved = open_group(place, documents, "design")
    record = saved.record
    small = saved.small
    report = DesignReport.from_dict(record["report"])
    network = Network(
        **saved.shared_fields,
        columns=small["reading_columns"],
        predictor=saved_predictor(saved, small["column_mean"]),
        spread=Spread(small["column_error"], small["column_deviation"], report.rows),
        gain=small["column_gain"],
        quantiles=small["error_quantiles"],
        error=record["completion_error"],
        curves=Deferred.known(small["error_curves"]),
        shape=tuple(record["shape"]),
        dtype=np.dtype(record["dtype"]),
        report=report,
    )
    basis = network.predictor.basis
    return network.with_values() if fits_here(basis.shape, basis.dtype) else network
