"""A large buffer is used again only when nothing can see its bytes."""

import numpy as np

from blockcur_dask.storage.buffers import large_buffer, reusing_buffers


def address(array):
    return array.__array_interface__["data"][0]


def test_a_buffer_returns_once_its_last_view_is_gone():
    with reusing_buffers(2):
        buffer = large_buffer(1000)
        first = address(buffer)
        views = [np.frombuffer(buffer.data[:800], "f4").reshape(20, 10).T[1:], buffer[10:]]
        del buffer
        while views:
            assert address(large_buffer(1000)) != first
            views.pop(0)
        again = [large_buffer(1000), large_buffer(990)]
        assert first in map(address, again)
        assert [len(each) for each in again] == [1000, 990]


def test_buffers_begin_on_a_cache_line():
    sizes = [1000, 300_001, 5 << 20]
    buffers = [large_buffer(size) for size in sizes]
    with reusing_buffers(2):
        buffers += [large_buffer(size) for size in sizes]
    assert [address(each) % 64 for each in buffers] == [0] * 6
    assert [len(each) for each in buffers] == 2 * sizes
