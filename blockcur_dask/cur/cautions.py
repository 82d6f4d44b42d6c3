"""What a run must tell the user: warnings of goals that it missed, and notes for its summary."""

import operator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from blockcur_dask.cur.assessment import Answer
from blockcur_dask.cur.choice import usable_blocks
from blockcur_dask.cur.rows import Sample
from blockcur_dask.cur.settings import Settings
from blockcur_dask.errors import InputError
from blockcur_dask.execution.graph import task, values
from blockcur_dask.execution.sweep import moments_along
from blockcur_dask.execution.weights import refuse_swamping
from blockcur_dask.maths.arrays import energy
from blockcur_dask.maths.estimation import heavy_rows
from blockcur_dask.maths.preprocessing import Moments

# Noticing that a small relative error would say little about the data.
#
# Errors are relative to |A|. If the columns' means or a few columns make up nearly all of that,
# fitting them alone looks like a perfect fit. Unless the user has said whether to centre or to
# scale, the summary then leads with the error relative to the remainder, and `tol` is refused.


NEARLY_ALL = 0.99
MEAN_SHARE = 0.9
"""From this share of the squared norm, an error looks three times smaller than it is."""
MOST_COLUMNS = 10
LOOKED_AT_ENTRIES = 1 << 18
"""About how much of the sample gives the norms, where there is no summary."""


@dataclass(frozen=True)
class Dominance:
    """A part of the matrix that holds nearly all of its norm."""

    remainder: float
    """The norm of the rest, over that of the whole."""
    rest: str
    """That rest, in words."""
    finding: str
    cure: str


def dominance(sample: Sample) -> Dominance | None:
    """What dominates the matrix, if anything does that the user has not spoken of."""
    matrix = sample.matrix
    steps = sample.preprocessing
    if steps.center_given and steps.is_weighed:
        return None
    moments, columns, rows = _moments(sample)
    steps = steps.at(columns)
    norms = steps.column_norms(moments, rows)
    unit = norms.max() or 1.0
    whole = float(energy(norms / unit))
    squares = np.square(replace(steps, center=True).column_norms(moments, rows) / unit)
    by_means = not steps.center_given and rows >= 8 and 0 < squares.sum() < (1 - MEAN_SHARE) * whole
    squares = squares if by_means else np.square(norms / unit)
    positions = matrix.user_columns(columns) if matrix.axis else columns
    few = np.zeros(0, np.int64)
    if not steps.is_weighed:
        refuse_swamping(matrix.labels, squares, positions)
        few = _few_columns(squares, 4 if sample.summary is not None else 8)
    remainder = float(np.sqrt(np.delete(squares, few).sum() / (whole or 1.0)))
    if not remainder or not (by_means or len(few)):
        return None
    parts = []
    cures = []
    rest = "the other columns"
    if by_means:
        parts.append("the column means")
        cures.append(_CENTRING)
        rest = f"the variation of {rest}" if len(few) else "the variation about the column means"
    if len(few):
        parts.append(_named(sample, positions[few]))
        cures.append(_SCALING)
    share = 1 - remainder**2
    percent = "Over 99.9%" if share > 0.999 else f"{share:.1%}"
    finding = f"{percent} of the squared norm lies in {' and '.join(parts)}"
    return Dominance(remainder, rest, finding, " ".join(cures))


_CENTRING = (
    "Pass center=True (--center) to approximate the anomalies, or center=False (--no-center) to "
    "count the means too."
)
_SCALING = (
    "Leave out identifiers and annotations. Pass scale=True (--scale) if the columns are in "
    "different units, or scale=False (--no-scale) to take them as they are."
)


def refuse_unclear_tol(found: Dominance | None, tol: float) -> None:
    if found is not None:
        raise InputError(
            f"{found.finding}, so tol={tol:g} would allow an error of {tol / found.remainder:.2g} "
            f"relative to {found.rest}. {found.cure}"
        )


