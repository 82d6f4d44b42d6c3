"""One run of `pca`: its arguments, and the steps that all of its routes share."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from dask.utils import format_bytes

from blockcur_dask.components.in_memory import Triplets
from blockcur_dask.components.model import Loadings, Model, PCAReport, scores_of
from blockcur_dask.errors import InputError, warn
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import Node, inline, task
from blockcur_dask.execution.memory import peak_bytes, require_memory
from blockcur_dask.execution.passes.sweep import Sweep
from blockcur_dask.index.row_index import RowIndex
from blockcur_dask.linalg.iteration import completed
from blockcur_dask.linalg.power_pass import PowerPass
from blockcur_dask.linalg.stripes import Stripes
from blockcur_dask.maths.arrays import join
from blockcur_dask.maths.gaps import Gaps
from blockcur_dask.maths.statistics.deviations import deviations_of
from blockcur_dask.maths.statistics.preprocessing import Preprocessing
from blockcur_dask.matrix.axes import compact, spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.swamping import refuse_swamping
from blockcur_dask.sizes import SIZES, bytes_of_tiles

_MANY_GAPS = 0.1
_CURE = (
    "Ask for fewer components, use fewer threads or more memory, or rewrite the matrix in smaller "
    "chunks with bc.ingest."
)


@dataclass(frozen=True, eq=False)
class Solution:
    """What a route found."""

    triplets: Triplets
    rounding: float
    """The triplets' rounding, relative to the largest singular value."""
    settled: np.ndarray
    """(k,)."""
    method: str


