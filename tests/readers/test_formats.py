from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import blockcur_dask as bc
from blockcur_dask.errors import EXTRAS, InputError
from blockcur_dask.readers import opening as formats
from blockcur_dask.readers.opening import FORMATS, Format
from blockcur_dask.readers.source_array import FileArray

A = np.arange(12.0).reshape(3, 4)


def open_toy(path):
    return FileArray(np.fromfile(path, offset=4).reshape(-1, 4))


def test_one_row_adds_a_format(tmp_path, monkeypatch):
    toy = Format("Toy", open_toy, magic=rb"TOY1", suffixes=(".toy",))
    monkeypatch.setattr(formats, "FORMATS", (*FORMATS, toy))
    path = tmp_path / "a.data"
    path.write_bytes(b"TOY1" + A.tobytes())
    assert_array_equal(bc.open(path).values, A)
    with pytest.raises(InputError, match="is Toy and holds one matrix"):
        bc.open(path, variable="x")
    (tmp_path / "damaged.toy").write_bytes(bytes(100))
    with pytest.raises(InputError, match=r"does not begin as a \.toy file does"):
        bc.open(tmp_path / "damaged.toy")


def test_an_unknown_file_is_told_every_format(tmp_path):
    (tmp_path / "unknown").write_bytes(bytes(100))
    with pytest.raises(InputError, match="no known format") as raised:
        bc.open(tmp_path / "unknown")
    assert [each.name for each in FORMATS if each.name not in str(raised.value)] == []


def test_the_manual_lists_the_formats_with_their_extras():
    page = (Path(__file__).parents[2] / "docs" / "files.md").read_text()
    table = page[page.index("| Format | Extra |") :].partition("\n\n")[0]
    listed = set()
    for line in table.replace("`", "").lower().splitlines()[2:]:
        title, extra = (cell.strip() for cell in line.split("|")[1:3])
        names = (each.name for each in FORMATS if title.startswith(each.name.lower()))
        listed.add((next(names, title), extra or None))
    assert listed == {(each.name, each.extra) for each in FORMATS} | {("10x genomics folder", None)}
    assert {each.extra for each in FORMATS} <= {None, *EXTRAS}
