"""Read `fixed` and `priors`, and find the default priors of the keys that have none."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.units import to_number
from casa_lensmodel.inference.parameters.settings import PARAMETERS
from casa_lensmodel.models.mass.keys import checked_value, range_of, require_key, split, wrapped
from casa_lensmodel.models.mass.lens import Lens, is_extra
from casa_lensmodel.models.mass.parameter import Start


@dataclass(frozen=True)
class KeyPrior:
    """The prior of one key: flat between `low` and `high`, or Gaussian with those at one sigma.

    A flat prior of a logarithmic key, such as a mass, is flat in the logarithm.
    """

    key: str
    low: float
    high: float
    gaussian: bool = False
    default: bool = False  # whether it stands in for a prior that the user did not give

    @property
    def _logarithmic(self) -> bool:
        return range_of(self.key).logarithmic and not self.gaussian

    @property
    def extent(self) -> tuple[float, float]:
        """The ends of a flat prior, or the values beyond which a Gaussian one is negligible."""
        if not self.gaussian:
            return self.low, self.high
        reach = PARAMETERS.gaussian_reach * (self.high - self.low)
        return self.low - reach, self.high + reach

    def position(self, lens: Lens) -> float:
        """Return where the lens lies in the prior: -1 at `low`, and +1 at `high`."""
        value = lens.get(self.key)
        low, high = self.low, self.high
        if self._logarithmic:
            value, low, high = map(math.log, (value, low, high))
        return float(2 * wrapped(self.key, value - (low + high) / 2) / (high - low))

    def value(self, position: float) -> float:
        """Return the key's value at a `position`, but none below the key's range."""
        fraction = (position + 1) / 2
        if self._logarithmic:
            return self.low * (self.high / self.low) ** fraction
        value = self.low + fraction * (self.high - self.low)
        return max(value, range_of(self.key).low)


def parse_fixed(fixed: Mapping[str, Any], start: Lens) -> dict[str, float]:
    """Return the checked values of `lensfit`'s `fixed`, whose keys must be those of `start`."""
    for key in fixed:
        require_key(key, start.keys, "fixed")
        radius_key = key.replace("kappa0", "thetaE")
        if key.endswith("kappa0") and radius_key in fixed:
            raise InputError(
                f"fixed has both {radius_key!r} and {key!r}, which set the same size; keep one."
            )
    return {key: checked_value(key, value, "fixed") for key, value in fixed.items()}


def parse_prior(key: str, entry: Any, start: Lens) -> KeyPrior:
    """Return the prior for one entry of `lensfit`'s `priors`: [low, high], or a mean and sigma."""
    require_key(key, start.keys, "priors")
    name = f"the prior on {key!r}"
    parameter = range_of(key)
    is_list = isinstance(entry, Sequence | np.ndarray) and not isinstance(entry, str)
    if isinstance(entry, Mapping) and set(entry) == {"mean", "sigma"}:
        mean = checked_value(key, entry["mean"], "priors")
        sigma = to_number(entry["sigma"], name, parameter.unit)
        if sigma > 0:
            return KeyPrior(key, mean - sigma, mean + sigma, gaussian=True)
    elif is_list and len(entry) == 2:
        low, high = (to_number(value, name, parameter.unit) for value in entry)
        low, high = within_range(key, low, high)
        if low < high:
            return KeyPrior(key, low, high)
    hint = " A range of angles may pass 180, as [170, 230]." if parameter.period else ""
    raise InputError(
        f"{name} is {entry!r}; give [low, high] with low below high and inside the key's range, "
        "or {'mean': m, 'sigma': s} with s above 0. To hold a key still, use fixed." + hint
    )


def population_prior(key: str) -> KeyPrior | None:
    """Return the Gaussian prior that observed lenses give a key; only a galaxy's slope has one."""
    prefix, name = split(key)
    if name != "slope" or prefix.startswith("subhalos"):
        return None
    mean = PARAMETERS.population_slope
    scatter = PARAMETERS.population_slope_scatter
    return KeyPrior(key, mean - scatter, mean + scatter, gaussian=True, default=True)


def within_range(key: str, low: float, high: float) -> tuple[float, float]:
    """Return the part of an interval that lies within the key's range."""
    parameter = range_of(key)
    return max(low, parameter.low), min(high, parameter.high)


def default_ranges(start: Lens, others: Sequence[Lens]) -> dict[str, tuple[float, float]]:
    """Return the ends of the default prior of each key that has one, about the lens `start`.

    Those of the paper's eight keys reach around the `others` too.
    """
    ranges = {}
    for key in start.keys:
        default_prior = range_of(key).default_prior
        if default_prior is None:
            continue
        lenses = [start] if is_extra(key) else [start, *others]
        lows, highs = zip(*(default_prior(_start_of(lens, key)) for lens in lenses), strict=True)
        ranges[key] = within_range(key, min(lows), max(highs))
    return ranges


def sought_ranges(prefix: str, lenses: Sequence[Lens]) -> dict[str, tuple[float, float]]:
    """Return the default ranges of a galaxy that may lie anywhere about any of the `lenses`."""
    largest = max(lens.thetaE for lens in lenses)
    least, most = PARAMETERS.sought_thetaE
    ranges = {f"{prefix}thetaE": (least * lenses[0].thetaE, most * largest)}
    reach = PARAMETERS.sought_reach * largest
    for axis in ("dra", "ddec"):
        centres = [lens.get(axis) for lens in lenses]
        ranges[prefix + axis] = (min(centres) - reach, max(centres) + reach)
    return ranges


def _start_of(lens: Lens, key: str) -> Start:
    """Return what the default prior of a key needs to know of a starting lens."""
    prefix = split(key)[0]
    galaxy_prefix = prefix if prefix.startswith("galaxies") else ""
    return Start(
        value=lens.get(key),
        main_thetaE=lens.thetaE,
        galaxy_thetaE=lens.get(f"{galaxy_prefix}thetaE"),
        in_main_galaxy=not prefix,
        source_redshift=(lens.scales.redshifts[1] or 0.0) if lens.scales else 0.0,
    )
