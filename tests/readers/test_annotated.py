import anndata
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from numpy.testing import assert_array_equal

import blockcur_dask as bc
from blockcur_dask.errors import InputError, NotFoundError
from blockcur_dask.matrix.interfaces import Seekable
from blockcur_dask.readers.containers.annotated import open_anndata_zarr
from blockcur_dask.readers.opening import open_files
from blockcur_dask.readers.recognition import find
from blockcur_dask.storage.place import Place
from tests.support import dense as values_of

X = scipy.sparse.random_array((30, 20), density=0.3, dtype="f4", rng=0).toarray()
CELLS = [f"cell{i}" for i in range(30)]
GENES = [f"gene{i}" for i in range(20)]


pytestmark = pytest.mark.filterwarnings("ignore:::zarr", "ignore:::anndata", "ignore:zarr v3")


@pytest.fixture(params=["h5ad", "zarr"])
def saved(request, tmp_path):
    """A function that writes an AnnData and returns a function that opens its variables."""

    def save(adata):
        path = str(tmp_path / f"a.{request.param}")
        if request.param == "h5ad":
            adata.write_h5ad(path)
            return lambda variable=None: open_files([path], variable)
        adata.write_zarr(path)
        return lambda variable=None: open_anndata_zarr(Place.of(path), variable)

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


def check(source, expected, columns=GENES, **options):
    """Decompose, and compare the rows and columns that were read, and their labels."""
    cur = bc.decompose(source, n_rows=6, n_blocks=4, seed=0, progress=False, **options)
    assert_array_equal(values_of(cur.R), expected[cur.rows])
    assert_array_equal(values_of(cur.C), expected[:, cur.columns])
    coords = find(source, options.get("variable")).coords
    assert list(coords["row"].values) == CELLS[: len(expected)]
    assert (list(coords["column"].values) if "column" in coords else None) == columns
    return cur


@pytest.mark.parametrize("backed", [None, "r", "r+"])
@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
def test_objects(tmp_path, large, kind, backed):
    adata = annotated(kind(X))
    adata.raw = annotated(kind(3 * X))
    adata.layers["counts"] = kind(2 * X)
    adata.obsm["X_pca"] = X[:, :8]
    if backed:
        adata.write_h5ad(tmp_path / "a.h5ad")
        adata = anndata.read_h5ad(tmp_path / "a.h5ad", backed=backed)
    assert "The matrix is the array 'X'." in check(adata, X).report.notes
    if backed and large:
        assert isinstance(find(adata).data, da.Array | Seekable)
    check(adata, 3 * X, variable="raw")
    if not large:
        check(adata, 2 * X, variable="counts")
        check(adata, X[:, :8], None, variable="X_pca")
        check(adata[:25, :10], X[:25, :10], GENES[:10])


def test_an_object_without_x_lists_what_it_has():
    adata = annotated(None)
    adata.obsm["X_pca"] = X[:, :8]
    with pytest.raises(InputError, match=r"no X, but holds: obsm/X_pca \(30 x 8\)"):
        find(adata)


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_matrix])
@pytest.mark.parametrize("container", ["hdf5", 2, 3])
def test_the_layout_of_anndata_0_7_has_no_root_attribute(tmp_path, kind, container):
    path = tmp_path / "a"
    adata = annotated(kind(X))
    if container == "hdf5":
        root = h5py.File(path, "w")
    else:
        root = zarr.open_group(path, mode="w", zarr_format=container)
    parts = {"X": adata.X, "obs": adata.obs, "var": adata.var, "obsm": {"X_pca": X[:, :8]}}
    for key, value in parts.items():
        anndata.io.write_elem(root, key, value)
    if container == "hdf5":
        root.close()
    check(path, X)


def remove_a_chunk(folder):
    files = [each for each in folder.rglob("*") if each.is_file() and each.name[0].isdigit()]
    min(files).unlink()


def test_an_absent_chunk_of_a_dense_x_is_counted(tmp_path):
    annotated(X).write_zarr(tmp_path / "a.zarr", chunks=(10, 20))
    remove_a_chunk(tmp_path / "a.zarr/X")
    assert bc.decompose(tmp_path / "a.zarr", rank=2, na_values=(), seed=0).report.absent_chunks


@pytest.mark.parametrize("part", ["data", "indices", "indptr"])
def test_an_absent_chunk_of_a_sparse_x_is_refused(tmp_path, large, part):
    annotated(scipy.sparse.csr_matrix(X)).write_zarr(tmp_path / "a.zarr")
    assert find(tmp_path / "a.zarr/X").data.shape == X.shape
    remove_a_chunk(tmp_path / "a.zarr/X" / part)
    with pytest.raises(NotFoundError, match=f"X/{part} is missing"):
        bc.decompose(tmp_path / "a.zarr", rank=2, seed=0)


def test_parts_of_a_backed_object_and_one_whose_file_was_closed(tmp_path, dense):
    adata = annotated(scipy.sparse.csr_matrix(X))
    adata.raw = annotated(3 * X)
    adata.write_h5ad(tmp_path / "a.h5ad")
    adata = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    assert_array_equal(dense(find(adata.X).data), X)
    check(adata.raw, 3 * X)
    adata.file.close()
    check(adata, X)


def test_a_result_never_replaces_the_store_behind_an_object(tmp_path):
    annotated(scipy.sparse.csr_matrix(X)).write_zarr(path := tmp_path / "a.zarr")
    cur = check(annotated(anndata.io.sparse_dataset(zarr.open_group(path, mode="r")["X"])), X)
    with pytest.raises(InputError, match="never replaced"):
        cur.save(path, overwrite=True)
    assert_array_equal(anndata.read_zarr(path).X.toarray(), X)


@pytest.mark.parametrize("part", ["X/data", "obs/_index"])
def test_a_missing_codec_is_named(tmp_path, part):
    root = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2)
    anndata.io.write_elem(root, "/", annotated(scipy.sparse.csr_matrix(X)))
    (document, *_) = (tmp_path / "a.zarr" / part).rglob(".zarray")
    document.write_text(document.read_text().replace('"blosc"', '"exotic"'))
    with pytest.raises(bc.BlockCURError, match="exotic") as caught:
        find(tmp_path / "a.zarr")
    assert "damaged" not in str(caught.value)
