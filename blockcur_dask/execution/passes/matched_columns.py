"""The values of new data's columns, in the order of the matrix that they were matched with."""

import dask.array as da
import numpy as np

from blockcur_dask.errors import InputError
from blockcur_dask.execution.graph import Node, read
from blockcur_dask.execution.tiled import Tiled
from blockcur_dask.maths.arrays import Values
from blockcur_dask.matrix.axes import regular_edges
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.matching import Match
from blockcur_dask.matrix.tiling import plan_tiles
from blockcur_dask.sizes import per_tile


def columns_of(matrix: Matrix, columns: np.ndarray) -> Values | da.Array:
    """(m, len(columns)): these of the user's columns. Lazy, unless the matrix is in memory."""
    m = matrix.shape[0]
    width = len(columns)
    reader = matrix.taken(columns).reader
    whole = reader.request(slice(0, m), slice(0, width)) if not matrix.chunked else None
    if whole is not None and not whole.portable:
        return whole.call().values
    row_edges = plan_tiles(matrix, 0, width).row_edges
    # Only chunks too tall for a tile of whole rows call for several panels.
    column_edges = regular_edges(width, per_tile(np.diff(row_edges).max(), matrix.entry_bytes))

    def make(band: slice, panel: slice) -> Node:
        return read(reader.request(band, panel))

    tiled = Tiled.of(make, row_edges, column_edges, matrix.dtype, matrix.density is not None)
    return tiled.to_dask("matched")


def refuse_flipped(match: Match, name: str) -> None:
    """An operand may hold counts, effects or anything else, so we cannot flip it."""
    if len(match.flipped):
        raise InputError(
            f"{name} has allele 1 and allele 2 the other way round for {len(match.flipped):,} "
            "variants. Make it refer to the same alleles first, as PLINK's --a1-allele does."
        )
