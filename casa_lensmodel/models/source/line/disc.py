"""A thin rotating disc, as a component of a source.

Its light is a Sersic profile whose axis ratio is the cosine of its inclination. As an `Envelope` it
is that light, averaged over the velocities of the cube. Each place emits a Gaussian line.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from casa_lensmodel.models.source.composite.component import (
    bounded_exp,
    common_entries,
    common_values,
)
from casa_lensmodel.models.source.composite.envelope import COMPUTABLE_INDICES, Envelope
from casa_lensmodel.models.source.composite.frame import Frame
from casa_lensmodel.models.source.composite.priors import Emission, KeyConstraints, PriorTerms
from casa_lensmodel.models.source.composite.settings import PRIORS
from casa_lensmodel.models.source.line.rotation import line_of_sight_velocity
from casa_lensmodel.models.source.line.settings import DISC_PRIORS
from casa_lensmodel.models.source.parametric.keys import PROFILES

_COMPUTABLE_INCLINATIONS = (1.0, 89.0)
_ANGLE_SIGMA = math.sqrt(2 * math.pi)  # radians; it has the peak density of a flat prior on a turn


@dataclass(frozen=True, eq=False)
class Disc(Envelope):
    """A disc in a cube whose channels span the velocities `band`, in km/s.

    The entry of `vmax` is that of vmax sin(inclination), which is what the data measure.
    """

    band: tuple[float, float] = (0.0, 1.0)
    first_pa: float = 0.0  # in radians; the middle of the default prior

    @classmethod
    def starting_at(
        cls,
        values: Mapping[str, float],
        frame: Frame,
        emission: Emission,
        constraints: KeyConstraints,
        band: tuple[float, float],
    ) -> Disc:
        """Return the disc with those keys. `emission` is that of all the channels as one plane."""
        values = constraints.admitted(values)
        inclination = math.radians(values["inclination"])
        entries = common_entries(values, frame) | {
            "radius": math.log(values["radius"] / frame.size),
            "n": math.log(values["n"]),
            "pa": math.radians(values["pa"]),
            "inclination": inclination,
            "vmax": math.log(values["vmax"] * math.sin(inclination)),
            "turnover": math.log(values["turnover"] / frame.size),
            "dispersion": math.log(values["dispersion"]),
            "systemic": values["systemic"] / DISC_PRIORS.velocity_unit,
        }
        vector = np.array([entries[key] for key in _free_keys(constraints)])
        of_line = replace(emission, flux=emission.flux * (band[1] - band[0]))
        return cls("disc", vector, constraints, of_line, band=band, first_pa=entries["pa"])

    @property
    def band_width(self) -> float:
        """The range of the cube's velocities, in km/s."""
        return self.band[1] - self.band[0]

    @property
    def _entries_by_key(self) -> dict[str, float]:
        return dict(zip(_free_keys(self.constraints), self.entries.tolist(), strict=True))

    def reported(self, frame: Frame) -> dict[str, float]:
        entries = dict.fromkeys(PROFILES["disc"], 0.0) | self._entries_by_key
        fixed = self.constraints.fixed
        inclination = fixed.get("inclination", math.degrees(entries["inclination"]))
        inclination = float(np.clip(inclination, *_COMPUTABLE_INCLINATIONS))
        keys = common_values(entries, frame) | {
            "radius": frame.size * bounded_exp(entries["radius"]),
            "n": float(np.clip(bounded_exp(entries["n"]), *COMPUTABLE_INDICES)),
            "pa": math.degrees(entries["pa"]) % 360,
            "inclination": inclination,
            "vmax": bounded_exp(entries["vmax"]) / math.sin(math.radians(inclination)),
            "turnover": frame.size * bounded_exp(entries["turnover"]),
            "dispersion": bounded_exp(entries["dispersion"]),
            "systemic": entries["systemic"] * DISC_PRIORS.velocity_unit,
        }
        return keys | dict(fixed)

    def values(self, frame: Frame) -> dict[str, float]:
        """Return the keys, with the `q` and the `flux` in Jy of the Sersic profile of the mean."""
        keys = self.reported(frame)
        q = math.cos(math.radians(keys["inclination"]))
        return keys | {"q": q, "flux": keys["flux"] / self.band_width}

    def half_light_radius(self, values: Mapping[str, float]) -> float:
        return values["radius"]

    def velocities(self, frame: Frame, rays: np.ndarray) -> np.ndarray:
        """Return the velocity along the line of sight at `rays` [ray, 2] in the frame, in km/s."""
        return line_of_sight_velocity(self.reported(frame), frame.in_arcsec(rays))

    def default_prior(self, key: str, theta_e: float) -> tuple[float, float]:
        if key == "inclination":
            return DISC_PRIORS.inclination
        if key == "systemic":
            return sum(self.band) / 2, self.band_width
        if key == "turnover":
            ratio, sigma = DISC_PRIORS.turnover_over_radius
            return super().default_prior("radius", theta_e)[0] + math.log(ratio), sigma
        if key in ("vmax", "dispersion"):
            median, sigma = DISC_PRIORS.vmax if key == "vmax" else DISC_PRIORS.dispersion
            return math.log(median), sigma
        return super().default_prior(key, theta_e)

    def _prior(self, values: Mapping[str, float], frame: Frame) -> PriorTerms:
        keys = self.reported(frame)
        entries = self._entries_by_key
        per_entry = {"inclination": math.degrees(1), "systemic": DISC_PRIORS.velocity_unit}
        terms = PriorTerms()
        for key in entries:
            if key != "pa":
                self.add_prior(terms, key, keys[key], frame, per_entry.get(key))
            elif key in self.constraints.priors:
                terms.add_user_prior(key, keys[key], self.constraints.priors[key], math.degrees(1))
            else:
                terms.add_gaussian(entries[key] - self.first_pa, _ANGLE_SIGMA)
        if "radius" in entries:
            terms.slack.append(math.log(keys["radius"] * values["q"] / self.emission.least_radius))
        if "n" in entries:
            lowest, highest = np.log(PRIORS.index_range)
            terms.slack += [entries["n"] - lowest, highest - entries["n"]]
        if "inclination" in entries:
            lowest, highest = np.radians(DISC_PRIORS.inclination_range)
            terms.slack += [entries["inclination"] - lowest, highest - entries["inclination"]]
        if "dispersion" in entries:
            terms.slack.append(entries["dispersion"] - math.log(DISC_PRIORS.least_dispersion))
        return terms


def _free_keys(constraints: KeyConstraints) -> list[str]:
    return [key for key in PROFILES["disc"] if key not in constraints.fixed]
