"""What all runs share: a plan, a report, and figures and orders in their results."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, Generic, Self, TypeVar

import numpy as np

from blockcur_dask.execution.blas import single_threaded
from blockcur_dask.maths.preprocessing import Transform
from blockcur_dask.matrix.axes import inverse, owners
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.labels import Labels
from blockcur_dask.storage.origins import Origins


@dataclass(frozen=True)
class RunReport:
    """What a run of any kind read and did."""

    source: str
    index: str | None
    """The index that supplied the sampled rows, if one did."""
    chunks_read: int
    """Chunks of the matrix, or a shard's inner chunks. One that is read twice counts twice."""
    bytes_read: int
    """Bytes fetched, as stored."""
    share_read: float
    """Bytes decoded over the size of the matrix: 1.04 is one pass and a sample of 4%."""
    masked_rows: int
    """Of the rows that were read."""
    masked_columns: int
    seconds: Mapping[str, float]
    settings: Mapping[str, Any]
    notes: tuple[str, ...]

    @property
    def seed(self) -> int:
        return int(self.settings["seed"])

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> Self:
        known = {field.name for field in fields(cls)}
        return cls(**{name: _tuples(value) for name, value in record.items() if name in known})


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


# What a run will read and how much memory it needs.


@dataclass(frozen=True)
class Step:
    """One kind of read. `source` is "matrix", "index", or "memory" for a pass that is no I/O."""

    name: str
    source: str
    chunks: int
    decoded_bytes: int


@dataclass(frozen=True)
class ReadPlan:
    """What a run will do with the same arguments and `settings["seed"]`.

    Where the reads depend on which blocks or rows get chosen, `exact` is False and the figures
    are the most that it can read.
    """

    source: str
    shape: tuple[int, int]
    dtype: str
    block_count: int
    n_rows: int
    n_blocks: int
    index: str | None
    steps: tuple[Step, ...]
    exact: bool
    chunks_read: int
    index_chunks_read: int
    decoded_bytes: int
    share_read: float
    scanned_rows: tuple[tuple[int, int], ...]
    rows_from_index: tuple[int, ...]
    """The matrix's rows that the run first reads from the index; none if it uses no index."""
    factor_bytes: int
    peak_memory: int
    memory_limit: int
    settings: Mapping[str, Any]
    notes: tuple[str, ...]

    @property
    def fits(self) -> bool:
        return self.peak_memory <= self.memory_limit

    def to_dict(self) -> dict[str, Any]:
        return {**asdict(self), "fits": self.fits}

    def followed_by(self, other: "ReadPlan") -> "ReadPlan":
        """The most that is read if, after all of this, the run starts again by the `other`."""
        further = [
            replace(step, name=f"{step.name}, if the index falls short") for step in other.steps
        ]
        return replace(
            self,
            n_rows=max(self.n_rows, other.n_rows),
            steps=(*self.steps, *further),
            chunks_read=self.chunks_read + other.chunks_read,
            index_chunks_read=self.index_chunks_read + other.index_chunks_read,
            decoded_bytes=self.decoded_bytes + other.decoded_bytes,
            share_read=self.share_read + other.share_read,
            factor_bytes=max(self.factor_bytes, other.factor_bytes),
            peak_memory=max(self.peak_memory, other.peak_memory),
        )


# A value that few callers want, computed when it is first asked for.


T = TypeVar("T")


class Deferred(Generic[T]):
    """`call(*args)`. The arguments must be in this process, as a cluster may be gone by then."""

    def __init__(self, call: Callable[..., T], *args: Any) -> None:
        self._call: Callable[[], T] | None = partial(call, *args)
        self.if_known: T | None = None

    @classmethod
    def known(cls, value: T) -> "Deferred[T]":
        result = cls(lambda: value)
        result.get()
        return result

    def get(self) -> T:
        if (call := self._call) is not None:
            with single_threaded():
                self.if_known = call()
            self._call = None
        return self.if_known  # type: ignore[return-value]


