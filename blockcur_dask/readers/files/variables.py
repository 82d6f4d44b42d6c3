"""Choosing one array from a container that holds several."""

import shlex
from collections.abc import Hashable, Mapping

import xarray as xr

from blockcur_dask.errors import InputError

Shapes = Mapping[str, tuple[int, ...]]
_MOST_LISTED = 30
_SPARSE_POSITIONS = (("indices", "indptr"), ("row", "col"), ("rows", "cols"), ("coords",))
_CF_HELPERS = ("bounds", "climatology", "grid_mapping")


class SeveralArraysError(InputError):
    """A container needs `variable=`. `arrays` maps each name that it takes to a shape."""

    where: str
    arrays: dict[str, tuple[int, ...]]


def taken(name: object) -> str:
    """The note that names, in the summary, the array that was taken from a container."""
    return f"The matrix is the array {str(name)!r}."


def which_variable(arrays: Shapes, where: str, problem: str = "holds several arrays") -> InputError:
    """The error that lists `arrays` and asks for one of them."""
    first = next(iter(arrays))
    error = SeveralArraysError(
        f"{where} {problem}: {_listed(arrays)}. "
        f"Choose one, as in variable={first!r} or --variable {shlex.quote(first)}."
    )
    error.where = where
    error.arrays = {name: tuple(map(int, shape)) for name, shape in arrays.items()}
    return error


def choose_variable(candidates: Shapes, variable: str | None, where: str) -> str:
    """The name asked for, or else that of the only array with two or more dimensions.

    `candidates` maps names to shapes, and `where` names the container in messages.
    """
    if not candidates:
        raise InputError(f"{where} holds no numeric array.")
    if variable is not None:
        # HDF5 and Zarr tools print paths with a leading slash.
        for name in (variable, variable.strip("/")):
            if name in candidates:
                return name
        cure = "Name one of them with variable= or --variable."
        if set(variable.split(",")) <= set(candidates):
            cure = "For several, give variable= a list, or repeat --variable."
        raise InputError(
            f"{where} has no numeric array named {variable!r}. It holds {_listed(candidates)}. "
            + cure
        )
    matrices = {name: shape for name, shape in candidates.items() if len(shape) >= 2}
    if parts := _sparse_parts(candidates):
        problem = (
            f"holds a sparse matrix as separate arrays ({', '.join(parts)}), which you can join "
            "with scipy.sparse and pass"
        )
        if matrices:
            raise which_variable(matrices, where, f"{problem}. Its other arrays are")
        raise InputError(f"{where} {problem}, or save with scipy.sparse.save_npz.")
    if len(matrices) == 1:
        return next(iter(matrices))
    if not matrices:
        raise InputError(
            f"{where} holds no array with two or more dimensions for variable= or --variable "
            f"to choose, only {_listed(candidates)}."
        )
    raise which_variable(matrices, where)


def _sparse_parts(candidates: Shapes) -> list[str]:
    """The names of arrays that together make a sparse matrix, such as S/data and S/indptr."""
    for name, shape in candidates.items():
        if name.endswith("data") and len(shape) == 1:
            for positions in _SPARSE_POSITIONS:
                others = [name.removesuffix("data") + each for each in positions]
                if all(other in candidates for other in others):
                    return [name, *others]
    return []


def dataset_variable(dataset: xr.Dataset, variable: str | None, where: str) -> str:
    """Like `choose_variable`, leaving out cell bounds, grid mappings and non-numeric variables."""
    helpers = {
        word.rstrip(":")
        for array in dataset.variables.values()
        for key in _CF_HELPERS
        for word in str(array.attrs.get(key, array.encoding.get(key, ""))).split()
    }
    candidates = {
        str(name): array.shape
        for name, array in dataset.data_vars.items()
        if array.dtype.kind in "biufc" and (name == variable or not _is_helper(str(name), helpers))
    }
    return choose_variable(candidates, variable, where)


def with_identifiers(dataset: xr.Dataset, name: Hashable) -> xr.DataArray:
    """A variable, with those that name its stations by CF's `cf_role` as coordinates."""
    roles = [key for key, each in dataset.variables.items() if "cf_role" in each.attrs]
    return dataset.set_coords([key for key in roles if key != name])[name]


def _is_helper(name: str, declared: set[str]) -> bool:
    # Subsetting tools often drop the `bounds` attribute and keep the variable.
    return name in declared or name.endswith(("_bnds", "_bounds"))


def _listed(candidates: Shapes) -> str:
    entries = [
        f"{name} ({' x '.join(map(str, shape)) or 'scalar'})" for name, shape in candidates.items()
    ]
    more = len(entries) - _MOST_LISTED
    return ", ".join(entries[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")
