"""A stored chunk's bytes to an array and back.

The usual codecs go straight to numcodecs, in the calling thread: zarr-python's own pipeline costs
about half a millisecond a chunk and an extra copy. Any other codec goes through zarr-python.
"""

import json
import math
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import google_crc32c
import numcodecs
import numpy as np
import zarr
import zstandard
from zarr.buffer import default_buffer_prototype
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.registry import get_codec_class
from zarr.storage import MemoryStore

from blockcur_dask.errors import MissingExtraError
from blockcur_dask.storage.buffers import LARGE_BYTES, large_buffer

_DIRECT = {"zstd", "blosc", "gzip", "crc32c"}
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_ZSTD_LARGEST_WINDOW = 1 << 31
_CRC_OF_INTACT_DATA = 0x48674BC7
"""CRC-32C of any bytes followed by their own checksum, so checking needs no copy."""


def memory_store(files: dict[str, bytes]) -> MemoryStore:
    buffer = default_buffer_prototype().buffer
    return MemoryStore({key: buffer.from_bytes(data) for key, data in files.items()})


def our_compressors(dtype: np.dtype) -> list[Any]:
    """LZ4 decodes four times faster than Zstandard, and floats barely compress under either."""
    blosc = BloscCodec(cname="lz4", clevel=5, shuffle="shuffle", typesize=dtype.itemsize)
    return [blosc, Crc32cCodec()]


def encode(chunk: np.ndarray) -> bytes:
    """A whole chunk's bytes under `our_compressors`."""
    flat = np.ascontiguousarray(chunk, chunk.dtype.newbyteorder("<")).reshape(-1)
    data = numcodecs.Blosc("lz4", 5, numcodecs.Blosc.SHUFFLE).encode(flat)
    return bytes(data + struct.pack("<I", google_crc32c.value(data)))


def is_intact(data: Any) -> bool:
    """Whether these bytes end in their own CRC-32C, as each of our chunks does."""
    checksum = google_crc32c.value(np.frombuffer(data, np.uint8))
    return len(data) >= 4 and checksum == _CRC_OF_INTACT_DATA


def require_codecs(document: dict[str, Any], where: object) -> None:
    """Name any codec in an array's metadata that this process lacks."""
    for name, version in _codec_names(document):
        try:
            if version == 3:
                get_codec_class(name)
            if version == 2 or name.startswith("numcodecs."):
                numcodecs.get_codec({"id": name.removeprefix("numcodecs.")})
        except TypeError:  # It is there, and wants its settings.
            continue
        except (KeyError, ValueError, ImportError):
            short = name.removeprefix("numcodecs.")
            cure = "Install and import the package that provides it"
            if short in ("zfpy", "pcodec", "msgpack2"):
                cure = f'Run pip install "numcodecs[{short.removesuffix("2")}]"'
            raise MissingExtraError(
                f"{where} is stored with the codec {name!r}, which is not installed. {cure}, on "
                "every worker too."
            ) from None


def _codec_names(document: Any) -> Iterator[tuple[str, int]]:
    """Each codec's name, inside shards too, with the Zarr format that names it so."""
    for part in ("filters", "compressor", "codecs", "index_codecs"):
        listed = document.get(part) if isinstance(document, dict) else None
        for codec in listed if isinstance(listed, list) else [listed]:
            if isinstance(codec, dict) and (name := codec.get("id") or codec.get("name")):
                yield str(name), 2 if "id" in codec else 3
                yield from _codec_names(codec.get("configuration"))


def _declared_size(codec: str, data: Any) -> int | None:
    """What a stream's header says that it decodes to, where it says so in four bytes."""
    header = bytes(data[:16])
    if codec == "blosc":
        return int.from_bytes(header[4:8], "little")
    if codec != "zstd" or len(header) < 16 or header[:4] != _ZSTD_MAGIC or header[4] & 0xC3 != 0x80:
        return None
    start = 5 if header[4] & 0x20 else 6  # Only a frame of several segments gives its window.
    return int.from_bytes(header[start : start + 4], "little")


