"""Antenna gains: data_ab = g_a conj(g_b) model_ab, with one gain for all hands and channels.

Phases and amplitudes have Gaussian priors about no error, whose widths are measured from the data.
So a weak solution stays near 1, and data that need no calibration get none.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

_MOST_SWEEPS = 60
_WIDTHS = np.concatenate([[1e-9], np.geomspace(1e-4, 3.0, 400)])
_LOOSE = 3.0  # radians; a prior that says next to nothing
_NONE = 1e-3  # a width of 0 counts as this when gains are compared
_WEAKEST = 0.1  # amplitude
_EVIDENT = 3.0  # the gain in log likelihood without which a width is taken as none


@dataclass(frozen=True)
class Intervals:
    """Of the solutions: the first and the last timestamp of each, in order."""

    firsts: np.ndarray
    lasts: np.ndarray

    @classmethod
    def split(cls, times: np.ndarray, scans: np.ndarray, seconds: float) -> Intervals:
        """Infinite `seconds` gives one for each scan; others count from the start, across scans."""
        times, first = np.unique(times, return_index=True)
        labels = scans[first] if math.isinf(seconds) else (times - times[0] + 1e-3) // seconds
        starts = np.flatnonzero(np.r_[True, labels[1:] != labels[:-1]])
        return cls(times[starts], times[np.r_[starts[1:], len(times)] - 1])

    def numbers(self, times: np.ndarray) -> np.ndarray:
        return np.maximum(np.searchsorted(self.firsts, times, "right") - 1, 0)


@dataclass(frozen=True)
class Gains:
    """Arrays are [interval, antenna]. The widths are those of the priors, in radians and shares."""

    intervals: Intervals
    values: np.ndarray
    weights: np.ndarray  # the square of each solution's signal-to-noise
    phase_width: float = 0.0
    amplitude_width: float = 0.0
    position_error: tuple[float, float] = (0.0, 0.0)  # arcsec; of the sky as the gains hold it

    @classmethod
    def unit(cls, intervals: Intervals, nantennas: int) -> Gains:
        shape = (len(intervals.firsts), nantennas)
        return cls(intervals, np.ones(shape, complex), np.zeros(shape))

    def of_rows(self, times: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        numbers = self.intervals.numbers(times)
        return self.values[numbers, first] * self.values[numbers, second].conj()

    @property
    def log_prior(self) -> float:
        """The log of the priors' density at these gains, but for a constant."""
        live, phasors = self.weights > 0, self.values / np.abs(self.values)
        common = np.angle((live * phasors).sum(axis=1, keepdims=True))
        phases = np.angle(phasors * np.exp(-1j * common))[live] / max(self.phase_width, _NONE)
        sizes = (np.abs(self.values[live]) - 1) / max(self.amplitude_width, _NONE)
        return -float(phases @ phases + sizes @ sizes) / 2


