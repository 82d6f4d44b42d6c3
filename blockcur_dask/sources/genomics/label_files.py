"""The small tables of labels that lie beside a 10x or PLINK matrix."""

from pathlib import Path

import pandas as pd

from blockcur_dask.sources.detection import open_bytes, wide_encoding
from blockcur_dask.sources.files.failures import reading


def read_label_file(path: Path, delimiter: str) -> pd.DataFrame:
    """Every cell as text, in columns numbered from 0. A gene or a sample may well be called NA."""
    with reading(str(path), "a table of labels"):
        with open_bytes(str(path)) as stream:
            encoding = wide_encoding(stream.read(4096)) or "utf-8-sig"
        with open_bytes(str(path)) as stream:
            return pd.read_csv(
                stream,
                sep=delimiter,
                header=None,
                dtype=str,
                na_filter=False,
                encoding=encoding,
                encoding_errors="backslashreplace",
            )
