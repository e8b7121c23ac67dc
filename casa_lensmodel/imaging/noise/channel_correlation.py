"""Measure the correlation of the noise between channels, and tell it from that of the sky."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from casa_lensmodel.imaging.noise.channel_noise import LONGEST_LAG, ChannelNoise

_DETECTION = 4.0  # in sigma, for the first lag
_SIGNIFICANT = 3.0  # in sigma, for the others
FEWEST_DIFFERENCES = 16  # rows; the two halves of a sample are measured apart, and compared
_LOUD = 20.0  # times the median power, which noise does not reach; interference does
_FLAT = 0.004  # a smaller change of rho from one lag to the next changes F by under 1 per cent
_FLOOR_LAGS = 4
_USUAL_REACH = 4  # lags, for Hanning smoothing done twice; in a shorter window it does not end
# The heaviest window of ALMA's correlator, Blackman-Harris, has rho(1) = 0.82. More is sky.
_STRONGEST_CORRELATION = 0.9
_ALIKE = 0.03  # in the sum of rho; a smaller difference changes F by a few per cent at most
_ROUGHLY_ALIKE = 0.3  # relative; a sky that leaks in proportion to the speed differs sevenfold
_DISAGREEMENT = 2.5  # in sigma; a false alarm only costs half of the sample
_MOST_HALVINGS = 2
_RIGHT_WEIGHTS = 0.02  # weights within this of the sample's variance are better than the sample
# What smoothing, regridding and averaging can make of `variance * F` for weights that were once
# right. CASA keeps the weights when it regrids to channels up to twice as wide, which gives 0.5.
# It adds them up when it averages, which gives the window's effective bandwidth: up to 3.9.
_EXPLICABLE = (0.4, 4.5)


def measure_channel_noise(differences: np.ndarray, weights: np.ndarray) -> ChannelNoise:
    """Measure a window's noise from differences of visibilities, in which the sky mostly cancels.

    `differences` is [row, channel], in units of the sigma that the weights imply, and 0 where there
    is none. The rows that may hold the most sky come last. `weights` has the weights of a fair
    sample of rows, with 0 for flagged cells.
    """
    covariances = _Covariances.of(_without_interference(differences))
    noise = _noise_covariances(covariances)
    if len(noise) < 2:
        return ChannelNoise()
    correlations = noise[1:] / noise[0]
    redundancy = 1 + 2 * correlations.sum()
    if correlations[0] > _STRONGEST_CORRELATION or redundancy < _EXPLICABLE[0]:
        return ChannelNoise()
    variance = _adopted_variance(float(noise[0]), redundancy)
    return ChannelNoise(variance, correlations, _overlaps(weights, len(correlations)))


def _adopted_variance(measured: float, redundancy: float) -> float:
    """Return the variance of one channel that the likelihood is to use, in units of the weights'.

    Weights that are further off than smoothing can explain are on no scale at all. That is for
    lensnoise to mend, in all windows alike, and the warning chi2_off says so.
    """
    if measured * redundancy < _EXPLICABLE[0]:
        return 1 / redundancy
    if measured * redundancy > max(_EXPLICABLE[1], 1.1 * redundancy):
        return 1.0
    return 1.0 if abs(measured - 1) < _RIGHT_WEIGHTS else measured


def _overlaps(weights: np.ndarray, reach: int) -> np.ndarray:
    """Return `ChannelNoise.overlaps` for the lags from 0 to `reach`."""
    roots, nchannels = np.sqrt(weights, dtype=float), weights.shape[1]
    overlaps = np.zeros((reach + 1, nchannels))
    for lag in range(reach + 1):
        count = nchannels - lag
        overlaps[lag, :count] = np.einsum("rc,rc->c", roots[:, :count], roots[:, lag:])
    return overlaps


def _without_interference(differences: np.ndarray) -> np.ndarray:
    """Blank the channels, and then the rows, whose power is far above the rest."""
    for axis in (0, 1):
        counts = np.count_nonzero(differences, axis=axis, keepdims=True)
        if not counts.any():
            break
        power = (np.abs(differences) ** 2).sum(axis=axis, keepdims=True) / np.maximum(counts, 1)
        differences = np.where(power > _LOUD * np.median(power[counts > 0]), 0, differences)
    return differences[differences.any(axis=1)]


@dataclass(frozen=True)
class _Covariances:
    """For each [row, lag]: the sum of products of real parts, and the number of its terms."""

    products: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, differences: np.ndarray) -> _Covariances:
        parts = np.ascontiguousarray(differences, np.complex128).view(float)
        present = (differences != 0).astype(np.float32)
        nrows, nchannels = differences.shape
        products, counts = np.zeros((2, nrows, min(LONGEST_LAG + 1, nchannels)))
        for lag in range(products.shape[1]):
            count = nchannels - lag
            products[:, lag] = np.einsum("rc,rc->r", parts[:, : 2 * count], parts[:, 2 * lag :])
            counts[:, lag] = 2 * np.einsum("rc,rc->r", present[:, :count], present[:, lag:])
        return cls(products, counts)

    def halves(self) -> tuple[_Covariances, _Covariances]:
        middle = len(self.products) // 2
        return (
            _Covariances(self.products[:middle], self.counts[:middle]),
            _Covariances(self.products[middle:], self.counts[middle:]),
        )

    @property
    def measured_lags(self) -> np.ndarray:
        """The lags at which enough rows have a pair of channels."""
        return np.flatnonzero(np.count_nonzero(self.counts, axis=0) >= FEWEST_DIFFERENCES // 2)

    @property
    def means(self) -> np.ndarray:
        return self.products.sum(axis=0) / np.maximum(self.counts.sum(axis=0), 1)

    def estimate(self, coefficients: np.ndarray) -> tuple[float, float]:
        """Return a linear combination of the means, and its error.

        The error comes from the scatter of the rows, but is no less than that of white noise.
        """
        means, totals = self.means, np.maximum(self.counts.sum(axis=0), 1)
        scatter = np.linalg.norm((self.products - means * self.counts) @ (coefficients / totals))
        white = means[0] * np.linalg.norm(coefficients / np.sqrt(totals))
        return float(coefficients @ means), float(max(scatter, white))


@dataclass(frozen=True)
class _Excess:
    """The covariance by lag, less the floor that the sky adds to all lags, and its errors."""

    values: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(cls, covariances: _Covariances) -> _Excess | None:
        """Return None if the noise cannot be told from the sky."""
        floor = _floor(covariances)
        if floor is None:
            return None
        estimates = [covariances.estimate(unit - floor) for unit in np.eye(len(floor))]
        values, errors = np.transpose(estimates)
        unmeasured = np.setdiff1d(np.arange(len(floor)), covariances.measured_lags)
        values[unmeasured], errors[unmeasured] = 0.0, 0.0
        return cls(values, errors) if values[0] > 0 else None

    def agrees_with(self, other: _Excess, reach: int) -> bool:
        """Whether two samples have the same covariance, summed over the lags from 1 to `reach`.

        It must agree closely in units of the variance. In those of the weights, which may be
        further off on some baselines than on others, it need only agree roughly.
        """
        lags = slice(1, reach + 1)
        sums = np.array([self.values[lags].sum(), other.values[lags].sum()])
        errors = np.array([self.errors[lags].sum(), other.errors[lags].sum()])
        variances = np.array([self.values[0], other.values[0]])

        def agree(units: np.ndarray | float, tolerance: float) -> bool:
            error = np.hypot(*(errors / units))
            return bool(np.ptp(sums / units) <= max(_DISAGREEMENT * error, tolerance))

        return agree(variances, _ALIKE) and agree(1.0, _ROUGHLY_ALIKE * abs(sums.mean()))

    def significant(self) -> np.ndarray:
        """Return the values up to the last lag before the first that is lost in its error."""
        reach, threshold = 0, _DETECTION
        for lag in np.flatnonzero(self.errors)[1:]:
            if abs(self.values[lag]) < threshold * self.errors[lag]:
                break
            reach, threshold = lag, _SIGNIFICANT
        return self.values[: reach + 1]


def _floor(covariances: _Covariances) -> np.ndarray | None:
    """Return the coefficients of the means that give the sky's part of them, or None if unknown.

    The noise's covariance ends after a few channels. The sky's goes on, so it is what remains
    where the covariance stops falling.
    """
    lags, units = covariances.measured_lags[1:], np.eye(covariances.counts.shape[1])
    no_floor = np.zeros(len(units))
    if not len(lags):
        return None
    for k, lag in enumerate(lags):
        value, error = covariances.estimate(units[lag])
        if abs(value) < _SIGNIFICANT * error:
            return no_floor
        if k + 1 < len(lags):
            fall, error = covariances.estimate(units[lag] - units[lags[k + 1]])
            if abs(fall) < max(_SIGNIFICANT * error, _FLAT * covariances.means[0]):
                floor = units[lags[k + 1 :][:_FLOOR_LAGS]].mean(axis=0)
                value, error = covariances.estimate(floor)
                return floor if value > _SIGNIFICANT * error else no_floor
    return no_floor if lags[-1] <= _USUAL_REACH else None


def _noise_covariances(covariances: _Covariances) -> np.ndarray:
    """Return the noise's covariance for as many lags as it reaches, or nothing if it is unknown.

    Noise is the same in the first rows as in the last, while the sky is stronger in the last. So
    the last half is dropped for as long as the halves disagree.
    """
    for _ in range(_MOST_HALVINGS + 1):
        first, last = covariances.halves()
        whole, quiet, loud = _Excess.of(covariances), _Excess.of(first), _Excess.of(last)
        if whole and quiet and loud:
            noise = whole.significant()
            if quiet.agrees_with(loud, len(noise) - 1):
                return noise
        covariances = first
    return np.zeros(0)
