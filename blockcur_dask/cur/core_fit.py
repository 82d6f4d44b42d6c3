"""Step 3: fitting the core to W, in one task. It needs only the sampled rows."""

from dataclasses import dataclass
from operator import itemgetter

from blockcur_dask.cur.rows.row_sample import Rows
from blockcur_dask.cur.rows.row_spectrum import RowSpectrum
from blockcur_dask.cur.selection import Choice
from blockcur_dask.cur.settings import Settings
from blockcur_dask.execution.graph import Node, task
from blockcur_dask.maths.regression.fitting import Examples, fitted


@dataclass(frozen=True)
class Fit:
    """The results of `maths.regression.fitting.fitted`, as tasks."""

    U: Node
    probe: Node
    errors: Node
    reduced_W: Node


def fit_core(
    spectrum: RowSpectrum,
    rows: Rows,
    choice: Choice,
    settings: Settings,
    penalty: float | None = None,
) -> Fit:
    """The tasks of a fit, not yet run. The optimal core starts as the ridge core."""
    sample = spectrum.sample
    observed = sample.intersection(rows.sampled, choice.columns)
    weights = (rows.weights, choice.column_weights) if settings.core == "pinv" else None
    examples = Examples(
        spectrum.F, spectrum.unit, rows.unsampled_per_row, settings.seed, sample.centred, rows.keep
    )
    whole = task("fit-core", fitted, observed, examples, weights, penalty)
    return Fit(*(task("core", itemgetter(part), whole) for part in range(4)))
