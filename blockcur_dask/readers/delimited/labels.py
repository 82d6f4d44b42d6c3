"""Which columns and rows of a table are no data, and the labels that they give.

Identifiers and totals can outweigh all the data, and as they are easy to fit, the error then looks
tiny. Every kind of table is judged here, by its names and its first rows.
"""

import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from blockcur_dask.errors import InputError
from blockcur_dask.readers.delimited.options import Expected, Key, TextOptions, composed, spelled
from blockcur_dask.readers.source_array import FileArray

SAMPLE_ROWS = 200
LABEL_NAMES = frozenset(
    ["id", "name", "index", "row", "sample", "gene", "date", "year", "time", "timestamp"]
)
"""Names that mark a first column as labels, whatever numbers it holds."""
INTEGER = re.compile(r"0|-?[1-9]\d{0,17}")
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_DECIMAL = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?([eE][-+]\d+)?")

# These match a name as `_words` spells it.
_THING = "gene|probe|sample|subject|patient|participant|user|customer|station|cell|row|record|case"
_ID = re.compile(
    rf"(.* )?(id|identifier)|id [a-z ]+|({_THING}|entrez|tax|item|movie|obj)id|unnamed 0|level 0|"
    rf"({_THING}|serial|account|zip|postal) (no|nr|num|number|code)|entrez.*|[fiu]id"
)
_ANNOTATION = re.compile(
    r"index|idx|sample|gene|probe|subject|patient|participant|station|barcode|zip|zipcode|fips|"
    r"year|month|week|day|chr|chrom|chromosome|pos|position|"
    r"label|class|target|group|cluster|batch|replicate"
)
# Names that are data in one table and annotations in another: the column before them tells.
_FOLLOWS = {
    **dict.fromkeys(["start", "bp", "cm"], ("chr", "chrom", "chromosome", "snp", "cm")),
    **dict.fromkeys(["end", "stop"], ("start",)),
    **dict.fromkeys(["strand", "length"], ("end", "stop", "strand")),
    **{"hour": ("day", "date"), "minute": ("hour",), "time": ("date",)},
    **{"pat": ("iid",), "mat": ("pat",), "sex": ("mat",), "phenotype": ("sex",)},
}
_COORDINATE = re.compile(r"lat|latitude|lon|long|longitude")
_AXIS = re.compile(r"(time|date|year|day|epoch|wavelength|wavenumber|frequency)( \w+)?")

_SUMS = ["total", "totals", "grand total", "totale", "totaal", "sum", "summe", "suma", "somme"]
_SUMS += ["gesamt", "итого", "合计", "合計"]
_SUMMARIES = {
    case(word) + colon: word in _SUMS
    for word in (*_SUMS, "mean", "average", "avg", "all")
    for case in (str.lower, str.upper, str.title, str.capitalize)
    for colon in ("", ":", " :")
}
"""Each spelling of a total's name, and whether it can only mean a sum."""


class Roles(NamedTuple):
    """Positions of a table's columns that are no data, and what the user is told of them."""

    labels: list[int]
    totals: list[int]
    notes: list[str]


def is_summary(name: str) -> bool:
    return name.strip() in _SUMMARIES


def is_identifier(name: str) -> bool:
    return bool(_ID.fullmatch(_words(name)))


def watched(width: int, names: Sequence[str] | None = None) -> list[int]:
    """The columns that are looked at: in a wide table, those near an end or named as an ID."""
    inner = enumerate(names[200:-20] if names else (), 200)
    named = [j for j, name in inner if name[-2:].lower() == "id" and is_identifier(name)]
    return sorted({*range(min(width, 200)), *named, *range(max(0, width - 20), width)})


def column_roles(
    where: str,
    names: Sequence[str] | None,
    width: int,
    column: Callable[[int], np.ndarray],
    text: Collection[int],
    options: TextOptions,
    has_index: bool = False,
    keys: Collection[int] = (),
) -> Roles:
    """What each column is. `column(j)` gives the first values of one that is not of `text`.

    `has_index` says that the rows have labels elsewhere. Partition `keys` are labels, but do not
    tell the rows apart.
    """
    data = _expected_data(names, options.expected)
    labels = {*text, *keys}
    likely: list[int] = []
    if options.label_column is not False and options.label_columns not in (0, [], ()):
        labels |= set(named_columns(names, width, options))
    if options.label_column is not False and options.label_columns is None:
        for key in options.expected.rows:
            labels |= {j for j in watched(width) if names and key.is_named(names[j])} - data
        values = {j: _finite(column(j)) for j in watched(width, names) if j not in labels}
        is_identified = bool(labels - set(keys))
        likely, doubtful = _identifiers(names, width, values, data, has_index, is_identified)
        labels |= set(likely)
        if doubtful and not data:
            raise _in_doubt(where, names, values[doubtful[0]], labels, doubtful)
    totals = _total_columns(where, names or (), column, labels, data, options)
    notes = []
    if likely:
        notes.append(
            f"The numbers in {listed(names, likely)} were taken as row labels. If they are data, "
            f"pass {spelled('label_columns', 0)}, or name the columns that are labels."
        )
    if totals:
        notes.append(f"Left out the totals in {listed(names, totals)}.")
    return Roles(sorted(labels), totals, notes)


