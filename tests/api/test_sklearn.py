import doctest
import pickle

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

import blockcur_dask as bc
import blockcur_dask.sklearn
from blockcur_dask.sklearn import BlockCURSelector
from tests.cur.test_purpose import planted
from tests.helpers import threaded_client
from tests.support import RecordingStore, dense, low_rank, write_zarr

X = low_rank(120, 60, rank=4, noise=0.01)


def selector(**arguments):
    return BlockCURSelector(**{"n_blocks": 2, "block_size": 5, "random_state": 0, **arguments})


def test_estimator_checks():
    results = estimator_checks.check_estimator(BlockCURSelector(), on_skip=None, on_fail=None)
    assert len(results) > 40
    assert not [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"]


@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_dataframe_column_names_consistency,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_set_output_transform_pandas,
        estimator_checks.check_get_feature_names_out_error,
    ],
)
@pytest.mark.filterwarnings("ignore:X .* feature names")
def test_estimator_checks_for_pandas(check):
    check("BlockCURSelector", BlockCURSelector())


def test_docstring_example():
    failed, tried = doctest.testmod(blockcur_dask.sklearn)
    assert tried and not failed


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csc_matrix, da.from_array])
def test_it_is_decompose(container):
    fitted = selector().fit(container(X))
    cur = bc.decompose(X, n_blocks=2, block_size=5, center=True, seed=0)
    np.testing.assert_array_equal(fitted.get_support(indices=True), cur.columns)
    kept = fitted.transform(container(X))
    np.testing.assert_array_equal(dense(kept), X[:, cur.columns])
    np.testing.assert_allclose(fitted.inverse_transform(kept), cur.complete(X), atol=1e-8)


def test_defaults_keep_at_most_half_and_tol_sets_its_own_size():
    assert BlockCURSelector(random_state=0).fit(X[:, :9]).support_.sum() == 4
    assert selector(n_blocks=None, tol=0.05).fit(X).error_estimate_ < 0.05


def test_frames_keep_their_names():
    frame = pd.DataFrame(X, range(5, 125), [f"f{i}" for i in range(60)])
    fitted = selector().set_output(transform="pandas").fit(frame)
    kept = fitted.transform(frame)
    pd.testing.assert_frame_equal(kept, frame.loc[:, fitted.get_support()])
    np.testing.assert_allclose(fitted.inverse_transform(kept), X, atol=0.2)


def test_pipeline_is_tuned_on_folds_smaller_than_n_rows():
    pipeline = make_pipeline(selector(block_size=2, n_rows=100), Ridge(1e-3))
    search = GridSearchCV(pipeline, {"blockcurselector__n_blocks": [1, 4]}, cv=2).fit(X, X[:, 7])
    assert search.best_params_ == {"blockcurselector__n_blocks": 4}
    assert search.best_score_ > 0.99


def test_dask_stays_lazy_and_reads_only_kept_chunks(tmp_path):
    store = RecordingStore.at(write_zarr(tmp_path / "x.zarr", X, (60, 10)))
    lazy = da.from_zarr(store)
    fitted = selector(block_size=None).fit(lazy)
    store.reads.clear()
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it computed")):
        rebuilt = fitted.inverse_transform(fitted.transform(lazy))
    np.testing.assert_allclose(rebuilt.compute(), X, atol=0.2)
    assert {int(key.split("/")[2]) for key, _ in store.chunk_reads()} == set(fitted.blocks_)


def test_dask_chunked_by_samples_alone_gets_default_blocks():
    fitted = selector(block_size=None).fit(da.from_array(X, (40, -1)))
    assert fitted.support_.sum() == 2


def test_selector_fitted_on_a_cluster_outlives_it():
    with threaded_client():
        fitted = selector().fit(da.from_array(X, (60, 30)))
    copy = pickle.loads(pickle.dumps(fitted))
    np.testing.assert_allclose(copy.inverse_transform(copy.transform(X)), X, atol=0.2)


@pytest.mark.parametrize("method", ["transform", "inverse_transform"])
def test_wrong_width_and_unfitted_use_are_refused(method):
    with pytest.raises(NotFittedError):
        getattr(selector(), method)(da.from_array(X))
    with pytest.raises(ValueError, match="features"):
        getattr(selector().fit(X), method)(da.from_array(X[:, :7]))


def test_groups_and_costs_keep_the_features_in_their_own_order():
    X = pd.DataFrame(low_rank(200, 24, rank=3), columns=[f"f{j}" for j in range(24)])
    groups = pd.Series(list("dcba") * 6, X.columns).sample(frac=1, random_state=0)
    costs = {"a": 1, "b": 5, "c": 1, "d": 5}
    selector = BlockCURSelector(groups=groups, costs=costs, max_cost=2, random_state=0).fit(X)
    assert (selector.block_names_, selector.cost_) == (("a", "c"), 2)
    np.testing.assert_array_equal(selector.transform(X), X.iloc[:, 1::2])
    np.testing.assert_allclose(selector.inverse_transform(selector.transform(X)), X, atol=1e-6)


def test_y_counts_only_with_mixing():
    X, y, blocks = planted(0)
    sizes = {"n_blocks": 4, "block_size": 5, "random_state": 0}
    plain = BlockCURSelector(**sizes)
    assert set(plain.fit(X, y).blocks_) == set(plain.fit(X).blocks_)
    assert not blocks <= set(plain.blocks_)
    classes = np.array([1, 0, 2])[np.searchsorted([279.5, 280.5], y)]
    for target in (y, pd.Series(y, np.arange(len(y))[::-1]), classes):
        assert set(BlockCURSelector(mixing=0, **sizes).fit(X, target).blocks_) >= blocks
    with pytest.raises(bc.BlockCURError, match="requires y"):
        BlockCURSelector(mixing=0.5).fit(X)


def test_few_whole_numbers_are_classes_here_as_in_decompose():
    """Block 0 tells the middle class from the others, which is nothing to a straight line."""
    rng = np.random.default_rng(0)
    y = np.arange(300) % 3
    X = rng.normal(size=(300, 8))
    X[:, 0] += 20 * (y == 1)
    X[:, 5] += y
    for target, block in ((y, 0), (y + 0.5, 5)):
        how = {"n_blocks": 1, "block_size": 1, "mixing": 0, "center": True}
        assert bc.decompose(X, target=target, seed=0, **how).blocks.tolist() == [block]
        assert BlockCURSelector(random_state=0, **how).fit(X, target).blocks_.tolist() == [block]


@pytest.mark.parametrize("wrap", [np.asarray, lambda X: da.from_array(X, (7, 5))])
def test_a_code_among_the_kept_features_is_refused_until_it_is_declared(wrap):
    plain, declared = (selector(na_values=codes).fit(X) for codes in (None, -9999))
    kept = plain.transform(X).copy()
    kept[3, 1] = np.nan
    expected = plain.inverse_transform(kept)
    kept[3, 1] = -9999
    with pytest.raises(bc.BlockCURError, match="stands for a gap"):
        np.asarray(plain.inverse_transform(wrap(kept)))
    np.testing.assert_allclose(declared.inverse_transform(wrap(kept)), expected)
    np.testing.assert_allclose(expected[3], X[3], atol=0.2)
