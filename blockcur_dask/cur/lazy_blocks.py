"""`lazy=True`: C as tasks on the source, which no stage of the run computes."""

import operator
from functools import partial, reduce

import numpy as np

from blockcur_dask.cur.core_fit import Fit
from blockcur_dask.cur.rows.row_sample import Rows, Sample
from blockcur_dask.cur.rows.row_source import RowSource
from blockcur_dask.cur.selection import Choice
from blockcur_dask.cur.settings import Settings
from blockcur_dask.errors import InputError
from blockcur_dask.execution.graph import Node, inline, keyed, read, reduced, task, values
from blockcur_dask.execution.tiled import Tiled
from blockcur_dask.index.freshness import Fingerprint, changed_columns
from blockcur_dask.maths.arrays import Values, dense
from blockcur_dask.maths.gaps import Gaps, filled
from blockcur_dask.maths.preprocessing import Moments
from blockcur_dask.maths.regression.fitting import FitErrors
from blockcur_dask.maths.sketch import Parts, merged_parts, parts_of
from blockcur_dask.matrix.axes import compact, expanded
from blockcur_dask.matrix.piece import ReadStats
from blockcur_dask.matrix.tiling import Grid, plan_columns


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
