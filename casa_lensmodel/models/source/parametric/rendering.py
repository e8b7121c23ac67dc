"""The lensed image of a mock source."""

from __future__ import annotations

import math

import numpy as np
from ducc0.fft import good_size

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.resources import require_memory
from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.rays import cast
from casa_lensmodel.models.source.parametric.components import Source

_SCOUT_PIXELS = 600
_STRIP = 500_000  # rays cast at a time
_BYTES_PER_PIXEL = 100  # with the oversampled transform


def lensed_box(lens: Lens, source: Source) -> tuple[np.ndarray, float]:
    """The centre and the side of a square that holds every image."""
    low, high = source.corners.min(axis=0), source.corners.max(axis=0)
    centre = np.array([lens.dra, lens.ddec])
    half = 2 * lens.thetaE + float(np.abs(source.corners - centre).max())
    for _ in range(8):
        step = 2 * half / _SCOUT_PIXELS
        points = centre + (np.indices((_SCOUT_PIXELS + 1,) * 2).reshape(2, -1).T * step - half)
        rays = cast(lens, points)
        lit = points[((rays > low - 2 * step) & (rays < high + 2 * step)).all(axis=1)]
        if len(lit) and np.abs(lit - centre).max() < half - step / 2:
            return (lit.min(axis=0) + lit.max(axis=0)) / 2, float(
                np.ptp(lit, axis=0).max() + 4 * step
            )
        half *= 2
    raise InputError("the lensed images have no bound; use less shear, or a steeper slope.")


def rendering_shape(side_arcsec: float, cell_arcsec: float) -> tuple[int, int]:
    n = math.ceil(side_arcsec / cell_arcsec)
    what = f"drawing the lens on {n} x {n} pixels of {cell_arcsec:.2g} arcsec"
    way_out = "use a smaller source, or one with wider components or pixels"
    require_memory(_BYTES_PER_PIXEL * float(n) ** 2, what, way_out)
    return (2 * good_size(max(n // 2 + 1, 16), True),) * 2


def render(lens: Lens, source: Source, grid: Grid) -> np.ndarray:
    """In Jy/pixel."""
    image = np.empty(math.prod(grid.shape))
    for start in range(0, len(image), _STRIP):
        flat = np.arange(start, min(start + _STRIP, len(image)))
        points = grid.positions(np.column_stack(divmod(flat, grid.shape[1])))
        image[flat] = source.brightness(cast(lens, points))
    return image.reshape(grid.shape) * grid.cell_arcsec**2
