import sys
import threading
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from packaging.requirements import Requirement

import blockcur_dask as bc
from blockcur_dask.errors import EXTRAS, require, warn
from blockcur_dask.execution.engine import engine_for
from blockcur_dask.warnings_internals import ignoring
from tests.support import low_rank


def test_overlapping_threads_leave_the_filters_as_they_were():
    before = list(warnings.filters)
    entered = threading.Event()
    left = threading.Event()

    def other():
        with ignoring(FutureWarning):
            entered.set()
            left.wait(30)

    with ignoring(FutureWarning):
        (thread := threading.Thread(target=other)).start()
        assert entered.wait(30)
        with pytest.raises(bc.BlockCURWarning):
            warn("Ours are never ignored.")
    assert warnings.filters[0][:1] == ("ignore",), "mend warnings_internals.py"
    left.set()
    thread.join()
    assert warnings.filters == before


def test_labels_cannot_steer_the_terminal_from_an_error_or_a_warning():
    frame = pd.DataFrame(low_rank(40, 30), columns=[f"\x1b[31m{i}" for i in range(30)])
    frame.iloc[:, 3] = np.inf
    with pytest.raises(ValueError, match=r"\\x1b\[31m3"):
        bc.decompose(frame, rank=2)
    with pytest.warns(bc.BlockCURWarning, match=r"^\\x1b$"):
        warn("\x1b")


def test_a_filter_that_the_user_adds_during_a_call_stays():
    with engine_for():
        warnings.filterwarnings("ignore", "the user's own")
    assert warnings.filters[0][1].pattern == "the user's own"


def test_a_missing_library_is_named_as_pip_knows_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    with pytest.raises(ImportError, match=r"is not installed.*: pip install scikit-learn$"):
        require("sklearn", "sklearn", "BlockCURSelector")


def test_a_broken_library_is_not_called_missing(tmp_path, monkeypatch):
    (tmp_path / "broken.py").write_text("import absent_dependency")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ImportError, match=r"could not be imported.*absent_dependency.*--upgrade"):
        require("broken", "hdf5", "Reading HDF5")


def test_the_advice_installs_what_each_extra_declares():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    declared = project["optional-dependencies"]

    def libraries(extra):
        for each in map(Requirement, declared[extra]):
            ours = each.name == project["name"]
            yield from (name for e in each.extras for name in libraries(e)) if ours else [each.name]

    for extra in set(declared) - {"all", "notebook", "test", "lint", "bench", "docs"}:
        assert set(EXTRAS[extra].split()) == set(libraries(extra))


def test_a_warning_from_a_decorated_function_points_at_its_caller():
    with pytest.warns(bc.BlockCURWarning) as caught:
        ignoring(FutureWarning)(warn)("Look here.")
    assert caught[0].filename == __file__
