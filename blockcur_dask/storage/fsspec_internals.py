"""Requests through fsspec, s3fs and aiohttp, and all that we use of their private API.

Their public calls spend extra round trips (s3fs asks an object's size before it reads or copies
it), and retry for minutes in silence. tests/storage/test_internals.py says when the API changes.
"""

import atexit
import contextlib
import json
import os
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any

from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper

from blockcur_dask.storage.fetcher import Limits, status_of
from blockcur_dask.storage.folder import ByteRange
from blockcur_dask.storage.zarr_internals import on_zarr_loop

Listing = dict[str, tuple[int, str]]
"""Each file's size, and a mark of its last change."""

KEYS_A_LISTING = 1000
"""The most that S3 gives in one answer."""
_CHANGE_MARKS = ("ETag", "etag", "generation", "mtime")
_connected: dict[tuple[Any, ...], "Backend"] = {}


def speaks(system: Any, *protocols: str) -> bool:
    known = system.protocol
    return not set(protocols).isdisjoint((known,) if isinstance(known, str) else known)


def cut_to(data: bytes, span: ByteRange) -> bytes:
    """The wanted part of a whole file."""
    if span is None:
        return data
    return data[-span:] if isinstance(span, int) else data[span[0] : span[1]]


def _range_header(span: tuple[int, int] | int) -> str:
    return f"bytes=-{span}" if isinstance(span, int) else f"bytes={span[0]}-{span[1] - 1}"


class Backend:
    """Any asynchronous fsspec file system. Paths are its own, with no protocol."""

    def __init__(self, system: Any) -> None:
        self.system = system
        self.blocks = isinstance(system, AsyncFileSystemWrapper)
        """Whether requests queue for threads, so that the time they take says nothing."""
        self.copies = speaks(system, "s3", "gs")
        """Whether it copies on the server and waits for the end. adlfs only starts a copy."""

    async def listing(self, path: str) -> Listing:
        self.system.invalidate_cache()  # Workers write behind the back of this process's cache.
        found = await self.system._find(path.rstrip("/"), detail=True)
        return {
            name: (int(entry["size"] or 0), "".join(str(entry.get(k) or "") for k in _CHANGE_MARKS))
            for name, entry in found.items()
        }

    def listings(self, folder: str, paths: Sequence[str]) -> list[Callable[[], Awaitable[Listing]]]:
        """Requests that can be made side by side, and together list these paths in `folder`."""
        return [partial(self.listing, folder)]

    async def stat(self, path: str) -> tuple[int, str]:
        """One file's entry in a listing, for where listing is refused."""
        raise NotImplementedError

    async def copy(self, old: str, new: str) -> None:
        await self.system._cp_file(old, new)

    async def download(self, path: str, local: str) -> None:
        await self.system._get_file(path, local)


class Direct(Backend):
    """A file system of our own making, whose reads time out by themselves and are never retried."""

    async def get(self, path: str, span: ByteRange) -> bytes | None:
        raise NotImplementedError

    async def close(self) -> None:
        raise NotImplementedError


class S3(Direct):
    @classmethod
    def like(cls, system: Any, limits: Limits) -> "S3":
        config = {
            "max_pool_connections": limits.requests,
            "connect_timeout": limits.timeout,
            "read_timeout": limits.timeout,
            "retries": {"total_max_attempts": 1},
        }
        own = _remade(system, config_kwargs=config | system.config_kwargs)
        own.retries = 1
        return cls(own)

    async def _call(self, method: str, path: str, **more: Any) -> Any:
        bucket, key, _ = self.system.split_path(path)
        named = {"Prefix": f"{key.rstrip('/')}/".lstrip("/")} if "list" in method else {"Key": key}
        named |= self.system.req_kw | more
        return await self.system._call_s3(method, Bucket=bucket, **named)

    async def get(self, path: str, span: ByteRange) -> bytes | None:
        part = {} if span is None else {"Range": _range_header(span)}
        try:
            response = await self._call("get_object", path, **part)
        except FileNotFoundError:
            return None
        except OSError as error:
            if status_of(error) == 416:  # The object ends before the range begins.
                return b""
            raise
        try:
            data = bytes(await response["Body"].read())
        finally:
            response["Body"].close()
        return data if "ContentRange" in response else cut_to(data, span)

    async def put(self, path: str, data: bytes) -> None:
        await self.system._pipe_file(path, data)

    async def delete(self, path: str) -> None:
        """Zarr's own delete takes the key for a glob, and ignores a refusal."""
        await self._call("delete_object", path)

    async def copy(self, old: str, new: str) -> None:
        """botocore raises an error that S3 reports in the body of a 200."""
        await self.system._copy_basic(old, new)

    def listings(self, folder: str, paths: Sequence[str]) -> list[Callable[[], Awaitable[Listing]]]:
        """S3 lists in order, from any key, so each page can be asked for without the one before."""
        if self.system.split_path(folder)[0].endswith("--x-s3"):  # A directory bucket does not.
            return super().listings(folder, paths)
        keys = sorted(self.system.split_path(path)[1] for path in paths)
        starts = [keys[0][:-1], *keys[KEYS_A_LISTING - 1 : -1 : KEYS_A_LISTING]]
        return [
            partial(self.listing, folder, last, StartAfter=start)
            for start, last in zip(starts, [*starts[1:], keys[-1]], strict=True)
        ]

    async def stat(self, path: str) -> tuple[int, str]:
        try:
            found = await self._call("head_object", path)
        except FileNotFoundError:
            return -1, ""
        return found["ContentLength"], found.get("ETag", "")

    async def listing(self, path: str, last: str | None = None, **more: str) -> Listing:
        """All that lies under `path`, or at least that up to the key `last`."""
        bucket = self.system.split_path(path)[0]
        found = {}
        with contextlib.suppress(FileNotFoundError):
            while True:
                page = await self._call("list_objects_v2", path, **more)
                for each in page.get("Contents", ()):
                    found[f"{bucket}/{each['Key']}"] = (each["Size"], each.get("ETag", ""))
                for each in page.get("CommonPrefixes", ()):
                    found[f"{bucket}/{each['Prefix']}"] = (0, "")
                if not page.get("IsTruncated"):
                    break
                if last and any(each["Key"] >= last for each in page.get("Contents", ())):
                    break
                more["ContinuationToken"] = page["NextContinuationToken"]
        return found

    async def close(self) -> None:
        await self.system._s3.close()


