"""The index is found for a whole stored variable however it is passed, and for nothing else."""

import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

import blockcur_dask as bc
from blockcur_dask.readers.dask_internals import unmodified_source
from blockcur_dask.readers.objects import from_object
from blockcur_dask.readers.xarray_internals import XARRAY_LOCK, backend_of, unread
from tests.support import RecordingStore, dense, low_rank, write_zarr

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
SIZES = {"n_rows": 8, "n_blocks": 2, "seed": 0}
A = low_rank(48, 48, 3)
PACKED = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -9999}


def write(path, **encoding):
    dataset = xr.Dataset({"t": (("time", "x"), A)}, {"x": np.arange(48)})
    if path.suffix == ".nc":
        dataset.to_netcdf(path, encoding={"t": {"chunksizes": (48, 8), **encoding}})
    else:
        dataset.to_zarr(path, encoding={"t": {"chunks": (48, 8), **encoding}})
    bc.build_index(path)
    return path


@pytest.fixture(scope="module", params=["t.zarr", "t.nc"])
def packed(request, tmp_path_factory):
    return write(tmp_path_factory.mktemp("packed") / request.param, **PACKED)


def test_xarray_and_dask_still_lay_out_lazy_arrays_as_we_expect(packed):
    """If this fails, mend sources/xarray_internals.py or sources/dask_source.py."""
    with xr.open_dataset(packed) as dataset:
        backend = backend_of(unread(dataset.t.variable))
        assert backend is not None, "xarray's wrappers around a backend's array have changed"
        assert backend.applied["missing_value"] == [-9999]
        assert backend.applied["scale_factor"] == 0.01
        source = unmodified_source(dataset.t.chunk(x=8).data.rechunk(5))
        assert backend_of(source) is not None, "the graph of from_array or rechunk has changed"


@pytest.mark.parametrize("shards", [None, (48, 16)])
def test_every_way_of_passing_a_store_reads_the_same_chunks(tmp_path, shards):
    path = write(tmp_path / "t.zarr", shards=shards)
    ways = [
        lambda store: store,
        lambda store: xr.open_zarr(store).t,
        lambda store: xr.open_zarr(store),
        lambda store: xr.open_dataset(store, engine="zarr").t,
        lambda store: da.from_zarr(store, component="t"),
        lambda store: da.from_zarr(zarr.open_array(store, path="t", mode="r")),
    ]
    runs = []
    for way in ways:
        store = RecordingStore.at(path)
        cur = bc.decompose(way(store), **SIZES)
        runs.append((sorted(store.chunk_reads("t/c/")), cur.report.index, cur.rows.tolist()))
    assert len({key for key, _ in runs[0][0]}) == 2 and runs[0][1] is not None
    assert all(run == runs[0] for run in runs)


@pytest.mark.parametrize("options", [{}, {"chunks": {}}, {"mask_and_scale": False}])
def test_a_variable_finds_its_index_and_reads_what_its_path_does(packed, options):
    by_path = bc.decompose(packed, **SIZES)
    with xr.open_dataset(packed, **options) as dataset:
        renamed = dataset.t.rename("other").rename(x="y").assign_attrs(units="K")
        for array in (dataset.t, renamed):
            cur = array.blockcur.decompose(**SIZES)
            assert cur.report.index == by_path.report.index is not None
            assert cur.report.decoded_bytes == by_path.report.decoded_bytes
            assert_array_equal(dense(cur.C), dense(by_path.C))
    assert cur.reconstruct().dims == ("time", "y")


def test_the_users_own_chunks_stay_the_blocks(packed):
    with xr.open_dataset(packed, chunks={"x": 16}) as dataset:
        cur = bc.decompose(dataset.t, **SIZES)
        assert len(cur.block_scores) == 3 and cur.report.index is not None
        assert_array_equal(dense(cur.C), dataset.t.values[:, cur.columns])


def assigned(array):
    array[5, 5] = 99.0
    return array


def shifted(array):
    array += 1
    return array


DERIVED = {
    "sliced": lambda t: t[1:],
    "reversed": lambda t: t[::-1],
    "shuffled": lambda t: t.isel(x=np.arange(48)[::-1]),
    "masked": lambda t: t.where(t.x != 5),
    "transposed": lambda t: t.T,
    "computed": lambda t: 2 * t,
    "cast": lambda t: t.astype("f4"),
    "assigned to": assigned,
    "changed in place": shifted,
    "given other data": lambda t: t.copy(data=t.data + 1),
    "loaded and assigned to": lambda t: assigned(t.load()),
}


