"""Choosing one array from a container that holds several."""

from collections.abc import Mapping

import xarray as xr

from blockcur_dask.errors import InputError

_MOST_LISTED = 30
_CF_HELPERS = ("bounds", "climatology", "grid_mapping")


def choose_variable(
    candidates: Mapping[str, tuple[int, ...]], variable: str | None, where: str
) -> str:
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
        raise InputError(
            f"{where} has no numeric array named {variable!r}. It holds {_listed(candidates)}. "
            "Name one of them with variable= or --variable."
        )
    matrices = {name: shape for name, shape in candidates.items() if len(shape) >= 2}
    if len(matrices) == 1:
        return next(iter(matrices))
    if not matrices:
        raise InputError(
            f"{where} holds no array with two or more dimensions for variable= or --variable "
            f"to choose, only {_listed(candidates)}."
        )
    first = next(iter(matrices))
    raise InputError(
        f"{where} holds several arrays: {_listed(matrices)}. "
        f"Choose one, as in variable={first!r} or --variable {first}."
    )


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


def _is_helper(name: str, declared: set[str]) -> bool:
    # Subsetting tools often drop the `bounds` attribute and keep the variable.
    return name in declared or name.endswith(("_bnds", "_bounds"))


def _listed(candidates: Mapping[str, tuple[int, ...]]) -> str:
    entries = [
        f"{name} ({' x '.join(map(str, shape)) or 'scalar'})" for name, shape in candidates.items()
    ]
    more = len(entries) - _MOST_LISTED
    return ", ".join(entries[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")
