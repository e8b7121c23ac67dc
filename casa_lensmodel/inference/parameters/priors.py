"""`fixed` and `priors`, and the ranges that stand in for priors that are not given."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.units import to_number
from casa_lensmodel.models.mass.keys import (
    MULTIPOLES,
    checked_value,
    range_of,
    require_key,
    split,
    wrapped,
)
from casa_lensmodel.models.mass.lens import Lens, is_extra

_FACTORS = {"mass": 100.0, "rt": 10.0, "concentration": 10.0}


@dataclass(frozen=True)
class KeyPrior:
    """Flat between `low` and `high`, or Gaussian with those at one sigma."""

    key: str
    low: float
    high: float
    gaussian: bool = False
    default: bool = False

    @property
    def _logarithmic(self) -> bool:
        return range_of(self.key).logarithmic and not self.gaussian

    def position(self, lens: Lens) -> float:
        """-1 at `low` and +1 at `high`."""
        value, low, high = lens.get(self.key), self.low, self.high
        if self._logarithmic:
            value, low, high = map(math.log, (value, low, high))
        return float(2 * wrapped(self.key, value - (low + high) / 2) / (high - low))

    def value(self, position: float) -> float:
        """The inverse."""
        share = (position + 1) / 2
        if self._logarithmic:
            return self.low * (self.high / self.low) ** share
        value = self.low + share * (self.high - self.low)
        return max(value, range_of(self.key).low)


def parse_fixed(fixed: Mapping[str, Any], start: Lens) -> dict[str, float]:
    """The values of `lensfit`'s `fixed`."""
    for key in fixed:
        require_key(key, start.keys, "fixed")
        if key.endswith("kappa0") and (twin := key.replace("kappa0", "thetaE")) in fixed:
            raise InputError(
                f"fixed has both {twin!r} and {key!r}, which set the same size; keep one."
            )
    return {key: checked_value(key, value, "fixed") for key, value in fixed.items()}


def parse_prior(key: str, given: Any, start: Lens) -> KeyPrior:
    """One entry of `lensfit`'s `priors`."""
    require_key(key, start.keys, "priors")
    name, allowed = f"the prior on {key!r}", range_of(key)
    listed = isinstance(given, Sequence | np.ndarray) and not isinstance(given, str)
    if isinstance(given, Mapping) and set(given) == {"mean", "sigma"}:
        mean = checked_value(key, given["mean"], "priors")
        if (sigma := to_number(given["sigma"], name, allowed.unit)) > 0:
            return KeyPrior(key, mean - sigma, mean + sigma, gaussian=True)
    elif listed and len(given) == 2:
        low, high = (to_number(value, name, allowed.unit) for value in given)
        if (low := max(low, allowed.low)) < (high := min(high, allowed.high)):
            return KeyPrior(key, low, high)
    raise InputError(
        f"{name} is {given!r}; give [low, high] with low below high and inside the key's range, "
        "or {'mean': m, 'sigma': s} with s above 0. To hold a key still, use fixed."
        + (" A range of angles may pass 180, as [170, 230]." if allowed.period else "")
    )


def _range_about(start: Lens, key: str) -> tuple[float, float] | None:
    (prefix, name), value, size = split(key), start.get(key), start.thetaE
    if name in _FACTORS:
        allowed = range_of(key)
        return max(value / _FACTORS[name], allowed.low), min(value * _FACTORS[name], allowed.high)
    if name in MULTIPOLES:
        reach = max(0.2 * start.get(f"{prefix}thetaE"), 1.5 * abs(value))
        return -reach, reach
    reach, factor = (size / 4, 5) if prefix else (size, 2)
    return {
        "thetaE": (value / factor, value * factor),
        "slope": (max(1.05, min(1.3, value - 0.1)), min(2.95, max(2.7, value + 0.1))),
        "q": (max(0.05, min(0.2, value / 1.5)), 1.0),
        "dra": (value - reach, value + reach),
        "ddec": (value - reach, value + reach),
        "rcore": (0.0, max(size / 2, 2 * value)),
        "shear": (0.0, min(0.95, max(0.4, value * 1.5))),
    }.get(name)


def default_ranges(start: Lens, others: Sequence[Lens]) -> dict[str, tuple[float, float]]:
    """Those of the paper's keys reach around the `others` too."""
    ranges = {}
    for key in start.keys:
        lenses = [start] if is_extra(key) else [start, *others]
        if spans := [span for lens in lenses if (span := _range_about(lens, key))]:
            ranges[key] = (min(low for low, _ in spans), max(high for _, high in spans))
    return ranges
