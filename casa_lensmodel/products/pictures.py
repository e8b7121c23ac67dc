"""The images of an inversion."""

from __future__ import annotations

import numpy as np

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.casa.images.sky_images import Picture
from casa_lensmodel.casa.ms.directions import SkyGrid
from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.likelihood.measurements import Measurements
from casa_lensmodel.models.source.pixellated.raster import source_window

_FLAT_SKY_ARCSEC = 3600.0  # beyond this, the source's image keeps the origin as its tangent point
PICTURES = ("source", "source.sigma", "model", "dirty", "psf", "residual")


def source_grid(measured: Measurements, origin: Direction) -> SkyGrid:
    centre, side, cell = source_window(measured.plane.mesh, measured.region)
    if (far := float(np.hypot(*centre))) > _FLAT_SKY_ARCSEC:
        centre, cell = np.zeros(2), cell + 2 * far / side
    return SkyGrid.at(origin.shifted(*centre), (side, side), cell, origin)


def pictures_of(
    measured: Measurements, data: Compressed, sky: SkyGrid, origin: Direction, beam: Beam
) -> dict[str, Picture]:
    """By the names in `PICTURES`."""
    grid = (behind := source_grid(measured, origin)).grid
    source, sigma = (
        Picture(behind, values.reshape(grid.shape) * grid.cell_arcsec**2, "Jy/pixel")
        for values in measured.source_at(grid.all_positions())
    )
    dirty = (data.dirty / data.total_weight, data.psf, measured.residual)
    lensed = [Picture(sky, pixels, "Jy/beam", beam) for pixels in dirty]
    model = Picture(sky, measured.model * data.response, "Jy/pixel")
    return dict(zip(PICTURES, [source, sigma, model, *lensed], strict=True))
