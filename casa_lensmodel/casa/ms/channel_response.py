"""The velocities that each channel of a cube sees, from the channels of the data that it holds."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from casa_lensmodel.casa.ms.channels import Channels
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.models.source.line.response import Boxes, SpectralResponse, smoothing_kernel

_NTIMES = 16  # at which the Doppler shift of each field is sampled


def spectral_response(channels: Channels, sets: Sequence[MeasurementSet]) -> SpectralResponse:
    """Return the response of the cube's channels.

    Data whose channels share their noise have been smoothed, and their signal with it. Every row
    and channel of the data counts alike, whatever its weight.
    """
    parts: list[Boxes] = []
    for ms in sets:
        quantiles = (np.arange(_NTIMES) + 0.5) / _NTIMES
        times = np.quantile(ms.scalars("TIME", ms.rows), quantiles, method="nearest")
        for (description, field), nrows in ms.selected_rows.items():
            factors = channels.dopplers[ms.path, description, field].at(times)
            parts += _boxes(channels, ms, description, factors, nrows)
    return SpectralResponse.of(parts, channels.count)


def _boxes(
    channels: Channels, ms: MeasurementSet, description: int, factors: np.ndarray, nrows: int
) -> Iterator[Boxes]:
    """Yield the boxes at some Doppler `factors`, for each tap of the kernel that smoothed them."""
    window = ms.windows[description]
    numbers = channels.numbers_at(factors, window.selected_hz)
    inside = numbers >= 0
    centres = channels.velocity_of(np.outer(factors, window.selected_hz)[inside])
    widths = np.outer(factors, window.widths[window.channels])[inside] * channels.kms_per_hz
    spacings = widths
    if len(window.frequencies) > 1:
        spacings = np.median(np.abs(np.diff(window.frequencies))) * channels.kms_per_hz
    kernel = np.ones(1)
    if description in ms.channel_noise:
        kernel = smoothing_kernel(ms.channel_noise[description].correlations)
    for lag, share in enumerate(kernel, -(len(kernel) // 2)):
        yield Boxes(numbers[inside], centres + lag * spacings, widths, share * nrows * widths)
