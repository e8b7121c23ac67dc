"""All that is drawn of one run."""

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
    """Pixels that run east and then north, about the offsets `middle`; all in arcsec."""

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
        (x, y), (dx, dy) = self.middle, self.cells * self.pixels.shape / 2
        return x - dx, x + dx, y - dy, y + dy


@dataclass(frozen=True)
class Run:
    """`result` is the content of the lens file, and `maps` are by the products' suffixes."""

    name: str
    result: dict[str, Any]
    lens: Lens
    maps: dict[str, Map]
    beam: Beam
    samples: dict[str, np.ndarray] | None

    @property
    def significance(self) -> np.ndarray:
        return self.maps["residual"].pixels / self.result["drawing"]["noise"]

    @cached_property
    def curves(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The critical curves and the caustics."""
        return curves_and_caustics(self.lens)
