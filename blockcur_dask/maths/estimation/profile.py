"""The *profile* of A's rows: two norms of each row's entries in C.

One is the norm of all of them. The other is the row's *novelty*: the norm of the part that lies
outside the span of W's rows. Together they show which rows the sampled ones do not represent.
"""

import numpy as np

from blockcur_dask.maths.arrays import SLAB_ENTRIES, Values, energy, largest, spans

PROBE_WIDTH = 16
"""How many random vectors measure a row's novelty."""
NOVELTY = 0
ENERGY = 1
"""The columns of a profile, (m, 2). Both are NaN in a masked row."""
_SMALL_ENTRIES = 1 << 15
"""BLAS multiplies a matrix this small without first copying it."""


def profile_part(X: Values, probe: np.ndarray, unit: float, dtype: np.dtype) -> np.ndarray:
    """A tile's share (h, q + 1) of the profile, from X (h, w) and its rows of the probe (w, q).

    That is X / unit times the probe, and then the squared norms of its rows. It is computed in
    `dtype`, the data's own precision, as it only has to rank and scale rows.
    """
    result = np.empty((X.shape[0], probe.shape[1] + 1), dtype)
    if not isinstance(X, np.ndarray):
        X = X.astype(np.result_type(dtype, np.float64)) * (1 / unit)
        result[:, :-1] = X @ probe
        result[:, -1] = (abs(X) ** 2).sum(axis=1)
        return result
    in_range = 1e-9 < unit < 1e9
    probe = np.ascontiguousarray(probe / unit if in_range else probe, dtype)
    width = max(PROBE_WIDTH, X.shape[1])
    height = min(1024, 1 << max(0, (_SMALL_ENTRIES // width).bit_length() - 1))
    with np.errstate(invalid="ignore", over="ignore"):
        for span in spans(len(X), height * (SLAB_ENTRIES // (height * width) or 1)):
            slab = X[span] if in_range else X[span] * np.float64(1 / unit)
            slab = slab.astype(dtype, copy=False)
            along = result[span, :-1]
            count = len(slab) // height
            even = count * height
            stack = slab[:even].reshape(count, height, X.shape[1])
            along[:even] = (stack @ probe).reshape(even, probe.shape[1])
            along[even:] = slab[even:] @ probe
            np.vecdot(slab, slab, out=result[span, -1])
        result[:, -1] /= unit**2 if in_range else 1
    return result


def profile_of(total: np.ndarray) -> np.ndarray:
    """The profile (h, 2) of some rows, from the sum of their tiles' `profile_part`."""
    with np.errstate(invalid="ignore", over="ignore"):
        squares = np.column_stack([energy(total[:, :-1]), total[:, -1].real])
        squares = np.where(np.isfinite(squares), np.minimum(squares, 1e70), np.nan)
        return np.sqrt(squares).astype(np.float32)


def flat_profile(count: int) -> np.ndarray:
    """The profile (count, 2) of rows that are all alike, and not novel."""
    profile = np.zeros((count, 2), np.float32)
    profile[:, ENERGY] = 1
    return profile


def heavy_rows(profile: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """The rows, other than those `fitted`, that stand far above the rest; heaviest first.

    There are none unless they hold much of all the novelty, and so of the error.
    """
    outside = ~np.isnan(profile[:, ENERGY])
    outside[fitted] = False
    rows = np.flatnonzero(outside)
    if len(rows) < 20:
        return rows[:0]
    novelty = np.square(profile[rows, NOVELTY], dtype=np.float64)
    heavy = novelty > 25 * np.quantile(novelty, 0.9)
    whole = np.nansum(np.square(profile[:, ENERGY], dtype=np.float64))
    if novelty[heavy].sum() <= max(0.3 * novelty.sum(), 1e-6 * whole):
        return rows[:0]
    return rows[heavy][np.argsort(-novelty[heavy], kind="stable")]


def adaptive_weights(profile: np.ndarray, precision: float) -> np.ndarray:
    """(m,): how strongly to prefer each row as a further row of R; its novelty to the fourth power.

    Taking the most novel rows outright picks many alike; drawing by novelty alone misses some.
    """
    novelty = np.nan_to_num(profile[:, NOVELTY]).astype(np.float64)
    top = largest(np.nan_to_num(profile[:, ENERGY])) or 1.0
    weights = np.maximum(novelty / top, max(100 * precision, 1e-6))
    return np.where(np.isnan(profile[:, ENERGY]), 0, weights**4)
