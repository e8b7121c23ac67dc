"""What the components of a source have in common: a position, a flux, and a vector of entries.

The entries are the free keys, scaled so that 1 is a large change. Lengths are in the units of the
`Frame`, and a flux is the logarithm of flux over the frame's area. So the lensed images hardly
change when the lens changes and the entries do not.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from casa_lensmodel.models.source.composite.frame import Frame
from casa_lensmodel.models.source.composite.priors import (
    LOGARITHMIC_KEYS,
    Emission,
    KeyConstraints,
    PriorTerms,
)

AnyComponent = TypeVar("AnyComponent", bound="Component")
COMMON_KEYS = ("dra", "ddec", "flux")
_MAX_LOGARITHM = 60.0  # A trial step may be wild, but must not overflow.


def bounded_exp(logarithm: float) -> float:
    """Return exp(`logarithm`), but neither 0 nor infinity."""
    return math.exp(min(max(logarithm, -_MAX_LOGARITHM), _MAX_LOGARITHM))


def common_entries(values: Mapping[str, float], frame: Frame) -> dict[str, float]:
    """Return the entries of a position (arcsec) and a flux (Jy)."""
    east, north = frame.of(np.array([values["dra"], values["ddec"]]))
    return {"dra": east, "ddec": north, "flux": math.log(values["flux"] / frame.size**2)}


def common_values(entries: Mapping[str, float], frame: Frame) -> dict[str, float]:
    """Return the position and the flux of those entries. One that is absent counts as 0."""
    return {
        "dra": float(frame.centre[0] + frame.size * entries.get("dra", 0.0)),
        "ddec": float(frame.centre[1] + frame.size * entries.get("ddec", 0.0)),
        "flux": frame.size**2 * bounded_exp(entries.get("flux", 0.0)),
    }


@dataclass(frozen=True, eq=False)
class Component(ABC):
    """One component of a source, at one value of its `entries`."""

    profile: str
    entries: np.ndarray
    constraints: KeyConstraints
    emission: Emission

    def moved(self: AnyComponent, entries: np.ndarray) -> AnyComponent:
        """Return the same component with other entries."""
        return replace(self, entries=entries)

    @abstractmethod
    def values(self, frame: Frame) -> dict[str, float]:
        """Return the keys of the component's light."""

    def reported(self, frame: Frame) -> dict[str, float]:
        """Return the keys as users give them. Only for a disc do they differ from `values`."""
        return self.values(frame)

    def default_prior(self, key: str, theta_e: float) -> tuple[float, float]:
        """Return the mean and sigma of a key's prior, or of its logarithm's. "pa" has none."""
        return self.emission.default_prior(key, theta_e)

    def add_prior(
        self,
        terms: PriorTerms,
        key: str,
        value: float,
        frame: Frame,
        per_entry: float | None = None,
    ) -> None:
        """Add the prior of a key other than "pa", unless the key is fixed.

        `per_entry` is the change of a linear key for each unit of its entry. It defaults to the
        size of the frame, which is right for a position.
        """
        if key in self.constraints.fixed:
            return
        is_logarithmic = key in LOGARITHMIC_KEYS
        per_entry = value if is_logarithmic else per_entry or frame.size
        if key in self.constraints.priors:
            terms.add_user_prior(key, value, self.constraints.priors[key], per_entry)
            return
        mean, sigma = self.default_prior(key, frame.lens.thetaE)
        if is_logarithmic:
            terms.add_gaussian(math.log(value) - mean, sigma)
        else:
            terms.add_gaussian(value - mean, sigma, per_entry)

    @abstractmethod
    def describe(self, frame: Frame) -> tuple[np.ndarray, PriorTerms]:
        """Return the numbers from which the component is drawn, and its prior."""
