"""Elliptical Sersic profiles. A Gaussian is the one of index 1/2.

    brightness = peak * exp(-b_n * (r / radius)^(1/n))

Here r is measured along the major axis, `radius` holds half of the light, and b_n makes it so.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from casa_lensmodel.models.source.composite.component import (
    COMMON_KEYS,
    Component,
    bounded_exp,
    common_entries,
    common_values,
)
from casa_lensmodel.models.source.composite.frame import Frame
from casa_lensmodel.models.source.composite.priors import Emission, KeyConstraints, PriorTerms
from casa_lensmodel.models.source.composite.settings import PRIORS
from casa_lensmodel.numerics.compiling import compiled

SIZE_KEYS = {"gaussian": "fwhm", "sersic": "radius"}
NSHAPE = 7  # the length of a shape; see `Envelope.describe`
_SOFTENING = 0.01  # of the cusp, in half-light radii
_NEGLIGIBLE_EXPONENT = 30.0
# A Gaussian of this width, in radians, has the peak density of a flat prior on half a turn.
_ANGLE_SIGMA = math.sqrt(math.pi / 2)
COMPUTABLE_INDICES = (0.1, 20.0)
_MAX_LOG_FLATTENING = 8.0


@lru_cache(64)
def _sersic_constants(n: float) -> tuple[float, float]:
    """Return b_n, and the log of the flux of a round profile of unit peak and radius."""
    b = float(special.gammaincinv(2 * n, 0.5))
    return b, math.log(2 * math.pi * n) + math.lgamma(2 * n) - 2 * n * math.log(b)


def _free_keys(profile: str, constraints: KeyConstraints) -> list[str]:
    """Return the keys that have an entry. What is held round has no angle."""
    keys = [*COMMON_KEYS, SIZE_KEYS[profile], "q"]
    if constraints.fixed.get("q") != 1:
        keys.append("pa")
    if profile == "sersic":
        keys.append("n")
    return [key for key in keys if key not in constraints.fixed]


def _is_cartesian(constraints: KeyConstraints) -> bool:
    """Say whether q and pa are fitted as two components of -log q, which pass through round."""
    return not (constraints.names("q") or constraints.names("pa"))


@dataclass(frozen=True, eq=False)
class Envelope(Component):
    """A Sersic or Gaussian component. The entry of its size is the mean of both axes."""

    is_modulated: bool = False  # whether the source's field, if it has one, multiplies it

    @classmethod
    def at(
        cls,
        profile: str,
        values: Mapping[str, float],
        frame: Frame,
        emission: Emission,
        constraints: KeyConstraints,
    ) -> Envelope:
        """Return the component with those values. It is round, with n = 1, unless they say more."""
        values = constraints.admitted({"q": 1.0, "pa": 0.0, "n": 1.0, **values})
        size_key = SIZE_KEYS[profile]
        flattening = -math.log(values["q"])
        angle = math.radians(values["pa"])
        entries = common_entries(values, frame) | {
            size_key: math.log(values[size_key] / frame.size) - flattening / 2,
            "q": flattening,
            "pa": angle,
            "n": math.log(values["n"]),
        }
        if _is_cartesian(constraints):
            entries["q"] = flattening * math.cos(2 * angle)
            entries["pa"] = flattening * math.sin(2 * angle)
        vector = np.array([entries[key] for key in _free_keys(profile, constraints)])
        return cls(profile, vector, constraints, emission)

    @property
    def _entries_by_key(self) -> dict[str, float]:
        keys = _free_keys(self.profile, self.constraints)
        return dict(zip(keys, self.entries.tolist(), strict=True))

    def values(self, frame: Frame) -> dict[str, float]:
        entries = self._entries_by_key
        fixed = self.constraints.fixed
        flattening = entries.get("q", -math.log(fixed.get("q", 1.0)))
        angle = entries.get("pa", 0.0)
        if _is_cartesian(self.constraints):
            flattening, angle = math.hypot(flattening, angle), math.atan2(angle, flattening) / 2
        flattening = min(max(flattening, -_MAX_LOG_FLATTENING), _MAX_LOG_FLATTENING)
        size_key = SIZE_KEYS[self.profile]
        values = common_values(entries, frame)
        values[size_key] = frame.size * bounded_exp(entries.get(size_key, 0.0) + flattening / 2)
        if self.profile == "sersic":
            lowest, highest = COMPUTABLE_INDICES
            values["n"] = min(max(bounded_exp(entries.get("n", 0.0)), lowest), highest)
        values["q"] = math.exp(-flattening)
        values["pa"] = math.degrees(angle) % 180
        return values | dict(fixed)

    def half_light_radius(self, values: Mapping[str, float]) -> float:
        """Return the half-light radius along the major axis, in arcsec."""
        return values["radius"] if self.profile == "sersic" else values["fwhm"] / 2

    def describe(self, frame: Frame) -> tuple[np.ndarray, PriorTerms]:
        """Return the shape and the prior.

        The shape is (x, y, a, Qxx, Qxy, Qyy, p) in the frame, such that the log of the brightness
        in Jy/arcsec^2 is a - (d . Q d)^p at the offset d from (x, y).
        """
        values = self.values(frame)
        n = values.get("n", 0.5)
        q = values["q"]
        radius = self.half_light_radius(values)
        b, log_unit_flux = _sersic_constants(n)
        along = b ** (2 * n) * (frame.size / radius) ** 2
        across = along / q**2
        sin = math.sin(math.radians(values["pa"]))
        cos = math.cos(math.radians(values["pa"]))
        shape = [
            (values["dra"] - frame.centre[0]) / frame.size,
            (values["ddec"] - frame.centre[1]) / frame.size,
            math.log(values["flux"] / (q * radius**2)) - log_unit_flux,
            along * sin**2 + across * cos**2,
            (along - across) * sin * cos,
            along * cos**2 + across * sin**2,
            1 / (2 * n),
        ]
        return np.array(shape), self._prior(values, frame)

    def _prior(self, values: Mapping[str, float], frame: Frame) -> PriorTerms:
        constraints = self.constraints
        entries = self._entries_by_key
        size_key = SIZE_KEYS[self.profile]
        terms = PriorTerms()

        def add(key: str, value: float) -> None:
            self.add_prior(terms, key, value, frame)

        for key in COMMON_KEYS:
            add(key, values[key])
        radius = self.half_light_radius(values)
        mean_radius = radius * math.sqrt(values["q"])
        add(size_key, values[size_key] if constraints.names(size_key) else mean_radius)
        if size_key in entries:
            terms.slack.append(math.log(radius * values["q"] / self.emission.least_radius))
        if "n" in entries:
            add("n", values["n"])
            lowest, highest = PRIORS.index_range
            terms.slack += [entries["n"] - math.log(lowest), math.log(highest) - entries["n"]]

        if _is_cartesian(constraints):
            terms.add_gaussian(entries["q"], PRIORS.log_q_sigma)
            terms.add_gaussian(entries["pa"], PRIORS.log_q_sigma)
            return terms
        if "q" in entries:
            add("q", values["q"])
            terms.slack.append(entries["q"])
            if "q" not in constraints.priors:
                terms.log_peak_density += math.log(2)  # only half of the Gaussian is allowed
        if "pa" in constraints.priors:
            terms.add_user_prior("pa", values["pa"], constraints.priors["pa"], math.degrees(1))
        elif "pa" in entries:
            terms.add_gaussian(entries["pa"] - math.pi / 2, _ANGLE_SIGMA)
        return terms


@compiled
def add_brightness(
    shape: np.ndarray, rays: np.ndarray, brightness: np.ndarray, derivatives: np.ndarray
) -> None:
    """Add the brightness of a shape (see `Envelope.describe`) at the `rays` [ray, 2].

    Unless `derivatives` is empty, it is filled with those in the shape's numbers: [ray, number].
    """
    x0, y0, log_peak, qxx, qxy, qyy, power = shape
    # The cusp is softened. The ratio b_n^(2n) of Q to 1 / radius^2 need only be rough for that.
    b = max(1 / power - 1 / 3, 0.1)
    softening = _SOFTENING**2 * b ** (1 / power)
    b_per_power = -1 / power**2 if b > 0.1 else 0.0
    softening_per_power = softening * (b_per_power / b - math.log(b) / power) / power
    farthest = _NEGLIGIBLE_EXPONENT ** (1 / power)
    for i in range(len(rays)):
        x = rays[i, 0] - x0
        y = rays[i, 1] - y0
        squared = qxx * x * x + 2 * qxy * x * y + qyy * y * y + softening
        if not squared < farthest:
            continue
        log_squared = math.log(squared)
        exponent = math.exp(power * log_squared)
        value = math.exp(log_peak - exponent)
        brightness[i] += value
        if len(derivatives):
            per_squared = -value * power * exponent / squared
            derivatives[i, 0] = -2 * per_squared * (qxx * x + qxy * y)
            derivatives[i, 1] = -2 * per_squared * (qxy * x + qyy * y)
            derivatives[i, 2] = value
            derivatives[i, 3] = per_squared * x * x
            derivatives[i, 4] = per_squared * 2 * x * y
            derivatives[i, 5] = per_squared * y * y
            derivatives[i, 6] = per_squared * softening_per_power - value * exponent * log_squared
