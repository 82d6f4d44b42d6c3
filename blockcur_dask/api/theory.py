"""The paper's quantities for any matrix, and its sample sizes."""

import math
import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, Unpack

import numpy as np

from blockcur_dask.api.arguments import Source, checked_keywords
from blockcur_dask.cur.settings import checked_rank
from blockcur_dask.errors import InputError, InputTypeError
from blockcur_dask.execution.engine import engine_for
from blockcur_dask.execution.passes.sweep import Sweep
from blockcur_dask.linalg import quantities
from blockcur_dask.linalg.singular import Leading
from blockcur_dask.linalg.subspace import leading
from blockcur_dask.maths.bounds import SampleSizes, sizes_for
from blockcur_dask.maths.gaps import Gaps
from blockcur_dask.maths.sampling import draw, stream
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.readers.blocking import open_matrix
from blockcur_dask.validation import checked_seed, fraction, whole_number

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")


@checked_keywords
def block_leverage_scores(
    A: Any,
    rank: int,
    *,
    exact: bool | None = None,
    seed: int | np.random.Generator | None = 0,
    client: "Client | None" = None,
    progress: bool | None = None,
    **source: Unpack[Source],
) -> np.ndarray:
    """Definition 2: for each block, its squared norm in A's top `rank` right singular vectors.

    The scores sum to `rank`, or to A's numerical rank if that is lower. Rows and columns that are
    all NaN count as zeros; any other NaN is refused.

    Parameters
    ----------
    A, client, progress, block_size, axis, variable, sample_dims, storage_options, read_options
        As in `decompose`.
    exact
        True takes one or two passes, by QR of A's short side. False takes four, by subspace
        iteration, or seven if memory is short, and is approximate. By default it is exact if the
        short side is at most 4,096 and the work fits in memory. Otherwise it iterates, and refuses
        an answer that has not converged.
    seed
        Where the iteration starts.

    Examples
    --------
    >>> import numpy as np, blockcur_dask as bc
    >>> bc.block_leverage_scores(np.diag([5.0, 4, 1, 1, 3, 1]), 3, block_size=2).round(6)
    array([2., 0., 1.])
    """
    matrix = _opened(A, source)
    return _measure(quantities.block_scores, matrix, rank, exact, seed, client, progress)


@checked_keywords
def block_stable_rank(
    A: Any,
    rank: int,
    *,
    exact: bool | None = None,
    seed: int | np.random.Generator | None = 0,
    client: "Client | None" = None,
    progress: bool | None = None,
    **source: Unpack[Source],
) -> float:
    """Definition 3: the least stable rank of any block of A's top right singular vectors.

    It lies between 1 and the block size. Blocks whose score is zero are left out, as they are
    never drawn. The arguments are those of `block_leverage_scores`.
    """
    matrix = _opened(A, source)
    return _measure(quantities.block_stable_rank, matrix, rank, exact, seed, client, progress)


@checked_keywords
def incoherence(
    A: Any,
    rank: int,
    *,
    exact: bool | None = None,
    seed: int | np.random.Generator | None = 0,
    client: "Client | None" = None,
    progress: bool | None = None,
    **source: Unpack[Source],
) -> float:
    """Definition 4: the largest row leverage score over the mean one, from 1 to m / rank.

    Uniformly drawn rows serve well where it is small. Rows that are all NaN are not counted, and
    with `axis=0` it is that of the columns. The arguments are those of `block_leverage_scores`.
    """
    matrix = _opened(A, source, needs_blocks=False)
    return _measure(quantities.incoherence, matrix, rank, exact, seed, client, progress)


@checked_keywords
def select_blocks(
    A: Any,
    rank: int,
    n_blocks: int,
    *,
    exact: bool | None = None,
    seed: int | np.random.Generator | None = None,
    client: "Client | None" = None,
    progress: bool | None = None,
    **source: Unpack[Source],
) -> np.ndarray:
    """Block column subset selection: the sorted numbers of blocks drawn by their leverage in A.

    They are drawn without replacement, so fewer come back if fewer have a positive score. The
    other arguments are those of `block_leverage_scores`.
    """
    matrix = _opened(A, source)
    seed = checked_seed(seed)
    count = whole_number("n_blocks", n_blocks, matrix.block_count, "blocks")
    scores = _measure(quantities.block_scores, matrix, rank, exact, seed, client, progress)
    return draw(scores, count, False, stream(seed, "blocks")).items


def sample_sizes(
    rank: int,
    epsilon: float,
    delta: float,
    *,
    incoherence: float = 1.0,
    block_stable_rank: float = 1.0,
) -> SampleSizes:
    """Theorem 2 and Tables 1 and 2, for error (1 + epsilon) |A - A_k| with probability 1 - delta.

    The paper gives no constants, and 1 stands in for each: the sizes show how cost grows and
    guarantee nothing. To size a run, pass `rank` or `tol` to `decompose`. `block_stable_rank` is
    that of R, and `incoherence` is 1 for rows drawn by leverage, as in the tables.

    Examples
    --------
    >>> import blockcur_dask as bc
    >>> sizes = bc.sample_sizes(3, 0.5, 0.1, block_stable_rank=10)
    >>> sizes.n_rows, sizes.n_blocks, sizes.traditional_blocks, sizes.trials
    (83, 6329, 63287, 3)
    """
    return sizes_for(
        whole_number("rank", rank),
        fraction("epsilon", epsilon),
        fraction("delta", delta),
        _at_least_one("incoherence", incoherence),
        _at_least_one("block_stable_rank", block_stable_rank),
    )


def _at_least_one(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputTypeError(f"{name} must be a number, but it is {value!r}.")
    if not 1 <= float(value) < math.inf:
        raise InputError(f"{name} is {value}; it must be finite and at least 1.")
    return float(value)


def _opened(A: Any, source: Source, needs_blocks: bool = True) -> Matrix:
    # A single block is refused only where the user did not ask for it.
    return open_matrix(A, **source, needs_blocks=needs_blocks and source.get("block_size") is None)


def _measure(
    quantity: Callable[[Leading], T],
    matrix: Matrix,
    rank: Any,
    exact: Any,
    seed: Any,
    client: "Client | None",
    progress: bool | None,
) -> T:
    if not isinstance(exact, bool | np.bool_ | None):
        raise InputTypeError(f"exact must be True, False or None, but it is {exact!r}.")
    rank = checked_rank(matrix, rank)
    seed = checked_seed(seed)
    with engine_for(client, progress) as engine:
        sweep = Sweep(matrix, engine, Gaps("mask"))
        found = leading(sweep, rank, None if exact is None else bool(exact), seed)
        if exact is None and not found.converged:
            raise InputError(
                f"{matrix.name} is too large for an exact SVD by default, and its singular values "
                f"near number {rank} lie too close together for subspace iteration to converge. "
                "Pass exact=True to take the SVD anyway, or exact=False to accept an approximate "
                "answer."
            )
        answer = quantity(found)
    return answer
