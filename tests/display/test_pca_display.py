import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import blockcur_dask as bc
from tests.components.cases import field, ocean, table


@pytest.fixture
def ax():
    return Figure().subplots()


def test_variance_bars_are_the_shares(ax):
    found = bc.pca(field(), 4)
    heights = [bar.get_height() for bar in found.plot(ax=ax).patches]
    np.testing.assert_allclose(heights, found.explained_variance_ratio)


def test_a_map_is_the_component_on_a_scale_about_zero(ax):
    found = bc.pca(ocean(), 3)
    (mesh,) = found.plot.component(2, ax=ax).collections
    expected = found.components.sel(component=2)
    np.testing.assert_allclose(mesh.get_array().filled(np.nan), expected)
    assert mesh.get_clim() == (-expected.max(), expected.max())


def test_scores_along_time_and_against_each_other(ax):
    found = bc.pca(ocean(), 3)
    np.testing.assert_allclose(
        found.plot.scores(3, ax=ax).lines[-1].get_ydata(), found.scores[:, 2]
    )
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", "score (K)")
    dots = found.plot.scores(1, 2, ax=ax).collections[-1]
    np.testing.assert_allclose(dots.get_offsets(), found.scores[:, :2])
    with pytest.raises(bc.BlockCURError, match="from 1 to 3"):
        found.plot.scores(0, ax=ax)


def test_users_text_stays_text(ax, tmp_path):
    frame = table().rename(index={"cell 0": r"$\bad{$"}, columns={"A": r"$\bad{$"})
    frame.to_parquet(path := tmp_path / "<b>x.parquet")
    found = bc.pca(path, 2)
    assert "<b>x" not in found._repr_html_() and "&lt;b&gt;x" in found._repr_html_()
    found.plot.scores(1, 2, ax=ax)
    found.plot.component(1, ax=ax)
    ax.figure.savefig(tmp_path / "a.png")  # Broken mathematics would raise here.
    assert ax.texts[0].get_text() == r"\$\bad{\$"


def classes_shown(ax):
    """Each dot's class, as a reader finds it from the legend."""
    legend = ax.get_legend()
    entries = zip(legend.legend_handles, legend.get_texts(), strict=True)
    names = {tuple(handle.get_color()[:3]): text.get_text() for handle, text in entries}
    return [names[tuple(colour[:3])] for colour in ax.collections[-1].get_facecolors()]


def test_classes_are_matched_by_label_and_stay_text(ax, tmp_path):
    frame = table()
    kinds = pd.Series(["_b", r"$\bad{$", None] * 4, frame.index, name="$kind")
    bc.pca(frame, 2).plot.scores(1, 2, color=kinds[::-1], ax=ax)
    ax.figure.savefig(tmp_path / "a.png")
    assert classes_shown(ax) == ["_b", r"\$\bad{\$", "missing"] * 4


@pytest.mark.parametrize("against", [None, 2])
def test_numbers_and_parts_of_dates_get_a_colour_bar(ax, against):
    sst = ocean()
    sst[3] = np.nan
    found = bc.pca(sst, 2)
    months = sst["time.month"].values
    for color in ("time.month", months, list(months), sst["time.month"][::-1]):
        dots = found.plot.scores(1, against, color=color, ax=ax).collections[-1]
        np.testing.assert_array_equal(dots.get_array(), np.delete(months, 3))
        assert dots.colorbar is not None
    assert found.plot.scores(1, against, color="time", ax=ax).collections[-1].colorbar


@pytest.mark.parametrize("name", [None, "a.h5ad", "a.zarr"])
@pytest.mark.filterwarnings("ignore:.*([Zz]arr|onsolidated)")
def test_an_anndata_is_coloured_by_a_column_of_its_obs(ax, tmp_path, name):
    anndata = pytest.importorskip("anndata")
    source = anndata.AnnData(table())
    source.obs["type"] = pd.Categorical(list("TBTN") * 3)
    if name is not None:
        (source.write_h5ad if name == "a.h5ad" else source.write_zarr)(tmp_path / name)
        source = tmp_path / name
    found = bc.pca(source, 2)
    assert classes_shown(found.plot.scores(1, 2, color="type", ax=ax)) == list("TBTN") * 3
    with pytest.raises(bc.BlockCURError, match="they have cell, type"):
        found.plot.scores(1, 2, color="red", ax=ax)


def test_colours_that_do_not_fit_the_rows_are_refused(ax):
    found = bc.pca(table(), 2)
    with pytest.raises(bc.BlockCURError, match="12 rows"):
        found.plot.scores(1, 2, color=[1, 2], ax=ax)
    with pytest.raises(bc.BlockCURError, match="no entry for cell"):
        found.plot.scores(1, 2, color=table()["A"][1:], ax=ax)
