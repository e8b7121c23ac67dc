"""The noise that neighbouring channels share, after Hanning smoothing or regridding.

Take the visibilities of one row in units of the sigma that their weights imply. Their noise has
the covariance `variance * rho(l)` between channels that are l apart. The sky hardly changes over
those few channels, so n channels measure it with the variance of n / F independent ones, where

    F = 1 + 2 sum over l of (1 - l / n) rho(l).

Dividing the weights by `variance * F`, the noise inflation, therefore gives the dirty image the
noise that the likelihood expects. Hanning smoothing has rho = 2/3 and 1/6, so F is 8/3 for large n.

The variance is measured together with rho, because programs disagree on what the weight of a
smoothed channel means. Weights that already allow for the smoothing have `variance * F` = 1.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

LONGEST_LAG = 16  # channels; Hanning smoothing reaches 2, and 5 if it is done twice and regridded


@dataclass(frozen=True)
class Inflation:
    """What a sum over some channels loses to their shared noise."""

    variance: float = 1.0  # of one channel, over that which its weight implies
    redundancy: float = 1.0  # F: this many channels count as one independent channel

    @property
    def factor(self) -> float:
        """The variance of the sum, over that which the weights imply."""
        return self.variance * self.redundancy


INDEPENDENT = Inflation()


@dataclass(frozen=True)
class ChannelNoise:
    """The noise of one spectral window. The default is that of independent channels.

    `correlations` holds rho for the lags 1, 2 and so on. `overlaps[l, c]` is the sum, over a sample
    of rows, of the geometric mean of the unflagged weights of the channels c and c + l.
    """

    variance: float = 1.0
    correlations: np.ndarray = field(default_factory=lambda: np.zeros(0))
    overlaps: np.ndarray = field(default_factory=lambda: np.zeros((1, 0)))

    @property
    def is_correlated(self) -> bool:
        return len(self.correlations) > 0

    def inflation(self, channels: np.ndarray) -> Inflation:
        """Return the inflation of one image that is made from those channels."""
        if not self.is_correlated:
            return INDEPENDENT
        redundancies = self.redundancies(channels, np.zeros((1, len(channels)), int), 1)
        return Inflation(self.variance, float(redundancies[0]))

    def redundancies(self, channels: np.ndarray, planes: np.ndarray, nplanes: int) -> np.ndarray:
        """Return F for each plane of a cube.

        `planes[t, k]` is the plane to which `channels[k]` goes at the time t, or -1 for none.
        """
        if not self.is_correlated:
            return np.ones(nplanes)
        nchannels = self.overlaps.shape[1]
        plane_of = np.full((len(planes), nchannels + len(self.correlations)), -1)
        plane_of[:, channels] = planes
        own = plane_of[:, :nchannels]

        def paired_weight(lag: int) -> np.ndarray:
            together = (own >= 0) & (own == plane_of[:, lag : lag + nchannels])
            weights = np.broadcast_to(self.overlaps[lag], own.shape)
            return np.bincount(own[together], weights[together], nplanes)

        shared = np.zeros(nplanes)
        for lag, correlation in enumerate(self.correlations, 1):
            shared += 2 * correlation * paired_weight(lag)
        total = paired_weight(0)
        return 1 + shared / np.where(total > 0, total, 1.0)

    def draw(self, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
        """Return complex noise as [row, channel, correlation], in units of the weights' sigma."""
        nrows, nchannels, ncorrelations = shape
        # The filter wraps around, so it gets spare channels, which keep the two ends apart.
        length = nchannels + LONGEST_LAG if self.is_correlated else nchannels
        parts = random.standard_normal((nrows, length, ncorrelations, 2), np.float32)
        white = parts.view(np.complex64)[..., 0]
        if not self.is_correlated:
            return white
        frequencies = 2 * np.pi * np.fft.fftfreq(length)
        lags = np.arange(1, len(self.correlations) + 1)
        power = 1 + 2 * np.cos(np.outer(frequencies, lags)) @ self.correlations
        response = np.sqrt(self.variance * power.clip(0))[:, None]
        return np.fft.ifft(response * np.fft.fft(white, axis=1), axis=1)[:, :nchannels]
