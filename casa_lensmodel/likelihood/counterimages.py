"""Lensed emission outside the mask, where the model is held at zero.

It is of two kinds: images that the lens predicts there, and arcs that run on past the mask's edge.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.imaging.image_precision import convolve
from casa_lensmodel.imaging.mask import padded, robust_rms
from casa_lensmodel.likelihood.adaptive import noise_level
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.settings import COUNTERIMAGES
from casa_lensmodel.models.mass.rays import cast
from casa_lensmodel.models.source.pixellated.flux import seen_triangles

# Images are sought out to this many Einstein radii. An isothermal lens has no multiple image
# beyond 2.
IMAGE_REACH_RADII = 2.3


@dataclass(frozen=True)
class PredictedImages:
    """The images that a lens predicts outside the mask. Positions are (dra, ddec) in arcsec."""

    points: np.ndarray  # [n, 2], which the mask should hold
    significance: float  # of the brightest image, in sigma
    position: np.ndarray  # of the brightest image


def arcs_beyond_mask(inverter: Inverter, solution: Solution, beam: Beam) -> np.ndarray:
    """Return the points where faint arcs run on past the mask: [n, (dra, ddec)] in arcsec.

    There are none unless the residual in a rim around the mask is both significant and higher than
    anywhere within the mask.
    """
    data = inverter.data
    mask = inverter.mask
    residual = data.dirty - convolve(data, inverter.sky(solution, refined=False))
    noise = robust_rms(residual[~mask])
    rim = padded(mask, COUNTERIMAGES.rim_beams * beam.width / data.grid.cell_arcsec) & ~mask
    threshold = max(COUNTERIMAGES.detection_sigma * noise, np.abs(residual[mask]).max())
    if residual[rim].max(initial=0.0) <= threshold:
        return np.zeros((0, 2))
    return data.grid.positions(np.argwhere(rim & (residual > COUNTERIMAGES.rim_sigma * noise)))


def _detected_source(inverter: Inverter, solution: Solution, beam: Beam) -> np.ndarray:
    """Return the source's surface brightness where it is detected, and 0 at the other vertices.

    A vertex must be above the source's noise, and be cast by a pixel with emission. Where the mask
    holds a demagnified patch of blank sky, the source is little held by the prior, and its noise
    would predict bright images.
    """
    source = solution.approximate.values
    above_noise = source > (
        COUNTERIMAGES.detection_sigma * noise_level(source) * np.abs(source).max()
    )
    restored = beam.restore(inverter.sky(solution, refined=False), inverter.data.grid.cell_arcsec)
    at_vertices = restored[inverter.mask][inverter.layout.casting]
    threshold = min(
        COUNTERIMAGES.detection_sigma / math.sqrt(inverter.data.total_weight),
        COUNTERIMAGES.core_fraction * at_vertices.max(),
    )
    return np.where(above_noise & (at_vertices > threshold), source, 0.0)


def images_outside(inverter: Inverter, solution: Solution, beam: Beam) -> PredictedImages:
    """Return the images of the source outside the mask, and even off the grid."""
    plane = solution.system.plane
    lens = plane.lens
    grid = inverter.data.grid
    cell = grid.cell_arcsec

    # Sample a square about the lens at every `step`th pixel of the grid, continued past its edges.
    step = math.ceil(2 * IMAGE_REACH_RADII * lens.thetaE / cell / COUNTERIMAGES.max_side)
    half = math.ceil(IMAGE_REACH_RADII * lens.thetaE / cell / step)
    side = 2 * half + 1
    spacing = step * cell
    centre = np.rint(grid.indices(np.array([lens.dra, lens.ddec]))).astype(int)
    indices = centre + step * np.moveaxis(np.indices((side, side)) - half, 0, -1)
    points = grid.positions(indices)
    rays = cast(lens, points.reshape(-1, 2)).reshape(points.shape)

    source = _detected_source(inverter, solution, beam)
    if not source.any():
        return PredictedImages(np.zeros((0, 2)), 0.0, np.zeros(2))

    # Keep the samples outside the mask whose rays land within the bounds of the detected source.
    detected = solution.vertices[source > 0]
    kept = ((rays >= detected.min(axis=0)) & (rays <= detected.max(axis=0))).all(axis=-1)
    # One sample of a demagnified central image would stand for far too much flux.
    for change in np.gradient(rays, axis=(0, 1)):
        squared_steps = np.einsum("ijk,ijk->ij", change, change)
        kept &= squared_steps < (COUNTERIMAGES.max_ray_step * spacing) ** 2
    on_grid = kept & ((indices >= 0) & (indices < grid.shape)).all(axis=-1)
    kept[on_grid] = ~inverter.mask[tuple(indices[on_grid].T)]

    seen = seen_triangles(plane, inverter.layout.stride * cell)
    brightness = np.zeros(kept.shape)
    brightness[kept] = plane.mesh.interpolation(rays[kept], seen) @ source
    significance = beam.restore(brightness * spacing**2, spacing)
    significance *= math.sqrt(inverter.data.total_weight) * inverter.data.response.mean()
    is_of_core = (
        brightness > COUNTERIMAGES.core_fraction * np.abs(solution.approximate.values).max()
    )
    is_notable = (brightness > 0) & (significance > COUNTERIMAGES.notable_sigma)
    brightest = np.unravel_index(significance.argmax(), significance.shape)
    return PredictedImages(
        points[is_of_core | is_notable], float(significance[brightest]), points[brightest]
    )
