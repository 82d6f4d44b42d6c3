"""Which blocks an ingested store gets."""

from dataclasses import replace
from typing import Any

from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.readers.blocking import BlockSize, SampleDims, blocked
from blockcur_dask.readers.grouping import in_groups
from blockcur_dask.readers.source_array import SourceArray


def matrix_to_ingest(
    found: SourceArray,
    block_size: BlockSize,
    groups: Any,
    axis: int | None,
    sample_dims: SampleDims,
) -> Matrix:
    """Blocks are as given; else the source's own, if they are several runs; else about 100."""
    if groups is not None:
        return in_groups(found, groups, block_size, axis, sample_dims)
    matrix = blocked(found, block_size, axis, sample_dims)
    chunks = found.block_chunks
    single = chunks is not None and all(len(chunks[dim]) == 1 for dim in matrix.columns.dims)
    if block_size is None and (single or matrix.columns.order is not None):
        runs = replace(found, natural_blocks=False, block_chunks=None)
        return blocked(runs, None, axis, sample_dims)
    return matrix
