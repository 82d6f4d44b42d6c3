import anndata
import numpy as np
import pytest
import scipy.io
import xarray as xr
from numpy.testing import assert_array_equal

from blockcur_dask.errors import InputError
from blockcur_dask.sources.opening import open_files
from blockcur_dask.sources.recognition import find


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
@pytest.mark.parametrize(
    ("name", "asked", "variable"),
    [
        ("A1B_north_america.nc", None, "air_temperature"),
        ("ostia_monthly.nc", None, "surface_temperature"),
        ("sst_ndjfm_anom.nc", None, "sst"),
        ("eraint_uvz.nc", "u", "u"),
    ],
)
def test_netcdf_equals_xarray(data_dir, name, asked, variable):
    path = str(data_dir / "files" / name)
    expected = xr.load_dataset(path, decode_timedelta=False)[variable]
    data = open_files([path], asked).data
    assert data.dtype == expected.dtype
    xr.testing.assert_identical(data.compute(), expected)


@pytest.mark.parametrize("name", ["bcsstk13.mtx", "cryg2500.mtx"])
def test_matrix_market_equals_scipy(data_dir, name):
    path = str(data_dir / "files" / name)
    assert (open_files([path]).data != scipy.io.mmread(path, spmatrix=False)).nnz == 0


def test_text_equals_numpy(data_dir):
    path = str(data_dir / "files" / "arcene_train.data")
    assert_array_equal(open_files([path]).data, np.loadtxt(path), strict=True)


@pytest.mark.parametrize("name", ["arcene", "eda_films", "air_a1b", "hapmap3"])
def test_npz_equals_numpy(data_dir, name):
    path = str(data_dir / "matrices" / f"{name}.npz")
    assert_array_equal(open_files([path]).data, np.load(path)["A"], strict=True)


def test_anndata_without_a_matrix_is_refused(data_dir):
    path = str(data_dir / "files" / "adata.h5ad")
    assert anndata.read_h5ad(path).X is None
    with pytest.raises(InputError, match="annotations only"):
        open_files([path])
    with pytest.raises(InputError, match="annotations only"):
        find(data_dir / "files" / "adata.zarr.zip")
