"""Blocks that have costs, and blocks that are chosen for a target."""

import itertools

import anndata
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import blockcur_dask as bc
from tests.support import low_rank, product, relative_error

A = low_rank(300, 60, rank=20, noise=0.05, decay=0.9)
SIZES = {"block_size": 5, "n_rows": 40, "seed": 0}
COSTS = np.arange(1.0, 13)


@pytest.mark.parametrize("n_rows", [40, 300])
@pytest.mark.parametrize("seed", range(3))
def test_equal_costs_are_a_number_of_blocks(n_rows, seed):
    sizes = {"block_size": 5, "n_rows": n_rows, "seed": seed}
    cur = bc.decompose(A, costs=[0.1] * 12, max_cost=0.3, **sizes)
    expected = bc.decompose(A, n_blocks=3, **sizes)
    np.testing.assert_array_equal(cur.block_order, expected.block_order)
    np.testing.assert_allclose(product(cur), product(expected))
    assert cur.cost == pytest.approx(0.3) and expected.cost is None


def projection_error(X, blocks, width):
    C = X[:, (width * np.array(blocks)[:, None] + np.arange(width)).ravel()]
    return relative_error(X, C @ np.linalg.lstsq(C, X)[0])


def test_the_choice_is_near_that_of_exhaustive_search():
    ratios = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X = low_rank(200, 20, rank=10, noise=0.1, seed=seed, decay=0.8) * rng.uniform(0.3, 2, 20)
        costs = rng.uniform(1, 6, 10)
        cur = bc.decompose(X, block_size=2, costs=costs, max_cost=10, seed=seed)
        assert cur.cost == pytest.approx(costs[cur.blocks].sum()) and cur.cost <= 10
        assert cur.cost + np.delete(costs, cur.blocks).min() > 10, "nothing more fits"
        subsets = (s for k in range(1, 8) for s in itertools.combinations(range(10), k))
        best = min(projection_error(X, s, 2) for s in subsets if costs[list(s)].sum() <= 10)
        ratios.append(projection_error(X, cur.blocks, 2) / best)
    assert np.median(ratios) < 1.05 and np.mean(ratios) < 1.1


def test_a_dear_block_that_is_worth_all_the_cheap_ones_is_taken():
    rng = np.random.default_rng(0)
    X = np.hstack([10 * rng.normal(size=(200, 4)), 3 * rng.normal(size=(200, 4))])
    cur = bc.decompose(X, block_size=[4, 1, 1, 1, 1], costs=[10, *[0.1] * 4], max_cost=10, seed=0)
    assert cur.blocks.tolist() == [0]


def test_of_two_twins_the_cheaper_is_taken():
    X = np.hstack([A, A])
    cur = bc.decompose(X, costs=[5] * 12 + [1] * 12, n_blocks=4, **SIZES)
    assert cur.blocks.min() >= 12 and cur.cost == 4


def test_the_cheap_blocks_compete_where_not_all_can(set_sizes):
    set_sizes(pool_entries=8_000)
    X = np.tile(A, 10)
    costs = np.repeat([50, 1], [108, 12])
    assert bc.decompose(X, costs=costs, n_blocks=4, row_pool=40, **SIZES).cost == 4


def test_costs_by_name_with_given_free_and_excluded_blocks():
    groups = np.repeat(list("abcdef"), 10)
    costs = {"f": 0, "e": 4, "d": 9, "c": 2, "b": 2, "unused": 1}
    arguments = {"groups": groups, "blocks": ["e"], "exclude_blocks": ["a"], "max_cost": 8}
    for given in (costs, pd.Series(costs), [np.nan, 2, 2, 9, 4, 0]):
        cur = bc.decompose(A, costs=given, **arguments)
        assert cur.block_names == tuple("bcef") and "8 of 8" in repr(cur)
    plan = bc.plan(A, costs=costs, n_rows=40, **arguments)
    assert "at most 40 rows, 4 of 6 blocks, at a cost of 8" in repr(plan)


def test_tol_stops_at_max_cost():
    with pytest.warns(bc.BlockCURWarning, match="not reached.*max_cost"):
        cur = bc.decompose(A, block_size=5, costs=COSTS, max_cost=7, tol=0.01, seed=0)
    assert 0 < cur.cost <= 7


