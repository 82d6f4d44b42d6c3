"""Parametrise a test by a part of a grid, where the whole product would be slow."""

from itertools import combinations, product

import pytest


def every_pair(**options):
    """Few cases, in which any two values of different parameters meet at least once."""
    grid = list(product(*(range(len(values)) for values in options.values())))
    pairs = {case: set(combinations(enumerate(case), 2)) for case in grid}
    unmet = set().union(*pairs.values())
    cases = []
    while unmet:
        cases.append(max(grid, key=lambda case: len(pairs[case] & unmet)))
        unmet -= pairs[cases[-1]]
    return _parametrised(options, cases)


def in_turn(**options):
    """As many cases as the longest list has values. The shorter lists go round."""
    sizes = [len(values) for values in options.values()]
    return _parametrised(options, [[i % size for size in sizes] for i in range(max(sizes))])


def _parametrised(options, cases):
    lists = [list(values) for values in options.values()]
    rows = [[values[i] for values, i in zip(lists, case, strict=True)] for case in cases]
    return pytest.mark.parametrize(list(options), rows)
