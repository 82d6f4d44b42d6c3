"""Whether paired measurements show that the working tree is worse than the base."""

from enum import Enum

import numpy as np
import scipy.stats

SLOWER = 1.10
LESS_ACCURATE = 1.02
CONFIDENCE = 0.999
"""High, because the test is made after every pair, for every workload."""


class Verdict(Enum):
    FINE = "fine"
    UNCLEAR = "unclear"
    WORSE = "worse"


def judge(ratios, limit):
    """Judge ratios of the tree's figure to the base's, one for each seed.

    They are worse if a one-sided t-test puts their geometric mean over `limit`, and unclear if it
    is over the limit but within the noise. One pair says nothing of the noise, so it is fine only
    if the tree is no worse at all.
    """
    logs = np.log(ratios)
    if not np.isfinite(logs).all():
        return Verdict.WORSE
    allowed = np.log(limit)
    if logs.mean() <= (allowed if len(logs) > 1 else 1e-6):
        return Verdict.FINE
    if len(logs) == 1:
        return Verdict.UNCLEAR
    # A few pairs can agree closely by luck, so their spread counts as half the allowance at least.
    spread = max(logs.std(ddof=1), allowed / 2)
    noise = scipy.stats.t.ppf(CONFIDENCE, len(logs) - 1) * spread / np.sqrt(len(logs))
    return Verdict.WORSE if logs.mean() - noise > allowed else Verdict.UNCLEAR


def ratios_of(pairs):
    """For pairs of runs (base, tree): each measure's ratios, tree over base."""
    ratios = {"time": [], "memory": [], "error": [], "components": []}
    for base, tree in pairs:
        ratios["time"].append(tree.seconds / base.seconds)
        ratios["memory"].append(tree.memory / base.memory)
        if base.score.error is not None:
            ratios["error"].append(tree.score.error / base.score.error)
        if base.score.separated:
            # In noisy data a wrong component hardly shows in the error. Adding 1 allows for none.
            ratios["components"].append((tree.score.wrong + 1) / (base.score.wrong + 1))
    return ratios


def verdicts(pairs):
    """The verdict on each measure that is judged. Memory is only reported."""
    ratios = ratios_of(pairs)
    limits = {"time": SLOWER, "error": LESS_ACCURATE, "components": LESS_ACCURATE}
    return {name: judge(ratios[name], limit) for name, limit in limits.items() if ratios[name]}
