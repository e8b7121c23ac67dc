"""Turn a noise survey into the noise of each row, and compare that with the set's weights."""

from __future__ import annotations

import logging
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.casa.ms.access import Block, open_table
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.ms.time_bins import BinRows
from casa_lensmodel.casa.passes.channel_sample import sample_channel_noise
from casa_lensmodel.casa.passes.noise_survey import NoiseSurvey, OldWeights
from casa_lensmodel.casa.passes.settings import SURVEY
from casa_lensmodel.imaging.noise.channel_noise import ChannelNoise
from casa_lensmodel.imaging.noise.differences import DifferenceSums
from casa_lensmodel.imaging.noise.summary import Median

log = logging.getLogger(__name__)

# What was pooled to estimate a variance, in the order of the codes of `Pool.variances`.
POOLS = ("none", "channels", "time", "too_few")


@dataclass(frozen=True)
class BlockEstimates:
    """The measured noise of a block. A row's weights are its slot's, times its exposure."""

    slots: np.ndarray  # each row's index into `inverse_variances`, or -1 if it was not surveyed
    exposure: np.ndarray  # of each row, in seconds
    inverse_variances: np.ndarray  # [slot, selected cell], in 1 / (Jy^2 s); NaN if not known


class Estimates:
    """The pooled variances of a survey, and their `comparison` with the present weights.

    They are kept on disk, in a file for each data description. That has a slot for each baseline
    in each time bin.
    """

    def __init__(self, survey: NoiseSurvey) -> None:
        self.ms = survey.ms
        self.comparison = Comparison()
        self._folder = survey.scratch
        self._slots = np.full(self.ms.nrows, -1)
        self._exposure = np.ones(self.ms.nrows)
        # These two are by data description.
        self._total_weights: defaultdict[int, float] = defaultdict(float)
        self._nslots: Counter[int] = Counter()
        with open_table(self.ms.path) as table:
            for k in range(len(survey.tracks)):
                self._add_track(table, survey, k)
        self.comparison.report(self.ms)

    def _add_track(self, table: Any, survey: NoiseSurvey, k: int) -> None:
        """Pool each time bin of track k, compare it with the weights, and store its variances."""
        track = survey.tracks[k]
        description = track.description
        hands = self.ms.windows[description].parallel
        time_bins = zip(
            survey.difference_sums(k), survey.pooled(k, SURVEY.enough_differences), strict=True
        )
        for number, (bin_sums, (variances, pool_codes)) in enumerate(time_bins):
            old = survey.old_weights(k, number)
            self.comparison.add(variances, pool_codes, bin_sums, old)
            weights = old.counts * bin_sums.exposure[:, None, None] / variances
            self._total_weights[description] += np.nansum(weights[..., hands])

            rows = BinRows.read(table, track, number)
            self._slots[rows.rows] = self._nslots[description] + rows.baselines
            self._exposure[rows.rows] = rows.exposure
            self._nslots[description] += len(variances)
            with self._path(description).open("ab") as file:
                file.write((1 / variances).tobytes())

    def _path(self, description: int) -> Path:
        return self._folder / f"inverse-variances-{description}"

    def touches(self, block: Block) -> bool:
        """Return whether any row of the block was surveyed."""
        return bool((self._slots[block.rows] >= 0).any())

    def of(self, block: Block) -> BlockEstimates:
        """Return the estimates for a block that the survey `touches`."""
        window = self.ms.windows[block.description]
        stored = np.memmap(self._path(block.description), np.float64, "r")
        inverse_variances = np.asarray(stored).reshape(-1, len(window.channels) * window.shape[1])
        return BlockEstimates(
            self._slots[block.rows], self._exposure[block.rows], inverse_variances
        )

    def measured_weights(self, block: Block) -> np.ndarray:
        """Return 1/sigma^2 as [row, channel, correlation], with 0 where it was not measured."""
        window = self.ms.windows[block.description]
        weights = np.zeros((len(block.rows), *window.shape))
        if self.touches(block):
            estimates = self.of(block)
            slots = estimates.slots
            measured = estimates.inverse_variances[slots] * estimates.exposure[:, None]
            measured[slots < 0] = 0.0
            weights[:, window.channels] = measured.reshape(len(slots), -1, window.shape[1])
        return np.where(self.ms.read_weights(block) > 0, np.nan_to_num(weights), 0.0)

    def image_weights(self) -> np.ndarray:
        """Return two numbers: the sum of the measured weights, and 1/sigma^2 of the dirty image.

        They differ where channels share their noise.
        """
        noises = sample_channel_noise(self.ms, self.measured_weights)
        totals = np.zeros(2)
        for description, weight in self._total_weights.items():
            noise = noises.get(description, ChannelNoise())
            redundancy = noise.inflation(self.ms.windows[description].channels).redundancy
            totals += (weight, weight / redundancy)
        return totals


