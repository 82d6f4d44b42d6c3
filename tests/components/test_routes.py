"""The default of `pca` past the size of one task: which route runs, and whether it is right."""

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr

import blockcur_dask as bc
from blockcur_dask.components import analysis
from blockcur_dask.components.analysis import Analysis
from tests.components.cases import analysed, assert_exact, correlations, field
from tests.grids import every_pair
from tests.support import RecordingStore, low_rank, write_zarr

LAYOUTS = {
    "tall": ((900, 60), (150, 60)),
    "wide": ((60, 900), (60, 150)),
    "tall, a column a chunk": ((900, 60), (900, 4)),
    "wide, a row a chunk": ((60, 900), (4, 900)),
}


@pytest.fixture(autouse=True)
def large(set_sizes):
    set_sizes(tile_bytes=48 << 10)


@pytest.fixture
def nothing_spare(monkeypatch):
    """No copy of the matrix stays in memory merely to save reads."""
    monkeypatch.setattr(Analysis, "can_hold", lambda *_, needed=False: needed)


@pytest.fixture
def long_sides(monkeypatch):
    monkeypatch.setattr(analysis, "LONGEST_EXACT_SIDE", 100)


def with_spectrum(shape, values, seed=0):
    rng = np.random.default_rng(seed)
    left = rng.normal(size=(shape[0], len(values)))
    left = np.linalg.qr(left - left.mean(axis=0)).Q
    right = np.linalg.qr(rng.normal(size=(shape[1], len(values)))).Q
    return left * values @ right.T


def separated(X, k):
    s = np.linalg.svd(X, compute_uv=False)
    gap_below = s[1 : k + 1] <= 0.98 * s[:k]
    return gap_below & np.append(True, gap_below[:-1])


@every_pair(layout=LAYOUTS, dtype=["f4", "c16", "i2"], how=["plain", "uncentred", "scaled"])
def test_a_short_side_is_exact_even_in_noise(layout, dtype, how):
    shape, chunks = LAYOUTS[layout]
    A = (10 * field(np.result_type(dtype, "f4"), 1.0, *shape)).astype(dtype)
    weights = np.linspace(0, 2, shape[1])
    steps = {"uncentred": {"center": False}, "scaled": {"scale": True, "weights": weights}}
    found = bc.pca(da.from_array(A, chunks), 9, **steps.get(how, {}))
    assert_exact(found, analysed(A, **steps.get(how, {})), 1e-8 if dtype == "c16" else 1e-3)
    assert found.report.method == "exact" and found.settled.all()
    assert f"only 60 {'rows' if shape[0] == 60 else 'columns'}" in repr(found)


