"""A's leading singular subspaces, out of core."""

import numpy as np

from blockcur_dask.execution.engine import Engine
from blockcur_dask.storage.matrix import Matrix


def row_score_passes(matrix: Matrix, rank: int) -> int:
    raise NotImplementedError


def row_leverage_scores(matrix: Matrix, rank: int, engine: Engine, seed: int) -> np.ndarray:
    raise NotImplementedError