class BaselineSums:
    """[interval, antenna, antenna], of w d conj(m), of w |m|^2, and of that times the fringe's
    radians for each arcsec east and north.
    """

    def __init__(self, gains: Gains) -> None:
        shape = (*gains.values.shape, gains.values.shape[1])
        self._gains, self._cross = gains, np.zeros(shape, complex)
        self._power, self._moments = np.zeros(shape), np.zeros((2, *gains.values.shape))

    def add(
        self, where: tuple[np.ndarray, ...], cross: np.ndarray, power: np.ndarray,
        moments: np.ndarray,
    ) -> None:  # fmt: skip
        """For rows, with their intervals and their two antennas."""
        numbers, first, second = where
        for a, b, values, sign in ((first, second, cross, 1), (second, first, cross.conj(), -1)):
            np.add.at(self._cross, (numbers, a, b), values)
            np.add.at(self._power, (numbers, a, b), power)
            for total, each in zip(self._moments, moments, strict=True):
                np.add.at(total, (numbers, a), sign * each)

    def _swept(self, start: np.ndarray, phase_width: float, amplitude_width: float) -> np.ndarray:
        """Each antenna in turn takes the gain that is best given the others."""
        values, live = start.copy(), self._power.any(axis=2)
        for _ in range(_MOST_SWEEPS):
            last = values.copy()
            for a in range(values.shape[1]):
                pull = np.einsum("tb,tb->t", self._cross[:, a], values)
                power = np.einsum("tb,tb->t", self._power[:, a], np.abs(values) ** 2)
                phasor = np.exp(1j * np.angle(np.abs(values[:, a]) * pull + phase_width**-2))
                size = ((pull / phasor).real + amplitude_width**-2) / (power + amplitude_width**-2)
                values[:, a] = np.maximum(size, _WEAKEST) * phasor
            # The data say nothing of a common phase, so the prior alone sets it.
            common = np.angle((live * values / np.abs(values)).sum(axis=1, keepdims=True))
            values = np.where(live, values * np.exp(-1j * common), 1.0)
            if np.sum(self._power.sum(axis=2) * np.abs(values - last) ** 2) < 1e-3:
                break
        return values

    def solve(self, *, amplitudes: bool, hold_position: bool) -> Gains:
        weights = self._power.sum(axis=2)
        live = weights > 0
        loose = self._swept(self._gains.values, _LOOSE, 1.0 if amplitudes else _WIDTHS[0])[live]
        unit = np.eye(weights.shape[1])
        laplacian, both = (unit * weights[..., None] + sign * self._power for sign in (-1, 1))
        # A common phase is not in the solutions, so its variance is not either.
        variances = np.einsum("taa->ta", np.linalg.inv(laplacian + unit / _LOOSE**2))
        variances -= _LOOSE**2 / np.maximum(live.sum(axis=1, keepdims=True), 1)
        phase_width, amplitude_width = _width(np.angle(loose), variances[live]), _WIDTHS[0]
        if amplitudes:
            variances = np.einsum("taa->ta", np.linalg.inv(both + unit))[live]
            sizes = np.abs(loose) - np.average(np.abs(loose), weights=1 / (variances + 1e-3))
            amplitude_width = _width(sizes, variances)
        values = self._swept(self._gains.values, phase_width, amplitude_width)
        # The flux scale is held: the mean log amplitude is 0, as far as it is measured.
        trust = weights / (weights + amplitude_width**-2)
        values /= np.exp(trust * np.sum(trust * np.log(np.abs(values))) / np.sum(trust**2))
        # So is the position: the gains may not shift the sky, on their weighted average.
        shifts = np.einsum("tab,ktb->kta", np.linalg.pinv(laplacian, 1e-10, True), self._moments)
        to_shift = np.linalg.pinv(np.tensordot(self._moments, shifts, ((1, 2), (1, 2))))
        response = np.tensordot(to_shift, self._moments, 1)
        if hold_position:
            shift = np.tensordot(response, np.angle(values), 2)
            values *= np.exp(-1j * np.tensordot(shift, shifts, 1))
        else:
            # A common phase has no effect, but a change of it would pass for a large step.
            common = (weights * values * self._gains.values.conj()).sum(axis=1, keepdims=True)
            values *= np.where(live, np.exp(-1j * np.angle(common)), 1.0)
        east, north = phase_width * np.sqrt((response**2).sum(axis=(1, 2)))
        return replace(
            self._gains, values=values, weights=weights, phase_width=round(phase_width, 8),
            amplitude_width=round(float(amplitude_width), 8), position_error=(east, north),
        )  # fmt: skip


def _width(values: np.ndarray, variances: np.ndarray) -> float:
    """The most likely scatter of `values` beyond their noise."""
    variances = np.maximum(variances, 1e-10)
    costs = np.array(
        [np.sum(values**2 / (total := variances + w**2) + np.log(total)) for w in _WIDTHS]
    )
    return float(_WIDTHS[costs.argmin() if costs[0] - costs.min() > 2 * _EVIDENT else 0])
