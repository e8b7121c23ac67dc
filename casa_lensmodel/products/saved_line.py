"""Read the dirty cubes of a line back, as its moments and a few channels, for drawing."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from casa_lensmodel.casa.images.sky_images import read_channels
from casa_lensmodel.likelihood.spectra import Moments
from casa_lensmodel.products.report.run import ChannelImages, LineMaps

_MOST_CHANNEL_MAPS = 16
_CLIP_SIGMA = 3.0


def read_line_maps(
    dirty: Path, residual: Path, mask: np.ndarray, result: Mapping[str, Any]
) -> LineMaps:
    """Return the maps of the line alone. Moments 1 and 2 count the significant model in `mask`."""
    drawing = result["drawing"]
    velocities = np.array(result["spectrum"]["velocity"])
    noise = np.array(drawing["channel_noise"], float)

    def data_and_model(channels: np.ndarray) -> Iterator[np.ndarray]:
        for data, left in zip(
            read_channels(dirty, channels), read_channels(residual, channels), strict=True
        ):
            yield np.array([data, data - left])

    free = np.array(drawing["continuum_channels"], int)
    continuum = sum(model for _, model in data_and_model(free)) / max(len(free), 1)
    in_line = np.array([k for k in drawing["line_channels"] if np.isfinite(noise[k])])
    moments = {name: Moments(velocities, drawing["channel_width"]) for name in ("data", "model")}
    maps = []
    size = math.ceil(len(in_line) / _MOST_CHANNEL_MAPS)
    for group in np.split(in_line, range(size, len(in_line), size)):
        data, model = sum(data_and_model(group), np.zeros(1)) / len(group) - continuum
        velocity = velocities[group].mean()
        sigma = np.sqrt(np.sum(noise[group] ** 2)) / len(group)
        maps.append(ChannelImages(velocity, data, model, sigma))
        for name, image in (("data", data), ("model", model)):
            moments[name].add(velocity, len(group) * image, mask & (model > _CLIP_SIGMA * sigma))
    return LineMaps(
        {name: [pixels for pixels, _ in sums.maps().values()] for name, sums in moments.items()},
        sorted(maps, key=lambda channel: channel.velocity),
    )
