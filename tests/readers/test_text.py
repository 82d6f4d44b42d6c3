import bz2
import gzip
import lzma
import re

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from blockcur_dask.errors import InputError
from blockcur_dask.matrix.interfaces import Seekable
from blockcur_dask.readers import files as contents
from blockcur_dask.readers.delimited import layout
from blockcur_dask.readers.opening import open_files

CLEAN = "town,a,bé,c\nZürich,1.5,-2.25,1234.5\nGenève,0.125,3,6\nBern,-7.5,1000,0.5\n"
VALUES = [[1.5, -2.25, 1234.5], [0.125, 3, 6], [-7.5, 1000, 0.5]]
BARE = "1.5,-2.25,1234.5\n0.125,3,6\n-7.5,1000,0.5\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "a.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_files([str(path)], read_options=options)

    return read


def german(text):
    return text.replace(",", ";").replace(".", ",")


SPELLINGS = {
    "clean": lambda t: t,
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.encode("utf-16"),
    "utf-16-le": lambda t: t.encode("utf-16-le"),
    "utf-16-be": lambda t: t.encode("utf-16-be"),
    "utf-32": lambda t: t.encode("utf-32"),
    "cp1252": lambda t: t.encode("cp1252"),
    "gzip": lambda t: gzip.compress(t.encode("utf-16")),
    "bz2": lambda t: bz2.compress(t.encode()),
    "xz": lambda t: lzma.compress(t.encode()),
    "cr": lambda t: t.replace("\n", "\r"),
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "decimal comma": german,
    "decimal comma, spaces": lambda t: german(t).replace(";", " "),
    "decimal comma, quoted": lambda t: re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', t),
    "thousands points": lambda t: german(t).replace("1234", "1.234").replace("1000", "1.000"),
    "thousands commas": lambda t: t.replace("1234.5", '"1,234.5"').replace("1000", '"1,000"'),
    "thousands spaces": lambda t: german(t).replace("1234", "1\u202f234"),
    "tabs": lambda t: t.replace(",", "\t"),
    "comma and tab": lambda t: t.replace(",", ",\t"),
    "runs of spaces": lambda t: t.replace(",", "   ").replace("\n", " \n  "),
    "trailing delimiter": lambda t: t.replace("\n", ",\n"),
    "some trailing delimiters": lambda t: t.replace("5\n", "5,\n"),
    "sep line": lambda t: "sep=;\n" + german(t),
    "quoted": lambda t: re.sub(r"[^,\n]+", r'"\g<0>"', t),
    "title": lambda t: "Results of 2024\n\n" + t,
    "settings": lambda t: "Exported,2024\nRows,3\n\n" + t,
    "comments": lambda t: "# made today\n" + t.replace("6\n", "6\n# 1,2,3,4\n"),
    "blank rows": lambda t: t.replace("6\n", "6\n\n,,,\n  \n") + ",,,\n",
    "unicode minus": lambda t: t.replace("-", "\u2212"),
    "fortran exponent": lambda t: t.replace("1000", "1.0D+03"),
    "footer": lambda t: t + "\nSource: a survey\n",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_of_a_labelled_table(read, spelling):
    loaded = read(SPELLINGS[spelling](CLEAN))
    assert_array_equal(loaded.data, VALUES)
    assert list(loaded.row_labels) == ["Zürich", "Genève", "Bern"]
    assert list(loaded.column_labels) == ["a", "bé", "c"]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_of_bare_numbers(read, spelling):
    loaded = read(SPELLINGS[spelling](BARE))
    missing = [2] if spelling == "blank rows" else []
    assert_array_equal(loaded.data, np.insert(VALUES, missing, nan, axis=0))
    assert loaded.row_labels is loaded.column_labels is None


@pytest.mark.parametrize(
    ("text", "values", "rows", "columns"),
    [
        ("a,b\n1,2\n3,4", [[1, 2], [3, 4]], None, ["a", "b"]),
        ("x,1,2\ny,4,3", [[1, 2], [4, 3]], ["x", "y"], None),
        ('"a" "b c"\n"1" 5 6\n"2" 7 8', [[5, 6], [7, 8]], [1, 2], ["a", "b c"]),
        ("a\tb\nx\t5\t6\ny\t7\t8", [[5, 6], [7, 8]], ["x", "y"], ["a", "b"]),
        (",0,1\n0,5,6\n1,7,8", [[5, 6], [7, 8]], [0, 1], [0, 1]),
        ("0,1,2\n.5,1.5,2\n3,4,5", [[0.5, 1.5, 2], [3, 4, 5]], None, [0, 1, 2]),
        ("0,1,2\n3,4,5", [[0, 1, 2], [3, 4, 5]], None, None),
        ("# a b\n1 2\n3 4", [[1, 2], [3, 4]], None, ["a", "b"]),
        ("id,a\n007,2\n008,4", [[2], [4]], ["007", "008"], ["a"]),
        ("1_1,2,3\n1_2,5,4", [[2, 3], [5, 4]], ["1_1", "1_2"], None),
        ("n,a,b\n#1,2,3\n#2,4,5", [[2, 3], [4, 5]], ["#1", "#2"], ["a", "b"]),
        ("n,a,b\nx,2,3\n#2,4,5", [[2, 3], [4, 5]], ["x", "#2"], ["a", "b"]),
        ("a,b,kind\n1,2,x\n3,4,y", [[1, 2], [3, 4]], ["x", "y"], ["a", "b"]),
        ("a,b\n4,2,x\n3,4,y", [[4, 2], [3, 4]], ["x", "y"], ["a", "b"]),
        ("a b n\n4 2 x|1|z\n3 4 y|2|z", [[4, 2], [3, 4]], ["x|1|z", "y|2|z"], ["a", "b"]),
        ("n,a,b\n,m,kg\nx,1,2", [[1, 2]], ["x"], ["a", "b"]),
        ("n,a,b\n,-,-\nx,1,2", [[1, 2]], ["x"], ["a", "b"]),
        ("n,a\nx,\nNA,1\ny,2", [[nan], [1], [2]], ["x", "NA", "y"], ["a"]),
        ("n,a,b\n#1,2,3\ny,4,5", [[2, 3], [4, 5]], ["#1", "y"], ["a", "b"]),
        ("#1,2,3\n4,5,6", [[4, 5, 6]], None, None),
        ("time,a\n0,2\n0.25,4", [[2], [4]], [0, 0.25], ["a"]),
        ("#N/A,2,NULL\n-,n/a,4", [[nan, 2, nan], [nan, nan, 4]], None, None),
        (",2,1\n3.5,4,5\n1,7,8", [[nan, 2, 1], [3.5, 4, 5], [1, 7, 8]], None, None),
        ("Title,,\nYear,2024,\nn,a,b\nx,1,2", [[1, 2]], ["x"], ["a", "b"]),
        ("n,a,b\nx,1,2\ny,3,4\nTotal,4,6", [[1, 2], [3, 4]], ["x", "y"], ["a", "b"]),
        ("n,a\nx,1\ny,9\nTotal,3", [[1], [9], [3]], ["x", "y", "Total"], ["a"]),
        ("n,a\nsum,1\ny,3", [[1], [3]], ["sum", "y"], ["a"]),
        ("1,2\n3,4\nTotal,6", [[1, 2], [3, 4]], None, None),
        ("Mine, run 2\n\nid,a\n5,10\n2,4", [[10], [4]], [5, 2], ["a"]),
        ("1.5\n2\n3", [[1.5], [2], [3]], None, None),
        ("1 2\t3\n4 5\t6", [[1, 2, 3], [4, 5, 6]], None, None),
        ("a,b\n-,-\n1,2", [[1, 2]], None, ["a", "b"]),
        ("1 2 3", [[1, 2, 3]], None, None),
        ("n,a,012,b\nx,1,2,3\ny,5,4,9", [[1, 2, 3], [5, 4, 9]], ["x", "y"], ["a", "012", "b"]),
        ('a,b\n(2.5),7-\n"(1,234.5)",0.5-', [[-2.5, -7], [-1234.5, -0.5]], None, ["a", "b"]),
        ("a;b\n(2,5);3\n1;4", [[-2.5, 3], [1, 4]], None, ["a", "b"]),
        ("1.234 2.345\n3.456 4.567", [[1.234, 2.345], [3.456, 4.567]], None, None),
    ],
)
def test_layouts(read, text, values, rows, columns):
    loaded = read(text)
    assert_array_equal(loaded.data, values)
    found = [None if x is None else list(x) for x in (loaded.row_labels, loaded.column_labels)]
    assert found == [rows, columns]


@pytest.mark.parametrize(
    ("text", "message", "options", "first_row"),
    [
        ("1.234;5\n6;7", r"line 1: '1.234'.*--decimal ,", {"decimal": ","}, [1234, 5]),
        ("1,234\t5\n6\t7", r"line 1: '1,234'.*--decimal \.", {"thousands": ","}, [1234, 5]),
        ("(1.234);5\n6;7", r"line 1: '\(1.234\)'", {"decimal": ","}, [-1234, 5]),
        ("987\t5\n1.234\t7", r"line 2: '1.234'", {"decimal": "."}, [987, 5]),
        ("land,2019,2020\nx,1,2\ny,4,3", "line 1.*--no-header", {"header": True}, [1, 2]),
        ("0,1,2\n7,3,5", "line 1.*--header", {"header": False}, [0, 1, 2]),
        ("a,2019,sum\nx,1,2\ny,3,4", "line 1, column 3.*--header", {"header": True}, [1, 2]),
        ("a,b\n7,1,2\n3,4,5", "line 1.*--label-column", {"label_column": True}, [1, 2]),
        ("1,2\n3,4\n5,7\nX,6", "line 4.*'X'.*--label-column", {"label_column": True}, [2]),
        ("2 3\n1 2 3\n4 5 6", "line 1.*--skip-rows 1", {"skip_rows": 1}, [1, 2, 3]),
        ("1:2\n3:4", "--delimiter", {"delimiter": ":"}, [1, 2]),
        ("n,a\nx,1\ny,3\nTotal,9", "'Total'.*--no-totals", {"totals": False}, [1]),
    ],
)
def test_the_named_option_settles_an_ambiguity(read, text, message, options, first_row):
    with pytest.raises(InputError, match=message):
        read(text)
    assert list(read(text, **options).data[0]) == first_row


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,5,6\n7,8", "line 3.*2 fields"),
        ("n,a,b\nx,1,2\ny,3", "line 3.*2 fields"),
        ("n,a,b\nx,1\ny,3,4\nz,5,6", "line 2.*2 fields"),
        ("n,a,b\nx,1,2\nz,5,6\ny, CH,3,4", "line 4.*4 fields"),
        ("1,2\nsecond run\n3,4", "line 2.*1 fields"),
        ("a,b\n1,2\na,b\n3,4", "line 3, column 1: 'a'"),
        ("n,a,b\nx,<0.1,<0.1\ny,3,4", "line 2, column 2: '<0.1'"),
        ("1,5;2\n3.5;4", "line 2, column 1: '3.5'.*--decimal"),
        ("x;1,5\ny;about 2,5\nz;3,5", "line 2, column 2"),
        ("1,2\n3,1_0", "'1_0' is not a number"),
        ("1,2\n3,(4)", "minus sign"),
        ("n,d,a,b\nx,u,(1),2\ny,v,3,(4)", "line 2, column 3.*minus sign"),
        ('1,2\n"3,4\n5,6', "line 2: a quote"),
        ("a,b\n", "no numbers"),
        ("n,a,b\nx,ND,ND\ny,3,4", "line 2, column 2: 'ND'"),
        ("x,y\n1,5,2,5\n3,5,4,5", "line 1.*contain commas"),
    ],
)
def test_faults_are_named_by_line(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "options",
    [
        {"sep": ","},
        {"header": 0},
        {"skip_rows": -1},
        {"skip_rows": True},
        {"delimiter": ";;"},
        {"decimal": ";"},
        {"decimal": ",", "thousands": ","},
        {"encoding": "klingon"},
    ],
)
def test_bad_options_are_refused(read, options):
    with pytest.raises(InputError, match=next(iter(options))):
        read(BARE, **options)


