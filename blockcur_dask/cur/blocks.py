"""The blocks that a run has read, held where they were read, and what they show of every row."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse

from blockcur_dask.cur.block_reads import BlockReads, ColumnTiles
from blockcur_dask.cur.core_fit import Fit
from blockcur_dask.cur.rows.row_sample import Rows, Sample
from blockcur_dask.cur.selection import Choice
from blockcur_dask.execution.graph import Node, summed, task, values, values_of
from blockcur_dask.execution.passes.codes import CodeSearch
from blockcur_dask.execution.passes.masks import Patch, surveyed
from blockcur_dask.execution.passes.summary import summarise, summary_grid
from blockcur_dask.execution.passes.sweep import Sweep
from blockcur_dask.execution.tiled import Tiled
from blockcur_dask.maths.arrays import Values, dense, inexact, row_slabs, wide
from blockcur_dask.maths.estimation.profile import profile_of, profile_part
from blockcur_dask.maths.gap_codes import Extent
from blockcur_dask.maths.gaps import Gaps
from blockcur_dask.maths.preprocessing import Transform
from blockcur_dask.maths.regression.fitting import FitErrors
from blockcur_dask.matrix.axes import (
    coarsened,
    compact,
    edges_of,
    expanded,
    members,
    owners,
    spans_of,
)
from blockcur_dask.matrix.piece import Piece, ReadStats
from blockcur_dask.sizes import per_tile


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
        """(m, 2): every row's profile; see `maths.estimation.profile`."""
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
    return piece.stats, search(tile), _is_plain(tile, masked_columns)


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