@every_pair(layout=LAYOUTS, center=[True, False], missing=["raise", "mean"])
def test_gaps_add_one_read_to_at_most_four(tmp_path, nothing_spare, layout, center, missing):
    shape, chunks = LAYOUTS[layout]
    A = field("f4", 0.3, *shape)
    if missing == "mean":
        A[np.random.default_rng(0).random(shape) < 0.02] = np.nan
        A[: shape[0] // 2, 7] = A[9, : shape[1] // 2] = np.nan
    A[:, 20:23] = A[30:33] = np.nan
    store = RecordingStore.at(write_zarr(tmp_path / "a.zarr", A, chunks, compressors=None))
    found = bc.pca(zarr.open_array(store, mode="r"), 3, center=center, missing=missing)
    assert_exact(found, analysed(A, center), 1e-4, gaps_of=A)
    reads = sum(size for _, size in store.chunk_reads()) / A.nbytes
    assert reads == found.report.passes <= (5 if missing == "mean" else 2 if center else 4)
    assert (found.report.masked_rows, found.report.masked_columns) == (3, 3)


@pytest.mark.parametrize("layout", ["tall", "wide"])
@pytest.mark.parametrize(
    ("dtype", "span", "reads"), [("f4", 30, 2), ("f4", 3e3, 3), ("f4", 3e5, 4), ("f8", 1e8, 3)]
)
def test_a_steep_spectrum_is_squared_again_more_finely(nothing_spare, layout, dtype, span, reads):
    shape, chunks = LAYOUTS[layout]
    A = with_spectrum(shape, np.r_[span, 1.5 * 0.97 ** np.arange(40)]).astype(dtype)
    found = bc.pca(da.from_array(A, chunks), 8)
    assert_exact(found, analysed(A), 1e-4)
    assert found.report.passes == reads


@pytest.mark.parametrize("layout", ["tall", "wide"])
@pytest.mark.parametrize(
    ("dtype", "factor", "scale"),
    [("f4", 1e-25, False), ("f4", 1e25, True), ("f8", 1e200, True), ("f8", 1e-200, True)],
)
def test_extreme_sizes(layout, dtype, factor, scale):
    shape, chunks = LAYOUTS[layout]
    A = (field("f8", 0.3, *shape) * factor).astype(dtype)
    X = analysed(A.astype(float) / factor, scale=scale)
    assert_exact(bc.pca(da.from_array(A, chunks), 3, scale=scale), X if scale else X * factor, 2e-4)


def test_means_that_drift_far_from_stripe_to_stripe():
    A = field("f8", 0.3, 900, 60) + 1e6 + np.arange(900)[:, None] // 150 * np.linspace(0, 9, 60)
    A = A.astype("f4")
    assert_exact(bc.pca(da.from_array(A, (150, 60)), 4), analysed(A), 1e-4)


@every_pair(
    shape=[(4000, 60), (60, 4000)],
    dtype=["f4", "c16"],
    how=[{}, {"center": False}, {"scale": True, "missing": "mean"}],
)
def test_sparse_counts_with_rare_and_common_columns(shape, dtype, how):
    rates = np.geomspace(0.003, 3, shape[1]) * np.exp(low_rank(*shape, 3, decay=0.7).clip(-2, 2))
    counts = np.random.default_rng(0).poisson(rates).astype(dtype)
    counts *= np.exp(1j * np.arange(shape[1])) if dtype == "c16" else 1
    counts[11] = counts[:, 2] = np.nan
    if "missing" in how:
        counts[5, 50] = np.nan
    found = bc.pca(scipy.sparse.csr_array(counts), 5, **how)
    X = analysed(counts, how.get("center", True), "scale" in how)
    # Scaled rare columns tie for the largest entry, which leaves the signs open.
    close = 1e-5 if dtype == "f4" else 1e-10
    np.testing.assert_allclose(correlations(found, X), 1, close)
    np.testing.assert_allclose(found.singular_values, np.linalg.svdvals(X)[:5], close)
    assert found.report.reason.startswith("there are only 60")


def test_chunks_that_cross_a_short_side_are_iterated_if_no_copy_fits(set_sizes):
    shape, chunks = LAYOUTS["wide, a row a chunk"]
    A = field("f4", 0.3, *shape)
    set_sizes(spill_share=1e-4)
    with dask.config.set({"blockcur.memory-limit": "1GB"}):
        found = bc.pca(da.from_array(A, chunks), 3, seed=0)
    assert found.report.method == "passes" and "more memory" in found.report.reason
    assert correlations(found, analysed(A)).min() > 0.999


@pytest.mark.parametrize("held", [True, False])
@pytest.mark.parametrize(("k", "method"), [(2, "passes"), (6, "exact")])
def test_a_side_of_middling_length_is_iterated_first(request, monkeypatch, held, k, method):
    monkeypatch.setattr(analysis, "_steps_for_a_gram", lambda stripes: 4.5)
    if not held:
        request.getfixturevalue("nothing_spare")
    A = low_rank(200, 1500, 2, noise=1.0, decay=0.6, dtype="f4")
    found = bc.pca(da.from_array(A, (200, 50)), k, seed=0)
    assert found.report.method == method and found.settled.all()
    assert correlations(found, analysed(A)).min() > 0.999
    assert found.report.share_read <= (1 if held else 4.1)


@pytest.mark.parametrize("chunks", [(400, 20), (16, 500)])
def test_long_sides_take_one_read_if_easy_and_at_most_four(long_sides, nothing_spare, chunks):
    easy = bc.pca(da.from_array(field(m=400, n=500), chunks), 5, seed=0)
    assert (easy.report.passes, easy.report.reason) == (1, "both sides are long")
    A = with_spectrum((400, 500), np.arange(1, 400) ** -0.25)
    slow = bc.pca(da.from_array(A, chunks), 10, seed=0)
    assert 1 < slow.report.passes <= 4 and slow.report.share_read <= 4.1
    assert correlations(slow, A).min() > 0.99 and slow.settled.all()


def test_long_sides_that_fit_in_memory_are_read_once(long_sides):
    A = with_spectrum((400, 500), np.arange(1, 400) ** -0.1).astype("f4")
    found = bc.pca(da.from_array(A, (400, 20)), 4, seed=0)
    assert found.report.method == "passes" and found.report.share_read == 1
    assert correlations(found, analysed(A)).min() > 0.99


def drawn_with_an_event(rng):
    """Noise and some broad patterns, with an event in one chunk that is about as strong as they."""
    m = 240
    n = 300
    count = rng.integers(2, 7)
    values = (np.sqrt(m) + np.sqrt(n)) * 10 ** rng.uniform(0, 1.3) * 0.8 ** np.arange(count)
    A = with_spectrum((m, n), values, rng) + rng.normal(size=(m, n))
    i = 12 * rng.integers(20)
    j = 15 * rng.integers(20)
    A[i : i + 6, j : j + 15] += rng.choice(values) * rng.uniform(0.7, 1.3) / np.sqrt(90)
    return A.astype("f4"), int(count)


@pytest.mark.filterwarnings("ignore:Component.* not settled")
@pytest.mark.parametrize("seed", range(6))
def test_a_local_event_is_found_or_nothing_wrong_is_settled(long_sides, nothing_spare, seed):
    rng = np.random.default_rng(seed)
    A, k = drawn_with_an_event(rng)
    X = analysed(A)
    source = da.from_array(A, (240, 15) if seed % 2 else (12, 300))
    for passes in (1, 2, None):
        found = bc.pca(source, k, passes=passes, seed=seed)
        match = correlations(found, X)
        assert (match[found.settled] > 0.98).all()
    assert (match[separated(X, k)] > 0.99).all()
