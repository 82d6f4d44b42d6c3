import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from numpy.testing import assert_array_equal

from blockcur_dask.errors import InputError
from blockcur_dask.sources.containers.annotated import open_anndata_zarr
from blockcur_dask.sources.opening import open_files

X = scipy.sparse.random_array((30, 20), density=0.3, dtype="f4", rng=0).toarray()
CELLS = [f"cell{i}" for i in range(30)]
GENES = [f"gene{i}" for i in range(20)]


@pytest.fixture(params=["h5ad", "zarr"])
def saved(request, tmp_path):
    """A function that writes an AnnData and returns a function that opens its variables."""

    def save(adata):
        path = str(tmp_path / f"a.{request.param}")
        if request.param == "h5ad":
            adata.write_h5ad(path)
            return lambda variable=None: open_files([path], variable)
        adata.write_zarr(path)
        return lambda variable=None: open_anndata_zarr(zarr.open_group(path, mode="r"), variable)

    return save


def annotated(matrix):
    return anndata.AnnData(matrix, pd.DataFrame(index=CELLS), pd.DataFrame(index=GENES))


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
def test_x_with_its_labels(saved, large, dense, kind):
    loaded = saved(annotated(kind(X)))()
    assert_array_equal(dense(loaded.data), X, strict=True)
    assert (list(loaded.row_labels), list(loaded.column_labels)) == (CELLS, GENES)
    if kind is not np.array:
        assert isinstance(loaded.data, da.Array) == large
        assert scipy.sparse.issparse(loaded.data.blocks[0, 0].compute() if large else loaded.data)


def test_layers_obsm_and_raw(saved, dense):
    adata = annotated(X)
    adata.raw = adata.copy()
    adata = adata[:, :5].copy()
    adata.layers["counts"] = 2 * X[:, :5]
    adata.obsm["X_pca"] = X[:, :3]
    adata.obsm["scores"] = pd.DataFrame(X[:, :2], CELLS, ["a", "b"])
    opened = saved(adata)
    for name, values in {"counts": 2 * X[:, :5], "obsm/X_pca": X[:, :3], "raw": X}.items():
        assert_array_equal(dense(opened(name).data), values)
    assert list(opened("raw").column_labels) == GENES
    assert opened("X_pca").column_labels is None
    assert list(opened("scores").data.columns) == ["a", "b"]
    with pytest.raises(InputError, match=r"layers/counts \(30 x 5\)"):
        opened("spliced")


def test_annotations_alone_are_refused(saved):
    with pytest.raises(InputError, match="annotations only"):
        saved(annotated(None))()
