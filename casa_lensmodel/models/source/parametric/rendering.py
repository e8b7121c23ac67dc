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
from casa_lensmodel.models.source.settings import MOCK_SOURCE


def lensed_box(lens: Lens, corners: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the centre (dra, ddec) and the side of a square that holds every image, in arcsec.

    The source lies within the bounds of the points `corners`, which are [n, (dra, ddec)].
    """
    low = corners.min(axis=0)
    high = corners.max(axis=0)
    centre = np.array([lens.dra, lens.ddec])
    npixels = MOCK_SOURCE.search_pixels
    indices = np.indices((npixels + 1, npixels + 1)).reshape(2, -1).T
    half_side = 2 * lens.thetaE + float(np.abs(corners - centre).max())
    for _ in range(MOCK_SOURCE.max_searches):
        step = 2 * half_side / npixels
        margin = MOCK_SOURCE.margin_pixels * step
        points = centre + (indices * step - half_side)
        rays = cast(lens, points)
        images = points[((rays > low - margin) & (rays < high + margin)).all(axis=1)]
        if len(images) and np.abs(images - centre).max() < half_side - step / 2:
            middle = (images.min(axis=0) + images.max(axis=0)) / 2
            return middle, float(np.ptp(images, axis=0).max() + 2 * margin)
        half_side *= 2
    raise InputError("the lensed images have no bound; use less shear, or a steeper slope.")


def rendering_shape(side_arcsec: float, cell_arcsec: float) -> tuple[int, int]:
    """Return an even shape that covers a square and suits the FFT, if it fits in memory."""
    n = math.ceil(side_arcsec / cell_arcsec)
    what = f"drawing the lens on {n} x {n} pixels of {cell_arcsec:.2g} arcsec"
    way_out = "use a smaller source, or one with wider components or pixels"
    require_memory(MOCK_SOURCE.bytes_per_pixel * float(n) ** 2, what, way_out)
    side = 2 * good_size(max(n // 2 + 1, MOCK_SOURCE.min_half_side), True)
    return side, side


def render(lens: Lens, source: Source, grid: Grid) -> np.ndarray:
    """Return the lensed source on the grid, in Jy/pixel, from one ray through each pixel."""
    image = np.empty(math.prod(grid.shape))
    for start in range(0, len(image), MOCK_SOURCE.rays_per_batch):
        numbers = np.arange(start, min(start + MOCK_SOURCE.rays_per_batch, len(image)))
        points = grid.positions(np.column_stack(divmod(numbers, grid.shape[1])))
        image[numbers] = source.brightness(cast(lens, points))
    return image.reshape(grid.shape) * grid.cell_arcsec**2