def test_label_column_accepts_labels_at_the_right(read):
    assert read("a,b,n\n4,2,x\n3,4,y", label_column=True).data.tolist() == [[4, 2], [3, 4]]


def test_an_unnamed_column_that_starts_late_is_not_dropped(read):
    with pytest.raises(InputError, match="column 2 has no name"):
        read("a,,b\n" + "1,,2\n" * 300 + "1,5,2")


def test_one_column_with_a_declared_decimal_comma(read):
    assert_array_equal(read("1,5\n2,25\n3", decimal=",").data, [[1.5], [2.25], [3]])


def test_notes_say_what_was_assumed(read):
    notes = " ".join(read("Survey\n" + german(CLEAN + "Total,-5.875,1000.75,1241\n")).notes)
    for part in ("Line 2 was taken as the header", "first column", "comma", "'Survey'", "'Total'"):
        assert part in notes


def test_floats_equal_loadtxt_exactly(tmp_path, large, dense):
    rng = np.random.default_rng(0)
    path = str(tmp_path / "a.txt")
    np.savetxt(path, rng.normal(size=(300, 5)) * 10.0 ** rng.integers(-300, 300, (300, 5)))
    data = open_files([path]).data
    assert isinstance(data, Seekable) == large
    assert_array_equal(dense(data), np.loadtxt(path), strict=True)


