"""C: the chosen blocks, read and held, or left as tasks on the source."""

import itertools
import operator
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.sparse

from blockcur_dask.cur.choice import Choice, Fit
from blockcur_dask.cur.row_source import RowSource
from blockcur_dask.cur.rows import Rows, Sample
from blockcur_dask.cur.settings import Settings
from blockcur_dask.errors import InputError
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import (
    Node,
    Tiled,
    inline,
    keyed,
    read,
    reduced,
    summed,
    task,
    values,
    values_of,
)
from blockcur_dask.execution.summary import summarise, summary_grid
from blockcur_dask.execution.sweep import CodeSearch, Patch, Sweep, surveyed
from blockcur_dask.index.freshness import Fingerprint, changed_columns
from blockcur_dask.maths.arrays import Values, dense, inexact, row_slabs, wide
from blockcur_dask.maths.core import FitErrors
from blockcur_dask.maths.estimation import profile_of, profile_part
from blockcur_dask.maths.gaps import Extent, Gaps, filled, finite_ends
from blockcur_dask.maths.preprocessing import Moments, Transform
from blockcur_dask.maths.sketch import Parts, merged_parts, parts_of
from blockcur_dask.matrix.axes import (
    coarsened,
    compact,
    edges_of,
    expanded,
    members,
    owners,
    spans_of,
)
from blockcur_dask.matrix.blocked_matrix import Grid, Matrix, plan_columns
from blockcur_dask.matrix.reading import Piece, ReadStats
from blockcur_dask.sizes import per_tile

# The tasks that read chosen blocks: tiles of a good size, with no chunk in two of them.


@dataclass(frozen=True, eq=False)
class ColumnTiles:
    """Some columns, and a read of them for each band."""

    columns: np.ndarray
    tiles: list[Node]


class BlockReads:
    def __init__(self, matrix: Matrix, engine: Engine) -> None:
        self.matrix = matrix
        self.engine = engine
        self.row_edges = np.zeros(0, np.int64)
        """The bands, which the first request fixes."""

    def request(self, blocks: np.ndarray) -> list[ColumnTiles]:
        """These sorted blocks, in about eight tiles unless those would be too small or large."""
        if not len(blocks):
            return []
        matrix = self.matrix
        columns = members(self.matrix.block_edges, blocks)
        # On object storage a task is a round trip, so there is one for each thread.
        tasks = 0.8 * self.engine.resources.total_threads if matrix.is_remote else 8
        bands = self.row_edges if len(self.row_edges) else None
        stored = columns
        if matrix.chunked and matrix.stored_columns is not None:
            # A panel takes all that is wanted of its chunks, whichever blocks that belongs to.
            columns = columns[np.argsort(matrix.stored_columns[columns])]
            stored = matrix.stored_columns[columns]
            matrix = matrix.as_stored
        grid = plan_columns(matrix, stored, tasks, bands)
        self.row_edges = grid.row_edges
        return [self._panel(np.sort(columns[span])) for span in grid.panels]

    def _panel(self, columns: np.ndarray) -> ColumnTiles:
        reader = self.matrix.reader
        wanted = compact(columns)
        requests = (reader.request(rows, wanted) for rows in spans_of(self.row_edges))
        return ColumnTiles(
            columns, [self.engine.read_to_hold("read-blocks", each) for each in requests]
        )


# The blocks that a run has read, held where they were read, and what they show of every row.


