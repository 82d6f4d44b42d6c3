"""Forked children, Dask's "processes" scheduler, and a setting that Dask reads on import."""

import gc
import multiprocessing
import os
import subprocess
import sys
import threading
from functools import partial

import dask
import numpy as np
import pytest
import threadpoolctl
from distributed import Client

import blockcur_dask as bc
from blockcur_dask.execution import blas
from tests.helpers import SCAN, SIZES, A, assert_of, child_environment

pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")


def passes_in_a_fork(check):
    child = multiprocessing.get_context("fork").Process(target=check)
    child.start()
    child.join(60)
    child.kill()
    return child.exitcode == 0


@pytest.mark.parametrize("threads", [None, 1, 3])
def test_a_forked_child_decomposes_after_its_parent(store, threads):
    def check():
        assert_of(bc.decompose(store, **SCAN), A)

    with dask.config.set(num_workers=threads):
        check()
        assert passes_in_a_fork(check)


def test_a_fork_while_another_thread_is_in_a_call():
    before = threadpoolctl.threadpool_info()
    entered = threading.Event()
    done = threading.Event()

    def other_call():
        with blas.single_threaded():
            entered.set()
            done.wait(90)

    def check():
        assert_of(bc.decompose(A, **SIZES), A)
        assert threadpoolctl.threadpool_info()[: len(before)] == before

    (other := threading.Thread(target=other_call)).start()
    try:
        assert entered.wait(30)
        assert passes_in_a_fork(check)
    finally:
        done.set()
        other.join()


def test_a_forked_child_leaves_its_parents_spilled_factors(set_sizes):
    set_sizes(spill_share=0)
    held = [bc.decompose(A, **SIZES)]
    assert passes_in_a_fork(lambda: (held.clear(), gc.collect()))
    assert_of(held[0], A)


def test_a_client_inherited_by_a_fork_is_refused(new_cluster):
    def check():
        with pytest.raises(bc.BlockCURError, match="forked from"):
            bc.decompose(A, **SIZES)

    with Client(new_cluster()):
        assert passes_in_a_fork(check)


def sign(folder):
    (folder / str(os.getpid())).touch()


def test_the_processes_scheduler_starts_one_pool_for_a_call(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONHASHSEED", "1")
    config = {
        "multiprocessing.context": "fork",
        "multiprocessing.initializer": partial(sign, tmp_path),
    }
    with dask.config.set(config, scheduler="processes", num_workers=2):
        cur = bc.decompose(A, **SIZES)
    assert len(list(tmp_path.iterdir())) == 2
    np.testing.assert_array_equal(cur.columns, bc.decompose(A, **SIZES).columns)
    assert_of(cur, A)


def test_array_query_planning_is_refused_before_anything_is_read():
    environment = {**child_environment(), "DASK_ARRAY__QUERY_PLANNING": "True"}
    code = "import blockcur_dask as bc; bc.decompose('absent.zarr')"
    ran = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert b"InputError: blockcur_dask does not work with Dask's array query" in ran.stderr
