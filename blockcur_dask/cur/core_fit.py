"""Step 3: fitting the core to W, in one task. It needs only the sampled rows."""

from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np

from blockcur_dask.cur.rows.row_sample import Rows
from blockcur_dask.cur.rows.row_spectrum import RowSpectrum
from blockcur_dask.cur.selection import Choice
from blockcur_dask.cur.settings import Settings
from blockcur_dask.execution.graph import Node, task
from blockcur_dask.maths.regression.core import Intersection
from blockcur_dask.maths.regression.fitting import Examples, fitted


@dataclass(frozen=True)
class Fit:
    """The results of `maths.regression.fitting.fitted` as tasks, and the W that they come from."""

    intersection: Node
    U: Node
    errors: Node

    @property
    def nodes(self) -> list[Node]:
        return [self.intersection, self.U, self.errors]


def fit_core(
    spectrum: RowSpectrum,
    rows: Rows,
    choice: Choice,
    settings: Settings,
    penalty: float | None = None,
    kept: np.ndarray | None = None,
) -> Fit:
    """The tasks of a fit, not yet run. The optimal core starts as the ridge core.

    The ridge `penalty` and the positions of the rows to be `kept` for R are found unless given.
    """
    sample = spectrum.sample
    W = sample.intersection(rows.numbers, choice.columns)
    held_out: Any = np.zeros((0, len(choice.columns)), sample.matrix.dtype)
    if len(rows.held_out):
        held_out = sample.intersection(rows.held_out, choice.columns)
    intersection = task("fit-core", Intersection.of, W, spectrum.unit)
    weights = (rows.weights, choice.column_weights) if settings.core == "pinv" else None
    per_row = rows.unsampled_per_row
    examples = Examples(spectrum.F, spectrum.unit, per_row, settings.seed, rows.keep, kept)
    whole = task("fit-core", fitted, intersection, held_out, examples, weights, penalty)
    return Fit(intersection, task("core", itemgetter(0), whole), task("core", itemgetter(1), whole))
