"""The package, installed away from the checkout, runs its command."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.support import low_rank

ROOT = Path(__file__).parent.parent


def run(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_installed_command_decomposes(tmp_path, origin):
    pip = (sys.executable, "-m", "pip")
    if origin == "wheel":
        run(*pip, "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, ROOT)
        (what,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists() and shutil.which("git"):
        what = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("not a git checkout")
    site = tmp_path / "site"
    run(*pip, "install", "--no-deps", "--no-build-isolation", "--target", site, what)
    assert (site / "blockcur_dask" / "py.typed").exists()
    np.save(tmp_path / "a.npy", low_rank())
    options = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(site)}}
    where = run(sys.executable, "-c", "import blockcur_dask as bc; print(bc.__file__)", **options)
    assert where.startswith(str(site))
    out = run(site / "bin" / "blockcur", "decompose", "a.npy", "--exact-error", "--json", **options)
    assert json.loads(out)["error"] < 1e-9