def test_masked_blocks_are_not_bought():
    X = A.copy()
    X[:, :20] = np.nan
    assert bc.decompose(X, costs=COSTS, max_cost=10, **SIZES).cost <= 10
    with pytest.raises(bc.BlockCURError, match="only blocks that are all NaN"):
        bc.decompose(X, costs=COSTS, max_cost=4, **SIZES)


def test_a_pilot_is_cross_validated_within_the_cost():
    rng = np.random.default_rng(0)
    X = low_rank(240, 60, rank=3, noise=0.01)
    X[:, :10] = 0.1 * X.std() * rng.normal(size=(240, 10))
    costs = [1, 1] + [9] * 10
    cur = bc.decompose(X[:40], costs=costs, max_cost=2, **SIZES)
    assert cur.completion_error > 0.9 * relative_error(X[40:], cur.complete(X[40:]).compute())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"costs": COSTS[1:]}, r"shape \(11,\), but there are 12 blocks"),
        ({"costs": COSTS - 2}, "negative for block 0"),
        ({"costs": np.where(COSTS == 4, np.nan, 1)}, "NaN or infinite for block 3"),
        ({"costs": {0: 1, 1: 2}}, "no entry for block 2, and 9 more"),
        ({"costs": list("abcdefghijkl")}, "costs must be numbers"),
        ({"costs": COSTS, "max_cost": 0.5}, "cheapest block costs 1, so nothing is affordable"),
        ({"costs": COSTS, "max_cost": 5, "blocks": [5]}, "named in blocks cost 6"),
        ({"costs": COSTS, "max_cost": np.nan}, "max_cost is nan"),
        ({"costs": COSTS, "max_cost": -1}, "at least 0"),
        ({"max_cost": 3}, "Pass costs="),
        ({"costs": COSTS, "selection": "uniform"}, "without regard to costs"),
        ({"target": A[1:, 0]}, r"shape \(299,\), but there are 300 rows"),
        ({"target": np.where(np.arange(300) == 7, np.nan, A[:, 0])}, "NaN.* for row 7"),
        ({"target": ["a", None, "b"] * 100}, "missing for row 1"),
        ({"target": np.ones(300)}, "nothing to predict"),
        ({"target": [f"id{i}" for i in range(300)]}, "300 classes in 300 rows"),
        ({"target": ["1", "2", "3", "#DIV/0!"] * 75}, "'#DIV/0!' among numbers"),
        ({"target": A[:, 0] * 1j}, "real numbers"),
        ({"target": "age"}, "no such annotation"),
        ({"target": A[:, 0], "mixing": 1.5}, "from 0 to 1"),
        ({"target": A[:, 0], "axis": 0}, "cannot go with axis=0"),
        ({"mixing": 0.2}, "Pass target="),
    ],
)
def test_bad_costs_and_targets(arguments, message):
    with pytest.raises(bc.BlockCURError, match=message):
        bc.decompose(A, **SIZES, **arguments)


def planted(seed, m=1000, count=40, width=5):
    """Shared factors and noise, and a target that rests on the noise of two blocks."""
    rng = np.random.default_rng(seed)
    X = low_rank(m, count * width, rank=6, seed=seed)
    noise = 0.3 * X.std() * rng.normal(size=X.shape)
    blocks = np.sort(rng.choice(count, 2, replace=False))
    columns = (width * blocks[:, None] + np.arange(width)).ravel()
    signal = noise[:, columns] @ rng.choice([-1, 1], len(columns))
    return X + noise, 280 + signal / signal.std() + 0.2 * rng.normal(size=m), set(blocks)


@pytest.mark.parametrize("center", [False, True])
def test_a_planted_target_is_found(center):
    found = []
    for seed in range(10):
        X, y, blocks = planted(seed)
        sizes = {"block_size": 5, "n_blocks": 4, "center": center, "seed": seed}
        cur = bc.decompose(X, target=y, **sizes)
        found.append([blocks <= set(each.blocks) for each in (cur, bc.decompose(X, **sizes))])
        assert cur.error_estimate == pytest.approx(cur.error(X), rel=0.15) and cur.error(X) < 0.4
    with_target, without = np.sum(found, axis=0)
    assert with_target >= 9 and without <= 3


def test_a_target_is_found_where_not_all_blocks_can_compete(set_sizes):
    set_sizes(pool_entries=100_000)
    X, y, blocks = planted(0, count=400)
    assert blocks <= set(bc.decompose(X, target=y, block_size=5, n_blocks=4, seed=0).blocks)


