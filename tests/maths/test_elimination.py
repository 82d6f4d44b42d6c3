"""The gains that block elimination keeps up to date, against a fresh ridge fit for each block."""

import numpy as np
import pytest

from blockcur_dask.maths.elimination import Elimination
from blockcur_dask.maths.greedy import Purpose, best_choice
from tests.support import low_rank

WIDTHS = [1, 3, 2, 4, 1, 3, 1, 2, 4, 3]
EDGES = np.r_[0, np.cumsum(WIDTHS)]
PENALTIES = np.linspace(0.5, 6, EDGES[-1])
NONE = np.zeros(0, np.int64)


def left_by(X, targets, blocks):
    """The squared error with the penalty's share: least squares with a row for each penalty."""
    columns = [j for block in blocks for j in range(EDGES[block], EDGES[block + 1])]
    W = np.vstack([X[:, columns], np.diag(np.sqrt(PENALTIES[columns]))])
    padded = np.pad(targets, ((0, len(columns)), (0, 0)))
    return np.linalg.norm(padded - W @ np.linalg.lstsq(W, padded)[0]) ** 2


@pytest.mark.parametrize("rows", [5, 60])
@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.parametrize("own_targets", [True, False])
def test_gains_and_errors_after_adding_and_dropping_are_those_of_a_refit(rows, dtype, own_targets):
    X = low_rank(rows, 24, 6, noise=0.5, dtype=dtype)
    targets = X if own_targets else low_rank(rows, 3, 3, seed=1, dtype=dtype)
    search = Elimination(X, EDGES, targets, PENALTIES, 5, Purpose())
    for chosen in ([3], [0, 1, 3, 7], [0, 7], [0, 3, 7, 8], [1, 8, 9], [4]):
        error = left_by(X, targets, chosen)
        assert search.error(np.array(chosen)) == pytest.approx(error)
        for batch in search._batches:
            free = ~np.isin(batch.blocks, chosen)
            gains = [error - left_by(X, targets, [*chosen, block]) for block in batch.blocks[free]]
            np.testing.assert_allclose(batch.gains()[free], gains, rtol=1e-5)


@pytest.mark.parametrize("costs", [None, np.array([1, 9, 2, 30, 3, 1, 5, 2, 8, 4.0])])
def test_each_block_is_the_one_of_most_gain_for_its_cost(costs):
    X = low_rank(60, 24, 12, noise=0.5)
    chosen = []

    def worth(block):
        gain = left_by(X, X, chosen) - left_by(X, X, [*chosen, block])
        return gain if costs is None else gain / costs[block]

    for _ in range(5):
        chosen.append(max(set(range(10)) - set(chosen), key=worth))
    search = Elimination(X, EDGES, X, PENALTIES, 5, Purpose(costs))
    assert search.in_turn(NONE, costs).tolist() == chosen


@pytest.mark.parametrize("seed", range(6))
def test_after_exchanges_no_single_one_would_help(seed):
    X = low_rank(60, 24, 8, noise=0.3, seed=seed)
    chosen = set(best_choice(Elimination(X, EDGES, X, PENALTIES, 3, Purpose()), NONE, 100).tolist())
    neighbours = [chosen - {old} | {new} for old in chosen for new in set(range(10)) - chosen]
    assert left_by(X, X, chosen) <= min(left_by(X, X, each) for each in neighbours)
