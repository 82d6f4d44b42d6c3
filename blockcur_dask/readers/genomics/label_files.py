"""The small tables of labels that lie beside a 10x or PLINK matrix."""

import io
import re
from pathlib import Path

import pandas as pd

from blockcur_dask.readers.files.contents import file_encoding, passages
from blockcur_dask.readers.files.failures import reading


def read_label_file(path: Path, spaces_delimit: bool = False) -> pd.DataFrame:
    """Every cell as text, in columns numbered from 0. A gene or a sample may well be called NA."""
    with reading(str(path), "a table of labels"):
        text = "".join(part for _, part in passages(str(path), file_encoding(str(path))))
        if ".bed" in path.suffixes:
            text = re.sub(r"(?m)^(#|track |browser ).*\n", "", text)
        # A spreadsheet may have saved it with its own delimiter.
        first = text[:4096].lstrip().partition("\n")[0]
        mark = r"\s+" if spaces_delimit else next((m for m in "\t;," if m in first), "\t")
        lines = io.StringIO(text.replace("\xa0", " "))
        table = pd.read_csv(lines, sep=mark, header=None, dtype=str, na_filter=False)
    return table if spaces_delimit else table.map(str.strip)
