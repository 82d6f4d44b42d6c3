"""Opening, ingesting and indexing a source."""

from typing import TYPE_CHECKING, Any, Unpack

import xarray as xr
import zarr

from blockcur_dask.errors import InputError, warn
from blockcur_dask.execution.engine import engine_for
from blockcur_dask.execution.graph import refuse_query_planning
from blockcur_dask.index.appending import Archive, NewRows, append_rows
from blockcur_dask.index.building import index_draw, update_index, verify_index, write_index
from blockcur_dask.index.ingesting import matrix_to_ingest, write_matrix
from blockcur_dask.index.row_index import find_index, place_to_build
from blockcur_dask.readers.blocking import (
    BlockSize,
    Options,
    SampleDims,
    Source,
    check_shape,
    open_matrix,
    wide_chunks_advice,
)
from blockcur_dask.readers.dask_internals import tagged
from blockcur_dask.readers.files import is_large
from blockcur_dask.readers.new_data import find_new
from blockcur_dask.readers.recognition import find, labelled_array, recorded_variable
from blockcur_dask.readers.source_array import NaValues, Variable, lazy_values, with_gaps
from blockcur_dask.storage.guard import check_destination
from blockcur_dask.storage.label_store import to_json
from blockcur_dask.storage.place import Place
from blockcur_dask.validation import checked_keywords, checked_seed, flag

if TYPE_CHECKING:
    from distributed import Client


# `bc.open`: any source as a lazy DataArray.


@checked_keywords
def open(
    source: Any,
    *,
    variable: Variable = None,
    na_values: NaValues = None,
    storage_options: Options = None,
    read_options: Options = None,
) -> xr.DataArray:
    """Open an ingested store, or any other source, as a lazy DataArray with its labels.

    Values are those that `decompose` sees: unpacked, with NaN in the gaps. While the array is
    unmodified, decomposing it is decomposing `source`, with the same blocks and index. A sparse
    matrix turns dense a chunk at a time, and only if you compute it. Several variables lie along a
    last dimension, "variable".

    Parameters
    ----------
    source
        Anything that `decompose` takes.
    variable, na_values, storage_options, read_options
        As for `decompose`.

    Examples
    --------
    >>> import pandas as pd, blockcur_dask as bc
    >>> table = bc.open(pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 4.0]}))
    >>> table.dims, float(table.sel(column="b").sum())
    (('row', 'column'), 7.0)
    """
    refuse_query_planning()
    found = find(source, variable, storage_options, read_options)
    check_shape(found)
    found = with_gaps(found, na_values)
    array = labelled_array(found, lazy_values(found))
    # The array outlives this call, and an index may be built meanwhile.
    place = found.provenance.place
    array.data = tagged(array.data, found.with_provenance(place=place and place.afresh))
    return array


# Preparing a matrix for quick runs: ingesting it, and building or checking its index.


