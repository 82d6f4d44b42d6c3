"""The comparison's verdicts, on made-up measurements."""

import numpy as np
import pytest

from benchmarks.compare import is_enough
from benchmarks.runner import Run
from benchmarks.scoring import Score
from benchmarks.verdict import SLOWER, Verdict, judge, verdicts


def race(rng, slower=1.0, less_accurate=1.0):
    """The verdicts of a race in which times vary by a fifth, and errors by 3% with the seed."""

    def run(seconds, error):
        return Run(seconds * rng.uniform(0.8, 1.2), 100, Score(error * rng.normal(1, 0.03)))

    pairs = [(run(1, 0.1), run(slower, 0.1 * less_accurate))]
    while not is_enough(pairs, spent=3 * len(pairs), seconds=6):
        pairs.append((run(1, 0.1), run(slower, 0.1 * less_accurate)))
    return verdicts(pairs)


@pytest.mark.parametrize(
    ("ratios", "expected"),
    [
        ([0.9], Verdict.FINE),
        ([1.05], Verdict.UNCLEAR),
        ([40], Verdict.UNCLEAR),
        ([1.0, 1.15], Verdict.FINE),
        ([1.09] * 50, Verdict.FINE),
        ([1.15] * 3, Verdict.UNCLEAR),
        ([1.15] * 20, Verdict.WORSE),
        ([1.7, 1.8, 1.75, 1.7], Verdict.WORSE),
        ([0.9, 1.0, 5], Verdict.UNCLEAR),
        ([np.nan], Verdict.WORSE),
    ],
)
def test_judging_times(ratios, expected):
    assert judge(ratios, SLOWER) is expected


def test_noise_alone_is_almost_never_called_worse():
    rng = np.random.default_rng(0)
    assert sum(Verdict.WORSE in race(rng).values() for _ in range(1000)) <= 2


@pytest.mark.parametrize(
    ("change", "measure"), [({"slower": 1.5}, "time"), ({"less_accurate": 1.1}, "error")]
)
def test_a_real_loss_shows_through_the_noise(change, measure):
    rng = np.random.default_rng(0)
    assert sum(race(rng, **change)[measure] is Verdict.WORSE for _ in range(100)) >= 95


def test_a_wrong_component_fails_though_the_error_hides_it():
    base = Run(1, 100, Score(0.9, separated=10))
    tree = Run(1, 100, Score(0.9, separated=10, wrong=1))
    found = verdicts([(base, tree)] * 3)
    assert found == {"time": Verdict.FINE, "error": Verdict.FINE, "components": Verdict.WORSE}


def test_work_without_an_answer_is_judged_on_time_and_not_on_memory():
    assert verdicts([(Run(1, 100, Score()), Run(1, 900, Score()))] * 3) == {"time": Verdict.FINE}
