"""Lazy calls, matrices of them, and the Dask task graph that they make."""

import itertools
import math
import os
import shutil
import tempfile
import uuid
import weakref
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from operator import itemgetter
from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.sparse
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef
from dask.tokenize import normalize_token
from dask.utils import format_bytes

from blockcur_dask.errors import InputError, StorageError
from blockcur_dask.execution.clients import Fetch, on_current_cluster, require_running, same
from blockcur_dask.execution.dask_internals import current_client
from blockcur_dask.maths.arrays import Values, assemble, inexact, take
from blockcur_dask.maths.preprocessing import Transform
from blockcur_dask.matrix.axes import compact, length, spans_of, split
from blockcur_dask.matrix.blocked_matrix import limited
from blockcur_dask.matrix.interfaces import Selection
from blockcur_dask.matrix.reading import Piece, Request
from blockcur_dask.sizes import SIZES, bytes_of_tiles, per_tile
from blockcur_dask.storage.guard import free_bytes
from blockcur_dask.storage.place import Place

# Holding C and R on disk when they outgrow memory and there is no cluster to spill them.


class SpillFolder:
    """A temporary folder that lasts as long as anything spilled to it, with room for `nbytes`."""

    def __init__(self, nbytes: float) -> None:
        parent = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
        try:
            os.makedirs(parent, exist_ok=True)
            free = free_bytes(Place.of(parent))
            if free is not None and nbytes > free:
                raise OSError(
                    f"they need {format_bytes(int(nbytes))}, and {format_bytes(free)} is free"
                )
            self.path = os.path.abspath(tempfile.mkdtemp(prefix="blockcur-", dir=parent))
        except OSError as error:
            raise _no_room(parent, error) from error
        weakref.finalize(self, _remove, self.path, os.getpid())

    def spill(self, piece: Piece) -> Piece:
        """Write a piece's values to a file, and return a piece that refers to it."""
        sparse = scipy.sparse.issparse(piece.values)
        path = os.path.join(self.path, uuid.uuid4().hex + (".npz" if sparse else ".npy"))
        try:
            if sparse:
                scipy.sparse.save_npz(path, piece.values, compressed=False)
            else:
                np.save(path, piece.values, allow_pickle=False)
        except OSError as error:
            raise _no_room(self.path, error) from error
        return Piece(Spilled(self, path), piece.stats)


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:  # A forked child that ends must leave its parent's files.
        shutil.rmtree(folder, ignore_errors=True)


def _no_room(folder: str, error: OSError) -> StorageError:
    return StorageError(
        f"C and R do not fit in memory and could not be kept in {folder} ({error}). "
        "Sample fewer rows or blocks, free some space, or set Dask's temporary-directory to a "
        "larger disk."
    )


@dataclass(frozen=True)
class Spilled:
    """An array on disk. It keeps its folder alive."""

    folder: SpillFolder
    path: str

    def load(self) -> Values:
        try:
            if self.path.endswith(".npz"):
                return scipy.sparse.csr_array(scipy.sparse.load_npz(self.path))
            return np.asarray(np.load(self.path, allow_pickle=False))
        except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise StorageError(
                f"Part of C or R was kept in {self.path}, which is gone or damaged ({error}). "
                "Decompose again, and save a result that must outlast temporary files."
            ) from error

    def __reduce__(self) -> tuple[Any, ...]:
        # The file goes with this process, and another machine never sees it.
        return itemgetter(0), ((self.load(),),)


# Lazy calls, and the Dask task graph that a set of them makes.
#
# Every key is new, so a cluster never answers from an earlier run on a store since overwritten.


_FAN = 4
"""How many nodes one task of a reduction combines."""
_numbers = itertools.count()
_tokens: dict[int, str] = defaultdict(lambda: uuid.uuid4().hex)


@dataclass(eq=False, repr=False)
class Node:
    """A call to make later; arguments that are nodes, or lists of nodes, stand for their values.

    Without a key it runs inside each task that uses it. Once held it has a `value`, or a `future`
    on a cluster, and no call.
    """

    key: Any
    call: Callable[..., Any] | None = None
    args: tuple[Any, ...] = ()
    value: Any = None
    future: Any = None
    array: Any = None
    """The Dask array that `key` belongs to, if it is not one of our tasks."""
    portable: bool = True
    """False if `call` reads this process's memory, and so must not run in another."""

    def hold(self, value: Any = None, future: Any = None) -> None:
        """Replace the call by its result, so that later graphs do not repeat it."""
        self.call = None
        self.args = ()
        self.value = value
        self.future = future

    def become_constant(self, value: Any) -> None:
        """Hold the result here, under a new key: a scheduler may still know the old as a task."""
        self.hold(value)
        self.key = _key("input")


