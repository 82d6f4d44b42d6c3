"""Subspace iteration for leverage scores, against NumPy's SVD."""

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr

import blockcur_dask as bc
from blockcur_dask.execution.engine import Engine
from blockcur_dask.execution.sweep import Sweep
from blockcur_dask.linalg import theory
from blockcur_dask.linalg.passes import PROBES, Passes, Stripes
from blockcur_dask.linalg.svd import SETTLED, iteration
from blockcur_dask.maths.gaps import Gaps
from blockcur_dask.maths.preprocessing import Preprocessing, Transform
from blockcur_dask.readers.blocking import open_matrix
from tests.grids import in_turn
from tests.linalg import definitions as paper
from tests.support import RecordingStore, low_rank, write_zarr

SHAPES = [(60, 90), (90, 60)]
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(autouse=True)
def small_tiles(set_sizes):
    set_sizes(tile_bytes=8000)


@pytest.fixture(params=[1, 2], ids=["stripes kept", "stripes reread"])
def reads_per_step(request, monkeypatch):
    monkeypatch.setattr(Stripes, "too_large_to_keep", lambda *_: request.param == 2)
    return request.param


def iterated(source, rank, transform=None):
    sweep = Sweep(open_matrix(source, needs_blocks=False), Engine(), Gaps("zero"), transform)
    return theory.leading(sweep, rank, False, 0)


def with_spectrum(shape, values):
    rng = np.random.default_rng(0)
    left = np.linalg.qr(rng.normal(size=(shape[0], len(values)))).Q
    right = np.linalg.qr(rng.normal(size=(shape[1], len(values)))).Q
    return left * values @ right.T


def assert_scores(found, A, rank, tolerance=1e-9):
    np.testing.assert_allclose(found.scores(0), paper.row_scores(A, rank), atol=tolerance)
    np.testing.assert_allclose(found.scores(1), paper.row_scores(A.T, rank), atol=tolerance)


@in_turn(scale=[1, 1e200, 1e-200], shape=SHAPES)
def test_reads_are_within_the_plan_at_any_scale(tmp_path, set_sizes, reads_per_step, shape, scale):
    A = low_rank(*shape, rank=3, dtype="c16")
    store = RecordingStore.at(write_zarr(tmp_path / "a.zarr", A * scale, (30, 30)))
    found = iterated(zarr.open_array(store, mode="r"), 3)
    assert_scores(found, A, 3)
    reads = len(store.chunk_reads()) / 6
    steps = 3 if scale == 1 else 4
    assert reads == steps * reads_per_step + 1
    set_sizes(exact_task_bytes=0)
    assert reads <= theory.row_score_passes(found.sweep.matrix, 3, Engine().resources)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_steep_spectrum_keeps_its_weak_directions_and_gains_none(shape):
    A = with_spectrum(shape, 10.0 ** -np.arange(0, 12, 2))
    found = iterated(A, 10)
    assert found.rank == 6
    assert_scores(found, A, 6, 1e-5)


@pytest.mark.parametrize("shape", SHAPES)
def test_single_precision_data_is_multiplied_in_double(shape):
    A = with_spectrum(shape, [1, 0.1, 0.01]).astype("f4")
    assert_scores(iterated(A, 3), A, 3, 1e-12)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, lambda A: da.from_array(A, 30)])
def test_the_transform_applies_and_gaps_count_as_zero(reads_per_step, shape, kind):
    A = 5 + low_rank(*shape, rank=3)
    A[7, 11] = np.nan
    mean = np.nanmean(A, axis=0)
    gain = np.linspace(1, 3, shape[1])
    found = iterated(kind(A), 3, Transform(mean, gain))
    assert_scores(found, np.nan_to_num((A - mean) * gain), 3)


def test_a_dask_array_whose_one_stripe_exceeds_memory_is_computed_twice_a_step():
    left = np.random.default_rng(0).normal(size=(2000, 2))
    right = np.random.default_rng(1).normal(size=(2, 2500))
    made = []

    def rows(part):
        made.append(len(part))
        return part @ right

    A = da.from_array(left, (100, 2)).map_blocks(rows, chunks=(100, 2500), meta=np.empty((0, 0)))
    with dask.config.set({"blockcur.memory-limit": "300 MiB", "num_workers": 1}):
        found = bc.incoherence(A, 2, exact=False)
    assert found == pytest.approx(paper.incoherence(left, 2))
    assert sum(made) == 7 * 2000


@pytest.mark.parametrize("decay", [0.5, 0.8, 0.9, 0.95, 0.995, 0.99999])
def test_by_default_an_iterated_answer_is_right_or_refused(monkeypatch, decay):
    monkeypatch.setattr(theory, "LONGEST_EXACT_SIDE", 10)
    A = with_spectrum((60, 90), decay ** np.arange(60))
    if decay > 0.9:
        with pytest.raises(bc.BlockCURError, match=r"exact=True.*exact=False"):
            bc.block_leverage_scores(A, 3, block_size=1, seed=0)
        assert bc.block_leverage_scores(A, 3, block_size=1, exact=False).sum() == pytest.approx(3)
    else:
        expected = np.square(np.linalg.svd(A).Vh[:3]).sum(axis=0)
        found = bc.block_leverage_scores(A, 3, block_size=1, seed=0)
        np.testing.assert_allclose(found, expected, atol=1e-3)


def test_an_exact_triplet_is_not_settled_while_a_larger_one_may_lie_outside_the_start(set_sizes):
    """Its residual is 0, and the flat rest gives no sign of overtaking it."""
    set_sizes(tile_bytes=1 << 20)
    A = with_spectrum((300, 320), np.r_[1.05, 1, np.full(298, 0.7)])
    matrix = open_matrix(A, needs_blocks=False)
    sweep = Sweep(matrix, Engine(), Gaps("zero"))
    passes = Passes(sweep, Stripes.along(matrix, 1, 1), Preprocessing(), 0, measures=False)
    start = np.linalg.svd(A).U[:, 1 : 1 + passes.stripes.width - PROBES]
    steps = list(iteration(passes, start, passes.moments(), 6, np.random.default_rng(0)))
    assert steps[0].svd.values[0] == pytest.approx(1) and steps[0].angles(1) > SETTLED
    assert steps[-1].svd.values[0] == pytest.approx(1.05) and steps[-1].angles(1) < SETTLED


@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_estimated_angles_bound_the_true_ones_as_they_fall(set_sizes, dtype):
    set_sizes(tile_bytes=1 << 20)
    A = low_rank(200, 260, rank=100, decay=0.93, dtype=dtype)
    matrix = open_matrix(A, needs_blocks=False)
    sweep = Sweep(matrix, Engine(), Gaps("zero"))
    passes = Passes(sweep, Stripes.along(matrix, 1, 3), Preprocessing(), 0, measures=False)
    exact = np.linalg.svd(A).U[:, :3]
    ratios = []
    for step in iteration(
        passes, np.zeros((200, 0)), passes.moments(), 3, np.random.default_rng(0)
    ):
        found = step.svd.left[:, :3]
        sines = np.linalg.norm(found - exact * np.vecdot(exact, found, axis=0), axis=0)
        ratios += list((step.angles(3) / sines)[(sines > 1e-7) & (step.angles(3) < 1)])
    assert len(ratios) >= 3 and 1 < min(ratios) < 10
