"""Images of the source that a lens predicts outside the mask, where the model is held at zero."""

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
from casa_lensmodel.models.mass.rays import cast
from casa_lensmodel.models.source.pixellated.flux import seen_triangles

REACH = 2.3  # in Einstein radii; an isothermal lens has no multiple image beyond 2
_MOST_SIDE = 1200
_TRUSTED = 5.0  # times the source's noise
_NOTABLE = 3.0  # in sigma
_CORE = 0.3  # of the source's peak; its images belong in the mask however faint they are
_RIM = 4.0  # beams
_LONGEST_STEP = 4.0  # between the rays of neighbouring samples, in their spacing


@dataclass(frozen=True)
class Outside:
    points: np.ndarray  # [n, (dra, ddec)] that the mask should hold
    significance: float  # of the brightest, in sigma
    position: np.ndarray


def _detected(inverter: Inverter, solution: Solution, beam: Beam) -> np.ndarray:
    """Which vertices are cast by emission. Where the mask holds a demagnified patch of blank sky,
    the source is little held by the prior, and its noise would predict bright images.
    """
    cell, sky = inverter.data.grid.cell_arcsec, np.zeros(inverter.mask.shape)
    sky[inverter.mask] = cell**2 * solution.system.plane.to_pixels(solution.rough.values)
    restored = beam.restore(sky, cell)[inverter.mask][inverter.layout.casting]
    return restored > min(_TRUSTED / math.sqrt(inverter.data.total_weight), _CORE * restored.max())


def spilt(inverter: Inverter, solution: Solution, beam: Beam) -> np.ndarray:
    """[n, (dra, ddec)]: where faint arcs run on past the mask, if that is the worst residual."""
    data, mask, cell = inverter.data, inverter.mask, inverter.data.grid.cell_arcsec
    sky = np.zeros(mask.shape)
    sky[mask] = cell**2 * solution.system.plane.to_pixels(solution.rough.values)
    residual = data.dirty - convolve(data, sky)
    noise, rim = robust_rms(residual[~mask]), padded(mask, _RIM * beam.width / cell) & ~mask
    if residual[rim].max(initial=0.0) <= max(_TRUSTED * noise, np.abs(residual[mask]).max()):
        return np.zeros((0, 2))
    return data.grid.positions(np.argwhere(rim & (residual > (_TRUSTED - 1) * noise)))


def images_outside(inverter: Inverter, solution: Solution, beam: Beam) -> Outside:
    """Looks all around the lens, beyond the grid too."""
    plane, grid, source = solution.system.plane, inverter.data.grid, solution.rough.values
    lens, cell = plane.lens, grid.cell_arcsec
    step = math.ceil(2 * REACH * lens.thetaE / cell / _MOST_SIDE)
    half = math.ceil(REACH * lens.thetaE / cell / step)
    centre = np.rint(grid.indices(np.array([lens.dra, lens.ddec]))).astype(int)
    indices = centre + step * np.moveaxis(np.indices((2 * half + 1,) * 2) - half, 0, -1)
    points = grid.positions(indices)
    rays = cast(lens, points.reshape(-1, 2)).reshape(points.shape)

    peak = np.abs(source).max()
    trusted = np.where(source > _TRUSTED * noise_level(source) * peak, source, 0.0)
    trusted *= _detected(inverter, solution, beam)
    if not trusted.any():
        return Outside(np.zeros((0, 2)), 0.0, np.zeros(2))
    lit = solution.vertices[trusted > 0]
    wanted = ((rays >= lit.min(axis=0)) & (rays <= lit.max(axis=0))).all(axis=-1)
    # One sample of a demagnified central image would stand for far too much flux.
    for change in np.gradient(rays, axis=(0, 1)):
        wanted &= np.einsum("ijk,ijk->ij", change, change) < (_LONGEST_STEP * step * cell) ** 2
    on_grid = wanted & ((indices >= 0) & (indices < grid.shape)).all(axis=-1)
    wanted[on_grid] = ~inverter.mask[tuple(indices[on_grid].T)]

    seen, brightness = seen_triangles(plane, inverter.layout.stride * cell), np.zeros(wanted.shape)
    brightness[wanted] = plane.mesh.interpolation(rays[wanted], seen) @ trusted
    significance = beam.restore(brightness * (step * cell) ** 2, step * cell)
    significance *= math.sqrt(inverter.data.total_weight) * inverter.data.response.mean()
    notable = (brightness > _CORE * peak) | ((brightness > 0) & (significance > _NOTABLE))
    top = np.unravel_index(significance.argmax(), significance.shape)
    return Outside(points[notable], float(significance[top]), points[top])
