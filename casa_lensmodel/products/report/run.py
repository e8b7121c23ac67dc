"""The products of one run, in the form from which the figures and the page are made."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.models.mass.critical import curves_and_caustics
from casa_lensmodel.models.mass.lens import Lens

MOMENTS = ("source.mom0", "source.mom1", "source.mom2")
SCAN_IMAGES = {
    "subhalo": ("evidence", "sensitivity", "model", "residual"),
    "potential": ("kappa", "kappa.sigma", "psi", "model", "residual"),
}


@dataclass(frozen=True)
class Map:
    """An image whose first index runs east, and whose second runs north.

    `middle` is the offset of its centre, and `cells` are the sides of a pixel, both in arcsec.
    """

    pixels: np.ndarray
    middle: np.ndarray
    cells: np.ndarray

    @property
    def axes(self) -> list[np.ndarray]:
        """The offsets of the pixels' centres along each axis."""
        sizes = zip(self.pixels.shape, self.middle, self.cells, strict=True)
        return [middle + cell * (np.arange(n) - (n - 1) / 2) for n, middle, cell in sizes]

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """The offsets of the west, east, south and north edges, in arcsec."""
        x, y = self.middle
        dx, dy = self.cells * self.pixels.shape / 2
        return x - dx, x + dx, y - dy, y + dy

    @property
    def per_square_arcsec(self) -> np.ndarray:
        """The values of the pixels, divided by their area."""
        return self.pixels / self.cells.prod()


@dataclass(frozen=True)
class ChannelImages:
    """The dirty images of a line in one channel, or in the mean of several, in Jy/beam."""

    velocity: float  # in km/s
    data: np.ndarray
    model: np.ndarray
    noise: float


@dataclass(frozen=True)
class LineMaps:
    """The dirty images of a line, on the grid of a run's dirty image."""

    moments: dict[str, list[np.ndarray]]  # moments 0, 1 and 2, of the "data" and of the "model"
    channels: list[ChannelImages]


@dataclass(frozen=True)
class Run:
    """All that is drawn of one run of a task.

    `result` is the content of the lens file, and `maps` are by the suffixes of their products.
    `samples` holds the columns of the table of nested samples, if there is one.
    """

    name: str
    result: dict[str, Any]
    lens: Lens
    maps: dict[str, Map]
    beam: Beam
    samples: dict[str, np.ndarray] | None
    line: LineMaps | None = None

    @property
    def noise(self) -> float:
        """That of the dirty image, in Jy/beam."""
        return float(self.result["drawing"]["noise"])

    @cached_property
    def restored_model(self) -> np.ndarray:
        """The model, smoothed by the beam, in Jy/beam."""
        model = self.maps["model"]
        return self.beam.restore(np.nan_to_num(model.pixels), model.cells[0])

    @cached_property
    def restored(self) -> np.ndarray:
        """That plus the residual. A run of release 0.1.0 has no `.image` to read it from."""
        return self.restored_model + self.maps["residual"].pixels

    @property
    def significance(self) -> np.ndarray:
        """The residual image, in units of its noise."""
        return self.maps["residual"].pixels / self.noise

    @cached_property
    def curves(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The critical curves and the caustics."""
        return curves_and_caustics(self.lens)
