"""The noise, from differences of visibilities adjacent in time (Powell et al. 2021, section 4.2).

A variance here is that of one real part, times the exposure, so that integrations of different
lengths can share it; its unit is Jy^2 s. Arrays run over [baseline, channel, correlation], and one
element of that is a cell. Where a cell has too few differences in a time bin, it is pooled with the
channels around it, and then with the bins around it.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from casa_lensmodel.imaging.cells import usable_weights
from casa_lensmodel.imaging.settings import NOISE
from casa_lensmodel.numerics.compiling import compiled

# What a cell's estimate of the variance pools; see `Pool.variances`.
_POOLS_NOTHING = 0
_POOLS_CHANNELS = 1
_POOLS_CHANNELS_AND_TIME = 2
_POOLS_TOO_FEW = 3


@dataclass(frozen=True)
class DifferenceSums:
    """The sums over the differences of one spectral window in one time bin."""

    sums: np.ndarray  # by cell: the sum of the estimates of the variance, one from each difference
    counts: np.ndarray  # by cell: the number of differences
    shared: np.ndarray  # by baseline: the fraction of differences that share a sample with the last
    exposure: np.ndarray  # by baseline: the mean, in seconds

    def freedom(self, counts: np.ndarray) -> np.ndarray:
        """Return the degrees of freedom of a mean of `counts` differences, by cell.

        Each has two, less what it loses by sharing a sample with its neighbours.
        """
        return 4 * counts / (2 + self.shared[:, None, None])


@compiled
def screen(
    data: np.ndarray,
    flags: np.ndarray,
    weights: np.ndarray,
    exposure: np.ndarray,
    baselines: np.ndarray,
    counts: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Make the data NaN where they are flagged or have no weight; arrays are [row, cell].

    The usable cells of each row add to `counts`, and their weights over the row's exposure to
    `sums`. Both are [baseline, cell]. `baselines` has each row's baseline, or -1 to skip this.
    """
    w = np.empty(flags.shape[1], np.float32)
    for row in range(len(data)):
        usable_weights(weights[row], flags[row], w)
        cells = data[row]
        for k in range(len(w)):
            if w[k] == 0:
                cells[k] = math.nan
        if baselines[row] >= 0:
            baseline_counts = counts[baselines[row]]
            baseline_sums = sums[baselines[row]]
            per_second = 1 / exposure[row]
            for k in range(len(w)):
                baseline_counts[k] += 1 if w[k] > 0 else 0
                baseline_sums[k] += per_second * w[k]


@compiled
def _subtract(now: np.ndarray, before: np.ndarray, changes: np.ndarray) -> None:
    """Set changes = now - before, in double precision."""
    for k in range(len(changes)):
        changes[k] = np.float64(now[k]) - np.float64(before[k])


