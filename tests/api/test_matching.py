"""Every call that takes new data, with every kind of labelled source, in another order."""

import functools

import anndata
import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

import blockcur_dask as bc
from blockcur_dask.sklearn import BlockCURSelector
from tests.helpers import threaded_client
from tests.support import dense, low_rank, product

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")

A = low_rank(18, 12, 3, noise=0.05) + 3
SAMPLES = pd.Index([f"s{i}" for i in range(18)], name="sample")
TABLE = xr.DataArray(pd.DataFrame(A, SAMPLES, pd.Index(list("abcdefghijkl"), name="gene")))
GRID = {"sample": SAMPLES, "lat": [10.1, 10.2, 10.3], "lon": [0.7, 1.4, 2.1, 2.8]}
FIELD = xr.DataArray(A.reshape(18, 3, 4), GRID, name="t")
SIZES = {"n_rows": 5, "n_blocks": 2, "seed": 0}
WEIGHTS = np.linspace(0.5, 2, 12)


def shuffled(array):
    """In another order along every dimension."""
    rng = np.random.default_rng(1)
    return array.isel({dim: np.roll(rng.permutation(n), 1) for dim, n in array.sizes.items()})


def written(write, path):
    write(path)
    return path


def polars_frame(array, _):
    polars = pytest.importorskip("polars")
    return polars.DataFrame(array.to_pandas().reset_index().to_dict("list"))


def annotated(array, _=None):
    frame = array.to_pandas().rename(index=str)
    obs = pd.DataFrame(index=frame.index)
    var = pd.DataFrame(index=frame.columns)
    return anndata.AnnData(scipy.sparse.csr_matrix(frame.to_numpy()), obs, var)


def ingested(array, folder):
    region = {array.dims[-1]: 2}
    bc.ingest(array, folder / "in.zarr", sample_dims=array.dims[0], block_size=region)
    return folder / "in.zarr"


def stacked(array, _=None):
    return array.stack(cell=("lon", "lat"))


def renamed(array, _):
    names = {"gene": "feature", "lat": "y", "lon": "x"}
    return array.rename({dim: names[dim] for dim in array.dims if dim in names})


def single_precision(array, _):
    return array.assign_coords(lat=array.lat.astype("f4"), lon=array.lon.astype("f4"))


def to_zarr(array, folder):
    return written(array.rename("t").chunk(2).to_zarr, folder / "a.zarr")


SOURCES = {
    "pandas": (TABLE, lambda a, _: a.to_pandas()),
    "Dask frame": (TABLE, lambda a, _: dd.from_pandas(a.to_pandas(), 2, sort=False)),
    "Polars": (TABLE, polars_frame),
    "CSV": (TABLE, lambda a, folder: written(a.to_pandas().to_csv, folder / "a.csv")),
    "Parquet": (TABLE, lambda a, folder: written(a.to_pandas().to_parquet, folder / "a.parquet")),
    "AnnData": (TABLE, annotated),
    "h5ad": (TABLE, lambda a, folder: written(annotated(a).write_h5ad, folder / "a.h5ad")),
    "renamed table": (TABLE, renamed),
    "transposed field": (FIELD, lambda a, _: a.T),
    "chunked field": (FIELD, lambda a, _: a.chunk(lat=2, lon=3)),
    "renamed field": (FIELD, renamed),
    "float32 coordinates": (FIELD, single_precision),
    "stacked": (FIELD, stacked),
    "points": (FIELD, lambda a, _: stacked(a).reset_index("cell")),
    "MultiIndex frame": (FIELD, lambda a, _: stacked(a).to_pandas()),
    "Dataset": (FIELD, lambda a, _: a.to_dataset(name="t")),
    "NetCDF": (FIELD, lambda a, folder: written(a.rename("t").to_netcdf, folder / "a.nc")),
    "Zarr": (FIELD, to_zarr),
    "ingested": (FIELD, ingested),
}


@functools.cache
def fitted(is_field):
    data = FIELD if is_field else TABLE
    options = {"sample_dims": "sample", "center": True, "scale": True}
    cur = bc.decompose(data, block_size={"lat": 2, "lon": 2} if is_field else 2, **options, **SIZES)
    flat = data.stack(cell=("lat", "lon")) if is_field else data
    selector = BlockCURSelector(2, block_size=2, random_state=0).fit(flat)
    return cur, bc.pca(data, 3, **options), selector