@dataclass
class Comparison:
    """The measured noise of the unflagged data, against their present weights."""

    sigma: Median = field(default_factory=Median)  # of one visibility's real part, in Jy
    ratio: Median = field(default_factory=Median)  # of that to the sigma that its weight implies
    # The number of visibilities whose estimate is of each kind in `POOLS`.
    pools: np.ndarray = field(default_factory=lambda: np.zeros(len(POOLS), np.int64))
    unmeasured: int = 0  # the number of visibilities with no estimate

    def add(
        self,
        variances: np.ndarray,
        pool_codes: np.ndarray,
        bin_sums: DifferenceSums,
        old: OldWeights,
    ) -> None:
        """Add one time bin. The first two arguments come from `Pool.variances`."""
        known = np.isfinite(variances) & (old.counts > 0)
        counts = old.counts[known]
        self.sigma.add(np.sqrt((variances / bin_sums.exposure[:, None, None])[known]), counts)
        self.ratio.add(np.sqrt(variances[known] * old.sums[known] / counts), counts)
        self.pools += np.bincount(pool_codes[known], counts, len(POOLS)).astype(np.int64)
        self.unmeasured += int(old.counts[~known].sum(dtype=float))

    def report(self, ms: MeasurementSet) -> None:
        """Log the comparison, or refuse a set in which nothing could be measured."""
        if not self.pools.any():
            raise InputError(
                f"the noise of {ms.path} cannot be measured: each baseline has too few "
                "integrations in a row. Select more of the data, or average them less."
            )
        unpooled, over_channels, over_time, too_few = self.pools
        total = self.pools.sum()
        log.info(
            "%s: median sigma %.4g Jy, %.4g times that of the weights. Pooled: nothing for %.0f%% "
            "of the data, channels for %.0f%%, channels and time for %.0f%%",
            ms.path,
            self.sigma.value,
            self.ratio.value,
            100 * unpooled / total,
            100 * over_channels / total,
            100 * (over_time + too_few) / total,
        )

    def merge(self, other: Comparison) -> None:
        """Add the medians and the pools of another set. Its `unmeasured` is not added."""
        self.sigma.merge(other.sigma)
        self.ratio.merge(other.ratio)
        self.pools += other.pools

    @property
    def notices(self) -> list[Notice]:
        """The warnings of data with too few differences, or with none."""
        total = self.pools.sum() + self.unmeasured
        too_few = self.pools[POOLS.index("too_few")]
        notices = []
        if too_few > SURVEY.notable_share * total:
            message = (
                f"For {too_few / total:.0%} of the data, all channels and times together hold "
                f"under {SURVEY.enough_differences} differences, so their weights are unbiased but "
                "noisy. Measure the noise before averaging."
            )
            notices.append(Notice("few_samples", message))
        if self.unmeasured:
            message = (
                f"{self.unmeasured} visibilities ({self.unmeasured / total:.2%}) are on baselines "
                "with too few adjacent integrations to measure. They keep their old sigma, times "
                "the median ratio; flag them if that will not do."
            )
            notices.append(Notice("unmeasured", message))
        return notices
