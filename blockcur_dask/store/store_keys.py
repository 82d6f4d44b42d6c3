"""Keys in a Zarr store: in a bucket, behind a web server, in a zip or in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from zarr.abc.store import RangeByteRequest, Store, SuffixByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import FsspecStore, MemoryStore

from blockcur_dask.store.folder import ByteRange
from blockcur_dask.store.retries import each

_CHANGE_MARKS = ("ETag", "etag", "generation", "mtime")


def speaks(store: Store, protocol: str) -> bool:
    if not isinstance(store, FsspecStore):
        return False
    known = store.fs.protocol
    return protocol in ((known,) if isinstance(known, str) else known)


@dataclass(frozen=True)
class StoreKeys:
    store: Store
    start: str
    """What every key begins with: nothing, or a path and a slash."""

    async def get(self, key: str, span: ByteRange = None) -> bytes | None:
        store: Any = self.store
        if speaks(store, "http"):
            return await _over_http(store.fs, self._path(key), span)
        if span is None and speaks(store, "s3") and type(store) is FsspecStore:
            return await _whole_object(store.fs, self._path(key))
        part = None if span is None else _byte_request(span)
        found = await store.get(self.start + key, default_buffer_prototype(), part)
        return None if found is None else bytes(found.to_bytes())

    def get_many(self, wanted: Sequence[tuple[str, ByteRange]]) -> list[bytes | None]:
        return each([partial(self.get, key, span) for key, span in wanted])

    def put_many(self, items: Mapping[str, bytes]) -> None:
        each([partial(self._put, key, data) for key, data in items.items()])

    async def _put(self, key: str, data: bytes) -> None:
        await self.store.set(self.start + key, default_buffer_prototype().buffer.from_bytes(data))

    def listing(self) -> list[str]:
        async def listed() -> list[str]:
            self._forget_listings()
            return [key.lstrip("/") async for key in self.store.list_prefix(self.start)]

        (found,) = each([listed])
        keys = [key.removeprefix(self.start) for key in found if key.startswith(self.start)]
        # A folder made in a cloud console is an empty object whose name ends in a slash.
        return [key for key in keys if key and not key.endswith("/")]

    def delete(self, keys: Sequence[str]) -> None:
        each([partial(self._delete, key) for key in keys])

    async def _delete(self, key: str) -> None:
        store: Any = self.store
        if speaks(store, "s3"):
            # The store's own delete takes the key for a glob, and ignores a refusal.
            await store.fs._rm_file(self._path(key))
        else:
            await store.delete(self.start + key)

    def copy(self, pairs: Sequence[tuple[str, str]]) -> None:
        store: Any = self.store
        if any(speaks(store, protocol) for protocol in ("s3", "gs", "abfs")):
            each([partial(store.fs._cp_file, *map(self._path, pair)) for pair in pairs])
            return
        for old, new in pairs:
            if (data := self.get_many([(old, None)])[0]) is None:
                raise FileNotFoundError(old)
            self.put_many({new: data})

    def stats(self, keys: Sequence[str]) -> list[tuple[int, str]] | None:
        store = self.store
        if isinstance(store, MemoryStore):
            found = self.get_many([(key, None) for key in keys])
            return [(-1 if data is None else len(data), "") for data in found]
        if not isinstance(store, FsspecStore) or speaks(store, "http"):
            return None
        self._forget_listings()
        try:
            (listing,) = each([partial(store.fs._find, self._path("").rstrip("/"), detail=True)])
        except (PermissionError, NotImplementedError):
            return None
        entries = [listing.get(self._path(key), {"size": -1}) for key in keys]
        return [
            (int(entry["size"]), "".join(str(entry.get(name) or "") for name in _CHANGE_MARKS))
            for entry in entries
        ]

    def _path(self, key: str) -> str:
        assert isinstance(self.store, FsspecStore)
        return f"{self.store.path.rstrip('/')}/{self.start}{key}"

    def _forget_listings(self) -> None:
        """Workers write behind the back of this process's cache."""
        if isinstance(self.store, FsspecStore):
            self.store.fs.invalidate_cache()


def _byte_request(span: tuple[int, int] | int) -> RangeByteRequest | SuffixByteRequest:
    return SuffixByteRequest(span) if isinstance(span, int) else RangeByteRequest(*span)


async def _whole_object(system: Any, path: str) -> bytes | None:
    """One request. s3fs would first ask for the size, and list the bucket if there is none."""
    bucket, key, _ = system.split_path(path)
    try:
        response = await system._call_s3("get_object", Bucket=bucket, Key=key, **system.req_kw)
    except FileNotFoundError:
        return None
    try:
        return bytes(await response["Body"].read())
    finally:
        response["Body"].close()


async def _over_http(system: Any, url: str, span: ByteRange) -> bytes | None:
    """A server may ignore Range, and fsspec would hand over the whole file as the part."""
    options = dict(system.kwargs)
    if span is not None:
        wanted = f"-{span}" if isinstance(span, int) else f"{span[0]}-{span[1] - 1}"
        options["headers"] = {**options.get("headers", {}), "Range": f"bytes={wanted}"}
    session = await system.set_session()
    async with session.get(system.encode_url(url), **options) as response:
        if response.status == 404:
            return None
        if response.status == 416:  # The file ends before the range begins.
            return b""
        response.raise_for_status()
        data = bytes(await response.read())
    if span is None or response.status == 206:
        return data
    return data[-span:] if isinstance(span, int) else data[span[0] : span[1]]
