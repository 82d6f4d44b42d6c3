"""The paper's Definitions 2, 3 and 4, from a matrix's leading singular vectors."""

import numpy as np

from blockcur_dask.errors import InputError
from blockcur_dask.execution.graph import task
from blockcur_dask.linalg.singular import Leading
from blockcur_dask.maths.bounds import least_stable_rank
from blockcur_dask.matrix.axes import coarsened, spans_of
from blockcur_dask.sizes import per_tile


def block_scores(found: Leading) -> np.ndarray:
    """Definition 2: each block's leverage score, the squared norm of its rows of V_k."""
    return np.add.reduceat(found.scores(1), found.sweep.matrix.block_edges[:-1])


def block_stable_rank(found: Leading) -> float:
    """Definition 3: the least stable rank of a block of V_k^H."""
    _refuse_zero(found, "block stable rank")
    vectors = found.vectors(1)
    edges = found.sweep.matrix.block_edges
    nodes = []
    for span in spans_of(coarsened(edges, per_tile(found.rank))):
        inside = edges[(edges >= span.start) & (edges <= span.stop)] - span.start
        nodes.append(task("stable-rank", least_stable_rank, vectors.select(None, span), inside))
    return float(min(found.sweep.run("stable ranks", nodes)))


def incoherence(found: Leading) -> float:
    """Definition 4: m / k times the largest leverage score of a row."""
    _refuse_zero(found, "incoherence")
    scores = found.scores(0)
    # It is at least 1, and callers may rely on that where rounding would say otherwise.
    return max(
        1.0, float((len(scores) - found.sweep.masked_rows.sum()) / found.rank * scores.max())
    )


def _refuse_zero(found: Leading, what: str) -> None:
    if found.rank == 0:
        raise InputError(
            f"Every entry of {found.sweep.matrix.name} is zero, so it has no singular vectors and "
            f"no {what}. Check the data."
        )
