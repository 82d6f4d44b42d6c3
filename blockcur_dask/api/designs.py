"""`design`, its plan, and the `Design` that it returns."""

import copy
import math
from typing import TYPE_CHECKING, Any, Literal

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.api.answers import BlockResult, Plan, filled_in_kind, reading_options
from blockcur_dask.designs.network import LEVELS, DesignReport, Network, save_network
from blockcur_dask.designs.run import Job, checked_request, execute, plan_of
from blockcur_dask.display import cards
from blockcur_dask.display.plots import DesignPlots
from blockcur_dask.display.text import block_label, names_of_blocks
from blockcur_dask.errors import InputError
from blockcur_dask.execution.engine import Engine, engine_for
from blockcur_dask.execution.sweep import columns_of
from blockcur_dask.index.row_index import find_index
from blockcur_dask.maths.arrays import Values, dense, inexact
from blockcur_dask.readers.blocking import BlockSize, Options, SampleDims, blocked
from blockcur_dask.readers.new_data import conform
from blockcur_dask.readers.recognition import find, recorded_variable
from blockcur_dask.readers.side_values import in_groups
from blockcur_dask.readers.source_array import NaValues, Variable, with_gaps
from blockcur_dask.storage.place import Place
from blockcur_dask.validation import checked_keywords, flag, fraction, with_arguments_of

if TYPE_CHECKING:
    from distributed import Client


@checked_keywords
def design(
    A: Any,
    *,
    n_blocks: int | None = None,
    tol: float | None = None,
    max_cost: float | None = None,
    block_size: BlockSize = None,
    groups: Any = None,
    blocks: Any = None,
    exclude_blocks: Any = None,
    costs: Any = None,
    target: Any = None,
    mixing: float = 0.5,
    noise: Any = None,
    center: bool = True,
    scale: bool | None = None,
    weights: Any = None,
    n_rows: int | None = None,
    missing: Literal["raise", "mean"] = "raise",
    na_values: NaValues = None,
    variable: Variable = None,
    sample_dims: SampleDims = None,
    seed: int | np.random.Generator | None = None,
    index: Any = None,
    trust_index: bool = False,
    client: "Client | None" = None,
    storage_options: Options = None,
    read_options: Options = None,
    progress: bool | None = None,
) -> "Design":
    """Choose which blocks of A's columns to measure, and learn the rest of each row from them.

    It reads some whole rows, spread over A, and nothing else. Its means and errors come from those.

    Parameters
    ----------
    A
        Any source that `decompose` takes. Rows are samples, and columns what could be measured.
    n_blocks, tol, max_cost
        How many blocks: so many; the fewest, of at most 512, whose relative error on new rows is
        under `tol`; or what `max_cost` buys. By default just the given `blocks`, or else 10.
    block_size, groups
        What is measured together, as in `decompose`. By default single columns, except that an
        ingested store keeps its blocks.
    blocks, exclude_blocks, costs
        Blocks that must be chosen, those that must not, and what each costs, as in `decompose`.
    target, mixing
        Choose blocks to predict a target as well, as in `decompose`. Rows of rare classes are
        sought out. `complete` and the errors still refer to A.
    noise
        The standard deviation of the error of future readings, in A's units: a number, or one for
        each column. The choice and the fit allow for it, and the errors include it.
    center, scale, weights
        Errors are relative to the rows after these steps, as in `decompose`.
    n_rows
        The most rows to learn from. By default 80 for each chosen column, from 2,048 to 16,384,
        within 2 GiB and a third of the memory.
    missing, na_values
        What to do with gaps in those rows, as in `decompose`. A column that is NaN in all of them
        is masked.
    index, trust_index
        None takes the rows from A's index, unless that has too few and A's own are cheap to read.
        Otherwise as in `decompose`.
    variable, sample_dims, seed, client, storage_options, read_options, progress
        As in `decompose`.

    Examples
    --------
    >>> import numpy as np, blockcur_dask as bc
    >>> rng = np.random.default_rng(0)
    >>> A = rng.normal(size=(300, 3)) @ rng.normal(size=(3, 50))
    >>> sensors = bc.design(A[:200], tol=0.01, seed=0)
    >>> len(sensors.columns)
    3
    >>> np.allclose(sensors.complete(A[200:, sensors.columns]).compute(), A[200:])
    True
    """
    arguments = {name: value for name, value in locals().items() if name != "A"}
    with engine_for(client, progress) as engine:
        job = _job(A, arguments, engine)
        about = {
            "variable": recorded_variable(variable),
            "na_values": job.matrix.recorded_na_values,
        }
        return Design(execute(job, engine, quiet_scan=index is False, about=about))


