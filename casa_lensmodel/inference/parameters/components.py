"""Each lens key as a component of a vector, in which 1 is a large change."""

from __future__ import annotations

import math
from functools import cache

from casa_lensmodel.models.mass.keys import range_of, split

_E_FOLDS = 8.0  # of a key that is fitted in its logarithm
_HALO_REACH = 0.1  # in Einstein radii


@cache
def _form(key: str) -> tuple[str, float, bool]:
    """Its name or "log", its unit, and whether that is in Einstein radii."""
    allowed, name = range_of(key), split(key)[1]
    if allowed.logarithmic:
        return "log", _E_FOLDS, False
    if allowed.unit == "arcsec":
        return name, _HALO_REACH if key.startswith("subhalos") else 1.0, True
    return name, {"slope": 2.0, "shear": 0.5}.get(name, math.degrees(1)), False


def to_component(key: str, value: float, theta_e: float) -> float:
    name, unit, angular = _form(key)
    if name == "q":
        return (1 - value) / (1 + value)
    return (math.log(value) if name == "log" else value) / (unit * theta_e if angular else unit)


def from_component(key: str, component: float, theta_e: float) -> float:
    """The inverse, clipped to where the deflections can be computed."""
    name, unit, angular = _form(key)
    value = component * (unit * theta_e if angular else unit)
    if name == "q":
        flattening = min(max(component, -0.95), 0.95)
        return (1 - flattening) / (1 + flattening)
    if name == "log":
        allowed = range_of(key)
        return math.exp(min(max(value, math.log(allowed.low)), math.log(allowed.high)))
    if name == "slope":
        return min(max(value, 1.01), 2.99)
    if name == "thetaE":
        return max(value, 1e-4 * theta_e)
    return max(value, 0.0) if name == "rcore" else value
