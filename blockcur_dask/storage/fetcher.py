"""Every request that this process makes of a store: how many at once, and when to try again.

Requests run on Zarr's event loop. One `_Gate` for each loop bounds them, whichever thread or task
they come from; a forked child has a new loop, and so a new gate.
"""

import asyncio
import contextlib
import errno
import functools
import itertools
import logging
import math
import random
import re
import time
import zipfile
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import dask
from dask.utils import parse_bytes, parse_timedelta

from blockcur_dask.errors import InputError
from blockcur_dask.storage.zarr_internals import on_zarr_loop

RETRY_PAUSES = (0.1, 0.5, 2.0, 4.0)
"""Seconds before each new attempt; the last is repeated until the deadline."""
NOTICE_SECONDS = 10
SLOWEST_BYTES_A_SECOND = 250_000
NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_LASTING = (
    FileNotFoundError,
    IsADirectoryError,
    PermissionError,
    ValueError,
    TypeError,
    ImportError,
    NotImplementedError,
    MemoryError,
    zipfile.BadZipFile,
)
_MISCONFIGURED = re.compile("Credential|Profile|Config|Region|Token|SSO|Invalid|Certificate")
"""In the names of the errors that botocore and aiohttp raise for this machine's own settings."""
_SETTINGS: dict[str, tuple[Callable[[Any], Any], Any, str]] = {
    "requests": (int, 128, "a count such as 64"),
    "bytes-in-flight": (parse_bytes, "256MiB", "a size such as 100MB"),
    "timeout": (parse_timedelta, "15s", "a time such as 30s"),
    "deadline": (parse_timedelta, "40s", "a time such as 5m"),
}
_log = logging.getLogger("blockcur_dask")
_admitted = ContextVar("admitted", default=False)


def configured() -> dict[str, Any]:
    """The settings under `blockcur.storage` that this process's Dask config gives."""
    found = {name: dask.config.get(f"blockcur.storage.{name}", None) for name in _SETTINGS}
    return {name: value for name, value in found.items() if value is not None}


@dataclass(frozen=True)
class Limits:
    requests: int
    nbytes: int
    timeout: float
    """Seconds of silence after which an attempt is given up."""
    deadline: float
    """Seconds of failure after which no new attempt is made."""

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Limits":
        values = []
        for name, (parse, default, example) in _SETTINGS.items():
            given = settings.get(name, default)
            value = 0
            with contextlib.suppress(ValueError, TypeError, LookupError, AttributeError):
                value = parse(given)
            if not 0 < value < math.inf:
                raise InputError(f"blockcur.storage.{name} is {given!r}; write {example}.")
            values.append(value)
        requests, nbytes, timeout, deadline = values
        return cls(requests, nbytes, min(timeout, deadline), deadline)


@dataclass(frozen=True)
class Call:
    """One request, which moves about `nbytes`."""

    run: Callable[[], Awaitable[Any]]
    nbytes: int = 0


class GaveUp(Exception):
    """A request failed until its deadline, for a reason that might have passed."""


class _Gate:
    """Admits requests in their order of arrival. One larger than the bound goes alone."""

    def __init__(self) -> None:
        self.requests = 0
        self.nbytes = 0
        self.last_notice = -math.inf
        self._turn = asyncio.Lock()
        self._freed = asyncio.Event()

    @contextlib.asynccontextmanager
    async def admitting(self, nbytes: int, limits: Limits) -> AsyncIterator[None]:
        async with self._turn:
            while self.requests and (
                self.requests >= limits.requests or self.nbytes + nbytes > limits.nbytes
            ):
                self._freed.clear()
                await self._freed.wait()
            self.requests = self.requests + 1
            self.nbytes = self.nbytes + nbytes
        token = _admitted.set(True)
        try:
            yield
        finally:
            self.requests = self.requests - 1
            self.nbytes = self.nbytes - nbytes
            self._freed.set()
            _admitted.reset(token)


@functools.cache
def _gate(loop: asyncio.AbstractEventLoop) -> _Gate:
    return _Gate()


