"""How each channel of a cube weights the velocities.

A channel of the cube averages some channels of the data, which need not be centred on it, and which
may have been smoothed. So its response is a sum of boxes. It is tabulated on a fine grid.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import signal

from casa_lensmodel.models.source.line.settings import RESPONSE


@dataclass(frozen=True)
class Boxes:
    """Ranges of velocity, each of which belongs to one channel of a cube."""

    channels: np.ndarray
    centres: np.ndarray
    widths: np.ndarray
    weights: np.ndarray  # They are relative, within a channel.


@dataclass(frozen=True, eq=False)
class SpectralResponse:
    """The flux density, in Jy, that 1 Jy km/s at each of the `velocities` gives each channel."""

    velocities: np.ndarray  # evenly spaced and rising
    table: np.ndarray  # [velocity, channel]

    @classmethod
    def of(cls, parts: Sequence[Boxes], nchannels: int) -> SpectralResponse:
        """Return the response of channels that average those boxes. One with none sees nothing."""
        channels, centres, widths, weights = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("channels", "centres", "widths", "weights")
        )
        margin = RESPONSE.margin + 2 * widths.max()
        low, high = centres.min() - margin, centres.max() + margin
        step = max(widths.min() / RESPONSE.steps_per_channel, (high - low) / RESPONSE.most_steps)
        velocities = low + step * np.arange(math.ceil((high - low) / step) + 1)
        heights = weights / np.bincount(channels, weights)[channels] / widths
        # Each edge of a box is a step, which is shared between the two cells that it lies across.
        steps = np.zeros((len(velocities), nchannels))
        for side in (-1, 1):
            cells, beyond = np.divmod((centres + side * widths / 2 - low) / step + 0.5, 1)
            cells = cells.astype(int)
            np.add.at(steps, (cells, channels), -side * heights * (1 - beyond))
            np.add.at(steps, (cells + 1, channels), -side * heights * beyond)
        return cls(velocities, steps.cumsum(axis=0))

    @property
    def step(self) -> float:
        """The spacing of the `velocities`."""
        return float(self.velocities[1] - self.velocities[0])

    def binned(self, shares: np.ndarray) -> SpectralResponse:
        """Return the response of weighted means of the channels; `shares` is [channel, mean]."""
        return replace(self, table=self.table @ shares)

    def broadened(self, dispersion: float) -> SpectralResponse:
        """Return the response to Gaussian lines that are centred on the `velocities`."""
        return replace(self, table=self._smoothed(self.table, dispersion))

    def total(self, velocities: np.ndarray, fluxes: np.ndarray, dispersion: float) -> np.ndarray:
        """Return each channel's flux density in Jy, from Gaussian lines of `fluxes` in Jy km/s."""
        count = len(self.velocities)
        places = np.clip((velocities - self.velocities[0]) / self.step, 0, count - 1.001)
        cells, beyond = places.astype(int), places % 1
        binned = np.bincount(cells, fluxes * (1 - beyond), count)
        binned += np.bincount(cells + 1, fluxes * beyond, count)
        return self._smoothed(binned[:, None], dispersion)[:, 0] @ self.table

    def _smoothed(self, columns: np.ndarray, dispersion: float) -> np.ndarray:
        lags = self.step * np.arange(1 - len(columns), len(columns))
        kernel = np.exp(-((lags / dispersion) ** 2) / 2)
        return signal.fftconvolve(columns, kernel[:, None] / kernel.sum(), "same", axes=0)

    def slope(self) -> SpectralResponse:
        """Return the derivative in velocity."""
        return replace(self, table=np.gradient(self.table, self.step, axis=0))

    def at(self, velocities: np.ndarray, channel: int) -> np.ndarray:
        """Return the response of one channel at any velocities."""
        return np.interp(velocities, self.velocities, self.table[:, channel], left=0, right=0)


def smoothing_kernel(correlations: np.ndarray) -> np.ndarray:
    """Return a kernel that would give white noise those `correlations`, at lags from 1.

    It has the right variance, which is half of that of the correlations, and it is exact for
    Hanning smoothing.
    """
    lags = np.arange(1, len(correlations) + 1)
    variance = max(float(lags**2 @ correlations) / (1 + 2 * correlations.sum()), 0.0)
    npasses = math.ceil(variance / 0.6)  # One pass of Hanning's kernel has a variance of 0.5.
    kernel = np.ones(1)
    for _ in range(npasses):
        wing = variance / npasses / 2
        kernel = np.convolve(kernel, [wing, 1 - 2 * wing, wing])
    return kernel
