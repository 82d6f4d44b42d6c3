"""Which blocks a design takes, and how many."""

import re

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

import blockcur_dask as bc
from tests.designs.cases import error, error_of, field, greedy, refit, smooth
from tests.support import RecordingStore, low_rank, write_zarr

A = smooth(1400, 48)
TRAIN = A[:600]
TEST = A[600:]


@pytest.mark.parametrize(("count", "width"), [(1, 1), (6, 1), (3, 4)])
def test_it_is_as_good_as_a_greedy_choice_in_numpy(count, width):
    design = bc.design(TRAIN, n_blocks=count, block_size=width, seed=0)
    assert len(design.columns) == count * width
    assert design.error(TEST) < 1.01 * error_of(TRAIN, TEST, greedy(TRAIN, count, width))


def test_exchanges_undo_a_first_choice_that_others_make_useless():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 500, 1))
    middle = (a + b) / 2**0.5 + 0.2 * rng.normal(size=(500, 1))
    X = np.hstack([middle, a, b, 0.9 * a + 0.3 * rng.normal(size=(500, 3))])
    X = np.hstack([X, 0.9 * b + 0.3 * rng.normal(size=(500, 3))])
    assert 0 in greedy(X, 2)
    assert bc.design(X, n_blocks=2, seed=0).columns.tolist() == [1, 2]


@pytest.mark.parametrize("kind", ["dask", "zarr", "sparse", "frame", "float32", "tiny", "huge"])
def test_every_source_gives_the_same_design(kind, tmp_path):
    source = {
        "dask": lambda: da.from_array(TRAIN, (70, 13)),
        "zarr": lambda: write_zarr(tmp_path / "a.zarr", TRAIN, (50, 20)),
        "sparse": lambda: scipy.sparse.csr_array(TRAIN),
        "frame": lambda: pd.DataFrame(TRAIN),
        "float32": lambda: TRAIN.astype("f4"),
        "tiny": lambda: TRAIN * 1e-170,
        "huge": lambda: TRAIN * 1e170,
    }[kind]()
    expected = bc.design(TRAIN, n_blocks=4, seed=0)
    design = bc.design(source, n_blocks=4, seed=0)
    assert design.block_order.tolist() == expected.block_order.tolist()
    assert design.completion_error == pytest.approx(expected.completion_error, rel=1e-3)


@pytest.mark.parametrize("width", [1, 4])
def test_blocks_that_do_not_all_fit_in_the_pool_are_screened(width, set_sizes):
    X = smooth(700, 240)
    whole = bc.design(X[:300], n_blocks=4, block_size=width, seed=0)
    set_sizes(pool_entries=300 * 60, tile_bytes=300 * 50 * 8, smallest_tile_bytes=1000)
    screened = bc.design(X[:300], n_blocks=4, block_size=width, seed=0)
    assert screened.error(X[300:]) < 1.04 * whole.error(X[300:])