def _expected_data(names: Sequence[str] | None, expected: Expected) -> set[int]:
    """The columns that the caller's matrix has too."""
    if not names or len(expected.columns) != 1:
        return set()
    return set(np.flatnonzero(expected.columns[0].find(names) >= 0).tolist())


def _identifiers(
    names: Sequence[str] | None,
    width: int,
    values: dict[int, np.ndarray],
    data: set[int],
    has_index: bool,
    is_identified: bool,
) -> tuple[list[int], list[int]]:
    """Of the columns in `values` that are not known to be `data`: labels, and those that may be."""
    looked_at = watched(width, names)
    words = {j: _words(names[j]) if names else "?" for j in looked_at}
    sizes = [np.nanmax(np.abs(cells), initial=0) for cells in values.values()]
    usual = float(np.quantile([size for size in sizes if size] or [0], 0.75))
    unlabelled = not has_index and not is_identified

    def is_at_an_edge(j: int) -> bool:
        """Whether a column is a label, given that only labels lie between it and an edge."""
        if j not in values or j in data:
            return j in words and j not in values
        if names and not any(name.strip() for name in names[: j + 1]):
            return True
        if j == 0 and not has_index:
            if words[0] in (*LABEL_NAMES, "unnamed 0"):
                return True
            if _AXIS.fullmatch(words[0]) and len(values[0]) >= 7 and is_ordered(values[0]):
                return True
            if unlabelled and _identifies_rows(values, words[0] not in ("?", "0")):
                return True
        named = _ID.fullmatch(words[j]) or _ANNOTATION.fullmatch(words[j])
        follows = words.get(j - 1) in _FOLLOWS.get(words[j], ())
        dated = words[j] in ("date", "datetime", "timestamp")
        return follows or dated or (bool(named) and are_whole(values[j]))

    def is_among_data(j: int) -> bool:
        """Here a name alone does not tell: "id" and "year" are also words that get counted."""
        if not are_whole(values[j]):
            return False
        typical = np.nanmedian(values[j])
        if _ID.fullmatch(words[j]):
            return bool(typical > 0)
        return bool(_ANNOTATION.fullmatch(words[j]) and typical > 5 * usual)

    def is_doubtful(j: int) -> bool:
        cells = values[j]
        if _COORDINATE.fullmatch(words[j]):
            pair = [words.get(i, "") for i in (len(front), len(front) + 1)]
            return words[j] in pair and all(map(_COORDINATE.fullmatch, pair))
        if len(cells) < 8 or not are_whole(cells):
            return False
        rising = j == 0 and unlabelled and (np.diff(cells) > 0).all()
        if rising and not any(is_ordered(values[i]) for i in values if i):
            return True
        return _are_codes(cells) and np.median(cells) > (5 if j == len(front) else 100) * usual

    front = list(takewhile(is_at_an_edge, range(width)))
    likely = {*front, *takewhile(is_at_an_edge, reversed(range(width)))} & values.keys()
    likely |= {j for j in values.keys() - data if is_among_data(j)}
    if likely == values.keys():
        likely &= {0} if len(values) > 1 else set()
    doubtful = [j for j in values if j not in likely and len(values) > 1 and is_doubtful(j)]
    return sorted(likely), doubtful


def _in_doubt(
    where: str,
    names: Sequence[str] | None,
    values: np.ndarray,
    labels: set[int],
    doubtful: list[int],
) -> InputError:
    shown = ", ".join(f"{value:.15g}" for value in values[:3])
    return InputError(
        f"{where}: the numbers in {listed(names, doubtful)} ({shown}, ...) may label the rows, and "
        f"as data could outweigh the rest. For labels, pass "
        f"{labels_option(names, [*labels, *doubtful])}. For data, pass "
        f"{labels_option(names, labels)}."
    )


def _identifies_rows(values: dict[int, np.ndarray], has_names: bool) -> bool:
    """Whether the first column counts the rows, or holds codes that dwarf a wide table."""
    first = values[0]
    others = [cells for j, cells in values.items() if j]
    if len(first) < 7 or not are_whole(first) or not (first >= 0).all():
        return False
    if has_names and first[0] <= 1 and (np.diff(first) == 1).all():
        return not any((np.diff(cells) == 1).all() for cells in others)
    largest = max((np.nanmax(np.abs(cells), initial=0) for cells in others), default=0)
    return _are_codes(first) and len(others) >= 10 and np.median(first) > 100 * largest


