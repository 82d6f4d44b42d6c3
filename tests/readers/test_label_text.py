import numpy as np
import pandas as pd
import pytest

from blockcur_dask.matrix.labels import label_text, table_labels


@pytest.mark.parametrize(
    ("value", "among", "text"),
    [
        (np.timedelta64(570_000_000_000, "ns"), None, "9 min 30 s"),
        (pd.Timedelta(hours=-26), None, "-1 d 2 h"),
        (np.timedelta64(250, "ms"), None, "0.25 s"),
        (np.timedelta64(0, "s"), None, "0 s"),
        (np.float32(7.62939e-06), np.float32([-5, -0.5555, 7.62939e-06, 0.5555]), "0"),
        (1e-9, np.logspace(-9, 3, 13), "1e-09"),
        (7e-6, np.array([6e-6, 7e-6]), "7e-06"),
        (1700000000.25, 1700000000 + np.arange(4) / 4, "1700000000.25"),
        (4512345.0, None, "4512345"),
        (np.float32(0.1), np.float32([0.1, 0.2]), "0.1"),
        (b"STMN1", None, "STMN1"),
    ],
)
def test_label_text(value, among, text):
    assert label_text(value, among) == text


def test_two_sides_of_one_name_are_described_plainly():
    for name, word in (("index", "column"), ("gene", "gene")):
        labels = table_labels((1, 1), pd.Index(["a"], name=name), pd.Index(["STMN1"], name=name))
        assert labels.describe(1, 0) == f"{word} STMN1"
