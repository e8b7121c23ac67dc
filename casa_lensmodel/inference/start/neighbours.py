"""Islands of emission that may not be lensed: neighbours in the field, or the galaxy's own core.

An image alone cannot tell a neighbour from the counter-image of a cusp, so these are only
candidates. The fit decides.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.imaging.clean import Cleaned
from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.imaging.mask import faint_emission
from casa_lensmodel.inference.start.settings import NEIGHBOURS
from casa_lensmodel.inference.start.smoothed_clean_model import enclosing
from casa_lensmodel.models.source.parametric.unlensed import UnlensedComponent


@dataclass(frozen=True)
class _Island:
    """A connected region of emission."""

    points: np.ndarray  # the positions of its brighter pixels, in arcsec: [n, 2]
    flux: float  # the sum of its pixels, in Jy/beam
    component: UnlensedComponent | None  # the point or Gaussian that fits it, if one does

    @property
    def is_compact(self) -> bool:
        return self.component is not None

    @property
    def centre(self) -> np.ndarray:
        return self.points.mean(axis=0)


def _fit_gaussian(
    points: np.ndarray, values: np.ndarray, beam: Beam, rms: float
) -> UnlensedComponent | None:
    """Return the point or Gaussian that fits an island, with the beam deconvolved; or None.

    `points` is [n, 2] in arcsec. `values` and their noise `rms` are in Jy/beam.
    """
    peak = values.max()
    peak_position = points[values.argmax()]
    offsets = (points - peak_position) / beam.width

    # The parameters are the height, the centre, and the Cholesky factor of the inverse covariance,
    # in units of the peak and of the beam's width.
    def residuals(parameters: np.ndarray) -> np.ndarray:
        height, east, north, xx, yx, yy = parameters
        whitened = (offsets - [east, north]) @ [[xx, 0], [yx, yy]]
        return height * np.exp(-(whitened**2).sum(axis=1) / 2) - values / peak

    start = [1, 0, 0, 2, 0, 2]
    best = optimize.least_squares(residuals, start, max_nfev=NEIGHBOURS.max_evaluations).x
    shift = best[1:3]
    xx, yx, yy = best[3:]
    allowed_misfit = NEIGHBOURS.max_misfit + NEIGHBOURS.misfit_sigma * rms / peak
    if np.abs(residuals(best)).max() > allowed_misfit or np.hypot(*shift) > NEIGHBOURS.max_shift:
        return None

    point = UnlensedComponent(*(peak_position + beam.width * shift).tolist())
    root = np.array([[xx, 0], [yx, yy]]) / beam.width
    beam_covariance = beam.shape.covariance
    deconvolved = np.linalg.pinv(root @ root.T) - beam_covariance
    broadening = np.trace(np.linalg.solve(beam_covariance, deconvolved))
    if broadening > max(NEIGHBOURS.broadening_sigma * rms / peak, NEIGHBOURS.min_broadening):
        return point.with_covariance(deconvolved)
    return point


def _islands(cleaned: Cleaned, grid: Grid) -> list[_Island]:
    """Return the islands of the CLEAN image that are too bright or too large to be noise."""
    restored = cleaned.restored
    rms = cleaned.rms
    beam_pixels = cleaned.beam.width / grid.cell_arcsec
    detected = restored > NEIGHBOURS.detection_sigma * rms
    detected |= faint_emission(restored, cleaned.residual, beam_pixels, NEIGHBOURS.detection_sigma)
    labels, _ = ndimage.label(ndimage.binary_dilation(detected, iterations=NEIGHBOURS.grow_pixels))
    secure_level = max(NEIGHBOURS.secure_sigma * rms, -NEIGHBOURS.negative_factor * restored.min())
    islands = []
    for pixels in ndimage.value_indices(labels, ignore_value=0).values():
        points = grid.positions(np.transpose(pixels))
        values = restored[pixels]
        if values.max() > secure_level:
            component = _fit_gaussian(points, values, cleaned.beam, rms)
        elif len(values) > NEIGHBOURS.min_faint_area * beam_pixels**2:
            component = None
        else:
            continue
        brighter = values > NEIGHBOURS.outline_fraction * values.max()
        islands.append(_Island(points[brighter], values.sum(), component))
    return islands


def _relative_distances(islands: list[_Island], chosen: list[int]) -> np.ndarray:
    """Return how far the `chosen` islands lie from the middle of the others, in their radius.

    The others must be enough to be a lens: an extended island, or two compact ones. If they are
    not, the result is a single 1, which is neither outside nor inside.
    """
    others = [island for k, island in enumerate(islands) if k not in chosen]
    if len(others) < 2 and all(island.is_compact for island in others):
        return np.ones(1)
    middle, radius = enclosing(np.concatenate([island.points for island in others]))
    centres = np.array([islands[k].centre for k in chosen])
    return np.linalg.norm(centres - middle, axis=1) / radius


def unlensed_candidates(cleaned: Cleaned, grid: Grid) -> list[UnlensedComponent]:
    """Return components for the compact islands that may not be lensed.

    These are as many as lie well outside all the other islands, and at most one in their middle.
    """
    islands = sorted(_islands(cleaned, grid), key=lambda island: (island.is_compact, -island.flux))
    if len(islands) < 2:
        return []
    # Distances count from the brightest extended island, or else from among the compact ones.
    centres = np.array([island.centre for island in islands])
    origin = np.median(centres, axis=0) if islands[0].is_compact else centres[0]
    farthest_first = [k for k, island in enumerate(islands) if island.is_compact]
    farthest_first.sort(key=lambda k: -np.linalg.norm(centres[k] - origin))

    chosen: list[int] = []
    for count in range(min(len(farthest_first), NEIGHBOURS.max_suspects), 0, -1):
        if _relative_distances(islands, farthest_first[:count]).min() > NEIGHBOURS.outside_radii:
            chosen = farthest_first[:count]
            break
    remaining = farthest_first[len(chosen) :]
    for k in remaining[: NEIGHBOURS.max_suspects]:
        if _relative_distances(islands, [*chosen, k])[-1] < NEIGHBOURS.inside_radii:
            chosen.append(k)
            break
    components = [islands[k].component for k in chosen]
    return [component for component in components if component is not None]


def mask_without_components(
    mask: np.ndarray, grid: Grid, components: list[UnlensedComponent], beam: Beam
) -> np.ndarray:
    """Return the mask without those of its islands that hold nothing but unlensed `components`.

    If that would leave nothing, the mask is returned whole.
    """
    points = grid.positions(np.argwhere(mask))
    near_component = np.zeros(len(points), bool)
    on_component = np.zeros(len(points), bool)
    for component in components:
        distances = np.linalg.norm(points - component.place, axis=1)
        reach = NEIGHBOURS.removal_beams * beam.major + NEIGHBOURS.removal_fwhms * component.fwhm
        near_component |= distances < reach
        on_component |= distances < beam.minor
    labels, _ = ndimage.label(mask)
    removed = np.setdiff1d(labels[mask][on_component], labels[mask][~near_component])
    kept = mask & ~np.isin(labels, removed)
    return kept if kept.any() else mask