def in_order(answer):
    """As a plain matrix, with its rows in the order of A's."""
    if isinstance(answer, pd.DataFrame):
        return answer.loc[SAMPLES].to_numpy()
    return answer.sel(sample=SAMPLES).transpose("sample", ...).values.reshape(18, -1)


def rows_of(data):
    return SAMPLES.get_indexer(shuffled(data)["sample"].values)


def complete(data, make):
    cur = fitted(data is FIELD)[0]
    expected = dense(cur.complete(A[:, cur.columns])).reshape(A.shape)
    return in_order(cur.complete(make(shuffled(data)))), expected


def transform(data, make):
    found = fitted(data is FIELD)[1]
    expected = (A - A.mean(0)) / A.std(0) @ found.components.values.reshape(3, -1).T
    return in_order(found.transform(make(shuffled(data)))), expected


def inverse_transform(data, make):
    found = fitted(data is FIELD)[1]
    scores = found.scores.assign_coords(component=["PC1", "PC2", "PC3"])
    expected = scores.values @ found.components.values.reshape(3, -1) * A.std(0) + A.mean(0)
    return dense(found.inverse_transform(make(scores[:, [2, 0, 1]]))).reshape(A.shape), expected


def approximation(cur):
    C, U, R = (dense(factor) for factor in (cur.C, cur.U, cur.R))
    return cur.mean + (C - cur.mean[cur.columns]) @ U @ (R - cur.mean)


def error(data, make):
    cur = fitted(data is FIELD)[0]
    misfit = np.linalg.norm((A - approximation(cur)) / A.std(0))
    return cur.error(make(shuffled(data))), misfit / np.sqrt(A.size)


def right_product(data, make):
    """A field shares its grid with the result, and a table its rows."""
    if data is TABLE:
        cur = bc.decompose(data.T, block_size=3, **SIZES)
        return dense(cur @ make(shuffled(data).sortby("gene"))), product(cur) @ A
    cur = fitted(True)[0]
    X = make(shuffled(data))
    X = X.T if isinstance(X, pd.DataFrame) else X
    return dense(cur @ X), approximation(cur) @ A[rows_of(data)].T


def left_product(data, make):
    """The source's columns are the shared side."""
    cur = bc.decompose(data, sample_dims=data.dims[1:], block_size=3, **SIZES)
    X = make(shuffled(data))
    # xarray's own operator takes only its own arrays.
    got = cur.__rmatmul__(X) if isinstance(X, xr.DataArray | xr.Dataset) else X @ cur
    return dense(got), A[rows_of(data)] @ product(cur)


def weights(data, make):
    one_row = data[:1].copy(data=WEIGHTS.reshape(data[:1].shape))
    source = make(shuffled(one_row))
    source = source.squeeze("sample") if isinstance(source, xr.DataArray) else source
    found = bc.pca(data, 3, weights=source, sample_dims="sample")
    return found.singular_values, np.linalg.svd((A - A.mean(0)) * WEIGHTS)[1][:3]


def selector_transform(data, make):
    selector = fitted(data is FIELD)[2]
    return dense(selector.transform(make(shuffled(data)))), A[rows_of(data)][:, selector.support_]


def restored(selector, kept):
    """By a decomposition of the plain array, which has no labels to match."""
    cur = bc.decompose(A, n_blocks=2, block_size=2, center=True, seed=0)
    np.testing.assert_array_equal(cur.columns, selector.get_support(indices=True))
    return dense(cur.complete(kept))


def selector_inverse(data, make):
    selector = fitted(data is FIELD)[2]
    expected = restored(selector, A[rows_of(data)][:, selector.support_])
    return dense(selector.inverse_transform(make(shuffled(data)))), expected


def block_lstsq(data, make):
    B = make(shuffled(data))
    if data is FIELD:
        data = data.stack(cell=("lat", "lon"))
    options = {"block_size": 12, "seed": 0}
    expected = A[:2] @ np.linalg.pinv(A[rows_of(data)])
    return dense(bc.block_lstsq(data[:2], B, 1, **options)), expected


CALLS = [
    complete,
    transform,
    inverse_transform,
    error,
    right_product,
    left_product,
    weights,
    selector_transform,
    selector_inverse,
    block_lstsq,
]
_FLAT = ("stacked", "points", "MultiIndex frame")
_NEED_A_GRID = ("chunked field", "float32 coordinates", *_FLAT)


def applies(call, name):
    """Scores have no grid, and `block_lstsq` has no argument that says how to flatten B."""
    if call is inverse_transform:
        return name not in _NEED_A_GRID
    return call is not block_lstsq or SOURCES[name][0] is TABLE or name in _FLAT


