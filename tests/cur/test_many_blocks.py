"""The choice among more blocks than one task can hold."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse

import blockcur_dask as bc
from blockcur_dask.cur import choice
from blockcur_dask.maths.greedy import in_turns


def factors_in_one_block(block, width=4, count=300):
    """Noisy views of some factors, which one block holds without noise."""
    rng = np.random.default_rng(0)
    factors = rng.standard_normal((120, width))
    A = 0.3 * factors @ rng.standard_normal((width, width * count))
    A += rng.standard_normal(A.shape)
    A[:, block * width : (block + 1) * width] = 3 * factors
    return A


SOURCES = {
    "dense": np.asarray,
    "sparse": scipy.sparse.csr_array,
    "panels that cut blocks": lambda A: da.from_array(A, (120, 50)),
}


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_a_dear_block_that_is_worth_the_budget_is_found(set_sizes, source):
    set_sizes(pool_entries=120 * 4 * 30, tile_bytes=120 * 100 * 8)
    costs = np.ones(300)
    costs[212] = 3
    A = source(factors_in_one_block(212))
    cur = bc.decompose(A, block_size=4, n_rows=20, costs=costs, max_cost=3, seed=0)
    assert list(cur.blocks) == [212]


def test_a_block_that_matters_only_beside_the_first_is_found(set_sizes):
    """Nearly all blocks show one strong factor. A single one shows a weak factor."""
    set_sizes(pool_entries=120 * 30)
    rng = np.random.default_rng(1)
    strong, weak = rng.standard_normal((2, 120, 1))
    A = 10 * strong + rng.standard_normal((120, 900))
    A += 0.3 * weak * rng.choice([-1, 1], 900)
    A[:, [700]] = 2 * weak
    assert 700 in bc.decompose(A, block_size=1, n_rows=20, n_blocks=6, seed=0).blocks


def test_given_and_excluded_blocks_hold_through_the_rounds(set_sizes):
    set_sizes(pool_entries=120 * 4 * 30)
    how = {"blocks": [5, 290], "exclude_blocks": [212], "block_size": 4, "n_rows": 20, "seed": 0}
    cur = bc.decompose(factors_in_one_block(212), n_blocks=9, **how)
    assert list(cur.block_order[:2]) == [5, 290]
    assert len(set(cur.blocks)) == 9 and 212 not in cur.blocks


def test_many_blocks_from_small_pools_serve_as_well_as_from_one(monkeypatch):
    A = factors_in_one_block(0, width=2, count=400)
    how = {"block_size": 2, "n_rows": 60, "n_blocks": 40, "seed": 0}
    whole = bc.decompose(A, **how)
    monkeypatch.setattr(choice, "CHOICE_ENTRIES", 40 * A.size / 4)
    screened = bc.decompose(A, **how)
    assert len(screened.blocks) == 40 and 0 in screened.blocks
    assert screened.error(A) < 1.01 * whole.error(A)


def test_every_guess_has_its_leader_among_the_first_nominees():
    rng = np.random.default_rng(0)
    guesses = list(rng.random((3, 1000)))
    costs = rng.uniform(0.1, 1, 1000)
    leaders = {np.argmax(each) for each in (*guesses, guesses[0] / costs, guesses[1] / costs)}
    turns = in_turns(guesses, costs, 10, rng)
    assert set(turns[: len(leaders)]) == leaders and len(set(turns)) == len(turns)
