"""The keys of a lens: their units and ranges. A member's key is a path, as "subhalos.0.mass"."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from casa_lensmodel.base.errors import InputError, unknown
from casa_lensmodel.base.units import to_number

Numbers = TypeVar("Numbers", float, np.ndarray)


@dataclass(frozen=True)
class Range:
    """The unit of a lens key, and the values for which the model is defined and accurate."""

    unit: str = ""
    low: float = -math.inf
    high: float = math.inf
    period: float = 0.0  # of an angle
    logarithmic: bool = False  # whether it is fitted in its logarithm


RANGES = {
    "thetaE": Range("arcsec", 1e-6),
    "kappa0": Range("", 1e-12),
    "slope": Range("", 1.05, 2.95),
    "q": Range("", 0.05, 1.0),
    "pa": Range("deg", period=180.0),
    "dra": Range("arcsec"),
    "ddec": Range("arcsec"),
    "rcore": Range("arcsec", 0.0),
    "shear": Range("", 0.0, 0.95),
    "shear_pa": Range("deg", period=180.0),
}
MULTIPOLES = {"m1": 1, "m3": 3, "m4": 4}
ANGLE_OF = {"q": "pa", "shear": "shear_pa"} | {name: f"{name}_pa" for name in MULTIPOLES}
_ALL = RANGES | {
    "mass": Range("Msun", 1.0, 1e16, logarithmic=True),
    "rt": Range("arcsec", 1e-6, 1e3, logarithmic=True),
    "concentration": Range("", 0.1, 1e4, logarithmic=True),
}
for _name, _order in MULTIPOLES.items():
    _ALL |= {_name: Range("arcsec"), f"{_name}_pa": Range("deg", period=360 / _order)}

MAIN_KEYS = (*RANGES, *(name + end for name in MULTIPOLES for end in ("", "_pa")))
GALAXY_KEYS = tuple(key for key in MAIN_KEYS if not key.startswith("shear"))


def split(key: str) -> tuple[str, str]:
    """The member's prefix, as "subhalos.0." or "", and the key's own name."""
    cut = key.rfind(".") + 1
    return key[:cut], key[cut:]


def range_of(key: str) -> Range:
    return _ALL[split(key)[1]]


def wrapped(key: str, difference: Numbers) -> Numbers:
    """A difference of two values, on the nearest branch if they are angles."""
    period = range_of(key).period
    return (difference + period / 2) % period - period / 2 if period else difference


def require_key(key: object, known: Iterable[str], where: str) -> None:
    if key in (known := list(known)):
        return
    error = unknown(f"{where} key", key, known)
    if str(key).startswith(("subhalos", "galaxies")):
        error = InputError(f"{error} A member must be in lens, with its starting values.")
    raise error


def checked_value(key: str, value: object, where: str = "lens") -> float:
    """The value of a known key in its documented unit, if it is in range."""
    allowed, name = range_of(key), split(key)[1]
    number = to_number(value, f"{where} key {key!r}", allowed.unit)
    if not allowed.low <= number <= allowed.high:
        span = f"from {allowed.low:g} to {allowed.high:g}"
        span = f"at least {allowed.low:g}" if math.isinf(allowed.high) else span
        hint = ""
        if name == "q" and number > 1:
            hint = " It is minor over major axis: use 1/q, and turn pa by 90."
        elif name == "shear" and number < 0:
            hint = " Use its size, and turn shear_pa by 90."
        raise InputError(
            f"{where} key {key!r} is {number:g}, out of range; it must be {span}.{hint}"
        )
    return number
