"""Keys as files in a directory, and who may use them."""

import contextlib
import itertools
import os
import shutil
import stat
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from io import BufferedReader, FileIO
from operator import itemgetter
from pathlib import Path

import numpy as np

Bytes = bytes | memoryview
ByteRange = tuple[int, int] | int | None
"""(start, stop), or so many bytes from the end, or all."""

LARGE_BYTES = 4 << 20
"""From this size NumPy asks Linux for huge pages, which `bytes` never has. Reading and decoding
into its arrays spares a run on chunks of 32 MB nine tenths of its page faults."""
UNFINISHED = ".unfinished"
"""Ends the name of a file until all of it is written."""
_FOR_GROUP = 0o070
_FOR_OTHERS = 0o007
_READ = 0o444


@dataclass(frozen=True)
class Permissions:
    """Those of a file. A folder may also be entered by whoever may read such a file."""

    mode: int
    group: int | None = None
    is_limit: bool = False
    """Whether the umask may take more away, as it does from any new file."""

    @classmethod
    def of(cls, *paths: Path) -> "Permissions | None":
        """Those of the first of these files that exists."""
        for path in paths:
            with contextlib.suppress(OSError):
                status = path.stat()
                return cls(stat.S_IMODE(status.st_mode) & 0o777, status.st_gid)
        return None

    @classmethod
    def for_copy(cls, files: Iterable[Path], destination: Path) -> "Permissions | None":
        """The most that a copy of these files may allow; None if anyone may read them all."""
        real = {Path(os.path.realpath(path)) for path in files}
        # The folders around the copy guard it as they guard the files.
        shared = Path(os.path.realpath(destination)).parents
        folders = {folder for path in real for folder in path.parents}.difference(shared)
        needs = [(path, stat.S_IROTH) for path in real]
        needs += [(folder, stat.S_IXOTH) for folder in folders]
        groups = set()
        for path, bit in needs:
            if (found := cls.of(path)) is not None and not found.mode & bit:
                groups.add(found.group if found.mode & bit << 3 else None)
        if not groups:
            return None
        group = groups.pop() if len(groups) == 1 else None
        return cls(0o600 if group is None else 0o660, group, is_limit=True)

    def within(self, limit: "Permissions | None") -> "Permissions":
        """These, less whatever `limit` does not allow."""
        if limit is None:
            return self
        # Without others' leave to read, the members of another group than the limit's have none.
        allowed = limit.mode if self.group == limit.group else limit.mode & ~_FOR_GROUP
        return replace(self, mode=self.mode & allowed)

    def make_folders(self, path: Path) -> None:
        """Make the folder, and any that are missing above it."""
        if path.is_dir():
            return
        self.make_folders(path.parent)
        mode = self.mode | (self.mode & _READ) >> 2 | stat.S_IRWXU
        with contextlib.suppress(FileExistsError):
            path.mkdir(mode)
            self._set(path, mode)

    def make_file(self, path: Path) -> None:
        """Make an empty file that its owner can fill, and that nobody else opens meanwhile."""
        path.touch(self.mode if self.is_limit else 0o600)
        if self.is_limit:
            self._set(path, self.mode)

    def finish_file(self, path: Path) -> None:
        if not self.is_limit:
            self._set(path, self.mode)

    def _set(self, path: Path, mode: int) -> None:
        status = path.stat()
        mode &= status.st_mode if self.is_limit else 0o777
        if self.group not in (None, status.st_gid):
            try:
                os.chown(path, -1, self.group)
            except OSError:  # We are not in that group, so ours gets no more than others do.
                mode &= ~_FOR_GROUP | (mode & _FOR_OTHERS) << 3
        with contextlib.suppress(OSError):  # Some file systems have no modes to set.
            path.chmod(mode | status.st_mode & stat.S_ISGID)