@dataclass(frozen=True)
class Decoder:
    """Decodes chunks of this `shape` under `document`, an array's v2 or v3 metadata."""

    document: dict[str, Any]
    shape: tuple[int, ...]
    dtype: np.dtype

    def __call__(self, data: bytes) -> np.ndarray:
        if self._recipe is None:
            return self._through_zarr(data)
        steps, dtype, order, inverse = self._recipe
        decoded: Any = data
        size = math.prod(self.shape) * dtype.itemsize
        for name, codec in steps:
            if name == "crc32c":
                if not is_intact(decoded):
                    raise ValueError("its checksum does not match")
                decoded = memoryview(decoded)[:-4]
                continue
            # Blosc would trust its header and read past the end.
            if name == "blosc" and struct.unpack_from("<I", decoded, 12)[0] != len(decoded):
                raise ValueError("it is shorter than its header says")
            # A buffer of another size than the stream fills would be left partly unwritten.
            if size >= LARGE_BYTES and _declared_size(name, decoded) == size:
                decoded = codec.decode(decoded, large_buffer(size))
            else:
                decoded = codec.decode(decoded)
        flat = np.frombuffer(decoded, dtype)
        if flat.size != math.prod(self.shape):
            raise ValueError(f"it holds {flat.size} values, not {math.prod(self.shape)}")
        return flat.reshape([self.shape[dim] for dim in order]).transpose(inverse)

    def inside(self, data: bytes, extent: Sequence[int]) -> np.ndarray:
        """At least the part of a chunk that lies inside its array, whose shape is `extent`.

        The last chunks of a growing array can be nearly all padding. Zstandard can stop before
        that, unless the stream ends in a checksum.
        """
        if self._recipe is None or not self._is_only_zstd:
            return self(data)
        _, dtype, order, inverse = self._recipe
        outermost, *others = order
        size = math.prod(self.shape) * dtype.itemsize
        is_worth_it = size >= LARGE_BYTES and 2 * extent[outermost] <= self.shape[outermost]
        if not is_worth_it or _declared_size("zstd", data) != size:
            return self(data)
        if zstandard.get_frame_parameters(data).has_checksum:
            return self(data)
        start = np.empty([extent[outermost], *(self.shape[dim] for dim in others)], dtype)
        decompressor = zstandard.ZstdDecompressor(max_window_size=_ZSTD_LARGEST_WINDOW)
        with decompressor.stream_reader(data) as stream:
            if stream.readinto(start.reshape(-1).view(np.uint8)) != start.nbytes:
                raise ValueError("it is shorter than its header says")
        return start.transpose(inverse)

    def many(self, streams: list[Any]) -> np.ndarray | None:
        """Several chunks stacked, from one call; None where each must be decoded alone.

        Zstandard frames can be joined, and a call costs more than decoding a small chunk does.
        """
        if self._recipe is None or not self._is_only_zstd:
            return None
        ((_, codec),), dtype, order, inverse = self._recipe
        try:
            flat = np.frombuffer(codec.decode(b"".join(streams)), dtype)
            stack = flat.reshape([len(streams), *(self.shape[dim] for dim in order)])
        except (RuntimeError, ValueError):
            return None
        return stack.transpose([0, *(dim + 1 for dim in inverse)])

    @cached_property
    def _is_only_zstd(self) -> bool:
        return self._recipe is not None and [name for name, _ in self._recipe[0]] == ["zstd"]

    @cached_property
    def _recipe(self) -> tuple[list[tuple[str, Any]], np.dtype, list[int], list[int]] | None:
        order = list(range(len(self.shape)))
        document = self.document
        if document["zarr_format"] == 2:
            compressor = document.get("compressor")
            if document.get("filters") or (compressor and compressor["id"] not in _DIRECT):
                return None
            order = order[::-1] if document["order"] == "F" else order
            names = [compressor["id"]] if compressor else []
            dtype = np.dtype(document["dtype"])
            if "crc32c" in names:
                return None
        else:
            codecs: list[Any] = [
                {"name": c} if isinstance(c, str) else c for c in document["codecs"]
            ]
            if codecs[0]["name"] == "transpose":
                order = list(codecs.pop(0)["configuration"]["order"])
            names = [codec["name"] for codec in codecs[1:]]
            if codecs[0]["name"] != "bytes" or not _DIRECT.issuperset(names):
                return None
            big = (codecs[0].get("configuration") or {}).get("endian") == "big"
            dtype = self.dtype.newbyteorder(">" if big else "<")
        steps = [(n, n != "crc32c" and numcodecs.get_codec({"id": n})) for n in reversed(names)]
        return steps, dtype, order, np.argsort(order).tolist()

    def _through_zarr(self, data: bytes) -> np.ndarray:
        document = {**self.document, "shape": list(self.shape), "attributes": {}}
        version = document["zarr_format"]
        if version == 2:
            name = ".zarray"
            key = ".".join("0" * len(self.shape))
            document["dimension_separator"] = "."
            del document["attributes"]
        else:
            name = "zarr.json"
            key = "c" + "/0" * len(self.shape)
            document["chunk_key_encoding"] = {"name": "default"}
            document["chunk_grid"] = {
                "name": "regular",
                "configuration": {"chunk_shape": list(self.shape)},
            }
        if not data:
            raise ValueError("it is empty")
        store = memory_store({name: json.dumps(document).encode(), key: data})
        return np.asarray(zarr.open_array(store, mode="r", zarr_format=version)[...])
