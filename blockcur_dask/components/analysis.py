"""One run of `pca`: which route finds the components, and the result that is made of them.

There are three routes, all through `linalg.svd`: exact in one task; exact by the square of a short
side; and iteration. `components_of` chooses. X is the matrix after preprocessing, and k the number
of components.
"""

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from dask.utils import format_bytes

from blockcur_dask.components.model import Loadings, Model, PCAReport, scores_of
from blockcur_dask.components.projecting import fit_own_scores
from blockcur_dask.errors import BlockCURWarning, InputError, StorageError, warn
from blockcur_dask.execution.clients import same
from blockcur_dask.execution.engine import (
    PROCESS_BYTES,
    Engine,
    graph_bytes,
    peak_bytes,
    reading_bytes,
    require_in_caller,
    require_memory,
    sent_bytes,
)
from blockcur_dask.execution.graph import Node, Tiled, inline, task
from blockcur_dask.execution.sweep import Sweep
from blockcur_dask.execution.weights import refuse_swamping
from blockcur_dask.index.row_index import RowIndex, find_index
from blockcur_dask.linalg.passes import (
    LONGEST_EXACT_SIDE,
    PROBES,
    Passes,
    Stripes,
    double_bytes,
    long_axis,
    one_task_bytes,
)
from blockcur_dask.linalg.svd import (
    ROUNDINGS,
    SETTLED,
    Step,
    Triplets,
    completed,
    from_square,
    in_memory,
    iteration,
    projected,
)
from blockcur_dask.maths.arrays import adjoint, join, precision
from blockcur_dask.maths.gaps import Gaps
from blockcur_dask.maths.operator import measured
from blockcur_dask.maths.preprocessing import Moments, Preprocessing
from blockcur_dask.maths.spectrum import methods
from blockcur_dask.matrix.axes import compact, regular_edges, spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix, plan_tiles
from blockcur_dask.sizes import bytes_of_tiles, per_tile
from blockcur_dask.warnings_internals import ignoring

# The index as `pca` sees it: a cheaper sample of rows, which no run depends on.


def index_finder(
    matrix: Matrix, index: Any, storage_options: Any, is_answer: bool, trust_index: bool = False
) -> Callable[[list[str]], RowIndex | None]:
    """A function that gives the index, or adds to a list of notes why the run goes without it.

    `is_answer` says that the sample is all that the run reads. Otherwise it is only a start, and
    going without the index costs too little for a warning.
    """
    finder = partial(_usable_index, matrix, index, storage_options, is_answer, trust_index)
    if index is None:
        return finder
    # One that was asked for is looked for at once, as a wrong path is an error on any route.
    reasons: list[str] = []
    found = finder(reasons)

    def given(notes: list[str]) -> RowIndex | None:
        notes.extend(reasons)
        return found

    return given


def _usable_index(
    matrix: Matrix,
    index: Any,
    storage_options: Any,
    is_answer: bool,
    trust_index: bool,
    notes: list[str],
) -> RowIndex | None:
    try:
        with contextlib.nullcontext() if is_answer else ignoring(BlockCURWarning):
            found = find_index(
                matrix, index, storage_options, trust_index=trust_index, long_pass=False
            )
    except (InputError, StorageError) as fault:
        notes.append(f"This run went without the index. {fault}")
        return None
    if found is not None and found.doubt is not None:
        notes.append(
            f"This run went without the index, which would take a pass to check: {found.doubt}."
        )
        return None
    return found


# One run of `pca`: which route finds the components, and the result that is made of them.


T = TypeVar("T")

_MOST_READS = 4
"""What the manual promises of the default."""
_STEPS_IN_MEMORY = 8
"""Steps over a copy read nothing, so more are allowed. The limit stops a flat spectrum."""
_ENOUGH = SETTLED / 2
"""The estimated angle at which the default stops. The estimate may be too low by half."""
_DEAR_IN_STEPS = 32
_DEAR_IN_OPERATIONS = 2e12
"""Past both of these, as for a very sparse matrix, a Gram matrix is not worth its time."""
_SPARE = 10
"""Eigenvectors beyond the wanted ones. The projection undoes what rounding mixed among them all."""
_MANY_GAPS = 0.1
"""Filling this share of the entries with means takes about as much from the variances."""
_NEGLIGIBLE_SHRINKAGE = 0.01
"""Gaps that can take no more than this share from any row's scores are not worth a read."""
_CURE = (
    "Ask for fewer components, use fewer threads or more memory, or rewrite the matrix with "
    "bc.ingest if its chunks are very large or very many."
)


