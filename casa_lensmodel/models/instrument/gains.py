"""Antenna gains: data_ab = g_a conj(g_b) model_ab, with one gain for all hands and channels.

Phases and amplitudes have Gaussian priors about no error, whose widths are measured from the data.
So a weak solution stays near 1, and data that need no calibration get none.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class GainSettings:
    """The settings of the solver for gains.

    Every value was chosen by trial or by judgement; no measurement of any single one is recorded.
    """

    # The sweeps over the antennas end at this number, or when one changes the gains by less than
    # this, as a sum of squares in units of their errors.
    max_sweeps: int = 60
    sweep_tolerance: float = 1e-3
    # The width of a prior is the most likely of this many, spaced evenly in their logarithm.
    min_width: float = 1e-4
    max_width: float = 3.0
    nwidths: int = 400
    # A width must gain this much in log likelihood. Otherwise it is taken as none, for which the
    # solver uses the tiny `zero_width`.
    min_likelihood_gain: float = 3.0
    zero_width: float = 1e-9
    # No width counts as less than this when gains are compared by their prior.
    min_compared_width: float = 1e-3
    # Priors of these widths say next to nothing. That of the phase is in radians.
    loose_phase_width: float = 3.0
    loose_amplitude_width: float = 1.0
    # No amplitude is less than this.
    min_amplitude: float = 0.1
    # This is added to the variance of each amplitude, where that weights their mean.
    amplitude_variance_floor: float = 1e-3


GAINS = GainSettings()
_WIDTHS = np.concatenate(
    [[GAINS.zero_width], np.geomspace(GAINS.min_width, GAINS.max_width, GAINS.nwidths)]
)
_TIME_ROUNDING = 1e-3  # seconds; a timestamp this near the start of an interval lies within it


@dataclass(frozen=True)
class Intervals:
    """The solution intervals, in order, as the first and the last timestamp of each."""

    firsts: np.ndarray
    lasts: np.ndarray

    @classmethod
    def split(cls, times: np.ndarray, scans: np.ndarray, seconds: float) -> Intervals:
        """Return intervals of `seconds` for rows with these timestamps and scan numbers.

        Infinite `seconds` gives one for each scan; others count from the start, across scans.
        """
        times, first_rows = np.unique(times, return_index=True)
        if math.isinf(seconds):
            labels = scans[first_rows]
        else:
            labels = (times - times[0] + _TIME_ROUNDING) // seconds
        starts = np.flatnonzero(np.r_[True, labels[1:] != labels[:-1]])
        ends = np.r_[starts[1:], len(times)] - 1
        return cls(times[starts], times[ends])

    def numbers(self, times: np.ndarray) -> np.ndarray:
        """Return the number of the interval of each timestamp."""
        return np.maximum(np.searchsorted(self.firsts, times, "right") - 1, 0)


@dataclass(frozen=True)
class Gains:
    """The complex gains and their weights, as [interval, antenna], and the widths of the priors."""

    intervals: Intervals
    values: np.ndarray
    weights: np.ndarray  # the square of each solution's signal-to-noise
    phase_width: float = 0.0  # radians
    amplitude_width: float = 0.0  # a fraction
    position_error: tuple[float, float] = (0.0, 0.0)  # arcsec; of the sky as the gains hold it

    @classmethod
    def unit(cls, intervals: Intervals, nantennas: int) -> Gains:
        """Return gains of 1, with no weight."""
        shape = (len(intervals.firsts), nantennas)
        return cls(intervals, np.ones(shape, complex), np.zeros(shape))

    def of_rows(self, times: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return g_a conj(g_b) for rows with these timestamps and these two antennas."""
        numbers = self.intervals.numbers(times)
        return self.values[numbers, first] * self.values[numbers, second].conj()

    @property
    def log_prior(self) -> float:
        """The log of the priors' density at these gains, but for a constant."""
        has_data = self.weights > 0
        phasors = self.values / np.abs(self.values)
        common_phase = np.angle((has_data * phasors).sum(axis=1, keepdims=True))
        phases = np.angle(phasors * np.exp(-1j * common_phase))[has_data]
        phases /= max(self.phase_width, GAINS.min_compared_width)
        amplitude_errors = np.abs(self.values[has_data]) - 1
        amplitude_errors /= max(self.amplitude_width, GAINS.min_compared_width)
        return -float(phases @ phases + amplitude_errors @ amplitude_errors) / 2


