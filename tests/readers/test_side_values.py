"""Groups, costs, weights and targets mean the same in any container and any dtype."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import blockcur_dask as bc

A = np.random.default_rng(1).normal(size=(40, 9))
SEASONS = ["winter", "spring", "autumn"]
CODES = np.array([2, 0, 1, 1, 0, 2, 0, 2, 1])
SEASON = pd.Categorical.from_codes(CODES, SEASONS)
FIELD = xr.DataArray(A, dims=("sample", "x"))
WITH_SEASON = FIELD.assign_coords(season=("x", SEASON))
LEVELS = pd.MultiIndex.from_arrays([SEASON, range(9)], names=["season", "day"])
ON_A_GRID = xr.DataArray(A.reshape(40, 9, 1), dims=("sample", "x", "y"))
DICTIONARY = pa.DictionaryArray.from_arrays(CODES, SEASONS)
ORDERED = {
    "coordinate": (WITH_SEASON, "season"),
    "DataArray": (FIELD, WITH_SEASON.season),
    "data variable": (FIELD, xr.DataArray(SEASON, dims="x")),
    "index": (pd.DataFrame(A, columns=pd.CategoricalIndex(SEASON, name="season")), "season"),
    "level": (pd.DataFrame(A, columns=LEVELS), "season"),
    "broadcast": (ON_A_GRID.assign_coords(season=("x", SEASON)), "season"),
    "Arrow": (FIELD, DICTIONARY),
    "Arrow in pandas": (FIELD, pd.Series(pd.arrays.ArrowExtensionArray(DICTIONARY))),
    "Polars": (FIELD, pl.Series(list(SEASON), dtype=pl.Enum(SEASONS))),
}


@pytest.mark.parametrize("case", ORDERED)
@pytest.mark.parametrize("cheap", range(3))
def test_costs_follow_the_order_of_the_categories(case, cheap):
    source, groups = ORDERED[case]
    costs = np.where(np.arange(3) == cheap, 1, 9)
    cur = bc.decompose(source, groups=groups, costs=costs, max_cost=1, sample_dims=0, seed=0)
    assert cur.block_names == (SEASONS[cheap],)
    assert_array_equal(cur.columns, np.flatnonzero(cheap == CODES))


KINDS = {
    "big-endian": lambda values: values.astype(">i2"),
    "big-endian floats": lambda values: values.astype(">f4"),
    "big-endian Series": lambda values: pd.Series(values.astype(">i8")),
    "big-endian DataArray": lambda values: xr.DataArray(values.astype(">f8")),
    "half precision": lambda values: values.astype("f2"),
    "nullable": lambda values: pd.array(values, "Int32"),
    "Arrow integers": lambda values: pd.Series(values, dtype="uint8[pyarrow]"),
    "Arrow floats": lambda values: pd.array(values, "double[pyarrow]"),
    "Arrow decimals": lambda values: pa.array(map(Decimal, values.tolist())),
    "Polars": pl.Series,
}


@pytest.mark.parametrize("kind", KINDS)
def test_groups_of_any_dtype(kind):
    cur = bc.decompose(A, groups=KINDS[kind](CODES + 10), blocks=["11"], seed=0)
    assert_array_equal(cur.columns, np.flatnonzero(CODES == 1))


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "Arrow decimals"])
def test_a_target_of_any_dtype_finds_the_column_that_it_copies(kind):
    target = KINDS[kind](np.round(100 + 30 * A[:, 6]).astype(int))
    cur = bc.decompose(A, block_size=1, n_blocks=1, target=target, mixing=0, seed=0)
    assert cur.columns.tolist() == [6]


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "Arrow decimals"])
def test_costs_and_weights_of_any_dtype(kind):
    costs = KINDS[kind](np.where(np.arange(9) == 4, 1, 7))
    assert bc.decompose(A, block_size=1, costs=costs, max_cost=1, seed=0).blocks.tolist() == [4]
    found = bc.pca(A, 2, weights=KINDS[kind](CODES + 1), seed=0)
    expected = np.linalg.svd((A - A.mean(axis=0)) * (CODES + 1), compute_uv=False)
    assert_allclose(found.singular_values, expected[:2])


def test_a_null_is_no_group():
    groups = pd.Series([None, *CODES[1:]], dtype="int64[pyarrow]")
    cur = bc.decompose(A, groups=groups, blocks=["2"], seed=0)
    assert cur.columns.tolist() == [5, 7]


@pytest.mark.parametrize("name", ["x", "depth"])
def test_big_endian_labels_are_matched(name):
    depths = np.arange(10, 19).astype(">i4")
    field = FIELD.assign_coords({name: ("x", depths)})
    groups = xr.DataArray(CODES, {name: ("x", depths)}, "x")[::-1]
    cur = bc.decompose(field, groups=groups, blocks=["0"], seed=0)
    assert_array_equal(cur.columns, np.flatnonzero(CODES == 0))


def test_big_endian_members():
    groups = {"a": np.array([1, 5], ">i4"), "b": np.array([0, 2], ">i4")}
    assert bc.decompose(A, groups=groups, blocks=["a"], seed=0).columns.tolist() == [1, 5]


def test_a_misspelt_label_is_refused_in_every_argument():
    names = list("abcdefghi")
    frame = pd.DataFrame(A, [f"r{i}" for i in range(40)], names)
    misspelt = pd.Series(CODES + 1, [*names[:-1], "I"])
    arguments = {
        "groups": {"groups": misspelt},
        "weights": {"weights": misspelt},
        "costs": {"groups": names, "costs": misspelt},
        "target": {"target": frame.a.rename({"r7": "r07"})},
        "blocks": {"blocks": xr.DataArray(misspelt.rename_axis("column") > 2)},
    }
    for name, given in arguments.items():
        with pytest.raises(bc.BlockCURError, match=f"{name} has .*no entry for"):
            bc.decompose(frame, n_blocks=3, seed=0, **given)


SENSORS = ["Köln", "north gate", "#3", *(f"s{j}" for j in range(3, 9))]
DAYS = pd.date_range("2021-03-01", periods=40, freq="6h", name="day")
FRAME = pd.DataFrame(A, DAYS, SENSORS)
TABLES = {
    "groups": pd.DataFrame({"sensor": SENSORS, "season": list(SEASON)})[::-1],
    "costs": pd.DataFrame({"season": SEASONS, "cost": [1200.5, 800, 2500]}),
    "target": pd.DataFrame({"day": DAYS, "nitrate": A[:, 2]})[::-1],
}


def as_text(change=str, **style):
    return lambda table, path: path.write_text(change(table.to_csv(index=False, **style)), "utf-8")


FORMS = {
    "Parquet": lambda table, path: table.to_parquet(path),
    "Parquet with an index": lambda table, path: table.set_index(table.columns[0]).to_parquet(path),
    "workbook": lambda table, path: table.to_excel(path, startrow=2, startcol=1, engine="openpyxl"),
    "gzip": lambda table, path: table.to_csv(path, compression="gzip", encoding="cp1252"),
    "labels last": lambda table, path: table.iloc[:, ::-1].to_csv(path, index=False),
    "remarks": lambda table, path: table.assign(
        by="Ana", Notes=list("ab" * 20)[: len(table)]
    ).to_csv(path),
    "spaces": as_text(sep=" ", header=False),
    "decimal comma": as_text(sep=";", decimal=","),
    "capitals": as_text(lambda text: text.replace("Köln", "KO\u0308LN").replace("day", "DAY")),
    "title, units and footer": as_text(
        lambda text: "Survey,\n,\n" + text.replace("\n", "\n,mg/l\n", 1) + "\nSource: us,\n"
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_side_tables_in_any_form(tmp_path, form):
    for name, table in TABLES.items():
        FORMS[form](table, tmp_path / name)
    files = {name: tmp_path / name for name in TABLES}
    cur = bc.decompose(FRAME, max_cost=2000, mixing=0, center=True, seed=0, **files)
    assert (cur.block_names, cur.cost) == (("spring",), 800)
    assert_array_equal(cur.columns, np.flatnonzero(CODES == 1))


def chosen_for(source, target):
    return bc.decompose(source, block_size=1, n_blocks=1, target=target, mixing=0, seed=0)


@pytest.mark.parametrize("in_file", [True, False])
def test_a_target_is_matched_by_several_columns(tmp_path, in_file):
    rows = pd.MultiIndex.from_product([range(10, 20), list("wxyz")], names=["plot", "side"])
    frame = FRAME.set_axis(rows)
    target = frame.s5.swaplevel().sample(frac=1, random_state=0).reset_index()
    target.to_csv(tmp_path / "y.csv", index=False)
    assert chosen_for(frame, tmp_path / "y.csv" if in_file else target).columns.tolist() == [5]


@pytest.mark.parametrize(("dtype", "are_classes"), [(int, True), (float, False)])
def test_whole_numbers_in_a_file_mean_what_they_do_in_a_series(tmp_path, dtype, are_classes):
    pd.Series(np.arange(40) % 4, DAYS, dtype).to_csv(tmp_path / "y.csv")
    notes = " ".join(chosen_for(FRAME, tmp_path / "y.csv").report.notes)
    assert ("4 classes" in notes) == are_classes


def test_groups_on_a_grid_from_a_table(tmp_path):
    field = xr.DataArray(A.reshape(40, 3, 3), {"y": [0.5, 1, 2], "x": [0, 1, 2]}, ("t", "y", "x"))
    mask = field[0].copy(data=CODES.reshape(3, 3)).to_series()[::-1]
    mask.rename("basin").to_csv(tmp_path / "mask.csv")
    cur = bc.decompose(field, groups=tmp_path / "mask.csv", blocks=["1"], sample_dims="t", seed=0)
    assert_array_equal(cur.columns, np.flatnonzero(CODES == 1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Koln,a\n" + "".join(f"{name},a\n" for name in SENSORS[1:]), "match no column.*Koln"),
        ("".join(f"x{j} a\n" for j in range(9)), "where labels such as"),
        ("season\n" + "a\nb\n" * 4, "a value is missing"),
        ("a\nb\n" * 5, r"shape \(10,\)"),
    ],
)
def test_groups_that_would_slip_are_refused(tmp_path, text, message):
    (tmp_path / "groups.txt").write_text(text, "utf-8")
    with pytest.raises(bc.BlockCURError, match=message):
        bc.decompose(FRAME, groups=tmp_path / "groups.txt", n_blocks=1)


@pytest.mark.parametrize("kind", [list, pd.Categorical])
def test_an_accent_stored_in_two_ways_is_one_group(kind):
    groups = kind(["Ge\u0300ne", "Gène", "b"] * 3)
    cur = bc.decompose(A, groups=groups, blocks=["Gène"], costs={"Gène": 2, "b": 1}, seed=0)
    assert (cur.columns.tolist(), cur.cost) == ([0, 1, 3, 4, 6, 7], 2)


@pytest.mark.parametrize("other", ["AA", "aa.", "\uff41a", "aa "])
def test_names_that_nearly_agree_are_refused_unless_declared(other):
    names = ["aa", other, "b"]
    with pytest.raises(bc.BlockCURError, match="holds both 'aa' and"):
        bc.decompose(A, groups=names * 3, n_blocks=1)
    with pytest.raises(bc.BlockCURError, match="holds both 'aa' and"):
        chosen_for(A, (names * 14)[:40])
    cur = bc.decompose(A, groups=pd.Categorical(names * 3, ordered=True), blocks=[other], seed=0)
    assert cur.columns.tolist() == [1, 4, 7]


DATES = pd.date_range("2024-01-03", periods=40, name="date")
DATED = pd.DataFrame(A, DATES, list("abcdefghi"))


@pytest.mark.parametrize(
    "days",
    [
        DATES.strftime("%d/%m/%Y"),
        DATES.strftime("%m/%d/%Y"),
        DATES.strftime("%d.%m.%Y"),
        DATES.strftime("%d %b %Y"),
        pd.RangeIndex(45294, 45334),
    ],
    ids=lambda days: str(days[0]),
)
def test_a_target_is_matched_by_dates_in_any_format(tmp_path, days):
    pd.Series(A[:, 6], days.rename("date"), name="y")[::-1].to_csv(tmp_path / "y.csv")
    assert bc.design(DATED, n_blocks=1, target=tmp_path / "y.csv").columns.tolist() == [6]


def test_dates_that_fit_either_way_are_refused(tmp_path):
    days = pd.DatetimeIndex([f"2024-{m}-{d}" for m in range(1, 7) for d in range(1, 7)])
    pd.Series(A[:36, 6], days.strftime("%d/%m/%Y"), name="y").to_csv(tmp_path / "y.csv")
    with pytest.raises(bc.BlockCURError, match="target"):
        bc.design(DATED[:36].set_axis(days), n_blocks=1, target=tmp_path / "y.csv")


def costs_read(tmp_path, *costs, labels="abc"):
    pd.Series(costs, list(labels), name="cost").to_csv(tmp_path / "costs.csv")
    table = bc.design(DATED.iloc[:, :3], n_blocks=3, costs=tmp_path / "costs.csv").table()
    return table.sort_values("block")["cost"].tolist()


@pytest.mark.parametrize(
    "costs",
    [
        ("$1,500", "$90.25", "$7"),
        ("1.500 €", "90,25 €", "7 €"),
        ("CHF 1'500", "CHF 90.25", "CHF 7"),
    ],
)
def test_costs_in_a_currency(tmp_path, costs):
    assert costs_read(tmp_path, *costs) == [1500, 90.25, 7]


@pytest.mark.parametrize("costs", [("$15", "€90", "$7"), ("1.500 €", "90 €", "7 €")])
def test_costs_in_two_currencies_or_of_two_readings_are_refused(tmp_path, costs):
    with pytest.raises(bc.BlockCURError, match="one currency"):
        costs_read(tmp_path, *costs)


def test_a_missing_cost_is_named_by_its_label(tmp_path):
    with pytest.raises(bc.BlockCURError, match=r"no entry for block 2 \(column c\)"):
        costs_read(tmp_path, 1, 2, 3, labels="abx")
