"""The non-uniform Fourier transform between a grid and the uv plane.

    V(u, v) = sum I(l, m) exp(+2 pi i (u l + v m))

with l east and m north of the tangent point. This is the operator D of Powell et al. (2021), which
their eq. 11 factors into an apodisation, a zero-padding, an FFT and a de-gridding. Their eq. 12 is
the gridding, which is the first step of D transposed. ducc0, or our own kernels on a GPU, carry out
those factors.

The paper's appendix B writes the exponent with a minus sign. The inverse noise covariance of the
image (eq. 13) is the same for either sign.
"""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import ducc0
import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.base.units import ARCSEC
from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.imaging.convolution import BeamConvolution
from casa_lensmodel.imaging.cpu_convolution import cpu_convolution
from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.numerics.phases import phasors

_ROUGH_EPSILON = 1e-6  # far below what CLEAN leaves of the sidelobes
_resizing = threading.Lock()


class Gridder(Protocol):
    """A back end for the transform; `uv` is [n, 2] in wavelengths."""

    @property
    def name(self) -> str: ...

    @property
    def nthreads(self) -> int: ...

    @property
    def notices(self) -> Sequence[Notice]: ...

    def alone(self) -> Gridder:
        """Return a gridder that uses one core, for a caller that runs several at once."""

    def rough(self) -> Gridder:
        """Return a gridder that may be faster and less accurate, for images that are not fitted."""

    def convolution(self, data: Compressed, mask: np.ndarray) -> BeamConvolution:
        """Return the convolution with the dirty beam (eq. 13), on the same device."""

    def to_image(self, uv: np.ndarray, values: np.ndarray, grid: Grid) -> np.ndarray:
        """Return Re sum values exp(-2 pi i (u l + v m)) at each pixel, which is D transposed."""

    def to_visibilities(self, uv: np.ndarray, image: np.ndarray, grid: Grid) -> np.ndarray:
        """Return the visibilities in Jy of an image in Jy/pixel: D applied to it (eq. 11)."""


@dataclass(frozen=True)
class DuccGridder:
    """The NUFFT of ducc0, on the CPU."""

    nthreads: int = 1
    epsilon: float = 1e-10
    name: str = "ducc0"
    notices: tuple[Notice, ...] = ()

    def __post_init__(self) -> None:
        # ducc0 sizes its pool by OMP_NUM_THREADS, and silently holds every call to that size.
        # The pool only grows, so that a gridder of one thread can be made while others are at work.
        with _resizing:
            if ducc0.misc.thread_pool_size() < self.nthreads:
                ducc0.misc.resize_thread_pool(self.nthreads)

    def alone(self) -> DuccGridder:
        return replace(self, nthreads=1)

    def rough(self) -> DuccGridder:
        return replace(self, epsilon=_ROUGH_EPSILON)

    def convolution(self, data: Compressed, mask: np.ndarray) -> BeamConvolution:
        return cpu_convolution(data, mask, self.nthreads)

    def to_image(self, uv: np.ndarray, values: np.ndarray, grid: Grid) -> np.ndarray:
        turns, shift = in_pixels(uv, grid)
        points = np.asarray(values, np.complex128)
        if shift.any():
            points = points * phasors(turns @ shift)
        image = ducc0.nufft.nu2u(
            points=points,
            coord=turns,
            out=np.empty(grid.shape, np.complex128),
            forward=True,
            periodicity=1.0,
            epsilon=self.epsilon,
            nthreads=self.nthreads,
        )
        return image.real

    def to_visibilities(self, uv: np.ndarray, image: np.ndarray, grid: Grid) -> np.ndarray:
        turns, shift = in_pixels(uv, grid)
        values = ducc0.nufft.u2nu(
            grid=image.astype(np.complex128),
            coord=turns,
            forward=False,
            periodicity=1.0,
            epsilon=self.epsilon,
            nthreads=self.nthreads,
        )
        return values * phasors(turns @ -shift) if shift.any() else values


def in_pixels(uv: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return uv in turns per pixel, and the tangent point's offset from the middle pixel."""
    shift = np.subtract(grid.reference, np.floor_divide(grid.shape, 2), dtype=float)
    return uv * (grid.cell_arcsec * ARCSEC), shift