class HeldBlocks:
    """The columns of C that have been read, as tiles that stay where they were read.

    Tiles are in the order in which they were read, and include masked columns.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.engine = sample.engine
        self.matrix = sample.matrix
        self.reads = BlockReads(self.matrix, self.engine)
        self.stats = ReadStats()
        self.numbers = np.zeros(0, np.int64)
        self._groups: list[np.ndarray] = []
        self._bands: list[list[Node]] = []
        self._masked_rows: np.ndarray | None = None

    @property
    def masked_rows(self) -> np.ndarray:
        """(m,): True for a row that is all NaN."""
        if self._masked_rows is None:
            return np.zeros(self.matrix.shape[0], bool)
        return self._masked_rows

    @property
    def live_rows(self) -> int:
        return int(np.count_nonzero(~self.masked_rows))

    def read(self, rows: Rows, choice: Choice, fit: Fit) -> FitErrors:
        """Read the chosen blocks that are not yet held, while the core is fitted."""
        already_held = len(self._groups)
        fresh = self._request(np.setdiff1d(choice.draw.items, self.numbers))
        masked = [self.sample.masks.masked(group) for group in self._groups[already_held:]]
        looks = [
            task("check-blocks", _looked_at, node, columns, self.sample.code_search)
            for node, columns in zip(fresh, itertools.cycle(masked), strict=False)
        ]
        wanted = [fit.errors, *looks, *self._comparison(rows, choice)]
        fit_errors, *found = self.engine.run("reading blocks", wanted, [*fresh, *fit.nodes])
        seen = found[: len(looks)]
        agrees = found[len(looks) :]
        self.stats = sum((stats for stats, _, _ in seen), self.stats)
        self.sample.refuse_codes([extent for _, extent, _ in seen], self.stats)
        if self._masked_rows is not None or not all(plain for _, _, plain in seen):
            self._handle_gaps(already_held)
            if agrees:  # Filling may have changed the tiles.
                agrees = self.engine.run("checking the index", self._comparison(rows, choice))
        self.sample.refuse_unusable()
        index = self.sample.row_source.index
        if index is not None and not all(agrees):
            why = "its rows differ from the same rows in the chosen blocks"
            raise index.stale(self.matrix, why)
        return fit_errors

    def profile(self, choice: Choice, probe: Node) -> np.ndarray:
        """(m, 2): every row's profile; see `maths.estimation`."""
        dtype = self.matrix.dtype
        if self.sample.magnitude > 0:  # Then the sample tells the scale, so single may serve.
            work = self._profile(choice, probe, inexact(dtype))
            profile = np.concatenate(self.engine.run("profiling rows", work))
            if np.array_equal(np.isnan(profile).any(axis=1), self.masked_rows):
                return profile
        work = self._profile(choice, probe, wide(dtype))
        return np.concatenate(self.engine.run("profiling rows", work))

    def tiled(self, columns: np.ndarray, transformed: bool = True) -> Tiled:
        """C: these columns, in this order."""
        held, at = self._held(columns)
        tiles = owners(held.column_edges, at)
        edges = np.r_[0, np.flatnonzero(np.diff(tiles)) + 1, len(at)]
        edges = coarsened(edges, np.diff(held.column_edges).max())
        raw = held.regrid(self.reads.row_edges, edges, columns=at)
        return raw.transformed(self.sample.transform.at(None, columns), 0) if transformed else raw

    def _held(self, columns: np.ndarray) -> tuple[Tiled, np.ndarray]:
        """All held tiles as one matrix, and the positions of these columns in it."""
        stored = np.concatenate(self._groups)
        by_number = np.argsort(stored)
        edges = edges_of([len(group) for group in self._groups])
        held = Tiled(
            self._bands, self.reads.row_edges, edges, self.matrix.dtype, self.sample.sparse
        )
        return held, by_number[np.searchsorted(stored, columns, sorter=by_number)]

    def _request(self, blocks: np.ndarray) -> list[Node]:
        """The tiles of new blocks, band by band."""
        with_summary = self.sample.row_source.summary == "blocks" and not self._groups
        panels = self._with_summary(blocks) if with_summary else self.reads.request(blocks)
        self._groups += [panel.columns for panel in panels]
        self.numbers = np.r_[self.numbers, blocks]
        self._bands = self._bands or [[] for _ in self.reads.row_edges[1:]]
        for at, band in enumerate(self._bands):
            band += [panel.tiles[at] for panel in panels]
        return [panel.tiles[at] for at in range(len(self._bands)) for panel in panels]

    def _with_summary(self, blocks: np.ndarray) -> list[ColumnTiles]:
        """Read these blocks in a pass that also makes the summary.

        That costs nothing where a chunk spans all columns, so that any block takes every chunk.
        """
        sweep = Sweep(self.matrix, self.engine, Gaps("keep"))
        columns = members(self.matrix.block_edges, blocks)
        tasks, C = summarise(
            sweep, summary_grid(self.matrix), self.sample.summary_seed, columns=columns
        )
        assert tasks is not None
        C = C.bands(per_tile(len(columns), self.matrix.entry_bytes))
        tiles = [
            self.engine.made_to_hold("read-blocks", Piece, tile, ReadStats()) for tile in C.flat
        ]
        found = sweep.run("reading blocks", tasks.fetch, tiles + tasks.sketch.flat)
        self.sample.summary = tasks.finish(found)
        self.reads.row_edges = C.row_edges
        return [ColumnTiles(columns, tiles)]

    def _profile(self, choice: Choice, probe: Node, dtype: np.dtype) -> list[Node]:
        """For each band of C, the task that gives the profile of its rows."""
        masks = self.sample.masks
        scale = (self.sample.unit, dtype)
        nodes = []
        live = [compact(np.flatnonzero(~masks.masked(group))) for group in self._groups]
        at = [compact(np.searchsorted(choice.columns, masks.live(group))) for group in self._groups]
        for band, rows in zip(self._bands, spans_of(self.reads.row_edges), strict=True):
            transforms = [self.sample.transform.at(rows, masks.live(g)) for g in self._groups]
            parts = [
                task("profile-rows", _part, values(tile), inside, how, probe, to, *scale)
                for tile, inside, how, to in zip(band, live, transforms, at, strict=True)
            ]
            nodes.append(task("profile", profile_of, summed(parts)))
        return nodes

    def _comparison(self, rows: Rows, choice: Choice) -> list[Node]:
        """A task that tells whether the index and the matrix agree on W, which both have given."""
        if self.sample.row_source.index is None:
            return []
        sampled = np.sort(rows.sampled)
        held, at = self._held(choice.columns)
        stored = self.sample.intersection(sampled, choice.columns, transformed=False)
        return [task("check-index", _same, held.select(sampled, compact(at)), stored)]

    def _handle_gaps(self, start: int) -> None:
        """Mask, fill or refuse the gaps in the groups from `start` on."""
        masks = self.sample.masks
        groups = self._groups[start:]
        patches = [
            Patch(node, expanded(rows), group)
            for band, rows in zip(self._bands, spans_of(self.reads.row_edges), strict=True)
            for node, group in zip(band[start:], groups, strict=True)
        ]
        looks = [task("check-blocks", surveyed, p.node, masks.masked(p.columns)) for p in patches]
        surveys = [found for found, _ in self.engine.run("checking gaps", looks)] if looks else []
        masks.refuse_infinite(patches, surveys)
        first = masks.live(self._groups[0] if start else np.concatenate(groups))
        if self._masked_rows is None:
            gaps = np.zeros(self.matrix.shape[0], np.int64)
            for patch, found in zip(patches, surveys, strict=True):
                gaps[patch.rows] += 0 if found.gaps is None else found.gaps
            self._masked_rows = np.zeros(len(gaps), bool)
            if start == 0:  # Otherwise the earlier blocks held a value in every row.
                suspects = np.flatnonzero(gaps == len(first))
                self._masked_rows[self.sample.empty_rows_among(suspects)] = True
        if patches:
            masked = [self._masked_rows[patch.rows] for patch in patches]
            nodes = iter(masks.handle_gaps(patches, masked))
            for band in self._bands:
                band[start:] = [next(nodes) for _ in groups]


