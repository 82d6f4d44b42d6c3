"""A head start for the next stage's reads, on the threads that a one-task stage leaves idle."""

from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from blockcur_dask.execution.graph import GraphBuilder, Node


class HeadStart:
    def __init__(self, threads: int) -> None:
        self._pool = ThreadPoolExecutor(threads, "blockcur-ahead")
        self._futures: dict[Node, Future[Any]] = {}

    def start(self, nodes: Iterable[Node]) -> None:
        """Queue tasks that depend on no other."""
        for node in nodes:
            self._futures[node] = self._pool.submit(GraphBuilder().graph([node])[node.key])

    def hand_over(self) -> list[Node]:
        """The nodes that have begun, which now only wait for their value or error.

        The others are as they were, for a graph to run.
        """
        self._pool.shutdown(wait=False, cancel_futures=True)
        begun = [node for node, future in self._futures.items() if not future.cancelled()]
        for node in begun:
            node.call, node.args = self._futures[node].result, ()
        self._futures.clear()
        return begun