@pytest.mark.parametrize(
    ("call", "name"), [(call, name) for call in CALLS for name in SOURCES if applies(call, name)]
)
def test_every_call_matches_every_source_by_label(tmp_path, call, name):
    data, convert = SOURCES[name]
    got, expected = call(data, lambda array: convert(array, tmp_path))
    np.testing.assert_allclose(got, expected, atol=1e-5, rtol=1e-6)


DAYS = pd.date_range("2000-01-01", periods=12)
TENTHS = 40.1 + 0.1 * np.arange(12)
PAIRS = pd.MultiIndex.from_product([list("abc"), range(4)], names=["site", "depth"])
SAME_LABELS = {
    "integers as text": (np.arange(12), [str(j) for j in range(12)]),
    "text as integers": ([str(j) for j in range(5, 17)], np.arange(5, 17)),
    "float32 as text": (TENTHS.astype("f4"), [f"{each:.1f}" for each in TENTHS]),
    "widened float32": (TENTHS, TENTHS.astype("f4").astype("f8")),
    "summed steps": (TENTHS, 40 + np.cumsum(np.full(12, 0.1))),
    "other units": (DAYS, DAYS.as_unit("s")),
    "dates as text": (DAYS, DAYS.strftime("%Y-%m-%d")),
    "other zone": (DAYS.tz_localize("UTC"), DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo")),
    "other calendar": (DAYS, xr.date_range("2000", periods=12, calendar="noleap", use_cftime=True)),
    "periods": (DAYS.to_period("D"), DAYS),
    "bytes": (list("abcdefghijkl"), np.array(list("abcdefghijkl"), "S")),
    "categories": (list("abcdefghijkl"), pd.CategoricalIndex(list("abcdefghijkl"))),
    "swapped levels": (PAIRS, PAIRS.swaplevel()),
    "unnamed levels": (PAIRS, PAIRS.set_names([None, None])),
}


@pytest.mark.parametrize("name", SAME_LABELS)
def test_labels_match_across_types(name):
    ours, theirs = SAME_LABELS[name]
    found = bc.pca(pd.DataFrame(A, columns=ours), 2)
    new = pd.DataFrame(A, columns=theirs).iloc[:, ::-1]
    np.testing.assert_allclose(found.transform(new), found.scores, atol=1e-9)
    np.testing.assert_allclose(found.transform(new.iloc[3]), found.scores[3], atol=1e-9)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (FIELD.assign_coords(lat=FIELD.lat + 0.01), "no entry for lat 10.1"),
        (FIELD.isel(lon=[0, 1, 2, 3, 3]), "repeat"),
        (FIELD.drop_vars("lon")[..., :3], "3 along 'lon'"),
        (TABLE, "dimension 'gene'"),
    ],
    ids=range(4),
)
def test_what_cannot_be_matched_is_refused(new, message):
    with pytest.raises(bc.BlockCURError, match=message):
        fitted(True)[1].transform(new)


def test_renamed_dimensions_with_the_same_labels_are_refused():
    square = xr.DataArray(
        A[:, :9].reshape(18, 3, 3), {"time": range(18), "a": range(3), "b": range(3)}
    )
    with pytest.raises(bc.BlockCURError, match="do not tell"):
        bc.pca(square, 2).transform(square.rename(a="y", b="x"))


def test_extra_labels_are_passed_over_and_masked_ones_may_be_absent():
    sea = FIELD.where((FIELD.lat > 10.15) | (FIELD.lon > 1))
    found = bc.pca(sea, 2, sample_dims="sample")
    wider = sea.reindex(lon=[-1, *GRID["lon"]], fill_value=7)
    for new in (wider, stacked(sea).dropna("cell")):
        np.testing.assert_allclose(found.transform(new), found.scores, atol=1e-9)


def test_a_curvilinear_grid_is_matched_by_its_two_dimensional_coordinates():
    lat, lon = np.meshgrid(GRID["lat"], GRID["lon"], indexing="ij")
    coords = {"lat": (("j", "i"), lat + lon / 100), "lon": (("j", "i"), lon)}
    field = xr.DataArray(FIELD.values, coords, ("time", "j", "i"))
    found = bc.pca(field, 2)
    np.testing.assert_allclose(found.transform(shuffled(field[:1]))[0], found.scores[0])


