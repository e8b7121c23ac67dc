"""The description of one parameter of a mass profile: its unit, its range and its default prior."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol


class Values(Protocol):
    """The values of a profile's parameters. A `Lens` and a `Subhalo` are both such."""

    def get(self, key: str, /) -> float:
        """Return the value of a parameter, in its documented unit."""


@dataclass(frozen=True)
class Start:
    """What a default prior may depend on: the start of a fit, as one parameter sees it."""

    value: float  # of the parameter itself
    main_thetaE: float  # of the main galaxy, in arcsec
    galaxy_thetaE: float  # of the parameter's own galaxy; for a subhalo, of the main one
    in_main_galaxy: bool
    source_redshift: float = 0.0  # 0 if it is not known


# Returns the low and the high end of a flat prior.
DefaultPrior = Callable[[Start], tuple[float, float]]


@dataclass(frozen=True)
class Parameter:
    """A parameter's unit, the range in which the model is defined and accurate, and its prior.

    `default_prior` applies to a free parameter for which the user gives no prior, and is limited
    to the range from `low` to `high`. An angle needs none, as it is flat over its period. The
    default priors of the profiles were chosen by judgement.
    """

    unit: str = ""
    low: float = -math.inf
    high: float = math.inf
    default_prior: DefaultPrior | None = None
    period: float = 0.0  # of an angle, in degrees
    logarithmic: bool = False  # whether it is fitted in its logarithm, with a prior flat in that
    large_change: float = 1.0  # scales the fit, unless it is in arcsec, an angle or logarithmic


def within_factor(factor: float) -> DefaultPrior:
    """Return the default prior that reaches `factor` below and above the starting value."""

    def prior(start: Start) -> tuple[float, float]:
        return start.value / factor, start.value * factor

    return prior


def _position_prior(start: Start) -> tuple[float, float]:
    reach = start.main_thetaE if start.in_main_galaxy else start.main_thetaE / 4
    return start.value - reach, start.value + reach


# The offsets of a member's centre, east and north of the lens's origin.
POSITION = {
    "dra": Parameter("arcsec", default_prior=_position_prior),
    "ddec": Parameter("arcsec", default_prior=_position_prior),
}
# A profile with a parameter "mass" needs the redshifts, to turn that into a deflection.
MASS = Parameter("Msun", 1.0, 1e16, within_factor(100.0), logarithmic=True)


def _redshift_prior(start: Start) -> tuple[float, float]:
    return min(0.05, start.value / 2), max(0.95 * start.source_redshift, start.value)


# Any member but the main galaxy may lie in a plane of its own.
REDSHIFT = Parameter("", 1e-3, 30.0, _redshift_prior, large_change=4.0)
