"""From an array as it was found to a blocked matrix: which are its rows, and where its blocks."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse

from blockcur_dask.errors import InputError, warn
from blockcur_dask.matrix.axes import Axis, edges_of, regular_edges
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.file_array import Seekable
from blockcur_dask.matrix.labels import Labels
from blockcur_dask.matrix.readers import (
    DaskReader,
    DirectReader,
    Flattening,
    Reader,
    StoredReader,
    is_sparse,
    plain,
    working_dtype,
)
from blockcur_dask.sources.recognition import find
from blockcur_dask.sources.source_array import SourceArray
from blockcur_dask.store.stored_array import StoredArray
from blockcur_dask.validation import whole_number

BlockSize = int | Sequence[int] | np.ndarray | None
SampleDims = str | int | Sequence[str | int] | None
DEFAULT_BLOCK_COUNT = 100


def open_matrix(
    source: Any,
    *,
    block_size: BlockSize = None,
    axis: int | None = None,
    variable: str | None = None,
    sample_dims: SampleDims = None,
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    needs_blocks: bool = True,
) -> Matrix:
    """Open any source from its metadata. With `needs_blocks`, a single block is refused."""
    found = find(source, variable, storage_options, read_options)
    return blocked(found, block_size, axis, sample_dims, needs_blocks)


def blocked(
    found: SourceArray,
    block_size: BlockSize = None,
    axis: int | None = None,
    sample_dims: SampleDims = None,
    needs_blocks: bool = False,
    like: Labels | None = None,
) -> Matrix:
    """`like` flattens it as another array with the same dimensions was flattened."""
    ingested = found.ingested or {}
    axis = ingested.get("axis", 1) if axis is None else axis
    if isinstance(axis, bool) or axis not in (0, 1):
        raise InputError(f"axis is {axis!r}; use 1 for blocks of columns or 0 for blocks of rows.")
    if block_size is None and ingested.get("axis") == axis:
        block_size = ingested["block_widths"]
    _check_shape(found)
    notes: tuple[str, ...] = ()
    if like is not None and (names := _names_shared(found, like)):
        row_dims, column_dims = (tuple(map(names.index, like.dims_of(i))) for i in (0, 1))
    else:
        row_dims, notes = _row_dims(found, sample_dims)
        column_dims = tuple(dim for dim in range(len(found.data.shape)) if dim not in row_dims)
    flatten = Flattening(*((row_dims, column_dims) if axis == 1 else (column_dims, row_dims)))
    matrix = _unblocked(found, flatten, by_region=block_size is None and found.natural_blocks)
    matrix = replace(
        matrix,
        axis=int(axis),
        name="the matrix" if found.origin is None else str(found.origin),
        labels=found.labels or _labels(found, row_dims),
        notes=(*found.notes, *notes),
        origin=found.origin,
        origins=found.all_origins,
        variable=found.name if found.name is not None else found.variable,
        version=found.version,
    )
    if block_size is not None:
        matrix = replace(matrix, block_edges=given_edges(block_size, matrix))
    else:
        matrix = _with_default_blocks(matrix, found, needs_blocks)
    if needs_blocks and matrix.block_count == 1:
        raise InputError(_single_block(matrix, block_size))
    return matrix


def _names_shared(found: SourceArray, like: Labels) -> tuple[str, ...]:
    names = found.dims if found.dims and set(found.dims) == set(like.sizes) else tuple(like.sizes)
    fits = tuple(like.sizes[name] for name in names) == tuple(found.data.shape)
    return names if fits and found.ingested is None else ()


def _check_shape(found: SourceArray) -> None:
    shape = found.data.shape
    if any(isinstance(size, float) for size in shape):
        raise InputError(
            "The Dask array's chunk sizes are unknown. Call compute_chunk_sizes() on it first."
        )
    if len(shape) < 2:
        raise InputError(f"The matrix must be 2-D, but its shape is {shape}. Reshape it.")
    if 0 in shape:
        raise InputError(f"The matrix is empty: its shape is {shape}. Check how it was made.")
    working_dtype(np.dtype(found.data.dtype))


def _row_dims(
    found: SourceArray, sample_dims: SampleDims
) -> tuple[tuple[int, ...], tuple[str, ...]]:
    shape = tuple(found.data.shape)
    names = found.dims or tuple(f"dim_{i}" for i in range(len(shape)))
    wanted = [sample_dims] if isinstance(sample_dims, str | int | np.integer) else sample_dims
    if found.labels is not None and wanted is not None:
        if tuple(wanted) == found.labels.row_dims:
            return (0,), ()
        raise InputError(
            f"{found.origin} was ingested with sample_dims={found.labels.row_dims}. "
            "Leave sample_dims out, or ingest the source again."
        )
    if wanted is None:
        if len(shape) == 2:
            return (0,), ()
        times = [i for i, name in enumerate(names) if _is_time(found, name)]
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


def _is_time(found: SourceArray, dim: str) -> bool:
    index = found.coords.indexes.get(dim)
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


def _unblocked(found: SourceArray, flatten: Flattening, by_region: bool) -> Matrix:
    data, stored, density = found.data, None, None
    sample = getattr(data, "_meta", data)
    dtype = working_dtype(np.dtype(data.dtype), masked=np.ma.isMaskedArray(sample))
    if not isinstance(data, StoredArray | da.Array):
        return _direct(data, flatten, dtype if _has_mask(data) else working_dtype(data.dtype))
    if isinstance(data, StoredArray):
        cuts = [regular_edges(*pair) for pair in zip(data.shape, data.chunks, strict=True)]
    else:
        if any(0 in sizes for sizes in data.chunks):
            data = data.rechunk(tuple(tuple(filter(None, sizes)) for sizes in data.chunks))
        cuts = [edges_of(sizes) for sizes in data.chunks]
    rows = Axis(flatten.row_dims, tuple(cuts[dim] for dim in flatten.row_dims))
    columns = Axis(flatten.column_dims, tuple(cuts[dim] for dim in flatten.column_dims), by_region)
    reader: Reader
    if isinstance(data, StoredArray):
        stored, density = data, (found.ingested or {}).get("density")
        dtype = found.packing.dtype(dtype) if found.packing else dtype
        finish = scipy.sparse.csr_array if density is not None else found.packing
        reader = StoredReader(data, rows, columns, dtype, finish)
    else:
        reader = DaskReader(data, rows, columns, dtype)
        density = 0.01 if is_sparse(sample) else None
    return Matrix(reader, rows, columns, dtype, columns.edges, density=density, stored=stored)


def _has_mask(data: Any) -> bool:
    return isinstance(data, np.ndarray) and bool(np.ma.is_masked(data))


def _direct(data: Any, flatten: Flattening, dtype: np.dtype) -> Matrix:
    transposed, density = False, None
    if isinstance(data, Seekable):
        transposed = flatten.row_dims == (1,)
    elif is_sparse(data):
        data = plain(flatten(data), dtype)
        density = data.nnz / math.prod(data.shape)
    else:
        data = flatten(data)
    m, n = data.shape[::-1] if transposed else data.shape
    rows, columns = Axis((0,), (np.array([0, m]),)), Axis((1,), (np.array([0, n]),))
    reader = DirectReader(data, dtype, transposed)
    return Matrix(reader, rows, columns, dtype, columns.edges, chunked=False, density=density)


def given_edges(block_size: BlockSize, matrix: Matrix) -> np.ndarray:
    n, what = matrix.shape[1], "columns" if matrix.axis else "rows"
    if block_size is None or np.ndim(block_size) == 0:
        return regular_edges(n, whole_number("block_size", block_size, n, what))
    widths = np.asarray(block_size)
    if widths.ndim != 1 or widths.dtype.kind not in "iu" or (widths < 1).any():
        raise InputError("block_size must be a width, or a sequence of whole widths of at least 1.")
    if widths.sum() != n:
        raise InputError(
            f"The widths in block_size add up to {widths.sum()}, but the matrix has {n} {what}. "
            "Give one width for every block."
        )
    return edges_of(widths)


def default_edges(matrix: Matrix) -> np.ndarray:
    """About 100 blocks; for a field, whole lines of its last dimension where that is near."""
    n = matrix.shape[1]
    width = math.ceil(n / DEFAULT_BLOCK_COUNT)
    shape = matrix.labels.shape_of(matrix.axis) if matrix.labels else (n,)
    if len(shape) > 1 and shape[-1] <= 4 * width and shape[-1] < n:
        width = shape[-1] * max(1, round(width / shape[-1]))
    return regular_edges(n, width)


def _with_default_blocks(matrix: Matrix, found: SourceArray, needs_blocks: bool) -> Matrix:
    if not matrix.chunked or not found.natural_blocks:
        return replace(matrix, block_edges=default_edges(matrix))
    if matrix.stored is not None and matrix.stored.sharding is not None:
        shards = regular_edges(matrix.shape[1], matrix.stored.files[matrix.columns.dims[0]])
        return replace(matrix, block_edges=shards) if len(shards) > 2 else matrix
    if matrix.block_count > 1 or not found.from_file:
        return matrix
    if needs_blocks:
        warn(f"{_wrong_way(matrix)}, so every block reads all of it. {_cures(matrix)}")
    return replace(matrix, block_edges=default_edges(matrix))


def _wrong_way(matrix: Matrix) -> str:
    return f"Each chunk of {matrix.name} spans all its {'columns' if matrix.axis else 'rows'}"


def _cures(matrix: Matrix) -> str:
    other = 1 - matrix.axis
    return (
        f"Use axis={other} (--axis {other}) for blocks of {'columns' if other else 'rows'}, "
        "or rewrite it in blocks with bc.ingest (`blockcur ingest`)."
    )


def _single_block(matrix: Matrix, block_size: BlockSize) -> str:
    what = "column" if matrix.axis else "row"
    problem = "there is a single block and nothing to choose"
    if matrix.shape[1] == 1:
        return f"The matrix has one {what}, so {problem}. Use axis={1 - matrix.axis}."
    if block_size is not None:
        return f"block_size covers every {what}, so {problem}. Use a smaller block_size."
    return (
        f"{_wrong_way(matrix)}, so {problem}. {_cures(matrix)} With block_size= (--block-size) "
        "it runs as it is, but reads everything."
    )