def test_blocks_wider_than_the_rows_are_judged_on_rows_left_out():
    """Any of them fits the training rows, but only one sees all that varies."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(6, 8 * 100))
    loadings[3:, :500] = loadings[:3, 600:] = 0
    X = rng.normal(size=(260, 6)) @ loadings + 0.5 * rng.normal(size=(260, 800))
    design = bc.design(X[:60], n_blocks=1, block_size=100, seed=0)
    assert design.blocks.tolist() == [5]
    assert design.completion_error == pytest.approx(design.error(X[60:]), rel=0.15)


def test_given_blocks_come_first_and_excluded_ones_never():
    free = bc.design(TRAIN, n_blocks=4, seed=0)
    design = bc.design(TRAIN, n_blocks=4, blocks=[0], exclude_blocks=free.blocks, seed=0)
    assert design.block_order[0] == 0
    assert not set(design.blocks) & set(free.blocks)
    assert design.table()["given"].tolist() == [True, False, False, False]


@pytest.mark.parametrize("tol", [0.8, 0.4, 0.25])
def test_tol_gives_the_fewest_blocks_that_meet_it(tol):
    design = bc.design(TRAIN, tol=tol, seed=0)
    count = len(design.blocks)
    assert design.completion_error <= tol
    assert design.error(TEST) < 1.05 * tol
    assert count == 1 or bc.design(TRAIN, n_blocks=count - 1, seed=0).completion_error > tol


def test_a_tol_that_cannot_be_met_says_what_can():
    how = {"exclude_blocks": range(5, 48), "seed": 0}
    with pytest.raises(bc.BlockCURError, match=r"tol=0\.01 cannot be met") as refusal:
        bc.design(TRAIN, tol=0.01, **how)
    offered = float(str(refusal.value).split("Pass tol=")[1].split()[0])
    assert bc.design(TRAIN, tol=offered, **how).completion_error <= offered


@pytest.mark.parametrize("seed", range(3))
def test_a_budget_is_kept_and_costs_do_no_harm(seed):
    costs = np.random.default_rng(seed).choice([1.0, 4.0], 48)
    design = bc.design(TRAIN, costs=costs, max_cost=9, seed=0)
    assert design.cost == costs[design.blocks].sum() <= 9
    order = bc.design(TRAIN, n_blocks=9, seed=0).block_order
    blind = order[np.cumsum(costs[order]) <= 9]
    assert design.error(TEST) < error_of(TRAIN, TEST, blind)


def test_few_rows_do_not_spend_a_budget_on_cheap_columns_that_fit_by_chance():
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(530, 3)) @ rng.normal(size=(3, 200))
    X = np.hstack([signal + rng.normal(size=signal.shape), rng.normal(size=(530, 600))])
    costs = np.r_[np.full(200, 20.0), np.ones(600)]
    design = bc.design(X[:30], costs=costs, max_cost=60, seed=0)
    assert (design.columns < 200).tolist() == [True] * 3


def test_the_table_gives_the_errors_of_refits():
    design = bc.design(TRAIN, n_blocks=5, seed=0)
    table = design.table()
    order = table["block"].tolist()

    def refitted(columns):
        return error_of(TRAIN, TRAIN, columns)

    np.testing.assert_allclose(table["error"], [refitted(order[:k]) for k in range(1, 6)], 0.02)
    without = [refitted([j for j in order if j != block]) for block in order]
    np.testing.assert_allclose(table["error_if_failed"], without, 0.02)
    assert table["error"].iloc[-1] == pytest.approx(design.completion_error)


def test_noise_moves_the_choice_to_readings_that_can_be_trusted():
    free = bc.design(TRAIN, n_blocks=4, seed=0)
    noise = np.where(np.isin(np.arange(48), free.columns), 3.0, 0.1)
    assert not set(bc.design(TRAIN, n_blocks=4, noise=noise, seed=0).columns) & set(free.columns)


def test_noise_shapes_the_fit_and_counts_in_the_error():
    design = bc.design(TRAIN, n_blocks=12, noise=1.0, seed=0)
    readings = TEST[:, design.columns] + np.random.default_rng(1).normal(size=(len(TEST), 12))
    found = error(TRAIN, TEST, design.complete(readings))
    best = error(TRAIN, TEST, refit(TRAIN, design.columns, readings, 1.0))
    assert found < 1.005 * best < 0.9 * error(TRAIN, TEST, refit(TRAIN, design.columns, readings))
    assert design.completion_error == pytest.approx(found, rel=0.06)


def test_weights_and_scale_decide_what_counts():
    weights = np.where(np.arange(48) < 10, 100.0, 1.0)
    assert bc.design(TRAIN, n_blocks=3, weights=weights, seed=0).columns.max() < 10
    factors = 10.0 ** (np.arange(48) % 5)
    scaled = bc.design(TRAIN * factors, n_blocks=3, scale=True, seed=0)
    assert scaled.blocks.tolist() == bc.design(TRAIN, n_blocks=3, scale=True).blocks.tolist()


def test_a_rare_class_is_found_in_a_tall_matrix():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 12)) * np.r_[np.full(11, 2.0), 0.05]
    classes = rng.choice(["a", "b"], len(X))
    rare = rng.choice(len(X), 12, replace=False)
    classes[rare] = "c"
    X[rare, 11] += 1
    X[classes == "a", 3] += 4
    design = bc.design(X, n_blocks=2, target=classes, mixing=0.01, n_rows=500, seed=0)
    assert design.columns.tolist() == [3, 11]


def test_several_variables_are_measured_together_and_come_back_as_a_dataset():
    both = xr.Dataset({"air": field(), "wind": (field(seed=1) * 50).assign_attrs(units="m s-1")})
    how = {"variable": ["air", "wind"], "sample_dims": "time", "n_blocks": 3, "seed": 0}
    with pytest.raises(bc.BlockCURError, match="scale"):
        bc.design(both, **how)
    design = bc.design(both, scale=True, **how)
    assert len(design.columns) == 6
    whole = design.complete(both)
    for lat, lon in design.block_names:
        xr.testing.assert_allclose(whole.sel(lat=lat, lon=lon), both.sel(lat=lat, lon=lon))


def test_masked_columns_are_never_chosen_and_stay_masked():
    X = np.where(np.arange(48) % 3 == 0, np.nan, TRAIN)
    design = bc.design(X, n_blocks=5, seed=0)
    assert (design.columns % 3).all()
    whole = np.asarray(design.complete(TEST[:, design.columns]))
    np.testing.assert_array_equal(np.isnan(whole).all(axis=0), np.isnan(X[0]))
    np.testing.assert_array_equal(np.isnan(design.uncertainty), np.isnan(X[0]))


def test_gaps_are_refused_unless_they_may_be_filled():
    X = np.where(np.random.default_rng(0).random(TRAIN.shape) < 0.01, np.nan, TRAIN)
    with pytest.raises(bc.BlockCURError, match="missing="):
        bc.design(X, n_blocks=4)
    whole = bc.design(TRAIN, n_blocks=4, seed=0).error(TEST)
    assert bc.design(X, n_blocks=4, missing="mean", seed=0).error(TEST) < 1.03 * whole
    with pytest.raises(bc.BlockCURError, match="-9999"):
        bc.design(np.nan_to_num(X, nan=-9999), n_blocks=4)


def test_complex_rows_of_low_rank_are_rebuilt_exactly():
    X = low_rank(200, 30, 4, dtype="c16")
    design = bc.design(X[:100], n_blocks=4, seed=0)
    np.testing.assert_allclose(design.complete(X[100:, design.columns]), X[100:], atol=1e-5)


@pytest.mark.parametrize("height", [4_000, 16_000])
def test_what_is_read_does_not_grow_with_the_height(height, tmp_path):
    X = np.tile(A[:, :12].astype("f4"), (12, 1))[:height]
    store = RecordingStore.at(write_zarr(tmp_path / "a.zarr", X, (40, 12)))
    how = {"n_blocks": 3, "n_rows": 400, "seed": 0}
    plan = bc.plan_design(store, **how)
    assert not store.chunk_reads()
    design = bc.design(store, **how)
    keys = [key for key, _ in store.chunk_reads()]
    assert len(keys) == len(set(keys)) == plan.chunks_read == design.report.chunks_read == 32
    bands = np.array([int(key.split("/")[1]) for key in keys])
    assert np.diff(np.sort(bands)).max() <= 2 * height / 40 / 32 + 1
    assert design.report.rows == 400


def test_an_ingested_store_keeps_its_blocks_and_gives_its_index(tmp_path):
    bc.ingest(TRAIN, tmp_path / "a.zarr", block_size=4, index_rows=400)
    design = bc.design(tmp_path / "a.zarr", n_blocks=3, index=True, seed=0)
    assert len(design.columns) == 12
    assert design.report.rows == 400
    assert design.error(TEST) < 1.03 * error_of(TRAIN, TEST, greedy(TRAIN, 3, 4))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"n_blocks": 49}, "48"),
        ({"n_blocks": 3, "tol": 0.1}, "Leave out"),
        ({"max_cost": 3}, "costs="),
        ({"noise": -1}, "noise"),
        ({"noise": [1, 2]}, "48 columns"),
        ({"n_rows": 1}, "n_rows"),
        ({"blocks": [1, 2], "n_blocks": 1}, "Raise"),
        ({"core": "pinv"}, "core"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(bc.BlockCURError, match=words):
        bc.design(TRAIN, **arguments)


@pytest.mark.parametrize(("X", "words"), [(np.ones((9, 4)), "do not vary"), (A[:1], "at least 2")])
def test_rows_that_teach_nothing_are_refused(X, words):
    with pytest.raises(bc.BlockCURError, match=words):
        bc.design(X, n_blocks=1)


def test_wide_blocks_of_exact_low_rank_in_single_precision():
    X = low_rank(90, 1200, 5, dtype="f4")
    design = bc.design(X[:60], n_blocks=2, block_size=200, seed=0)
    assert design.error(X[60:]) < 1e-4


def test_screening_wide_blocks_loses_little(set_sizes):
    X = low_rank(60, 1200, 30, noise=0.05, decay=0.85)
    X[:, 200:220] *= 0.01
    whole = bc.design(X, block_size=20, n_blocks=3, seed=0)
    set_sizes(pool_entries=18 * 60**2)
    screened = bc.design(X, block_size=20, n_blocks=3, seed=0)
    assert 10 not in screened.blocks
    assert screened.completion_error < 1.1 * whole.completion_error


def test_readings_that_never_vary_give_the_mean():
    X = np.column_stack([np.ones(len(TRAIN)), TRAIN])
    design = bc.design(X, blocks=[0])
    np.testing.assert_allclose(design.complete([[1.0]]), X.mean(axis=0)[None])
    assert design.completion_error == pytest.approx(1, abs=0.01)


def test_a_tolerance_that_a_budget_cannot_buy_names_one_that_it_can():
    priced = {"costs": np.ones(48), "max_cost": 3, "seed": 0}
    with pytest.raises(bc.BlockCURError, match="or raise max_cost") as refusal:
        bc.design(TRAIN, tol=0.05, **priced)
    reachable = float(re.search(r"Pass tol=([\d.]+)", str(refusal.value))[1])
    assert bc.design(TRAIN, tol=reachable, **priced).completion_error <= reachable
