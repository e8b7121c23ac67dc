"""Lensed light that the mask overlooked, as the residual of a good model shows it.

The first mask comes from CLEAN, whose errors around bright images can hide a faint, diffuse lobe.
Left out, such a lobe would make the source too small and too faint.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.imaging.mask import robust_rms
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
    is_found = np.zeros_like(inverter.mask)
    for beams in OVERLOOKED.smoothing_beams:
        smooth = ndimage.gaussian_filter(
            residual, beams * beam.width / grid.cell_arcsec, mode="constant"
        )
        noise = robust_rms(smooth)
        islands, _ = ndimage.label(smooth > OVERLOOKED.outline_sigma * noise)
        is_detected = (smooth > OVERLOOKED.detection_sigma * noise) & ~inverter.mask
        is_found |= np.isin(islands, islands[is_detected])
    points = grid.positions(np.argwhere(is_found & ~inverter.mask))
    frame = evaluation.model.frame
    distances = np.linalg.norm(cast(frame.lens, points) - frame.centre, axis=1)
    return points[distances < OVERLOOKED.reach_radii * frame.lens.thetaE]
