"""Several clients and clusters, a source's annotations, and a cluster without workers."""

import gc
import warnings

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, get_worker

import blockcur_dask as bc
from blockcur_dask.execution import clients
from tests.helpers import SIZES, A
from tests.support import product

LAZY = {
    "C": lambda cur: cur.C,
    "U": lambda cur: cur.U,
    "derived": lambda cur: 2 * cur.R[::2],
    "reconstruct": lambda cur: cur.reconstruct(),
}


@pytest.fixture(scope="module")
def answers():
    cur = bc.decompose(A, **SIZES)
    return {name: lazy(cur).compute() for name, lazy in LAZY.items()}


def test_a_result_computes_on_its_own_client_which_is_not_the_default(new_cluster, answers):
    with Client(new_cluster(), set_as_default=False) as own:
        cur = bc.decompose(A, **SIZES, client=own)
        for name, lazy in LAZY.items():
            for found in (
                lazy(cur).compute(),
                lazy(cur).compute(scheduler=own),
                own.compute(own.persist(lazy(cur))).result(),
            ):
                np.testing.assert_allclose(found, answers[name], atol=1e-8)
        future = own.compute(cur.C)
        del cur
        gc.collect()
        np.testing.assert_array_equal(future.result(), answers["C"])


def test_a_result_computes_while_another_cluster_is_the_default(new_cluster, answers):
    with Client(new_cluster(), set_as_default=False) as own, Client(new_cluster()):
        cur = bc.decompose(A, **SIZES, client=own)
        for name, lazy in LAZY.items():
            np.testing.assert_allclose(lazy(cur).compute(), answers[name], atol=1e-8)
        np.testing.assert_array_equal(own.compute(cur.C).result(), answers["C"])


def test_a_value_that_its_cluster_has_dropped_is_named(new_cluster):
    with pytest.raises(bc.BlockCURError, match="made on another cluster"):
        clients._fetch_from(new_cluster().scheduler_address, "dropped")


def fail_once(block, folder, block_id=None):
    if not (mark := folder / str(block_id)).exists():
        mark.touch()
        raise OSError("fails once")
    return block


@pytest.mark.parametrize("around", ["the source", "the call"])
def test_retries_are_honoured(new_cluster, tmp_path, answers, around):
    with dask.annotate(**{"retries": 1} if around == "the source" else {}):
        source = da.from_array(A, (200, 20)).map_blocks(fail_once, tmp_path, meta=A[:0, :0])
    with Client(new_cluster()), dask.annotate(**{"retries": 1} if around == "the call" else {}):
        cur = bc.decompose(source + 0, **SIZES)
        np.testing.assert_array_equal(cur.C.compute(), A[:, cur.columns])
    assert len(list(tmp_path.iterdir())) == 12


def only_on_worker_1(block):
    assert get_worker().name == 1
    return block


def test_a_source_tied_to_one_worker_is_read_there(new_cluster):
    with dask.annotate(workers=[1]):
        source = da.from_array(A, (200, 20)).map_blocks(only_on_worker_1, meta=A[:0, :0])
    with Client(new_cluster(n_workers=2)):
        np.testing.assert_allclose(product(bc.decompose(source, **SIZES)), A, atol=0.2)


def test_a_cluster_without_workers_says_that_it_waits(new_cluster, monkeypatch, answers):
    monkeypatch.setattr(clients, "PATIENCE_SECONDS", 0.05)
    cluster = new_cluster(n_workers=0)
    shown = []

    def start_a_worker(message, category, *_):
        if category is bc.BlockCURWarning:
            shown.append(str(message))
            cluster.scale(1)

    with Client(cluster), warnings.catch_warnings(action="always"):
        warnings.showwarning = start_a_worker
        np.testing.assert_array_equal(bc.decompose(A, **SIZES).C.compute(), answers["C"])
    (message,) = shown
    assert "no workers, so this run is waiting" in message