@dataclass(eq=False)
class Analysis:
    """One call of `pca`: its checked arguments, and the steps that its routes share.

    X is the matrix after `preprocessing`, and k the number of components.
    """

    matrix: Matrix
    find_index: Callable[[list[str]], RowIndex | None]
    """Gives the matrix's index, or adds to the notes why it is of no use."""
    k: int
    preprocessing: Preprocessing
    settings: dict[str, Any]
    engine: Engine
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.started = time.perf_counter()
        self.rng = np.random.default_rng(self.settings["seed"])
        self.sampled: dict[int, np.ndarray] = {}
        self.index_used: str | None = None
        rule: Any = "zero" if self.settings["missing"] == "mean" else "mask"
        self.sweep = Sweep(self.matrix, self.engine, Gaps(rule, can_fill=True))
        # A sample cannot tell a gap from a mask, so it leaves that to the pass.
        self.sampler = Sweep(self.matrix, self.engine, Gaps("zero", can_fill=True))

    @cached_property
    def index(self) -> RowIndex | None:
        """Looked for only once a sample of rows is wanted."""
        return self.find_index(self.notes)

    @property
    def reads(self) -> int:
        """How often the whole matrix has been read."""
        return round(self.sweep.stats.decoded_bytes / self.matrix.nbytes)

    def can_hold(self, size: float, beside: float, needed: bool = False) -> bool:
        """Whether `size` bytes of the matrix may stay in memory, while tasks take `beside`.

        A copy that only saves reads stays small. So does any on a cluster, where each worker may
        come to hold all of it.
        """
        memory = self.engine.resources.memory
        most = min(SIZES.spill_share * memory, memory - beside)
        if not needed or self.engine.client is not None:
            most = min(most, bytes_of_tiles(32))
        return size <= most

    def power_pass(self, stripes: Stripes) -> PowerPass:
        prepare = partial(deviations_of, dtype=stripes.dtype)
        return PowerPass(self.sweep, stripes, prepare, self.preprocessing, self.settings["seed"])

    def note_rereading(self, stripes: Stripes) -> None:
        self.notes.append(
            f"Each pass read the matrix twice, as {format_bytes(int(stripes.stripe_bytes))} of "
            "it would otherwise have had to stay in memory."
        )

    def _task_bytes(self, stripes: Stripes, with_pass: bool = True) -> float:
        """The peak memory of a process that factors the sample, and runs a pass."""
        needed: float = peak_bytes(self.engine.resources, 0, stripes.sample_bytes())
        return max(needed, stripes.pass_bytes(self.engine)) if with_pass else needed

    def has_memory_for(self, stripes: Stripes) -> bool:
        return self._task_bytes(stripes) <= self.engine.resources.memory

    def require_memory(self, stripes: Stripes, with_pass: bool = True) -> None:
        needed = self._task_bytes(stripes, with_pass)
        require_memory(needed, self.engine.resources, "This analysis", _CURE)
        self.require_room_for_result(stripes)

    def require_room_for_result(self, stripes: Stripes) -> None:
        cure = "Ask for fewer components, or call it from a process with more memory."
        require_memory(stripes.caller_bytes(self.k), Engine().resources, "The result", cure)

    def sample(self, stripes: Stripes) -> Node:
        """Some whole lines as one matrix, for `solve` to read. Their numbers go to `sampled`."""
        axis = stripes.axis
        index = None if axis else self.index
        copy = None
        spans = spans_of(stripes.cuts)
        if index is not None:
            # An index is in random order, so its first rows are a uniform sample.
            lines = index.rows[: stripes.sample_size()]
            groups = [np.arange(len(lines))]
            copy = index.values
            self.index_used = str(index.place)
            spans = spans_of(copy.columns.edges[np.r_[0 : copy.block_count : 8, -1]])
        else:
            groups = stripes.sample(self.rng)
            lines = np.concatenate(groups)

        def part(group: np.ndarray, span: slice) -> Node:
            place = (span, compact(group)) if axis else (compact(group), span)
            return self.sampler.map("sample", *place, _unchanged, copy=copy)

        parts = [inline(join, [part(group, span) for span in spans], 1 - axis) for group in groups]
        self.sampled[axis] = lines
        return inline(join, parts, axis)

    def solve(self, call: Callable[..., Any], sample: Node, *args: Any) -> Any:
        """`call(sample, *args)`, in the task that joins the sample."""
        return self.sampler.run("reading a sample", [task("factorise", call, sample, *args)])[0]

    def checked_norm(
        self, moments: Any, live: np.ndarray, preprocessing: Preprocessing | None = None
    ) -> float:
        """|X|^2, once it is known that X has the components that were asked for."""
        name = self.matrix.name
        rows = int(live.sum())
        columns = int((moments.count > 0).sum())
        if not rows:
            raise InputError(f"Every entry that was read of {name} is NaN. Check the data.")
        if self.k > min(rows, columns):
            raise InputError(
                f"n_components is {self.k}, but only {rows} rows and {columns} columns of {name} "
                f"were found to hold values. Ask for at most {min(rows, columns)}."
            )
        squared_norm = (preprocessing or self.preprocessing).squared_norm(moments, rows)
        if not np.isfinite(squared_norm):
            raise InputError(f"The variance of {name} overflows. Divide it by a constant first.")
        if squared_norm == 0:
            raise InputError(
                f"What was read of {name} has no variance, so it has no components: every column "
                "is constant, has weight 0, or is too small to square. Check the data."
            )
        steps = preprocessing or self.preprocessing
        A = self.matrix
        if not steps.is_weighed and A.labels is not None and len(moments.count) == A.shape[1]:
            squares = np.square(steps.column_norms(moments, rows))
            refuse_swamping(A.labels, squares, A.user_columns(np.arange(len(squares))))
        return squared_norm

    def model(self, solution: Solution, reason: str, passes: int) -> Model:
        """The result from X's leading triplets, and the `reason` for the route that found them."""
        A = self.matrix
        k = self.k
        found = solution.triplets
        moments = found.moments
        squared_norm = self.checked_norm(moments, found.live)
        # Past X's rank, a component is any direction that is orthogonal to the others.
        rank = int((found.values > 30 * solution.rounding * found.values.max(initial=0)).sum())
        values = np.pad(found.values[:rank], (0, k - rank))
        right = completed(found.right[:, :rank], k, moments.count > 0, self.rng)
        loadings = Loadings.of(right, moments, self.preprocessing, A)
        left = found.left if rank == k else np.pad(found.left[:, :rank], ((0, 0), (0, k - rank)))
        scores = scores_of(left, values * loadings.fix_signs(), found.live, A)
        if rank < k and solution.settled[rank:].all():
            self.notes.append(f"The matrix has rank {rank}, so later components explain nothing.")
        counts = moments.count[moments.count > 0]
        if (filled := 1 - counts.mean() / found.live.sum()) > _MANY_GAPS:
            self.notes.append(
                f"{filled:.0%} of the entries are gaps. The variances are those of the matrix with "
                "means in their place."
            )
        masked = (int((~found.live).sum()), len(moments.count) - len(counts))
        return Model(
            row_side=scores,
            column_side=loadings,
            singular_values=values,
            squared_norm=squared_norm,
            settled=solution.settled,
            shape=A.shape,
            dtype=A.dtype,
            labels=A.labels,
            report=self.report(solution.method, reason, passes, *masked),
            origins=A.provenance.origins(),
        )

    def report(
        self, method: str, reason: str, passes: int, masked_rows: int, masked_columns: int
    ) -> PCAReport:
        """The run's account. Its cautions are issued as warnings."""
        A = self.matrix
        reads = self.sweep.stats + self.sampler.stats
        none = np.zeros(0, int)
        for caution in self.cautions:
            warn(caution)
        index_notes = self.index.notes if self.index_used and self.index else ()
        return PCAReport(
            source=A.name,
            method=method,
            passes=passes,
            index=self.index_used,
            sampled_rows=tuple(sorted(self.sampled.get(0, none).tolist())),
            sampled_columns=tuple(sorted(A.user_columns(self.sampled.get(1, none)).tolist())),
            chunks_read=reads.chunks,
            bytes_read=reads.stored_bytes,
            share_read=reads.decoded_bytes / A.nbytes,
            masked_rows=masked_rows,
            masked_columns=masked_columns,
            seconds={**self.engine.seconds, "total": time.perf_counter() - self.started},
            settings=self.settings,
            notes=(*A.notes, *A.read_notes, *index_notes, *self.notes, *self.cautions),
            reason=reason,
        )

    def on(self, engine: Engine) -> "Analysis":
        """The same request, for a later run."""
        return replace(self, engine=engine, notes=[], cautions=[])


def _unchanged(tile: Any) -> Any:
    return tile


def numbers_text(flags: np.ndarray) -> str:
    """The flagged components' numbers, from 1, with runs shortened: '2, 4 to 7'."""
    steps = np.flatnonzero(np.diff(np.r_[False, flags, False]))
    words = []
    for first, last in zip(steps[::2] + 1, steps[1::2], strict=True):
        if last > first + 1:
            words.append(f"{first} to {last}")
        else:
            words += map(str, range(first, last + 1))
    return ", ".join(words)
