"""Making requests a few at a time, and again after a fault that may pass."""

import asyncio
import errno
import zipfile
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from zarr.core.sync import sync

T = TypeVar("T")

CONCURRENT_REQUESTS = 16
RETRY_PAUSES = (0.1, 0.5, 2.0)
NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_LASTING = (
    FileNotFoundError,
    PermissionError,
    ValueError,
    TypeError,
    NotImplementedError,
    MemoryError,
    zipfile.BadZipFile,
)


async def retried(call: Callable[[], Awaitable[T]]) -> T:
    for pause in RETRY_PAUSES:
        try:
            return await call()
        except Exception as error:
            if not _may_pass(error):
                raise
        await asyncio.sleep(pause)
    return await call()


def each(calls: Sequence[Callable[[], Awaitable[T]]]) -> list[T]:
    """The result of every call, made on Zarr's event loop. One lasting fault stops them all."""

    async def in_turn(call: Callable[[], Awaitable[T]], slots: asyncio.Semaphore) -> T:
        async with slots:
            return await retried(call)

    async def together() -> list[T]:
        slots = asyncio.Semaphore(CONCURRENT_REQUESTS)
        running = [asyncio.ensure_future(in_turn(call, slots)) for call in calls]
        try:
            return await asyncio.gather(*running)
        finally:
            for request in running:
                request.cancel()

    return sync(together())


def _may_pass(error: Exception) -> bool:
    status = getattr(error, "status", None)
    if isinstance(status, int):
        return status >= 500 or status in (408, 429)
    # botocore has already tried an endpoint that does not answer several times.
    refused = "Credential" in type(error).__name__ or "Endpoint" in type(error).__name__
    lasting = getattr(error, "errno", None) in (*NO_SPACE, errno.EROFS, errno.EINVAL)
    return not (isinstance(error, _LASTING) or refused or lasting)
