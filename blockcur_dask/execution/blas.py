"""One BLAS thread for each Dask thread, so that the two pools do not fight over the cores.

The limit must also cover the small products between stages: after any threaded call, OpenBLAS's
threads spin for a tenth of a second, on the cores that the next stage needs.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator

from threadpoolctl import OpenBLASController, ThreadpoolController

_lock = threading.Lock()
_users: set[int] = set()
"""The threads that want the limit. It is process-wide, so the last of them lifts it."""
_restore = contextlib.ExitStack()
_controller = functools.cache(ThreadpoolController)


def _want(limit: bool) -> bool:
    """Record whether this thread wants the limit, and return what it wanted before."""
    thread = threading.get_ident()
    with _lock:
        before = thread in _users
        if limit and not _users:
            _restore.close()  # A forked child may have inherited the limit.
            limiter = _controller().limit(limits=1, user_api="blas")
            _restore.callback(limiter.restore_original_limits)
        (_users.add if limit else _users.discard)(thread)
        if not _users:
            _restore.close()
        # From threadpoolctl 3.8, no other thread could otherwise lift what this one has set.
        getattr(OpenBLASController, "clear_controlling_thread", lambda: None)()
    return before


def _after_fork() -> None:
    """Only the forking thread lives on in a child. The others' claims on the limit end."""
    _users.intersection_update({threading.get_ident()})
    _lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_after_fork
    )


@contextlib.contextmanager
def single_threaded(limit: bool = True) -> Iterator[None]:
    """Hold BLAS to one thread; with `limit` false, give up an enclosing limit for a while."""
    before = _want(limit)
    try:
        yield
    finally:
        _want(before)
