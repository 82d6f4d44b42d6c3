import numpy as np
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