def _moments(sample: Sample) -> tuple[Moments, np.ndarray, int]:
    """The moments of the user's columns that were seen, their numbers, and over how many rows."""
    matrix = sample.matrix
    if (summary := sample.summary) is not None:
        return summary.moments, np.arange(len(summary.moments.count)), summary.live_rows
    live = sample.numbers[~np.isin(sample.numbers, sample.masked)]
    rows = live[: max(8, LOOKED_AT_ENTRIES // matrix.shape[1])]
    panels = sample.as_read(rows).flat
    nodes = [task("check-norms", moments_along, values(each), matrix.axis) for each in panels]
    parts = sample.engine.run("checking the norm", nodes)
    if matrix.axis == 1:
        return Moments.side_by_side(parts), np.arange(matrix.shape[1]), len(rows)
    return reduce(operator.add, parts), rows, matrix.shape[1] - sample.masks.count


def _few_columns(squares: np.ndarray, fewest: int) -> np.ndarray:
    """The few of at least `fewest` columns that hold nearly all of these squared norms, or none."""
    filled = int(np.count_nonzero(squares))
    most = np.clip(filled // 10, 1, MOST_COLUMNS)
    if filled < fewest or most * squares.max() < NEARLY_ALL * squares.sum():
        return np.zeros(0, np.int64)
    top = np.argsort(-squares, kind="stable")[:most]
    enough = np.cumsum(squares[top]) >= NEARLY_ALL * squares.sum()
    return top[: np.argmax(enough) + 1] if enough.any() else top[:0]


def _named(sample: Sample, columns: np.ndarray) -> str:
    labels = sample.matrix.labels
    names = [f"column {j}" if labels is None else labels.describe(1, j) for j in columns[:3]]
    what = "one column" if len(columns) == 1 else f"{len(columns)} columns"
    return f"{what} ({'; '.join(names)}{'; ...' * (len(columns) > 3)})"


# What a run must tell the user: warnings of goals that it missed, and notes for its summary.


def missed_goals(sample: Sample, settings: Settings, answer: Answer) -> list[str]:
    """Warnings that the answer, whose error is reported truthfully, is worse than was hoped."""
    checks = (_heavy_rows, _missed_tol, _useless_blocks)
    return [warning for check in checks for warning in check(sample, settings, answer)]


def run_notes(sample: Sample, settings: Settings, answer: Answer) -> list[str]:
    notes = [] if settings.target is None else list(settings.target.notes)
    if settings.tol is not None and sample.matrix.axis == 1 and answer.evidence.R_holds_every_row:
        notes.append(
            "tol is about the matrix's own rows, and R holds them all. To size a run for new rows, "
            "give n_blocks and look at completion_error, or at plot.error()."
        )
    is_sampled = answer.estimate.basis == "sampled rows"
    if sample.summary is None and sample.row_source.index and is_sampled:
        notes.append(
            "The index has no summary. Rebuild it with bc.build_index(..., overwrite=True) "
            "(`blockcur index --overwrite`) for an estimate that covers every entry."
        )
    return notes


def _heavy_rows(sample: Sample, settings: Settings, answer: Answer) -> list[str]:
    if answer.evidence.profile is None:
        return []
    heavy = heavy_rows(answer.evidence.profile, answer.evidence.fitted)
    index = sample.row_source.index
    if not len(heavy):
        return []
    cure = "Pass row_selection='adaptive' to take them into R"
    if index is not None and not np.isin(heavy[:5], index.rows).all():
        cure = "The index lacks them; row_selection='adaptive' with index=False takes them in"
    elif settings.row_selection == "adaptive":
        cure = "Raise n_rows to take them into R"
    what = "rows" if sample.matrix.axis else "columns"
    rough = " and its estimate rough" if answer.estimate.basis == "sampled rows" else ""
    return [
        f"The chosen blocks reveal heavy {what} that the sampled {what} do not represent "
        f"({len(heavy)} of them, led by {heavy[:5].tolist()}), so the error is likely "
        f"large{rough}. {cure}."
    ]


def _useless_blocks(sample: Sample, settings: Settings, answer: Answer) -> list[str]:
    """A warning if the choice was among blocks that are all zero once they are transformed."""
    scores = answer.candidate.choice.scores
    candidates = usable_blocks(sample, settings)
    candidates[settings.blocks] = False
    all_given = len(answer.candidate.choice.order) <= len(settings.blocks)
    if all_given or not scores.any() or scores[candidates].sum() > 1e-20 * scores.sum():
        return []
    return [
        "Every block that could be chosen has weight 0, or is zero or constant in the sampled "
        "rows, so the choice is arbitrary and predicts nothing. A weight of 0 takes a column out "
        "altogether: give the candidates a small weight instead, or exclude fewer blocks."
    ]


def _missed_tol(sample: Sample, settings: Settings, answer: Answer) -> list[str]:
    estimate = answer.estimate
    tol = settings.tol
    index = sample.row_source.index
    if tol is None or (estimate.value <= tol and estimate.high <= 1.25 * tol):
        return []
    r = answer.evidence.n_rows
    g = len(answer.candidate.choice.order)
    cure = f"Raise tol, or budget (now {settings.budget:g})"
    if settings.max_cost is not None:
        cure += f", or max_cost (now {settings.max_cost:g})"
    if index is not None and r < settings.n_rows:
        cure = f"The index has only {len(index.rows)} rows: enlarge it, or leave out index=True"
    verdict = "was not reached"
    doubt = ""
    if estimate.value <= tol:
        verdict = "may not have been reached"
        doubt = f", and it may be {estimate.high:.3g}"
    return [
        f"tol={tol:g} {verdict} within the read budget of {r} rows and {g} blocks; the estimated "
        f"error is {estimate.value:.3g}{doubt}. {cure}."
    ]
