"""`tol` goes on from the matrix where the index has too few rows."""

import pytest

import blockcur_dask as bc
from tests.support import RecordingStore, dense, low_rank, relative_error, write_zarr

A = low_rank(500, 400, 60, noise=0.02)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = write_zarr(tmp_path_factory.mktemp("tol") / "a.zarr", A, (100, 20), compressors=None)
    bc.build_index(path, index_rows=64)
    return path


@pytest.mark.parametrize("how", [{}, {"lazy": True}, {"row_selection": "adaptive"}])
def test_tol_is_met_with_more_rows_than_the_index_has(store, how):
    cur = bc.decompose(store, tol=0.05, seed=0, **how)
    assert len(cur.rows) > 60 and cur.report.index is None
    assert relative_error(A, dense(cur.reconstruct())) < 0.055
    assert cur.report.decoded_bytes <= bc.plan(store, tol=0.05, seed=0, **how).decoded_bytes


def test_the_report_counts_both_attempts(store):
    recording = RecordingStore.at(store)
    index = f"{store}.blockcur-index"
    cur = bc.decompose(recording, tol=0.05, index=index, trust_index=True, seed=0)
    assert cur.report.chunks_read == len(recording.chunk_reads())
    assert cur.report.index_chunks_read >= 64 // 16


def test_the_matrix_is_not_scanned_where_the_index_suffices(store):
    cur = bc.decompose(store, tol=0.8, seed=0)
    assert cur.report.index is not None and cur.report.scanned_rows == ()


def test_a_run_that_insists_on_the_index_says_that_it_missed(store):
    with pytest.warns(bc.BlockCURWarning, match="not reached.*only 64 rows"):
        cur = bc.decompose(store, tol=0.05, index=True, seed=0)
    assert cur.error_estimate == pytest.approx(cur.error(A), rel=0.1)
