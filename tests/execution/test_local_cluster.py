"""A LocalCluster, whose nannies replace a worker that dies."""

import os
from functools import partial

import dask.array as da
import numpy as np
import pytest
from distributed import Client, get_task_stream

import blockcur_dask as bc
from tests.helpers import SCAN, HookedStore, assert_same, die
from tests.support import low_rank


def test_the_svd_runs_on_its_scheduler(store, expected, client):
    cur = bc.decompose(store, **SCAN)
    assert cur.report.svd_location == "scheduler"
    assert cur.report.svd_pid not in client.run(os.getpid).values()
    assert_same(cur, expected)


def test_no_worker_holds_a_whole_factor_that_is_computed(client):
    tall = low_rank(40_000, 60, 3)
    source = da.from_array(tall, (40_000, 10))
    C = bc.decompose(source, n_rows=10, n_blocks=4, seed=0).C
    assert C.npartitions > 1
    with get_task_stream(client) as stream:
        whole = C.compute()
    np.testing.assert_array_equal(whole, C.compute(scheduler=client))
    assert 0 < max(record["nbytes"] for record in stream.data) < whole.nbytes


def test_a_result_on_one_cluster_while_another_is_current(store, expected, client, deployed):
    with Client(deployed.address, set_as_default=False) as other:
        cur = bc.decompose(store, **SCAN, client=other)
        assert cur.error(store) == pytest.approx(expected.error(store))
        with other.as_current():
            assert_same(cur, expected)


def die_once_at_a_second_read(folder, key):
    seen = folder / key.replace("/", "-")
    if not seen.exists():
        seen.touch()
        return
    try:
        (folder / "died").touch(exist_ok=False)
    except FileExistsError:
        return
    die()


def test_a_worker_killed_in_mid_run_changes_nothing(store, expected, client, tmp_path):
    before = set(client.run(os.getpid).values())
    cur = bc.decompose(HookedStore(store, partial(die_once_at_a_second_read, tmp_path)), **SCAN)
    assert (tmp_path / "died").exists()
    assert_same(cur, expected)
    assert before - set(client.run(os.getpid).values()), "one of the workers is gone"
