"""What grows with columns and chunks is in the plan, and a pass's graph does not grow."""

import tracemalloc
import warnings
from unittest import mock

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr
from distributed import Client

import blockcur_dask as bc
from blockcur_dask.errors import TooLargeError
from blockcur_dask.execution.engine import PROCESS_BYTES, Engine, Resources
from blockcur_dask.maths.sketch import SKETCH_ROWS
from tests.support import low_rank


def unwritten(path, shape, chunks):
    zarr.create_array(path, shape=shape, chunks=chunks, dtype="f4")
    return path


def test_a_wide_run_allocates_no_more_than_its_plan(set_sizes):
    set_sizes(tile_bytes=1 << 20, pool_entries=100_000)
    A = scipy.sparse.random_array((60, 100_000), density=1e-3, rng=0, format="csr")
    how = {"n_rows": 4, "row_pool": 8, "n_blocks": 2, "block_size": 1, "center": True, "seed": 0}
    with dask.config.set(num_workers=1):
        planned = bc.plan(A, **how).peak_memory - PROCESS_BYTES
        tracemalloc.start()
        try:
            bc.decompose(A, **how)
            used = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert planned / 3 < used < planned


@pytest.mark.parametrize(
    "run",
    [lambda A: bc.decompose(A, rank=2, center=True), lambda A: bc.pca(A, 2)],
    ids=["decompose", "pca"],
)
def test_a_graph_of_a_million_chunks_that_cannot_fit_is_refused(run):
    A = da.ones((10_000, 10_000), chunks=10)
    with dask.config.set({"blockcur.memory-limit": "2GB"}), pytest.raises(TooLargeError):
        run(A)


def test_a_budget_is_planned_for_the_columns_that_it_buys():
    widths = np.r_[np.ones(50, int), np.full(50, 50)]
    A = np.ones((40, widths.sum()))
    how = {"block_size": widths.tolist(), "n_rows": 10, "seed": 0}
    budget = bc.plan(A, costs=widths, max_cost=50, **how)
    assert budget.factor_bytes == bc.plan(A, n_blocks=1, **how).factor_bytes


@pytest.mark.parametrize(("axis", "center"), [(1, True), (0, True), (1, False)])
def test_tasks_that_cover_many_tiles_give_the_same_answer(tmp_path, set_sizes, axis, center):
    A = low_rank(500, 300, 3, noise=0.1) + 5
    A[7] = np.nan
    zarr.create_array(tmp_path / "a", data=A, chunks=(50, 60))
    set_sizes(tile_bytes=50 * 60 * 8)
    sizes = []

    def counting(graph, keys, **options):
        sizes.append(sum(key[0].startswith("summarise") for key in graph))
        return dask.get(graph, keys, **options)

    how = {"n_rows": 10, "n_blocks": 3, "block_size": 10, "axis": axis, "center": center, "seed": 0}
    with dask.config.set(scheduler=counting):
        apart = bc.decompose(tmp_path / "a", **how)
        assert max(sizes) == 50
        sizes.clear()
        set_sizes(most_tasks=15)
        folded = bc.decompose(tmp_path / "a", **how)
    assert 0 < max(sizes) <= 20
    assert folded.report.chunks_read == apart.report.chunks_read
    assert folded.error_estimate == pytest.approx(apart.error_estimate, rel=1e-6)
    np.testing.assert_allclose(folded.R.compute(), apart.R.compute(), atol=1e-9)
    if center:
        np.testing.assert_allclose(folded.mean, np.nanmean(A, axis=0))


def test_tiles_go_to_disk_where_they_do_not_fit_beside_the_work():
    resources = Resources(1000, 1, 1, "this process")
    assert resources.can_keep(200, beside=700)
    assert not resources.can_keep(200, beside=900) and not resources.can_keep(300)


def test_the_sketch_of_a_matrix_in_memory_goes_to_disk_too(tmp_path, set_sizes):
    set_sizes(spill_share=0)
    A = low_rank(200, 333, 3, noise=0.1)
    saved = []
    save = np.save

    def saving(path, values, **options):
        saved.append(values.shape)
        save(path, values, **options)

    with dask.config.set({"temporary-directory": tmp_path}), mock.patch("numpy.save", saving):
        cur = bc.decompose(A, n_rows=5, n_blocks=2, block_size=10, center=True, seed=0)
    assert (SKETCH_ROWS, 333) in saved
    assert cur.error_estimate == pytest.approx(cur.error(A), rel=0.1)


def test_an_adaptive_cluster_is_sized_by_a_worker_that_it_starts(new_cluster):
    cluster = new_cluster(n_workers=0)
    with Client(cluster) as client, warnings.catch_warnings(action="ignore"):
        planning = Engine(client)
        planning.only_plans = True
        assert planning.resources.memory == Engine().resources.memory and not cluster.workers
        cluster.new_spec["options"]["memory_limit"] = "77GB"
        cluster.new_spec["options"]["nthreads"] = 3
        cluster.adapt(minimum=0, maximum=1, interval="20ms", wait_count=500)
        resources = Engine(client).resources
        (worker,) = cluster.workers.values()
        assert (resources.memory, resources.threads) == (worker.memory_manager.memory_limit, 3)


def test_only_a_scan_of_an_archive_by_rows_points_to_design(tmp_path):
    def advice(name, chunks):
        path = unwritten(tmp_path / name, (20_000, 10_000), chunks)
        return " ".join(bc.plan(path, rank=5, center=True, block_size=100).notes)

    assert "bc.design" in advice("rows", (4, 10_000))
    by_columns = advice("columns", (20_000, 100))
    assert "build_index" in by_columns and "bc.design" not in by_columns


@pytest.mark.parametrize(
    "run",
    [
        lambda A: bc.design(A, n_blocks=2),
        lambda A: bc.decompose(A, n_rows=300, n_blocks=2, block_size=10),
        lambda A: bc.pca(A, 2),
    ],
    ids=["design", "decompose", "pca"],
)
def test_rows_that_the_client_has_no_room_to_send_are_refused(run):
    A = np.broadcast_to(np.float32(1), (1000, 1_000_000))
    cluster = Resources(100 << 30, 1, 2, "a worker")
    client = mock.Mock(spec=Client, status="running")
    with (
        dask.config.set({"blockcur.memory-limit": "3GB"}),
        mock.patch("blockcur_dask.execution.engine.choose_client", return_value=client),
        mock.patch("blockcur_dask.execution.engine._of_cluster", return_value=cluster),
        pytest.raises(TooLargeError, match="in this process"),
    ):
        run(A)
