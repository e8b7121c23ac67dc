"""Numbers that users may give with a unit, as CASA quantities."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from .errors import InputError
from .plain import plain

ARCSEC = math.pi / 648000
LIGHT_SPEED = 299792458.0

# Units of one kind, each in terms of the first.
_KINDS = (
    {"arcsec": 1.0, "uas": 1e-6, "mas": 1e-3, "marcsec": 1e-3, '"': 1.0, "arcmin": 60.0, "'": 60.0,
     "deg": 3600.0, "rad": 1 / ARCSEC},
    {"s": 1.0, "ms": 1e-3, "sec": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0},
    {"jy": 1.0, "mjy": 1e-3, "ujy": 1e-6, "kjy": 1e3},
    {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9},
    {"m/s": 1.0, "km/s": 1e3},
)  # fmt: skip
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(\S*)\s*")


def to_number(value: object, name: str, unit: str = "") -> float:
    """`value` as a finite float in `unit`, such as "arcsec", "s", "Jy" or "Hz"; "" for none.

    It may be a number, a string such as "1.5mas", or the dict of CASA's quanta tool.
    """
    number, given, value = math.nan, "", plain(value)
    if isinstance(value, Mapping) and set(value) == {"value", "unit"}:
        return to_number(f"{value['value']}{value['unit']}", name, unit)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
    elif isinstance(value, str) and (match := _QUANTITY.fullmatch(value)):
        number, given = float(match[1]), match[2].lower()
    sizes = next((kind for kind in _KINDS if unit.lower() in kind), {})
    if not math.isfinite(number) or (given and given not in sizes):
        form = (
            f"a number in {unit}, or a quantity such as '1.5{unit}'" if unit else "a finite number"
        )
        raise InputError(f"{name} is {value!r}; give {form}.")
    return number * sizes[given] / sizes[unit.lower()] if given else number


def positive(value: object, name: str, unit: str = "") -> float:
    """`to_number`, for a value that must be above zero."""
    if (number := to_number(value, name, unit)) <= 0:
        raise InputError(f"{name} is {value!r}; give a positive value.")
    return number


def to_array(values: Any, name: str, unit: str) -> np.ndarray:
    """An array in `unit`, converted if it is one of astropy's quantities. A mask is kept."""
    try:
        return np.asanyarray(values.to_value(unit) if hasattr(values, "to_value") else values)
    except ValueError as error:
        raise InputError(
            f"cannot use {name} ({error}); give it in {unit or 'wavelengths'}."
        ) from None
