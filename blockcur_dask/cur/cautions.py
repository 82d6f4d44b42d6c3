"""What a run must tell the user: warnings of goals that it missed, and notes for its summary."""

import numpy as np

from blockcur_dask.cur.assessment import Answer
from blockcur_dask.cur.rows.row_sample import Sample
from blockcur_dask.cur.selection import usable_blocks
from blockcur_dask.cur.settings import Settings
from blockcur_dask.maths.estimation.profile import heavy_rows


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
