"""A matrix as a grid of nodes, small enough each for one task."""

import itertools
import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse
from dask.task_spec import Task

from blockcur_dask.execution.dask_internals import current_client
from blockcur_dask.execution.graph import (
    GraphBuilder,
    Node,
    inline,
    task,
    task_name,
    values_of,
)
from blockcur_dask.maths.arrays import Values, assemble, inexact, take
from blockcur_dask.maths.preprocessing import Transform
from blockcur_dask.matrix.axes import (
    compact,
    length,
    spans_of,
    split,
)
from blockcur_dask.matrix.interfaces import Selection
from blockcur_dask.matrix.tiling import limited
from blockcur_dask.sizes import bytes_of_tiles, per_tile


@dataclass(frozen=True, eq=False, repr=False)
class Tiled:
    """Each node stands for a tile's values, or for a `Piece` that holds them."""

    nodes: list[list[Node]]
    row_edges: np.ndarray
    column_edges: np.ndarray
    dtype: np.dtype
    sparse: bool = False

    @classmethod
    def of(
        cls,
        make: Callable[[slice, slice], Node],
        row_edges: np.ndarray,
        column_edges: np.ndarray,
        dtype: np.dtype,
        sparse: bool = False,
    ) -> "Tiled":
        panels = spans_of(column_edges)
        nodes = [[make(band, panel) for panel in panels] for band in spans_of(row_edges)]
        return cls(nodes, row_edges, column_edges, dtype, sparse)

    @classmethod
    def single(cls, node: Node, shape: tuple[int, int], dtype: np.dtype) -> "Tiled":
        return cls([[node]], np.array([0, shape[0]]), np.array([0, shape[1]]), dtype)

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.row_edges[-1]), int(self.column_edges[-1])

    @property
    def flat(self) -> list[Node]:
        return [node for band in self.nodes for node in band]

    def tiles(self) -> list[tuple[slice, slice, Node]]:
        places = itertools.product(spans_of(self.row_edges), spans_of(self.column_edges))
        return [(*place, node) for place, node in zip(places, self.flat, strict=True)]

    @property
    def T(self) -> "Tiled":
        nodes = [
            [inline(_turned, node) for node in panel] for panel in zip(*self.nodes, strict=True)
        ]
        return replace(self, nodes=nodes, row_edges=self.column_edges, column_edges=self.row_edges)

    def select(
        self, rows: Selection | None = None, columns: Selection | None = None, meet: bool = False
    ) -> Node:
        """The values at these rows and columns, in the order given, made where they are used.

        Where they are a small part of several tiles, each tile is cut down in a task of its own,
        so that only the cuts meet. With `meet`, one process has room for all the tiles.
        """
        rows = slice(0, self.shape[0]) if rows is None else rows
        columns = slice(0, self.shape[1]) if columns is None else columns
        hits = list(
            itertools.product(split(self.row_edges, rows), split(self.column_edges, columns))
        )
        heights = np.diff(self.row_edges)
        widths = np.diff(self.column_edges)
        touched = sum(int(heights[i]) * int(widths[j]) for (i, *_), (j, *_) in hits)
        shape = (length(rows), length(columns))
        apart = not meet and len(hits) > 1 and touched > 2 * math.prod(shape)
        apart = apart and touched * self.dtype.itemsize > bytes_of_tiles()
        cuts = [
            task("cut", _cut, self.nodes[i][j], down, across, True)
            if apart
            else inline(_cut, self.nodes[i][j], down, across, False)
            for (i, _, down), (j, _, across) in hits
        ]
        places = tuple((down, across) for (_, down, _), (_, across, _) in hits)
        return inline(_joined, places, shape, self.dtype, cuts)

    def regrid(
        self,
        row_edges: np.ndarray,
        column_edges: np.ndarray,
        rows: np.ndarray | None = None,
        columns: np.ndarray | None = None,
    ) -> "Tiled":
        """The same values, or those at `rows` and `columns`, in other tiles."""

        def make(band: slice, panel: slice) -> Node:
            down = band if rows is None else compact(rows[band])
            return self.select(down, panel if columns is None else compact(columns[panel]))

        return Tiled.of(make, row_edges, column_edges, self.dtype, self.sparse)

    def bands(self, height: int) -> "Tiled":
        """Whole rows, at most `height` in a tile, cut along the present bands."""
        return self.regrid(limited(self.row_edges, height), self.column_edges[[0, -1]])

    def panels(self, width: int) -> "Tiled":
        return self.regrid(self.row_edges[[0, -1]], limited(self.column_edges, width))

    def transformed(self, transform: Transform, cut: int, dtype: np.dtype | None = None) -> "Tiled":
        """These values after a transform of the same shape, which is applied at each use.

        Sparse tiles become dense if they are centred, and are first cut smaller along axis `cut`.
        """
        if not transform:
            return self
        source = self
        sparse = self.sparse and transform.mean is None
        if self.sparse and not sparse:
            longest = per_tile(self.shape[1 - cut])
            source = self.panels(longest) if cut else self.bands(longest)

        def make(band: slice, panel: slice) -> Node:
            return inline(transform.at(band, panel), source.select(band, panel), dtype)

        edges = source.row_edges, source.column_edges
        return Tiled.of(make, *edges, dtype or inexact(self.dtype), sparse)

    def to_dask(self, name: str) -> da.Array:
        token = uuid.uuid4().hex
        name = f"{task_name(name)}-{token}"
        builder = GraphBuilder(fetch_futures=current_client() is None, own_keys=token)
        for i, band in enumerate(self.nodes):
            for j, node in enumerate(band):
                key = (name, i, j)
                builder.tasks[key] = Task(key, values_of, builder.reference(node))
        chunks = tuple(tuple(np.diff(e).tolist()) for e in (self.row_edges, self.column_edges))
        meta = np.empty((0, 0), self.dtype)
        meta = scipy.sparse.csr_array(meta) if self.sparse else meta
        return da.Array(builder.graph(), name, chunks, meta=meta)


def _turned(tile: Any) -> Values:
    turned = values_of(tile).T
    return turned if isinstance(turned, np.ndarray) else turned.tocsr()


def _cut(tile: Any, rows: Selection, columns: Selection, own: bool) -> Values:
    part = take(values_of(tile), rows, columns)
    return part.copy() if own and getattr(part, "base", None) is not None else part


def _joined(
    places: tuple[Any, ...], shape: tuple[int, int], dtype: np.dtype, cuts: list[Values]
) -> Values:
    return assemble(((*at, cut) for at, cut in zip(places, cuts, strict=True)), shape, dtype)
