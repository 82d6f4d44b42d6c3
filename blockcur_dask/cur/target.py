"""`target`: what the blocks should predict, as standardised columns with a value for each row."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blockcur_dask.errors import InputError
from blockcur_dask.matrix.blocked_matrix import Matrix
from blockcur_dask.matrix.labels import Labels, label_text
from blockcur_dask.readers.side_values import looked_up, one_spelling, side_values
from blockcur_dask.readers.source_array import Annotations

MOST_CLASSES = 1000
ROWS_OF_A_CLASS = 64
"""The most that are drawn of a rare class. They give its mean to an eighth of a deviation."""
FEW_VALUES = 20
"""Integers that take no more values than this, and recur, are classes."""


@dataclass(frozen=True, eq=False)
class Target:
    """Each column that the user gave has equal weight: a number, or a set of classes."""

    name: str
    parts: list[np.ndarray]
    """(m,) each: standardised numbers as floats, or the numbers of classes as integers."""
    notes: tuple[str, ...]

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """(len(rows), t), with a column for each class."""
        return np.column_stack([_columns(part, rows) for part in self.parts])

    def rare_rows(
        self, count: int, rng: np.random.Generator
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each class that `count` random rows would mostly miss: its rows, and a draw of them.

        No row is in two classes' lists.
        """
        found = []
        is_free = np.ones(len(self.parts[0]), bool)
        for part in (each for each in self.parts if each.dtype.kind != "f"):
            sizes = np.bincount(part)
            wanted = np.minimum(sizes, np.clip(count // (4 * len(sizes)), 2, ROWS_OF_A_CLASS))
            for code in np.flatnonzero(2 * sizes * count < wanted * len(part)):
                if len(rows := np.flatnonzero((part == code) & is_free)):
                    is_free[rows] = False
                    found.append((rows, np.sort(rng.permutation(rows)[: wanted[code]])))
        return found

    def with_rare_rows(
        self, drawn: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Uniformly `drawn` rows with those of rare classes, sorted; how many each stands for.

        The second is None if no class is rare.
        """
        rare = self.rare_rows(len(drawn), rng)
        if not rare:
            return drawn, None
        members = np.concatenate([rows for rows, _ in rare])
        common = np.setdiff1d(drawn, members)
        strata = [(len(rows), picked) for rows, picked in rare]
        strata += [(len(self.parts[0]) - len(members), common)] * bool(len(common))
        numbers = np.concatenate([picked for _, picked in strata])
        weights = np.concatenate([np.full(len(each), size / len(each)) for size, each in strata])
        order = np.argsort(numbers)
        return numbers[order], weights[order]


def _columns(part: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if part.dtype.kind == "f":
        return part[rows]
    shares = np.bincount(part) / len(part)
    # Each class is standardised, so that a rare one counts as much as a common one.
    return (part[rows, None] == np.arange(len(shares))) / np.sqrt(
        shares * (1 - shares) * len(shares)
    )


def checked_target(given: Any, matrix: Matrix, annotations: Annotations | None) -> Target:
    if matrix.axis == 0:
        raise InputError(
            "target has a value for each row, to be predicted from blocks of columns, so it "
            "cannot go with axis=0. Leave one out."
        )
    labels = matrix.labels or Labels.bare(matrix.user_shape)
    if isinstance(given, str | os.PathLike):
        labels = labels.numbered(0)  # A file's first column then holds the rows' numbers.
    given = looked_up(given, labels, 0, "target", annotations)
    columns = [side_values(each, labels, 0, "target") for each in _split(given, labels)]
    if not columns:
        raise InputError("target has no columns. Give it at least one.")
    notes: list[str] = []
    parts = [_encoded(column, labels, notes) for column in columns]
    name = columns[0].name if len(columns) == 1 else f"{len(columns)} columns"
    return Target("given" if name is None else str(name), parts, tuple(notes))


def _split(given: Any, labels: Labels) -> list[Any]:
    """Each of several targets alone."""
    if isinstance(given, pd.DataFrame):
        return [given.iloc[:, j] for j in range(given.shape[1])]
    if isinstance(given, xr.Dataset):
        return [part for array in given.values() for part in _split(array, labels)]
    if isinstance(given, xr.DataArray):
        others = [dim for dim in given.dims if dim not in labels.row_dims]
        if len(others) != 1 or given.ndim == 1:
            return [given]
        return [given.isel({others[0]: j}, drop=True) for j in range(given.sizes[others[0]])]
    if isinstance(given, pd.Series | pd.Index | pd.api.extensions.ExtensionArray | dict):
        return [given]
    array = np.array(given, object) if isinstance(given, list | tuple) else np.asanyarray(given)
    if array.shape[:-1] in (labels.shape_of(0), (labels.size_of(0),)):
        return list(np.moveaxis(array, -1, 0))
    return [array]


def _encoded(values: pd.Series, labels: Labels, notes: list[str]) -> np.ndarray:
    name = "target" if values.name is None else f"The target {values.name!r}"
    if values.dtype.kind in "cmM":
        raise InputError(f"{name} holds {values.dtype}. Pass real numbers, or class labels.")
    is_numeric = values.dtype.kind in "iuf"
    gaps = values.isna().to_numpy()
    if is_numeric:
        gaps = ~np.isfinite(values.to_numpy(np.float64, na_value=np.nan))
    if gaps.any():
        raise InputError(
            f"{name} is NaN, infinite or missing for {labels.describe(0, int(gaps.argmax()))} "
            f"({gaps.sum():,} in all). Fill it in, or leave those rows out of the matrix."
        )
    codes, distinct = pd.factorize(one_spelling(values, name))
    if len(distinct) == 1:
        raise InputError(
            f"{name} is {label_text(distinct[0])} in every row, so there is nothing to predict. "
            "Leave it out."
        )
    if not is_numeric:
        _check_classes(name, distinct, len(values))
        return codes
    if values.dtype.kind in "iu" and len(distinct) <= min(FEW_VALUES, len(values) // 2):
        if len(distinct) > 2:
            notes.append(f"{name} counts as {len(distinct)} classes. For a quantity, pass floats.")
        return codes
    numbers = values.to_numpy(np.float64)
    numbers = numbers / np.abs(numbers).max()
    return (numbers - numbers.mean()) / numbers.std()


def _check_classes(name: str, classes: pd.Index, m: int) -> None:
    texts = np.array([label_text(each) for each in classes], object)
    words = texts[pd.isna(pd.to_numeric(texts, errors="coerce"))]
    if 0 < 2 * len(words) < len(classes) and not isinstance(classes, pd.CategoricalIndex):
        raise InputError(
            f"{name} holds {words[0]!r} among numbers. Correct it; or, if these are classes, pass "
            "them as a Categorical."
        )
    if len(classes) > min(MOST_CLASSES, m / 2):
        raise InputError(
            f"{name} is not numeric (it holds {texts[0]!r}), and has {len(classes):,} classes in "
            f"{m:,} rows. Pass numbers, or at most {MOST_CLASSES:,} classes that each recur."
        )
