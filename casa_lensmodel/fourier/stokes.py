"""From correlations to Stokes I samples, at a chosen phase centre."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..compiling import compiled
from ..units import LIGHT_SPEED
from .compress import Chunk, Sums
from .gridder import phasors


@dataclass(frozen=True)
class Baselines:
    """Rows by channels, turned to a new phase centre. Flattened arrays run over channels first."""

    uvw: np.ndarray  # metres, about the new centre
    delay: np.ndarray  # metres of extra path to the new centre
    per_metre: np.ndarray  # wavelengths in a metre, for each channel

    @classmethod
    def rotated(cls, uvw: np.ndarray, frequencies: np.ndarray, rotation: np.ndarray) -> Baselines:
        turned = uvw @ rotation.T
        return cls(turned, turned[:, 2] - uvw[:, 2], frequencies / LIGHT_SPEED)

    @property
    def uv(self) -> np.ndarray:
        """[rows * channels, 2], in wavelengths."""
        return (self.uvw[:, None, :2] * self.per_metre[:, None]).reshape(-1, 2)

    def phases(self) -> np.ndarray:
        """The visibilities, as stored, of 1 Jy at the new centre."""
        return phasors(np.outer(self.delay, self.per_metre).ravel())


def stokes_i(
    baselines: Baselines, data: np.ndarray, flags: np.ndarray, weights: np.ndarray,
    channels: np.ndarray, hands: np.ndarray,
) -> Chunk:  # fmt: skip
    """Add up the usable `hands` of the `channels` of [row, channel, correlation] arrays."""
    uv, weighted, total, sums = _combine(
        baselines.uvw, baselines.delay, baselines.per_metre, data, flags, weights, channels, hands
    )
    return Chunk(uv, weighted, total, Sums(*sums))


@compiled
def _combine(
    uvw: np.ndarray, delay: np.ndarray, per_metre: np.ndarray, data: np.ndarray,
    flags: np.ndarray, weights: np.ndarray, channels: np.ndarray, hands: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[int, float, float, float]]:  # fmt: skip
    size = len(data) * len(channels)
    uv, weighted, total = np.empty((size, 2)), np.empty(size, np.complex128), np.empty(size)
    count, nvis, power, log_weights, depth = 0, 0, 0.0, 0.0, 0.0
    last_weight, last_log = 1.0, 0.0
    for row in range(len(data)):
        if not math.isfinite(uvw[row, 0] + uvw[row, 1] + uvw[row, 2]):
            continue
        # Summing each row apart keeps the rounding of the totals small.
        row_power = row_logs = 0.0
        for k, channel in enumerate(channels):
            sum_w, sum_wd = 0.0, 0.0j
            for hand in hands:
                w = np.float64(weights[row, min(channel, weights.shape[1] - 1), hand])
                d = np.complex128(data[row, channel, hand])
                square = d.real**2 + d.imag**2
                if flags[row, channel, hand] or not (w > 0 and math.isfinite(w * square)):
                    continue
                if w != last_weight:
                    last_weight, last_log = w, math.log(w)
                sum_w, sum_wd, nvis = sum_w + w, sum_wd + w * d, nvis + 1
                row_power, row_logs = row_power + w * square, row_logs + last_log
            if sum_w > 0:
                angle = -2 * math.pi * delay[row] * per_metre[k]
                weighted[count] = sum_wd * complex(math.cos(angle), math.sin(angle))
                uv[count, 0], uv[count, 1] = uvw[row, 0] * per_metre[k], uvw[row, 1] * per_metre[k]
                total[count] = sum_w
                depth += sum_w * (uvw[row, 2] * per_metre[k]) ** 2
                count += 1
        power, log_weights = power + row_power, log_weights + row_logs
    return uv[:count], weighted[:count], total[:count], (nvis, power, log_weights, depth)
