"""The priors of the keys of a source's components."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from casa_lensmodel.models.source.composite.settings import PRIORS
from casa_lensmodel.models.source.line.settings import DISC_PRIORS

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# The default prior of these keys is a Gaussian in their logarithm.
LOGARITHMIC_KEYS = ("flux", "radius", "fwhm", "n", "q", "vmax", "turnover", "dispersion")
_RANGES = {
    "n": PRIORS.index_range,
    "inclination": DISC_PRIORS.inclination_range,
    "dispersion": (DISC_PRIORS.least_dispersion, math.inf),
}


@dataclass(frozen=True)
class Emission:
    """What is known of the lensed images before any fit. It sets the scale of the priors."""

    middle: np.ndarray  # (dra, ddec), in arcsec
    radius: float  # of the circle about `middle` that holds them, in arcsec
    flux: float  # in Jy
    cell: float  # of the grid, in arcsec

    @property
    def least_radius(self) -> float:
        """The half-light minor axis of the narrowest envelope that can be fitted, in arcsec."""
        return PRIORS.least_radius_cells * self.cell

    def default_prior(self, key: str, theta_e: float) -> tuple[float, float]:
        """Return the mean and sigma of a key's prior, or of its logarithm's. "pa" has none.

        `theta_e` is the Einstein radius in arcsec, or 0 if there is no lens.
        """
        if key in ("dra", "ddec"):
            sigma = self.radius
            if theta_e > 0:
                # If only one image is seen, the source lies about an Einstein radius from it.
                sigma = max(PRIORS.lensed_position_sigma * self.radius, theta_e - self.radius)
            return float(self.middle[("dra", "ddec").index(key)]), sigma
        if key == "flux":
            magnification = PRIORS.usual_magnification if theta_e > 0 else 1.0
            return math.log(self.flux / magnification), PRIORS.log_flux_sigma
        if key in ("radius", "fwhm"):
            return math.log(PRIORS.usual_radius * self.radius), PRIORS.log_radius_sigma
        if key == "n":
            return 0.0, PRIORS.log_index_sigma
        return 0.0, PRIORS.log_q_sigma


@dataclass(frozen=True)
class UserPrior:
    """A user's prior: flat between `low` and `high`, or Gaussian with those at one sigma."""

    low: float
    high: float
    gaussian: bool = False
    period: float = 180.0  # in degrees, if the key is "pa"

    def position(self, key: str, value: float) -> float:
        """Return where a value lies in the prior: -1 at `low`, and +1 at `high`."""
        offset = value - (self.low + self.high) / 2
        if key == "pa":
            offset = (offset + self.period / 2) % self.period - self.period / 2
        return 2 * offset / (self.high - self.low)

    def allows_any(self, key: str) -> bool:
        """Say whether it reaches any value that the key can have."""
        if key == "q" and self.low >= 1:
            return False
        if key in _RANGES:
            lowest, highest = _RANGES[key]
            return self.low < highest and self.high > lowest
        return key not in LOGARITHMIC_KEYS or self.high > 0

    def admitted(self, key: str, value: float) -> float:
        """Return the value if it lies between `low` and `high`, or else their middle."""
        if abs(self.position(key, value)) <= 1:
            return value
        low = max(self.low, 0.0) if key in LOGARITHMIC_KEYS else self.low
        high = min(self.high, 1.0) if key == "q" else self.high
        return (low + high) / 2

    @property
    def log_peak_density(self) -> float:
        """The log of the highest probability for each unit of the key."""
        if self.gaussian:
            return -math.log((self.high - self.low) / 2) - LOG_ROOT_TWO_PI
        return -math.log(self.high - self.low)


@dataclass(frozen=True)
class KeyConstraints:
    """What the user says of one component's keys."""

    fixed: Mapping[str, float] = field(default_factory=dict)
    priors: Mapping[str, UserPrior] = field(default_factory=dict)

    def names(self, key: str) -> bool:
        """Say whether the key is fixed, or has a prior."""
        return key in self.fixed or key in self.priors

    def shifted(self, shifts: Mapping[str, float]) -> KeyConstraints:
        """Return the same constraints, with `shifts` added to the keys that it names."""
        fixed = {key: value + shifts.get(key, 0.0) for key, value in self.fixed.items()}
        priors = {}
        for key, prior in self.priors.items():
            shift = shifts.get(key, 0.0)
            priors[key] = replace(prior, low=prior.low + shift, high=prior.high + shift)
        return KeyConstraints(fixed, priors)

    def admitted(self, values: Mapping[str, float]) -> dict[str, float]:
        """Return starting values that obey the constraints."""
        inside = {key: prior.admitted(key, values[key]) for key, prior in self.priors.items()}
        return {**values, **inside, **self.fixed}


@dataclass
class PriorTerms:
    """A prior as terms of a least-squares problem, gathered one at a time.

    Its density is exp(`log_peak_density` - |`residuals`|^2 / 2) wherever all the `slack` is
    positive, for each unit of volume of the entries that are fitted.
    """

    residuals: list[float] = field(default_factory=list)
    slack: list[float] = field(default_factory=list)
    log_peak_density: float = 0.0
    # Where the model lies in each of the user's flat priors, from -1 to 1. They add nothing to the
    # cost, but limit the volume of the posterior.
    flat_positions: list[float] = field(default_factory=list)

    def add_gaussian(self, offset: float, sigma: float, per_entry: float = 1.0) -> None:
        """Add a Gaussian in a quantity that changes by `per_entry` for each unit of its entry."""
        self.residuals.append(offset / sigma)
        self.log_peak_density += math.log(per_entry / sigma) - LOG_ROOT_TWO_PI

    def add_user_prior(self, key: str, value: float, prior: UserPrior, per_entry: float) -> None:
        """Add a user's prior on a key that changes by `per_entry` for each unit of its entry."""
        position = prior.position(key, value)
        if prior.gaussian:
            self.residuals.append(position)
        else:
            self.slack += [1 - position, 1 + position]
            self.flat_positions.append(position)
        self.log_peak_density += math.log(per_entry) + prior.log_peak_density