@dataclass(frozen=True)
class Folder:
    """With a `fence`, each change is a rename through that directory, and fails if it is gone."""

    path: Path
    fence: Path | None = None
    permissions: Permissions | None = None
    """Those of what is written; by default, the umask's."""

    def get_many(self, wanted: Sequence[tuple[str, ByteRange]]) -> list[bytes | None]:
        return [None if data is None else bytes(data) for data in self.get_buffers(wanted)]

    def get_buffers(self, wanted: Sequence[tuple[str, ByteRange]]) -> list[Bytes | None]:
        return [
            data
            for key, same in itertools.groupby(wanted, itemgetter(0))
            for data in _read(f"{self.path}/{key}", [span for _, span in same])
        ]

    def put_many(self, items: Mapping[str, bytes]) -> None:
        for key, data in items.items():
            with self.replacing(key) as unfinished:
                unfinished.write_bytes(data)

    @contextlib.contextmanager
    def replacing(self, key: str) -> Iterator[Path]:
        """A new file to fill, which then takes the key's place."""
        path = self.path / key
        permissions = self.permissions
        unfinished = path.with_name(f"{path.name}.{uuid.uuid4().hex}{UNFINISHED}")
        try:
            if permissions is None:
                path.parent.mkdir(parents=True, exist_ok=True)
                yield unfinished
            else:
                permissions.make_folders(path.parent)
                permissions.make_file(unfinished)
                yield unfinished
                permissions.finish_file(unfinished)
            unfinished = self._through_fence(unfinished)
            unfinished.replace(path)
        finally:
            unfinished.unlink(missing_ok=True)

    def _through_fence(self, path: Path) -> Path:
        return path if self.fence is None else path.replace(self.fence / uuid.uuid4().hex)

    def listing(self) -> list[str]:
        """Every file, and every link to a folder, through which a write would reach other data."""
        keys = []
        for parent, folders, names in os.walk(self.path, onerror=_unless_absent):
            start = "".join(f"{part}/" for part in Path(parent).relative_to(self.path).parts)
            links = [name for name in folders if os.path.islink(os.path.join(parent, name))]
            keys += [start + name for name in names + links]
        return keys

    def delete(self, keys: Sequence[str]) -> None:
        for key in keys:
            if os.path.lexists(self.path / key):
                self._through_fence(self.path / key).unlink(missing_ok=True)
        emptied = {parent for key in keys for parent in Path(key).parents[:-1]}
        for parent in sorted(emptied, reverse=True):
            with contextlib.suppress(OSError):
                (self.path / parent).rmdir()

    def remove_tree(self, name: str) -> None:
        """Remove a directory in one step, so that nothing more can be renamed through it."""
        path = self.path / name
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(path.rename(path.with_name(uuid.uuid4().hex)))
        with contextlib.suppress(OSError):
            path.parent.rmdir()

    def copy(self, pairs: Sequence[tuple[str, str]]) -> None:
        for old, new in pairs:
            with self.replacing(new) as unfinished:
                try:
                    unfinished.unlink(missing_ok=True)
                    os.link(self.path / old, unfinished)
                except OSError:
                    unfinished.touch((self.path / old).stat().st_mode)
                    shutil.copyfile(self.path / old, unfinished)

    def stats(self, keys: Sequence[str]) -> list[tuple[int, str]]:
        return [_stat(f"{self.path}/{key}") for key in keys]


def _unless_absent(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError | NotADirectoryError):
        raise error


def large_buffer(size: int) -> np.ndarray:
    """Bytes that begin on a cache line.

    NumPy's begin 16 bytes into a page, and there some processors read a file five times slower.
    """
    memory = np.empty(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size]


def _read(path: str, spans: list[ByteRange]) -> list[Bytes | None]:
    try:
        # A buffer of one byte reads nothing ahead, and still completes short reads.
        with BufferedReader(FileIO(path), 1) as file:
            size = os.fstat(file.fileno()).st_size
            found: list[Bytes | None] = []
            for span in spans:
                if isinstance(span, tuple):
                    start, stop = span
                else:
                    start = size - (span or size)
                    stop = size
                position = file.seek(max(0, start))
                length = max(0, min(stop, size) - position)
                if length < LARGE_BYTES:
                    found.append(file.read(length))
                else:
                    buffer = large_buffer(length).data
                    found.append(buffer[: file.readinto(buffer)])
            return found
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return [None] * len(spans)


def _stat(path: str) -> tuple[int, str]:
    try:
        status = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return -1, ""
    return status.st_size, change_mark(status)


def change_mark(status: os.stat_result) -> str:
    """Text that changes whenever the file does. Programs can set mtime back, but not ctime."""
    return f"{status.st_mtime_ns}-{status.st_ctime_ns}-{status.st_ino}"
