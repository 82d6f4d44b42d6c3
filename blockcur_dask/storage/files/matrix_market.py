"""Matrix Market files, through SciPy."""

import shutil

import scipy.io
import scipy.sparse

from blockcur_dask.storage.files.formats import open_bytes
from blockcur_dask.storage.files.raw import Scratch
from blockcur_dask.storage.loaded import Loaded


def open_matrix_market(path: str) -> Loaded:
    with open(path, "rb") as file:
        plain = file.read(1) == b"%" and not path.endswith((".gz", ".bz2"))
    if not plain:
        # SciPy knows compression only by suffix, and does not know xz.
        scratch = Scratch()
        with open_bytes(path) as stream, open(scratch.path, "wb") as copy:
            shutil.copyfileobj(stream, copy)
        path = scratch.path
    matrix = scipy.io.mmread(path, spmatrix=False)
    return Loaded(matrix.tocsr() if scipy.sparse.issparse(matrix) else matrix)
