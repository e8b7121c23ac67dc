"""Rough fits of a line's profile, which say where it lies and whether it stands on a continuum."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import signal

from casa_lensmodel.likelihood.line.settings import WINDOW


@dataclass(frozen=True)
class Profile:
    """The line 2^-|2 (channel - centre) / fwhm|^power, which is a Gaussian for the power 2."""

    centre: int
    fwhm: float  # in channels
    power: float
    sign: float  # 1 for emission, and -1 for absorption
    removed: float  # the chi2 that it removes, together with any level

    def channels(self, count: int) -> slice:
        """Return those of `count` channels in which it is not negligible."""
        reach = math.floor(self.fwhm / 2 * (-math.log2(WINDOW.faintest_share)) ** (1 / self.power))
        return slice(max(self.centre - reach, 0), min(self.centre + reach + 1, count))


def best_profile(values: np.ndarray, precisions: np.ndarray, *, on_level: bool) -> Profile:
    """Return the profile that fits a spectrum best, above zero or `on_level` with a free level."""
    count = len(values)
    total, level_sum = precisions.sum(), precisions @ values
    lags = np.abs(np.arange(1 - count, count))
    nwidths = 1 + math.ceil(WINDOW.widths_per_octave * math.log2(count))
    best = Profile(0, 1.0, 2.0, 1.0, 0.0)
    for fwhm, power in itertools.product(np.geomspace(1, count, nwidths), WINDOW.powers):
        shape = 2 ** -np.minimum((2 * lags / fwhm) ** power, 100)
        sums, overlaps, norms = (
            signal.fftconvolve(weights, kernel, "same")
            for weights, kernel in (
                (precisions * values, shape),
                (precisions, shape),
                (precisions, shape**2),
            )
        )
        of_level = 0.0
        if on_level:
            sums, norms = sums - overlaps * level_sum / total, norms - overlaps**2 / total
            of_level = level_sum**2 / total
        removed = of_level + sums**2 / np.where(norms > 1e-6 * precisions.max(), norms, np.inf)
        centre = int(removed.argmax())
        if removed[centre] > best.removed:
            best = Profile(centre, fwhm, power, math.copysign(1, sums[centre]), removed[centre])
    return best