def test_a_target_with_an_index_and_costs(tmp_path):
    X, y, blocks = planted(1, m=4000)
    bc.ingest(X, tmp_path / "a", block_size=5)
    costs = np.random.default_rng(0).uniform(1, 2, 40)
    cur = bc.decompose(tmp_path / "a", target=y, mixing=0, costs=costs, max_cost=7, seed=0)
    assert blocks <= set(cur.blocks) and cur.report.share_read < 0.25


def test_classes_and_several_targets():
    X, y, blocks = planted(2)
    classes = np.array(["low", "middle", "high"])[np.searchsorted([279.5, 280.5], y)]
    sizes = {"block_size": 5, "n_blocks": 4, "mixing": 0, "seed": 0}
    both = pd.DataFrame({"y": 1e9 * y, "kind": classes})
    for target in (classes, pd.Categorical(classes), y > 280, both, np.c_[y, -y], y.tolist()):
        assert set(bc.decompose(X, target=target, **sizes).blocks) >= blocks
    coded = bc.decompose(X, target=pd.factorize(classes)[0], **sizes)
    assert list(coded.blocks) == list(bc.decompose(X, target=classes, **sizes).blocks)
    assert any("counts as 3 classes" in note for note in coded.report.notes)


def test_a_target_is_aligned_by_label():
    X, y, blocks = planted(3)
    names = [f"r{i}" for i in range(len(X))]
    series = pd.Series(y, names, name="yield")
    sizes = {"block_size": 5, "n_blocks": 4, "mixing": 0, "seed": 0}
    frame = pd.DataFrame(X, names)
    cells = anndata.AnnData(X, obs=series.to_frame())
    array = xr.DataArray(np.c_[y, y], {"row": names}, ("row", "which"))[::-1]
    for source, target in ((frame, series[::-1]), (frame, array), (cells, "yield")):
        assert set(bc.decompose(source, target=target, **sizes).blocks) >= blocks
    assert "100% the target (yield)" in repr(bc.decompose(frame, target=series, **sizes))
    with pytest.raises(bc.BlockCURError, match="no entry for row r0"):
        bc.decompose(frame, target=series[1:], **sizes)


def test_mixing_1_is_no_target():
    X, y, _ = planted(4)
    cur = bc.decompose(X, target=y, mixing=1, **SIZES)
    np.testing.assert_array_equal(product(cur), product(bc.decompose(X, **SIZES)))


@pytest.mark.parametrize("run", [bc.decompose, bc.design])
@pytest.mark.parametrize(("width", "pool"), [(1, 10**7), (1, 30_000), (150, 10**7)])
@pytest.mark.parametrize("seed", range(2))
def test_the_marker_of_a_rare_class_counts_as_those_of_common_ones_do(
    set_sizes, run, width, pool, seed
):
    set_sizes(pool_entries=pool)
    rng = np.random.default_rng(seed)
    m, n = 8000, max(60, 8 * width)
    X = rng.normal(size=(m, n)) + 0.5 * rng.normal(size=(m, 3)) @ rng.normal(size=(3, n))
    classes = rng.integers(3, size=m)
    classes[rng.choice(m, 24, replace=False)] = 3
    markers = np.array([1, 3, 4, 6])
    for code, block in enumerate(markers):
        columns = slice(block * width, block * width + min(width, 5))
        X[classes == code, columns] += 4 * X[:, columns].std(axis=0)
    found = run(X, target=classes, mixing=0, block_size=width, n_blocks=4, seed=seed)
    assert markers[3] in found.blocks and np.isin(markers[:3], found.blocks).sum() >= 2
    assert found.completion_error == pytest.approx(
        relative_error(X, np.asarray(found.complete(X))), rel=0.1
    )


def test_a_frame_of_costs_has_one_column_of_numbers():
    table = pd.DataFrame({"kind": "mast", "price": COSTS})
    expected = bc.decompose(A, costs=COSTS, max_cost=12, **SIZES)
    cur = bc.decompose(A, costs=table, max_cost=12, **SIZES)
    np.testing.assert_array_equal(cur.block_order, expected.block_order)
    with pytest.raises(bc.BlockCURError, match="Keep just one of numbers"):
        bc.decompose(A, costs=table.assign(height=2.0), max_cost=12, **SIZES)
