"""Lazy calls, and the Dask task graph that a set of them makes.

Every key is new, so a cluster never answers from an earlier run on a store since overwritten.
"""

import itertools
import os
import uuid
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from dask.task_spec import DataNode, List, Task, TaskRef
from dask.tokenize import normalize_token

from blockcur_dask.errors import ClusterError
from blockcur_dask.execution.spill import Spilled
from blockcur_dask.store.piece import Piece, Request

_FAN = 4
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

    def hold(self, value: Any = None, future: Any = None) -> None:
        self.call, self.args, self.value, self.future = None, (), value, future


def task_name(name: str) -> str:
    """The dashboard groups tasks by the words before their token, and shows only the first few."""
    return f"{name}-blockcur"


def _key(name: str) -> Hashable:
    return f"{task_name(name)}-{_tokens[os.getpid()]}", next(_numbers)


def task(name: str, call: Callable[..., Any], *args: Any) -> Node:
    return Node(_key(name), call, args)


def inline(call: Callable[..., Any], *args: Any) -> Node:
    return Node(None, call, args)


def constant(value: Any) -> Node:
    """A value that many tasks share, sent once."""
    return Node(_key("input"), value=value)


def read(request: Request, name: str | None = None) -> Node:
    """A node for the `Piece` that a request reads; unnamed, it is read where it is used."""
    cuts = tuple(task("cut", cut, Node(key, array=request.array)) for key, cut in request.inputs)
    return Node(name and _key(name), request.call, cuts, portable=request.portable)


def values_of(held: Any) -> Any:
    """What a node stands for, without its stats and back from disk."""
    held = held.values if isinstance(held, Piece) else held
    return held.load() if isinstance(held, Spilled) else held


def values(node: Node) -> Node:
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


def summed(nodes: list[Node]) -> Node:
    """Their sum, whose last step runs in the one task that uses it."""
    return inline(total, _down_to(_FAN, "sum", total, nodes))


def total(parts: list[Any]) -> Any:
    return sum(parts[1:], parts[0])


def held_by_futures(args: Sequence[Any]) -> Iterator[Node]:
    """The nodes among `args`, or behind them, whose values are on a cluster."""
    for arg in args:
        if isinstance(arg, Node) and arg.future is not None:
            yield arg
        elif isinstance(arg, Node | list):
            yield from held_by_futures(arg.args if isinstance(arg, Node) else arg)


def keyed(name: str, node: Node) -> Node:
    return node if node.key is not None else task(name, _same, node)


def _same(value: Any) -> Any:
    return value


class UniqueGraph(dict[Any, Any]):
    """A graph named at random: a client names a plain dict by hashing every argument in it."""


normalize_token.register(UniqueGraph, lambda graph: uuid.uuid4().hex)


@dataclass
class GraphBuilder:
    """Collects the tasks behind some nodes.

    With `for_cluster`, data in this process's memory is cut down here and sent with the graph.
    With `fetch_futures`, held futures are fetched by the tasks, for a scheduler that does not
    know them. With `own_keys`, that ends every key: Dask fuses an array's tasks as it likes, and
    a scheduler must not meet one key with two definitions.
    """

    for_cluster: bool = False
    fetch_futures: bool = False
    own_keys: str | None = None
    tasks: dict[Any, Any] = field(default_factory=dict)
    _foreign: dict[int, tuple[Any, set[Any]]] = field(default_factory=dict)

    def reference(self, arg: Any) -> Any:
        """What stands for `arg` in a task."""
        if isinstance(arg, list) and any(isinstance(item, Node) for item in arg):
            return List(*map(self.reference, arg))
        if not isinstance(arg, Node):
            return arg
        if arg.future is not None:
            if arg.future.client.status != "running":
                raise ClusterError(
                    "This result is held on a cluster whose client has closed. Save it before "
                    "closing the client, and open it with bc.load."
                )
            return Task(None, partial(_result, arg.future)) if self.fetch_futures else arg.future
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

    def _spec(self, key: Any, node: Node) -> Any:
        if node.call is None:
            return DataNode(key, node.value)
        if self.for_cluster and not node.portable:
            return DataNode(key, _here(node))
        return Task(key, node.call, *map(self.reference, node.args))

    def graph(self, nodes: Sequence[Node] = ()) -> dict[Any, Any]:
        for node in nodes:
            self.reference(node)
        graph: dict[Any, Any] = {}
        for array, keys in self._foreign.values():
            # Culled to the chunks that are used, so the rest are never computed.
            graph.update(array.__dask_optimize__(array.__dask_graph__(), list(keys)))
        return {**graph, **self.tasks}


def _here(node: Node) -> Any:
    assert node.call is not None
    return node.call(*node.args)


def _result(future: Any) -> Any:
    return future.result()
