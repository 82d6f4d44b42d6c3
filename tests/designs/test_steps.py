"""The steps of a design one by one, each against its formula in NumPy."""

from dataclasses import replace

import dask
import numpy as np
import pytest
from numpy.linalg import inv, norm
from numpy.testing import assert_allclose

import blockcur_dask as bc
from blockcur_dask.designs import rows
from blockcur_dask.designs.choosing import Chooser
from blockcur_dask.designs.rows import Draw, Sample
from blockcur_dask.designs.run import _Judge
from blockcur_dask.execution.engine import Engine
from blockcur_dask.learning.requests import Wishes
from blockcur_dask.maths.prediction import Readings, Residuals, fitted
from blockcur_dask.maths.preprocessing import Preprocessing
from blockcur_dask.readers.blocking import blocked
from blockcur_dask.readers.recognition import find
from tests.support import low_rank, write_zarr

NONE = np.zeros(0, int)


def gram(X):
    return X @ X.conj().T


def sample_of(A, width=1, weights=None, center=True):
    draw = Draw(blocked(find(A), width), None, np.arange(len(A)), weights)
    return Sample(draw, Preprocessing(center), "raise", Engine())


def chooser_of(sample, noise=0.0):
    noise = np.broadcast_to(noise, sample.matrix.shape[1])
    nothing = {"blocks": NONE, "exclude_blocks": NONE, "costs": None, "max_cost": None}
    return Chooser(sample, Wishes(**nothing, target=None, mixing=0.5), noise, 0)


@pytest.mark.parametrize("size", [1, 1e-20, 1e20])
@pytest.mark.parametrize("center", [False, True])
def test_held_rows_are_weighted_and_centred_by_their_weighted_mean(center, size):
    A = size * (3 + low_rank(12, 7, 3, noise=0.5))
    weights = np.arange(1.0, 13)
    sample = sample_of(A, weights=weights, center=center)
    mean = np.average(A, 0, weights) * center
    Z = (A - mean) * np.sqrt(weights / weights.mean())[:, None] / sample.unit
    assert_allclose(sample.mean, mean)
    assert_allclose(sample.columns(np.arange(7)), Z)
    assert_allclose(sample.squares, norm(Z, axis=0) ** 2)


@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.parametrize("drawn", [100, 200])
def test_a_draw_of_columns_has_the_gram_matrix_of_all_on_average(monkeypatch, drawn, dtype):
    monkeypatch.setattr(rows, "FEWEST_GRAM_COLUMNS", 1)
    monkeypatch.setattr(rows, "GRAM_FLOPS", drawn * 130**2)
    A = low_rank(130, 600, 3, noise=0.1, dtype=dtype) * np.geomspace(0.05, 1, 600)
    sample = sample_of(A)
    rng = np.random.default_rng(0)
    draws = [sample.examples(rng).targets for _ in range(20)]
    expected = gram((A - A.mean(axis=0)) / sample.unit)
    assert 1e-4 < norm(np.mean([*map(gram, draws)], axis=0) - expected) / norm(expected) < 0.06
    assert abs(draws[0].shape[1] - min(drawn, 130)) <= 1


def test_chances_go_by_squared_norms_but_stop_at_one():
    assert_allclose(rows._chances(np.array([900.0, 30, 20, 10]), 2), [1, 1 / 2, 1 / 3, 1 / 6])


@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_screening_guesses_each_blocks_gain_and_novelty(dtype):
    sample = sample_of(low_rank(40, 24, 6, noise=0.5, dtype=dtype), width=2)
    chooser = chooser_of(sample, np.linspace(0.5, 2, 24))
    Z = sample.columns(np.arange(24))
    noise = (np.linspace(0.5, 2, 24) / sample.unit) ** 2
    D = fitted(chooser.examples, Readings(Z[:, :2], noise[:2], np.arange(2))).ridge.penalties
    N = inv(np.eye(40) + gram(Z[:, :2] / np.sqrt(D)))
    gain = norm(Z.conj().T @ N @ Z, axis=0) ** 2 / norm(N @ Z) ** 2
    novelty = np.vecdot(Z, N @ Z, axis=0).real
    penalty = D.min() + 40 * noise
    pairs = [each.reshape(12, 2) for each in (gain, novelty, penalty, gain / (penalty + novelty))]
    alike = pairs[0].sum(1) / (pairs[2].max(1) + pairs[1].sum(1))
    found = chooser._guesses(np.array([0]), np.random.default_rng(0))
    assert_allclose(found, [pairs[3].sum(1), alike, pairs[1].sum(1)], rtol=1e-3)


@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_wide_blocks_have_their_novelty_on_average(dtype):
    sample = sample_of(low_rank(20, 60, 6, noise=1.5, dtype=dtype), width=10)
    chooser = chooser_of(sample)
    Z = sample.columns(np.arange(60))
    D = fitted(chooser.examples, Readings.exact(Z[:, :10])).ridge.penalties
    novelty = np.vecdot(Z, inv(np.eye(20) + gram(Z[:, :10] / np.sqrt(D))) @ Z, axis=0).real
    rng = np.random.default_rng(0)
    found = np.mean([chooser._guesses(np.array([0]), rng)[2] for _ in range(40)], axis=0)
    assert_allclose(found, novelty.reshape(6, 10).sum(axis=1), rtol=0.08)


