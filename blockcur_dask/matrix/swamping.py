"""Refusing several variables that cannot be added up, as their units differ."""

import numpy as np

from blockcur_dask.errors import InputError
from blockcur_dask.matrix.labels import Labels

SWAMPING_SHARE = 0.95
_CURE = (
    "Pass scale=True (--scale), or weights along the dimension 'variable'; or scale=False "
    "(--no-scale) to take the numbers as they are."
)


def _declared_units(labels: Labels | None) -> dict[str, str | None]:
    variables = {} if labels is None else labels.variables
    return {name: attrs.get("units") or None for name, attrs in variables.items()}


def refuse_mixed_units(labels: Labels | None) -> None:
    units = {name: unit for name, unit in _declared_units(labels).items() if unit is not None}
    if len(set(units.values())) > 1:
        listed = ", ".join(f"{name!r} in {unit}" for name, unit in units.items())
        raise InputError(
            f"The variables are in different units ({listed}), so the choice of units would decide "
            f"how much each counts. {_CURE}"
        )


def refuse_swamping(labels: Labels | None, squares: np.ndarray, columns: np.ndarray) -> None:
    """Where units are not declared, one variable that outweighs the others shows that they differ.

    `squares` are the squared norms of these of the user's `columns`, after preprocessing.
    """
    units = _declared_units(labels)
    if len(units) < 2 or None not in units.values():
        return
    counts = np.bincount(columns % len(units), minlength=len(units))
    totals = np.bincount(columns % len(units), squares, len(units))
    if counts.all() and totals.max() > SWAMPING_SHARE * totals.sum():
        raise InputError(
            f"The variable {list(units)[totals.argmax()]!r} holds over {SWAMPING_SHARE:.0%} of the "
            f"squared norm, so its units swamp the others, which would barely count. {_CURE}"
        )
