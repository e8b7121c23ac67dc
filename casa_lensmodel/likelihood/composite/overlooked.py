"""Lensed light that the mask overlooked, as the residual of a good model shows it.

The first mask comes from CLEAN, whose errors around bright images can hide a faint, diffuse lobe.
Left out, such a lobe would make the source too small and too faint.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.imaging.mask import robust_rms, smoothed_noise
from casa_lensmodel.likelihood.composite.cost import Evaluation
from casa_lensmodel.likelihood.composite.settings import OVERLOOKED
from casa_lensmodel.likelihood.fitted_sky import residual_image
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.models.mass.rays import cast


def overlooked_light(inverter: Inverter, evaluation: Evaluation, beam: Beam) -> np.ndarray:
    """Return the positions [n, 2] beyond the mask of emission whose rays land near the source."""
    grid = inverter.data.grid
    sky = np.zeros(inverter.mask.shape)
    sky[inverter.mask] = evaluation.sky * grid.cell_arcsec**2
    residual = residual_image(inverter, sky)
    is_free = ~inverter.mask
    components = inverter.light.components if inverter.light else []
    for component in components:
        distances = np.linalg.norm(grid.all_positions() - component.place, axis=1)
        reach = OVERLOOKED.unlensed_beams * beam.major + 2 * component.fwhm
        is_free &= distances.reshape(grid.shape) > reach

    is_found = np.zeros_like(is_free)
    for beams in OVERLOOKED.smoothing_beams:
        sigma_pixels = beams * beam.width / grid.cell_arcsec
        smooth = ndimage.gaussian_filter(residual, sigma_pixels, mode="constant")
        # Errors of calibration make an image noisier than its weights imply.
        implied = smoothed_noise(inverter.data, sigma_pixels) / inverter.data.total_weight
        noise = max(implied, robust_rms(smooth))
        islands, _ = ndimage.label(smooth > OVERLOOKED.outline_sigma * noise)
        is_found |= np.isin(
            islands, islands[is_free & (smooth > OVERLOOKED.detection_sigma * noise)]
        )
    points = grid.positions(np.argwhere(is_found & is_free))
    frame = evaluation.model.frame
    distances = np.linalg.norm(cast(frame.lens, points) - frame.centre, axis=1)
    return points[distances < OVERLOOKED.reach_radii * frame.lens.thetaE]


def overlooked_notice(points: np.ndarray) -> Notice:
    """Return the warning that the light at `points` was taken as a part of the source."""
    dra, ddec = points[np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin()]
    message = (
        f"Faint emission near dra={dra:.4g}, ddec={ddec:.4g} arcsec was added to the mask, and "
        "counts towards the source's flux and size. If it is a neighbour's, give its place in "
        "unlensed."
    )
    return Notice("faint_light_added", message)