@pytest.mark.parametrize("chunks", [None, {}])
@pytest.mark.parametrize("how", DERIVED)
def test_a_derived_array_never_takes_the_index(packed, chunks, how):
    with xr.open_dataset(packed, chunks=chunks) as dataset:
        array = DERIVED[how](dataset.t)
        cur = bc.decompose(array, block_size=8, **SIZES)
        assert cur.report.index is None
        assert_array_equal(dense(cur.R), array.values[cur.rows])


def test_a_dask_array_that_differs_from_the_path_never_takes_the_index(tmp_path):
    plain = write(tmp_path / "a.zarr") / "t"
    packed = write(tmp_path / "b.zarr", **PACKED) / "t"
    doubled = da.from_array(zarr.open_array(plain), (48, 8), getitem=lambda a, at: 2 * a[at])
    for array in (da.from_zarr(packed), doubled, assigned(da.from_zarr(plain))):
        cur = bc.decompose(array, **SIZES)
        assert cur.report.index is None
        assert_array_equal(dense(cur.R), array.compute()[cur.rows])


def test_a_derived_array_that_is_handed_the_index_takes_it_only_if_equal(packed):
    options = {"index": f"{packed}.blockcur-index", **SIZES}
    with xr.open_dataset(packed, chunks={}) as dataset:
        cur = bc.decompose(1 * dataset.t, **options)
        assert cur.report.index is not None
        assert_array_equal(dense(cur.R), dataset.t.values[cur.rows])
        with pytest.raises(bc.BlockCURError, match="no longer matches"):
            bc.decompose(dataset.t.where(dataset.x != 5), **options)


def test_the_folder_beside_the_store_names_its_index(packed, tmp_path):
    for path in (packed, write_zarr(tmp_path / "a.zarr", A, (48, 8))):
        bc.build_index(path, folder := f"{path}.blockcur-index", overwrite=True)
        usual = bc.plan(path, **SIZES).index
        assert usual is not None and bc.plan(path, index=folder, **SIZES).index == usual


def test_an_index_built_from_a_variable_serves_the_path(tmp_path):
    xr.Dataset({"t": (("time", "x"), A)}).to_netcdf(path := tmp_path / "a.nc", group="g")
    with xr.open_dataset(path, group="g") as dataset:
        assert bc.build_index(dataset.t) == bc.plan(path, **SIZES).index


def test_chunks_that_span_all_columns_run_with_the_cure(tmp_path):
    dataset = xr.Dataset({"t": (("time", "x"), A)}, {"time": np.arange(48)})
    dataset.chunk(time=1).to_zarr(steps := tmp_path / "steps.zarr")
    bc.build_index(steps)
    for i in (0, 1):
        dataset.isel(time=slice(24 * i, 24 * i + 24)).to_netcdf(tmp_path / f"{i}.nc")
    with xr.open_mfdataset(str(tmp_path / "*.nc")) as joined:
        for source in (steps, xr.open_zarr(steps).t, joined.t, da.from_array(A, -1)):
            with pytest.warns(bc.BlockCURWarning, match=r"every block reads all.*bc\.ingest"):
                cur = bc.decompose(source, n_rows=8, n_blocks=6, seed=0)
            assert cur.error(A) < 1e-9


@pytest.mark.parametrize(
    ("shape", "chunks"),
    [((10**6, 10**6), (1, 1)), ((10**12, 4), (10**6, 1)), ((9, 10**5, 10**5), (9, 10**3, 10**3))],
)
def test_absurd_shapes_are_refused(tmp_path, shape, chunks):
    array = zarr.create_array(tmp_path / "a.zarr", shape=shape, chunks=chunks, dtype="f4")
    for call in (bc.decompose, bc.build_index, lambda A, **k: bc.ingest(A, tmp_path / "b", **k)):
        with pytest.raises(bc.BlockCURError, match="the limits are"):
            call(array, sample_dims=0)


def test_xarray_still_reads_netcdf_under_the_lock_that_we_take(tmp_path):
    with xr.backends.NetCDF4DataStore.open(write(tmp_path / "a.nc")) as store:
        assert store.lock is XARRAY_LOCK


def test_a_sparse_array_of_absurd_height_is_refused():
    with pytest.raises(bc.BlockCURError, match="empty rows"):
        bc.decompose(scipy.sparse.coo_array(([1.0], ([0], [0])), shape=(10**9, 100)))


def test_an_open_netcdf_variable_can_travel_to_workers(tmp_path):
    with xr.open_dataset(write(tmp_path / "a.nc")) as dataset:
        sent = pickle.dumps(from_object(dataset.t).data)
    assert_array_equal(pickle.loads(sent), A)