def _looked_at(
    piece: Piece, masked_columns: np.ndarray, search: CodeSearch
) -> tuple[ReadStats, Extent, bool]:
    """What a tile cost to read, its extent, and whether it is plain."""
    tile = values_of(piece)
    ends = None if masked_columns.any() else finite_ends(tile)
    return piece.stats, search(tile, ends), ends is not None or _is_plain(tile, masked_columns)


def _is_plain(tile: Values, masked_columns: np.ndarray) -> bool:
    """Whether a tile is NaN in masked columns and finite elsewhere."""
    if tile.dtype.kind not in "fc":
        return True
    if scipy.sparse.issparse(tile):
        return bool(np.isfinite(tile.data).all())
    with np.errstate(over="ignore", invalid="ignore"):
        sums = np.ones(len(tile), tile.dtype) @ tile
    plain = np.isfinite(sums[~masked_columns]).all() and np.isnan(tile[:, masked_columns]).all()
    return bool(plain)


def _part(
    tile: Values,
    live: Any,
    transform: Transform,
    probe: np.ndarray,
    at: Any,
    unit: float,
    dtype: np.dtype,
) -> np.ndarray:
    if not transform:
        return profile_part(tile[:, live], probe[at], unit, dtype)
    slabs = (transform.at(rows)(slab) for rows, slab in row_slabs(tile[:, live], 1 << 17))
    return np.concatenate([profile_part(slab, probe[at], unit, dtype) for slab in slabs])


