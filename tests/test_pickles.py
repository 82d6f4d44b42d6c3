"""Selectors and PCAs that a release pickled load, and give that release's answers."""

import io
import pickle
import pickletools
import subprocess
import sys
import zipfile
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from sklearn.base import clone

import blockcur_dask as bc
from blockcur_dask.sklearn import BlockCURSelector
from tests.helpers import child_environment
from tests.pickled_inputs import INPUTS
from tests.support import dense, low_rank

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

FIXTURES = Path(__file__).parent / "fixtures"
SELECTORS = ["selector-array", "selector-table", "selector-sparse"]
PICKLED = {
    "ef54233": SELECTORS,
    "96e05e6": [*SELECTORS, "selector-smooth", "pca-array", "pca-table", "pca-field"],
    "3f4bdf9": [
        *SELECTORS,
        *("selector-smooth", "selector-grid"),
        *("pca-array", "pca-table", "pca-field", "pca-gaps"),
    ],
}
CASES = [(release, name) for release, names in PICKLED.items() for name in names]


def stored(release, member):
    with zipfile.ZipFile(FIXTURES / f"pickles-{release}.zip") as archive:
        return archive.read(member)


def our_modules(data):
    """The modules of this package that a pickle names."""
    names = (argument for _, argument, _ in pickletools.genops(data) if isinstance(argument, str))
    return {name for name in names if name.startswith("blockcur_dask")}


@pytest.mark.parametrize("pickled_again", [False, True])
@pytest.mark.parametrize(("release", "name"), CASES)
def test_an_old_pickle_gives_the_answers_of_its_release(release, name, pickled_again):
    fitted = pickle.loads(stored(release, f"{name}.pickle"))
    if pickled_again:
        data = pickle.dumps(fitted)
        assert our_modules(data) <= {"blockcur_dask", "blockcur_dask.sklearn"}
        fitted = pickle.loads(data)
    expected = np.load(io.BytesIO(stored(release, f"{name}.npz")))
    transformed = fitted.transform(INPUTS[name.partition("-")[2]])
    np.testing.assert_allclose(dense(transformed), expected["transformed"], atol=1e-12)
    restored = fitted.inverse_transform(transformed)
    whole = expected["restored"]
    if name.startswith("selector"):  # Releases refitted the kept features, which now stay as given.
        whole[:, fitted.support_] = expected["transformed"]
    np.testing.assert_allclose(dense(restored), whole, atol=1e-12)
    report = fitted.report if name.startswith("pca") else fitted.report_
    assert report.seed == 0
    assert repr(fitted)


@pytest.mark.parametrize("release", PICKLED)
def test_an_old_selector_can_be_cloned_and_fitted_again(release):
    old = pickle.loads(stored(release, "selector-array.pickle"))
    assert isinstance(old.report_, bc.Report)
    assert clone(old).fit(INPUTS["array"]).get_support().sum() == 4


def test_old_pickles_load_in_a_process_that_has_imported_nothing():
    names = [("ef54233", "selector-table"), ("96e05e6", "pca-field"), ("96e05e6", "selector-table")]
    pickles = [stored(release, f"{name}.pickle") for release, name in names]
    code = (
        "import pickle, sys; print([type(pickle.load(sys.stdin.buffer)).__name__ for _ in 'abc'])"
    )
    for order in (pickles, pickles[1:] + pickles[:1]):
        command = [sys.executable, "-W", "ignore", "-c", code]
        done = subprocess.run(
            command, input=b"".join(order), capture_output=True, env=child_environment()
        )
        assert b"'PCA'" in done.stdout, done.stderr.decode()


def test_new_pickles_name_only_public_paths():
    field = INPUTS["field"].fillna(0)
    selector = BlockCURSelector(2, block_size=2, random_state=0).fit(field)
    data = pickle.dumps(selector)
    assert our_modules(data) == {"blockcur_dask.sklearn"}
    assert pickle.loads(data).report_ == selector.report_
    assert our_modules(pickle.dumps(bc.pca(field, 2))) == {"blockcur_dask"}
    assert pickle.loads(pickle.dumps(BlockCURSelector(3))).n_blocks == 3


def test_a_first_look_is_finished_before_it_is_pickled():
    A = da.from_array(low_rank(1000, 1000, 2), (1000, 10))
    with pytest.warns(bc.BlockCURWarning, match="first look"):
        found = bc.pca(A, 2, passes=0, seed=0)
    data = pickle.dumps(found)
    assert our_modules(data) == {"blockcur_dask"}
    np.testing.assert_array_equal(pickle.loads(data).components, found.components)


def test_a_pickle_of_a_later_format_is_refused():
    state = bc.pca(INPUTS["array"], 2).__getstate__() | {"format": 2}
    with pytest.raises(bc.BlockCURError, match="later release"):
        bc.PCA.__new__(bc.PCA).__setstate__(state)
