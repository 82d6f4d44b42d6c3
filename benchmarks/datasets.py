"""The suite's matrices: where each comes from, and how it is stored and opened."""

import gzip
import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import scipy.sparse
import zarr
from threadpoolctl import threadpool_limits

from benchmarks import simulated
from benchmarks.support import Need, load, python_package

IMAGES = Path("/usr/share/datasets/fashion-mnist")
FILM = Path("/usr/share/doc/opencv-doc/examples/data/vtest.avi")
PUBLIC = Path(os.environ.get("BLOCKCUR_DATA", "data")).resolve()


@dataclass(frozen=True)
class Data:
    """A matrix. The suffix of `file` sets its format; without one, it is made whenever read."""

    file: str
    make: Callable
    needs: tuple[Need, ...] = ()

    def folder(self, scratch):
        return scratch / "data" / Path(self.file).stem

    def store(self, scratch):
        """Write the file, unless an earlier run finished it."""
        folder = self.folder(scratch)
        if folder.exists():
            return
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as temporary:
            unfinished = Path(temporary, "unfinished")
            unfinished.mkdir()
            _write(unfinished / self.file, self.make())
            unfinished.rename(folder)
        os.sync()  # So that no timed run pays for these writes.

    def open(self, scratch):
        """What a user would pass: a matrix in memory, a path, or a Dask array."""
        path = self.folder(scratch) / self.file
        match path.suffix:
            case ".npy":
                return np.load(path)
            case ".npz":
                return scipy.sparse.load_npz(path)
            case ".zarr" | ".bed":
                return str(path)
        return self.make()


def _write(path, matrix):
    match path.suffix:
        case ".npy":
            np.save(path, matrix)
        case ".npz":
            scipy.sparse.save_npz(path, matrix, compressed=False)
        case ".zarr":
            names = ("time", "y", "x") if matrix.ndim == 3 else None
            layout = {"shape": matrix.shape, "chunks": matrix.chunksize, "dimension_names": names}
            with threadpool_limits(1):  # Dask's threads fill the cores.
                da.store(matrix, zarr.create_array(path, dtype=matrix.dtype, **layout), lock=False)
        case ".bed":
            from bed_reader import to_bed

            to_bed(path, matrix, {"chromosome": ["1"] * matrix.shape[1]})


def lazy(source, chunks=None):
    """A Zarr store as a Dask array of samples x features, by default in the chunks that it has."""
    array = da.from_zarr(source, chunks=chunks)
    return array.reshape(len(array), -1)


def loaded(source):
    """A source in memory, as samples x features. Files of integers give float32."""
    if not isinstance(source, str):
        return source
    if source.endswith(".bed"):
        from bed_reader import open_bed

        return open_bed(source).read(dtype="float32")
    array = zarr.open_array(source, mode="r")[:]
    return array.reshape(len(array), -1).astype("f4", copy=False)


def _fashion():
    files = [IMAGES / f"{part}-images-idx3-ubyte.gz" for part in ("train", "t10k")]
    parts = [np.frombuffer(gzip.decompress(file.read_bytes()), "u1", offset=16) for file in files]
    return np.concatenate(parts).reshape(-1, 784).astype("f4")


def _video():
    import av

    with av.open(FILM) as film:
        frames = [frame.to_ndarray(format="gray") for frame in film.decode(video=0)]
    return da.from_array(np.stack(frames), (1, -1, -1), name=False)


_NEW_FRAMES = np.random.default_rng(0).permutation(795) < 40
_HAS_IMAGES = Need(IMAGES.exists, "apt-get install dataset-fashion-mnist")
_HAS_FILM = Need(FILM.exists, "apt-get install opencv-doc")
_HAS_BED_READER = python_package("bed_reader", "bed-reader")
_HAS_ARCENE = Need(
    (PUBLIC / "matrices" / "arcene.npz").exists,
    "BLOCKCUR_DATA to name a folder with matrices/arcene.npz; see benchmarks/README.md",
)

FASHION = Data("fashion.npy", _fashion, (_HAS_IMAGES,))
VIDEO = Data("video.zarr", _video, (_HAS_FILM, python_package("av", "av")))
OLD_FASHION = Data("old-fashion.npy", lambda: _fashion()[:60_000], FASHION.needs)
NEW_FASHION = Data("new-fashion", lambda: _fashion()[60_000:], FASHION.needs)
OLD_VIDEO = Data("old-video.zarr", lambda: _video()[~_NEW_FRAMES], VIDEO.needs)
NEW_VIDEO = Data("new-video", lambda: _video()[_NEW_FRAMES].compute(), VIDEO.needs)
ARCENE = Data("arcene.npy", lambda: load(PUBLIC, "arcene").astype(float), (_HAS_ARCENE,))
COUNTS = Data("counts.npz", simulated.log_counts)
GENOTYPES = Data("genotypes.bed", simulated.genotypes, (_HAS_BED_READER,))
FIELD = Data("field.zarr", simulated.field)
SLOW = Data("slow.zarr", simulated.slow_spectrum)
SPARSE = Data(
    "sparse.npz",
    partial(scipy.sparse.random_array, (200_000, 100_000), density=5e-4, rng=0, format="csr"),
)
SMALL = Data("small.npy", lambda: np.asarray(simulated.low_rank((40, 2000), (40, 2000)), float))
REFERENCE = Data("reference.zarr", partial(simulated.low_rank, (20_000, 40_000), (20_000, 400)))
LARGE = Data("large.zarr", partial(simulated.low_rank, (80_000, 100_000), (20_000, 400)))
TALL = Data("tall", partial(simulated.low_rank, (1_000_000, 4_000), (2_000, 4_000)))
WIDE = Data("wide", partial(simulated.low_rank, (2_000, 2_000_000), (2_000, 4_000)))
