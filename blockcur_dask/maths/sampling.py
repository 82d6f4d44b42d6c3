"""Random draws of rows and blocks, and the weights of the paper's sampling matrix S."""

from dataclasses import dataclass

import numpy as np

_STREAMS = (
    "rows",
    "blocks",
    "sketch",
    "adaptive",
    "index",
    "repeats",
    "summary",
    "scores",
    "folds",
    "greedy rows",
    "profile",
    "index summary",
    "noise",
)
"""A purpose's place here is part of its seed, so new ones go at the end."""


def stream(seed: int, purpose: str, trial: int = 0) -> np.random.Generator:
    """A generator of its own for each purpose, so that one draw never shifts another."""
    return np.random.default_rng([seed, _STREAMS.index(purpose), trial])


@dataclass(frozen=True)
class Draw:
    """The outcome of drawing g times with chances p.

    `items` are the distinct ones, sorted; `counts` say how often each was drawn; and `weights`,
    sqrt(count / (g p)), are their entries in the paper's sampling matrix S.
    """

    items: np.ndarray
    counts: np.ndarray
    weights: np.ndarray

    @classmethod
    def unweighted(cls, items: np.ndarray) -> "Draw":
        return cls(np.sort(items), np.ones(len(items), np.int64), np.ones(len(items)))


def weighted_order(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The order of successive draws without replacement; items of weight zero are left out."""
    # Item i waits an exponential time at the rate w_i, so it comes first with the chance
    # w_i / sum(w). Such waits have no memory, so the same holds among those that remain.
    waits = rng.exponential(size=len(weights))
    possible = np.flatnonzero(weights > 0)
    return possible[np.argsort(np.log(waits[possible]) - np.log(weights[possible]), kind="stable")]


def draw(scores: np.ndarray, count: int, replace: bool, rng: np.random.Generator) -> Draw:
    """Draw `count` times with probabilities proportional to `scores` (uniformly if all are 0).

    Without replacement, fewer come back if fewer have a positive score.
    """
    total = scores.sum()
    p = scores / total if total > 0 else np.full(len(scores), 1 / len(scores))
    drawn = rng.choice(len(p), count, p=p) if replace else weighted_order(p, rng)[:count]
    items, counts = np.unique(drawn, return_counts=True)
    return Draw(items, counts, np.sqrt(counts / (len(drawn) * p[items])))


def uniform_order(size: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """The first `count` of a random order of range(size); a larger count extends a smaller."""
    # The first steps of a Fisher-Yates shuffle, which record only the places that have changed.
    moved: dict[int, int] = {}
    order = np.empty(min(count, size), np.int64)
    for place, fraction in enumerate(rng.random(len(order))):
        pick = place + int(fraction * (size - place))
        order[place] = moved.get(pick, pick)
        moved[pick] = moved.get(place, place)
    return order


def grown_sample(
    sample: np.ndarray, before: int, now: int, size: int, rng: np.random.Generator
) -> np.ndarray:
    """A uniform, shuffled sample of range(now), from such a `sample` of range(before).

    This is reservoir sampling, a batch at a time: the new items get their chance share of the
    places, and the others stay as they are. No old item can join, so the sample grows to `size`
    only if it holds them all.
    """
    if len(sample) == before and size > before:
        return uniform_order(now, size, rng)
    drawn = uniform_order(now, len(sample), rng)
    return np.where(drawn >= before, drawn, sample)


def ranking(values: np.ndarray) -> np.ndarray:
    """Positions from the largest value down; values equal but for rounding keep their order."""
    top = np.abs(values).max(initial=0.0)
    return np.argsort(-np.round(values / top, 5) if top > 0 else values, kind="stable")


def first_of_each(items: np.ndarray) -> np.ndarray:
    """The items in order, without repeats."""
    return items[np.sort(np.unique(items, return_index=True)[1])]


def one_from_each_stretch(size: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """One random position from each of `count` equal parts of range(size).

    Even steps would meet a daily or yearly cycle at the same phase.
    """
    edges = np.arange(count + 1) * size // count
    return rng.integers(edges[:-1], edges[1:])