def _same(a: Values, b: Values) -> bool:
    return bool(np.array_equal(dense(values_of(a)), dense(values_of(b))))


# `lazy=True`: C as tasks on the source, which no stage of the run computes.


class MustReadBlocksError(InputError):
    """A run cannot be lazy."""


def obstacle_to_lazy(source: RowSource, settings: Settings) -> str | None:
    """Why this run must read C, and the cure; None if it need not."""
    if source.matrix.axis == 0:
        return "with axis=0 the error estimate needs the blocks themselves. Leave out lazy"
    if settings.row_selection == "adaptive":
        return "adaptive rows are found in C. Leave out lazy or row_selection"
    if settings.core == "optimal":
        return "the optimal core reads all of the matrix. Leave out lazy or core"
    if source.sketched:
        return None
    cure = "Run bc.build_index (`blockcur index`) or bc.ingest once"
    if source.known_index is not None:
        cure = "Rebuild its index with bc.build_index(..., overwrite=True)"
    return f"this run has no summary of {source.matrix.name}. {cure}, or leave out lazy"


class LazyBlocks:
    """Stands in for `HeldBlocks`. What those find in C, the summary tells."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.engine = sample.engine
        self.matrix = sample.matrix
        self.stats = ReadStats()
        self.numbers = np.zeros(0, np.int64)
        index = sample.row_source.known_index
        self.fingerprint = Fingerprint.of(self.matrix) if index is None else index.fingerprint

    @property
    def live_rows(self) -> int:
        assert self.sample.summary is not None
        return self.sample.summary.live_rows

    def read(self, rows: Rows, choice: Choice, fit: Fit) -> FitErrors:
        """Fit the core, unless C alone could not tell which of its rows are masked."""
        summary = self.sample.summary
        assert summary is not None
        live = self.sample.masks.live(choice.columns)
        has_masked_rows = summary.live_rows < self.matrix.shape[0]
        if has_masked_rows and np.isin(live, summary.gappy_columns).all():
            raise MustReadBlocksError(
                "lazy=True leaves C unread, but every chosen column has gaps, so only reading them "
                "tells a masked row from one with gaps to fill. Leave out lazy."
            )
        self.numbers = np.union1d(self.numbers, choice.draw.items)
        return self.engine.run("fitting the core", [fit.errors], fit.nodes)[0]

    def tiled(self, columns: np.ndarray, transformed: bool = True) -> Tiled:
        """C. No tile is given out unless the source is still what was decomposed."""
        sample = self.sample
        grid = plan_columns(self.matrix, columns, tasks=8)
        sampled = np.sort(sample.numbers[~np.isin(sample.numbers, sample.masked)])
        W = keyed("cut", sample.intersection(sampled, columns, transformed=False))
        checks = self._checks(grid, columns)
        name = self.matrix.name
        nodes = []
        for band in grid.bands:
            inside = slice(*np.searchsorted(sampled, [band.start, band.stop]))
            rows = sampled[inside] - band.start
            tiles = self._band(band, [columns[panel] for panel in grid.panels])
            nodes.append(
                [
                    task("read-blocks", _unchanged, tile, rows, W, inside, panel, name, check)
                    for tile, panel, check in zip(tiles, grid.panels, checks, strict=True)
                ]
            )
        C = Tiled(nodes, *grid, self.matrix.dtype, sample.sparse)
        return C.transformed(sample.transform.at(None, columns), 0) if transformed else C

    def _checks(self, grid: Grid, columns: np.ndarray) -> list[Node]:
        """For each panel, a task that fails if its columns may have changed."""
        fingerprint = self.fingerprint
        if fingerprint is None or not fingerprint.shows_changes:
            return [self._check_by_value(grid, columns[panel]) for panel in grid.panels]
        check = task("check-source", _require_same_source, fingerprint, self.matrix.name)
        check.portable = all(array.place.portable for array in fingerprint.sources.arrays)
        return [check] * len(grid.panels)

    def _check_by_value(self, grid: Grid, columns: np.ndarray) -> Node:
        """Where the source shows no changes, the columns are read and compared with the summary."""
        summary = self.sample.summary
        assert summary is not None
        parts = []
        for band in grid.bands:
            tile = values(read(self.matrix.reader.request(band, compact(columns))))
            parts.append(task("check-source", _parts, tile, band, summary.seed))
        now = reduced("check-source", merged_parts, parts)
        then = (summary.moments.at(columns), summary.sketch.select(None, columns))
        return task("check-source", _require_same_columns, now, *then, self.matrix.name)

    def _band(self, band: slice, panels: list[np.ndarray]) -> list[Node]:
        """The tiles of these rows, with their gaps filled."""
        summary = self.sample.summary
        means = self.sample.masks.means
        assert summary is not None
        requests = [self.matrix.reader.request(band, compact(panel)) for panel in panels]
        if means is None or not np.isin(np.concatenate(panels), summary.gappy_columns).any():
            return [values(read(request)) for request in requests]
        tiles = [values(read(request, "read-blocks")) for request in requests]
        masked = None
        if summary.live_rows < self.matrix.shape[0]:
            empty = [task("check-gaps", _empty_rows, tile) for tile in tiles]
            masked = reduced("check-gaps", partial(reduce, operator.and_), empty)
        return [
            inline(_filled, tile, masked, means[panel])
            for tile, panel in zip(tiles, panels, strict=True)
        ]


def _empty_rows(tile: np.ndarray) -> np.ndarray:
    return np.isnan(tile).all(axis=1)


def _filled(tile: Values, masked_rows: np.ndarray | None, means: np.ndarray) -> Values:
    return filled(tile, Gaps("fill", masked_rows, None, means))


def _parts(tile: Values, band: slice, seed: int) -> Parts:
    return parts_of(tile, expanded(band), seed)


def _require_same_source(fingerprint: Fingerprint, name: str) -> None:
    if (doubt := fingerprint.doubt()) is not None:
        raise _changed(name, doubt.reason)


def _require_same_columns(now: Parts, moments: Moments, sketch: np.ndarray, name: str) -> None:
    if changed_columns(now["moments"], now["sketch"].values, moments, sketch).any():
        raise _changed(name, "the chosen blocks hold other values")


def _changed(name: str, reason: str) -> InputError:
    return InputError(
        f"{name} has changed since it was decomposed with lazy=True, or since its index was built "
        f"({reason}), so C may not go with U and R. Rebuild any index, and decompose it again."
    )


def _unchanged(
    tile: Values,
    rows: np.ndarray,
    W: Values,
    inside: slice,
    panel: slice,
    name: str,
    checked: None = None,
) -> Values:
    """The tile, if its sampled `rows` are still W[inside, panel]. It waits for `checked`."""
    now = dense(tile[rows])
    # A sampled row that has no value in C is masked there, though W has its gaps filled.
    known = ~np.isnan(now).all(axis=1)
    if not np.array_equal(now[known], dense(W[inside, panel])[known]):
        raise _changed(name, "the sampled rows hold other values")
    return tile
