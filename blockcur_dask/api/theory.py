"""The paper's quantities for any matrix, its products from sampled blocks, and its sample sizes."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar, Unpack

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from blockcur_dask.cur.settings import checked_rank
from blockcur_dask.errors import InputError, InputTypeError
from blockcur_dask.execution.engine import engine_for
from blockcur_dask.execution.graph import Tiled
from blockcur_dask.execution.sweep import Sweep, refuse_flipped
from blockcur_dask.linalg import theory
from blockcur_dask.linalg.theory import Leading, SampleSizes
from blockcur_dask.maths.gaps import Gaps
from blockcur_dask.maths.sampling import draw, stream
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.readers.blocking import Source, open_matrix
from blockcur_dask.validation import amount, checked_keywords, checked_seed, fraction, whole_number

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
    return _measure(theory.block_scores, matrix, rank, exact, seed, client, progress)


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
    return _measure(theory.block_stable_rank, matrix, rank, exact, seed, client, progress)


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
    return _measure(theory.incoherence, matrix, rank, exact, seed, client, progress)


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
    scores = _measure(theory.block_scores, matrix, rank, exact, seed, client, progress)
    return draw(scores, count, False, stream(seed, "blocks")).items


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
    product = _solve(theory.multiply, operands, n_blocks, weights, seed, client, progress)
    return product.to_dask("matmul")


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
    solved = _solve(theory.least_squares, operands, n_blocks, weights, seed, client, progress)
    return solved.to_dask("lstsq")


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
    return theory.sizes_for(
        whole_number("rank", rank),
        fraction("epsilon", epsilon),
        fraction("delta", delta),
        amount("incoherence", incoherence, least=1),
        amount("block_stable_rank", block_stable_rank, least=1),
    )


def _opened(A: Any, source: Source, needs_blocks: bool = True) -> Matrix:
    # A single block is refused only where the user did not ask for it.
    return open_matrix(A, **source, needs_blocks=needs_blocks and source.get("block_size") is None)


def _measure(
    quantity: Callable[[Leading], T],
    matrix: Matrix,
    rank: int,
    exact: bool | None,
    seed: int | np.random.Generator | None,
    client: "Client | None",
    progress: bool | None,
) -> T:
    if not isinstance(exact, bool | np.bool_ | None):
        raise InputTypeError(f"exact must be True, False or None, but it is {exact!r}.")
    rank = checked_rank(matrix, rank)
    seed = checked_seed(seed)
    with engine_for(client, progress) as engine:
        sweep = Sweep(matrix, engine, Gaps("mask"))
        found = theory.leading(sweep, rank, None if exact is None else bool(exact), seed)
        if exact is None and not found.converged:
            raise InputError(
                f"{matrix.name} is too large for an exact SVD by default, and its singular values "
                f"near number {rank} lie too close together for subspace iteration to converge. "
                "Pass exact=True to take the SVD anyway, or exact=False to accept an approximate "
                "answer."
            )
        answer = quantity(found)
    return answer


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
    n_blocks: int,
    weights: ArrayLike | None,
    seed: int | np.random.Generator | None,
    client: "Client | None",
    progress: bool | None,
) -> Tiled:
    count = whole_number("n_blocks", n_blocks)
    seed = checked_seed(seed)
    checked = None if weights is None else _checked_weights(weights, operands[0].block_count)
    with engine_for(client, progress) as engine:
        A, B = (Sweep(matrix, engine, Gaps("refuse")) for matrix in operands)
        return method(A, B, count, checked, seed)
