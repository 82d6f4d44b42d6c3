"""Which method finds A's leading singular subspaces, and the passes that it takes."""

from blockcur_dask.execution.engine import Resources
from blockcur_dask.execution.memory import peak_bytes, reading_bytes, require_memory
from blockcur_dask.execution.passes.sweep import Sweep
from blockcur_dask.linalg import singular
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.sizes import SIZES


def leading(sweep: Sweep, rank: int, exact: bool | None, seed: int) -> singular.Leading:
    """With `exact` None, exactly if the short side is short enough and its panels fit in memory."""
    matrix = sweep.matrix
    resources = sweep.engine.resources
    reading = reading_bytes(matrix)
    each = singular.exact_bytes(matrix, rank)
    if len(singular.panel_edges(matrix)) == 2:
        needed = peak_bytes(resources, 0, reading + each)
    else:
        needed = peak_bytes(resources, reading + each)
    if exact is None:
        exact = min(matrix.shape) <= singular.LONGEST_EXACT_SIDE and needed <= resources.memory
    cure = "Use fewer threads or more memory, or rewrite it in smaller chunks with bc.ingest."
    if exact:
        require_memory(needed, resources, f"The exact SVD of {matrix.name}", cure)
        return singular.exactly(sweep, rank)
    needed = peak_bytes(resources, 2 * reading, singular.iteration_bytes(matrix, rank))
    require_memory(needed, resources, f"The rank-{rank} SVD of {matrix.name}", cure)
    return singular.by_iteration(sweep, rank, seed)


def row_scores_are_exact(matrix: Matrix, rank: int) -> bool:
    """Whether the rows' leverage scores are found exactly. The machine has no say in it."""
    return singular.exact_bytes(matrix, rank) <= SIZES.exact_task_bytes


def row_score_passes(matrix: Matrix, rank: int, resources: Resources) -> int:
    """How many times the matrix is read for its rows' leverage scores; if by iteration, at most."""
    if not row_scores_are_exact(matrix, rank):
        return singular.most_iteration_reads(matrix, rank, resources)
    return 1 if singular.long_axis(matrix) else 2
