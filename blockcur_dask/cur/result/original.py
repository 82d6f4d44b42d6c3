"""The matrix that a result came from, opened again and matched with the result by label."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from blockcur_dask.cur.result.factors import Decomposition
from blockcur_dask.errors import InputError
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.labels import Labels
from blockcur_dask.readers.blocking import SampleDims
from blockcur_dask.readers.new_data import conform, find_new
from blockcur_dask.readers.source_array import Variable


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
    labels = result.labels or Labels.bare(result.shape)
    settings = result.report.settings
    found = find_new(A, labels, variable, storage_options, read_options, settings)
    has_names = found.dims is not None or found.labels is not None
    if sample_dims is None and not has_names and found.data.shape == tuple(labels.sizes.values()):
        # It is flattened as the run's was.
        sample_dims = [list(labels.sizes).index(dim) for dim in labels.row_dims]
    reading: dict[str, Any] = {
        "settings": settings,
        "variable": variable,
        "sample_dims": sample_dims,
    }
    new = conform(found, labels, "A", **reading, ignore_numbering=True)
    if new.matrix.shape != result.shape:
        raise InputError(
            f"This approximates a matrix of shape {result.shape}, but {new.matrix.name} has shape "
            f"{new.matrix.shape}. Pass the matrix that was decomposed."
        )
    rows = labels.match(0, new.labels.side(0), "A", ignore_numbering=True)
    matrix = replace(new.converted().flipped(0, rows.flipped), may_hold_codes=False)
    return Original(matrix, rows.positions, new.match.positions)
