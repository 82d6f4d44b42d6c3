import io
import sys
import zipfile
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from matplotlib import dates, pyplot
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import blockcur_dask as bc
from tests.support import RecordingStore, blockcur, dense, low_rank, product, write_zarr

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
KINDS = ("scores", "block_errors", "chunks", "spectrum", "error")
A = low_rank(60, 48, rank=4, noise=0.05)


def axes():
    return Figure().subplots()


def decomposed(source=A, **arguments):
    return bc.decompose(source, **{"n_rows": 8, "n_blocks": 3, "seed": 0, **arguments})


def unsampled(cur):
    return int(np.setdiff1d(np.arange(cur.shape[0]), cur.rows)[0])


def svg(ax):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(text := io.StringIO(), format="svg")
    return text.getvalue()


def ocean():
    coords = {
        "time": xr.date_range("2000", periods=60, freq="YS", calendar="360_day", use_cftime=True),
        "lat": np.linspace(50, 0, 6),
        "lon": np.arange(8) * 10.0,
    }
    field = xr.DataArray(A.reshape(60, 6, 8).copy(), coords, name="sst")
    field[:, :2, :3] = np.nan
    return field


CASES = {
    "blocks of rows": lambda: (ocean(), {"axis": 0, "block_size": 7}),
    "tiles of rows": lambda: (
        ocean().chunk(lat=3, lon=4),
        {"axis": 0, "sample_dims": ("lat", "lon")},
    ),
    "three column dimensions": lambda: (A.reshape(60, 2, 4, 6), {"sample_dims": 0}),
    "complex": lambda: (low_rank(60, 48, dtype="c8"), {"core": "pinv", "selection": "leverage"}),
    "sparse": lambda: (scipy.sparse.csr_array(A * (A > 0)), {"core": "optimal"}),
    "integers in one block": lambda: ((10 * A).astype("i2"), {"n_blocks": 1, "n_rows": 1}),
    "multi-index": lambda: (
        pd.DataFrame(A, columns=pd.MultiIndex.from_product([list("abcdef"), range(8)])),
        {},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_every_figure_draws_on_the_given_axes(case):
    source, arguments = CASES[case]()
    cur = decomposed(source, **arguments)
    figure = Figure((12, 6), dpi=30)
    *panels, read, unread, one, two, three = figure.subplots(2, 5).flat
    assert [getattr(cur.plot, k)(ax=ax) for k, ax in zip(KINDS, panels, strict=True)] == panels
    assert cur.plot.row(-1, source, ax=read) is read
    assert cur.plot.row(0, ax=unread) is unread
    assert cur.plot.compare(0, source, axes=(one, two, three)).tolist() == [one, two, three]
    figure.savefig(io.BytesIO(), format="raw")
    assert all(ax.lines or ax.collections for ax in (*panels, read, unread, one, two, three))


def test_calling_plot_draws_the_scores_on_a_new_figure():
    matplotlib.use("agg")
    ax = decomposed().plot()
    pyplot.close(ax.figure)
    assert ax.get_ylabel() == "block leverage score"


def test_scores_number_the_blocks_in_the_order_chosen_with_what_each_gained():
    cur = decomposed(block_size=2, row_pool=60)
    ax = cur.plot.scores(ax=axes())
    assert [(text.get_text(), text.xy[0]) for text in ax.texts] == [
        (str(k + 1), 2 * block + 0.5) for k, block in enumerate(cur.block_order)
    ]
    side = ax.figure.axes[1]
    left = np.cumprod([1 - bar.get_width() for bar in side.patches])
    assert left[-1] == pytest.approx(cur.error_estimate)
    first = decomposed(block_size=2, blocks=cur.block_order[:1], n_blocks=1, row_pool=60)
    assert left[0] == pytest.approx(first.error(A), rel=0.1)
    assert len(cur.plot.scores(ax=axes(), gains=False).figure.axes) == 1


def test_gains_keep_to_the_room_of_axes_placed_by_hand():
    ax = decomposed().plot.scores(ax=Figure().add_axes((0.1, 0.1, 0.5, 0.8)))
    main, side = (each.get_position() for each in ax.figure.axes)
    assert main.x0 == 0.1 and main.x1 < side.x0 and side.x1 == pytest.approx(0.6)


def test_block_errors_lie_on_their_regions():
    cur = decomposed(ocean(), block_size={"lat": 3, "lon": 2})
    expected = np.kron(cur.block_errors.reshape(2, 4), np.ones((3, 2)))
    expected[:2, :3] = np.nan
    mesh = cur.plot.block_errors(ax=axes()).collections[0]
    np.testing.assert_allclose(mesh.get_array().filled(np.nan), expected)


def test_a_result_of_format_1_draws_all_but_block_errors(tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[1] / "fixtures/format-1.zip") as archive:
        archive.extractall(tmp_path)
    cur = bc.load(tmp_path / "result.zarr")
    assert len(cur.plot.scores(ax=axes()).texts) == len(cur.blocks)
    with pytest.raises(bc.BlockCURError, match="Decompose the matrix again"):
        cur.plot.block_errors(ax=axes())


def test_an_estimate_from_sampled_rows_says_what_it_cannot_see(tmp_path, set_sizes):
    set_sizes(cheap_pass_seconds=0)
    cur = decomposed(write_zarr(tmp_path / "a.zarr", A, (1, 6)), row_pool=8)
    assert cur.report.estimate_from == "sampled rows"
    for draw in (cur.plot.error, cur.plot.block_errors, cur.plot.scores):
        assert "cannot see" in draw(ax=axes()).texts[0].get_text()


def test_error_is_that_on_new_rows_where_R_holds_every_row():
    for cur in (whole := decomposed(A[:8]), whole.truncate(2)):
        ax = cur.plot.error(ax=axes())
        assert ax.get_title("left") == f"Error on new rows {cur.completion_error:.3g}"
        assert not ax.collections


def test_ragged_blocks_lie_along_their_dates():
    days = pd.date_range("2020-01-01", periods=48)
    cur = decomposed(pd.DataFrame(A, columns=days), block_size=[4, 20, 1, 13, 10])
    ax = cur.plot.scores(ax=axes())
    (heights, borders, _), (chosen, *_) = (patch.get_data() for patch in ax.patches)
    np.testing.assert_allclose(heights, cur.block_scores)
    np.testing.assert_allclose(borders - dates.date2num(days[0]) + 0.5, [0, 4, 24, 25, 38, 48])
    np.testing.assert_array_equal(np.flatnonzero(chosen), cur.blocks)


def test_map_puts_each_tile_in_its_place_and_masks_land(tmp_path):
    decomposed(ocean().chunk(lat=3, lon=2), n_blocks=1).save(tmp_path / "cur.zarr")
    cur = bc.load(tmp_path / "cur.zarr")
    mesh, outline = cur.plot.scores(ax=axes()).collections
    expected = np.kron(cur.block_scores.reshape(2, 4), np.ones((3, 2)))
    expected[:2, :3] = np.nan
    np.testing.assert_allclose(mesh.get_array().filled(np.nan), expected)
    assert isinstance(outline, LineCollection)
    corners = np.concatenate(outline.get_segments())
    i, j = divmod(cur.blocks[0], 4)
    np.testing.assert_allclose(corners.min(axis=0), [20 * j - 5, 25 - 30 * i])
    np.testing.assert_allclose(corners.max(axis=0), [20 * j + 15, 55 - 30 * i])


@pytest.mark.parametrize("axis", [0, 1])
def test_chunks_marks_the_chosen_blocks_on_their_side(axis):
    cur = decomposed(axis=axis, block_size=6, n_blocks=1)
    (box,) = cur.plot.chunks(ax=axes()).collections[-1].get_paths()
    along = box.vertices[:, 1 - axis] + 0.5
    assert (along.min(), along.max()) == (6 * cur.blocks[0], 6 * cur.blocks[0] + 6)


@pytest.mark.parametrize("axis", [0, 1])
def test_spectrum_is_that_of_the_sampled_factor(axis):
    cur = decomposed(1e6 * A, axis=axis)
    expected = np.linalg.svd(dense(cur.R if axis else cur.C), compute_uv=False)
    np.testing.assert_allclose(cur.plot.spectrum(ax=axes()).lines[0].get_ydata(), expected)


def test_error_ends_at_the_estimate_and_keeps_truncation_off_the_curve():
    cur = decomposed()
    curve, _ = cur.plot.error(ax=axes()).lines
    assert curve.get_xydata()[-1].tolist() == [3, cur.error_estimate]
    curve, last = (short := cur.truncate(1)).plot.error(ax=axes()).lines
    assert curve.get_xdata().tolist() == [1, 2]
    assert last.get_xydata().tolist() == [[3, short.error_estimate]]


@pytest.mark.parametrize("axis", [0, 1])
def test_row_shows_as_much_as_is_known(axis):
    cur = decomposed(axis=axis)
    i = unsampled(cur)
    sampled = cur.rows[0]
    in_C = np.where(np.isin(np.arange(48), cur.columns), A[i], np.nan)
    for row, source, expected in ((i, A, A[i]), (i, None, in_C), (sampled, None, A[sampled])):
        known, made = cur.plot.row(row, source, ax=axes()).lines
        np.testing.assert_array_equal(known.get_ydata(), expected)
        np.testing.assert_allclose(made.get_ydata(), product(cur)[row])


def test_row_of_a_tiled_field_is_its_map():
    field = ocean().chunk(lat=3, lon=2)
    mesh = decomposed(field).plot.row(5, field, ax=axes()).collections[0]
    np.testing.assert_array_equal(mesh.get_array().filled(np.nan), field[5])


def test_row_reads_only_the_chunks_that_hold_it(tmp_path):
    store = RecordingStore.at(write_zarr(tmp_path / "a.zarr", A, (10, 24)))
    decomposed().plot.row(25, store, ax=axes())
    assert sorted(key for key, _ in store.chunk_reads()) == ["c/2/0", "c/2/1"]


@pytest.mark.parametrize(
    ("arguments", "message"), [((60,), "outside"), (("a",), "number"), ((0, A[:9]), "shape")]
)
def test_row_refuses_what_it_cannot_draw(arguments, message):
    with pytest.raises(bc.BlockCURError, match=message):
        decomposed().plot.row(*arguments, ax=axes())


def test_100_000_blocks_are_binned_and_keep_their_peak():
    wide = low_rank(12, 100_000, rank=2)
    wide[:, 77_777] *= 100
    cur = decomposed(wide, n_rows=4, block_size=1, selection="leverage")
    heights = cur.plot.scores(ax=axes()).patches[0].get_data().values
    assert len(heights) <= 1000 and heights.max() == cur.block_scores.max()
    known = cur.plot.row(0, wide, ax=axes()).lines[0].get_ydata()
    assert len(known) <= 2000 and np.ptp(known) == np.ptp(wide[0])
    assert len(svg(cur.plot.chunks(ax=axes()))) < 50_000


def test_labels_are_not_read_as_mathematics():
    columns = pd.Index([f"$x_$ <script>{i}" for i in range(48)], name="$a_$")
    cur = decomposed(pd.DataFrame(A, [f"$y_$ {i}" for i in range(60)], columns))
    for ax in (cur.plot(ax=axes()), cur.plot.chunks(ax=axes()), cur.plot.row(0, ax=axes())):
        assert "$x_$ &lt;script&gt;0" in (text := svg(ax)) and "$a_$" in text
    assert "Row 0 ($y_$ 0)" in text


def test_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "<svg" in decomposed()._repr_html_()
    with pytest.raises(ImportError, match="'plot' extra"):
        decomposed().plot()


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plots")
    np.save(folder / "a.npy", A)
    decomposed().save(folder / "cur.zarr")
    return folder / "cur.zarr"


@pytest.mark.parametrize(
    ("kind", "title"),
    {
        "scores": "chosen",
        "block-errors": "Where the",
        "chunks": "Read",
        "spectrum": "Spectrum",
        "error": "Estimated",
        "row": ": error",
        "compare": "Data - reconstruction",
    }.items(),
)
def test_command_writes_each_kind(capsys, saved, tmp_path, kind, title):
    more = ["--row", 1, "--source", saved.with_name("a.npy")] * (kind in ("row", "compare"))
    blockcur(capsys, "plot", saved, "--kind", kind, "--out", tmp_path / "p.svg", *more)
    assert title in (tmp_path / "p.svg").read_text()


def test_command_replaces_a_file_only_when_told_to(capsys, saved, tmp_path):
    (out := tmp_path / "p.png").write_text("mine")
    assert "--overwrite" in blockcur(capsys, "plot", saved, "--out", out, status=1).err
    assert out.read_text() == "mine"
    blockcur(capsys, "plot", saved, "--out", out, "--overwrite")
    assert out.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        (["--out", "p.docx"], 1, "image format"),
        (["--out", "p.png", "--kind", "row"], 2, "needs --row"),
        (["--out", "p.png", "--kind", "error", "--row", 1], 2, "--kind row only"),
        (["--out", "p.png", "--row", 99], 1, "outside"),
    ],
)
def test_command_refuses_in_one_line(capsys, saved, tmp_path, monkeypatch, flags, status, message):
    monkeypatch.chdir(tmp_path)
    (line,) = blockcur(capsys, "plot", saved, *flags, status=status).err.splitlines()
    assert message in line and not list(tmp_path.iterdir())
