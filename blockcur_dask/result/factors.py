"""A finished decomposition, and the account of the run that made it."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from blockcur_dask.execution.graph import Node, task
from blockcur_dask.execution.tiled import Tiled
from blockcur_dask.maths.estimate import Estimate, Evidence
from blockcur_dask.matrix.labels import Labels
from blockcur_dask.store.origins import Origins


@dataclass(frozen=True)
class Report:
    """What a run read and did. Chunks of a sharded array are its inner chunks."""

    source: str
    index: str | None
    """The index that supplied the rows, if one did."""
    chunks_read: int
    """Chunks of the matrix; one that is read for R and again for C counts twice."""
    index_chunks_read: int
    total_chunks: int
    absent_chunks: int
    """Chunks that were not in the store, and were read as its fill value."""
    bytes_read: int
    """Bytes fetched, as stored."""
    decoded_bytes: int
    share_read: float
    """`decoded_bytes` over the size of the matrix."""
    scanned_rows: tuple[tuple[int, int], ...]
    """The runs of the matrix's rows that were read, across all blocks, to get R."""
    seconds: Mapping[str, float]
    svd_location: str
    """'scheduler', 'worker' or 'calling process'."""
    svd_pid: int
    row_counts: tuple[int, ...]
    """How often each row was drawn."""
    block_counts: tuple[int, ...]
    spare_rows: int
    masked_rows: int
    masked_columns: int
    settings: Mapping[str, Any]
    notes: tuple[str, ...]

    @property
    def seed(self) -> int:
        return int(self.settings["seed"])

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> "Report":
        return cls(**{field.name: _tuples(record[field.name]) for field in fields(cls)})


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


@dataclass(frozen=True, eq=False)
class Factors:
    C: Tiled
    U: Node
    R: Tiled

    @property
    def T(self) -> "Factors":
        return Factors(self.R.T, task("core", np.transpose, self.U), self.C.T)

    @property
    def core_shape(self) -> tuple[int, int]:
        return self.C.shape[1], self.R.shape[0]


@dataclass(frozen=True, eq=False, repr=False)
class Decomposition:
    """`factors`, `rows`, `columns` and `labels` are as the user sees them.

    The rest is as the run saw it, with blocks along the columns: see `Matrix`.
    """

    factors: Factors
    rows: np.ndarray
    columns: np.ndarray
    labels: Labels | None
    axis: int
    block_order: np.ndarray
    """The chosen blocks, first chosen first."""
    block_scores: np.ndarray
    block_edges: np.ndarray
    region_order: np.ndarray | None
    """Where blocks are regions, block b is `region_order[edges[b]:edges[b + 1]]`."""
    means: np.ndarray | None
    """With missing="mean", what fills the gaps of each column, in the user's order."""
    row_weights: np.ndarray
    column_weights: np.ndarray
    evidence: Evidence
    estimate: Estimate
    report: Report
    origins: Origins
    """Where the matrix lies, so that saving never replaces it."""
    client: Any = None
    """The client whose cluster holds the factors."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.factors.C.shape[0], self.factors.R.shape[1]

    @property
    def blocks(self) -> np.ndarray:
        return np.sort(self.block_order)

    def oriented(self, factors: Factors) -> Factors:
        """From the user's orientation to the run's, or back."""
        return factors if self.axis == 1 else factors.T
