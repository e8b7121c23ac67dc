"""The resolution in the source plane: the beam, carried back through the lens."""

from __future__ import annotations

import math

import numpy as np

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.imaging.gaussian import FWHM_PER_SIGMA
from casa_lensmodel.models.mass.images import find_images
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.rays import cast

# Gauss-Hermite nodes on each axis of the beam. Four are exact for a lens mapping that is cubic.
_NODES = 4
# A point whose image is a whole ring is moved by this fraction of the beam.
_OFF_AXIS = 0.01


def source_resolution(lens: Lens, beam: Beam, point: np.ndarray) -> float:
    """Return the FWHM of the beam at a source-plane point (dra, ddec), all in arcsec.

    The beam is laid on each image of the point, and its rays are traced to the source plane. The
    result is the geometric mean of their two widths there, for the image that gives the least. Away
    from a caustic that is the beam's width over the root of the magnification. On a caustic it
    stays above zero, since the magnification changes across the beam. It is NaN with no image.
    """
    if not np.isfinite(point).all():
        return math.nan
    nodes, node_weights = np.polynomial.hermite_e.hermegauss(_NODES)
    weights = np.outer(node_weights, node_weights).ravel()
    unit_offsets = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    offsets = unit_offsets @ np.linalg.cholesky(beam.shape.covariance).T
    try:
        positions, _ = find_images(lens, point)
    except InputError:
        positions, _ = find_images(lens, point + _OFF_AXIS * beam.width)
    widths = []
    for position in positions:
        covariance = np.cov(cast(lens, position + offsets).T, aweights=weights, bias=True)
        widths.append(FWHM_PER_SIGMA * abs(float(np.linalg.det(covariance))) ** 0.25)
    return min(widths, default=math.nan)