def test_frame_with_dates_comes_back(read, large, dense):
    values = np.random.default_rng(0).normal(size=(50, 3))
    frame = pd.DataFrame(values, pd.date_range("2020", periods=50, name="day"), list("abc"))
    loaded = read(frame.to_csv().replace("\n", ",\n"))
    assert_array_equal(dense(loaded.data), values)
    assert (list(loaded.row_labels), loaded.row_labels.name) == (list(frame.index), "day")


def test_what_appears_only_after_the_first_lines(read):
    assert_array_equal(read("1;2;\n" * 500 + "1,5;2;3\n").data[-2:], [[1, 2, nan], [1.5, 2, 3]])
    assert_array_equal(read("nan nan\n" * 500 + "1 2\n").data[-2:], [[nan, nan], [1, 2]])


@pytest.mark.parametrize("label", ["% ash", "#7", '"# nests"'])
@pytest.mark.parametrize("place", range(3))
def test_a_label_may_start_as_a_comment_does(read, label, place):
    labels = ["x", "y"]
    labels.insert(place, label)
    loaded = read("# Made,2024\nn,a\n" + "".join(f"{n},{i}.5\n" for i, n in enumerate(labels)))
    assert loaded.data.ravel().tolist() == [0.5, 1.5, 2.5]
    assert loaded.row_labels[place] == label.strip('"')


