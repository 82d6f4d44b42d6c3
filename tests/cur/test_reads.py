"""Claims about I/O, checked against a store that records its reads."""

import shutil
from collections import Counter

import dask.array as da
import numpy as np
import pytest
import zarr

import blockcur_dask as bc
from tests.support import RecordingStore, dense, low_rank, product, write_zarr

A = low_rank(400, 600, noise=0.05, dtype="f4")
SIZES = {"n_rows": 12, "n_blocks": 3, "seed": 1}


@pytest.mark.parametrize("options", [{}, {"zarr_format": 2}])
@pytest.mark.parametrize("height", [400, 100])
def test_indexed_run_and_save_read_each_chosen_chunk_once(tmp_path, height, options):
    path = write_zarr(tmp_path / "a.zarr", A, (height, 30), **options)
    index = RecordingStore.at(bc.build_index(path))
    store = RecordingStore.at(path)
    plan = bc.plan(store, index=index, **SIZES)
    assert all(key.startswith((".z", "zarr.json")) for key, _ in store.reads + index.reads)

    cur = bc.decompose(store, index=index, **SIZES)
    cur.save(tmp_path / "cur.zarr")
    product(cur)

    chunks = [read for read in store.reads if not read[0].startswith((".z", "zarr.json"))]
    pattern = "{}.{}" if options else "c/{}/{}"
    expected = [pattern.format(i, b) for i in range(400 // height) for b in cur.blocks]
    assert sorted(key for key, _ in chunks) == sorted(expected)
    groups = index.chunk_reads(("values/c", "moments/c", "sketch/c"))
    report = cur.report
    assert plan.exact
    assert plan.chunks_read == report.chunks_read == len(chunks)
    assert plan.index_chunks_read == report.index_chunks_read == len(groups)
    assert report.bytes_read == sum(size for _, size in chunks + groups)
    # A pool of 24 rows in groups of 16; the sketch; three doubles for each column.
    assert plan.share_read == report.share_read == pytest.approx((32 + 48 + 6) / 400 + 3 / 20)


def test_an_index_beside_the_store_is_found_also_after_a_copy(tmp_path):
    path = write_zarr(tmp_path / "here" / "a.zarr", A, (400, 30))
    before = sorted(path.rglob("*"))
    bc.build_index(path)
    assert sorted(path.rglob("*")) == before
    shutil.copytree(tmp_path / "here", tmp_path / "there", copy_function=shutil.copy)
    bc.check_index(tmp_path / "there" / "a.zarr")
    store = RecordingStore.at(tmp_path / "there" / "a.zarr")
    bc.decompose(zarr.open_array(store, mode="r"), **SIZES)
    assert len(store.chunk_reads()) == 3


def test_without_an_index_only_chunks_that_hold_sampled_rows_are_read(tmp_path, set_sizes):
    set_sizes(cheap_pass_seconds=0)
    store = RecordingStore.at(write_zarr(tmp_path / "a.zarr", A, (4, 100)))
    plan = bc.plan(store, **SIZES)
    cur = bc.decompose(store, **SIZES)
    bands = {row // 4 for row in cur._result.evidence.sampled}
    expected = Counter(f"c/{i}/{j}" for i in bands for j in range(6))
    expected += Counter(f"c/{i}/{j}" for i in range(100) for j in cur.blocks)
    assert Counter(key for key, _ in store.chunk_reads()) == expected
    assert plan.chunks_read == cur.report.chunks_read == expected.total()


def test_in_a_shard_only_the_inner_chunks_of_sampled_rows_are_read(tmp_path):
    path = write_zarr(tmp_path / "a.zarr", A, (2, 60), shards=(400, 60), compressors=None)
    store = RecordingStore.at(path)
    cur = bc.decompose(store, **{**SIZES, "n_blocks": 1}, row_selection="uniform")
    assert len(cur.block_scores) == 10
    assert sum(size for _, size in store.chunk_reads()) == cur.report.bytes_read < 0.36 * A.nbytes


def test_blocks_that_share_a_chunk_read_it_once(tmp_path):
    path = write_zarr(tmp_path / "a.zarr", A, (400, 300))
    bc.build_index(path)
    store = RecordingStore.at(path)
    plan = bc.plan(store, block_size=7, n_rows=12, n_blocks=9)
    bc.decompose(store, block_size=7, n_rows=12, n_blocks=9, seed=0)
    assert sorted(key for key, _ in store.chunk_reads()) == ["c/0/0", "c/0/1"]
    assert plan.chunks_read == 2 and not plan.exact


def test_a_dask_array_computes_only_the_chunks_that_are_needed(set_sizes):
    set_sizes(cheap_pass_seconds=0)
    computed = []

    def note(chunk, block_id=None):
        computed.append(block_id)
        return chunk

    lazy = da.from_array(A, (4, 100)).map_blocks(note, meta=A[:0, :0])
    cur = bc.decompose(lazy, **SIZES, row_pool=16)
    assert len(computed) == cur.report.chunks_read < 600
    product(cur)
    assert len(computed) == cur.report.chunks_read


@pytest.mark.parametrize(
    "method",
    [{"core": "optimal"}, {"row_selection": "adaptive"}, {"trials": 3}, {"replace": True}],
)
@pytest.mark.parametrize("index", [None, False])
def test_plan_shows_the_extra_reads(tmp_path, method, index):
    bc.ingest(A, tmp_path / "a.zarr", block_size=30)
    store = RecordingStore.at(tmp_path / "a.zarr")
    plan = bc.plan(store, index=index, **SIZES, **method)
    report = bc.decompose(store, index=index, **SIZES, **method).report
    assert plan.chunks_read == report.chunks_read == len(store.chunk_reads())
    assert report.decoded_bytes <= plan.decoded_bytes
    assert not plan.exact or report.decoded_bytes == plan.decoded_bytes


def test_scanning_a_large_matrix_is_said_once(tmp_path, set_sizes):
    set_sizes(large_matrix_bytes=A.nbytes)
    path = write_zarr(tmp_path / "a.zarr", A, (400, 30))
    with pytest.warns(bc.BlockCURWarning, match="100% of.*build_index") as caught:
        bc.decompose(path, **SIZES)
    assert len(caught) == 1
    bc.build_index(path, index_rows=20)
    bc.decompose(path, **SIZES)
    with pytest.warns(bc.BlockCURWarning, match="index holds 20 rows"):
        cur = bc.decompose(path, n_rows=30, n_blocks=2, seed=0)
    np.testing.assert_array_equal(dense(cur.R), A[cur.rows])


def test_the_number_of_tasks_follows_what_is_read(tmp_path):
    import dask

    def tasks_with(blocks):
        store = bc.ingest(A, tmp_path / f"{blocks}.zarr", block_size=600 // blocks)
        sizes = []

        def counting(graph, keys, **options):
            sizes.append(len(graph))
            return dask.get(graph, keys, **options)

        with dask.config.set(scheduler=counting):
            bc.decompose(store, **SIZES)
        return sum(sizes)

    assert 0 < tasks_with(300) <= tasks_with(10)


def test_the_share_read_of_a_computed_array_says_what_it_leaves_out():
    stored = da.from_array(low_rank(60, 80, noise=0.1), (20, 10))
    sizes = {"n_rows": 8, "n_blocks": 2, "seed": 0}

    def says_so(notes):
        return any("reads behind them" in note for note in notes)

    anomalies = stored - stored.mean(axis=0)
    assert says_so(bc.plan(anomalies, **sizes).notes)
    assert says_so(bc.decompose(anomalies, **sizes).report.notes)
    assert says_so(bc.pca(anomalies, 2).report.notes)
    for chunk_for_chunk in (stored, 2 * stored, anomalies.persist()):
        assert not says_so(bc.decompose(chunk_for_chunk, **sizes).report.notes)
