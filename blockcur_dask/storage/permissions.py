"""Who may use the files that we write on disk: by their mode and their group."""

import contextlib
import os
import stat
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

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
