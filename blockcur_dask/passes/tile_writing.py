"""Workers write tiles to a large array; each stored chunk has exactly one writer."""

import math

import numpy as np

from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.graph import Node, task
from blockcur_dask.execution.tiled import Tiled
from blockcur_dask.formats.commit import Writing
from blockcur_dask.formats.records import LargeArray
from blockcur_dask.maths.arrays import Values
from blockcur_dask.matrix.axes import compact, regular_edges, spans_of
from blockcur_dask.sizes import SIZES
from blockcur_dask.store.place import Place


class Destination:
    """A store that is being written, as a task sees it."""

    def __init__(self, store: Writing, folder: str = "") -> None:
        self.claim, self.start = store.claim, store.start + (f"{folder}/" if folder else "")

    def write(self, array: LargeArray, rows: slice, columns: slice, values: Values) -> None:
        for batch in array.encoded(rows, columns, values):
            self.claim.put({self.start + key: data for key, data in batch.items()})


def writer_for(place: Place, engine: Engine) -> Engine:
    """Other processes cannot write to this one's memory, so for such a store its threads do."""
    return engine if place.portable else Engine(None, engine.progress, in_process=True)


def write_nodes(
    tiled: Tiled, array: LargeArray, destination: Destination, rows: np.ndarray | None = None
) -> list[Node]:
    """Tasks that write `tiled`, or its `rows` in that order."""
    (m, n), (height, width) = tiled.shape, array.tile
    entries = SIZES.tile_bytes // array.dtype.itemsize
    # Shuffled rows come from every band, so a region then takes them all.
    height = m if rows is not None else height
    width *= max(1, min(entries // (height * width), math.ceil(n / width)))
    if rows is None:
        height *= max(1, entries // (height * width))
    return [
        task(
            "write",
            destination.write,
            array,
            band,
            panel,
            tiled.select(band if rows is None else compact(rows[band]), panel),
        )
        for panel in spans_of(regular_edges(n, width))
        for band in spans_of(regular_edges(m, height))
    ]
