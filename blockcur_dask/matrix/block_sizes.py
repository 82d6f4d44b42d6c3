"""Where a matrix's blocks begin and end: runs of columns, or regions of a field."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from blockcur_dask.errors import InputError
from blockcur_dask.matrix.axes import edges_of, regular_edges
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.labels import Labels
from blockcur_dask.matrix.size_limits import check_blocks
from blockcur_dask.validation import whole_number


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
