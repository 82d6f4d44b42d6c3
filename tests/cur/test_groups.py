"""Blocks that are any sets of columns, and have names."""

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr

import blockcur_dask as bc
from tests.grids import every_pair
from tests.support import RecordingStore, dense, low_rank, product, relative_error, write_zarr

A = low_rank(400, 96, rank=12, noise=0.05, decay=0.85)
NAMES = np.array(list("abcdefgh"))
GROUPS = np.random.default_rng(1).permutation(np.repeat(NAMES, [6, 8, 10, 12, 12, 14, 16, 18]))
ORDER = np.argsort(GROUPS, kind="stable")
WIDTHS = np.unique(GROUPS, return_counts=True)[1]
COLUMNS = [f"c{j}" for j in range(96)]
FRAME = pd.DataFrame(A, columns=COLUMNS)
SIZES = {"n_rows": 20, "n_blocks": 2, "seed": 0}


def assert_same_as_sorted(cur, expected, axis=1):
    assert cur.block_names == tuple(NAMES[expected.blocks])
    np.testing.assert_array_equal(cur.block_order, expected.block_order)
    np.testing.assert_allclose(np.take(product(cur), ORDER, axis), product(expected), atol=1e-7)
    np.testing.assert_allclose(cur.block_scores, expected.block_scores, atol=1e-7)


SOURCES = {
    "memory": lambda X, path: X,
    "sparse": lambda X, path: scipy.sparse.csr_array(X),
    "dask": lambda X, path: da.from_array(X, (100, 10)),
    "tall chunks": lambda X, path: write_zarr(path, X, (len(X), 10)),
    "wide chunks": lambda X, path: write_zarr(path, X, (7, X.shape[1])),
}
METHODS = {
    "default": {},
    "anomalies": {"center": True, "scale": True},
    "paper": {"selection": "leverage", "core": "pinv"},
    "optimal": {"core": "optimal"},
    "adaptive": {"row_selection": "adaptive"},
}


@every_pair(source=SOURCES, method=METHODS, axis=[1, 0])
def test_groups_are_sorted_columns_with_widths(tmp_path, set_sizes, source, method, axis):
    set_sizes(tile_bytes=32 << 10, smallest_tile_bytes=4 << 10)
    X = A if axis else A.T
    arguments = {**SIZES, **METHODS[method], "axis": axis}
    cur = bc.decompose(SOURCES[source](X, tmp_path / "a"), groups=GROUPS, **arguments)
    sorted_source = SOURCES[source](np.take(X, ORDER, axis), tmp_path / "b")
    assert_same_as_sorted(cur, bc.decompose(sorted_source, block_size=WIDTHS, **arguments), axis)
    np.testing.assert_array_equal(dense(cur.C), X[:, cur.columns])
    np.testing.assert_array_equal(dense(cur.R), X[cur.rows])
    assert cur.error_estimate == pytest.approx(cur.error(X), rel=0.3)


@pytest.mark.parametrize(
    "groups",
    [
        GROUPS.tolist(),
        pd.Categorical(GROUPS),
        pd.Series(GROUPS),
        pd.Series(GROUPS, COLUMNS).sample(frac=1, random_state=0),
        pd.concat([pd.Series(GROUPS, COLUMNS)] * 2),
        xr.DataArray(GROUPS, {"column": COLUMNS})[::-1],
        {name: np.flatnonzero(name == GROUPS) for name in NAMES},
        {name: {COLUMNS[j] for j in np.flatnonzero(name == GROUPS)} for name in NAMES},
        {name: name == GROUPS for name in NAMES},
    ],
)
def test_every_form_gives_the_same_groups(groups):
    expected = bc.decompose(A[:, ORDER], block_size=WIDTHS, **SIZES)
    assert_same_as_sorted(bc.decompose(FRAME, groups=groups, **SIZES), expected)


