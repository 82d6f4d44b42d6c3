"""How well a small pilot completes new rows. `maths.completion` has the method."""

import numpy as np

from blockcur_dask.decomposition.assessment import Answer
from blockcur_dask.decomposition.selection import usable_blocks
from blockcur_dask.decomposition.settings import Settings
from blockcur_dask.execution.graph import task
from blockcur_dask.maths.completion import Pilot, fold_errors
from blockcur_dask.maths.estimate import FEWEST_SPARE_ROWS
from blockcur_dask.maths.sampling import stream
from blockcur_dask.result.new_rows import pilot_of
from blockcur_dask.sizes import SIZES

FOLDS = 10
MOST_ROWS = 128
"""With more, choosing blocks on the same rows barely flatters the leave-one-out error."""


def cross_validated(answer: Answer, settings: Settings) -> tuple[np.ndarray | None, float]:
    """The relative error on new rows at each of `block_counts`, and the blend for `complete`.

    It gives None and 0 unless R is most of a few rows, and the default method has fitted them.
    """
    rows, choice = answer.candidate.rows, answer.candidate.choice
    sample, p = answer.candidate.spectrum.sample, len(rows.numbers)
    matrix = sample.matrix
    default = (settings.selection, settings.core, matrix.axis) == ("greedy", "ridge", 1)
    is_pilot = len(rows.spare) < FEWEST_SPARE_ROWS and 2 * rows.r > p and rows.stands_for.mean() < 1
    small = 3 < p <= MOST_ROWS and p * matrix.shape[1] <= SIZES.tile_entries
    # Below 1e-3, the rounding in its Gram matrices would set the figure.
    if not (default and is_pilot and small and answer.fit_errors.new_row_error > 1e-3):
        return None, 0.0
    in_order = sample.transform.gain is None and matrix.columns.order is None
    may_blend = in_order and rows.r == len(rows.sampled)
    whole = sample.panels(rows.numbers).select()
    pilot = task("cross-validate", pilot_of, whole, sample.unit, sample.centred, may_blend)
    live = sample.masks.live(np.arange(matrix.shape[1]))
    usable, edges = (
        np.flatnonzero(usable_blocks(sample, settings)),
        live.searchsorted(matrix.block_edges),
    )
    blocks = [np.arange(edges[block], edges[block + 1]) for block in usable]
    start, rng = usable.searchsorted(settings.blocks), stream(settings.seed, "folds")
    arguments = (blocks, choice.scores[usable], (rows.r, len(choice.order)), start)
    folds = np.array_split(rng.permutation(p), min(p, FOLDS))
    nodes = [
        task("cross-validate", fold_errors, pilot, test, *arguments, own)
        for test, own in zip(folds, rng.spawn(len(folds)), strict=True)
    ]
    final = task("cross-validate", Pilot.tuned, pilot, live.searchsorted(choice.columns))
    (blend, _), *errors = sample.engine.run("cross-validating", [final, *nodes])
    sums = np.sum(errors, axis=0)
    return np.sqrt(sums[:-1] / sums[-1]), blend
