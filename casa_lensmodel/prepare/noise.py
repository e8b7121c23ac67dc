"""The noise, from differences of visibilities that are adjacent in time (Powell et al. 2021).

A variance here is that of one real part, times the exposure, so that integrations of different
lengths can share it. Arrays run over [baseline, channel, correlation].
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..compiling import compiled
from ..fourier.cells import usable_weights

_FEWEST = 4  # differences; with fewer, 1/sigma^2 has no useful mean
_LOUD = 16.0  # a channel with this many times the usual variance is kept out of every pool
_PROFILE_COUNT = 3  # times the differences that one estimate needs


@dataclass(frozen=True)
class Tally:
    """The differences of one window in one time bin."""

    sums: np.ndarray  # of estimates of the variance, one from each difference
    counts: np.ndarray
    shared: np.ndarray  # by baseline: the share of differences that have a sample of the last one
    exposure: np.ndarray  # by baseline: the mean, in seconds

    def freedom(self, counts: np.ndarray) -> np.ndarray:
        """The degrees of freedom of a mean of `counts` differences; neighbours are correlated."""
        return 4 * counts / (2 + self.shared[:, None, None])


@compiled
def screen(
    data: np.ndarray, flags: np.ndarray, weights: np.ndarray, exposure: np.ndarray,
    baselines: np.ndarray, counts: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    """Make the data NaN where they are flagged or have no weight; arrays are [row, cell].

    The other cells are counted by baseline, unless that is -1, and their weights over their
    exposures are summed.
    """
    w = np.empty(flags.shape[1], np.float32)
    for row in range(len(data)):
        usable_weights(weights[row], flags[row], w)
        cells = data[row]
        for k in range(len(w)):
            if not w[k]:
                cells[k] = math.nan
        if baselines[row] >= 0:
            many, total, scale = counts[baselines[row]], sums[baselines[row]], 1 / exposure[row]
            for k in range(len(w)):
                many[k] += w[k] > 0
                total[k] += scale * w[k]


@compiled
def _subtract(now: np.ndarray, before: np.ndarray, changes: np.ndarray) -> None:
    for k in range(len(changes)):
        changes[k] = np.float64(now[k]) - np.float64(before[k])


@compiled
def add_differences(
    data: np.ndarray, exposure: np.ndarray, pairs: np.ndarray, hands: np.ndarray, step: int,
    sums: np.ndarray, counts: np.ndarray, leaks: np.ndarray,
) -> None:  # fmt: skip
    """`data` is from `screen`, as pairs of real numbers, with `step` cells to a channel. Each row
    of `pairs` is a baseline, a row of `data`, the row before it, and the one before that or -1.

    `leaks` adds up, by baseline, a measure of the share of the variance that is signal, and its
    weight. Signal is common to the two parallel `hands`. With one hand, only signal that turns
    slowly can be told: it differs more over two steps than over one.
    """
    changes, older = np.empty(data.shape[1]), np.empty(data.shape[1])
    for baseline, row, last, earlier in pairs:
        scale = 0.5 / (1 / exposure[row] + 1 / exposure[last])
        own, many = sums[baseline], counts[baseline]
        _subtract(data[row], data[last], changes)
        for k in range(len(own)):
            square = changes[2 * k] ** 2 + changes[2 * k + 1] ** 2
            good = (square > 0) & (square < math.inf)
            own[k] += scale * square if good else 0.0
            many[k] += good
        if len(hands) > 1:
            second, slope, ratio = changes[2 * hands[-1] :], 2 / 3, 1.0
        elif len(hands) and earlier >= 0:
            _subtract(data[last], data[earlier], older)
            second, slope, ratio = older[2 * hands[0] :], 4 / 3, 1 / 3
        else:
            continue
        first, total, count = changes[2 * hands[0] :], 0.0, 0
        for channel in range(len(own) // step):
            i, j = np.uint64(2 * step * channel), np.uint64(2 * step * channel + 1)
            # Pure noise gives these two the same distribution.
            together = (first[i] + second[i]) ** 2 + (first[j] + second[j]) ** 2
            apart = ((first[i] - second[i]) ** 2 + (first[j] - second[j]) ** 2) * ratio
            share = (together - apart) / (together + apart)
            if share == share:
                total, count = total + share, count + 1
        leaks[baseline, 0] += total / slope
        leaks[baseline, 1] += count


def median_of(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """Ignoring NaN, and NaN where there is nothing else; much quicker than `np.nanmedian`."""
    axes = np.atleast_1d(axis).tolist()
    values = np.moveaxis(values, axes, range(-len(axes), 0))
    ordered = np.sort(values.reshape(*values.shape[: -len(axes)], -1))
    count = np.count_nonzero(ordered == ordered, axis=-1, keepdims=True)
    middle = np.concatenate([(count - 1) // 2, count // 2], axis=-1)
    return np.take_along_axis(ordered, middle, axis=-1).mean(axis=-1)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(
        top, bottom, out=np.full(np.broadcast(top, bottom).shape, np.nan), where=bottom > 0
    )


def _running_sums(values: np.ndarray, places: np.ndarray, axis: int) -> Iterator[np.ndarray]:
    """Sums over ever wider windows about each of the sorted `places`, ending with all of them."""
    totals = np.cumsum(np.insert(values, 0, 0, axis=axis), axis=axis, dtype=float)
    reach = 1
    while True:
        low, high = np.searchsorted(places, [places - reach, places + reach + 1])
        yield totals.take(high, axis) - totals.take(low, axis)
        if reach >= places[-1] - places[0]:
            return
        reach *= 2


def _widened(
    sums: np.ndarray, counts: np.ndarray, places: np.ndarray, axis: int, enough: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each sum and count over the narrowest window that holds `enough` differences."""
    wider = (_running_sums(each, places, axis) for each in (sums, counts))
    for more_sums, more_counts in zip(*wider, strict=True):
        if not (short := counts < enough).any():
            break
        sums, counts = np.where(short, more_sums, sums), np.where(short, more_counts, counts)
    return sums, counts


