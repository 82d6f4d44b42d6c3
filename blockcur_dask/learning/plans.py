"""What a run will read and how much memory it needs."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any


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
