"""Products and least squares from a sample of blocks."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from blockcur_dask.api.arguments import Source, checked_keywords
from blockcur_dask.errors import InputError, InputTypeError
from blockcur_dask.execution.engine import engine_for
from blockcur_dask.execution.passes.matched_columns import refuse_flipped
from blockcur_dask.execution.passes.sweep import Sweep
from blockcur_dask.execution.tiled import Tiled
from blockcur_dask.linalg.block_sampling import least_squares, multiply
from blockcur_dask.maths.gaps import Gaps
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.readers.blocking import open_matrix
from blockcur_dask.validation import checked_seed, whole_number

if TYPE_CHECKING:
    from distributed import Client


@checked_keywords
def block_matmul(
    A: Any,
    B: Any,
    n_blocks: int,
    *,
    weights: ArrayLike | None = None,
    seed: int | np.random.Generator | None = None,
    client: "Client | None" = None,
    progress: bool | None = None,
    **source: Unpack[Source],
) -> da.Array:
    """Lemma 1: an unbiased estimate of A @ B from blocks of A's columns and the same rows of B.

    The blocks are read now, and multiplied lazily in double precision. NaN and inf are refused.

    Parameters
    ----------
    A, B
        Any sources, m x n and n x p. The shared side is matched by label, where both have labels.
    n_blocks
        How many draws, with replacement. The error falls as its square root.
    weights
        One for each block, proportional to its chance in a draw; only the drawn blocks are then
        read. A block of weight 0 is left out of the product. By default, the squared norms of A's
        blocks, which take a pass over A.
    seed, client, progress
        As in `decompose`.
    block_size, variable, sample_dims, storage_options, read_options
        How to open A, as in `decompose`. `storage_options` also serve B if it is a URL.

    Examples
    --------
    >>> import numpy as np, blockcur_dask as bc
    >>> A, B = np.ones((2, 100)), np.ones((100, 1))
    >>> bc.block_matmul(A, B, 3, block_size=10, seed=0).compute().round(6)
    array([[100.],
           [100.]])
    """
    operands = _operands(A, B, 0, source)
    return _solve(multiply, operands, n_blocks, weights, seed, client, progress).to_dask("matmul")


@checked_keywords
def block_lstsq(
    A: Any,
    B: Any,
    n_blocks: int,
    *,
    weights: ArrayLike | None = None,
    seed: int | np.random.Generator | None = None,
    client: "Client | None" = None,
    progress: bool | None = None,
    **source: Unpack[Source],
) -> da.Array:
    """Lemma 3: X (m x r) that nearly minimises |A - X B|, from the same blocks of A and B.

    A is m x n and B is r x n, and X is A S (B S)^+ for the paper's sampling matrix S. Only the
    drawn blocks of A are read. By default they are drawn by B's block leverage scores, which take
    two passes over B. The arguments are those of `block_matmul`.

    Examples
    --------
    >>> import numpy as np, blockcur_dask as bc
    >>> B = np.random.default_rng(0).normal(size=(2, 1000))
    >>> bc.block_lstsq(np.array([[3.0, -1.0]]) @ B, B, 2, seed=0).compute().round(6)
    array([[ 3., -1.]])
    """
    operands = _operands(A, B, 1, source)
    solved = _solve(least_squares, operands, n_blocks, weights, seed, client, progress)
    return solved.to_dask("lstsq")


def _operands(A: Any, B: Any, shared_axis: int, source: Source) -> tuple[Matrix, Matrix]:
    if source.get("axis") not in (None, 1):
        raise InputError("The blocks here are always of A's columns. Leave axis out.")
    source = {**source, "axis": 1}
    left = open_matrix(A, **source, needs_blocks=source.get("block_size") is None)
    options = source.get("storage_options") if isinstance(B, str) and "://" in B else None
    # B's own blocks play no part, and giving a block size keeps its columns in their plain order.
    right = open_matrix(
        B, block_size=1, axis=shared_axis, storage_options=options, needs_blocks=False
    )
    if left.shape[1] != right.shape[1]:
        raise InputError(
            f"A has shape {left.user_shape}, so B needs {left.shape[1]} "
            f"{'columns' if shared_axis else 'rows'}, but its shape is {right.user_shape}."
        )
    return _named(left, "A"), _named(_in_order_of(left, right), "B")


def _in_order_of(left: Matrix, right: Matrix) -> Matrix:
    """`right`, with its shared side in the order of the labels of `left`'s columns."""
    if left.labels is None or right.labels is None:
        return right
    match = left.labels.match(1, right.labels.side(right.axis), "B", ignore_numbering=True)
    refuse_flipped(match, "B")
    return right.taken(match.positions) if (np.diff(match.positions) < 0).any() else right


def _named(matrix: Matrix, name: str) -> Matrix:
    return replace(matrix, name=name if matrix.provenance.place is None else matrix.name)


def _checked_weights(weights: ArrayLike, count: int) -> np.ndarray:
    given = np.asarray(weights)
    if given.dtype.kind not in "biuf":
        raise InputTypeError(f"weights must be real numbers, but their dtype is {given.dtype}.")
    if given.shape != (count,):
        raise InputError(
            f"weights has shape {given.shape}, but A has {count} blocks. Give one for each."
        )
    given = given.astype(np.float64)
    if not np.isfinite(given).all() or given.min() < 0 or given.max() == 0:
        raise InputError("weights must be finite and at least 0, and not all 0.")
    return given / given.max()


def _solve(
    method: Callable[[Sweep, Sweep, int, np.ndarray | None, int], Tiled],
    operands: tuple[Matrix, Matrix],
    n_blocks: Any,
    weights: ArrayLike | None,
    seed: Any,
    client: "Client | None",
    progress: bool | None,
) -> Tiled:
    count = whole_number("n_blocks", n_blocks)
    seed = checked_seed(seed)
    checked = None if weights is None else _checked_weights(weights, operands[0].block_count)
    with engine_for(client, progress) as engine:
        A, B = (Sweep(matrix, engine, Gaps("refuse")) for matrix in operands)
        return method(A, B, count, checked, seed)