def task_name(name: str) -> str:
    """The dashboard groups tasks by the words before their token, and shows only the first few."""
    return f"{name}-blockcur"


def unique_name(name: str) -> str:
    return f"{task_name(name)}-{uuid.uuid4().hex}"


def _key(name: str) -> tuple[str, int]:
    return f"{task_name(name)}-{_tokens[os.getpid()]}", next(_numbers)


def task(name: str, call: Callable[..., Any], *args: Any) -> Node:
    """A call that is a task of its own; the dashboard shows it under `name`."""
    return Node(_key(name), call, args)


def inline(call: Callable[..., Any], *args: Any) -> Node:
    """A call that is repeated inside each task that uses it."""
    return Node(None, call, args)


def constant(value: Any) -> Node:
    """A value that many tasks share, sent once."""
    return Node(_key("input"), value=value)


def read(request: Request, name: str | None = None) -> Node:
    """A node for the `Piece` that a request reads; unnamed, it is read where it is used."""
    if not request.inputs:
        return Node(name and _key(name), request.call, portable=request.portable)
    # Chunks of a Dask array are cut down before they meet: small ones several to a task.
    array = request.array
    cuts = [inline(cut, Node(key, array=array)) for key, cut in request.inputs]
    step = max(1, SIZES.smallest_tile_bytes // max(1, math.prod(array.chunksize) * array.itemsize))
    batches = [task("cut", same, cuts[at : at + step]) for at in range(0, len(cuts), step)]
    return Node(name and _key(name), partial(_with_cuts, request.call), tuple(batches))


def _with_cuts(call: Callable[..., Piece], *batches: list[Any]) -> Piece:
    return call(*itertools.chain.from_iterable(batches))


def values_of(held: Any) -> Any:
    """What a node stands for, without its stats and back from disk."""
    held = held.values if isinstance(held, Piece) else held
    return held.load() if isinstance(held, Spilled) else held


def values(node: Node) -> Node:
    """The array that a node stands for; see `values_of`."""
    return inline(values_of, node)


def _down_to(
    most: int, name: str, combine: Callable[[list[Any]], Any], nodes: list[Node]
) -> list[Node]:
    while len(nodes) > most:
        groups = [nodes[i : i + _FAN] for i in range(0, len(nodes), _FAN)]
        nodes = [task(name, combine, group) if len(group) > 1 else group[0] for group in groups]
    return nodes


def reduced(name: str, combine: Callable[[list[Any]], Any], nodes: list[Node]) -> Node:
    """A tree that combines nodes a few at a time."""
    return _down_to(1, name, combine, nodes)[0]


def total(parts: list[Any]) -> Any:
    return sum(parts[1:], parts[0])


def summed(nodes: list[Node], add: Callable[[list[Any]], Any] = total) -> Node:
    """Their sum, whose last step runs in the one task that uses it."""
    return inline(add, _down_to(_FAN, "sum", add, nodes))


def held_by_futures(args: Sequence[Any]) -> Iterator[Node]:
    """The nodes among `args`, or behind them, whose values are on a cluster."""
    for arg in args:
        if isinstance(arg, Node) and arg.future is not None:
            yield arg
        elif isinstance(arg, Node | list):
            yield from held_by_futures(arg.args if isinstance(arg, Node) else arg)


def keyed(name: str, node: Node) -> Node:
    """The node itself if it is a task, else a task that gives its value."""
    return node if node.key is not None else task(name, same, node)


def refuse_query_planning() -> None:
    """Dask's expression arrays cannot be made from a graph, as every lazy result of ours is."""
    if da.array_expr_enabled():
        raise InputError(
            "blockcur_dask does not work with Dask's array query planning. Set Dask's "
            "'array.query-planning' to False (DASK_ARRAY__QUERY_PLANNING=False) and restart Python."
        )


class UniqueGraph(dict[Any, Any]):
    """A graph named at random: a client names a plain dict by hashing every argument in it."""


normalize_token.register(UniqueGraph, lambda graph: uuid.uuid4().hex)


class _FetchingGraph(dict[Any, Any]):
    """A graph with tasks that fetch futures, which become plain dependencies when it is pickled.

    Nobody knows yet where a lazy array will be computed. A local scheduler takes the graph as it
    is; `client.compute` pickles it, and its cluster then uses the values where they lie.
    """

    futures: dict[Any, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        direct = {key: Task(key, same, future) for key, future in self.futures.items()}
        return dict, ({**self, **direct},)


@dataclass
class GraphBuilder:
    """Collects the tasks behind some nodes.

    With `for_cluster`, data in this process's memory is cut down here and sent with the graph.
    With `fetch_futures`, tasks fetch held futures, for a local scheduler.
    `own_keys` is a token that ends every key. Dask fuses an array's tasks as it likes, and a
    scheduler must not meet one key with two definitions.
    """

    for_cluster: bool = False
    fetch_futures: bool = False
    own_keys: str | None = None
    tasks: dict[Any, Any] = field(default_factory=dict)
    _foreign: dict[int, tuple[Any, set[Any]]] = field(default_factory=dict)
    _fetches: dict[Any, Any] = field(default_factory=dict)
    _is_current: Callable[[Any], bool] = field(default_factory=lambda: cache(on_current_cluster))

    def __post_init__(self) -> None:
        refuse_query_planning()

    def reference(self, arg: Any) -> Any:
        """What stands for `arg` in a task."""
        if isinstance(arg, list) and any(isinstance(item, Node) for item in arg):
            return List(*map(self.reference, arg))
        if not isinstance(arg, Node):
            return arg
        if arg.future is not None:
            return self._held(arg.future)
        if arg.key is None:
            return self._spec(None, arg)
        if arg.array is not None:
            self._foreign.setdefault(id(arg.array), (arg.array, set()))[1].add(arg.key)
            return TaskRef(arg.key)
        key = arg.key
        if self.own_keys is not None:
            key = (f"{key[0].rpartition('-')[0]}-{self.own_keys}", key[1])
        if key not in self.tasks:
            self.tasks[key] = self._spec(key, arg)
        return TaskRef(key)

    def _held(self, future: Any) -> Any:
        require_running(future.client)
        if self.fetch_futures:
            key = _key("fetch")
            self.tasks[key] = Task(key, Fetch(future))
            self._fetches[key] = future
            return TaskRef(key)
        if self.for_cluster or self._is_current(future.client):
            return future
        return Task(None, Fetch(future))

    def _spec(self, key: Any, node: Node) -> Any:
        if node.call is None:
            return DataNode(key, node.value)
        if self.for_cluster and not node.portable:
            return DataNode(key, _here(node))
        return Task(key, node.call, *map(self.reference, node.args))

    def graph(self, nodes: Sequence[Node] = ()) -> dict[Any, Any]:
        """The tasks collected so far and those behind `nodes`, as a flat graph."""
        graph: dict[Any, Any] = {}
        for part in self._parts(nodes):
            graph.update(part)
        if self._fetches:
            graph = _FetchingGraph(graph)
            graph.futures = self._fetches
        return graph

    def cluster_graph(self, nodes: Sequence[Node]) -> UniqueGraph | HighLevelGraph:
        """The graph for `client.get`; in layers if a source has annotations, such as retries."""
        *sources, ours = self._parts(nodes)
        if not any(map(_annotated, sources)):
            return UniqueGraph(item for part in (*sources, ours) for item in part.items())
        return HighLevelGraph.merge(*sources, ours)

    def _parts(self, nodes: Sequence[Node]) -> list[Any]:
        """The graph of each source array, culled to the chunks that are used, and then ours."""
        for node in nodes:
            self.reference(node)
        parts = []
        for array, keys in self._foreign.values():
            graph = array.__dask_graph__()
            if self.for_cluster and _annotated(graph):
                parts.append(graph.cull(keys))  # Fusing tasks would drop their annotations.
            else:
                parts.append(array.__dask_optimize__(graph, list(keys)))
        return [*parts, self.tasks]


def _annotated(graph: Any) -> bool:
    layers = graph.layers.values() if isinstance(graph, HighLevelGraph) else ()
    return any(layer.annotations for layer in layers)


def _here(node: Node) -> Any:
    assert node.call is not None
    return node.call(*node.args)


# A matrix as a grid of nodes, small enough each for one task.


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


def blockwise(
    name: str,
    call: Callable[..., np.ndarray],
    indices: str,
    operands: Sequence[tuple[object, str | None]],
    dtype: np.dtype,
    **options: object,
) -> da.Array:
    """`da.blockwise` on operands whose chunks agree, under a name that hashes none of them."""
    return da.blockwise(
        call,
        indices,
        *(each for operand in operands for each in operand),
        concatenate=True,
        align_arrays=False,
        name=unique_name(name),
        meta=np.empty((0,) * len(indices), dtype),
        **options,
    )
