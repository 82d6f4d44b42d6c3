"""What holds for every kind of table, and the kinds that have no file of their own."""

import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import blockcur_dask as bc
from blockcur_dask.errors import InputError
from blockcur_dask.matrix.labels import table_labels
from blockcur_dask.readers.containers.frames import open_frame
from blockcur_dask.readers.opening import open_files
from blockcur_dask.readers.recognition import find

RNG = np.random.default_rng(0)
A = RNG.normal(size=(30, 12)).round(6)
DATA = pd.DataFrame(A).add_prefix("s")
CODES = RNG.permutation(90000)[:30] + 100000
SMALL = RNG.permutation(30)
WORDS = [f"g{i}" for i in range(30)]


@pytest.fixture(params=["csv", "frame", "parquet", "xlsx"])
def read(request, tmp_path):
    def read(frame, **options):
        path = str(tmp_path / f"a.{request.param}")
        if request.param == "frame":
            has_text = any(map(pd.api.types.is_string_dtype, frame.dtypes))
            return open_frame(pl.from_pandas(frame) if has_text else frame, options)
        if request.param == "parquet":
            frame.to_parquet(path, index=False)
        elif request.param == "xlsx":
            frame.to_excel(path, index=False)
        else:
            frame.to_csv(path, index=False)
        return open_files([path], read_options=options)

    return read


def table(front, back=None):
    return pd.concat([pd.DataFrame(front), DATA, pd.DataFrame(back)], axis=1)


@pytest.mark.parametrize(
    ("front", "back"),
    [
        ({"gene_id": SMALL}, {}),
        ({"PatientID": SMALL}, {}),
        ({"Genotype": CODES}, {}),
        ({"n": range(1, 31)}, {}),
        ({"Time (s)": np.arange(30) / 4}, {}),
        ({"symbol": WORDS, "Entrez_Gene_Id": CODES}, {}),
        ({"id": SMALL, "description": [f"a, b; {i} c" for i in range(30)]}, {}),
        ({"snp": WORDS, "chr": SMALL % 3, "pos": CODES}, {}),
        ({"Chr": WORDS, "Start": CODES, "End": CODES + 9, "Strand": "+", "Length": 10}, {}),
        ({"year": 2020, "month": SMALL % 12, "day": SMALL}, {}),
        ({}, {"sample_id": CODES}),
        ({"name": WORDS}, {"tissue": "liver", "label": SMALL % 2}),
    ],
    ids=lambda columns: "-".join(columns),
)
def test_identifiers_and_annotations_become_labels(read, front, back):
    frame = table(front, back)
    names = [*front, *back]
    loaded = read(frame)
    assert_array_equal(loaded.data, A)
    assert list(loaded.column_labels) == list(DATA)
    assert list(loaded.row_labels) == list(frame.set_index(names).index)
    assert loaded.row_labels.names == names
    numeric = [name for name in names if frame[name].dtype.kind in "if"]
    assert all(repr(name) in " ".join(loaded.notes) for name in numeric)
    assert read(frame, label_columns=0).data.shape == (30, 12 + len(numeric))


