"""`lazy=True`: the same answer as an eager run, without reading C."""

import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr
from click.testing import CliRunner

import blockcur_dask as bc
from blockcur_dask.cli.commands import command
from blockcur_dask.sklearn import BlockCURSelector
from tests.helpers import OpaqueStore
from tests.support import RecordingStore, low_rank, write_zarr

A = low_rank(600, 240, 5, noise=0.05)
SIZES = {"n_rows": 16, "n_blocks": 3, "seed": 0}


def stored(tmp_path, values=A):
    bc.ingest(values, tmp_path / "a.zarr", block_size=20)
    return RecordingStore.at(tmp_path / "a.zarr")


def matrix_reads(store):
    return [key for key, _ in store.reads if "/c/" in f"/{key}" and "blockcur/" not in key]


def assert_same(lazy, eager):
    for name in ("C", "U", "R"):
        values = [getattr(each, name).compute() for each in (lazy, eager)]
        np.testing.assert_allclose(*(scipy.sparse.coo_array(v).toarray() for v in values))
    assert lazy.error_estimate == pytest.approx(eager.error_estimate)
    assert lazy.report.masked_rows == eager.report.masked_rows


@pytest.mark.parametrize(
    "options",
    [SIZES, {**SIZES, "center": True, "scale": True}, {**SIZES, "trials": 2}, {"tol": 0.05}],
    ids=str,
)
def test_no_block_is_read_until_c_is_used(tmp_path, options):
    store = stored(tmp_path)
    options = {**options, "seed": 0}
    plan = bc.plan(store, lazy=True, **options)
    cur = bc.decompose(store, lazy=True, **options)
    assert "without C" in repr(cur)
    assert cur.completion_error > 0
    cur.complete(A[:3, cur.columns]).compute()
    assert matrix_reads(store) == []
    assert cur.report.chunks_read == 0
    assert plan.chunks_read == 0 or "tol" in options  # Which may go on from the matrix.
    np.testing.assert_array_equal(cur.C.compute(), A[:, cur.columns])
    assert len(matrix_reads(store)) == len(cur.blocks)
    assert cur.error_estimate == pytest.approx(cur.error(A), rel=0.1)
    assert_same(cur, bc.decompose(store, **options))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, da.from_array])
def test_any_source_with_a_summary_serves(form):
    options = {**SIZES, "block_size": 20}
    cur = bc.decompose(form(A), lazy=True, **options)
    assert_same(pickle.loads(pickle.dumps(cur)), bc.decompose(form(A), **options))


@pytest.mark.parametrize(
    ("masked_rows", "scattered"), [([3, 400], False), ([], True), ([3, 400], True)]
)
def test_masks_and_gaps_are_as_in_an_eager_run(tmp_path, masked_rows, scattered):
    gappy = A.copy()
    gappy[masked_rows] = np.nan
    gappy[:, ::7] = np.nan
    if scattered:
        gappy[:, ::2][np.random.default_rng(0).random((600, 120)) < 0.02] = np.nan
    store = stored(tmp_path, gappy)
    options = {**SIZES, "missing": "mean" if scattered else "raise"}
    cur = bc.decompose(store, lazy=True, **options)
    assert cur.report.masked_rows == len(masked_rows)
    assert_same(cur, bc.decompose(store, **options))
    cur.save(tmp_path / "cur.zarr")
    assert_same(bc.load(tmp_path / "cur.zarr").truncate(3), cur.truncate(3))


def test_masked_rows_that_c_alone_cannot_tell_are_refused(tmp_path):
    gappy = np.where(np.random.default_rng(0).random(A.shape) < 0.02, np.nan, A)
    gappy[3] = np.nan
    with pytest.raises(bc.BlockCURError, match="every chosen column has gaps"):
        bc.decompose(stored(tmp_path, gappy), lazy=True, missing="mean", **SIZES)


@pytest.mark.parametrize(("value", "words"), [(np.nan, "holds NaN"), (np.inf, "holds inf")])
def test_what_reading_c_would_refuse_is_refused(tmp_path, value, words):
    flawed = A.copy()
    unsampled = np.setdiff1d(np.arange(600), bc.plan(stored(tmp_path), **SIZES).rows_from_index)
    flawed[unsampled[0], 45] = value
    with pytest.raises(bc.BlockCURError, match=words):
        bc.decompose(stored(tmp_path / "b", flawed), lazy=True, blocks=[2], **SIZES)


@pytest.mark.parametrize("kind", ["indexed", "trusted", "no index", "computed", "opaque", "memory"])
def test_c_is_refused_once_an_unsampled_entry_has_changed(tmp_path, kind):
    path = write_zarr(tmp_path / "a.zarr", A, (300, 20), compressors=None)
    changing = A.copy() if kind == "memory" else zarr.open_array(path)
    others = {"computed": da.from_zarr(path) + 0, "opaque": OpaqueStore(path), "memory": changing}
    if kind in ("indexed", "trusted"):
        bc.build_index(path)
    options = {"trust_index": kind == "trusted", "block_size": 20, **SIZES}
    cur = bc.decompose(others.get(kind, path), lazy=True, **options)
    np.testing.assert_array_equal(cur.C.compute(), A[:, cur.columns])
    row = np.setdiff1d(np.arange(600), cur._result.evidence.sampled)[0]
    changing[row, cur.columns[0]] += 1
    for use in (cur.C.compute, lambda: cur.save(tmp_path / "cur"), lambda: pickle.dumps(cur)):
        with pytest.raises(bc.BlockCURError, match="has changed since"):
            use()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"n_rows": 2, "row_pool": 2}, "no summary.*build_index"),
        ({"axis": 0}, "axis=0"),
        ({"core": "optimal"}, "optimal core"),
        ({"row_selection": "adaptive"}, "adaptive rows"),
    ],
)
@pytest.mark.parametrize("call", [bc.plan, bc.decompose])
def test_a_run_that_must_read_c_says_why(set_sizes, call, options, words):
    set_sizes(cheap_pass_seconds=0)
    with pytest.raises(bc.BlockCURError, match=words):
        call(da.from_array(A, (2, 120)), lazy=True, **options)


def test_the_selector_reads_no_block(tmp_path):
    store = stored(tmp_path)
    selector = BlockCURSelector(3, n_rows=16, random_state=0).fit(store)
    assert matrix_reads(store) == []
    np.testing.assert_array_equal(selector.blocks_, bc.decompose(store, **SIZES).blocks)


@pytest.mark.parametrize(("name", "words"), [("decompose", "without C"), ("plan", "C left unread")])
def test_the_command_takes_it(tmp_path, name, words):
    stored(tmp_path)
    result = CliRunner().invoke(command, [name, str(tmp_path / "a.zarr"), "--lazy"])
    assert words in result.output
