"""The index as `pca` sees it: a cheaper sample of rows, which no run depends on."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

from blockcur_dask.errors import BlockCURWarning, InputError, StorageError, ignoring
from blockcur_dask.index.finding import find_index
from blockcur_dask.index.row_index import RowIndex
from blockcur_dask.matrix.blocked_matrix import Matrix


def index_finder(
    matrix: Matrix, index: Any, storage_options: Any, is_answer: bool, trust_index: bool = False
) -> Callable[[list[str]], RowIndex | None]:
    """A function that gives the index, or adds to a list of notes why the run goes without it.

    `is_answer` says that the sample is all that the run reads. Otherwise it is only a start, and
    going without the index costs too little for a warning.
    """
    finder = partial(_usable_index, matrix, index, storage_options, is_answer, trust_index)
    if index is None:
        return finder
    # One that was asked for is looked for at once, as a wrong path is an error on any route.
    reasons: list[str] = []
    found = finder(reasons)

    def given(notes: list[str]) -> RowIndex | None:
        notes.extend(reasons)
        return found

    return given


def _usable_index(
    matrix: Matrix,
    index: Any,
    storage_options: Any,
    is_answer: bool,
    trust_index: bool,
    notes: list[str],
) -> RowIndex | None:
    try:
        with contextlib.nullcontext() if is_answer else ignoring(BlockCURWarning):
            found = find_index(
                matrix, index, storage_options, trust_index=trust_index, long_pass=False
            )
    except (InputError, StorageError) as fault:
        notes.append(f"This run went without the index. {fault}")
        return None
    if found is not None and found.doubt is not None:
        notes.append(
            f"This run went without the index, which would take a pass to check: {found.doubt}."
        )
        return None
    return found
