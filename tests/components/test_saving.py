"""`PCA.save` and `bc.load`. Never regenerate a fixture."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import blockcur_dask as bc
from tests.components.cases import analysed, assert_exact, field, ocean, table
from tests.components.test_labelled import AWKWARD
from tests.grids import in_turn

FIXTURES = Path(__file__).parents[1] / "fixtures"
SOURCES = {
    **AWKWARD,
    "complex": lambda: field("c8"),
    "odd names": lambda: table().rename_axis(index="Gene/Probe", columns="column_mean"),
    "dates as numbers": lambda: ocean().assign_attrs(units="days since 2000-01-01"),
}


def assert_same(one, other):
    if isinstance(one, xr.DataArray):
        xr.testing.assert_identical(one, other)
    else:
        np.testing.assert_array_equal(one, other, strict=True)


@in_turn(name=SOURCES, ending=[".zarr", ".nc"])
def test_what_is_loaded_is_what_was_saved(tmp_path, name, ending):
    source = SOURCES[name]()
    found = bc.pca(source, 2, scale=True)
    found.save(path := tmp_path / f"a{ending}")
    loaded = bc.load(path)
    for member in ("components", "scores", "mean", "explained_variance_ratio", "settled"):
        assert_same(getattr(loaded, member), getattr(found, member))
    assert_same(loaded.transform(source), found.transform(source))
    assert loaded.report == found.report
    opened = xr.load_dataset(path, **({"auto_complex": True} if ending == ".nc" else {}))
    np.testing.assert_array_equal(opened["components"], found.components)


@pytest.mark.parametrize("name", ["a.zarr", "a.nc", "a.zip"])
def test_uncentred_components_keep_the_means_that_fill_gaps(tmp_path, name):
    found = bc.pca(field(), 2, center=False, missing="mean")
    for _ in range(2):
        found.save(tmp_path / name, overwrite=True)
    new = field()[:4]
    new[1, 2] = np.nan
    np.testing.assert_array_equal(bc.load(tmp_path / name).transform(new), found.transform(new))


def test_saving_never_replaces_the_source_even_after_loading(tmp_path):
    ocean().to_netcdf(source := tmp_path / "sst.nc")
    found = bc.pca(source, 2)
    found.save(path := tmp_path / "a.zarr")
    with pytest.raises(FileExistsError, match="overwrite"):
        found.save(path)
    for each in (found, bc.load(path)):
        with pytest.raises(bc.BlockCURError, match="part of the source"):
            each.save(source, overwrite=True)
    with pytest.raises(FileNotFoundError, match="no saved result"):
        bc.load(source)


def test_a_lost_chunk_and_a_later_format_are_refused(tmp_path):
    bc.pca(field(), 2).save(path := tmp_path / "a.zarr")
    (path / "mean/c/0").unlink()
    with pytest.raises(FileNotFoundError, match="mean/c/0 is missing"):
        bc.load(path)
    root = json.loads((path / "zarr.json").read_text())
    root["attributes"]["blockcur"]["format"] = 99
    (path / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        bc.load(path)


def stored_field():
    i, j = np.ogrid[:12, :20]
    values = (50 + (i % 7 + 1.0) * (j % 5 + 1) + (i % 3) * j + np.sin(i * j**2)).reshape(12, 4, 5)
    values[:, 1, 2] = np.nan
    time = np.arange("2020-01-01", "2020-01-13", dtype="M8[D]").astype("M8[ns]")
    coords = {"time": time, "lat": [-30.0, 0, 30, 60], "lon": list("abcde")}
    return xr.DataArray(values, coords, name="t", attrs={"units": "K"})


@pytest.mark.parametrize("ending", [".zarr", ".nc"])
@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("version", ["format-1", "no-record"])
def test_each_released_form_loads(tmp_path, version, center, ending):
    """Those without a record are what `blockcur pca --out` wrote in version 0.1.0."""
    with zipfile.ZipFile(FIXTURES / "components-1.zip") as archive:
        archive.extractall(tmp_path)
    loaded = bc.load(tmp_path / f"{version}-{'centred' if center else 'uncentred'}{ending}")
    source = stored_field()
    assert_exact(loaded, analysed(source.values.reshape(12, 20), center, scale=True))
    xr.testing.assert_allclose(loaded.transform(source[:, ::-1]), loaded.scores)
    assert loaded.mean.attrs == {"units": "K"} and "scaled" in repr(loaded)
    source[0, 0, 0] = np.nan
    if version == "no-record" and not center:
        with pytest.raises(bc.BlockCURError, match="without the means"):
            loaded.transform(source, missing="mean")
    else:
        filled = source.fillna(stored_field().mean("time"))
        xr.testing.assert_allclose(
            loaded.transform(source, missing="mean"), loaded.transform(filled)
        )