class BaselineSums:
    """The sums over the data d, the model m and the weights w from which gains are solved.

    The cross term w d conj(m) and the power w |m|^2 are kept as [interval, antenna, antenna]. The
    moments are the power times the fringe's radians for each arcsec east and north. They are
    summed over each antenna's baselines, as [(east, north), interval, antenna].
    """

    def __init__(self, gains: Gains) -> None:
        """Begin empty sums. The solver will start from `gains`."""
        nintervals, nantennas = gains.values.shape
        self._gains = gains
        self._cross = np.zeros((nintervals, nantennas, nantennas), complex)
        self._power = np.zeros((nintervals, nantennas, nantennas))
        self._moments = np.zeros((2, nintervals, nantennas))

    def add(
        self,
        where: tuple[np.ndarray, ...],
        cross: np.ndarray,
        power: np.ndarray,
        moments: np.ndarray,
    ) -> None:
        """Add some rows. `where` holds their intervals, first antennas and second antennas.

        `cross` and `power` are [row], and `moments` is [(east, north), row].
        """
        numbers, first, second = where
        for a, b, values, sign in ((first, second, cross, 1), (second, first, cross.conj(), -1)):
            np.add.at(self._cross, (numbers, a, b), values)
            np.add.at(self._power, (numbers, a, b), power)
            for total, moment in zip(self._moments, moments, strict=True):
                np.add.at(total, (numbers, a), sign * moment)

    def solve(self, *, amplitudes: bool, hold_position: bool) -> Gains:
        """Return the most probable gains, under priors whose widths are measured from the data.

        Without `amplitudes` only phases are solved for. With `hold_position` the gains may not
        shift the sky.
        """
        weights = self._power.sum(axis=2)
        # The data's precision matrix of the phases, as [interval, antenna, antenna].
        laplacian = np.eye(weights.shape[1]) * weights[..., None] - self._power
        phase_width, amplitude_width = self._prior_widths(weights, laplacian, amplitudes)
        values = self._most_probable(phase_width, amplitude_width)

        # The flux scale is held: the mean log amplitude is 0, as far as it is measured.
        measured = weights / (weights + amplitude_width**-2)
        values /= np.exp(measured * np.sum(measured * np.log(np.abs(values))) / np.sum(measured**2))

        # These phases mimic a shift of the sky by one arcsec east, and by one north.
        inverse_laplacian = np.linalg.pinv(laplacian, 1e-10, hermitian=True)
        shift_phases = np.einsum("tab,ktb->kta", inverse_laplacian, self._moments)
        shift_precision = np.tensordot(self._moments, shift_phases, ((1, 2), (1, 2)))
        shift_per_phase = np.tensordot(np.linalg.pinv(shift_precision), self._moments, 1)
        if hold_position:
            # The gains may not shift the sky, on their weighted average.
            shift = np.tensordot(shift_per_phase, np.angle(values), 2)
            values *= np.exp(-1j * np.tensordot(shift, shift_phases, 1))
        # A common phase has no effect, but a change of it would pass for a large step.
        common = (weights * values * self._gains.values.conj()).sum(axis=1, keepdims=True)
        values *= np.where(weights > 0, np.exp(-1j * np.angle(common)), 1.0)
        east_error, north_error = phase_width * np.sqrt((shift_per_phase**2).sum(axis=(1, 2)))
        return replace(
            self._gains,
            values=values,
            weights=weights,
            phase_width=round(phase_width, 8),
            amplitude_width=round(float(amplitude_width), 8),
            position_error=(east_error, north_error),
        )

    def _prior_widths(
        self, weights: np.ndarray, laplacian: np.ndarray, amplitudes: bool
    ) -> tuple[float, float]:
        """Return the widths for phase and amplitude, from the scatter of nearly free solutions."""
        has_data = weights > 0
        identity = np.eye(weights.shape[1])
        loose_amplitude_width = GAINS.loose_amplitude_width if amplitudes else GAINS.zero_width
        loose = self._most_probable(GAINS.loose_phase_width, loose_amplitude_width)[has_data]

        loose_variance = GAINS.loose_phase_width**2
        variances = np.einsum("taa->ta", np.linalg.inv(laplacian + identity / loose_variance))
        # A common phase is not in the solutions, so its variance is not either.
        variances -= loose_variance / np.maximum(has_data.sum(axis=1, keepdims=True), 1)
        phase_width = _intrinsic_scatter(np.angle(loose), variances[has_data])
        if not amplitudes:
            return phase_width, GAINS.zero_width

        precision = identity * weights[..., None] + self._power
        covariance = np.linalg.inv(precision + identity / loose_amplitude_width**2)
        variances = np.einsum("taa->ta", covariance)[has_data]
        mean = np.average(np.abs(loose), weights=1 / (variances + GAINS.amplitude_variance_floor))
        return phase_width, _intrinsic_scatter(np.abs(loose) - mean, variances)

    def _most_probable(self, phase_width: float, amplitude_width: float) -> np.ndarray:
        """Return the best gains [interval, antenna] under priors of these widths.

        In each sweep, every antenna in turn takes the gain that is best given the others.
        """
        values = self._gains.values.copy()
        has_data = self._power.any(axis=2)
        weights = self._power.sum(axis=2)
        phase_precision = phase_width**-2
        amplitude_precision = amplitude_width**-2
        for _ in range(GAINS.max_sweeps):
            previous = values.copy()
            for a in range(values.shape[1]):
                cross = np.einsum("tb,tb->t", self._cross[:, a], values)
                power = np.einsum("tb,tb->t", self._power[:, a], np.abs(values) ** 2)
                phasor = np.exp(1j * np.angle(np.abs(values[:, a]) * cross + phase_precision))
                in_phase = (cross / phasor).real
                amplitude = (in_phase + amplitude_precision) / (power + amplitude_precision)
                values[:, a] = np.maximum(amplitude, GAINS.min_amplitude) * phasor
            # The data say nothing of a common phase, so the prior alone sets it.
            common_phase = np.angle((has_data * values / np.abs(values)).sum(axis=1, keepdims=True))
            values = np.where(has_data, values * np.exp(-1j * common_phase), 1.0)
            if np.sum(weights * np.abs(values - previous) ** 2) < GAINS.sweep_tolerance:
                break
        return values


def _intrinsic_scatter(values: np.ndarray, variances: np.ndarray) -> float:
    """Return the most likely scatter of `values` about 0, beyond their noise `variances`."""
    variances = np.maximum(variances, 1e-10)
    costs = np.empty(len(_WIDTHS))  # -2 log likelihood
    for k, width in enumerate(_WIDTHS):
        total_variances = variances + width**2
        costs[k] = np.sum(values**2 / total_variances + np.log(total_variances))
    if costs[0] - costs.min() > 2 * GAINS.min_likelihood_gain:
        return float(_WIDTHS[costs.argmin()])
    return GAINS.zero_width
