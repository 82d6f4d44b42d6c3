"""The same problem, laid out in another way, gives the same design and the same answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import blockcur_dask as bc
from blockcur_dask.learning import predictor
from tests.designs.cases import smooth

A = smooth(320, 48)
NEW = A[300:]
NOISE = np.random.default_rng(0).uniform(0, 1, 48) * (np.arange(48) % 3 > 0)
WEIGHTS = np.random.default_rng(1).uniform(0.3, 3, 48)
TARGET = A[:300, 5] - A[:300, 40]
LAYOUTS = pytest.mark.parametrize(("rows", "width"), [(300, 2), (150, 4), (30, 12)])


def design_of(X, rows, columns, width=None, **more):
    """On these of A's rows and columns, each with its own noise, weight and target."""
    own = {"noise": NOISE[columns], "weights": WEIGHTS[columns], "target": TARGET[rows]}
    return bc.design(X, n_blocks=2, block_size=width, seed=0, **own, **more)


def answers(design, new):
    new = new.copy()
    new[1, design.columns] = np.nan
    return [design.complete(new), design.uncertainty[None], *design.interval(new)]


def assert_same(ours, theirs, new, columns):
    """These `columns` of `new` are the plain design's."""
    assert ours.block_order.tolist() == theirs.block_order.tolist()
    figures = ["error", "error_if_failed"]
    assert_allclose(ours.table()[figures], theirs.table()[figures], rtol=1e-6)
    assert ours.error(new) == pytest.approx(theirs.error(NEW))
    found = [np.asarray(each)[:, columns] for each in answers(ours, new)]
    expected = answers(theirs, NEW)
    assert_allclose(found[0], expected[0], rtol=1e-6)
    assert_allclose(found[1], expected[1], rtol=1e-6)
    # The bands' quantile comes from a draw of the entries.
    assert_allclose(found[3] - found[2], expected[3] - expected[2], rtol=0.1)


def plain(rows, width):
    return design_of(A[:rows], np.arange(rows), np.arange(48), width)


@LAYOUTS
def test_groups_whose_columns_lie_apart(rows, width):
    order = np.arange(48).reshape(-1, width).T.ravel()
    ours = design_of(A[:rows, order], np.arange(rows), order, groups=order // width)
    assert_same(ours, plain(rows, width), NEW[:, order], np.argsort(order))


@LAYOUTS
def test_a_masked_column_in_each_block(rows, width):
    columns = np.insert(np.arange(48), np.arange(0, 48, width), -1)
    masked = np.where(columns < 0, np.nan, A[:, columns])
    ours = design_of(masked[:rows], np.arange(rows), columns, width + 1)
    assert_same(ours, plain(rows, width), masked[300:], columns >= 0)


@LAYOUTS
def test_many_small_tiles(set_sizes, monkeypatch, rows, width):
    monkeypatch.setattr(predictor, "COMPRESSION_LOSS", 0)
    expected = plain(rows, width)
    set_sizes(tile_bytes=8 * 300, smallest_tile_bytes=8 * 300)
    ours = design_of(A[:rows], np.arange(rows), np.arange(48), width, n_rows=rows)
    assert_same(ours, expected, NEW, slice(None))
    exact = ours.columns[NOISE[ours.columns] == 0]
    np.testing.assert_array_equal(ours.complete(NEW)[:, exact], NEW[:, exact])


@LAYOUTS
def test_rows_from_an_index(tmp_path, rows, width):
    store = bc.ingest(A[:rows], tmp_path / "a", block_size=width, index_rows=rows)
    ours = design_of(store, np.arange(rows), np.arange(48), index=True)
    assert_same(ours, plain(rows, width), NEW, slice(None))
