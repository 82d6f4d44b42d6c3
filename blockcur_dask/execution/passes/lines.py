"""The moments of a few whole rows or columns, from the chunks that hold them."""

import operator
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import reduced
from blockcur_dask.execution.passes.sweep import Sweep
from blockcur_dask.maths.arrays import Values, wide
from blockcur_dask.maths.gaps import Gaps
from blockcur_dask.maths.operator import measured
from blockcur_dask.maths.preprocessing import Moments
from blockcur_dask.matrix.axes import compact, grouped, owners, spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.tiling import plan_tiles


def moments_of_lines(matrix: Matrix, engine: Engine, axis: int, lines: np.ndarray) -> Moments:
    """Those of these sorted rows (`axis` 0) or columns (1). A count of 0 shows an empty one."""
    sweep = Sweep(replace(matrix, may_hold_codes=False), engine, Gaps("keep"))
    grid = plan_tiles(matrix)
    nodes = []
    for group in grouped(owners(grid[axis], lines)):
        wanted = compact(np.sort(lines[group]))
        places = [(span, wanted) if axis else (wanted, span) for span in spans_of(grid[1 - axis])]
        parts = [sweep.map("check-gaps", *place, moments_along, axis) for place in places]
        nodes.append(reduced("merge-moments", partial(reduce, operator.add), parts))
    return Moments.side_by_side(sweep.run("checking gaps", nodes))


def moments_along(tile: Values, axis: int) -> Moments:
    """Those of each of a tile's rows (`axis` 0) or columns (1)."""
    return measured(tile if axis else tile.T, wide(tile.dtype)).moments