@dataclass(eq=False)
class Analysis:
    """One call of `pca`: its checked arguments, and the steps that its routes share."""

    matrix: Matrix
    find_index: Callable[[list[str]], RowIndex | None]
    """Gives the matrix's index, or adds to the notes why it is of no use."""
    k: int
    preprocessing: Preprocessing
    settings: dict[str, Any]
    """The user's arguments, as the report records them."""
    engine: Engine
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.started = time.perf_counter()
        self.rng = np.random.default_rng(self.settings["seed"])
        self.sampled: dict[int, np.ndarray] = {}
        self.index_used: str | None = None
        gaps = Gaps("zero" if self.settings["missing"] == "mean" else "mask", can_fill=True)
        self.sweep = Sweep(self.matrix, self.engine, gaps)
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

    def can_hold(self, stripes: Stripes, size: float, beside: float, needed: bool = False) -> bool:
        """Whether `size` bytes of the matrix may stay in memory, while tasks take `beside`.

        A copy that only saves reads stays small. So does any on a cluster, where each worker may
        come to hold all of it.
        """
        is_local = self.engine.client is None
        if is_local:
            beside = max(beside, PROCESS_BYTES + stripes.caller_bytes(self.k))
        is_allowed = (needed and is_local) or size <= bytes_of_tiles(32)
        return is_allowed and self.engine.resources.can_keep(size, beside)

    def passes(self, stripes: Stripes) -> Passes:
        return Passes(self.sweep, stripes, self.preprocessing, self.settings["seed"])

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
        cure = (
            "Ask for fewer components, call it from a process with more memory, or use larger "
            "chunks if there are very many. An array in memory need not go to a cluster."
        )
        sent = sent_bytes(stripes.matrix, stripes.matrix.nbytes, self.engine.resources)
        needed = stripes.caller_bytes(self.k) + 2 * sent
        require_in_caller(needed, "The result, with its task graph,", cure)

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
            return self.sampler.map("sample", *place, same, copy=copy)

        parts = [inline(join, [part(group, span) for span in spans], 1 - axis) for group in groups]
        self.sampled[axis] = lines
        return inline(join, parts, axis)

    def solve(self, call: Callable[..., T], sample: Node, *args: object) -> T:
        """`call(sample, *args)`, in the task that joins the sample."""
        return self.sampler.run("reading a sample", [task("factorise", call, sample, *args)])[0]

    def checked_norm(
        self, moments: Moments, live: np.ndarray, preprocessing: Preprocessing | None = None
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
        steps = preprocessing or self.preprocessing
        squared_norm = steps.squared_norm(moments, rows)
        if not np.isfinite(squared_norm):
            raise InputError(f"The variance of {name} overflows. Divide it by a constant first.")
        if squared_norm == 0:
            raise InputError(
                f"What was read of {name} has no variance, so it has no components: every column "
                "is constant, has weight 0, or is too small to square. Check the data."
            )
        A = self.matrix
        if not steps.is_weighed and A.labels is not None and len(moments.count) == A.shape[1]:
            squares = np.square(steps.column_norms(moments, rows))
            refuse_swamping(A.labels, squares, A.user_columns(np.arange(len(squares))))
        return squared_norm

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


# The choice of route.


def components_of(run: Analysis, passes: int | None) -> Model:
    """The components by at most so many passes, or with None by the route that suits the matrix."""
    if _fits_one_task(run):
        return _model(run, _in_one_task(run), "the matrix is small", 1)
    stripes = Stripes.best(run.matrix, run.k)
    if passes is None:
        return _by_default(run, stripes)
    run.require_memory(stripes)
    # Between the rounding itself, which is never reached, and its square root.
    only_rounding = precision(stripes.dtype) ** (2 / 3)
    step = _iterate(run, run.passes(stripes), passes, only_rounding)
    return _iterated_model(run, step, f"passes={passes} asks for it", step.number)


def _by_default(run: Analysis, stripes: Stripes) -> Model:
    """Exactly where that costs no more than iterating would; else by iteration.

    If the iteration does not settle soon, and the exact route is open, that finishes the run.
    """
    cost = _steps_for_a_gram(stripes)
    plan, reason = _exact_plan(run, cost)
    if plan is not None and (cost <= _MOST_READS or not run.has_memory_for(stripes)):
        return _model(run, _by_short_side(run, plan), reason, run.reads)
    run.require_memory(stripes)
    if run.can_hold(stripes, stripes.matrix_bytes, stripes.pass_bytes(run.engine)):
        if plan is not None:  # With no reads to save and nothing to risk, thin steps cost least.
            stripes = replace(stripes, width=plan.stripes.width)
        passes = run.passes(stripes).holding()
        steps = _STEPS_IN_MEMORY if plan is None else min(_STEPS_IN_MEMORY, int(cost))
    else:
        passes = run.passes(stripes)
        reads = _MOST_READS if plan is None else _MOST_READS - 2  # The exact route takes two.
        steps = reads // 2 if passes.rereads else reads
    step = _iterate(run, passes, steps, _ENOUGH)
    if plan is None:
        return _iterated_model(run, step, reason, run.reads)
    if step.angles(run.k).max() < _ENOUGH:
        reason = "it settled for less than the exact route would have cost"
        return _iterated_model(run, step, reason, run.reads)
    known = step.products.moments
    values = step.svd.values
    # An iteration's values are too low, and the first by little. So with a margin on that one, this
    # bounds the ratio of the first to the k-th.
    span = 1.5 * values[0] / values[run.k - 1] if values[run.k - 1 :].any() else math.inf
    held = None if passes.in_memory is None else passes
    del step, passes
    found = _by_short_side(run, plan, held, known, span)
    return _model(run, found, f"{reason}, and iteration did not settle", run.reads)


def _steps_for_a_gram(stripes: Stripes) -> float:
    """How many steps of the iteration cost as much arithmetic as the short side's Gram matrix.

    For each line along the long side, the Gram matrix takes side^2 operations. A step takes two
    thin products, which run at about half of that speed, and sparse ones at a sixteenth; and then
    some work on the line's own vectors.
    """
    side = min(stripes.matrix.shape)
    density = stripes.matrix.density
    vectors = stripes.width + PROBES
    entries = side if density is None else 8 * density * side
    return side**2 / (7 * vectors * (entries + vectors))


# Exactly, in one task.


def _fits_one_task(run: Analysis) -> bool:
    A = run.matrix
    m, n = A.shape
    resources = run.engine.resources
    size = m * n * double_bytes(A)
    vectors = 8 * (m + n) * (4 * run.k + 20)
    alone = 2 * size + 2 * m * n * A.entry_bytes + vectors
    if size > one_task_bytes():
        return False
    graph = graph_bytes(A, 1, 1, 2)
    return peak_bytes(resources, reading_bytes(A), alone) + graph <= resources.memory


def _in_one_task(run: Analysis) -> Triplets:
    """Read all of X into one task, and take its leading singular triplets there."""
    grid = run.sweep.whole()
    whole = inline(join, [inline(join, band, 1) for band in grid.nodes], 0)
    solve = task("factorise", in_memory, whole, run.preprocessing, run.k)
    return run.sweep.run("reading the matrix", [solve])[0]


# Exactly, by the short side.


class _ShortSide(NamedTuple):
    """The plan of this route."""

    stripes: Stripes
    """Along the long side, each a single tile."""
    recut: bool
    """Whether the chunks run the other way, so that stripes are cut from a copy in memory."""


def _exact_plan(run: Analysis, cost: float) -> tuple[_ShortSide | None, str]:
    """The exact route, if it is open, and the reason either way."""
    A = run.matrix
    m, n = A.shape
    side = min(m, n)
    if side > LONGEST_EXACT_SIDE:
        return None, "both sides are long"
    if cost > _DEAR_IN_STEPS and side * m * n > _DEAR_IN_OPERATIONS:
        return None, "the matrix is too sparse for the exact route to pay"
    reason = f"there are only {side:,} {'rows' if m <= n else 'columns'}"
    stripes = Stripes.along(A, long_axis(A), run.k)
    stripes = replace(stripes, width=min(run.k + _SPARE, side), cuts=np.array([0, side]), carried=0)
    entries = int(np.diff(stripes.edges).max()) * side
    is_spanned = entries * A.entry_bytes <= one_task_bytes() or entries <= A.chunk_entries
    if is_spanned and stripes.square_bytes(run.engine) <= run.engine.resources.memory:
        return _ShortSide(stripes, False), reason
    stripes = replace(stripes, edges=regular_edges(max(m, n), per_tile(stripes.line_bytes, 1)))
    if run.can_hold(stripes, m * n * A.entry_bytes, stripes.square_bytes(run.engine), needed=True):
        return _ShortSide(stripes, True), reason
    return None, "in these chunks, the exact route would need more memory"


def _by_short_side(
    run: Analysis,
    plan: _ShortSide,
    held: Passes | None = None,
    known: Moments | None = None,
    span: float = 1.0,
) -> Triplets:
    """Square the short side by ever finer methods until one resolves it, and project on that.

    An iteration that went before may leave its `held` tiles, the columns' `known` moments, and an
    upper bound on the ratio of the first singular value to the last that is wanted.
    """
    run.require_room_for_result(plan.stripes)
    copy = None
    if plan.recut:
        copy = run.sweep.tiles(*plan_tiles(run.matrix), to_hold=True)
        run.sweep.run("reading the matrix", keep=copy.flat)
    # Rows are centred by their own stripe's means, which cannot fill gaps.
    needs_moments = not plan.stripes.axis and run.settings["missing"] == "mean" and known is None
    to_try = [method for method in methods(run.matrix.dtype) if method.span >= span]
    if needs_moments and copy is None:
        del to_try[1:-1]  # The moments take one of the four reads.
    passes = held if held is not None and _same_tiles(held.stripes, plan.stripes) else None
    for method in to_try:
        dtype = np.result_type(method.dtype, plan.stripes.dtype)
        if passes is None or passes.stripes.dtype != dtype:
            del passes  # Its tiles must go before the next are held.
            passes = _short_side_passes(run, replace(plan.stripes, dtype=dtype), copy)
        if needs_moments and known is None:
            known = passes.moments()
        square = passes.square(method, known)
        run.checked_norm(square.moments, square.live)
        known = square.moments
        # Centring leaves one direction fewer than there are rows.
        wanted = min(run.k, max(1, int(square.live.sum()) - run.preprocessing.center))
        svd = from_square(passes, method, square)
        if svd is not None and method.resolves(svd.values[:wanted]):
            return projected(passes, svd.left, known, square.live).gathered(run.engine, run.k)
        del svd, square
    raise AssertionError("The last method is QR, which resolves everything.")


def _same_tiles(one: Stripes, other: Stripes) -> bool:
    return one.axis == other.axis and len(one.cuts) == 2 and np.array_equal(one.edges, other.edges)


def _short_side_passes(run: Analysis, stripes: Stripes, copy: Tiled | None) -> Passes:
    """Passes over these stripes: from the `copy`, from memory, or from reads."""
    passes = run.passes(stripes)
    if copy is None:
        fits = run.can_hold(stripes, stripes.matrix_bytes, stripes.square_bytes(run.engine))
        return passes.holding() if fits else passes
    places = [(None, lines) if stripes.axis else (lines, None) for lines in spans_of(stripes.edges)]
    tiles = [[inline(measured, copy.select(i, j, meet=True), stripes.dtype)] for i, j in places]
    return replace(passes, in_memory=tiles)


# By iteration.


def _iterate(run: Analysis, passes: Passes, steps: int, enough: float) -> Step:
    """The last of at most so many steps: the first whose angles are all below `enough`."""
    if passes.rereads:
        size = format_bytes(int(passes.stripes.stripe_bytes))
        run.notes.append(
            f"Each pass read the matrix twice, as {size} of it would otherwise have had to stay in "
            "memory."
        )
    each_step = iteration(passes, *_start(run, passes), steps, run.rng)
    while True:
        step = next(each_step)
        run.checked_norm(step.products.moments, step.products.live)
        if step.number == steps or step.angles(run.k).max() < enough:
            each_step.close()
            return step
        del step  # It would otherwise stay in memory throughout the next pass.


def _start(run: Analysis, passes: Passes) -> tuple[np.ndarray, Moments]:
    """Orthonormal vectors along the lines, and an estimate of the columns' moments.

    They are a sample's leading vectors, with room left for random ones, through which what the
    sample lacks is found. In memory, one more step costs less than a sample does.
    """
    stripes = passes.stripes
    if passes.in_memory is not None:
        return np.zeros((stripes.length, 0)), passes.moments()
    sample = run.sample(stripes)
    preprocessing = run.preprocessing.at(run.sampled[1]) if stripes.axis else run.preprocessing
    count = max(run.k, stripes.width - PROBES)
    found = run.solve(in_memory, sample, preprocessing, count, 1e-3)  # A start may be rough.
    return found.left if stripes.axis else found.right, found.moments


def _iterated_model(run: Analysis, step: Step, reason: str, passes: int) -> Model:
    settled = step.angles(run.k) <= SETTLED
    if not settled.all():
        run.cautions.append(_unsettled_warning(settled, step.number))
    return _model(run, step.svd.gathered(run.engine, run.k), reason, passes, settled)


def _unsettled_warning(settled: np.ndarray, passes: int) -> str:
    numbers = numbers_text(~settled)
    several = int((~settled).sum()) > 1
    subject = f"Components {numbers} have" if several else f"Component {numbers} has"
    made = f"{passes} passes" if passes > 1 else "1 pass"
    exact = "the exact ones" if several else "the exact one"
    return (
        f"{subject} not settled after {made}, and may correlate under 0.99 with {exact}. Raise "
        f"passes (--passes) to {passes + max(2, passes)} or more. Components of nearly equal "
        "variance, as in noise, settle slowly."
    )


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


# The result.


def _model(
    run: Analysis, found: Triplets, reason: str, passes: int, settled: np.ndarray | None = None
) -> Model:
    """The result from X's leading triplets, which are exact unless an iteration `settled` them."""
    A = run.matrix
    k = run.k
    method = "exact" if settled is None else "passes"
    settled = np.ones(k, bool) if settled is None else settled
    moments = found.moments
    squared_norm = run.checked_norm(moments, found.live)
    # Past X's rank, a component is any direction that is orthogonal to the others.
    rank = int((found.values > ROUNDINGS * found.rounding * found.values.max(initial=0)).sum())
    values = np.pad(found.values[:rank], (0, k - rank))
    right = completed(found.right[:, :rank], k, moments.count > 0, run.rng)
    loadings = Loadings.of(right, moments, run.preprocessing, A)
    left = found.left if rank == k else np.pad(found.left[:, :rank], ((0, 0), (0, k - rank)))
    scores = scores_of(left, values * loadings.fix_signs(), found.live, A)
    if rank < k and settled[rank:].all():
        run.notes.append(f"The matrix has rank {rank}, so later components explain nothing.")
    counts = moments.count[moments.count > 0]
    if (filled := 1 - counts.mean() / found.live.sum()) > _MANY_GAPS:
        run.notes.append(
            f"{filled:.0%} of the entries are gaps. The variances are those of the matrix with "
            "means in their place."
        )
    masked_rows = int((~found.live).sum())
    report = run.report(method, reason, passes, masked_rows, len(moments.count) - len(counts))
    model = Model.of(A, scores, loadings, values, squared_norm, settled, report)
    if _gaps_shrink_scores(found):
        _fit_scores(run, model)
    return model


def _gaps_shrink_scores(found: Triplets) -> bool:
    """Whether gaps may have drawn some row's scores noticeably towards 0.

    A row z = V t that has lost the columns g gets the scores t - V_g^H V_g t. So no row loses more
    than the norm of that matrix for all the columns with gaps.
    """
    V = found.right[found.moments.gappy(found.live.sum())]
    return bool(V.size and np.linalg.norm(adjoint(V) @ V, 2) > _NEGLIGIBLE_SHRINKAGE)


def _fit_scores(run: Analysis, model: Model) -> None:
    """Fit the scores of rows with gaps, in one more read, which is added to the report."""
    sweep = Sweep(run.matrix, run.engine, run.sweep.gaps)
    fit_own_scores(model, sweep)
    report = model.report
    model.report = replace(
        report,
        passes=report.passes + 1,
        chunks_read=report.chunks_read + sweep.stats.chunks,
        bytes_read=report.bytes_read + sweep.stats.stored_bytes,
        share_read=report.share_read + sweep.stats.decoded_bytes / run.matrix.nbytes,
        seconds={**run.engine.seconds, "total": time.perf_counter() - run.started},
    )
