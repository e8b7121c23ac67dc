"""The non-uniform Fourier transform between a grid and the uv plane.

V(u, v) = sum I exp(+2 pi i (u l + v m)), with l east and m north of the tangent point.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import ducc0
import numpy as np

from ..compiling import compiled
from ..units import ARCSEC
from .grid import Grid


class Gridder(Protocol):
    """A back end for the transform; `uv` is [n, 2] in wavelengths."""

    @property
    def name(self) -> str: ...

    def to_image(self, uv: np.ndarray, values: np.ndarray, grid: Grid) -> np.ndarray:
        """The real part of sum values exp(-2 pi i (u l + v m)) at each pixel."""

    def to_visibilities(self, uv: np.ndarray, image: np.ndarray, grid: Grid) -> np.ndarray:
        """The visibilities of an image in Jy/pixel."""


@dataclass(frozen=True)
class DuccGridder:
    """The NUFFT of ducc0, on the CPU."""

    nthreads: int = 1
    epsilon: float = 1e-10
    name: str = "ducc0"

    def to_image(self, uv: np.ndarray, values: np.ndarray, grid: Grid) -> np.ndarray:
        turns, shift = _in_pixels(uv, grid)
        points = np.asarray(values, np.complex128)
        if shift.any():
            points = points * phasors(turns @ shift)
        image = ducc0.nufft.nu2u(
            points=points, coord=turns, out=np.empty(grid.shape, np.complex128), forward=True,
            periodicity=1.0, epsilon=self.epsilon, nthreads=self.nthreads,
        )  # fmt: skip
        return image.real

    def to_visibilities(self, uv: np.ndarray, image: np.ndarray, grid: Grid) -> np.ndarray:
        turns, shift = _in_pixels(uv, grid)
        values = ducc0.nufft.u2nu(
            grid=image.astype(np.complex128), coord=turns, forward=False,
            periodicity=1.0, epsilon=self.epsilon, nthreads=self.nthreads,
        )  # fmt: skip
        return values * phasors(turns @ -shift) if shift.any() else values


def _in_pixels(uv: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """uv in turns a pixel, and the tangent point's offset from the pixel that ducc0 centres on."""
    shift = np.subtract(grid.reference, np.floor_divide(grid.shape, 2), dtype=float)
    return uv * (grid.cell_arcsec * ARCSEC), shift


@compiled
def phasors(turns: np.ndarray) -> np.ndarray:
    """exp(2 pi i turns), for a 1-D array."""
    values = np.empty(len(turns), np.complex128)
    for k in range(len(turns)):
        angle = 2 * math.pi * (turns[k] - np.rint(turns[k]))
        values[k] = complex(math.cos(angle), math.sin(angle))
    return values


def choose_gridder(nthreads: int) -> Gridder:
    """The best back end on this machine."""
    return DuccGridder(nthreads)
