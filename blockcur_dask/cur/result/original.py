"""The matrix that a result came from, opened again and matched with the result by label."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from blockcur_dask.cur.result.factors import Decomposition
from blockcur_dask.errors import InputError
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.readers.blocking import SampleDims, blocked
from blockcur_dask.readers.na_values import with_gaps
from blockcur_dask.readers.new_data import find_new, open_new, usual_variable
from blockcur_dask.readers.source_array import SourceArray, Variable


@dataclass(frozen=True, eq=False)
class Original:
    """The result's entry (i, j) is the entry (rows[i], columns[j]) of `matrix`."""

    matrix: Matrix
    rows: np.ndarray
    columns: np.ndarray

    def reordered(self, result: Decomposition) -> Decomposition:
        """The result's factors and statistics in the matrix's order, in which it is best read."""
        rows_moved = (np.diff(self.rows) < 0).any()
        columns_moved = (np.diff(self.columns) < 0).any()
        if not (rows_moved or columns_moved):
            return result
        factors = result.factors
        orders = [np.argsort(at) for at in (self.rows, self.columns)]
        if rows_moved:
            C = factors.C.regrid(factors.C.row_edges, factors.C.column_edges, rows=orders[0])
            factors = replace(factors, C=C)
        if columns_moved:
            R = factors.R.regrid(factors.R.row_edges, factors.R.column_edges, columns=orders[1])
            factors = replace(factors, R=R)
        return replace(
            result,
            factors=factors,
            rows=self.rows[result.rows],
            columns=self.columns[result.columns],
            labels=self.matrix.labels,
            transform=result.transform.at(None, orders[1]),
            means=None if result.means is None else result.means[orders[result.fill_axis]],
        )


def open_original(
    result: Decomposition,
    A: Any,
    variable: Variable,
    sample_dims: SampleDims,
    storage_options: Mapping[str, Any] | None,
    read_options: Mapping[str, Any] | None,
) -> Original:
    recorded = usual_variable(result.labels, result.report.settings)
    found = find_new(A, variable, storage_options, read_options, recorded)
    found = with_gaps(found, result.report.settings.get("na_values"))
    matrix = replace(_flattened(result, found, sample_dims), may_hold_codes=False)
    if matrix.user_shape != result.shape:
        raise InputError(
            f"This approximates a matrix of shape {result.shape}, but {matrix.name} has shape "
            f"{matrix.user_shape}. Pass the matrix that was decomposed."
        )
    if result.labels is None or matrix.labels is None:
        return Original(matrix, *map(np.arange, result.shape))
    positions = []
    theirs = matrix.labels
    for axis in (0, 1):
        match = result.labels.match(axis, theirs.side(axis), "A", ignore_numbering=True)
        matrix = matrix.flipped(axis, match.flipped)
        positions.append(match.positions)
    return Original(matrix, *positions)


def _flattened(result: Decomposition, found: SourceArray, sample_dims: SampleDims) -> Matrix:
    """An array without names is flattened as the run's was, if it has that shape."""
    labels = result.labels
    if labels is None or sample_dims is not None:
        return blocked(found, None, 1, sample_dims)
    if found.dims is not None or found.labels is not None:
        return open_new(found, labels).matrix
    if tuple(found.data.shape) == tuple(labels.sizes.values()):
        sample_dims = [list(labels.sizes).index(dim) for dim in labels.row_dims]
    return blocked(found, None, 1, sample_dims)
