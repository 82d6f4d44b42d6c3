"""Step 1: reading whole rows, holding them where they were read, and drawing R's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from blockcur_dask.cur.row_source import RowSource, held_out_sets, rare_classes, uniform_share
from blockcur_dask.cur.settings import Settings
from blockcur_dask.errors import InputError
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import Node, Tiled, inline, read, task, values, values_of
from blockcur_dask.execution.summary import (
    Summary,
    summarise,
    summary_grid,
)
from blockcur_dask.execution.sweep import (
    CodeSearch,
    Masks,
    Patch,
    Sweep,
    gappy_column_error,
    moments_of_lines,
    refuse_codes,
)
from blockcur_dask.linalg.theory import leading, row_scores_are_exact
from blockcur_dask.maths.arrays import unit_for
from blockcur_dask.maths.estimation import Evidence, adaptive_weights
from blockcur_dask.maths.gaps import Extent, Gaps, Survey, column_means, survey
from blockcur_dask.maths.operator import Operator
from blockcur_dask.maths.preprocessing import Transform
from blockcur_dask.maths.sampling import draw, stream, weighted_order
from blockcur_dask.matrix.axes import compact, edges_of, expanded, members, spans_of
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.reading import Piece, ReadStats, stats_of

# The whole rows that a run has read, held where they were read, in column panels.


ORDINARY_SIZE = 1 << 12
"""From its inverse up to this, even single precision holds the squares of entries and errors."""


@dataclass(frozen=True, eq=False)
class Rows:
    """The p rows that the core is fitted to, and the rows that are held out to judge it."""

    numbers: np.ndarray
    """(p,), sorted: R's rows, or the pool that they are chosen from."""
    counts: np.ndarray
    """How often each was drawn."""
    weights: np.ndarray
    """Its entry in the paper's sampling matrix, up to a common factor."""
    unsampled_per_row: np.ndarray
    """How many other rows of A each is an example of."""
    held_out: np.ndarray
    keep: int | None = None
    """How many of a pool become R; None if these rows are R as drawn."""

    @classmethod
    def uniform(
        cls,
        drawn: np.ndarray,
        held_out: np.ndarray,
        m: int,
        counts: np.ndarray | None = None,
        keep: int | None = None,
    ) -> "Rows":
        """Rows that were `drawn` uniformly from m, each `counts` times."""
        p = len(drawn)
        order = np.argsort(drawn)
        counts = np.ones(p, np.int64) if counts is None else counts[order]
        unsampled_per_row = np.full(p, (m - p) / p)
        return cls(
            drawn[order],
            counts,
            np.sqrt(counts),
            unsampled_per_row,
            held_out,
            keep and min(keep, p),
        )

    @property
    def r(self) -> int:
        """The number of rows in R."""
        return self.keep or len(self.numbers)

    @property
    def sampled(self) -> np.ndarray:
        """(k,): the fitted rows and then the held-out ones."""
        return np.r_[self.numbers, self.held_out]


