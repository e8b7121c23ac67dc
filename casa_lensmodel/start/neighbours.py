"""Islands of emission that may not be lensed: neighbours in the field, or the galaxy's own core.

No picture alone tells a neighbour from the counter-image of a cusp. These are only suspects.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from ..fourier.grid import Grid
from ..prepare.beam import Beam
from ..prepare.clean import Cleaned
from ..prepare.mask import faint_emission
from ..source.unlensed import Component
from .sketch import enclosing

_LIT, _SURE = 5.0, 8.0  # in sigma
_MISFIT = 0.15  # of its peak; the most by which a compact island departs from a Gaussian
_OUTSIDE, _INSIDE = 1.4, 0.4  # in radii of the rest of the emission
_MOST_SUSPECTS = 8
_CARVED = 7.0  # beams


@dataclass(frozen=True)
class _Island:
    points: np.ndarray
    flux: float
    component: Component | None  # if it is compact


def _gaussian(points: np.ndarray, values: np.ndarray, beam: Beam, rms: float) -> Component | None:
    top, peak = points[values.argmax()], values.max()
    offsets = (points - top) / beam.width

    def misses(x: np.ndarray) -> np.ndarray:
        along = (offsets - x[1:3]) @ [[x[3], 0], [x[4], x[5]]]
        return x[0] * np.exp(-(along**2).sum(axis=1) / 2) - values / peak

    x = optimize.least_squares(misses, [1, 0, 0, 2, 0, 2], max_nfev=30).x
    root = np.array([[x[3], 0], [x[4], x[5]]]) / beam.width
    if np.abs(misses(x)).max() > _MISFIT + 3 * rms / peak or np.hypot(*x[1:3]) > 1:
        return None
    point = Component(*(top + beam.width * x[1:3]).tolist())
    own = Component(0, 0, beam.major, beam.minor / beam.major, beam.pa).covariance
    excess = np.linalg.pinv(root @ root.T) - own
    resolved = np.trace(np.linalg.solve(own, excess)) > max(8 * rms / peak, 0.1)
    return point.shaped(excess) if resolved else point


def _islands(cleaned: Cleaned, grid: Grid) -> list[_Island]:
    restored, rms, beam = cleaned.restored, cleaned.rms, cleaned.beam
    lit = restored > _LIT * rms
    lit |= faint_emission(restored, cleaned.residual, beam.width / grid.cell_arcsec, _LIT)
    labels, islands = ndimage.label(ndimage.binary_dilation(lit, iterations=2))[0], []
    sure = max(_SURE * rms, -1.5 * restored.min())
    for pixels in ndimage.value_indices(labels, ignore_value=0).values():
        points, values = grid.positions(np.transpose(pixels)), restored[pixels]
        if values.max() > sure or len(values) > 10 * (beam.width / grid.cell_arcsec) ** 2:
            found = _gaussian(points, values, beam, rms) if values.max() > sure else None
            islands.append(_Island(points[values > 0.1 * values.max()], values.sum(), found))
    return islands


def suspects(cleaned: Cleaned, grid: Grid) -> list[Component]:
    """The most compact islands that lie well outside, or in the middle of, all the others."""
    islands = sorted(_islands(cleaned, grid), key=lambda each: (bool(each.component), -each.flux))
    if len(islands) < 2:
        return []
    # Distances count from the brightest extended island, or else from among the compact ones.
    middles = np.array([each.points.mean(axis=0) for each in islands])
    hub = np.median(middles, axis=0) if islands[0].component else middles[0]
    compact = [k for k, each in enumerate(islands) if each.component]
    compact.sort(key=lambda k: -np.linalg.norm(middles[k] - hub))

    def radii(chosen: list[int]) -> np.ndarray:
        rest = [each for k, each in enumerate(islands) if k not in chosen]
        if sum(1 if each.component else 2 for each in rest) < 2:
            return np.ones(1)
        middle, radius = enclosing(np.concatenate([each.points for each in rest]))
        return np.linalg.norm(middles[chosen] - middle, axis=1) / radius

    counts = range(min(len(compact), _MOST_SUSPECTS), 0, -1)
    outer = next((compact[:n] for n in counts if radii(compact[:n]).min() > _OUTSIDE), [])
    inner = [k for k in compact[len(outer) :][:_MOST_SUSPECTS] if radii([*outer, k])[-1] < _INSIDE]
    return [found for k in outer + inner[:1] if (found := islands[k].component)]


def carved(mask: np.ndarray, grid: Grid, components: list[Component], beam: Beam) -> np.ndarray:
    """The mask without those of its islands that hold nothing but components."""
    points, near = grid.positions(np.argwhere(mask)), np.zeros(int(mask.sum()), bool)
    holds = near.copy()
    for each in components:
        distances = np.linalg.norm(points - each.place, axis=1)
        near |= distances < _CARVED * beam.major + 3 * each.fwhm
        holds |= distances < beam.minor
    labels = ndimage.label(mask)[0]
    gone = np.setdiff1d(labels[mask][holds], labels[mask][~near])
    kept = mask & ~np.isin(labels, gone)
    return kept if kept.any() else mask