def test_a_coordinate_or_an_annotation_is_named(tmp_path):
    expected = bc.decompose(A[:, ORDER], block_size=WIDTHS, **SIZES)
    array = xr.DataArray(A, {"station": ("x", GROUPS)}, ("time", "x"))
    cells = anndata.AnnData(A, var=pd.DataFrame({"station": GROUPS}, COLUMNS))
    cells.write_h5ad(tmp_path / "a.h5ad")
    for source in (array, cells, tmp_path / "a.h5ad"):
        assert_same_as_sorted(bc.decompose(source, groups="station", **SIZES), expected)
    by_month = array.assign_coords(time=pd.date_range("2000", periods=400))
    months = bc.decompose(by_month, groups="time.month", axis=0, blocks=["2"], n_rows=20)
    assert months.block_names == (2,) and set(by_month.time.dt.month[months.rows].values) == {2}


def basins():
    """A field, and a mask of three basins that leaves some cells in none."""
    coords = {"lat": np.arange(8.0), "lon": np.arange(12.0)}
    field = xr.DataArray(A.reshape(400, 8, 12), coords, ("time", "lat", "lon"))
    mask = xr.DataArray(np.tile([10, 10, 20, np.nan, 30, 20], (8, 2)), coords)
    return field, mask


@pytest.mark.parametrize("chunks", [None, {"lat": 4, "lon": 4}])
def test_cells_in_no_group_are_rebuilt_and_never_chosen(chunks):
    field, mask = basins()
    source = field.chunk(chunks) if chunks else field
    cur = bc.decompose(source, groups=mask.T[::-1], n_blocks=3, n_rows=40, seed=0)
    assert cur.block_names == (10, 20, 30) and "3 of 3" in repr(cur)
    assert sorted(cur.columns) == np.flatnonzero(mask.notnull()).tolist()
    assert relative_error(field.values, cur.reconstruct().values) < 0.15
    assert "16 columns: rebuilt, but never chosen" in repr(cur)
    with pytest.warns(bc.BlockCURWarning, match="not reached"):
        assert bc.decompose(source, groups=mask, tol=1e-9, budget=1).block_names == (10, 20, 30)
    with pytest.raises(bc.BlockCURError, match="only 3 blocks"):
        bc.decompose(source, groups=mask, n_blocks=4)


def test_groups_are_broadcast_over_a_grid():
    field, _ = basins()
    bands = xr.where(field.lat < 3, "south", "north")
    cur = bc.decompose(field, groups=bands, blocks="south", seed=0)
    assert cur.columns.tolist() == list(range(36))


def test_blocks_by_name_number_and_mask():
    cur = bc.decompose(A, groups=GROUPS, blocks=["c", 0], exclude_blocks={"h", "g"}, n_blocks=6)
    assert cur.block_names == tuple("abcdef") and set(cur.block_order[:2]) == {0, 2}
    marked = pd.Series([True, False], ["d", "a"])
    assert bc.decompose(A, groups=GROUPS, blocks=marked).block_names == ("d",)
    field, _ = basins()
    touched = (field.lat == 5) & (field.lon > 6)
    regions = bc.decompose(field, block_size={"lat": 4, "lon": 4}, blocks=touched)
    assert regions.blocks.tolist() == [4, 5] and regions.block_names is None


def test_a_number_that_is_also_another_blocks_name_is_refused():
    groups = np.arange(96) % 4 + 1
    with pytest.raises(bc.BlockCURError, match=r"number of block 2 .* name of block 1.*as text"):
        bc.decompose(A, groups=groups, blocks=[2])
    assert bc.decompose(A, groups=groups, blocks=["2", 4]).block_names == (2, 4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"groups": {"x": ["c1", "c2"], "y": ["c2"]}}, "'x' and 'y' overlap: both hold column c2"),
        ({"groups": pd.Series(["x", "y"], ["c2", "c2"])}, "'x' and 'y' overlap: both hold 'c2'"),
        ({"groups": {"x": ["c1"], "y": ["nope"]}}, "'y' holds 'nope'.*no such column"),
        ({"groups": {"x": [0], "y": [96]}}, "'y' holds '96'.*no such column"),
        ({"groups": {"x": [0], "y": []}}, "'y' is empty"),
        ({"groups": GROUPS[:-1]}, r"shape \(95,\), but there are 96 columns"),
        ({"groups": pd.Series(GROUPS, [f"z{j}" for j in range(96)])}, "no entry for column c0"),
        ({"groups": np.full(96, np.nan)}, "no column a group"),
        ({"groups": np.zeros(96)}, "nothing to choose"),
        ({"groups": "basin"}, "no such annotation"),
        ({"groups": GROUPS, "block_size": 3}, "Leave one out"),
        ({"groups": GROUPS, "blocks": ["z"]}, "no block has that name"),
        ({"blocks": ["a"]}, "no block has that name or number. The labels are"),
        ({"block_size": [[0, 3], [1, 2, 4]]}, "Pass those as groups="),
    ],
)
def test_bad_groups(arguments, message):
    with pytest.raises(bc.BlockCURError, match=message):
        bc.decompose(FRAME, **arguments)


