"""Matrix Market files, through SciPy."""

import re
import shutil

import scipy.io
import scipy.sparse

from blockcur_dask.errors import InputError
from blockcur_dask.matrix.file_array import FileArray
from blockcur_dask.sources.detection import open_bytes
from blockcur_dask.sources.files.raw import Scratch


def open_matrix_market(path: str) -> FileArray:
    _check_numbers(path)
    with open(path, "rb") as file:
        plain = file.read(1) == b"%" and not path.endswith((".gz", ".bz2"))
    readable = path
    if not plain:
        # SciPy knows compression only by suffix, and does not know xz.
        scratch = Scratch()
        with open_bytes(path) as stream, open(scratch.path, "wb") as copy:
            shutil.copyfileobj(stream, copy)
        readable = scratch.path
    try:
        matrix = scipy.io.mmread(readable, spmatrix=False)
    except ValueError as error:
        if "index out of bounds" not in str(error):
            raise
        raise InputError(
            f"{path} cannot be read as Matrix Market: {str(error).rstrip('.')}. Its rows and "
            "columns must count from 1, up to the sizes in its header."
        ) from error
    return FileArray(matrix.tocsr() if scipy.sparse.issparse(matrix) else matrix)


def _check_numbers(path: str) -> None:
    """SciPy stops at the first character that it does not expect, and so reads 1,5 as 1."""
    with open_bytes(path) as stream:
        banner = stream.readline(2**16)
        if b"\r" in banner.rstrip() or b"\xa0" in banner:
            raise InputError(
                f"{path} has old Mac line ends or non-breaking spaces, which Matrix Market does "
                "not allow. Save it with LF or CRLF line ends and plain spaces."
            )
        integers = b"integer" in banner.lower()
        cut_short = re.compile(rb",|\.0*[1-9]|[dDeE]" if integers else rb"[,dD]")
        number = 2
        while lines := stream.readlines(2**20):
            if cut_short.search(b"".join(lines)):
                for position, line in enumerate(lines, number):
                    if not line.lstrip().startswith(b"%") and cut_short.search(line):
                        cure = "in full, or declare them real" if integers else "as in 1.5e+02"
                        raise InputError(
                            f"{path}, line {position}: {line.decode('latin-1').strip()[:60]!r} "
                            f"has a number that Matrix Market does not allow. Write them {cure}."
                        )
            number += len(lines)
