"""Medians and profiles of the noise, gathered piece by piece."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

_STEP = 1e-3  # the width of a bin of the histogram, in the natural logarithm
_MAX_STEPS = 45_000  # The histogram has this many bins to either side of 1.


class Median:
    """The median of any number of positive values, to a part in a thousand, from a histogram."""

    def __init__(self) -> None:
        self._counts: defaultdict[int, int] = defaultdict(int)

    def add(self, values: np.ndarray, repeats: np.ndarray | None = None) -> None:
        """Count `values`, each `repeats` times. Any that is not finite and positive is left out."""
        usable = np.isfinite(values) & (values > 0)
        if usable.any():
            steps = (
                np.rint(np.log(values[usable]) / _STEP)
                .astype(np.int64)
                .clip(-_MAX_STEPS, _MAX_STEPS)
            )
            lowest = int(steps.min())
            counts = np.bincount(steps - lowest, None if repeats is None else repeats[usable])
            for index in np.flatnonzero(counts).tolist():
                self._counts[index + lowest] += int(counts[index])

    def merge(self, other: Median) -> None:
        """Count all the values of `other` too."""
        for step, count in other._counts.items():
            self._counts[step] += count

    @property
    def value(self) -> float:
        """The median, or NaN if no value has been counted."""
        if not self._counts:
            return math.nan
        steps, counts = np.array(sorted(self._counts.items())).T
        return math.exp(_STEP * steps[np.searchsorted(np.cumsum(counts), counts.sum() / 2)])


@dataclass
class NoiseProfiles:
    """The geometric mean of sigma on each antenna's baselines, against time and frequency.

    Its arrays start with the axes [2, antenna]: sums of log sigma, and their counts.
    """

    nantennas: int
    # This maps each time to [2, antenna].
    by_time: dict[float, np.ndarray] = field(default_factory=dict)
    # This maps each spectral window to its frequencies and [2, antenna, channel].
    by_window: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    # Each time bin has rows of a baseline's two antennas and its mean log sigma.
    _baseline_logs: list[np.ndarray] = field(default_factory=list)

    def add(
        self,
        sigmas: np.ndarray,
        antennas: np.ndarray,
        time: float,
        window: int,
        frequencies: np.ndarray,
    ) -> None:
        """Add the sigmas of one time bin of one spectral window.

        `sigmas` is [baseline, channel, correlation], and NaN where unknown. `antennas` is
        [baseline, 2].
        """
        known = np.isfinite(sigmas)
        sums = np.array([np.log(np.where(known, sigmas, 1.0)).sum(axis=2), known.sum(axis=2)])
        spectra = np.zeros((2, self.nantennas, len(frequencies)))
        for end in antennas.T:
            np.add.at(spectra.swapaxes(0, 1), end, sums.swapaxes(0, 1))
        self.by_time[time] = self.by_time.get(time, 0.0) + spectra.sum(axis=2)
        if window in self.by_window:
            _, earlier_spectra = self.by_window[window]
            spectra = earlier_spectra + spectra
        self.by_window[window] = (frequencies, spectra)
        logs, counts = sums.sum(axis=2)
        measured = counts > 0
        self._baseline_logs.append(
            np.column_stack([antennas[measured], logs[measured] / counts[measured]]).astype(
                np.float32
            )
        )

    def by_antenna(self) -> dict[int, float]:
        """Return for each antenna the median sigma over its baselines and time bins."""
        table = np.concatenate(self._baseline_logs)
        ends = table[:, :2].astype(int)
        return {
            antenna: math.exp(np.median(table[(ends == antenna).any(axis=1), 2]))
            for antenna in np.unique(ends).tolist()
        }