@checked_keywords
@with_arguments_of(design)
def plan_design(A: Any, **arguments: Any) -> Plan:
    """What `design(A, **arguments)` will read, and its peak memory, from metadata alone.

    With `tol` or `max_cost`, a run that chooses many columns reads more rows once it knows that.
    """
    with engine_for(arguments["client"], False) as engine:
        engine.only_plans = True
        job = _job(A, arguments, engine, long_pass=False)
    found = plan_of(job, job.draw(job.rows_for(job.likely_columns)))
    dashboard = getattr(engine.client, "dashboard_link", None)
    return Plan(**vars(found), axis=1, dashboard=dashboard, is_design=True)


def _job(A: Any, arguments: dict[str, Any], engine: Engine, long_pass: bool = True) -> Job:
    storage_options = arguments["storage_options"]
    found = find(A, arguments["variable"], storage_options, arguments["read_options"])
    found = with_gaps(found, arguments["na_values"])
    block_size = arguments["block_size"]
    if arguments["groups"] is not None:
        matrix = in_groups(found, arguments["groups"], block_size, 1, arguments["sample_dims"])
    else:
        if block_size is None and (found.ingested or {}).get("axis") != 1:
            block_size = 1
        matrix = blocked(found, block_size, 1, arguments["sample_dims"], needs_blocks=True)
    request = checked_request(matrix, arguments, found.annotations)
    wanted = arguments["index"]
    trust_index = flag("trust_index", arguments["trust_index"])
    index = find_index(
        matrix, wanted, storage_options, trust_index=trust_index, long_pass=long_pass, engine=engine
    )
    return Job(matrix, index, wanted is True, request, engine.resources)