@checked_keywords
def ingest(
    source: Any,
    store: Any,
    *,
    block_size: BlockSize = None,
    groups: Any = None,
    axis: int | None = None,
    index_rows: int | None = None,
    variable: Variable = None,
    sample_dims: SampleDims = None,
    na_values: NaValues = None,
    seed: int = 0,
    overwrite: bool = False,
    append: bool = False,
    client: "Client | None" = None,
    storage_options: Options = None,
    read_options: Options = None,
    progress: bool | None = None,
) -> zarr.Array:
    """Copy any source to `store` as a Zarr array whose chunks are blocks, with a row index.

    `block_size={"latitude": 6, "longitude": 12}` makes each block a region, and the array then
    keeps those dimensions. With `groups`, as in `decompose`, it holds one group after another, and
    the groups' names. `index_rows` is the size of the index, and 0 leaves it out; `seed` picks its
    rows. Running the same ingest again resumes one that was interrupted. Returns the array,
    read-only; `bc.open` gives it with its labels, and in the source's order. `na_values`, as in
    `decompose`, are stored as NaN.

    With `append=True`, the source's rows are added to the matrix that is in `store`, and to its
    labels and its index. They are matched by label and converted to its units, and rows that it
    already has are refused. `variable` and `na_values` are by default those of the first ingest.
    """
    place = Place.of(store, storage_options)
    seed = checked_seed(seed)
    if flag("append", append):
        _refuse_both("append", overwrite)
        archive = Archive.at(place)
        old = archive.matrix
        labels = old.labels_or_bare
        settings = archive.settings
        with engine_for(client, progress) as engine:
            found = find_new(source, labels, variable, storage_options, read_options, settings)
            archive.refuse_other_blocks(found, block_size, groups, axis, index_rows)
            found = with_gaps(found, settings.get("na_values") if na_values is None else na_values)
            append_rows(archive, NewRows.matched(found, old, sample_dims), seed, engine)
    else:
        check_destination(place, overwrite)
        with engine_for(client, progress) as engine:
            found = with_gaps(find(source, variable, storage_options, read_options), na_values)
            matrix = matrix_to_ingest(found, block_size, groups, axis, sample_dims)
            draw = None if index_rows == 0 else index_draw(matrix, index_rows, seed)
            settings = {
                "variable": recorded_variable(variable),
                "na_values": to_json(matrix.recorded_na_values),
                "index_rows": 0 if draw is None else len(draw.rows),
            }
            write_matrix(matrix, place, draw, settings, overwrite, engine)
    with place.guarded("open"):
        return zarr.open_array(place.store, path=place.prefix, mode="r", zarr_format=3)


def _refuse_both(adding: str, overwrite: bool) -> None:
    if overwrite:
        raise InputError(f"{adding} keeps what is there, and overwrite replaces it. Leave one out.")


@checked_keywords
def build_index(
    A: Any,
    path: Any = None,
    *,
    index_rows: int | None = None,
    seed: int = 0,
    overwrite: bool = False,
    update: bool = False,
    client: "Client | None" = None,
    progress: bool | None = None,
    **source: Unpack[Source],
) -> str:
    """Store a random sample of A's rows, in one pass, so that later runs need no pass.

    It goes to `path`, or beside A's store, where `decompose` finds it. By default it holds 5% of
    the rows, at least 160 and at most 2,048. It serves any `block_size` and any `groups`. Returns
    its location.

    With `update=True`, an existing index takes in the rows that were since appended to A, and
    reads only those.
    """
    if flag("update", update):
        _refuse_both("update", overwrite)
        if index_rows is not None:
            raise InputError(
                "An index that is updated keeps its size. Leave out index_rows, or rebuild it with "
                "overwrite=True in place of update."
            )
    matrix = open_matrix(A, **source, needs_blocks=False).as_stored
    place = place_to_build(matrix, path, source.get("storage_options"))
    if matrix.shape[1] == 1:
        raise InputError(
            f"{matrix.name} has one {'column' if matrix.axis else 'row'}, so no run could use this "
            f"index. Use axis={1 - matrix.axis}."
        )
    if matrix.chunked and len(matrix.columns.chunk_sizes) == 1 and is_large(matrix.nbytes):
        warn(f"An index saves little here. {wide_chunks_advice(matrix)}")
    with engine_for(client, progress) as engine:
        if update:
            update_index(matrix, place, checked_seed(seed), engine)
        else:
            draw = index_draw(matrix, index_rows, checked_seed(seed))
            write_index(matrix, place, draw, overwrite, engine)
    return str(place)


@checked_keywords
def check_index(
    A: Any,
    path: Any = None,
    *,
    client: "Client | None" = None,
    progress: bool | None = None,
    **source: Unpack[Source],
) -> None:
    """Compare A's index with A, in one pass, and raise where they differ.

    If they agree, the index records that, so later runs on a copied or touched matrix need no pass.
    """
    matrix = open_matrix(A, **source, needs_blocks=False).as_stored
    wanted = True if path is None else path
    index = find_index(matrix, wanted, source.get("storage_options"), trust_index=True)
    assert index is not None
    with engine_for(client, progress) as engine:
        verify_index(matrix, index, engine)
