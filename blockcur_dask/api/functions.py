"""The main functions."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from blockcur_dask.api.answers import Plan
from blockcur_dask.api.components import PCA
from blockcur_dask.api.cur import CUR
from blockcur_dask.api.designs import Design
from blockcur_dask.components.saving import saved_components
from blockcur_dask.cur import saving
from blockcur_dask.cur.run import Job, execute, prepare
from blockcur_dask.cur.settings import resolve_settings
from blockcur_dask.designs.network import load_network
from blockcur_dask.errors import InputError, NotFoundError
from blockcur_dask.execution.engine import Engine, engine_for
from blockcur_dask.index.row_index import find_index
from blockcur_dask.readers.blocking import BlockSize, Options, SampleDims, blocked
from blockcur_dask.readers.recognition import find, recorded_variable
from blockcur_dask.readers.side_values import in_groups
from blockcur_dask.readers.source_array import NaValues, Variable, with_gaps
from blockcur_dask.storage.place import Place, download
from blockcur_dask.storage.records import COMMIT_KEYS, find_committed, store_is
from blockcur_dask.validation import checked_keywords, flag, with_arguments_of

if TYPE_CHECKING:
    from distributed import Client


@checked_keywords
def decompose(
    A: Any,
    *,
    n_rows: int | None = None,
    n_blocks: int | None = None,
    rank: int | None = None,
    tol: float | None = None,
    budget: float = 0.5,
    center: bool | None = None,
    scale: bool | None = None,
    weights: Any = None,
    block_size: BlockSize = None,
    groups: Any = None,
    axis: int | None = None,
    selection: Literal["greedy", "leverage", "uniform"] = "greedy",
    core: Literal["ridge", "pinv", "optimal"] = "ridge",
    row_selection: Literal["greedy", "uniform", "adaptive", "leverage"] | None = None,
    row_pool: int | None = None,
    rows: Sequence[int] | np.ndarray | None = None,
    blocks: Any = None,
    exclude_blocks: Any = None,
    costs: Any = None,
    max_cost: float | None = None,
    target: Any = None,
    mixing: float = 0.5,
    replace: bool = False,
    trials: int = 1,
    missing: Literal["raise", "mean"] = "raise",
    na_values: NaValues = None,
    lazy: bool = False,
    variable: Variable = None,
    sample_dims: SampleDims = None,
    seed: int | np.random.Generator | None = None,
    index: Any = None,
    trust_index: bool = False,
    client: "Client | None" = None,
    storage_options: Options = None,
    read_options: Options = None,
    progress: bool | None = None,
) -> CUR:
    """Approximate A (m x n) by C U R: some of its rows, and some whole blocks of its columns.

    Parameters
    ----------
    A
        A path or URL; a Zarr, Dask, NumPy or scipy.sparse array; a DataFrame or a DataArray.
    n_rows, n_blocks
        The sizes outright. One that is left out follows from `rank`, or from the other.
    rank
        Choose sizes for about this rank (10 if nothing is given). See also `CUR.truncate`.
    tol, budget
        Grow the sizes until the estimated relative error is under `tol`, taking at most the share
        `budget` of the rows and of the blocks.
    center, scale
        Subtract each column's mean; divide by its standard deviation. Both come from the index, or
        else from one pass. Errors and `tol` then refer to the transformed matrix. Left out, they
        are off; but if the means or a few columns then dominate, `tol` is refused, and so are
        variables in different units.
    weights
        Multiply the columns: an array, a Series or DataArray that is aligned by label, or "coslat"
        for the square root of the cosine of latitude.
    block_size
        A width, every block's width, or a region's size, as in {"latitude": 6, "longitude": 12}.
        By default the column chunks (the shards, if sharded), or else about 100 blocks.
    groups
        In place of `block_size`, blocks that are any sets of columns. Give each column's group, as
        an array, or as a Series or DataArray that is matched by label; or name a coordinate, an
        annotation or a file; or give a dict of each group's columns. Columns in no group are
        rebuilt, but never chosen.
    axis
        1 for blocks of columns, 0 for blocks of rows. By default 1, or as it was ingested.
    selection, core
        How blocks are chosen and U is fitted. "leverage" with "pinv" is the paper's Algorithm 1;
        "optimal" reads all of A once.
    row_selection, row_pool, rows
        "greedy" reads `row_pool` rows (by default 2 `n_rows` from an index, else up to 8 times) and
        keeps the most telling. It is the default, except that `selection`, `core="pinv"` and
        `replace` keep the paper's "uniform" draw. "adaptive" seeks out unusual rows; "leverage"
        needs `rank`, and passes over A. Or name the `rows` themselves.
    blocks, exclude_blocks
        Blocks that must be in C, and that must not: numbers, names of groups, or a boolean
        DataArray for the blocks that it touches. With `blocks` and no `n_blocks`, `rank`, `tol` or
        `max_cost`, C is just those.
    costs, max_cost
        A cost for each block, in order or by name, and the most that C may cost. Blocks are chosen
        by their gain for their cost, until no more can be afforded or there are `n_blocks`.
    target, mixing
        One or more numbers for each row, or class labels, matched by label; or the name of an
        annotation or a file. Integers are classes if they take at most 20 values, which recur.
        Blocks are chosen to predict `mixing` parts A and the rest target.
        U still rebuilds A, and errors still refer to A.
    replace, trials
        Draw with replacement; keep the best of several draws, reading only its blocks.
    missing
        What to do with scattered NaN. Rows and columns that are all NaN are masked either way.
    na_values
        Numbers that stand for gaps, such as -9999, and become NaN. A value that recurs far outside
        all others is refused, unless it is listed here or `()` says that there are none.
    lazy
        Do not read C: it is then a Dask array on A, which must stay as it is for as long as C is
        used. This needs a summary: an index, a small matrix, or a run that reads all of A.
    variable, sample_dims
        Which array of a group, file or Dataset, and which of its dimensions are the rows. A list
        of arrays on one grid gives blocks that hold them all, and fields that are Datasets.
    seed
        If left out, one is drawn and recorded in the report.
    index
        None uses the matrix's index if it has one, True insists, False declines; or its location.
    trust_index
        Use the index without checking that the matrix is unchanged since it was built.
    client
        A `distributed` client; by default the current one, or threads if there is none.
    storage_options, read_options
        Options for fsspec, and for reading delimited text.
    progress
        By default, long stages show a bar in a terminal or a notebook.

    Examples
    --------
    >>> import numpy as np, blockcur_dask as bc
    >>> rng = np.random.default_rng(0)
    >>> A = rng.normal(size=(300, 5)) @ rng.normal(size=(5, 1000))
    >>> cur = bc.decompose(A, n_rows=20, n_blocks=3, seed=0)
    >>> cur.C.shape, cur.U.shape, cur.R.shape
    ((300, 30), (30, 20), (20, 1000))
    >>> cur.error(A) < 1e-12
    True
    """
    arguments = {name: value for name, value in locals().items() if name != "A"}
    with engine_for(client, progress) as engine:
        job = _job(A, arguments, engine)
        matrix = job.row_source.matrix
        about = {
            "axis": matrix.axis,
            "variable": recorded_variable(variable),
            "na_values": matrix.recorded_na_values,
        }
        return CUR(execute(job, engine, quiet_scan=index is False, about=about))


@checked_keywords
@with_arguments_of(decompose)
def plan(A: Any, **arguments: Any) -> Plan:
    """What `decompose(A, **arguments)` will read, and its peak memory, from metadata alone."""
    with engine_for(arguments["client"], False) as engine:
        engine.only_plans = True
        job = _job(A, arguments, engine, long_pass=False)
    dashboard = getattr(engine.client, "dashboard_link", None)
    return Plan(**vars(job.whole_plan), axis=job.row_source.matrix.axis, dashboard=dashboard)


def _job(A: Any, arguments: dict[str, Any], engine: Engine, long_pass: bool = True) -> Job:
    wanted = arguments["index"]
    storage_options = arguments["storage_options"]
    found = find(A, arguments["variable"], storage_options, arguments["read_options"])
    found = with_gaps(found, arguments["na_values"])
    layout = (arguments["block_size"], arguments["axis"], arguments["sample_dims"])
    if arguments["groups"] is None:
        matrix = blocked(found, *layout, needs_blocks=True)
    else:
        matrix = in_groups(found, arguments["groups"], *layout)
    settings = resolve_settings(matrix, arguments, found.annotations)
    trust_index = flag("trust_index", arguments["trust_index"])
    index = find_index(
        matrix, wanted, storage_options, trust_index=trust_index, long_pass=long_pass, engine=engine
    )
    job = prepare(matrix, index, settings, engine, only_index=wanted is True)
    if wanted is True and (known := job.row_source.known_index) and job.row_source.index is None:
        raise InputError(
            f"index=True, but the index's {len(known.rows)} rows are not all that this run "
            "needs. Ask for fewer, uniformly drawn; build a larger index; or leave index out."
        )
    return job


def load(path: Any, *, storage_options: Options = None) -> CUR | PCA | Design:
    """Open what a result's `save`, or a command's `--out`, wrote.

    A CUR's factors are read when they are used. A PCA is read whole, and so is a design that fits
    in memory.
    """
    place = Place.of(path, storage_options)
    if isinstance(place.base, str) and str(place).lower().endswith((".zip", ".nc")):
        place = Place(download(place))
    place = place.look_ahead(COMMIT_KEYS)  # One round trip then serves every kind.
    if (model := saved_components(place)) is not None:
        return PCA(model)
    if (found := find_committed(place)) is None:
        raise NotFoundError(f"There is no saved result at {place}. Check the path.")
    if store_is("design", *found):
        return Design(load_network(*found))
    return CUR(saving.load(*found))