def test_labels_that_partly_miss_are_refused_and_the_cure_works():
    shifted = pd.Series(GROUPS, [f"c{j + 40}" for j in range(96)])
    message = "no entry for 40 of the columns, such as column c0, while 40 .* such as row c96"
    for groups in (shifted, {"x": shifted == GROUPS[0], "y": shifted != GROUPS[0]}):
        with pytest.raises(bc.BlockCURError, match=message):
            bc.decompose(FRAME, groups=groups, **SIZES)
    cur = bc.decompose(FRAME, groups=shifted[:56], **SIZES)
    chosen = np.flatnonzero(np.isin(GROUPS[:56], cur.block_names)) + 40
    np.testing.assert_array_equal(np.sort(cur.columns), chosen)


def test_gaps_and_masks_follow_their_columns(tmp_path):
    X = A.copy()
    X[:, 5] = X[7] = X[::9, 11] = np.nan
    arguments = {**SIZES, "missing": "mean", "center": True}
    expected = bc.decompose(X[:, ORDER], block_size=WIDTHS, **arguments)
    for source in (X, write_zarr(tmp_path / "a", X, (400, 10))):
        cur = bc.decompose(source, groups=GROUPS, **arguments)
        assert_same_as_sorted(cur, expected)
        np.testing.assert_allclose(cur.mean[ORDER], expected.mean)


def test_names_and_costs_survive_saving_and_truncation(tmp_path):
    names = [("x", 1), ("x", 2), pd.Timestamp("2020-01-01"), 7, "<b>$y$"]
    groups = {name: range(i, 90, 5) for i, name in enumerate(names)}
    cur = bc.decompose(A, groups=groups, costs=[1, 2, 3, 4, 5], max_cost=15, seed=0)
    cur.save(tmp_path / "cur")
    loaded = bc.load(tmp_path / "cur")
    for each in (loaded, loaded.truncate(3)):
        assert each.block_names == tuple(names) and each.cost == 15
    assert "&lt;b&gt;" in loaded._repr_html_()
    np.testing.assert_allclose(loaded.complete(A[:3]), cur.complete(A[:3, cur.columns]))


def test_the_plan_says_what_scattered_groups_cost(tmp_path):
    store = RecordingStore.at(write_zarr(tmp_path / "a", A, (400, 4)))
    source = zarr.open_array(store, mode="r")
    bc.build_index(tmp_path / "a", tmp_path / "index")
    groups = np.arange(96) % 12
    arguments = {"groups": groups, "n_blocks": 1, "n_rows": 10, "index": tmp_path / "index"}
    plan = bc.plan(source, **arguments)
    assert any("up to 33.3% of it" in note and "8.3%" in note for note in plan.notes)
    store.reads.clear()
    bc.decompose(source, **arguments)
    assert len(store.chunk_reads()) == plan.chunks_read == 8


def test_on_a_cluster(remote, tmp_path, set_sizes):
    set_sizes(tile_bytes=32 << 10, smallest_tile_bytes=4 << 10)
    path = write_zarr(tmp_path / "a", A, (400, 10))
    bc.build_index(path, index_rows=400)
    bc.ingest(A[:, ORDER], tmp_path / "b", block_size=WIDTHS, index_rows=400)
    cur = bc.decompose(path, groups=GROUPS, center=True, **SIZES)
    assert_same_as_sorted(cur, bc.decompose(tmp_path / "b", center=True, **SIZES))


def test_a_name_is_refused_where_nothing_has_one():
    with pytest.raises(bc.BlockCURError, match="blocks have no names"):
        bc.decompose(A, blocks=["a"])
