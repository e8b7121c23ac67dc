"""The images of an inversion."""

from __future__ import annotations

import numpy as np

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.casa.images.sky_images import Picture
from casa_lensmodel.casa.ms.directions import SkyGrid
from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.likelihood.measured_source import FittedPlane, MeasuredSource

_FLAT_SKY_ARCSEC = 3600.0  # beyond this, the source's image keeps the origin as its tangent point
PICTURES = ("source", "source.sigma", "image", "model", "dirty", "psf", "residual")


def source_grid(window: tuple[np.ndarray, int, float], origin: Direction) -> SkyGrid:
    """Return the square grid of a source's `window`; `origin` is the lens's."""
    centre, side, cell = window
    distance = float(np.hypot(*centre))
    if distance > _FLAT_SKY_ARCSEC:
        centre = np.zeros(2)
        cell = cell + 2 * distance / side
    return SkyGrid.at(origin.shifted(*centre), (side, side), cell, origin)


def pictures_of(
    measured: MeasuredSource, data: Compressed, sky: SkyGrid, origin: Direction, beam: Beam
) -> dict[str, Picture]:
    """Return all the images of an inversion, by the names in `PICTURES`."""
    source_plane = source_grid(measured.window(), origin)
    grid = source_plane.grid
    source, sigma = (
        Picture(source_plane, values.reshape(grid.shape) * grid.cell_arcsec**2, "Jy/pixel")
        for values in measured.source_at(grid.all_positions())
    )
    return {"source": source, "source.sigma": sigma, **sky_pictures(measured, data, sky, beam)}


def sky_pictures(
    fitted: FittedPlane, data: Compressed, sky: SkyGrid, beam: Beam
) -> dict[str, Picture]:
    """Return those of the `PICTURES` that are on the sky, and not in the source plane."""
    model = fitted.model * data.response
    restored = beam.restore(model, data.grid.cell_arcsec) + fitted.residual
    return {
        "image": Picture(sky, restored, "Jy/beam", beam),
        "model": Picture(sky, model, "Jy/pixel"),
        "dirty": Picture(sky, data.dirty / data.total_weight, "Jy/beam", beam),
        "psf": Picture(sky, data.psf, "Jy/beam", beam),
        "residual": Picture(sky, fitted.residual, "Jy/beam", beam),
    }
