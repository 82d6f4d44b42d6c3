"""What an ingested store says of itself: its blocks, labels and record."""

from dataclasses import replace

from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.sources.blocking import BlockSize, SampleDims, blocked
from blockcur_dask.sources.source_array import SourceArray


def matrix_to_ingest(
    found: SourceArray, block_size: BlockSize, axis: int | None, sample_dims: SampleDims
) -> Matrix:
    """The source's own blocks if it has several, each a run of columns; else about 100."""
    matrix = blocked(found, block_size, axis, sample_dims)
    if block_size is None and (matrix.block_count == 1 or matrix.columns.order is not None):
        return blocked(replace(found, natural_blocks=False), None, axis, sample_dims)
    return matrix
