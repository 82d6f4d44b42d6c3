"""Lazy calls, and the Dask task graph that a set of them makes.

Every key is new, so a cluster never answers from an earlier run on a store since overwritten.
"""

import itertools
import math
import os
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import dask.array as da
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef
from dask.tokenize import normalize_token

from blockcur_dask.errors import InputError
from blockcur_dask.execution.clients import Fetch, on_current_cluster, require_running, same
from blockcur_dask.execution.spill import Spilled
from blockcur_dask.matrix.piece import Piece, Request
from blockcur_dask.sizes import SIZES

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
