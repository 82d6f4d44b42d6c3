"""Holding C and R on disk when they outgrow memory and there is no cluster to spill them."""

import os
import shutil
import tempfile
import uuid
import weakref
import zipfile
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import dask
import numpy as np
import scipy.sparse
from dask.utils import format_bytes

from blockcur_dask.errors import StorageError
from blockcur_dask.maths.arrays import Values
from blockcur_dask.matrix.piece import Piece
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.records.room import free_bytes


class SpillFolder:
    """A temporary folder that lasts as long as anything spilled to it, with room for `nbytes`."""

    def __init__(self, nbytes: float) -> None:
        parent = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
        try:
            os.makedirs(parent, exist_ok=True)
            free = free_bytes(Place.of(parent))
            if free is not None and nbytes > free:
                raise OSError(
                    f"they need {format_bytes(int(nbytes))}, and {format_bytes(free)} is free"
                )
            self.path = os.path.abspath(tempfile.mkdtemp(prefix="blockcur-", dir=parent))
        except OSError as error:
            raise _no_room(parent, error) from error
        weakref.finalize(self, _remove, self.path, os.getpid())

    def spill(self, piece: Piece) -> Piece:
        """Write a piece's values to a file, and return a piece that refers to it."""
        sparse = scipy.sparse.issparse(piece.values)
        path = os.path.join(self.path, uuid.uuid4().hex + (".npz" if sparse else ".npy"))
        try:
            if sparse:
                scipy.sparse.save_npz(path, piece.values, compressed=False)
            else:
                np.save(path, piece.values, allow_pickle=False)
        except OSError as error:
            raise _no_room(self.path, error) from error
        return Piece(Spilled(self, path), piece.stats)


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:  # A forked child that ends must leave its parent's files.
        shutil.rmtree(folder, ignore_errors=True)


def _no_room(folder: str, error: OSError) -> StorageError:
    return StorageError(
        f"C and R do not fit in memory and could not be kept in {folder} ({error}). "
        "Sample fewer rows or blocks, free some space, or set Dask's temporary-directory to a "
        "larger disk."
    )


@dataclass(frozen=True)
class Spilled:
    """An array on disk. It keeps its folder alive."""

    folder: SpillFolder
    path: str

    def load(self) -> Values:
        try:
            if self.path.endswith(".npz"):
                return scipy.sparse.csr_array(scipy.sparse.load_npz(self.path))
            return np.asarray(np.load(self.path, allow_pickle=False))
        except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise StorageError(
                f"Part of C or R was kept in {self.path}, which is gone or damaged ({error}). "
                "Decompose again, and save a result that must outlast temporary files."
            ) from error

    def __reduce__(self) -> tuple[Any, ...]:
        # The file goes with this process, and another machine never sees it.
        return itemgetter(0), ((self.load(),),)
