"""Scale the value of each lens key to an entry of a vector, in which 1 is a large change.

Lengths are in Einstein radii, angles are in radians, and an axis ratio q becomes the flattening
(1 - q) / (1 + q). `theta_e` is always that of the main galaxy at the start of the fit, in arcsec.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

from casa_lensmodel.inference.parameters.settings import PARAMETERS
from casa_lensmodel.models.mass.keys import range_of, split
from casa_lensmodel.models.mass.parameter import Parameter


@dataclass(frozen=True)
class _Scaling:
    """How one key is scaled."""

    name: str
    parameter: Parameter
    change: float  # of the value, or of its logarithm, that makes 1 in the vector
    in_einstein_radii: bool = False  # whether `change` is

    def unit(self, theta_e: float) -> float:
        """Return the `change` in the key's own unit."""
        return self.change * theta_e if self.in_einstein_radii else self.change


@cache
def _scaling(key: str) -> _Scaling:
    parameter = range_of(key)
    name = split(key)[1]
    if parameter.logarithmic:
        return _Scaling(name, parameter, PARAMETERS.e_folds)
    if parameter.unit == "arcsec":
        length = PARAMETERS.subhalo_length if key.startswith("subhalos") else 1.0
        return _Scaling(name, parameter, length, in_einstein_radii=True)
    if parameter.period:
        return _Scaling(name, parameter, math.degrees(1))
    return _Scaling(name, parameter, parameter.large_change)


def to_entry(key: str, value: float, theta_e: float) -> float:
    """Return the vector's entry for a value of a key."""
    scaling = _scaling(key)
    if scaling.name == "q":
        return (1 - value) / (1 + value)
    if scaling.parameter.logarithmic:
        return math.log(value) / scaling.unit(theta_e)
    return value / scaling.unit(theta_e)


def from_entry(key: str, entry: float, theta_e: float) -> float:
    """Return the key's value for an entry, clipped to where the deflections can be computed."""
    scaling = _scaling(key)
    name = scaling.name
    if name == "q":
        flattening = _clipped(entry, -PARAMETERS.max_flattening, PARAMETERS.max_flattening)
        return (1 - flattening) / (1 + flattening)
    value = entry * scaling.unit(theta_e)
    parameter = scaling.parameter
    if parameter.logarithmic:
        return math.exp(_clipped(value, math.log(parameter.low), math.log(parameter.high)))
    if name == "thetaE":
        return max(value, PARAMETERS.min_thetaE * theta_e)
    # A shear of any size and sign has deflections.
    if parameter.low <= value <= parameter.high or name == "shear":
        return value
    if name == "slope":
        return _clipped(value, PARAMETERS.min_slope, PARAMETERS.max_slope)
    return _clipped(value, parameter.low, parameter.high)


def _clipped(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
