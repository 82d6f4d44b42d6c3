"""Large buffers for reading and decoding, which a task, or a local graph's tasks, use again.

The C allocator hands a freed buffer of this size back to the system, and filling fresh pages can
cost as much as decoding into them.
"""

import contextlib
import weakref
from collections import deque
from collections.abc import Iterator
from contextvars import ContextVar

import numpy as np

LARGE_BYTES = 256 << 10
"""From about this size the allocator no longer keeps what was freed."""
_CACHE_LINE = 64
_SLACK = 1.125
"""Compressed chunks differ in size, so a buffer gets this much room. Unused pages cost nothing."""

_spare: ContextVar[deque[np.ndarray] | None] = ContextVar("spare buffers", default=None)


@contextlib.contextmanager
def reusing_buffers(most: int) -> Iterator[None]:
    """Keep up to so many freed buffers, for this context and copies of it, until it ends."""
    spare: deque[np.ndarray] = deque(maxlen=most)
    token = _spare.set(spare)
    try:
        yield
    finally:
        _spare.reset(token)
        spare.clear()


def large_buffer(size: int) -> np.ndarray:
    """`size` bytes of no particular value. They are used again once no view of them is left."""
    spare = _spare.get()
    if spare is None:
        return _aligned(size)
    memory = _taken(spare, size)
    # Through a memoryview, so that NumPy makes this array the base of every view of it.
    buffer = np.frombuffer(memory.data, np.uint8, size)
    weakref.finalize(buffer, _give_back, weakref.ref(spare), memory).atexit = False
    return buffer


def _taken(spare: deque[np.ndarray], size: int) -> np.ndarray:
    with contextlib.suppress(IndexError):  # Another thread may take the last one.
        for _ in range(len(spare)):
            memory = spare.popleft()
            if size <= len(memory) <= size * _SLACK**2:
                return memory
            spare.append(memory)
    return _aligned(int(size * _SLACK))


def _aligned(size: int) -> np.ndarray:
    """Bytes that begin on a cache line.

    NumPy's begin 16 bytes into a page, and there some processors read a file five times slower.
    """
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size]


def _give_back(spare: weakref.ref[deque[np.ndarray]], memory: np.ndarray) -> None:
    if (buffers := spare()) is not None:
        buffers.append(memory)
