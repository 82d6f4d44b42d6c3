"""Fitting the core to W, on one worker. It needs only the sampled rows."""

from dataclasses import dataclass
from operator import itemgetter

from blockcur_dask.decomposition.rows.row_sample import Rows, Sample
from blockcur_dask.decomposition.rows.row_spectrum import RowSpectrum
from blockcur_dask.decomposition.selection import Choice
from blockcur_dask.decomposition.settings import Settings
from blockcur_dask.execution.graph import Node, task
from blockcur_dask.maths.fitting import fitted


@dataclass(frozen=True)
class Fit:
    U: Node
    probe: Node
    fit_errors: Node


def fit_core(
    sample: Sample,
    rows: Rows,
    spectrum: RowSpectrum,
    choice: Choice,
    settings: Settings,
    penalty: float | None = None,
) -> Fit:
    """The nodes of a fit, not yet run. The optimal core starts as the ridge core."""
    observed = sample.intersection(rows.sampled, choice.columns)
    weights = (rows.weights, choice.column_weights) if settings.core == "pinv" else None
    arguments = (spectrum.F, spectrum.unit, rows.stands_for, weights, settings.seed, penalty)
    whole = task("fit-core", fitted, observed, *arguments)
    return Fit(*(task("core", itemgetter(part), whole) for part in range(3)))