def fetch_all(calls: Sequence[Call], limits: Limits, where: object) -> list[Any]:
    """The result of every call, made concurrently. One lasting fault stops them all."""

    running: list[asyncio.Future[Any]] = []

    async def together() -> list[Any]:
        running.extend(asyncio.ensure_future(fetch(call, limits, where)) for call in calls)
        return await asyncio.gather(*running)

    async def cancel() -> None:
        for request in running:
            request.cancel()

    try:
        return on_zarr_loop(together()) if calls else []
    except BaseException:  # After Ctrl-C too, or a retried write could land on a later run's.
        on_zarr_loop(cancel())
        raise


async def fetch(call: Call, limits: Limits, where: object) -> Any:
    """The result of one call to the store at `where`, tried again after a fault that may pass."""
    if _admitted.get():  # A store that reads through us must not wait for its own turn.
        return await call.run()
    gate = _gate(asyncio.get_running_loop())
    since = math.inf
    async with gate.admitting(call.nbytes, limits):
        for attempt in itertools.count():
            began = time.monotonic()
            try:
                return await call.run()
            except Exception as error:
                outage = _outage(error, limits)
                now = time.monotonic()
                if not (outage or (attempt < 3 and _may_pass(error))):
                    raise
                # The time that a long transfer took before it broke was no failure.
                since = min(since, max(began, now - limits.timeout))
                pause = RETRY_PAUSES[min(attempt, len(RETRY_PAUSES) - 1)] * random.uniform(0.5, 1)
                cause = outage or type(error).__name__
                if now + pause - since >= limits.deadline:
                    tried = f"{attempt + 1} attempt{'s' * bool(attempt)} in {now - since:.0f} s"
                    raise GaveUp(f"{cause}; gave up after {tried}") from None
            if now - gate.last_notice >= NOTICE_SECONDS:
                gate.last_notice = now
                left = limits.deadline - (now - since)
                more = f" for up to {left:.0f} s" if outage else ""
                _log.warning("blockcur: %s: %s. Retrying%s.", where, cause, more)
            await asyncio.sleep(pause)


async def unless_stalled(request: Callable[[], Awaitable[Any]], limits: Limits) -> Any:
    """Time out a request whose progress cannot be seen, allowing for the bytes on a slow link."""
    await asyncio.sleep(0)  # The rest of its batch is admitted first.
    flying = _gate(asyncio.get_running_loop()).nbytes
    async with asyncio.timeout(limits.timeout + flying / SLOWEST_BYTES_A_SECOND):
        return await request()


def status_of(error: BaseException) -> int | None:
    """The HTTP status behind an error of aiohttp, s3fs, gcsfs or Azure."""
    for each in (error, error.__cause__):
        if isinstance(response := getattr(each, "response", None), dict):
            return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        for name in ("status", "status_code", "code"):
            if isinstance(status := getattr(each, name, None), int):
                return status if 300 <= status < 600 else None
    return None


def is_refusal(error: BaseException) -> bool:
    return isinstance(error, PermissionError) or status_of(error) in (401, 403)


def _outage(error: Exception, limits: Limits) -> str | None:
    """What went wrong, if it is worth waiting out. The words hold nothing from the request."""
    status = status_of(error)
    if status in (408, 429, 500, 502, 503, 504):
        busy = "overloaded or down" if status in (429, 503) else "failing"
        return f"the server answers {status}, so it is {busy}"
    kinds = " ".join(kind.__name__ for kind in type(error).__mro__)
    if "Timeout" in kinds or "RequestTimeout" in str(error):
        return f"the server timed out, with no answer for {limits.timeout:g} s"
    broken = ("Reset", "Disconnected", "ConnectionClosed", "Payload", "Incomplete", "Streaming")
    return "the connection broke" if any(word in kinds for word in broken) else None


def _may_pass(error: Exception) -> bool:
    """Whether a fault of unknown kind, or an address that takes no connection, gets a few tries."""
    if (status := status_of(error)) is not None:
        return status >= 500
    lasting = getattr(error, "errno", None) in (*NO_SPACE, errno.EROFS, errno.EINVAL)
    misconfigured = _MISCONFIGURED.search(type(error).__name__)
    return not (isinstance(error, _LASTING) or lasting or misconfigured)