class Sample:
    """The rows that a run has read, its summary if it has one, and the transform that follows."""

    def __init__(self, row_source: RowSource, engine: Engine, settings: Settings) -> None:
        self.row_source = row_source
        self.engine = engine
        self.matrix = row_source.matrix
        self.preprocessing = settings.preprocessing
        self.masks = Masks(self.matrix, engine, settings.missing)
        self.edges = row_source.panel_edges(len(row_source.first_read(settings)))
        self.numbers = self.masked = np.zeros(0, np.int64)
        self.stats = ReadStats()
        self.magnitude = 0.0
        self.extent = Extent()
        self.sparse = False
        self._finite = True
        self.summary: Summary | None = None
        self.summary_seed = int(stream(settings.seed, "summary").integers(1 << 24))
        self.transform = Transform(None, self.preprocessing.weights, self.matrix.axis)
        self._largest_rms = 0.0
        self._bands: list[list[Node]] = []
        self._heights: list[int] = []

    @property
    def unit(self) -> float:
        """A power of two near the size of the transformed entries. Dividing by it keeps their
        squares in range. Entries of an ordinary size need no dividing, and get 1."""
        gain = self.transform.gain
        moments = self.preprocessing.needs_moments
        seen = 0.0 if moments else self.magnitude * (1 if gain is None else gain.max())
        unit = unit_for(max(seen, self._largest_rms))
        return 1.0 if 1 / ORDINARY_SIZE <= unit <= ORDINARY_SIZE else unit

    @cached_property
    def column_norms(self) -> np.ndarray:
        """Those of the transformed matrix's columns, as the user has them, from the summary."""
        assert self.summary is not None
        return self.summary.column_norms(self.preprocessing)

    @property
    def most_live_rows(self) -> int:
        """The matrix's rows, less those that were read and found to be masked."""
        return self.matrix.shape[0] - len(self.masked)

    @property
    def centred(self) -> bool:
        """Whether the run's rows sum to zero."""
        return self.transform.mean is not None and self.matrix.axis == 1

    @property
    def reported_transform(self) -> Transform:
        """`transform`, in which a masked column's mean is NaN."""
        if self.summary is None or self.transform.mean is None or self.sparse:
            return self.transform
        return replace(self.transform, mean=self.summary.moments.mean_or_nan)

    @property
    def sketch_applies(self) -> bool:
        """The sketch takes a gap for its column's mean, so the run must fill it with the same."""
        assert self.summary is not None
        fills = self.masks.missing == "mean" and len(self.summary.gappy_columns) > 0
        return self._fills_from_summary or not fills

    @property
    def _fills_from_summary(self) -> bool:
        early = self.row_source.summary in ("index", "memory", "pass")
        return early and (self.matrix.axis == 1 or self.preprocessing.needs_moments)

    def fetch(self, rows: np.ndarray, whole_chunks: bool = False) -> np.ndarray:
        """Read those of `rows` that are not yet held, and return those that are not masked.

        With `whole_chunks`, their neighbours in the index are kept too, to be asked for later.
        """
        positions = np.sort(self.row_source.positions(np.setdiff1d(rows, self.numbers)))
        if len(positions):
            side = self.row_source.source.rows
            if whole_chunks and self.row_source.index is not None:
                positions = members(side.edges, side.chunks_holding(positions))
            # In the matrix's order, as the fit wants them, they need no rearranging later.
            self._read(positions[np.argsort(self.row_source.numbers(positions))])
        return rows[~np.isin(rows, self.masked)]

    def _read(self, positions: np.ndarray) -> None:
        numbers = self.row_source.numbers(positions)
        panels = spans_of(self.edges)
        nodes, found = self.read_with_summary(positions)
        self.numbers = np.r_[self.numbers, numbers]
        self._bands.append(nodes)
        self._heights.append(len(numbers))
        surveys, counted, extents = zip(*found, strict=True)
        self.stats = sum(counted, self.stats)
        self.refuse_codes(extents, ReadStats())
        self.magnitude = max(self.magnitude, *(found.magnitude for found in surveys))
        self.sparse = self.sparse or any(found.sparse for found in surveys)
        gaps = [found.gaps for found in surveys if found.gaps is not None]
        self._finite = self._finite and not gaps and self.masks.columns is None
        masked_rows = np.broadcast_to(sum(gaps) == self.matrix.shape[1], len(numbers))
        as_summarised = self._masks_follow_summary(sum(gaps), masked_rows, surveys)
        wants_means = gaps or self.masks.missing == "mean"
        if len(self._bands) == 1 and wants_means and not as_summarised:
            self._learn_means(nodes, numbers, masked_rows)
        if (gaps or self.masks.columns is not None) and not as_summarised:
            patches = [Patch(n, numbers, expanded(p)) for n, p in zip(nodes, panels, strict=True)]
            self.masks.refuse_infinite(patches, surveys)
            self._bands[-1] = self.masks.handle_gaps(patches, [masked_rows] * len(nodes))
        self.masked = np.r_[self.masked, numbers[masked_rows]]
        self.refuse_unusable()

    @property
    def code_search(self) -> CodeSearch:
        """For the rows and blocks that are read. A pass of this run searches everything itself."""
        in_a_pass = self.row_source.summary in ("memory", "pass", "blocks")
        return CodeSearch(False) if in_a_pass else CodeSearch.of(self.matrix)

    def refuse_codes(self, extents: Sequence[Extent], block_reads: ReadStats) -> None:
        """Judge all that has been read, once further tiles have shown these extents."""
        self.extent = Extent.of_all([self.extent, *extents])
        if self.code_search.wanted:
            refuse_codes(self.matrix, self.extent, self.stats + block_reads)

    def empty_rows_among(self, suspects: np.ndarray) -> np.ndarray:
        """Those of these sorted rows, which are NaN in all of C, that hold no value at all."""
        summary = self.summary
        if summary is not None and self.matrix.axis == 0:
            return suspects[summary.moments.count[suspects] == 0]
        if summary is not None and summary.live_rows == self.matrix.shape[0]:
            return suspects[:0]
        if summary is not None and summary.live_rows == self.matrix.shape[0] - len(suspects):
            return suspects
        unread = np.setdiff1d(suspects, self.numbers)
        if len(unread):
            unread = unread[moments_of_lines(self.matrix, self.engine, 0, unread).count == 0]
        return np.union1d(self.masked, unread)

    def _masks_follow_summary(
        self, gap_counts: Any, masked_rows: np.ndarray, surveys: Sequence[Survey]
    ) -> bool:
        """Take the masks from the summary, if it has no other gaps and these rows bear that out."""
        summary = self.summary
        if summary is None or not self.row_source.sketched or self.sparse or masked_rows.all():
            return False
        if len(summary.gappy_columns) or any(found.infinite for found in surveys):
            return False
        empty = summary.moments.count == 0
        if not np.all(masked_rows | (gap_counts == empty.sum())):
            return False
        if empty.any() or self.masks.missing == "mean":
            self.masks.columns = empty
            self.masks.means = summary.moments.mean_or_nan
        return True

    def read_with_summary(self, positions: np.ndarray) -> tuple[list[Node], list[Any]]:
        """Hold these rows, and get the summary in the same stage if it is due.

        Returns the panels of the rows, and what `_looked_at` found in each.
        """
        source = self.row_source
        engine = self.engine
        tasks = None
        picked = None
        due = source.summary if self.summary is None else None
        run = engine.run
        if due == "index":
            assert source.known_index is not None
            tasks = source.known_index.summary_tasks(engine)
        elif due in ("memory", "pass"):
            # An array in this process is not sent to a cluster just to be summarised.
            local = engine.here() if due == "memory" else engine
            stored = self.matrix.as_stored
            sweep = Sweep(stored, local, Gaps("keep"))
            fused = due == "pass" and not source.index
            rows = positions if fused and len(positions) else None
            tasks, sample = summarise(sweep, summary_grid(stored), self.summary_seed, rows)
            assert tasks is not None
            tasks = tasks.finishing_for(self.matrix, self.matrix.axis)
            if rows is None:
                with engine.timed("summarising"):
                    found = sweep.run("making the summary", tasks.fetch, tasks.sketch.flat)
                self._use(tasks.finish(found))
                tasks = None
            else:
                picked = sample
                run = sweep.run
        nodes = self._panels_to_hold(positions, picked) if len(positions) else []
        looks = [task("check-rows", _looked_at, node, self.code_search) for node in nodes]
        if tasks is None:
            return nodes, run("reading rows", looks, nodes) if nodes else []
        results = run("reading rows", looks + tasks.fetch, nodes + tasks.sketch.flat)
        self._use(tasks.finish(results[len(looks) :]))
        return nodes, results[: len(looks)]

    def _panels_to_hold(self, positions: np.ndarray, picked: Tiled | None) -> list[Node]:
        """These rows in the matrix's order of columns: read, or as a pass has `picked` them."""
        source = self.row_source.source
        columns = self.row_source.stored_columns
        spans = spans_of(self.edges)
        counts: list[Any] = [ReadStats()] * len(spans)
        if picked is None:
            requests = [source.reader.request(compact(positions), span) for span in spans]
            if columns is None:
                return [self.engine.read_to_hold("read-rows", request) for request in requests]
            pieces = [read(request, "read-rows") for request in requests]
            counts = [task("count-reads", stats_of, piece) for piece in pieces]
            picked = Tiled([pieces], np.array([0, len(positions)]), self.edges, source.dtype)
        wanted = spans if columns is None else [compact(columns[span]) for span in spans]
        return [
            self.engine.made_to_hold("read-rows", Piece, picked.select(None, panel), count)
            for panel, count in zip(wanted, counts, strict=True)
        ]

    def _use(self, summary: Summary) -> None:
        """Take the preprocessing's means and scales from this summary."""
        if summary.live_rows == 0 and summary.infinite is None:
            problem = f"Every row of {self.matrix.name} is entirely NaN. Check the data."
            raise InputError(self.matrix.provenance.explained(problem))
        self.summary = summary
        if self.preprocessing.needs_moments:
            self.refuse_unusable()
        self.transform = self.preprocessing.transform(summary.moments, self.matrix.axis)
        self._largest_rms = self.column_norms.max() / np.sqrt(summary.live_rows or 1)

    def refuse_unusable(self) -> None:
        """Refuse inf or gaps that the summary shows, wherever they lie."""
        if (summary := self.summary) is None:
            return
        if summary.infinite is not None:
            raise InputError(
                f"{self.matrix.column_text(summary.infinite)} holds inf. Replace it with a number, "
                "or with NaN and pass missing='mean'."
            )
        if self.masks.missing != "mean" and len(summary.gappy_columns):
            raise gappy_column_error(self.matrix, summary.gappy_columns[0])

    def _learn_means(self, nodes: list[Node], numbers: np.ndarray, masked_rows: np.ndarray) -> None:
        """Find the masked columns, and the means that fill gaps, from the first rows read."""
        if masked_rows.all():
            problem = (
                f"All {len(numbers)} sampled rows of {self.matrix.name} are entirely NaN. "
                "Check the data, or sample more rows."
            )
            raise InputError(self.matrix.provenance.explained(problem))
        means = [task("column-means", column_means, values(node), ~masked_rows) for node in nodes]
        self.masks.means = np.concatenate(self.engine.run("checking gaps", means))
        self.masks.columns = np.isnan(self.masks.means)
        summary = self.summary
        if summary is not None and self.matrix.axis == 1 and not self.sparse:
            self.masks.columns = summary.moments.count == 0
        elif self._may_hide_values(suspects := np.flatnonzero(self.masks.columns)):
            whole = moments_of_lines(self.matrix, self.engine, 1, suspects)
            self.masks.means[suspects] = whole.mean_or_nan
            self.masks.columns[suspects] = whole.count == 0
        if summary is not None and self._fills_from_summary and self.masks.missing == "mean":
            self.masks.means = summary.moments.mean_or_nan
            self.masks.fill_axis = self.matrix.axis

    def _may_hide_values(self, columns: np.ndarray) -> bool:
        """Whether only a read can tell if these columns, NaN in the sample, are empty."""
        if not len(columns) or len(self.numbers) == self.matrix.shape[0]:
            return False
        if self.masks.missing != "mean" and self.row_source.summary is not None:
            return False  # The summary will refuse any that is not.
        return self.summary is None or self.summary.live_rows > self.matrix.shape[1] - len(columns)

    def _held(self, rows: np.ndarray) -> tuple[Tiled, np.ndarray]:
        """All held rows as one matrix, and the positions of these rows in it."""
        by_number = np.argsort(self.numbers)
        at = by_number[np.searchsorted(self.numbers, rows, sorter=by_number)]
        edges = edges_of(self._heights)
        return Tiled(self._bands, edges, self.edges, self.matrix.dtype, self.sparse), at

    def as_read(self, rows: np.ndarray, columns: np.ndarray | None = None) -> Tiled:
        """These rows, in this order, as one band of panels; `columns` reorders all the columns."""
        held, at = self._held(rows)
        return held.regrid(np.array([0, len(rows)]), self.edges, at, columns)

    def panels(self, rows: np.ndarray) -> Tiled:
        """These rows of Z, in this order, as one band of panels."""
        return self.as_read(rows).transformed(self.transform.at(rows), 1)

    def walkable(self, rows: np.ndarray, kept: Node | None = None) -> list[tuple[slice, Node]]:
        """These rows of Z / unit, in this order: each panel's columns, and its `Operator`.

        With `kept`, a task that gives positions among them, only those rows.
        """
        held, at = self._held(rows)
        one_band = len(self._bands) == 1
        order: Any = compact(at) if one_band else None
        if kept is not None:
            order = inline(np.take, at, kept) if one_band else kept
        found = []
        for j, span in enumerate(spans_of(self.edges)):
            source = values(self._bands[0][j]) if one_band else held.select(compact(at), span)
            transform = self.transform.at(rows, span)
            panel = inline(Operator, source, self.unit, order, transform, self._finite)
            found.append((span, panel))
        return found

    def intersection(self, rows: np.ndarray, columns: np.ndarray, transformed: bool = True) -> Node:
        """The entries of these rows in these columns."""
        held, at = self._held(rows)
        raw = held.select(compact(at), compact(columns))
        return inline(self.transform.at(rows, columns), raw) if transformed else raw


