"""Holding C and R on disk when they outgrow memory and there is no cluster to spill them."""

import os
import shutil
import tempfile
import uuid
import weakref
from dataclasses import dataclass

import dask
import numpy as np

from blockcur_dask.errors import StorageError
from blockcur_dask.storage.piece import Piece


class SpillFolder:
    """A temporary folder that lasts as long as anything spilled to it."""

    def __init__(self) -> None:
        parent = dask.config.get("temporary-directory", None)
        self.path = tempfile.mkdtemp(prefix="blockcur-", dir=parent)
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)

    def spill(self, piece: Piece) -> Piece:
        if not isinstance(piece.values, np.ndarray):
            return piece
        path = os.path.join(self.path, f"{uuid.uuid4().hex}.npy")
        try:
            np.save(path, piece.values, allow_pickle=False)
        except OSError as error:
            raise StorageError(
                f"C and R do not fit in memory and could not be kept in {self.path} ({error}). "
                "Free some space, or set Dask's temporary-directory to a larger disk."
            ) from error
        return Piece(Spilled(self, path), piece.tally)


@dataclass(frozen=True)
class Spilled:
    folder: SpillFolder
    path: str

    def load(self) -> np.ndarray:
        return np.asarray(np.load(self.path, allow_pickle=False))
