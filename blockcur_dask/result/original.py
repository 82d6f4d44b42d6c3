"""Opening the matrix that a result came from, flattened as the run flattened it."""

from collections.abc import Mapping
from typing import Any

from blockcur_dask.errors import InputError
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.labels import refuse_reordered
from blockcur_dask.result.factors import Decomposition
from blockcur_dask.sources.blocking import SampleDims, blocked
from blockcur_dask.sources.recognition import find


def open_original(
    result: Decomposition,
    A: Any,
    variable: str | None,
    sample_dims: SampleDims,
    storage_options: Mapping[str, Any] | None,
    read_options: Mapping[str, Any] | None,
) -> Matrix:
    recorded = result.report.settings["variable"]
    try:
        found = find(A, variable or recorded, storage_options, read_options)
    except InputError:
        if variable is not None or recorded is None:
            raise
        found = find(A, None, storage_options, read_options)
    like = result.labels if sample_dims is None else None
    matrix = blocked(found, None, 1, sample_dims, like=like)
    if matrix.user_shape != result.shape:
        raise InputError(
            f"This approximates a matrix of shape {result.shape}, but {matrix.name} has shape "
            f"{matrix.user_shape}. Pass the matrix that was decomposed."
        )
    if result.labels is not None and matrix.labels is not None:
        for dim, ours in result.labels.coords.indexes.items():
            refuse_reordered(ours, matrix.labels.coords.indexes.get(dim), str(dim))
    return matrix
