"""The suite and the comparison on their smallest workload. No time is judged."""

import shutil
from argparse import Namespace
from dataclasses import replace

import pytest

from benchmarks import compare, suite
from benchmarks.runner import ROOT
from benchmarks.support import python_package
from benchmarks.workloads import GROUPS, WORKLOADS

pytestmark = pytest.mark.slow
SMALL = WORKLOADS["small"]


@pytest.fixture
def broken(tmp_path):
    """A version of the package whose `decompose` raises."""
    package = shutil.copytree(ROOT / "blockcur_dask", tmp_path / "broken" / "blockcur_dask")
    with open(package / "__init__.py", "a") as file:
        file.write("\ndef decompose(*arguments, **keywords):\n    raise TypeError('too old')\n")
    return package.parent


def outcome(workload, base_code, tmp_path):
    return compare.outcome(workload, base_code, tmp_path, Namespace(scratch=tmp_path, seconds=0))


def test_the_suite_prints_a_table(tmp_path, capsys):
    assert suite.main(["--only", "small", "--scratch", str(tmp_path), "--seconds", "0"]) == 0
    assert "| small | `bc.decompose` |" in capsys.readouterr().out


def test_what_the_base_cannot_run_is_skipped(broken, tmp_path):
    row, fails = outcome(SMALL, broken, tmp_path)
    assert row[-1] == "skipped, as the base cannot run it: TypeError: too old"
    assert not fails


def test_what_the_tree_cannot_run_fails(broken, tmp_path, monkeypatch):
    monkeypatch.setattr(compare, "ROOT", broken)
    row, fails = outcome(SMALL, ROOT, tmp_path)
    assert row[-1] == "FAILED: TypeError: too old"
    assert fails


def test_another_copy_of_the_package_is_never_timed_in_its_place(tmp_path):
    row, _ = outcome(SMALL, tmp_path / "empty", tmp_path)
    assert "blockcur_dask was imported from" in row[-1]


def test_a_missing_package_skips_with_its_command(tmp_path):
    data = replace(SMALL.data, needs=(python_package("not_installed", "some-package"),))
    row, fails = outcome(replace(SMALL, data=data), ROOT, tmp_path)
    assert row[-1] == "skipped: needs pip install some-package"
    assert not fails


def test_the_page_has_a_place_for_every_group():
    page = (ROOT / "docs/benchmarks.md").read_text()
    assert [name for name in GROUPS if f"<!-- {name} -->\n" not in page] == []