def _quiet(tally: Tally) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which cells are loud, and the sums and the counts without those."""
    own = own_variances(tally)
    loud = (own > _LOUD * median_of(own, 1)[:, None]) & (tally.counts >= _FEWEST)
    return loud, np.where(loud, 0, tally.sums), np.where(loud, 0, tally.counts)


def bandpass(tallies: Iterable[Tally], enough: int) -> np.ndarray:
    """The shape of the variance over [channel, correlation], from all baselines and bins together.

    It is flat where those are too few to tell.
    """
    total = count = np.zeros(())
    for tally in tallies:
        _, sums, counts = _quiet(tally)
        level = _ratio(sums.sum(axis=1), counts.sum(axis=1))[:, None]
        total, count = total + np.nansum(sums / level, axis=0), count + counts.sum(axis=0)
    return np.where(count >= _PROFILE_COUNT * enough, _ratio(total, count), 1.0)


class Pool:
    """A tally with the `bandpass` divided out, so that its channels can be added together."""

    def __init__(self, tally: Tally, profile: np.ndarray, enough: int) -> None:
        self._tally, self._profile, self._enough = tally, profile, enough
        self._loud, sums, self._counts = _quiet(tally)
        self._sums = sums / profile

    @property
    def totals(self) -> np.ndarray:
        """The sums and the counts over all channels, as [2, baseline, correlation]."""
        return np.array([self._sums.sum(axis=1), self._counts.sum(axis=1)])

    def variances(self, over_time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variances whose inverses are unbiased, NaN where none is known; and what each pools:
        0 for nothing, 1 for channels, 2 for channels and time, 3 for all that and still too little.

        `over_time` is the `totals` after `pool_over_time`.
        """
        tally, enough = self._tally, self._enough
        channels = np.arange(self._sums.shape[1])
        sums, counts = _widened(self._sums, self._counts, channels, 1, enough)
        kinds = np.where(counts < enough, 2, tally.counts < enough)
        sums = np.where(kinds == 2, over_time[0][:, None], sums) * self._profile
        counts = np.where(kinds == 2, over_time[1][:, None], counts)
        kinds = np.where(self._loud, 0, np.where(counts < enough, 3, kinds))
        sums = np.where(self._loud, tally.sums, sums)
        counts = np.where(self._loud, tally.counts, counts)
        freedom = tally.freedom(counts)
        return _ratio(sums * freedom, counts * (freedom - 2) * (counts >= _FEWEST)), kinds


def pool_over_time(totals: np.ndarray, bins: np.ndarray, enough: int) -> np.ndarray:
    """`Pool.totals` as [bin, 2, baseline, correlation], each widened to the bins around it."""
    return np.stack(_widened(totals[:, 0], totals[:, 1], bins, 0, enough), axis=1)


def own_variances(tally: Tally) -> np.ndarray:
    """The paper's estimate, with nothing pooled; NaN where there is no difference."""
    return _ratio(tally.sums, tally.counts)


def typical_sigmas(tally: Tally) -> np.ndarray:
    """Each cell's own sigma for a usual integration, scaled so that its log is unbiased."""
    half = tally.freedom(np.maximum(tally.counts, 1)) / 2
    variances = own_variances(tally) * half * np.exp(-special.digamma(half))
    return np.sqrt(variances / tally.exposure[:, None, None])


def leaking_share(leaks: np.ndarray, weights: np.ndarray) -> float:
    """The share of the variance that is signal, as a mean over baselines with these `weights`;
    0 unless it is significant.
    """
    known = (leaks[:, 1] > 0) & (weights > 0)
    if not known.any():
        return 0.0
    (total, count), shares = leaks[known].T, weights[known] / weights[known].sum()
    mean, error = float(shares @ (total / count)), float(np.sqrt(shares**2 @ (1 / count)))
    return min(mean, 1.0) if mean > 4 * error else 0.0