@compiled
def add_differences(
    data: np.ndarray,
    exposure: np.ndarray,
    pairs: np.ndarray,
    hands: np.ndarray,
    step: int,
    sums: np.ndarray,
    counts: np.ndarray,
    leaks: np.ndarray,
) -> None:
    """Add the differences between successive rows to `sums` and `counts`, both [baseline, cell].

    `data` is from `screen`, as pairs of real numbers, with `step` cells to a channel. Each row of
    `pairs` is a baseline, a row of `data`, the row before it, and the one before that or -1.

    `leaks` ([baseline, 2]) adds up a measure of the fraction of the variance that is signal, and
    its weight. Signal is common to the two parallel `hands`. With one hand, only signal that turns
    slowly can be told from noise: it differs more over two steps than over one.
    """
    changes = np.empty(data.shape[1])
    earlier_changes = np.empty(data.shape[1])
    for baseline, row, previous_row, earlier_row in pairs:
        scale = 0.5 / (1 / exposure[row] + 1 / exposure[previous_row])
        baseline_sums = sums[baseline]
        baseline_counts = counts[baseline]
        _subtract(data[row], data[previous_row], changes)
        for k in range(len(baseline_sums)):
            square = changes[2 * k] ** 2 + changes[2 * k + 1] ** 2
            usable = (square > 0) & (square < math.inf)
            baseline_sums[k] += scale * square if usable else 0.0
            baseline_counts[k] += 1 if usable else 0

        # Signal correlates two differences, `first` and `second`. For pure noise, `noise_ratio` is
        # the power of their sum over that of their difference. `slope` is how much their contrast
        # grows with the fraction of the variance that is signal.
        if len(hands) > 1:
            second = changes[2 * hands[-1] :]
            slope = 2 / 3
            noise_ratio = 1.0
        elif len(hands) == 1 and earlier_row >= 0:
            _subtract(data[previous_row], data[earlier_row], earlier_changes)
            second = earlier_changes[2 * hands[0] :]
            slope = 4 / 3
            noise_ratio = 1 / 3
        else:
            continue
        first = changes[2 * hands[0] :]
        total_contrast = 0.0
        count = 0
        for channel in range(len(baseline_sums) // step):
            i = np.uint64(2 * step * channel)  # the real part
            j = np.uint64(2 * step * channel + 1)  # the imaginary part
            # Pure noise gives these two the same distribution.
            together = (first[i] + second[i]) ** 2 + (first[j] + second[j]) ** 2
            apart = ((first[i] - second[i]) ** 2 + (first[j] - second[j]) ** 2) * noise_ratio
            contrast = (together - apart) / (together + apart)
            if not math.isnan(contrast):
                total_contrast += contrast
                count += 1
        leaks[baseline, 0] += total_contrast / slope
        leaks[baseline, 1] += count


def median_of(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """Return the median along `axis`, ignoring NaN, and NaN where there is nothing else.

    It is much quicker than `np.nanmedian`.
    """
    axes = np.atleast_1d(axis).tolist()
    values = np.moveaxis(values, axes, range(-len(axes), 0))
    ordered = np.sort(values.reshape(*values.shape[: -len(axes)], -1))  # NaN sorts last
    count = np.count_nonzero(~np.isnan(ordered), axis=-1, keepdims=True)
    middle = np.concatenate([(count - 1) // 2, count // 2], axis=-1)
    return np.take_along_axis(ordered, middle, axis=-1).mean(axis=-1)


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Return the ratio, and NaN where the denominator is not positive."""
    ratio = np.full(np.broadcast(numerator, denominator).shape, np.nan)
    return np.divide(numerator, denominator, out=ratio, where=denominator > 0)


def _running_sums(values: np.ndarray, positions: np.ndarray, axis: int) -> Iterator[np.ndarray]:
    """Yield sums over ever wider windows about each of the sorted `positions` along `axis`.

    The last windows hold all the positions.
    """
    totals = np.cumsum(np.insert(values, 0, 0, axis=axis), axis=axis, dtype=float)
    half_width = 1
    while True:
        low, high = np.searchsorted(positions, [positions - half_width, positions + half_width + 1])
        yield totals.take(high, axis) - totals.take(low, axis)
        if half_width >= positions[-1] - positions[0]:
            return
        half_width *= 2


def _widened(
    sums: np.ndarray, counts: np.ndarray, positions: np.ndarray, axis: int, enough: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each sum and count over the narrowest window that holds `enough` differences."""
    windows = zip(
        _running_sums(sums, positions, axis), _running_sums(counts, positions, axis), strict=True
    )
    for wider_sums, wider_counts in windows:
        too_few = counts < enough
        if not too_few.any():
            break
        sums = np.where(too_few, wider_sums, sums)
        counts = np.where(too_few, wider_counts, counts)
    return sums, counts


def _without_outliers(differences: DifferenceSums) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return which cells are far noisier than their band, and the sums and counts of the rest."""
    variances = unpooled_variances(differences)
    is_outlier = variances > NOISE.outlier_ratio * median_of(variances, 1)[:, None]
    is_outlier &= differences.counts >= NOISE.min_differences
    sums = np.where(is_outlier, 0, differences.sums)
    counts = np.where(is_outlier, 0, differences.counts)
    return is_outlier, sums, counts


def bandpass(time_bins: Iterable[DifferenceSums], enough: int) -> np.ndarray:
    """Return the relative variance by [channel, correlation], from all baselines and bins together.

    It is 1 where those hold too few differences to tell. One estimate needs `enough` of them.
    """
    total = np.zeros(())
    count = np.zeros(())
    for differences in time_bins:
        _, sums, counts = _without_outliers(differences)
        band_mean = _ratio(sums.sum(axis=1), counts.sum(axis=1))[:, None]
        total = total + np.nansum(sums / band_mean, axis=0)
        count = count + counts.sum(axis=0)
    return np.where(count >= NOISE.bandpass_count_factor * enough, _ratio(total, count), 1.0)


class Pool:
    """The differences of one time bin, in a form in which channels can be added together.

    The `profile` from `bandpass` is divided out. One estimate needs `enough` differences.
    """

    def __init__(self, differences: DifferenceSums, profile: np.ndarray, enough: int) -> None:
        self._differences = differences
        self._profile = profile
        self._enough = enough
        self._is_outlier, sums, self._counts = _without_outliers(differences)
        self._sums = sums / profile

    @property
    def totals(self) -> np.ndarray:
        """The sums and the counts over all channels, as [2, baseline, correlation]."""
        return np.array([self._sums.sum(axis=1), self._counts.sum(axis=1)])

    def variances(self, over_time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell's variance, and a code for what was pooled to estimate it.

        The inverses of the variances are unbiased; they are NaN where none is known. The code is 0
        for nothing, 1 for channels, 2 for channels and time, and 3 if all that was still too few.
        `over_time` holds this bin's `totals` after `pool_over_time`.
        """
        differences = self._differences
        enough = self._enough
        channels = np.arange(self._sums.shape[1])
        sums, counts = _widened(self._sums, self._counts, channels, 1, enough)
        pooled = np.where(differences.counts < enough, _POOLS_CHANNELS, _POOLS_NOTHING)

        needs_time = counts < enough
        sums = np.where(needs_time, over_time[0][:, None], sums) * self._profile
        counts = np.where(needs_time, over_time[1][:, None], counts)
        pooled[needs_time] = _POOLS_CHANNELS_AND_TIME
        pooled[counts < enough] = _POOLS_TOO_FEW

        sums = np.where(self._is_outlier, differences.sums, sums)
        counts = np.where(self._is_outlier, differences.counts, counts)
        pooled[self._is_outlier] = _POOLS_NOTHING

        # The inverse of a variance with n degrees of freedom is too high by n / (n - 2) on average.
        freedom = differences.freedom(counts)
        denominator = np.where(counts >= NOISE.min_differences, counts * (freedom - 2), 0.0)
        return _ratio(sums * freedom, denominator), pooled


def pool_over_time(totals: np.ndarray, bins: np.ndarray, enough: int) -> np.ndarray:
    """Return `totals`, with each time bin widened to its neighbours until it holds `enough`.

    `totals` stacks `Pool.totals` as [bin, 2, baseline, correlation]; `bins` has their numbers.
    """
    return np.stack(_widened(totals[:, 0], totals[:, 1], bins, 0, enough), axis=1)


def unpooled_variances(differences: DifferenceSums) -> np.ndarray:
    """Return the paper's estimate, with nothing pooled; it is NaN where there is no difference."""
    return _ratio(differences.sums, differences.counts)


def typical_sigmas(differences: DifferenceSums) -> np.ndarray:
    """Return each cell's unpooled sigma in Jy, for the mean exposure; its logarithm is unbiased."""
    half_freedom = differences.freedom(np.maximum(differences.counts, 1)) / 2
    variances = (
        unpooled_variances(differences) * half_freedom * np.exp(-special.digamma(half_freedom))
    )
    return np.sqrt(variances / differences.exposure[:, None, None])


def signal_fraction_of_variance(leaks: np.ndarray, weights: np.ndarray) -> float:
    """Return the fraction of the variance that is signal, or 0 if that is not significant.

    It is a mean over baselines with these `weights`. `leaks` comes from `add_differences`.
    """
    measured = (leaks[:, 1] > 0) & (weights > 0)
    if not measured.any():
        return 0.0
    totals, counts = leaks[measured].T
    normalised_weights = weights[measured] / weights[measured].sum()
    mean = float(normalised_weights @ (totals / counts))
    error = float(np.sqrt(normalised_weights**2 @ (1 / counts)))
    if mean > NOISE.leak_significance * error:
        return min(mean, 1.0)
    return 0.0
