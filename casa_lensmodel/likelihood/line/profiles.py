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
    nwidths = 1 + math.ceil(WINDOW.widths_per_octave * math.log2(count))
    trials = list(itertools.product(np.geomspace(1, count, nwidths), WINDOW.powers))
    lags = np.abs(np.arange(1 - count, count))
    shapes = np.array([2 ** -np.minimum((2 * lags / fwhm) ** power, 100) for fwhm, power in trials])

    def at_each_centre(weights: np.ndarray, kernels: np.ndarray) -> np.ndarray:
        return signal.fftconvolve(kernels, weights[None], axes=1)[:, count - 1 : 2 * count - 1]

    sums = at_each_centre(precisions * values, shapes)
    norms = at_each_centre(precisions, shapes**2)
    of_level = 0.0
    if on_level:
        overlaps = at_each_centre(precisions, shapes)
        total, level_sum = precisions.sum(), precisions @ values
        sums -= overlaps * level_sum / total
        norms -= overlaps**2 / total
        of_level = level_sum**2 / total
    removed = of_level + sums**2 / np.where(norms > 1e-6 * precisions.max(), norms, np.inf)
    trial, centre = divmod(int(removed.argmax()), count)
    fwhm, power = trials[trial]
    return Profile(centre, fwhm, power, math.copysign(1, sums[trial, centre]), removed.max())
