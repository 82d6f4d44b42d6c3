"""From an array as it was found to a blocked matrix: which are its rows, and where its blocks."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypedDict

import dask.array as da
import numpy as np
import scipy.sparse
import xarray as xr
from dask.utils import format_bytes

from blockcur_dask.errors import InputError, warn
from blockcur_dask.matrix.axes import (
    Axis,
    check_blocks,
    check_grid,
    check_size,
    edges_of,
    regular_edges,
)
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.interfaces import Decoding, Provenance, Seekable
from blockcur_dask.matrix.labels import VARIABLE, Labels, joined_variables
from blockcur_dask.matrix.reading import (
    DaskReader,
    DirectReader,
    Flattening,
    Reader,
    is_sparse,
    plain,
    working_dtype,
)
from blockcur_dask.readers.dask_internals import meta_of, mixes_chunks
from blockcur_dask.readers.files import check_sparse_shape
from blockcur_dask.readers.recognition import find
from blockcur_dask.readers.source_array import (
    NaValues,
    SourceArray,
    Variable,
    lazy_values,
    with_gaps,
)
from blockcur_dask.storage.label_store import from_json
from blockcur_dask.storage.stored_array import StoredArray, StoredReader
from blockcur_dask.validation import whole_number

# Where a matrix's blocks begin and end: runs of columns, or regions of a field.


def given_edges(block_size: Any, matrix: Matrix, cell_size: int = 1) -> np.ndarray:
    """The edges of blocks of one width, or of a sequence of widths, in cells of so many columns."""
    what = "columns" if matrix.axis else "rows"
    what = what if cell_size == 1 else "cells"
    return cell_size * _edges(block_size, matrix.shape[1] // cell_size, what)


def _edges(block_size: Any, n: int, what: str) -> np.ndarray:
    if isinstance(block_size, list | tuple) and not all(map(np.isscalar, block_size)):
        raise InputError(
            f"block_size takes widths, not lists of {what}. Pass those as groups=, as in "
            "groups={'a': [0, 3], 'b': [1, 2, 4]}."
        )
    if np.ndim(block_size) == 0:
        width = whole_number("block_size", block_size, n, what)
        check_blocks(n // width)
        return regular_edges(n, width)
    widths = np.asarray(block_size)
    if widths.ndim != 1 or widths.dtype.kind not in "iu" or (widths < 1).any():
        raise InputError(
            "block_size must be a width, a sequence of whole widths of at least 1, or a region's "
            "size along each dimension, as in {'latitude': 6, 'longitude': 12}."
        )
    if widths.sum() != n:
        raise InputError(
            f"The widths in block_size add up to {widths.sum()}, but the matrix has {n} {what}. "
            "Give one width for every block."
        )
    return edges_of(widths)


def default_edges(matrix: Matrix, count: int) -> np.ndarray:
    """About `count` blocks; for a field, whole lines of its last dimension where that is near."""
    labels = matrix.labels
    cell_size = labels.cell_size(matrix.axis) if labels else 1
    n = matrix.shape[1] // cell_size
    width = math.ceil(n / count)
    shape = labels.shape_of(matrix.axis) if labels else (n,)
    shape = shape[:-1] if cell_size > 1 else shape
    if len(shape) > 1 and shape[-1] <= 4 * width and shape[-1] < n:
        width = shape[-1] * max(1, round(width / shape[-1]))
    return cell_size * regular_edges(n, width)


def region_shape(sizes: Mapping[str, int], labels: Labels | None, axis: int) -> tuple[int, ...]:
    """A region's size along each dimension of the block axis. One that is not named stays whole."""
    if labels is None:
        raise InputError(
            f"block_size is {dict(sizes)}, but this matrix has no named dimensions. Give a width, "
            "or pass a DataArray."
        )
    dims = labels.dims_of(axis)
    shape = labels.shape_of(axis)
    if not sizes or not set(sizes) <= set(dims):
        raise InputError(
            f"block_size is {dict(sizes)}, but blocks lie along {dims}, and the "
            f"{'rows' if axis else 'columns'} along {labels.dims_of(1 - axis)}. "
            f"Name some of {dims}, or change sample_dims."
        )
    region = tuple(
        min(size, whole_number(f"block_size[{dim!r}]", sizes.get(dim, size)))
        for dim, size in zip(dims, shape, strict=True)
    )
    check_blocks(math.prod(-(-size // step) for size, step in zip(shape, region, strict=True)))
    return region


# From an array as it was found to a blocked matrix: which are its rows, and where its blocks.


BlockSize = int | Sequence[int] | np.ndarray | Mapping[str, int] | None
DEFAULT_BLOCK_COUNT = 100
MANY_CHUNKS = 5000
TINY_CHUNK_BYTES = 16 << 10
SampleDims = str | int | Sequence[str | int] | None
Cuts = tuple[np.ndarray, ...]
"""Edges along each of several dimensions."""
Options = Mapping[str, Any] | None


class Source(TypedDict, total=False):
    """How to read A as a blocked matrix."""

    block_size: BlockSize
    axis: int | None
    variable: Variable
    sample_dims: SampleDims
    storage_options: Options
    read_options: Options
    na_values: NaValues


def open_matrix(
    source: Any,
    *,
    block_size: BlockSize = None,
    axis: int | None = None,
    variable: Variable = None,
    sample_dims: SampleDims = None,
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    na_values: NaValues = None,
    needs_blocks: bool = True,
) -> Matrix:
    """Open any source from its metadata. With `needs_blocks`, a single block is refused."""
    found = with_gaps(find(source, variable, storage_options, read_options), na_values)
    return blocked(found, block_size, axis, sample_dims, needs_blocks)


def blocked(
    found: SourceArray,
    block_size: BlockSize = None,
    axis: int | None = None,
    sample_dims: SampleDims = None,
    needs_blocks: bool = False,
) -> Matrix:
    """Build the matrix: flatten `found` to rows and columns, and cut it into blocks."""
    wanted = _listed(sample_dims)
    if found.unflattened and found.labels and wanted not in (None, found.labels.row_dims):
        found = replace(found.unflattened, may_hold_codes=found.may_hold_codes)
    ingested = found.ingested or {}
    axis = ingested.get("axis", 1) if axis is None else axis
    if isinstance(axis, bool) or axis not in (0, 1):
        raise InputError(f"axis is {axis!r}; use 1 for blocks of columns or 0 for blocks of rows.")
    as_ingested = block_size is None and ingested.get("axis") == axis
    if as_ingested:
        block_size = _ingested_blocks(found, ingested)
    check_shape(found)
    row_dims, notes = _row_dims(found, sample_dims)
    column_dims = tuple(dim for dim in range(len(found.data.shape)) if dim not in row_dims)
    flatten = Flattening(row_dims, column_dims) if axis == 1 else Flattening(column_dims, row_dims)
    labels = found.labels or _labels(found, row_dims)
    region = None
    regions = None
    if isinstance(block_size, Mapping):
        region = region_shape(block_size, labels, axis)
        assert labels is not None
        regions = tuple(map(regular_edges, labels.shape_of(axis), region))
    elif block_size is None and found.block_chunks is not None:
        cuts = tuple(edges_of(found.block_chunks[dim]) for dim in flatten.column_dims)
        regions = cuts if any(len(cut) > 2 for cut in cuts) else None
    provenance = _completed_provenance(found)
    decoding_notes = provenance.decoding.notes if provenance.decoding else ()
    matrix = replace(
        _readable(found, flatten, block_size is None and found.natural_blocks, regions),
        axis=int(axis),
        name="the matrix" if provenance.place is None else str(provenance.place),
        labels=labels,
        notes=(*found.notes, *decoding_notes, *notes),
        provenance=provenance,
        region=region,
        na_values=found.na_values,
        may_hold_codes=found.may_hold_codes,
    )
    _warn_of_tiny_chunks(matrix)
    if regions is None and block_size is not None:
        cell_size = 1 if as_ingested or labels is None else labels.cell_size(axis)
        matrix = replace(matrix, block_edges=given_edges(block_size, matrix, cell_size))
    elif regions is None:
        matrix = _with_default_blocks(matrix, found, needs_blocks)
    if as_ingested and "block_names" in ingested:
        columns = matrix.columns.in_order(found.user_positions)
        matrix = matrix.with_columns(columns, matrix.block_edges)
        return replace(matrix, block_names=tuple(from_json(ingested["block_names"])))
    if needs_blocks and matrix.block_count == 1:
        what = "column" if axis else "row"
        problem = "there is a single block and nothing to choose"
        if matrix.shape[1] == 1:
            raise InputError(f"The matrix has one {what}, so {problem}. Use axis={1 - axis}.")
        raise InputError(f"block_size covers every {what}, so {problem}. Use a smaller block_size.")
    return matrix


def _completed_provenance(found: SourceArray) -> Provenance:
    """The provenance, with the member's name and the origins that only the array can tell."""
    provenance = found.provenance
    name = provenance.variable if found.name is None else found.name
    return replace(provenance, member=provenance.member or name, find_origins=found.all_origins)


def _listed(dims: SampleDims) -> tuple[str | int, ...] | None:
    if dims is None:
        return None
    if isinstance(dims, str | int | np.integer):
        return (dims,)
    return tuple(dims)


def _ingested_blocks(found: SourceArray, record: Mapping[str, Any]) -> BlockSize:
    if found.labels is not None and "region" in record:
        return dict(zip(found.labels.dims_of(record["axis"]), record["region"], strict=True))
    return record["block_widths"]


def whole_array(found: SourceArray) -> Any:
    """All values of a small source, in its own dimensions, as a NumPy or Dask array."""
    data = found.data
    shape = tuple(data.shape)
    if found.user_positions is not None:
        data = lazy_values(found)
    elif isinstance(data, Seekable):
        data = data.read(slice(0, shape[0]), slice(0, shape[1]))
    elif isinstance(data, StoredArray):
        one_row = _readable(found, Flattening((), tuple(range(len(shape)))), False, None)
        data = one_row.reader.request(slice(0, 1), slice(0, math.prod(shape))).call().values
    if is_sparse(data):
        data = data.toarray() if scipy.sparse.issparse(data) else data.todense()
    return data.reshape(shape) if found.labels is None else found.labels.unflattened(data).data


def check_shape(found: SourceArray) -> None:
    """Refuse an array that cannot be a matrix, or is past the limits."""
    data = found.data
    shape = found.data.shape
    if any(isinstance(size, float) for size in shape):
        raise InputError(
            "The Dask array's chunk sizes are unknown. Call compute_chunk_sizes() on it first."
        )
    if len(shape) < 2:
        raise InputError(f"The matrix must be 2-D, but its shape is {shape}. Reshape it.")
    if 0 in shape:
        raise InputError(f"The matrix is empty: its shape is {shape}. Check how it was made.")
    working_dtype(np.dtype(data.dtype))
    check_size(shape, data.chunks if isinstance(data, StoredArray) else None)
    if isinstance(data, da.Array):
        check_grid(data.numblocks)
    elif is_sparse(data):
        check_sparse_shape("The array", shape, data.nnz)


def _warn_of_tiny_chunks(matrix: Matrix) -> None:
    """Dask takes about a millisecond for each task, which is the time to read a megabyte."""
    reader = matrix.reader
    if not isinstance(reader, DaskReader) or reader.array.npartitions < MANY_CHUNKS:
        return
    data = reader.array
    each = data.nbytes // data.npartitions
    if each < TINY_CHUNK_BYTES and reader.mixes_chunks:
        warn(
            f"The Dask array has {data.npartitions:,} chunks of about {format_bytes(each)}, so "
            "scheduling them will take far longer than the work. xarray's groupby arithmetic "
            "leaves such chunks, and rechunking afterwards does not help: subtract a climatology "
            "with map_blocks instead, as in the manual's 'Anomalies without a second copy'. "
            "Otherwise open the source in larger chunks."
        )


def _row_dims(
    found: SourceArray, sample_dims: SampleDims
) -> tuple[tuple[int, ...], tuple[str, ...]]:
    """The dimensions that are the rows, and a note if they were guessed."""
    shape = tuple(found.data.shape)
    wanted = _listed(sample_dims)
    names = found.dims or tuple(f"dim_{i}" for i in range(len(shape)))
    if found.labels is not None and found.ingested is not None:
        if wanted in (None, found.labels.row_dims):
            # A store of regions keeps the dimensions of its block axis, and flattens the others.
            return (0,) if found.ingested["axis"] else tuple(range(len(shape) - 1)), ()
        raise InputError(
            f"{found.provenance.place} was ingested with sample_dims={found.labels.row_dims}. "
            "Leave sample_dims out, or ingest the source again."
        )
    is_joined = names[-1] == VARIABLE and bool(joined_variables(found.coords))
    if is_joined and VARIABLE in (wanted or ()):
        raise InputError(f"The variables are columns, so leave {VARIABLE!r} out of sample_dims.")
    if wanted is None:
        if len(shape) - is_joined == 2:
            return (0,), ()
        times = [i for i, name in enumerate(names) if is_time(found.coords, name)]
        if len(times) == 1:
            return (times[0],), (f"Rows are the dimension {names[times[0]]!r}.",)
        raise InputError(
            f"The matrix must be 2-D, but it has {len(shape)} dimensions: "
            f"{dict(zip(names, shape, strict=True))}. Name those that are its rows with "
            "sample_dims= (--sample-dims), or reshape it."
        )
    known: dict[Any, int] = {key: i for i in range(len(shape)) for key in (i, str(i))}
    known.update({name: i for i, name in enumerate(names)})
    dims = tuple(known.get(dim, -1) for dim in wanted)
    if -1 in dims or len(set(dims)) != len(dims) or not 0 < len(dims) < len(shape):
        raise InputError(
            f"sample_dims is {sample_dims!r}, but the dimensions are {names}. Name at least one "
            "of them, each once, and leave at least one for the columns."
        )
    return dims, ()


def is_time(coords: xr.Dataset, dim: str) -> bool:
    index = coords.indexes.get(dim)
    dated = index is not None and (index.dtype.kind == "M" or hasattr(index, "calendar"))
    return dim.lower() == "time" or dated


def _labels(found: SourceArray, row_dims: tuple[int, ...]) -> Labels | None:
    shape = found.data.shape
    if found.dims is None and row_dims == (0,) and len(shape) == 2:
        return None
    names = found.dims or tuple(f"dim_{i}" for i in range(len(shape)))
    sizes = dict(zip(names, map(int, shape), strict=True))
    rows = tuple(names[dim] for dim in row_dims)
    return Labels(sizes, rows, found.coords, found.name, dict(found.attrs))


def _readable(
    found: SourceArray, flatten: Flattening, by_chunk: bool, regions: Cuts | None
) -> Matrix:
    """A matrix that can be read. Its blocks are `regions` if given, and else follow its chunks."""
    data = found.data
    stored = None
    density = None
    sides = (flatten.row_dims, flatten.column_dims)
    check_size([math.prod(data.shape[dim] for dim in dims) for dims in sides])
    if not isinstance(data, StoredArray | da.Array):
        return _direct(data, flatten, regions)
    if isinstance(data, StoredArray):
        cuts = [regular_edges(*pair) for pair in zip(data.shape, data.chunks, strict=True)]
    else:
        if any(0 in sizes for sizes in data.chunks):
            data = data.rechunk(tuple(tuple(filter(None, sizes)) for sizes in data.chunks))
        cuts = [edges_of(sizes) for sizes in data.chunks]
    check_grid([math.prod(len(cuts[dim]) - 1 for dim in dims) for dims in sides])
    rows = Axis(flatten.row_dims, tuple(cuts[dim] for dim in flatten.row_dims))
    columns = Axis(flatten.column_dims, tuple(cuts[dim] for dim in flatten.column_dims), by_chunk)
    if found.ingested is not None and found.user_positions is not None:
        if columns.dims == (found.ingested["axis"],):
            columns = replace(columns, user_positions=found.user_positions).in_order(None)
        else:
            rows = replace(rows, user_positions=found.user_positions).in_order(None)
    edges = columns.edges
    if regions is not None:
        columns, edges = columns.in_regions(regions)
    reader: Reader
    if isinstance(data, StoredArray):
        dtype = working_dtype(data.dtype)
        stored = data
        density = (found.ingested or {}).get("density")
        finish: Any = None if density is None else scipy.sparse.csr_array
        if (decoding := found.provenance.decoding) is not None:
            dtype = decoding.dtype
            finish = decoding if density is None else partial(_as_sparse, decoding)
        reader = StoredReader(data, rows, columns, dtype, finish)
    else:
        dtype = working_dtype(data.dtype, masked=np.ma.isMaskedArray(meta_of(data)))
        reader = DaskReader(data, rows, columns, dtype, mixes_chunks(data))
        density = 0.01 if is_sparse(meta_of(data)) else None
    return Matrix(reader, rows, columns, dtype, edges, density=density, stored=stored)


def _as_sparse(decoding: Decoding, stored: np.ndarray) -> Any:
    return scipy.sparse.csr_array(decoding(stored))


def _direct(data: Any, flatten: Flattening, regions: Cuts | None) -> Matrix:
    masked = isinstance(data, np.ndarray) and bool(np.ma.is_masked(data))
    dtype = working_dtype(np.dtype(data.dtype), masked)
    transposed = False
    density = None
    if isinstance(data, Seekable):
        transposed = flatten.row_dims == (1,)
    elif is_sparse(data):
        data = plain(flatten(data), dtype)
        density = data.nnz / math.prod(data.shape)
    else:
        data = flatten(data)
    m, n = data.shape[::-1] if transposed else data.shape
    rows = Axis((0,), (np.array([0, m]),))
    columns = Axis((1,), (np.array([0, n]),))
    edges = columns.edges
    if regions is not None:
        columns, edges = columns.in_regions(regions)
    reader = DirectReader(data, dtype, columns, transposed)
    return Matrix(reader, rows, columns, dtype, edges, chunked=False, density=density)


def _with_default_blocks(matrix: Matrix, found: SourceArray, needs_blocks: bool) -> Matrix:
    if not matrix.chunked or not found.natural_blocks:
        return replace(matrix, block_edges=default_edges(matrix, DEFAULT_BLOCK_COUNT))
    if matrix.block_count == 1:
        if needs_blocks and matrix.shape[1] > 1:
            warn(wide_chunks_advice(matrix))
        return replace(matrix, block_edges=default_edges(matrix, DEFAULT_BLOCK_COUNT))
    if matrix.stored is not None and matrix.stored.sharding is not None:
        shards = regular_edges(matrix.shape[1], matrix.stored.files[matrix.columns.dims[0]])
        return replace(matrix, block_edges=shards) if len(shards) > 2 else matrix
    return matrix


def wide_chunks_advice(matrix: Matrix) -> str:
    """What to do about a matrix whose every chunk holds a part of every block."""
    across = "columns" if matrix.axis else "rows"
    along = "rows" if matrix.axis else "columns"
    ingest = "it once in blocks with bc.ingest (`blockcur ingest`)"
    if len(matrix.rows.chunk_sizes) > 1:
        other = 1 - matrix.axis
        return (
            f"Each chunk of {matrix.name} spans all its {across}, so every block reads all of it. "
            f"Rewrite {ingest}, and runs read a few percent; or, if blocks of {along} would serve, "
            f"use axis={other} (--axis {other})."
        )
    cure = f"Rewrite {ingest}"
    if matrix.provenance.place is None:
        cure = f"Pass it computed, make it in chunks of fewer {across}, or write {ingest}"
    return f"All of {matrix.name} is read as one chunk, so every block reads all of it. {cure}."
