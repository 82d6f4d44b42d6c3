"""The whole rows that a run has read, held where they were read, in column panels."""

from dataclasses import dataclass

import numpy as np

from blockcur_dask.decomposition.rows.row_source import RowSource
from blockcur_dask.errors import InputError
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import Node, task, values
from blockcur_dask.execution.tiled import Tiled
from blockcur_dask.maths.arrays import unit_for
from blockcur_dask.maths.gaps import column_means
from blockcur_dask.matrix.axes import compact, edges_of, expanded, members, spans_of
from blockcur_dask.passes.masks import Masks, Patch, surveyed
from blockcur_dask.store.piece import ReadStats


@dataclass(frozen=True, eq=False)
class Rows:
    """A choice of R's rows, sorted, and of the spare rows that will judge it."""

    numbers: np.ndarray
    counts: np.ndarray
    """How often each was drawn."""
    weights: np.ndarray
    """Its entry in the paper's sampling matrix, up to a common factor."""
    stands_for: np.ndarray
    """How many rows outside R each is an example of."""
    spare: np.ndarray

    @classmethod
    def uniform(
        cls, drawn: np.ndarray, spare: np.ndarray, m: int, counts: np.ndarray | None = None
    ) -> "Rows":
        r, order = len(drawn), np.argsort(drawn)
        counts = np.ones(r, np.int64) if counts is None else counts[order]
        return cls(drawn[order], counts, np.sqrt(counts), np.full(r, (m - r) / r), spare)

    @property
    def sampled(self) -> np.ndarray:
        return np.r_[self.numbers, self.spare]


class Sample:
    def __init__(self, row_source: RowSource, engine: Engine, missing: str, most_rows: int) -> None:
        self.row_source, self.engine, self.matrix = row_source, engine, row_source.matrix
        self.masks = Masks(self.matrix, engine, missing)
        self.edges = row_source.panel_edges(most_rows)
        self.numbers = self.masked = np.zeros(0, np.int64)
        self.stats, self.magnitude, self.sparse = ReadStats(), 0.0, False
        self._bands: list[list[Node]] = []
        self._heights: list[int] = []

    @property
    def unit(self) -> float:
        return unit_for(self.magnitude)

    def fetch(self, rows: np.ndarray, whole_chunks: bool = False) -> np.ndarray:
        """Read those of `rows` that are not yet held, and return those that are not masked.

        With `whole_chunks`, their neighbours in the index are kept too, to be asked for later.
        """
        positions = np.sort(self.row_source.positions(np.setdiff1d(rows, self.numbers)))
        if len(positions):
            side = self.row_source.source.rows
            if whole_chunks and self.row_source.index is not None:
                positions = members(side.edges, side.chunks_holding(positions))
            self._read(positions)
        return rows[~np.isin(rows, self.masked)]

    def _read(self, positions: np.ndarray) -> None:
        reader, panels = self.row_source.source.reader, spans_of(self.edges)
        numbers, wanted = self.row_source.numbers(positions), compact(positions)
        nodes = [self.engine.read_to_hold("read-rows", reader.request(wanted, p)) for p in panels]
        looks = [task("check-rows", surveyed, node) for node in nodes]
        self.numbers = np.r_[self.numbers, numbers]
        self._bands.append(nodes)
        self._heights.append(len(numbers))
        surveys, counted = zip(*self.engine.run("reading rows", looks, nodes), strict=True)
        self.stats = sum(counted, self.stats)
        self.magnitude = max(self.magnitude, *(found.magnitude for found in surveys))
        self.sparse = self.sparse or any(found.sparse for found in surveys)
        gaps = [found.gaps for found in surveys if found.gaps is not None]
        masked_rows = np.broadcast_to(sum(gaps) == self.matrix.shape[1], len(numbers))
        if len(self._bands) == 1 and (gaps or self.masks.missing == "mean"):
            self._learn_means(nodes, numbers, masked_rows)
        if gaps or self.masks.columns is not None:
            patches = [Patch(n, numbers, expanded(p)) for n, p in zip(nodes, panels, strict=True)]
            self.masks.refuse_infinite(patches, surveys)
            self._bands[-1] = self.masks.settled(patches, [masked_rows] * len(nodes), witness=0)
        self.masked = np.r_[self.masked, numbers[masked_rows]]

    def _learn_means(self, nodes: list[Node], numbers: np.ndarray, masked_rows: np.ndarray) -> None:
        if masked_rows.all():
            raise InputError(
                f"All {len(numbers)} sampled rows of {self.matrix.name} are entirely NaN. "
                "Check the data, or sample more rows."
            )
        means = [task("column-means", column_means, values(node), ~masked_rows) for node in nodes]
        self.masks.means = np.concatenate(self.engine.run("checking gaps", means))
        self.masks.columns = np.isnan(self.masks.means)
        self.masks.witness = int(numbers[~masked_rows][0])

    def _held(self, rows: np.ndarray) -> tuple[Tiled, np.ndarray]:
        by_number = np.argsort(self.numbers)
        at = by_number[np.searchsorted(self.numbers, rows, sorter=by_number)]
        edges = edges_of(self._heights)
        return Tiled(self._bands, edges, self.edges, self.matrix.dtype, self.sparse), at

    def panels(self, rows: np.ndarray) -> Tiled:
        """These rows, in this order, as one band of panels."""
        held, at = self._held(rows)
        return held.regrid(np.array([0, len(rows)]), self.edges, rows=at)

    def intersection(self, rows: np.ndarray, columns: np.ndarray) -> Node:
        held, at = self._held(rows)
        return held.select(compact(at), compact(columns))