class Design(BlockResult):
    """What to measure, and how to get the rest of each row from that. See `design` and `load`.

    Errors are relative to rows that are centred, scaled and weighted as the design's were.
    """

    __module__ = "blockcur_dask"
    _result: Network

    def __init__(self, network: Network) -> None:
        self._result = network

    def __reduce__(self) -> tuple[Any, ...]:
        self._require_here()
        return Design, (self._result.with_values(),)

    def __repr__(self) -> str:
        return cards.of_design(self._result).as_text()

    def _repr_html_(self) -> str:
        return cards.of_design(self._result).as_html()

    @property
    def completion_error(self) -> float:
        """The relative error to expect of `complete` on new rows; see `report.held_out`."""
        return self._result.error

    @property
    def uncertainty(self) -> Any:
        """Each column's root mean square error, in A's units and on its grid.

        It is 0 where a column is measured without `noise`, and NaN where it is masked.
        """
        uncertainty = self._result.uncertainty
        if (labels := self._result.labels) is None:
            return uncertainty
        return labels.in_kind(labels.with_rows(uncertainty[None], xr.DataArray(0)))

    @property
    def report(self) -> DesignReport:
        """What the run read and did."""
        return copy.deepcopy(self._result.report)

    @property
    def plot(self) -> DesignPlots:
        """Figures: `blocks()`, `error()`, `uncertainty()` and `compare(row)`."""
        return DesignPlots(self._result)

    def _places(self, blocks: np.ndarray) -> dict[str, np.ndarray]:
        """The numeric coordinates of blocks that are single cells."""
        network = self._result
        labels = network.labels
        edges = network.block_edges
        if labels is None or (edges[blocks + 1] - edges[blocks] > labels.cell_size(1)).any():
            return {}
        found = labels.at(1, network.orientation.positions(edges[blocks]))
        return {k: v for k, v in found.items() if k in labels.coords and v.dtype.kind in "iuf"}

    def table(self) -> pd.DataFrame:
        """A line for each block, in `block_order`, numbered from 1.

        `name` is accepted by `blocks` and `exclude_blocks`. Single columns also get their numeric
        coordinates. `error` is that with this block and those before it. `error_if_failed` is that
        with all the others, so the block with the least would be missed least. `given` marks those
        that were named in `blocks`.
        """
        network = self._result
        order = network.block_order
        errors, if_failed = network.curves.get()
        names = names_of_blocks(network, order) or ()
        if not names or not all(isinstance(name, str) for name in names):
            names = tuple(block_label(network, block) for block in order)
        lines = {"block": order, "name": names}
        for name, values in self._places(order).items():
            lines.setdefault(name, values)
        if network.block_costs is not None:
            lines["cost"] = network.block_costs[order]
        lines["error"] = errors
        lines["error_if_failed"] = if_failed
        lines["given"] = np.isin(order, network.report.settings["blocks"])
        return pd.DataFrame(lines, pd.RangeIndex(1, len(order) + 1, name="order"))

    def complete(
        self,
        observed: Any,
        *,
        variable: Variable = None,
        sample_dims: SampleDims = None,
        na_values: NaValues = None,
        storage_options: Options = None,
        read_options: Options = None,
    ) -> Any:
        """Whole rows from their readings, lazily.

        Readings come back as they are, unless the design has `noise`. NaN is a reading that failed,
        and the row is fitted from the others; with none at all, it is the mean.

        `observed` is any source, and is matched by label. Without labels it has one entry for each
        of `columns` in its last dimension, or is as wide as A with anything in the other columns.

        A pandas DataFrame or Series and a DataArray are answered in kind. Any other source gives a
        DataArray if A had labels, and else a Dask array. Several variables come back as a Dataset.
        """
        reading = reading_options(variable, sample_dims, na_values, storage_options, read_options)
        return self._filled(observed, 0.0, reading)

    def interval(
        self,
        observed: Any,
        level: float = 0.9,
        *,
        variable: Variable = None,
        sample_dims: SampleDims = None,
        na_values: NaValues = None,
        storage_options: Options = None,
        read_options: Options = None,
    ) -> tuple[Any, Any]:
        """(low, high), each like `complete(observed)`, between which lies the share `level` of the
        entries that were not measured. A row with failed readings gets a wider band.
        """
        if self._result.dtype.kind == "c":
            raise InputError("Complex numbers have no order, and so no interval. See uncertainty.")
        reach = float(np.interp(fraction("level", level), LEVELS, self._result.quantiles))
        reading = reading_options(variable, sample_dims, na_values, storage_options, read_options)
        return self._filled(observed, -reach, reading), self._filled(observed, reach, reading)

    def _filled(self, observed: Any, reach: float, reading: dict[str, Any]) -> Any:
        """The completed rows, plus `reach` times each entry's root mean square error."""
        network = self._result
        predictor = network.predictor
        line = network.line_length

        def fill(readings: Values | da.Array, may_hold_codes: bool) -> da.Array:
            if may_hold_codes:
                readings = predictor.encoder.screened(readings, network.spread.rows)
            dtype = np.result_type(network.dtype, inexact(readings.dtype))
            whole = predictor.complete(readings, dtype, line)
            if not reach:
                return whole
            return whole + reach * predictor.deviations(readings, network.spread, dtype, line)

        return filled_in_kind(observed, network, fill, reading)

    def error(
        self,
        rows: Any,
        *,
        variable: Variable = None,
        sample_dims: SampleDims = None,
        na_values: NaValues = None,
        storage_options: Options = None,
        read_options: Options = None,
    ) -> float:
        """The true relative error of completing these whole rows from their own readings.

        Pass rows that the design did not see. Their gaps are left out, and count as failed
        readings; no `noise` is added.
        """
        network = self._result
        mean = network.predictor.mean
        live = np.flatnonzero(~np.isnan(mean))
        reading = reading_options(variable, sample_dims, na_values, storage_options, read_options)
        settings = network.report.settings
        new = conform(rows, network.labels_or_bare, "rows", live, settings=settings, **reading)
        matrix = new.converted()
        dtype = np.result_type(network.dtype, inexact(matrix.dtype))
        readings = columns_of(matrix, new.match.positions[network.columns])
        whole = network.predictor.complete(readings, dtype)[:, live]
        truth = columns_of(matrix, new.match.positions[live])
        scheduler = network.client
        if not isinstance(truth, da.Array):
            truth = da.from_array(truth, whole.chunks, name=False, asarray=False)
            scheduler = scheduler or "threads"  # Sending a cluster the basis would take longer.
        truth = truth.rechunk(whole.chunks).map_blocks(dense, meta=np.empty((0, 0), truth.dtype))
        gain = network.gain[live]
        sums = [da.nansum(abs((truth - guess) * gain) ** 2) for guess in (whole, mean[live])]
        error, norm = da.compute(*sums, scheduler=scheduler)
        if not 0 < norm < np.inf:
            raise InputError(
                "rows hold inf, or nothing but gaps and means, so they have no relative error. "
                "Pass whole rows that the design did not see."
            )
        return math.sqrt(error / norm)

    def save(
        self,
        path: Any,
        *,
        overwrite: bool = False,
        storage_options: Options = None,
        progress: bool | None = None,
    ) -> None:
        """Write a Zarr group that `load` and xarray open without the source."""
        with engine_for(self._result.client, progress) as engine:
            save_network(self._result, Place.of(path, storage_options), overwrite, engine)
