"""The keys of a lens, which name the parameters of its profiles.

A key of the main galaxy is the parameter's name, such as "thetaE". A key of another member is a
path, such as "subhalos.0.mass".
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TypeVar

import numpy as np

from casa_lensmodel.base.errors import InputError, unknown
from casa_lensmodel.base.units import to_number
from casa_lensmodel.models.mass.parameter import REDSHIFT, Parameter
from casa_lensmodel.models.mass.profiles import environment, multipole, powerlaw, shear
from casa_lensmodel.models.mass.registry import GALAXY_PROFILES, SUBHALO_PROFILES

Numbers = TypeVar("Numbers", float, np.ndarray)

# The parameters of the paper's model: the power law and the shear.
RANGES = powerlaw.parameters | shear.parameters
MULTIPOLES = multipole.ORDERS
# These have an angle, and may be of either sign.
AMPLITUDES = (*MULTIPOLES, *environment.FLEXIONS)
# A lens does not use these keys, or their angles, while they are 0.
OPTIONAL = (*AMPLITUDES, "kappa_ext", "redshift")
# The angle that goes with each size.
ANGLE_OF = {"q": "pa", "shear": "shear_pa"} | {name: f"{name}_pa" for name in AMPLITUDES}

_GALAXY_PARAMETERS = {
    name: parameter for profile in GALAXY_PROFILES for name, parameter in profile.parameters.items()
}
MAIN_KEYS = tuple(_GALAXY_PARAMETERS)
# Only the main galaxy carries the external terms, and only the others have planes of their own.
_EXTERNAL = shear.parameters | environment.parameters
GALAXY_KEYS = (*(key for key in MAIN_KEYS if key not in _EXTERNAL), "redshift")


def split(key: str) -> tuple[str, str]:
    """Return the member's prefix, such as "subhalos.0." or "", and the parameter's name."""
    name_start = key.rfind(".") + 1
    return key[:name_start], key[name_start:]


def range_of(key: str) -> Parameter:
    """Return the description of a key's parameter: its unit, range and default prior."""
    name = key.rpartition(".")[2]
    if name == "redshift":
        return REDSHIFT
    if name in _GALAXY_PARAMETERS:
        return _GALAXY_PARAMETERS[name]
    for profile in SUBHALO_PROFILES.values():
        if name in profile.parameters:
            return profile.parameters[name]
    raise KeyError(name)


def wrapped(key: str, difference: Numbers) -> Numbers:
    """Return a difference of two values of a key, on the nearest branch if they are angles."""
    period = range_of(key).period
    if not period:
        return difference
    return (difference + period / 2) % period - period / 2


def require_key(key: object, known: Iterable[str], where: str) -> None:
    """Refuse a key that is not `known`. `where` names the argument that holds it."""
    known = list(known)
    if key in known:
        return
    if key == "redshift":
        raise InputError(
            f"{where} has the key 'redshift', which only a further galaxy or a subhalo can have; "
            "give that of the main galaxy in redshifts=[lens, source]."
        )
    error = unknown(f"{where} key", key, known)
    if str(key).startswith(("subhalos", "galaxies")):
        error = InputError(f"{error} A member must be in lens, with its starting values.")
    raise error


def checked_value(key: str, value: object, where: str = "lens") -> float:
    """Return the value of a known key in its documented unit, and refuse one out of range."""
    parameter = range_of(key)
    number = to_number(value, f"{where} key {key!r}", parameter.unit)
    if parameter.low <= number <= parameter.high:
        return number
    if math.isinf(parameter.high):
        span = f"at least {parameter.low:g}"
    else:
        span = f"from {parameter.low:g} to {parameter.high:g}"
    name = split(key)[1]
    hint = ""
    if name == "q" and number > 1:
        hint = " It is minor over major axis: use 1/q, and turn pa by 90."
    elif name == "shear" and number < 0:
        hint = " Use its size, and turn shear_pa by 90."
    raise InputError(f"{where} key {key!r} is {number:g}, out of range; it must be {span}.{hint}")
