import gzip

import anndata
import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from blockcur_dask.errors import InputError
from blockcur_dask.readers.opening import open_files
from blockcur_dask.readers.recognition import find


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


def labels(found):
    return [list(found.coords[dim].values) for dim in found.dims]


@pytest.mark.filterwarnings("ignore:::anndata", "ignore::anndata.OldFormatWarning")
def test_anndata_0_7_equals_anndata(data_dir, dense):
    path = data_dir / "files" / "adata_0.7.8.zarr.zip"
    adata = anndata.read_zarr(zarr.open_group(zarr.storage.ZipStore(path), mode="r"))
    for variable, values, columns in [
        (None, adata.X, adata.var_names),
        ("layers/array", adata.layers["array"], adata.var_names),
        ("raw", adata.raw.X, adata.raw.var_names),
        ("obsp/sparse", adata.obsp["sparse"], adata.obs_names),
    ]:
        found = find(path, variable)
        assert_array_equal(dense(found.data), dense(values))
        assert labels(found) == [list(adata.obs_names), list(columns)]


def test_the_10x_file_and_folder_equal_the_folders_text(data_dir):
    folder = data_dir / "files" / "10x" / "filtered_feature_bc_matrix"
    counts = scipy.io.mmread(folder / "matrix.mtx.gz", spmatrix=False).toarray().T
    cells = gzip.decompress((folder / "barcodes.tsv.gz").read_bytes()).decode().split()
    genes = np.loadtxt(folder / "features.tsv.gz", str, usecols=1).tolist()
    for source in (folder, folder.with_suffix(".h5")):
        found = find(source)
        assert_array_equal(found.data.toarray(), counts)
        assert labels(found) == [cells, genes]


def test_old_10x_and_loom_equal_h5py(data_dir):
    with h5py.File(path := data_dir / "files/10x/filtered_gene_bc_matrices_h5.h5") as file:
        group = file["hg19_chr21"]
        found = find(path)
        parts = tuple(group[key][...] for key in ("data", "indices", "indptr"))
        counts = scipy.sparse.csc_array(parts, tuple(group["shape"]))
        assert_array_equal(found.data.toarray(), counts.toarray().T)
        assert labels(found) == [list(group[key].asstr()) for key in ("barcodes", "gene_names")]
    with h5py.File(path := data_dir / "files/example.loom") as file:
        found = find(path)
        assert_array_equal(found.data, file["matrix"])
        names = ("row_attrs/Gene", "col_attrs/CellID")
        assert labels(found) == [list(file[key].asstr()) for key in names]
