import dataclasses
import re
from html.parser import HTMLParser

import dask
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import blockcur_dask as bc
from blockcur_dask.display import coverage
from tests.helpers import threaded_client
from tests.support import RecordingStore, low_rank, write_zarr


class Page(HTMLParser):
    def __init__(self, shown):
        super().__init__()
        self.tags = []
        self.text = ""
        self.feed(shown._repr_html_())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def all(self, wanted):
        return [attributes for tag, attributes in self.tags if tag == wanted]


def drawn_as_read(cur):
    drawn = np.zeros(cur.shape, bool)
    for layer in coverage.of_result(cur._result).layers:
        for start, stop in layer.runs:
            (drawn.T if layer.axis else drawn)[start:stop] = True
    return drawn


def test_result_shows_shapes_error_and_blocks():
    cur = bc.decompose(low_rank(noise=0.1), n_rows=20, n_blocks=3, block_size=10, seed=0)
    text = Page(cur).text
    assert "C 300 x 30, U 30 x 20, R 20 x 600" in text
    assert f"{cur.error_estimate:.3g}" in text
    assert all(label in text for label in cur.block_labels)
    assert "dashboard" not in text


@pytest.mark.parametrize("axis", [0, 1])
def test_map_is_the_chunks_that_the_store_served(tmp_path, axis, set_sizes):
    set_sizes(cheap_pass_seconds=0)
    chunks = (2, 30) if axis else (30, 2)
    store = RecordingStore.at(write_zarr(tmp_path / "a.zarr", low_rank(150, 180), chunks))
    cur = bc.decompose(store, n_rows=8, n_blocks=2, axis=axis, seed=0)
    served = np.zeros((150 // chunks[0], 180 // chunks[1]), bool)
    for key, _ in store.chunk_reads():
        served[tuple(map(int, key.split("/")[1:]))] = True
    assert not served.all()
    np.testing.assert_array_equal(drawn_as_read(cur), np.kron(served, np.ones(chunks, bool)))


@pytest.mark.parametrize("indexed", [False, True])
def test_map_claims_no_skipping_after_a_full_pass(tmp_path, indexed):
    A = bc.ingest(low_rank(), tmp_path / "a.zarr", block_size=60) if indexed else low_rank()
    for make in (bc.plan, bc.decompose):
        assert "skipped" in Page(make(A, n_rows=10, n_blocks=2, seed=0)).text
        assert "skipped" not in Page(make(A, n_rows=10, n_blocks=2, core="optimal", seed=0)).text


@pytest.mark.parametrize("axis", [0, 1])
def test_an_indexed_plan_marks_the_rows_that_R_is_taken_from(tmp_path, axis):
    A = bc.ingest(low_rank(), tmp_path / "a.zarr", block_size=30, axis=axis)
    arguments = dict(n_rows=10, n_blocks=2, seed=0)
    plan = bc.plan(A, **arguments)
    cur = bc.decompose(A, **arguments)
    (layer,) = (each for each in coverage.of_plan(plan, axis).layers if each.axis != axis)
    assert set(cur.rows if axis else cur.columns) < set(layer.runs[:, 0])
    assert f"{len(layer.runs)} {'rows' if axis else 'columns'} from the index" in Page(plan).text


def test_map_admits_that_narrow_blocks_read_whole_chunks(tmp_path):
    store = write_zarr(tmp_path / "a.zarr", low_rank(200, 120), (4, 30))
    cur = bc.decompose(store, n_rows=8, n_blocks=2, block_size=5, seed=0)
    assert "unless in a block's chunks" in Page(cur).text


def test_stripes_show_a_narrow_run_and_join_neighbours():
    layer = coverage.Layer("", "", 1, np.array([[5, 6], [500_000, 600_000], [600_000, 700_000]]))
    stripes = coverage.Coverage((1, 10**6), (layer,), None).stripes(layer, 100)
    np.testing.assert_allclose(stripes, [(0, 0.01, coverage.FAINTEST), (0.5, 0.7, 1)])


def test_loaded_result_displays_without_computing_or_reading(tmp_path):
    bc.decompose(low_rank(), n_rows=10, n_blocks=2, seed=0).save(tmp_path / "cur.zarr")
    store = RecordingStore.at(tmp_path / "cur.zarr")
    cur = bc.load(store)
    before = len(store.reads)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it computed")):
        assert cur.block_labels[0] in Page(cur).text
    assert len(store.reads) == before


def test_html_stays_small_with_100_000_blocks():
    arguments = dict(n_rows=4, n_blocks=2000, block_size=1, selection="uniform", seed=0)
    A = low_rank(12, 100_000, rank=2)
    for shown in (bc.plan(A, **arguments), bc.decompose(A, **arguments)):
        assert "2,000 of 100,000" in Page(shown).text
        assert len(shown._repr_html_()) < 15_000


def test_labels_stay_text():
    names = [f"<script>$x_{i}$\x1b[2J" for i in range(40)]
    cur = bc.decompose(pd.DataFrame(low_rank(30, 40), columns=names), n_blocks=2, seed=0)
    page = Page(cur)
    label = f"<script>$x_{cur.columns[0]}$\\x1b[2J"
    assert label in page.text and label in repr(cur)
    assert not page.all("script")
    assert not re.search(r"\$[^<]*\$", cur._repr_html_())


def test_dashboard_is_linked_while_its_client_runs():
    with threaded_client() as client:
        cur = bc.decompose(low_rank(), n_rows=10, n_blocks=2, seed=0)
        for shown in (cur, bc.plan(low_rank())):
            assert [a["href"] for a in Page(shown).all("a")] == [client.dashboard_link]
    assert not Page(cur).all("a")
    # The scores outlive the cluster too, without the panel of gains.
    assert len(cur.plot.scores(ax=Figure().subplots()).figure.axes) == 1


def test_only_web_addresses_are_linked():
    plan = bc.plan(low_rank())
    assert Page(dataclasses.replace(plan, dashboard="/proxy/8787/status")).all("a")
    assert not Page(dataclasses.replace(plan, dashboard="javascript:void(0)")).all("a")