@pytest.mark.parametrize("line", ["# nests,4,5", "#Bern,4,5"])
def test_a_comment_in_the_form_of_a_row_is_refused_until_settled(read, line):
    text = f"n,a,b\nx,1,2\n{line}\ny,7,3"
    with pytest.raises(InputError, match=r"line 3.*--comments.*--no-comments"):
        read(text)
    assert read(text, comments=True).data.tolist() == [[1, 2], [7, 3]]
    assert read(text, comments=False).data.tolist() == [[1, 2], [4, 5], [7, 3]]


def test_rows_that_all_start_as_comments_show_their_decimal_mark(read):
    assert read("n;a\n#1;1,234\n#2;0,5").data.tolist() == [[1.234], [0.5]]


def test_a_row_of_dates_can_be_commented_out(read):
    loaded = read('day,a\n2024-01-01,1\n#2024-01-02,9\n# a,"b\n2024-01-03,3')
    assert loaded.data.tolist() == [[1], [3]]


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("missing", [[0], [4], [2, 3]])
def test_a_missing_row_without_a_label_keeps_its_place(read, header, width, missing):
    values = np.random.default_rng(0).normal(size=(7, width))
    values[missing] = nan
    text = pd.DataFrame(values).add_prefix("c").to_csv(index=False, header=header)
    assert_array_equal(read(text + ",,\n" * (width > 1)).data, values)


@pytest.mark.parametrize("names", [[405, 532, 808], [88.1, 101.7, 94.3, 107.9], [12, 7, 31]])
def test_a_first_row_unlike_the_rest_is_not_taken_for_data(read, names):
    values = np.random.default_rng(0).normal(size=(20, len(names)))
    text = pd.DataFrame(values, columns=names).to_csv(index=False)
    with pytest.raises(InputError, match=r"line 1.*--header"):
        read(text)
    assert_array_equal(read(text, header=True).data, values)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("site,0412,0077\nx,1.5,2\ny,3,4", ["0412", "0077"]),
        ("time,31,17\n2020-01-01,1.5,2\n2020-01-02,3,4", [31, 17]),
        ("sample_id,31,17\n904,1.5,2\n377,3,4", [31, 17]),
    ],
)
def test_numbers_that_can_only_be_names(read, text, columns):
    loaded = read(text)
    assert (loaded.data.tolist(), list(loaded.column_labels)) == ([[1.5, 2], [3, 4]], columns)


def test_a_clean_table_has_a_single_note(read):
    assert [len(read(text).notes) for text in (CLEAN, BARE, "a,b\n1,2\n5,3\n4,4")] == [1, 1, 1]