@pytest.mark.parametrize("axis", [0, 1])
def test_the_error_of_a_loaded_result_with_gaps_follows_the_labels(tmp_path, axis):
    frame = TABLE.to_pandas().copy()
    frame.iloc[2, 3] = frame.iloc[5] = frame["h"] = np.nan
    made = bc.decompose(frame, axis=axis, block_size=2, missing="mean", weights=WEIGHTS, **SIZES)
    made.save(tmp_path / "cur")
    cur = bc.load(tmp_path / "cur")
    assert cur.error(frame.iloc[::-1, ::-1]) == pytest.approx(made.error(frame.to_numpy()))
    assert cur.error(frame.reset_index(drop=True)) == pytest.approx(made.error(frame))
    with pytest.raises(bc.BlockCURError, match="no entry for sample s0"):
        cur.error(frame.rename(index=str.upper))


def test_series_are_matched_on_either_side_of_a_product():
    frame = TABLE.to_pandas()
    cur = bc.decompose(frame, **SIZES)
    whole = product(cur)
    np.testing.assert_allclose(dense(cur @ frame.iloc[0, ::-1]), whole @ A[0])
    np.testing.assert_allclose(dense(cur @ pd.Series(A[0])), whole @ A[0])
    np.testing.assert_allclose(frame["a"][::-1] @ cur, A[:, 0] @ whole)


def test_the_chosen_columns_alone_are_enough_in_any_order():
    cur = fitted(True)[0]
    expected = dense(cur.complete(A[:, cur.columns]))
    for chosen in (
        FIELD.stack(cell=("lat", "lon"))[:, cur.columns[::-1]],
        cur.to_xarray().C[:, ::-1],
    ):
        np.testing.assert_allclose(cur.complete(chosen), expected)


def test_complete_computes_nothing_of_a_lazy_source():
    cur = fitted(True)[0]
    lazy = shuffled(FIELD).chunk(2)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it computed")):
        assert isinstance(cur.complete(lazy).data, da.Array)


def test_one_field_in_a_store_is_one_row(tmp_path):
    found = fitted(True)[1]
    scores = found.transform(to_zarr(shuffled(FIELD[4].drop_vars("sample")), tmp_path))
    np.testing.assert_allclose(scores, found.scores[4])


def test_the_selector_matches_frames_that_have_no_feature_names():
    frame = pd.DataFrame(A, columns=range(100, 112))
    selector = BlockCURSelector(2, block_size=2, random_state=0).set_output(transform="pandas")
    kept = selector.fit(frame).transform(frame.iloc[:, ::-1])
    np.testing.assert_array_equal(kept, A[:, selector.support_])
    expected = restored(selector, kept.to_numpy())
    np.testing.assert_allclose(selector.inverse_transform(kept.iloc[:, ::-1]), expected)


def test_scores_are_matched_by_number_or_refused():
    found = fitted(False)[1]
    scores = found.scores.values
    expected = found.inverse_transform(scores * [1, 0, 1])
    for columns in ([3, 1], [2, 0], ["pca2", "pca0"]):
        frame = pd.DataFrame(scores[:, [2, 0]], columns=columns)
        np.testing.assert_allclose(found.inverse_transform(frame), expected)
    with pytest.raises(bc.BlockCURError, match="such as PC1"):
        found.inverse_transform(pd.DataFrame(scores, columns=list("xyz")))


def test_a_field_meets_a_matrix_that_was_flattened_by_hand():
    found = bc.pca(A, 2)
    np.testing.assert_allclose(found.transform(FIELD.rename(sample="time")), found.scores)


def test_an_ingested_table_multiplies_along_its_rows(tmp_path):
    frame = TABLE.to_pandas().rename_axis(index=None, columns=None)
    cur = bc.decompose(frame, **SIZES)
    bc.ingest(frame.T.iloc[::-1], tmp_path / "x.zarr", block_size=5)
    np.testing.assert_allclose(dense(cur @ (tmp_path / "x.zarr")), product(cur) @ A.T)


@pytest.mark.slow
def test_data_that_a_cluster_holds_is_matched_there():
    cur = fitted(True)[0]
    expected = dense(cur.complete(A)).reshape(A.shape)
    error = cur.error(A)
    with threaded_client():
        held = shuffled(FIELD).chunk(lat=2).persist()
        np.testing.assert_allclose(in_order(cur.complete(held)), expected)
        assert cur.error(held) == pytest.approx(error)


def test_a_plotted_row_is_found_by_its_label():
    from matplotlib.figure import Figure

    frame = TABLE.to_pandas()
    ax = Figure().subplots()
    bc.decompose(frame, **SIZES).plot.row(4, A=frame.iloc[::-1, ::-1], ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), A[4])