@pytest.mark.parametrize(
    "front",
    [
        {"age": SMALL % 7},
        {"length": SMALL % 5, "valid": SMALL % 2},
        {"id_score": A[:, 0] + 1},
        {"population": (10 ** np.linspace(3, 8, 30)).astype(int)[SMALL]},
        {"the": SMALL % 4, "id": SMALL // 25, "year": SMALL % 3},
    ],
)
def test_data_stay_data_until_named_as_labels(read, front):
    assert_allclose(read(table(front)).data, table(front).to_numpy(float), rtol=1e-14)
    for option in (len(front), list(front)):
        assert_array_equal(read(table(front), label_columns=option).data, A)


@pytest.mark.parametrize(
    "front", [{"who": np.sort(SMALL * 3)}, {"plot": SMALL + 40}, {"lat": A[:, 0], "lon": A[:, 1]}]
)
def test_what_may_be_labels_is_refused_with_cures_that_work(read, front):
    with pytest.raises(InputError, match=f"--label-columns {len(front)}.*--label-columns 0"):
        read(table(front))
    assert_array_equal(read(table(front), label_columns=len(front)).data, A)
    assert_allclose(read(table(front), label_columns=0).data, table(front).to_numpy(float))


@pytest.mark.parametrize(("name", "cells"), [("plate id", SMALL % 4), ("year", 1990 + SMALL)])
def test_an_identifier_among_the_data_is_a_label(read, name, cells):
    frame = DATA.copy()
    frame.insert(4, name, cells)
    loaded = read(frame)
    assert_array_equal(loaded.data, A)
    assert list(loaded.row_labels) == list(cells)


@pytest.mark.parametrize("place", [0, 5, 12])
def test_totals_are_left_out_wherever_they_stand(read, place):
    frame = DATA.copy()
    frame.insert(place, "SUM", A.sum(axis=1).round(3))
    frame["Mean"] = A.mean(axis=1)
    totals = frame.sum().to_frame("Grand total").T
    frame = pd.concat([frame[:place], totals, frame[place:]]).rename(index=str)
    frame = frame.rename(index=dict(zip(map(str, range(30)), WORDS, strict=True)))
    loaded = read(frame.reset_index(names="name"))
    assert_array_equal(loaded.data, A)
    assert (list(loaded.row_labels), list(loaded.column_labels)) == (WORDS, list(DATA))
    assert read(frame.reset_index(names="name"), totals=False).data.shape == (31, 14)


def test_a_column_that_is_only_called_a_total(read):
    assert read(DATA.assign(total=A[::-1, 0], mean=A[::-1, 1])).data.shape == (30, 14)
    frame = DATA.assign(total=abs(A).sum(axis=1))
    with pytest.raises(InputError, match=r"'total' outweighs.*--totals.*--no-totals"):
        read(frame)
    assert_array_equal(read(frame, totals=True).data, A)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize("names", [[410, 530, 660], [0.5, 2.25, 1.5], ["Year", "Genève", "b"]])
def test_new_rows_are_read_by_the_expected_labels(tmp_path, suffix, names):
    like = table_labels((2, 3), pd.Index([1, 2], name="plot"), pd.Index(names))
    written = [name.upper() if isinstance(name, str) else name for name in names]
    frame = pd.DataFrame([[7, 1.5, 2], [3, 2.5, 4]], columns=written)
    if isinstance(names[0], str):
        frame = frame.assign(Plot=[8, 9], seen_by=["Ana", "Bo"])
    getattr(frame, f"to_{suffix}".replace("xlsx", "excel"))(tmp_path / f"a.{suffix}", index=False)
    found = find(tmp_path / f"a.{suffix}", expected=like)
    assert found.data.tolist() == [[7, 1.5, 2], [3, 2.5, 4]]
    assert list(found.coords.indexes["column"]) == names
    if isinstance(names[0], str):
        assert list(found.coords.indexes["plot"]) == [8, 9]


def test_counts_are_not_taken_for_the_expected_numbers_of_columns(tmp_path):
    like = table_labels((2, 9), None, pd.RangeIndex(9))
    (path := tmp_path / "a.csv").write_text("4,1,7\n2,8,3\n")
    with pytest.raises(InputError, match="has no header"):
        find(path, expected=like)
    path.write_text("1,4,7\n2,8,3\n")
    with pytest.raises(InputError, match="may be column names"):
        find(path, expected=like)


def test_a_text_column_among_the_numbers_is_a_label(read):
    frame = DATA.copy()
    frame.insert(5, "site", WORDS)
    loaded = read(frame)
    assert_array_equal(loaded.data, A)
    assert (list(loaded.row_labels), list(loaded.column_labels)) == (WORDS, list(DATA))


@pytest.mark.parametrize("cells", [[f"{i}.5%" for i in SMALL], ["low", *map(str, A[1:, 0])]])
def test_measurements_in_text_are_refused_and_not_dropped(read, cells):
    frame = table({"name": WORDS, "share": cells})
    with pytest.raises(InputError, match="--label-columns 2"):
        read(frame)
    assert_array_equal(read(frame, label_columns="share").data, A)


@pytest.mark.parametrize("option", ["absent", 13, -1])
def test_label_columns_that_the_table_lacks(read, option):
    with pytest.raises(InputError, match="label_columns"):
        read(DATA, label_columns=option)


def test_several_levels_of_labels_survive_saving(tmp_path):
    frame = table({"name": WORDS, "site": ["x", None, "y"] * 10, "gene_id": CODES})
    frame.to_parquet(tmp_path / "a.parquet")
    cur = bc.decompose(tmp_path / "a.parquet", rank=2, seed=0)
    cur.save(tmp_path / "cur")
    labels = bc.load(tmp_path / "cur").row_labels
    assert list(labels.get_level_values("gene_id")) == list(CODES[cur.rows])


def lines(rows):
    return "".join("\t".join(map(str, row)) + "\n" for row in rows)


GCT_2 = "#1.2\n30\t12\n" + table({"Name": WORDS, "Description": CODES}).to_csv(
    sep="\t", index=False
)
GCT_3 = lines(
    [["#1.3"], [30, 12, 1, 2], ["id", "size", *DATA], ["dose", "na", *range(12)]]
    + [["kind", "", *"abcdefghijkl"]]
    + [[name, 7.5, *row] for name, row in zip(WORDS, A, strict=True)]
)
SERIES = (
    lines([["!Series_title", '"x"'], [], ["!Sample_taxid_ch1", *['"9606"'] * 12]])
    + "!series_matrix_table_begin\n"
    + table({"ID_REF": WORDS}).to_csv(sep="\t", index=False, quoting=2)
    + "!series_matrix_table_end\n"
)


@pytest.mark.parametrize("text", [GCT_2, GCT_3, SERIES], ids=["1.2", "1.3", "series"])
@pytest.mark.parametrize(
    "saved",
    [
        str.encode,
        lambda t: t.replace("\n", "\t\t\r\n").encode("utf-16"),
        lambda t: re.sub(r"(?<!#1)\.", ",", t).replace("\t", ";").encode("utf-8-sig"),
    ],
)
def test_declared_tables(tmp_path, text, saved):
    (path := tmp_path / "a").write_bytes(saved(text))
    loaded = open_files([str(path)])
    assert_array_equal(loaded.data, A)
    assert (list(loaded.row_labels), list(loaded.column_labels)) == (WORDS, list(DATA))


def test_annotations_after_the_samples_of_a_geo_data_set(tmp_path):
    rows = [["ID_REF", "IDENTIFIER", "GSM1", "GSM2", "Gene ID", "GO"], [7, "A", 1.125, 3, 99, ""]]
    rows.append([8, "B", 12, "null", "", "x"])
    text = f"^DATASET = GDS1\n!dataset_table_begin\n{lines(rows)}!dataset_table_end\n"
    (path := tmp_path / "a.soft").write_text(text)
    loaded = open_files([str(path)])
    assert_array_equal(loaded.data, [[1.125, 3], [12, np.nan]])
    assert list(loaded.row_labels) == [7, 8]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GCT_2[: GCT_2.index("g29")], "29 rows .* declares 30"),
        (GCT_2.replace("30\t12", "30\t11"), "14 fields"),
        (SERIES[: SERIES.index('"g29')], "truncated"),
        (re.sub(r'"g\d.*\n', "", SERIES), "supplementary"),
        ("^SERIES = GSE1\n!platform_table_begin\nID\tx\n1\t2\n", "series matrix"),
    ],
    ids=range(5),
)
def test_a_declared_table_that_is_not_as_declared(tmp_path, text, message):
    (path := tmp_path / "a").write_text(text)
    with pytest.raises(InputError, match=message):
        open_files([str(path)])