class Web(Direct):
    @classmethod
    def like(cls, system: Any, limits: Limits) -> "Web":
        import aiohttp

        timeout = aiohttp.ClientTimeout(sock_connect=limits.timeout, sock_read=limits.timeout)
        return cls(_remade(system, client_kwargs={"timeout": timeout} | system.client_kwargs))

    async def get(self, path: str, span: ByteRange) -> bytes | None:
        """A server may ignore Range, and fsspec would hand over the whole file as the part."""
        options = dict(self.system.kwargs)
        if span is not None:
            options["headers"] = {**options.get("headers", {}), "Range": _range_header(span)}
        session = await self.system.set_session()
        async with session.get(self.system.encode_url(path), **options) as response:
            if response.status in (404, 416):
                return None if response.status == 404 else b""
            response.raise_for_status()
            data = bytes(await response.read())
        return data if response.status == 206 else cut_to(data, span)

    def listings(self, folder: str, paths: Sequence[str]) -> list[Callable[[], Awaitable[Listing]]]:
        raise NotImplementedError

    async def stat(self, path: str) -> tuple[int, str]:
        session = await self.system.set_session()
        options = {"allow_redirects": True, **self.system.kwargs}
        # Or a server that compresses its answers would tell another size than the file's.
        options["headers"] = {**options.get("headers", {}), "Accept-Encoding": "identity"}
        async with session.head(self.system.encode_url(path), **options) as response:
            if response.status == 404:
                return -1, ""
            if response.status in (401, 403, 405, 501):
                raise NotImplementedError
            response.raise_for_status()
            mark = response.headers.get("ETag") or response.headers.get("Last-Modified", "")
            return response.content_length or 0, mark

    async def close(self) -> None:
        await self.system._session.close()


def _remade(system: Any, **changes: Any) -> Any:
    """Another file system of the same class and options, as unpickling would make."""
    own = {"asynchronous": True, "loop": None, "use_listings_cache": False}
    options = system.storage_options | own | changes
    return type(system)(*system.storage_args, **options, skip_instance_cache=True)


def backend_for(system: Any, limits: Limits) -> Backend:
    """For S3 and HTTP, this process's own connections, made once for each set of options."""
    kind: Any = {"S3FileSystem": S3, "HTTPFileSystem": Web}.get(type(system).__name__)
    if kind is None:
        return Backend(system)
    options = {k: v for k, v in system.storage_options.items() if k != "use_listings_cache"}
    described = json.dumps([system.storage_args, options], sort_keys=True, default=id)
    # A child keeps its parent's entries unused: dropping them would close the parent's sockets.
    key = (os.getpid(), kind, described, limits.requests, limits.timeout)
    return _connected.get(key) or _connected.setdefault(key, kind.like(system, limits))


@atexit.register
def _close_sessions() -> None:
    """fsspec leaves an asynchronous session to its owner, and aiohttp complains of an open one."""
    for (pid, *_), backend in _connected.items():
        if pid == os.getpid() and isinstance(backend, Direct):
            with contextlib.suppress(Exception):
                on_zarr_loop(backend.close(), timeout=1)
