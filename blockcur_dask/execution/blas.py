"""One BLAS thread for each Dask thread, so that the two pools do not fight over the cores.

The limit must also cover the small products between stages: after any threaded call, OpenBLAS's
threads spin for a tenth of a second, on the cores that the next stage needs.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import OpenBLASController, ThreadpoolController

_lock = threading.Lock()
_users: set[int] = set()
"""The threads that want the limit. It is process-wide, so the last of them lifts it."""
_restore = contextlib.ExitStack()
_controller = functools.cache(ThreadpoolController)


def _want(limit: bool) -> bool:
    """Returns what this thread wanted before."""
    thread = threading.get_ident()
    with _lock:
        before = thread in _users
        if limit and not _users:
            limiter = _controller().limit(limits=1, user_api="blas")
            _restore.callback(limiter.restore_original_limits)
        (_users.add if limit else _users.discard)(thread)
        if not _users:
            _restore.close()
        # From threadpoolctl 3.8, no other thread could otherwise lift what this one has set.
        getattr(OpenBLASController, "clear_controlling_thread", lambda: None)()
    return before


@contextlib.contextmanager
def single_threaded(limit: bool = True) -> Iterator[None]:
    """With `limit` false, this thread gives up an enclosing limit for a while."""
    before = _want(limit)
    try:
        yield
    finally:
        _want(before)
