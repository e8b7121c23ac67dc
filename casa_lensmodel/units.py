"""Numbers that users may give with a unit, as CASA quantities."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Mapping

from .errors import InputError

ARCSEC = math.pi / 648000
LIGHT_SPEED = 299792458.0

_IN_ARCSEC = {
    "uas": 1e-6, "mas": 1e-3, "marcsec": 1e-3, "arcsec": 1.0, '"': 1.0, "arcmin": 60.0, "'": 60.0,
    "deg": 3600.0, "rad": 1 / ARCSEC,
}  # fmt: skip
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(\S*)\s*")


def to_number(value: object, name: str, unit: str = "") -> float:
    """`value` as a finite float in `unit`: "arcsec", "deg", or "" for a pure number.

    It may be a number, a string such as "1.5mas", or the dict of CASA's quanta tool.
    """
    number, given = math.nan, ""
    if isinstance(value, Mapping) and set(value) == {"value", "unit"}:
        return to_number(f"{value['value']}{value['unit']}", name, unit)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
    elif isinstance(value, str) and (match := _QUANTITY.fullmatch(value)):
        number, given = float(match[1]), match[2].lower()
    if not math.isfinite(number) or (given and not (unit and given in _IN_ARCSEC)):
        form = f"a number in {unit}, or an angle such as '1.5{unit}'" if unit else "a finite number"
        raise InputError(f"{name} is {value!r}; give {form}.")
    return number * _IN_ARCSEC[given] / _IN_ARCSEC[unit] if given else number
