"""Which numeric columns of a table identify or annotate its rows, and so are no part of the matrix.

A column of IDs can outweigh all the data, and as it is easy to fit, the error then looks tiny.
Every kind of table is judged here, by its column names and its first rows.
"""

import re
from collections.abc import Callable, Collection, Sequence
from itertools import takewhile
from numbers import Integral

import numpy as np

from blockcur_dask.errors import InputError
from blockcur_dask.readers.delimited.options import TextOptions, spelled

LABEL_NAMES = frozenset(
    ["id", "name", "index", "row", "sample", "gene", "date", "year", "time", "timestamp"]
)
"""Names that mark a first column as labels, whatever numbers it holds."""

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


def watched(width: int) -> list[int]:
    """The columns that are looked at: in a wide table, labels are near one end."""
    return sorted({*range(min(width, 200)), *range(max(0, width - 20), width)})


def label_columns(
    names: Sequence[str] | None,
    width: int,
    column: Callable[[int], np.ndarray],
    known: Collection[int],
    options: TextOptions,
    has_index: bool = False,
    keys: Collection[int] = (),
) -> tuple[list[int], list[int], list[int]]:
    """Positions of: the columns certain to be labels, the likely ones, and the doubtful ones.

    `known` columns are labels in any case, and the options may add to them. `column(j)` gives the
    first values of any other column. `has_index` says that the rows have labels elsewhere.
    Partition `keys` are labels too, but do not tell the rows apart.
    """
    if options.label_column is False or options.label_columns in (0, [], ()):
        return sorted({*known, *keys}), [], []
    identifying = {*known, *named_columns(names, width, options)}
    known = {*identifying, *keys}
    values = {
        j: np.nan_to_num(column(j), nan=np.nan, posinf=np.nan, neginf=np.nan)
        for j in watched(width)
        if j not in known
    }
    words = {j: _words(names[j]) if names else "?" for j in watched(width)}
    sizes = {j: np.nanmax(np.abs(v), initial=0) for j, v in values.items()}
    usual = float(np.quantile([size for size in sizes.values() if size] or [0], 0.75))

    def is_label(j: int) -> bool:
        if j not in values:
            return j in known
        if names and not any(name.strip() for name in names[: j + 1]):
            return True
        if j == 0 and not has_index:
            if words[0] in (*LABEL_NAMES, "unnamed 0"):
                return True
            if _AXIS.fullmatch(words[0]) and _is_monotonic(values[0]):
                return True
            if not identifying and _identifies_rows(values, bool(names)):
                return True
        named = _ID.fullmatch(words[j]) or _ANNOTATION.fullmatch(words[j])
        follows = words.get(j - 1) in _FOLLOWS.get(words[j], ())
        dated = words[j] in ("date", "datetime", "timestamp")
        return follows or dated or (bool(named) and _is_whole(values[j]))

    def is_doubtful(j: int) -> bool:
        cells = values[j]
        leads = j == len(front)
        if _COORDINATE.fullmatch(words[j]) and j <= len(front) + 1:
            return True
        if not _is_whole(cells) or len(cells) < 3:
            return False
        if _ID.fullmatch(words[j]) or (j == 0 and not identifying and (np.diff(cells) > 0).all()):
            return True
        outweighs = np.median(cells) > (5 if leads else 100) * usual
        return bool(outweighs) and len(cells) >= 8 and len(set(cells)) == len(cells)

    front = list(takewhile(is_label, range(width)))
    likely = {*front, *takewhile(is_label, reversed(range(width)))} - known
    if len(likely) + len(known) == width:
        likely &= {0} if width > len(known) + 1 else set()
    doubtful = [j for j in values if j not in likely and width > 1 and is_doubtful(j)]
    if options.label_columns is not None:
        return sorted(known), [], sorted([*likely, *doubtful])
    return sorted(known), sorted(likely), doubtful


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
    """The option that makes these columns the labels, as the user would write it."""
    if set(positions) == {0}:
        return spelled("label_column", True)
    if not names or max(positions) < len(set(positions)):
        return spelled("label_columns", max(positions) + 1)
    return spelled("label_columns", [names[j].strip() for j in sorted(positions)])


def assumption_notes(
    names: Sequence[str] | None,
    column: Callable[[int], np.ndarray],
    certain: list[int],
    likely: list[int],
    doubtful: list[int],
) -> list[str]:
    """What was assumed about numeric columns, and how to overrule it."""
    notes = []
    if likely:
        only_first = likely == [0]
        cure = spelled("label_column", False) if only_first else spelled("label_columns", 0)
        notes.append(
            f"The numbers in {listed(names, likely)} were taken as row labels. If they are data, "
            f"pass {cure}{'' if only_first else ', or name the columns that are labels'}."
        )
    if doubtful:
        values = ", ".join(f"{value:.15g}" for value in column(doubtful[0])[:3])
        cure = labels_option(names, [*certain, *likely, *doubtful])
        notes.append(
            f"The numbers in {listed(names, doubtful)} ({values}, ...) were read as data. If they "
            f"label the rows, pass {cure}."
        )
    return notes


def _words(name: str) -> str:
    """'GeneID', 'gene_id' and '#Gene.ID' all give 'gene id'."""
    return " ".join(re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def _is_whole(values: np.ndarray) -> bool:
    given = values[~np.isnan(values)]
    return bool(len(given) and (given == np.round(given)).all())


def _is_monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return len(values) >= 7 and bool((steps > 0).all() or (steps < 0).all())


def _identifies_rows(values: dict[int, np.ndarray], has_header: bool) -> bool:
    """Whether the first column counts the rows, or holds codes that dwarf a wide table.

    Codes have much the same number of digits, which sizes and populations do not.
    """
    first = values[0]
    others = [cells for j, cells in values.items() if j]
    if len(first) < 7 or not _is_whole(first) or not (first >= 0).all():
        return False
    if has_header and first[0] <= 1 and (np.diff(first) == 1).all():
        return not any((np.diff(cells) == 1).all() for cells in others)
    digits = np.log10(first + 0.5).astype(int)
    alike = np.bincount(digits).max() >= 0.75 * len(first)
    largest = max((np.nanmax(np.abs(cells), initial=0) for cells in others), default=0)
    distinct = len(set(first)) == len(first)
    return bool(alike and distinct and len(others) >= 10 and np.median(first) > 100 * largest)