@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_a_wide_block_competes_as_it_would_be_read(dtype):
    sample = sample_of(low_rank(512, 400, 6, noise=0.5, dtype=dtype), width=200)
    noise = np.r_[np.zeros(200), np.linspace(1, 6, 200)]
    exact, noisy = chooser_of(sample, noise)._pool(np.arange(2)).values
    Z = sample.columns(np.arange(400))[::2]
    assert_allclose(exact, gram(Z[:, :200]))
    added = (noisy - gram(Z[:, 200:])).diagonal().mean()
    assert_allclose(added, norm(noise / sample.unit) ** 2, rtol=0.05)


@pytest.mark.parametrize("noises", [(0.01, 3), (0, 0.3), (0.3, 1)])
def test_of_wide_blocks_that_are_alike_the_less_noisy_are_chosen(noises):
    A = low_rank(60, 240, 30, noise=0.05, decay=0.85)
    design = bc.design(A, block_size=20, n_blocks=3, noise=np.repeat(noises * 6, 20), seed=0)
    assert not (design.blocks % 2).any()


def test_weighted_rows_can_each_count_once():
    A = low_rank(30, 8, 8)
    weights = np.geomspace(1, 400, 30)
    sample = sample_of(A, weights=weights)
    weighted = sample.columns(np.arange(8))
    plain = sample.unweighted()
    expected = (A - np.average(A, axis=0, weights=weights)) * sample.gain
    assert_allclose(plain.columns(np.arange(8)), expected, atol=1e-12)
    assert_allclose(plain.squares, norm(expected, axis=0) ** 2)
    assert_allclose(sample.columns(np.arange(8)), weighted)


@pytest.mark.parametrize("costs", [False, True])
def test_screening_in_rounds_finds_columns_that_the_first_ones_hide(set_sizes, costs):
    """Twelve groups of 200 twins, each weaker than the last: one of each is needed."""
    set_sizes(pool_entries=150 * 300)
    rng = np.random.default_rng(0)
    signals = rng.normal(size=(150, 12)) * 0.6 ** np.arange(12)
    A = np.repeat(signals, 200, axis=1) + 1e-4 * rng.normal(size=(150, 2400))
    how = {"costs": rng.uniform(1, 1.01, 2400), "max_cost": 12.2} if costs else {"n_blocks": 12}
    assert len(set(bc.design(A, seed=0, **how).columns // 200)) >= 11


def test_each_residual_is_judged_by_the_deviation_of_the_other_rows():
    residuals = np.array([[1.0], [2], [-3], [4]])
    weights = np.array([0.5, 0.5, 1, 2])
    as_they_are = Residuals(np.arange(4), np.ones(4), np.zeros((4, 4)), None)
    judge = _Judge(as_they_are, np.sqrt(weights), Readings.exact(np.zeros((0, 0))), 0, 1, 0)
    errors, ratios = replace(judge, share=2000).errors_of(
        residuals * np.sqrt(weights)[:, None], slice(0, 1)
    )
    squares = residuals[:, 0] ** 2
    assert_allclose(errors**2, np.average(squares, 0, weights))
    others = [np.average(np.delete(squares, i), 0, np.delete(weights, i)) for i in range(4)]
    found, counts = np.unique(ratios, return_counts=True)
    assert_allclose(found, np.sqrt(squares / others))
    assert_allclose(counts / 8000, weights / 4, atol=0.02)


@pytest.mark.parametrize(
    ("n", "how", "memory", "expected"),
    [
        (1000, {"n_blocks": 10}, 1e10, 2048),
        (1000, {"n_blocks": 10, "block_size": 5}, 1e10, 80 * 50),
        (4000, {"n_blocks": 20, "block_size": 100}, 1e10, 3e10 / 2000**2),
        (1 << 20, {"n_blocks": 10}, 1e10, (2 << 30) / (4 << 20)),
        (1 << 20, {"n_blocks": 10}, 4e9, 0.35 * 4e9 // (4 << 20)),
    ],
)
def test_the_rows_follow_the_columns_within_time_and_memory(n, how, memory, expected):
    A = np.broadcast_to(np.float32(1), (100_000, n))
    with dask.config.set({"blockcur.memory-limit": int(memory), "num_workers": 2}):
        assert bc.plan_design(A, **how).n_rows == expected


def test_the_share_read_is_that_of_the_chunks(tmp_path):
    store = write_zarr(tmp_path / "a", low_rank(4000, 12, 3, noise=0.1), (10, 12))
    report = bc.design(store, n_blocks=2, n_rows=200, seed=0).report
    assert report.share_read == pytest.approx(report.chunks_read / 400) == 0.1
