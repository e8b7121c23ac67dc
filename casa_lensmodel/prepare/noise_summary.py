"""Medians and profiles of the noise, gathered piece by piece."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

_STEP = 1e-3  # of a histogram, in the natural log
_REACH = 45_000  # steps to either side of 1


class Median:
    """Of any number of positive values, to a part in a thousand."""

    def __init__(self) -> None:
        self._counts: defaultdict[int, int] = defaultdict(int)

    def add(self, values: np.ndarray, repeats: np.ndarray | None = None) -> None:
        """Those that are not finite and positive are left out."""
        good = np.isfinite(values) & (values > 0)
        if good.any():
            steps = np.rint(np.log(values[good]) / _STEP).astype(np.int64).clip(-_REACH, _REACH)
            lowest = int(steps.min())
            counts = np.bincount(steps - lowest, None if repeats is None else repeats[good])
            for place in np.flatnonzero(counts).tolist():
                self._counts[place + lowest] += int(counts[place])

    def merge(self, other: Median) -> None:
        for step, count in other._counts.items():
            self._counts[step] += count

    @property
    def value(self) -> float:
        """NaN if there are none."""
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
    by_time: dict[float, np.ndarray] = field(default_factory=dict)
    by_window: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    _typical: list[np.ndarray] = field(default_factory=list)

    def add(
        self,
        sigmas: np.ndarray,
        antennas: np.ndarray,
        time: float,
        window: int,
        frequencies: np.ndarray,
    ) -> None:
        """`sigmas` is [baseline, channel, correlation], NaN where unknown; `antennas` is [baseline,
        2].
        """
        known = np.isfinite(sigmas)
        sums = np.array([np.log(np.where(known, sigmas, 1.0)).sum(axis=2), known.sum(axis=2)])
        spectra = np.zeros((2, self.nantennas, len(frequencies)))
        for end in antennas.T:
            np.add.at(spectra.swapaxes(0, 1), end, sums.swapaxes(0, 1))
        self.by_time[time] = self.by_time.get(time, 0.0) + spectra.sum(axis=2)
        self.by_window[window] = (frequencies, self.by_window.get(window, (None, 0.0))[1] + spectra)
        logs, counts = sums.sum(axis=2)
        seen = counts > 0
        self._typical.append(
            np.column_stack([antennas[seen], logs[seen] / counts[seen]]).astype(np.float32)
        )

    def by_antenna(self) -> dict[int, float]:
        """The median over each antenna's baselines and bins."""
        table = np.concatenate(self._typical)
        ends = table[:, :2].astype(int)
        return {
            antenna: math.exp(np.median(table[(ends == antenna).any(axis=1), 2]))
            for antenna in np.unique(ends).tolist()
        }
