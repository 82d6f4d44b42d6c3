"""Whether two arrays hold the same quantity, by CF's attributes, and how their units convert."""

import contextlib
import math
import re
from collections.abc import Hashable, Mapping
from decimal import Decimal
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from blockcur_dask.errors import InputError
from blockcur_dask.maths.arrays import inexact

Attrs = Mapping[Any, Any]

_NO_NAME = re.compile(r"None|C|R|mean|components|__xarray_\w+|.*-[0-9a-f]{32}")
"""What we, xarray and Dask call an array whatever it holds."""
_TEMPERATURE = re.compile(r"(?i)(?:deg(?:ree)?s?|°)?[ _]*(c|celsius|f|fahrenheit|k|kelvins?)")
_ANGLE = re.compile(r"(?i)deg(ree)?s?[ _]*(n|north|e|east)?")
_EXPONENT = re.compile(r"(?<=[A-Za-z])(?=-?\d)")
_MONTHS_IN = {"month": 1, "year": 12}


class Conversion(NamedTuple):
    """A number in our units is `scale` times that in theirs, plus `offset`."""

    scale: Any = 1.0
    offset: Any = 0.0

    def __call__(self, values: Any) -> Any:
        """Worked out in double precision, and given in the values' own."""
        converted = values * np.float64(self.scale) + np.float64(self.offset)
        return converted.astype(inexact(values.dtype))


UNCHANGED = Conversion()


def is_other_variable(names: tuple[Hashable, Hashable], attrs: tuple[Attrs, Attrs]) -> bool:
    """Whether both arrays have a name, and neither that nor their standard name is the same."""
    if any(_NO_NAME.fullmatch(str(name)) for name in names):
        return False
    ours, theirs = (each.get("standard_name") for each in attrs)
    return str(names[0]).lower() != str(names[1]).lower() and (ours is None or ours != theirs)


def conversion(ours: Attrs, theirs: Attrs, what: str) -> Conversion:
    """From the units that `theirs` declare to `ours`. An error calls their numbers `what`."""
    to, given = (str(attrs.get("units", "")).strip() for attrs in (ours, theirs))
    calendars = [calendar_name(attrs.get("calendar", "standard")) for attrs in (ours, theirs)]
    if " since " in to and " since " in given and calendars[0] != calendars[1]:
        raise InputError(
            f"{what} is in the {calendars[1]} calendar, but the original is in the {calendars[0]} "
            "calendar. Convert it, as xarray's convert_calendar does."
        )
    if not to or not given or to == given:
        return UNCHANGED
    # pint's parser has no one class for its errors.
    with contextlib.suppress(Exception):
        if " since " in to:
            return _of_times(given, to, calendars[0])
        found = _of_units(given, to)
        # An anomaly of 1 degC is one of 1 K.
        return Conversion(found.scale) if _is_difference(ours) or _is_difference(theirs) else found
    raise InputError(
        f"{what} is in {given!r}, but the original is in {to!r}, and no conversion is known. "
        "Convert it, or correct its units attribute."
    )


def same_units(ours: Attrs, theirs: Attrs) -> bool:
    """Whether a number means the same under both, however they spell their units."""
    try:
        return conversion(ours, theirs, "") == UNCHANGED
    except InputError:
        return False


def calendar_name(calendar: str) -> str:
    """One name for each of CF's calendars."""
    others = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}
    return others.get(str(calendar).lower(), str(calendar).lower())


def _is_difference(attrs: Attrs) -> bool:
    about = [attrs.get(key) for key in ("units_metadata", "standard_name", "long_name")]
    return bool(re.search("anomal|difference", str(about), re.IGNORECASE))


@cache
def _registry() -> Any:
    """It takes half a second to build, which units that are spelt alike never need."""
    import pint

    # In decimals, 273.15 is exact, and two names of one unit give a scale of just 1.
    registry: Any = pint.UnitRegistry(non_int_type=Decimal)
    registry.define("mb = millibar")  # Else a millibarn.
    return registry


def _parsed(text: str) -> Any:
    """A unit as CF writes it. pint would take "degrees C" for a product, and "m s-1" for a sum."""
    if found := _TEMPERATURE.fullmatch(text):
        text = f"deg{found[1][0].upper()}"
    elif _ANGLE.fullmatch(text):
        text = "degree"
    return _registry().parse_units(_EXPONENT.sub("**", text))


def _of_units(given: str, to: str) -> Conversion:
    units = [_parsed(given), _parsed(to)]
    # pint counts an angle as a pure number, but no factor of pi is ever meant here.
    if len({_registry().get_root_units(unit)[1] for unit in units}) > 1:
        raise ValueError("The units are of different kinds.")
    zero, one, two = (_registry().convert(Decimal(number), *units) for number in (0, 1, 2))
    if not math.isclose(two - one, one - zero):
        raise ValueError("One of the units is logarithmic.")
    return Conversion(float(one - zero), float(zero))


def _of_times(given: str, to: str, calendar: str) -> Conversion:
    """Between such units as "days since 2000-01-01". Months have no length in days."""
    import cftime

    steps, origins = zip(*(units.split(" since ") for units in (given, to)), strict=True)
    theirs, ours = (cftime.num2date(0, f"days since {each}", calendar) for each in origins)
    months = [_MONTHS_IN.get(step.lower().removesuffix("s")) for step in steps]
    if not any(months):
        return Conversion(_of_units(*steps).scale, float(cftime.date2num(theirs, to, calendar)))
    if months[0] is None or months[1] is None or theirs.timetuple()[2:6] != ours.timetuple()[2:6]:
        raise ValueError("The origins are not whole months apart.")
    apart = 12 * (theirs.year - ours.year) + theirs.month - ours.month
    return Conversion(months[0] / months[1], apart / months[1])
