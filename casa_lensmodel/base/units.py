"""Numbers that users may give with a unit, as CASA's or astropy's quantities."""

from __future__ import annotations

import math
import numbers
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from casa_lensmodel.base.builtin_values import to_builtin
from casa_lensmodel.base.errors import InputError

ARCSEC = math.pi / 648000
LIGHT_SPEED = 299792458.0

# The customary units of each kind, in terms of the first. These may be typed in any case that
# leaves no doubt. Any other unit is read by astropy, for which case matters.
_KINDS = (
    {
        "arcsec": 1.0,
        "uas": 1e-6,
        "mas": 1e-3,
        "marcsec": 1e-3,
        '"': 1.0,
        "arcmin": 60.0,
        "'": 60.0,
        "deg": 3600.0,
        "rad": 1 / ARCSEC,
    },
    {"s": 1.0, "ms": 1e-3, "sec": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0},
    {"Jy": 1.0, "mJy": 1e-3, "uJy": 1e-6, "kJy": 1e3},
    {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9},
    {"m/s": 1.0, "km/s": 1e3},
    {"Msun": 1.0, "solMass": 1.0},
)
_MILLI_OR_MEGA = ("mas", "marcsec", "ms", "mJy", "MHz")
_QUANTITY = re.compile(
    r"([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?)\s*([^-+.,*/(\d\s].{0,60})?"
)


def to_number(value: object, name: str, unit: str = "") -> float:
    """Return `value` as a finite float in `unit`, such as "arcsec", "s", "Jy" or "Hz"; "" for none.

    It may be a number, a string such as "1.5mas", an astropy quantity, or the dict of CASA's
    quanta tool.
    """
    number, value = math.nan, to_builtin(value)
    if isinstance(value, Mapping) and set(value) == {"value", "unit"}:
        return to_number(f"{value['value']}{value['unit']}", name, unit)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
    elif isinstance(value, str) and (match := _QUANTITY.fullmatch(value.strip())):
        number = _converted(float(match[1]), match[2], unit) if match[2] else float(match[1])
    if math.isfinite(number):
        return number
    if not unit:
        raise InputError(f"{name} is {value!r}; give a finite number.")
    raise InputError(
        f"{name} is {value!r}; give a number in {unit}, or a quantity such as '1.5{unit}'. "
        "In a unit, m is milli and M is mega."
    )


def _converted(number: float, given: str, wanted: str) -> float:
    """Return the number in the unit `wanted`, or NaN if `given` is no unit of that kind."""
    sizes = next((kind for kind in _KINDS if wanted in kind), {})
    for customary, size in sizes.items():
        if _is_spelling_of(given, customary):
            return number * size / sizes[wanted]

    from astropy import units

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", units.UnitsWarning)
            parsed = units.Unit(given)
        return float(parsed.to(wanted, number)) if parsed.scale == 1 else math.nan
    except (ValueError, TypeError, AttributeError, ArithmeticError):
        return math.nan


def _is_spelling_of(given: str, customary: str) -> bool:
    """Say whether `given` is that unit in another case, as "ghz" is, but not "MJy" or "mHz"."""
    if given.lower() != customary.lower():
        return False
    if customary not in _MILLI_OR_MEGA or given[0] == customary[0]:
        return True
    # A word in one case says nothing of its prefix, but FITS headers mean either by MJY.
    return given.islower() or (given.isupper() and given != "MJY")


def positive(value: object, name: str, unit: str = "") -> float:
    """Return `value` as `to_number` does, and refuse it unless it is above zero."""
    if (number := to_number(value, name, unit)) <= 0:
        raise InputError(f"{name} is {value!r}; give a positive value.")
    return number


def to_array(values: Any, name: str, unit: str) -> np.ndarray:
    """Return an array in `unit`, from numbers, quantities or a table's column. A mask is kept."""
    try:
        if isinstance(values, list | tuple) and _holds_quantities(values):
            return np.array([to_array(item, name, unit) for item in values])
        if hasattr(values, "to_value"):
            return np.asanyarray(values.to_value(unit))
        if getattr(values, "unit", None) is not None:
            return values.data * values.unit.to(unit)
        array = np.asanyarray(values)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"cannot use {name} ({error}); give it in {unit or 'wavelengths'}."
        ) from None
    if array.dtype.kind in "US":
        converted = [to_number(text, name, unit) for text in array.ravel()]
        return np.reshape(converted, array.shape)
    return array


def _holds_quantities(values: list[Any] | tuple[Any, ...]) -> bool:
    return any(
        _holds_quantities(item) if isinstance(item, list | tuple) else hasattr(item, "unit")
        for item in values
    )
