"""From a noise survey to the noise of each row, and how that compares with the weights."""

from __future__ import annotations

import logging
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.casa.ms.access import Block, open_table
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.ms.time_bins import BinRows
from casa_lensmodel.casa.passes.channel_sample import sample_channel_noise
from casa_lensmodel.casa.passes.noise_survey import NoiseSurvey
from casa_lensmodel.imaging.noise.channel_noise import ChannelNoise
from casa_lensmodel.imaging.noise.differences import DifferenceSums
from casa_lensmodel.imaging.noise.summary import Median

log = logging.getLogger(__name__)

# With this many differences a sigma is good to 6 per cent, and chi2 is biased by under 1 per cent.
ENOUGH_DIFFERENCES = 100
POOLS = ("none", "channels", "time", "too_few")
_NOTABLE = 0.01  # share of the data


class Estimates:
    """The pooled variances of a survey, on disk, in a slot for each baseline and bin; and how
    they compare with the present weights.
    """

    def __init__(self, survey: NoiseSurvey) -> None:
        self.ms, self.comparison, self._folder = survey.ms, Comparison(), survey.scratch
        self._slots, self._exposure = np.full(self.ms.nrows, -1), np.ones(self.ms.nrows)
        self._total_weights: defaultdict[int, float] = defaultdict(float)  # by description
        counts: Counter[int] = Counter()
        with open_table(self.ms.path) as table:
            for k, track in enumerate(survey.tracks):
                pooled = zip(survey.tallies(k), survey.pooled(k, ENOUGH_DIFFERENCES), strict=True)
                for number, (tally, (variances, kinds)) in enumerate(pooled):
                    old = survey.old_weights(k, number)
                    self.comparison.add(variances, kinds, tally, old)
                    weights = old[0] * tally.exposure[:, None, None] / variances
                    hands = self.ms.windows[track.description].parallel
                    self._total_weights[track.description] += np.nansum(weights[..., hands])
                    rows = BinRows.read(table, track, number)
                    self._slots[rows.rows] = counts[track.description] + rows.baselines
                    self._exposure[rows.rows] = rows.exposure
                    counts[track.description] += len(variances)
                    with self._path(track.description).open("ab") as file:
                        file.write((1 / variances).tobytes())
        self.comparison.report(self.ms)

    def _path(self, description: int) -> Path:
        return self._folder / f"inverse-variances-{description}"

    def touches(self, block: Block) -> bool:
        return bool((self._slots[block.rows] >= 0).any())

    def of(self, block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's slot, or -1; its exposure; and 1/variance as [slot, selected cell]."""
        window = self.ms.windows[block.description]
        stored = np.memmap(self._path(block.description), np.float64, "r")
        inverses = np.asarray(stored).reshape(-1, len(window.channels) * window.shape[1])
        return self._slots[block.rows], self._exposure[block.rows], inverses

    def measured_weights(self, block: Block) -> np.ndarray:
        """Return 1/sigma^2 as [row, channel, correlation], with 0 where it was not measured."""
        window = self.ms.windows[block.description]
        weights = np.zeros((len(block.rows), *window.shape))
        if self.touches(block):
            slots, exposure, inverses = self.of(block)
            measured = np.where(slots[:, None] >= 0, inverses[slots] * exposure[:, None], 0.0)
            weights[:, window.channels] = measured.reshape(len(slots), -1, window.shape[1])
        return np.where(self.ms.read_weights(block) > 0, np.nan_to_num(weights), 0.0)

    def image_weights(self) -> np.ndarray:
        """Return the sum of the measured weights, and what an image is worth of that sum.

        The two differ where channels share their noise.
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

    sigma: Median = field(default_factory=Median)
    ratio: Median = field(default_factory=Median)
    pools: np.ndarray = field(default_factory=lambda: np.zeros(len(POOLS), np.int64))
    unmeasured: int = 0

    def add(
        self, variances: np.ndarray, kinds: np.ndarray, tally: DifferenceSums, old: np.ndarray
    ) -> None:
        """One bin; `old` is as from `NoiseSurvey.old_weights`."""
        known = np.isfinite(variances) & (old[0] > 0)
        counts, weights = old[0][known], old[1][known]
        self.sigma.add(np.sqrt((variances / tally.exposure[:, None, None])[known]), counts)
        self.ratio.add(np.sqrt(variances[known] * weights / counts), counts)
        self.pools += np.bincount(kinds[known], counts, len(POOLS)).astype(np.int64)
        self.unmeasured += int(old[0][~known].sum(dtype=float))

    def report(self, ms: MeasurementSet) -> None:
        if not self.pools.any():
            raise InputError(
                f"the noise of {ms.path} cannot be measured: each baseline has too few "
                "integrations in a row. Select more of the data, or average them less."
            )
        log.info(
            "%s: median sigma %.4g Jy, %.4g times that of the weights. Pooled: nothing for %.0f%% "
            "of the data, channels for %.0f%%, channels and time for %.0f%%",
            ms.path, self.sigma.value, self.ratio.value,
            *100 * np.add.reduceat(self.pools, [0, 1, 2]) / self.pools.sum(),
        )  # fmt: skip

    def merge(self, other: Comparison) -> None:
        self.sigma.merge(other.sigma)
        self.ratio.merge(other.ratio)
        self.pools += other.pools

    @property
    def notices(self) -> list[Notice]:
        total, notices = self.pools.sum() + self.unmeasured, []
        if self.pools[-1] > _NOTABLE * total:
            message = (
                f"For {self.pools[-1] / total:.0%} of the data, all channels and times "
                "together hold "
                f"under {ENOUGH_DIFFERENCES} differences, so their weights are unbiased but noisy. "
                "Measure the noise before averaging."
            )
            notices.append(Notice("few_samples", message))
        if self.unmeasured:
            message = (
                f"{self.unmeasured} visibilities ({self.unmeasured / total:.2%}) are on "
                "baselines with "
                "too few adjacent integrations to measure. They keep their old sigma, times the "
                "median ratio; flag them if that will not do."
            )
            notices.append(Notice("unmeasured", message))
        return notices
