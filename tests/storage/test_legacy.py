"""Every class that an old pickle names by an internal path is listed in legacy.py, and is there."""

import importlib
import io
import pickle
import zipfile
from pathlib import Path

import pytest

from blockcur_dask import legacy

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize(("module", "name"), legacy.UNMOVED)
def test_a_class_that_old_pickles_name_has_not_moved(module, name):
    home = importlib.import_module(f"blockcur_dask.{module}")
    assert hasattr(home, name), f"{name} has moved: enter its old path in legacy.py"


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_the_lists_hold_just_what_the_fixtures_name():
    named = set()

    class Recording(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("blockcur_dask.") and module != "blockcur_dask.sklearn":
                named.add((module.removeprefix("blockcur_dask."), name))
            return super().find_class(module, name)

    for path in FIXTURES.glob("pickles-*.zip"):
        with zipfile.ZipFile(path) as archive:
            for member in archive.namelist():
                if member.endswith(".pickle"):
                    Recording(io.BytesIO(archive.read(member))).load()
    moved = {(module, name) for module, homes in legacy._MOVED.items() for name in homes}
    assert named == moved | set(legacy.UNMOVED)
