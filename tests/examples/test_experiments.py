"""The example, and the shortcuts that the experiments' figures rest on."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import blockcur_dask as bc
from benchmarks import paper_eda
from benchmarks.paper_synthetic import Factored, gaussian
from benchmarks.support import load
from tests.linalg import definitions as paper
from tests.support import low_rank, relative_error


@pytest.mark.parametrize("count", [4, 12, 30])
def test_scores_and_errors_from_the_factors_are_exact(count):
    U = gaussian((120, 12), 1)
    V = gaussian((12, 120), 2)
    rows = np.arange(0, 120, 6)
    A = U @ V
    known = Factored(U, V, rows)
    np.testing.assert_allclose(known.scores, paper.scores(A[rows], 20, np.arange(121)))
    columns = 3 * np.arange(count)
    weights = np.linspace(1, 3, count)
    C = A[:, columns] * weights
    expected = relative_error(A, C @ np.linalg.pinv(C[rows], 1e-12) @ A[rows])
    assert known.error(columns, weights) == pytest.approx(expected, abs=1e-10)


def test_error_curves_are_relative_to_the_best_rank_k_error():
    A = low_rank(24, 480, noise=0.2)
    curves = paper_eda.measure(A, most_blocks=1, trials=1)
    cur = bc.decompose(A, n_rows=20, n_blocks=1, block_size=60, seed=0, **paper_eda.METHODS["U"])
    U, _ = paper.top(A, 5)
    assert curves["U", 60, 5][0] == pytest.approx(cur.error(A) / relative_error(A, U @ U.T @ A))
    assert curves["U_k", 60, 5][0] >= 1


def test_the_biometric_example_beats_the_mean_response(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["biometric.py"])
    runpy.run_path(str(Path(__file__).parents[2] / "examples/biometric.py"), run_name="__main__")
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].startswith("SYNTHETIC")
    ours, interpolating, mean = (float(line.split()[0]) for line in lines[-3:])
    assert ours < min(interpolating, mean) / 2


def test_quantities_of_real_skin_conductance(data_dir):
    A = load(data_dir, "eda_films_phasic")
    edges = np.append(np.arange(0, A.shape[1], 120), A.shape[1])
    found = bc.block_leverage_scores(A, 5, block_size=120)
    np.testing.assert_allclose(found, paper.scores(A, 5, edges))
    assert bc.incoherence(A, 5) == pytest.approx(paper.incoherence(A, 5))
