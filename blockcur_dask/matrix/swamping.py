"""Noticing that one of several variables outweighs the others, as their units differ."""

import numpy as np

from blockcur_dask.matrix.labels import Labels

SWAMPING_SHARE = 0.95


def swamping_warning(labels: Labels | None, squares: np.ndarray, columns: np.ndarray) -> str | None:
    """`squares` are the squared norms of these of the user's `columns`, after preprocessing."""
    names = [] if labels is None else list(labels.variables)
    if len(names) < 2:
        return None
    counts = np.bincount(columns % len(names), minlength=len(names))
    totals = np.bincount(columns % len(names), squares, len(names))
    if not counts.all() or not totals.max() > SWAMPING_SHARE * totals.sum():
        return None
    share = min(totals.max() / totals.sum(), 0.999)
    return (
        f"The variable {names[totals.argmax()]!r} holds {'over ' * (share == 0.999)}{share:.1%} of "
        "the squared norm, so its units swamp the others, which barely count. Pass scale=True "
        "(--scale), or weights along the dimension 'variable'."
    )
