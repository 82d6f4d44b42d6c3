"""A finished decomposition, and the account of the run that made it."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from blockcur_dask.execution.graph import Node, Tiled, inline, task
from blockcur_dask.learning.results import Chosen, Deferred, RunReport
from blockcur_dask.maths.arrays import wide
from blockcur_dask.maths.estimation import Estimate, Evidence, SketchEvidence
from blockcur_dask.maths.prediction import MOST_PILOT_ROWS
from blockcur_dask.maths.preprocessing import Transform
from blockcur_dask.matrix.axes import spans_of
from blockcur_dask.sizes import per_tile


@dataclass(frozen=True)
class Report(RunReport):
    """What a run of `decompose` read and did."""

    index_chunks_read: int
    total_chunks: int
    absent_chunks: int
    """Chunks that were not in the store, and were read as its fill value."""
    decoded_bytes: int
    scanned_rows: tuple[tuple[int, int], ...]
    """The runs of the matrix's rows that were read, across all blocks, to get R."""
    svd_location: str
    """'scheduler', 'worker' or 'calling process'."""
    svd_pid: int
    row_counts: tuple[int, ...]
    """How often each row was drawn."""
    block_counts: tuple[int, ...]
    spare_rows: int
    estimate_from: str = "sampled rows"
    """Either "exact"; "sketch", which sees every entry; or "sampled rows", which do not."""
    remainder: tuple[float, str] | None = None
    """If the means or a few columns hold nearly all of the norm, and neither `center` nor `scale`
    settles that: the norm of the rest over that of the whole, and the rest in words."""


@dataclass(frozen=True, eq=False)
class Factors:
    """C (m, c), U (c, r) and R (r, n), as tasks or as held tiles."""

    C: Tiled
    U: Node
    R: Tiled

    @property
    def T(self) -> "Factors":
        return Factors(self.R.T, task("core", np.transpose, self.U), self.C.T)

    @property
    def core_shape(self) -> tuple[int, int]:
        return self.C.shape[1], self.R.shape[0]

    @property
    def core(self) -> Tiled:
        return Tiled.single(self.U, self.core_shape, wide(self.C.dtype))


@dataclass(frozen=True, eq=False)
class NewRowError:
    """The relative error to expect of `complete`."""

    error: float
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Decomposition(Chosen):
    """All that is known of a finished run.

    `factors`, `rows`, `columns`, `labels`, `transform` and `means` are as the user sees them. The
    rest is as the run saw it: see `Orientation`.
    """

    factors: Factors
    """C and R are A's own entries, and A ~ mean + (C - mean[columns]) U (R - mean)."""
    rows: np.ndarray
    transform: Transform
    row_order: np.ndarray
    """The sampled rows, first chosen first."""
    block_scores: np.ndarray
    block_errors: np.ndarray | None
    means: np.ndarray | None
    """With missing="mean", what fills gaps: one value for each position along `fill_axis`."""
    row_weights: np.ndarray
    column_weights: np.ndarray
    evidence: Evidence
    sketch: SketchEvidence | None
    estimate: Estimate
    other_rows: Tiled | None
    """The sampled rows that are not in R, in the order of `evidence.sampled`, for `complete`."""
    new_rows: Deferred[NewRowError | None]
    report: Report

    @property
    def completion_error(self) -> float | None:
        """The first use may cross-validate."""
        found = self.new_rows.get()
        return None if found is None else found.error

    @property
    def notes(self) -> tuple[str, ...]:
        """The run's notes, and those on the error of new rows once that has been asked for."""
        found = self.new_rows.if_known
        return self.report.notes if found is None else (*self.report.notes, *found.notes)

    @property
    def fill_axis(self) -> int:
        settings = self.report.settings
        return 1 if settings.get("center") or settings.get("scale") else self.axis

    @property
    def holds_every_row(self) -> bool:
        return self.axis == 1 and self.evidence.R_holds_every_row

    @property
    def holds_most_rows(self) -> bool:
        return self.axis == 1 and 2 * self.evidence.n_rows > self.evidence.live_rows

    def transformed(self, dtype: np.dtype | None = None) -> Factors:
        """The factors of the transformed matrix Z, whose product approximates it."""
        C = self.factors.C
        U = self.factors.U
        R = self.factors.R
        transform = self.transform
        if transform.gain is not None:
            gain = transform.gain[self.columns, None]
            U = task("core", np.divide, U, np.where(gain > 0, gain, np.inf))
        C = C.transformed(transform.at(None, self.columns), 0, dtype)
        return Factors(C, U, R.transformed(transform, 1, dtype))

    def of_run(self) -> Factors:
        """The transformed factors in the run's orientation."""
        return self.orientation.turned(self.transformed())

    def with_core(self, U: Node) -> "Decomposition":
        """The same C and R with another core, given for the preprocessed factors of the run."""
        U = U if self.axis == 1 else task("core", np.transpose, U)
        if self.transform.gain is not None:
            U = task("core", np.multiply, U, self.transform.gain[self.columns, None])
        return replace(self, factors=replace(self.factors, U=U))

    def in_units(self) -> Factors:
        """Factors whose plain product approximates A itself.

        The mean joins them as one more row of R, beside a column of ones in C.
        """
        factors = self.factors
        mean = self.transform.mean
        if mean is None:
            return factors
        centring = Transform(mean)
        dtype = wide(factors.C.dtype)
        C = factors.C.transformed(centring.at(None, self.columns), 0, dtype)
        R = factors.R.transformed(centring, 1, dtype)
        ones = [inline(np.ones, (height, 1), dtype) for height in np.diff(C.row_edges).tolist()]
        means = [inline(np.asarray, mean[None, span]) for span in spans_of(R.column_edges)]
        bands = [[*band, one] for band, one in zip(C.nodes, ones, strict=True)]
        return Factors(
            replace(C, nodes=bands, column_edges=np.r_[C.column_edges, C.shape[1] + 1]),
            task("core", scipy.linalg.block_diag, factors.U, 1),
            replace(R, nodes=[*R.nodes, means], row_edges=np.r_[R.row_edges, R.shape[0] + 1]),
        )


def is_pilot(sampled: int, live_rows: int, n: int) -> bool:
    """Whether the sampled rows are all of a matrix that is small enough to study as a whole."""
    return live_rows <= sampled <= min(MOST_PILOT_ROWS, per_tile(n))