# The one conversion between a run's coordinates and the user's.
#
# In a run, blocks are always runs of columns. With `axis=0` the run sees the transpose of the
# user's matrix, and where blocks are regions or groups it sees the columns one block after another.


Turnable = TypeVar("Turnable")


@dataclass(frozen=True, eq=False)
class Orientation:
    axis: int
    order: np.ndarray | None = None
    """For regions and groups, the user's position of each of the run's columns."""

    @classmethod
    def of(cls, matrix: Matrix) -> "Orientation":
        return cls(matrix.axis, matrix.columns.order)

    @cached_property
    def run_positions(self) -> np.ndarray | None:
        """The run's position of each of the user's columns; None if they are the same."""
        return None if self.order is None else inverse(self.order)

    def pair(self, of_rows: Turnable, of_columns: Turnable) -> tuple[Turnable, Turnable]:
        """Two things that belong to the run's rows and columns, in the user's order; or back."""
        return (of_rows, of_columns) if self.axis else (of_columns, of_rows)

    def turned(self, matrix: Turnable) -> Turnable:
        """Anything with a `.T`, from the run's orientation to the user's, or back."""
        return matrix if self.axis else matrix.T  # type: ignore[attr-defined]

    def positions(self, columns: np.ndarray) -> np.ndarray:
        """The user's positions of some of the run's columns."""
        return columns if self.order is None else self.order[columns]

    def values(self, of_columns: np.ndarray) -> np.ndarray:
        """One value for each of the run's columns, in the user's order."""
        return of_columns if self.order is None else of_columns[self.run_positions]

    def transform(self, of_run: Transform) -> Transform:
        """The run's transform, for the user's matrix."""
        return self.turned(of_run.at(None, self.run_positions))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Chosen:
    """What a decomposition and a design both know: the matrix's layout, and the chosen blocks."""

    shape: tuple[int, int]
    labels: Labels | None
    orientation: Orientation
    columns: np.ndarray
    """The user's columns from which new rows are completed."""
    block_order: np.ndarray
    """The chosen blocks, first chosen first."""
    block_edges: np.ndarray
    block_names: tuple[Hashable, ...] | None
    """Every block's, where they are groups; see `Matrix.block_names`."""
    block_costs: np.ndarray | None
    """Every block's, if costs were given; NaN for an excluded one."""
    report: RunReport
    origins: Origins
    """Where the matrix lies, so that saving never replaces it."""
    client: Any = None
    """The client whose cluster holds the large arrays."""

    @staticmethod
    def layout_of(matrix: Matrix) -> dict[str, Any]:
        """The fields that follow from the matrix alone."""
        return {
            "shape": matrix.user_shape,
            "labels": matrix.labels,
            "orientation": Orientation.of(matrix),
            "block_edges": matrix.block_edges,
            "block_names": matrix.block_names,
            "origins": matrix.provenance.origins(),
        }

    @property
    def axis(self) -> int:
        return self.orientation.axis

    @property
    def labels_or_bare(self) -> Labels:
        return self.labels or Labels.bare(self.shape)

    @property
    def line_length(self) -> int:
        """Columns in one step of a field's first column dimension."""
        return math.prod(self.labels_or_bare.shape_of(1)[1:])

    @property
    def blocks(self) -> np.ndarray:
        return np.sort(self.block_order)

    @property
    def block_of(self) -> np.ndarray:
        """The block of each position along the user's blocked side."""
        edges = self.block_edges
        return self.orientation.values(owners(edges, np.arange(edges[-1])))

    @property
    def eligible_count(self) -> int:
        """How many blocks could have been chosen; see `Matrix.eligible_count`."""
        has_rest = self.block_names is not None and self.block_names[-1] is None
        return len(self.block_edges) - 1 - has_rest

    @property
    def cost(self) -> float | None:
        return None if self.block_costs is None else math.fsum(self.block_costs[self.block_order])