def _looked_at(piece: Piece, search: CodeSearch) -> tuple[Survey, ReadStats, Extent]:
    """A panel's gaps, what it cost to read, and its extent."""
    panel = values_of(piece)
    found = survey(panel)
    return found, piece.stats, search(panel, found.ends)


# Step 1: R's rows for every trial, and the held-out rows, fetched in a single read.


def draw_rows(sample: Sample, settings: Settings) -> tuple[list[Rows], np.ndarray]:
    """Each trial's rows, and further rows on which to compare the trials."""
    if settings.rows is not None:
        trials, validation = _given(sample, settings, settings.rows)
    elif settings.row_selection == "leverage":
        trials, validation = _by_leverage(sample, settings)
    else:
        trials, validation = _uniform(sample, settings)
    first = trials[0]
    # The sketch stands in for held-out rows, unless they are the last and make the error exact.
    replaced = sample.row_source.sketched and len(first.sampled) < sample.most_live_rows
    if replaced and not settings.needs_held_out:
        trials = [replace(first, held_out=first.held_out[:0])]
    return [with_rare_rows(sample, rows, settings) for rows in trials], validation


def with_rare_rows(sample: Sample, rows: Rows, settings: Settings) -> Rows:
    """A pool, with rows of any class of the target that is too rare for it to hold enough of."""
    for of_class, drawn in rare_classes(settings):
        drawn = sample.fetch(drawn)
        numbers = np.union1d(rows.numbers, drawn)
        unsampled_per_row = np.zeros(len(numbers))
        unsampled_per_row[np.searchsorted(numbers, rows.numbers)] = rows.unsampled_per_row
        is_member = np.isin(numbers, of_class)
        unsampled_per_row[is_member] = len(of_class) / max(1, is_member.sum()) - 1
        ones = np.ones(len(numbers), np.int64)
        held_out = rows.held_out[~np.isin(rows.held_out, drawn)]
        rows = Rows(numbers, ones, np.sqrt(ones), unsampled_per_row, held_out, rows.keep)
    return rows