@pytest.mark.parametrize(
    ("text", "values", "rows"),
    [
        (
            "n,d,a\nx,10.01.2024,1\ny,11.01.2024,4",
            [[1], [4]],
            [("x", "10.01.2024"), ("y", "11.01.2024")],
        ),
        ("n,a,,b\nx,1,,2\ny,4,,3", [[1, 2], [4, 3]], ["x", "y"]),
        ("a;b;1,5\nc;d;2,5", [[1.5], [2.5]], [("a", "b"), ("c", "d")]),
        ("p|12|q,1,2\nr|13|s,4,3", [[1, 2], [4, 3]], ["p|12|q", "r|13|s"]),
        ("Day 1 a\t1\t2\nDay 2 b\t4\t3", [[1, 2], [4, 3]], ["Day 1 a", "Day 2 b"]),
        ('"n" "a" "b"\n"1" "x" 5 6\n"2" "y" 8 7', [[5, 6], [8, 7]], [(1, "x"), (2, "y")]),
        (",,a,b\nx,1,5,6\nx,2,8,7", [[5, 6], [8, 7]], [("x", 1), ("x", 2)]),
        (
            "#chr\tn\ta\n1\tx\t5\nX\ty\t8\n2\tz\t1",
            [[5], [8], [1]],
            [("1", "x"), ("X", "y"), ("2", "z")],
        ),
        ("n,d,a,b\nx,,1,2\ny,u,4,3\nTotal,,5,5", [[1, 2], [4, 3]], [("x", ""), ("y", "u")]),
    ],
)
def test_several_label_columns(read, text, values, rows):
    loaded = read(text)
    assert_array_equal(loaded.data, values)
    assert list(loaded.row_labels) == rows


@pytest.fixture
def short_passages(monkeypatch):
    monkeypatch.setattr(contents, "PASSAGE_CHARACTERS", 50)


@pytest.mark.parametrize(
    "style", [{}, {"sep": ";", "decimal": ","}, {"sep": " ", "na_rep": "NA"}, {"quoting": 1}]
)
def test_every_bit_and_label_comes_back(read, short_passages, style):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(60, 5)) * 10.0 ** rng.integers(-320, 300, (60, 5))
    values[7, 2] = nan
    values[9, 4] = -np.inf
    labels = [f'a,  "b"; {i}' + "\nc" * (i % 3) for i in range(60)]
    loaded = read(pd.DataFrame(values, labels, list("abcde")).assign(kind="x").to_csv(**style))
    assert_array_equal(loaded.data, values)
    assert list(loaded.row_labels) == [(label, "x") for label in labels]


AROUND = "n,a,b\n" + '"r\ns",0.5,2\n' * 150 + "{}\n" + "s,3,4.5\n" * 20
ODD = {"1d3": 1000, "+2": 2, " 3 ": 3, "1e999": np.inf, " ": nan, "nOnE": nan, "\u22124": -4}
ODD |= {'"5"': 5, ' "1,234.5"': 1234.5, "\uff11\uff12": 12, "2,": 2}


@pytest.mark.parametrize("cell", ODD)
def test_an_odd_number_far_down(read, cell):
    assert_array_equal(read(AROUND.format(f"x,1,{cell}")).data[149:152, 1], [2, ODD[cell], 4.5])


@pytest.mark.parametrize(
    "line",
    [
        *(f"x,1,{cell}" for cell in ["1_0", "0x1F", "nan(1)", "true", "1e", "+-2", "5²", "1,2"]),
        *["x,1", "words", '"x,1,2', '"x,1,2\ny,3,4\n"z,5,6'],
    ],
)
def test_a_fault_far_down_is_named_by_its_line(read, short_passages, line):
    with pytest.raises(InputError, match="line 302"):
        read(AROUND.format(line))


def test_a_large_table_without_its_totals_and_footer(read, short_passages, large, dense):
    frame = pd.DataFrame(np.random.default_rng(0).poisson(9, (40, 3)), columns=list("abc"))
    totals = frame.sum().to_frame("Total").T
    whole = pd.concat([frame[:9], totals, frame[9:]]).rename_axis("id")
    loaded = read(whole.to_csv() + ",,,\nSource: a survey,,,\nEnd\n")
    assert_array_equal(dense(loaded.data), frame)
    assert list(loaded.row_labels) == list(range(40))


@pytest.mark.parametrize(
    ("module", "limit", "text", "message"),
    [
        (contents, "LONGEST_LINE", "1,2\n" + "1" * 201, "line 2.* 100 characters"),
        (layout, "MOST_COLUMNS", "1," * 101, "more than 100 columns"),
    ],
    ids=["line", "columns"],
)
def test_limits(read, monkeypatch, short_passages, module, limit, text, message):
    monkeypatch.setattr(module, limit, 100)
    with pytest.raises(InputError, match=message):
        read(text)


def test_the_encoding_is_told_from_the_first_accent_however_late(read):
    text = ("x" * 99 + ",1\n") * 11000 + "Zürich,2"
    assert read(text.encode("cp1252")).row_labels[-1] == "Zürich"


def test_another_code_page_is_noted_and_can_be_named(read):
    content = "Москва,1\nx,2".encode("cp1251")
    assert "--encoding" in read(content).notes[0]
    assert read(content, encoding="cp1251").row_labels[0] == "Москва"
    with pytest.raises(InputError, match="not valid utf-8"):
        read(content, encoding="utf-8")