def saved_book(path, **sheets):
    book = openpyxl.Workbook()
    for name, cells in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name == "hidden" else "visible"
        for place, value in cells.items():
            sheet[place] = value
    book.save(path)
    return str(path)


def test_a_sheet_with_a_title_a_margin_totals_and_a_footer(tmp_path):
    cells = {"A2": "Yields", "B4": "crop", "C4": "a", "D4": "b\nc", "B5": "% fat", "C5": 1.234}
    cells |= {"D5": 987, "B6": 'x "y"', "C6": "2", "D6": "#N/A", "B7": "Total", "C7": 3.234}
    cells |= {"D7": 987, "B9": "Source: a survey"}
    path = saved_book(tmp_path / "a.csv", about={"A1": "words"}, hidden={"A1": 1}, data=cells)
    loaded = open_files([path])
    assert_array_equal(loaded.data, [[1.234, 987], [2, np.nan]])
    assert list(loaded.row_labels) == ["% fat", 'x "y"']
    assert list(loaded.column_labels) == ["a", "b c"]
    assert re.search("'data'.*Line 4 was taken as the header", " ".join(loaded.notes))


def test_an_empty_row_above_a_footer_is_no_row(tmp_path):
    cells = {"A1": 4, "B1": 2, "A2": 3, "B2": 5, "A4": "Source: a survey"}
    assert open_files([saved_book(tmp_path / "a.xlsx", data=cells)]).data.shape == (2, 2)


def test_sheets_are_chosen_by_name(tmp_path):
    path = saved_book(tmp_path / "a.xlsx", one={"A1": 1, "B1": 2}, two={"A1": 3, "B1": 5})
    with pytest.raises(InputError, match=r"one \(1 x 2\), two"):
        open_files([path])
    assert open_files([path], "two").data.tolist() == [[3, 5]]