def _are_codes(values: np.ndarray) -> bool:
    """Codes differ, and have much the same number of digits, which sizes and counts do not."""
    if not (values >= 0).all() or len(set(values)) < len(values):
        return False
    digits = np.log10(values + 0.5).astype(int)
    return bool(np.bincount(digits).max() >= 0.75 * len(values))


def _words(name: str) -> str:
    """'GeneID', 'gene_id' and '#Gene.ID' all give 'gene id'."""
    return " ".join(re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)


def are_whole(values: np.ndarray) -> bool:
    given = values[~np.isnan(values)]
    return bool(len(given) and (given == np.round(given)).all())


def is_ordered(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def named_columns(names: Sequence[str] | None, width: int, options: TextOptions) -> list[int]:
    """Positions of the columns that the options count or name as labels."""
    wanted = options.label_columns or int(bool(options.label_column))
    if isinstance(wanted, Integral | int):
        if wanted and not 0 < int(wanted) < width:
            raise InputError(
                f"The option label_columns is {wanted}, and the table has {width} columns. Give "
                "the number of label columns at its left, or their names."
            )
        return list(range(int(wanted)))
    listed = {wanted} if isinstance(wanted, str) else set(map(str, wanted))
    stripped = [name.strip() for name in names or ()]
    if absent := sorted(listed.difference(stripped)):
        has = f"Its columns begin {stripped[:8]}" if names else "It has no header: give a count"
        raise InputError(f"label_columns names {absent[0]!r}, which the table lacks. {has}.")
    return [j for j, name in enumerate(stripped) if name in listed]


def listed(names: Sequence[str] | None, positions: Sequence[int]) -> str:
    """Columns in words: "column 'id'", or "columns 1, 2" where they have no names."""
    shown = [repr(names[j].strip()) if names and names[j] else str(j + 1) for j in positions[:8]]
    more = f" and {len(positions) - 8} more" if len(positions) > 8 else ""
    return f"column{'s' if len(positions) > 1 else ''} {', '.join(shown)}{more}"


def labels_option(names: Sequence[str] | None, positions: Collection[int]) -> str:
    """The option that makes just these columns the labels, as the user would write it."""
    count = max(positions, default=-1) + 1
    if not names or count == len(set(positions)):
        return spelled("label_columns", count)
    return spelled("label_columns", [names[j].strip() for j in sorted(positions)])


def _total_columns(
    where: str,
    names: Sequence[str],
    column: Callable[[int], np.ndarray],
    labels: set[int],
    data: set[int],
    options: TextOptions,
) -> list[int]:
    named = [j for j, name in enumerate(names) if is_summary(name) and j not in labels]
    others = sorted(set(range(len(names))) - labels - set(named)) if named else []
    named = [j for j in named if j not in data]
    if not named or not others or options.totals is False:
        return []
    parts = np.array([column(j) for j in others])
    return [j for j in named if _is_total(where, "column", names[j], column(j), parts, options)]


def total_rows(
    where: str, levels: Sequence[pd.Index], data: Any, options: TextOptions
) -> tuple[np.ndarray, list[str]]:
    """Which rows of a NumPy, sparse or Dask array to keep, and a note if that is not all."""
    names: dict[int, str] = {}
    for level in levels:
        if level.dtype.kind in "OU" and options.totals is not False:
            names |= {int(i): level[i] for i in np.flatnonzero(level.isin(list(_SUMMARIES)))}
    kept = np.ones(data.shape[0], bool)
    if not 0 < len(names) < len(kept):
        return kept, []
    # Some of the columns tell as well as all.
    sample = data[:, :: max(1, data.shape[1] * len(kept) // 2**24)]
    sample = np.asarray(sample.toarray() if hasattr(sample, "toarray") else sample).real
    parts = np.delete(sample, list(names), axis=0).astype(float)
    for i, name in list(names.items())[:1000]:
        kept[i] = not _is_total(where, "row", name, sample[i].astype(float), parts, options)
    if kept.all():
        return kept, []
    return kept, [f"Left out the totals in row {names[int(kept.argmin())]!r}."]


def _is_total(
    where: str, what: str, name: str, given: np.ndarray, parts: np.ndarray, options: TextOptions
) -> bool:
    """Whether most of `given` is the sum or the mean of the rows of `parts`, but for rounding."""
    if options.totals or len(parts) < 2:
        return bool(options.totals)
    present = np.isfinite(parts)
    telling = np.isfinite(given) & np.any(parts, axis=0, where=present)
    if not telling.any():
        return False
    given = given[telling]
    sums = parts.sum(axis=0, where=present)[telling]
    means = sums / present.sum(axis=0)[telling]
    # A column of daily means is within 1% of the mean of the lows and highs, and is still data.
    for expected, rtol in ((sums, 0.01), (means, 0.01 if what == "row" else 1e-6)):
        spread = np.median(np.abs(expected - np.median(expected)))
        if np.isclose(given, expected, rtol, atol=0.02 * spread).mean() >= 0.5:
            return True
    largest = np.abs(parts).max(axis=0, where=present, initial=0)[telling]
    if _SUMMARIES[name.strip()] and (np.abs(given) > largest).mean() > 0.5:
        raise InputError(
            f"{where}: the {what} {name.strip()!r} outweighs the other {what}s, but is not their "
            f"sum. To leave it out, pass {spelled('totals', True)}. If it is data, pass "
            f"{spelled('totals', False)}."
        )
    return False


def key_columns(
    names: Sequence[Any] | None, columns: Sequence[Sequence[Any]], keys: Sequence[Key]
) -> dict[int, Key]:
    """Where a side table holds each key: under its name, or else where most of its labels are."""
    found: dict[int, Key] = {}
    for key in keys:
        named = (j for j, name in enumerate(names or ()) if key.is_named(name))
        if (j := next((j for j in named if key.count(columns[j])), None)) is not None:
            found[j] = key
    for key in keys:
        free = [j for j in range(len(columns)) if j not in found]
        if key in found.values() or len(free) < 2:
            continue
        counts = {j: key.count(columns[j]) for j in free}
        best = max(free, key=counts.__getitem__)
        # Groups that are numbered 1, 2 and 3 match a few labels that are numbers by chance.
        enough = 2 * counts[best] > min(len(columns[best]), key.labels.nunique())
        is_text = key.labels.dtype.kind not in "iuf"
        if counts[best] and (enough or is_text or (best == 0 and len(keys) == 1)):
            found[best] = key
    return dict(sorted(found.items()))


def as_expected(table: FileArray, expected: Expected) -> FileArray:
    """New rows with the expected labels' spelling, and without label columns that they lack."""
    columns = table.column_labels
    if columns is not None and columns.inferred_type == "string" and len(expected.columns) == 1:
        respelled = expected.columns[0].spelled(columns).rename(columns.name)
        if respelled.nunique() == columns.nunique() and "mixed" not in respelled.inferred_type:
            table = replace(table, column_labels=respelled)
    rows = table.row_labels
    if rows is None or not expected.rows:
        return table
    known = [next((k.name for k in expected.rows if k.is_named(n)), None) for n in rows.names]
    if len(set(known) - {None}) < len(expected.rows):
        return table
    others = [i for i, name in enumerate(known) if name is None]
    rows = rows.set_names([ours or name for ours, name in zip(known, rows.names, strict=True)])
    if not others or not (fewer := rows.droplevel(others)).is_unique:
        return replace(table, row_labels=rows)
    note = f"Left out the labels {[rows.names[i] for i in others]}, which the matrix lacks."
    return replace(table, row_labels=fewer, notes=(*table.notes, note))


def to_levels(levels: list[pd.Index]) -> pd.Index | None:
    """Labels with a level for each label column or header row. A repeated name is dropped."""
    if len(levels) < 2:
        return levels[0] if levels else None
    names = [level.name for level in levels]
    distinct = [None if name in names[:i] else name for i, name in enumerate(names)]
    return pd.MultiIndex.from_arrays(levels, names=distinct)


def to_index(cells: Collection[str], name: str = "") -> pd.Index:
    """Numbers or ISO dates if all are, and otherwise text: 007 and 01/02/2024 stay as written."""
    labels = [composed(cell.strip()) for cell in cells]
    title = None if name.strip() in ("", "Unnamed: 0") else composed(name.strip())
    if all(map(INTEGER.fullmatch, labels)):
        return pd.Index(list(map(int, labels)), name=title)
    if all(map(_DECIMAL.fullmatch, labels)) and any("." in label for label in labels):
        numbers = pd.Index(list(map(float, labels)), name=title)
        # Times run in order. Codes such as 1.1 and 1.10 would become one number.
        if numbers.is_monotonic_increasing and numbers.is_unique:
            return numbers
    if all(map(ISO_DATE.fullmatch, labels)):
        # Model calendars have dates such as 30 February, which stay text.
        with suppress(ValueError):
            return pd.to_datetime(labels, format="ISO8601").rename(title)
    return pd.Index(labels, name=title)
