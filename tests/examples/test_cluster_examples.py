import runpy
import subprocess
import sys

import numpy as np

import blockcur_dask as bc
from tests.helpers import CHUNKS, ROOT, A, assert_of, child_environment
from tests.support import write_zarr


def run_here(monkeypatch, script, *arguments):
    monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
    runpy.run_path(str(ROOT / "examples" / script), run_name="__main__")


def test_laptop_on_generated_data(monkeypatch, capsys):
    run_here(monkeypatch, "laptop.py")
    assert float(capsys.readouterr().out.split()[-1]) < 0.05


def test_laptop_twice_on_a_file(monkeypatch, capsys, tmp_path):
    np.save(tmp_path / "a.npy", A)
    for _ in range(2):
        run_here(monkeypatch, "laptop.py", tmp_path / "a.npy", tmp_path / "work")
    assert capsys.readouterr().out.count("Using the copy") == 1
    assert_of(bc.load(tmp_path / "work" / "result.zarr"), A)


def test_cluster_job_on_generated_data(tmp_path):
    command = [sys.executable, ROOT / "examples" / "cluster_job.py"]
    done = subprocess.run(command, cwd=tmp_path, env=child_environment(), capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert b"SVD ran on the scheduler" in done.stdout


def test_cluster_job_on_a_given_cluster(monkeypatch, deployed, tmp_path):
    source, out = write_zarr(tmp_path / "a.zarr", A, CHUNKS), tmp_path / "out"
    run_here(monkeypatch, "cluster_job.py", source, out, "--scheduler", deployed.address)
    assert bc.load(out).report.svd_pid == deployed.scheduler_pid
    assert_of(bc.load(out), A)