def test_a_sheet_of_numbers_stored_as_text(tmp_path):
    path = saved_book(tmp_path / "a.xlsx", data={"A1": "1,5", "B1": 2, "A2": "1.234,5", "B2": "3"})
    assert open_files([path]).data.tolist() == [[1.5, 2], [1234.5, 3]]


def test_dates_in_a_sheet_are_dates(tmp_path):
    frame = DATA.set_axis(pd.date_range("2020", periods=30, freq="12h"))
    frame.to_excel(path := str(tmp_path / "a.xlsx"))
    assert list(open_files([path]).row_labels) == list(frame.index)


def test_formatting_far_from_the_table_does_not_count(tmp_path):
    book = openpyxl.Workbook()
    book.active.append([4, 2])
    book.active["XFD1048576"].number_format = "0.00"
    book.save(path := str(tmp_path / "a.xlsx"))
    assert open_files([path]).data.tolist() == [[4, 2]]


def test_a_sheet_that_spans_billions_of_cells_is_refused(tmp_path):
    path = saved_book(tmp_path / "a.xlsx", data={"A1": 1, "XFD1048576": 2})
    with pytest.raises(InputError, match="may span 50,000,000 cells"):
        open_files([path])


@pytest.mark.parametrize(
    ("name", "arguments", "annotations"),
    [
        ("pine_snps_100_500.csv", {"sep": ","}, 0),
        ("older_version_v1_2.gct", {"skiprows": 2}, 1),
        ("test_p100.gct", {"skiprows": [0, 1, *range(3, 22)]}, 11),
        ("GDS3880.soft.gz", {"skiprows": 269, "nrows": 100}, 1),
    ],
)
def test_real_tables_equal_what_pandas_reads(data_dir, name, arguments, annotations):
    path = data_dir / "files" / name
    arguments = {"sep": "\t", "index_col": 0, **arguments}
    expected = pd.read_csv(path, **arguments).iloc[:, annotations:]
    loaded = open_files([str(path)])
    assert_allclose(loaded.data, expected.to_numpy(float), rtol=1e-12)
    assert list(loaded.row_labels) == list(expected.index)
    assert list(loaded.column_labels) == list(expected.columns)


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize(
    "where", [np.s_[0], np.s_[9], np.s_[-1], np.s_[:, 0], np.s_[:, 4], np.s_[:, -1]], ids=str
)
def test_a_row_or_column_of_errors_keeps_its_place(tmp_path, where, header):
    cells = A.astype(object)
    cells[where] = "#DIV/0!"
    expected = A.copy()
    expected[where] = np.nan
    with pd.ExcelWriter(path := str(tmp_path / "a.xlsx"), engine="openpyxl") as book:
        pd.DataFrame([["words"]]).to_excel(book, sheet_name="about", header=False, index=False)
        frame = pd.DataFrame(cells).add_prefix("s")
        frame.to_excel(book, sheet_name="R&D", header=header, index=False, startrow=2, startcol=1)
    assert_array_equal(open_files([path]).data, expected)


def test_uncalculated_formulas_and_empty_cells_are_missing_rows(tmp_path):
    cells = {"A1": 4, "B1": 2, "A2": "=A1", "B2": "=B1", "A4": 3, "B4": 5}
    loaded = open_files([saved_book(tmp_path / "a.xlsx", data=cells)])
    assert_array_equal(loaded.data, [[4, 2], [np.nan, np.nan], [np.nan, np.nan], [3, 5]])


def test_a_row_of_errors_keeps_its_place_in_ods(tmp_path):
    number = '<table:table-cell office:value-type="float" office:value="{}"/>'
    error = '<table:table-cell office:value-type="string" office:string-value=""/>'
    rows = [number.format(4) * 2, error * 2, number.format(3) * 2]
    table = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(path := str(tmp_path / "a.ods"), "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        book.writestr("content.xml", f'<table:table table:name="s">{table}</table:table>')
    assert_array_equal(open_files([path]).data, [[4, 4], [np.nan, np.nan], [3, 3]])


def test_a_sheet_is_never_advised_to_name_a_delimiter(tmp_path):
    path = saved_book(tmp_path / "a.xlsx", data={"A1": 1, "A2": 2})
    with pytest.raises(InputError, match="one column") as caught:
        open_files([path], read_options={"label_column": True})
    assert "delimiter" not in str(caught.value).removeprefix(path)
