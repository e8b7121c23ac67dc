"""The maps of a scan, which hold to first order in a subhalo's deflection."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from casa_lensmodel.inference.substructure.family import MASSES, SubhaloFamily
from casa_lensmodel.inference.substructure.settings import CANDIDATES
from casa_lensmodel.models.mass.lens import Subhalo


@dataclass(frozen=True)
class ScanMaps:
    """The signal-to-noise ratios of the templates, as [mass, masked pixel]."""

    measured: np.ndarray  # in the data: t.r / sqrt(t.Wt)
    expected: np.ndarray  # on average, if the subhalo were there: sqrt(t.Wt)

    @property
    def gain(self) -> np.ndarray:
        """The gain in log evidence at each masked pixel, for the best template and amount."""
        return np.maximum(self.measured.max(axis=0), 0.0) ** 2 / 2

    def sensitivity(self, threshold: float) -> np.ndarray:
        """Return the least mass at each masked pixel that would on average gain `threshold`.

        It is in solar masses, and is NaN where none of `MASSES` would. The signal is taken to be a
        power of the mass between two of `MASSES`, and proportional to it below the lightest.
        """
        log_excess = np.log(np.maximum.accumulate(self.expected) / math.sqrt(2 * threshold))
        lightest = (log_excess > 0).argmax(axis=0)  # the first mass that passes the threshold
        pixels = np.arange(log_excess.shape[1])
        above = log_excess[lightest, pixels]
        below = log_excess[np.maximum(lightest - 1, 0), pixels]
        slopes = np.where(lightest > 0, (above - below) / math.log(MASSES[1] / MASSES[0]), 1.0)
        masses = np.take(MASSES, lightest) * np.exp(-np.abs(above) / slopes)
        return np.where(above > 0, masses, np.nan)

    def halo_at(self, pixel: int, place: np.ndarray, family: SubhaloFamily) -> Subhalo:
        """Return the subhalo that gains most at a masked pixel, which lies at `place`."""
        template = self.measured[:, pixel].argmax()
        halo = family.halo(MASSES[template], *place.tolist())
        mass = halo.mass * self.measured[template, pixel] / self.expected[template, pixel]
        return replace(halo, mass=min(max(float(mass), CANDIDATES.lightest), CANDIDATES.heaviest))

    def peaks(self, pixels: np.ndarray, separation: float) -> list[int]:
        """Return the numbers of the masked `pixels` at the highest separate peaks, best first."""
        gain = self.gain  # this is set to -1 around each peak that is taken
        peaks: list[int] = []
        while len(peaks) < CANDIDATES.most_listed and gain.max() >= 0:
            peaks.append(int(gain.argmax()))
            gain[np.linalg.norm(pixels - pixels[peaks[-1]], axis=1) < separation] = -1
        return peaks


def highest_gain(signal_to_noise: np.ndarray) -> float:
    """Return the most that any template gains anywhere, from their signal-to-noise ratios."""
    return max(float(signal_to_noise.max()), 0.0) ** 2 / 2