def _held_out_and_validation(
    others: np.ndarray, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """Rows for the estimate, and others on which to compare trials.

    With too few rows for both, the second are none, and the first serve for both.
    """
    count = settings.n_held_out
    if settings.trials == 1 or len(others) < 2 * count:
        return others, others[:0]
    return others[:count], others[count : 2 * count]


def _given(sample: Sample, settings: Settings, given: np.ndarray) -> tuple[list[Rows], np.ndarray]:
    """The user's own rows, the same in every trial."""
    live = sample.fetch(sample.row_source.first_read(settings))
    wanted = np.isin(live, given)
    if not wanted.any():
        raise InputError("Every row in rows= is entirely NaN. Name rows that hold values.")
    held_out, validation = _held_out_and_validation(live[~wanted], settings)
    return [
        Rows.uniform(live[wanted], held_out, sample.most_live_rows)
    ] * settings.trials, validation


def _uniform(sample: Sample, settings: Settings) -> tuple[list[Rows], np.ndarray]:
    """Rows drawn uniformly, as in Algorithm 1."""
    m = sample.matrix.shape[0]
    asked = sample.row_source.first_read(settings)
    r = uniform_share(settings)
    keep = settings.n_rows if settings.row_selection == "greedy" else None
    live = sample.fetch(asked)
    if len(live) < len(asked):
        # Held-out rows stand in for masked ones, as long as some are left to estimate from.
        r = min(r, len(live) - (0 if len(asked) == m else min(settings.n_held_out, len(live) // 4)))
    held_out_count = settings.n_held_out * held_out_sets(settings)
    held_out, validation = _held_out_and_validation(live[r : r + held_out_count], settings)
    pool = np.r_[live[:r], live[r + held_out_count :]]
    trials = []
    for trial in range(settings.trials):
        rng = stream(settings.seed, "repeats", trial)
        drawn = pool[:r] if trial == 0 else rng.choice(pool, r, replace=False)
        counts = None
        if settings.replace:
            # Which draws repeat is independent of which rows are drawn, so any row source serves.
            counts = rng.permutation(np.unique(rng.integers(m, size=r), return_counts=True)[1])
            drawn = drawn[: len(counts)]
        trials.append(Rows.uniform(drawn, held_out, sample.most_live_rows, counts, keep))
    return trials, validation


def as_scored(matrix: Matrix, settings: Settings) -> Matrix:
    """The matrix as it is sized for its rows' leverage scores: centring makes its tiles dense."""
    return replace(matrix, density=None) if settings.preprocessing.center else matrix


def _by_leverage(sample: Sample, settings: Settings) -> tuple[list[Rows], np.ndarray]:
    """Corollary 1: rows drawn by their leverage in A's top singular vectors."""
    assert settings.rank is not None
    matrix = as_scored(sample.matrix, settings)
    if settings.preprocessing.needs_moments:
        sample.read_with_summary(np.zeros(0, np.int64))
    sweep = Sweep(matrix, sample.engine, Gaps("zero"), sample.transform)
    exact = row_scores_are_exact(matrix, settings.rank)
    scores = leading(sweep, settings.rank, exact, settings.seed).scores(0)
    draws = [
        draw(scores, settings.n_rows, settings.replace, stream(settings.seed, "repeats", trial))
        for trial in range(settings.trials)
    ]
    drawn = np.unique(np.concatenate([each.items for each in draws]))
    others = sample.row_source.order(settings.n_held_out * held_out_sets(settings), excluding=drawn)
    live = sample.fetch(np.r_[drawn, others])
    held_out, validation = _held_out_and_validation(live[~np.isin(live, drawn)], settings)
    trials = []
    for each in draws:
        kept = np.isin(each.items, live)
        weights = each.weights[kept]
        unsampled_per_row = np.maximum(weights**2 - 1, 0)
        trials.append(
            Rows(each.items[kept], each.counts[kept], weights, unsampled_per_row, held_out)
        )
    return trials, validation


def with_adaptive_rows(
    sample: Sample,
    rows: Rows,
    evidence: Evidence,
    count: int,
    settings: Settings,
    among: np.ndarray | None = None,
) -> Rows:
    """`rows` and `count` more, drawn where the present R explains C worst."""
    m = sample.matrix.shape[0]
    index = sample.row_source.index
    assert evidence.profile is not None
    weights = adaptive_weights(evidence.profile, evidence.precision)
    among = among if index is None else index.rows
    if among is not None:
        weights = weights * np.isin(np.arange(m), np.r_[among, rows.held_out])
    weights[rows.numbers] = 0
    # A held-out row stays one, unless it is so heavy that R needs it, or there are no others.
    vital = weights[rows.held_out] > weights.sum() / (2 * count) + 100 * np.median(weights)
    reserve = rows.held_out[~vital & (weights[rows.held_out] > 0)]
    weights[reserve] = 0
    rng = stream(settings.seed, "adaptive", len(rows.numbers))
    drawn = np.r_[weighted_order(weights, rng)[:count], reserve][:count]
    drawn = sample.fetch(drawn, whole_chunks=settings.tol is not None)
    share = weights / (weights.sum() or 1.0)
    uniform_chance = len(rows.numbers) / m
    chances = np.r_[
        1 / (1 + rows.unsampled_per_row) + count * np.median(share),
        uniform_chance + count * share[drawn],
    ]
    numbers = np.r_[rows.numbers, drawn]
    ones = np.ones(len(drawn), np.int64)
    order = np.argsort(numbers)
    unsampled_per_row = np.maximum(1 / chances - 1, 0)
    if (outside := sample.most_live_rows - len(numbers)) < len(numbers):
        unsampled_per_row *= outside / (unsampled_per_row.sum() or 1.0)
    return Rows(
        numbers=numbers[order],
        counts=np.r_[rows.counts, ones][order],
        weights=np.r_[rows.weights, ones][order],
        unsampled_per_row=unsampled_per_row[order],
        held_out=rows.held_out[~np.isin(rows.held_out, drawn)],
    )
