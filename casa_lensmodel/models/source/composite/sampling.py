"""The rays through the masked pixels, and how light between the pixels is laid on the grid.

The likelihood knows the dirty image and the dirty beam only at the pixels, but both are smooth. So
light that falls between pixels is shared among its neighbours with the weights that interpolate a
smooth function there. It then has its true visibilities, which a mean over each pixel would taper.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.models.source.composite.settings import SAMPLING
from casa_lensmodel.numerics.compiling import compiled

_POINT_STEP = 1e-4  # pixels; of the differences that give a point's derivatives


class MaskedGrid:
    """The masked pixels of a grid. Images are given at those pixels, in Jy/arcsec^2."""

    def __init__(self, grid: Grid, mask: np.ndarray) -> None:
        self.grid = grid
        self.mask = mask
        self.indices = np.argwhere(mask)
        self.pixels = grid.positions(self.indices)  # (dra, ddec), in arcsec
        self.area = grid.cell_arcsec**2
        # The number of each masked pixel, or -1, with a border for the light that spreads.
        self._border = 2 * SAMPLING.point_reach
        numbers = np.full(mask.shape, -1, np.int32)
        numbers[mask] = np.arange(len(self.indices))
        self._numbers = np.pad(numbers, self._border, constant_values=-1)

    def sampling(self, bright: np.ndarray, order: int) -> Sampling:
        """Return `order` by `order` rays through each `bright` pixel, and one through the rest."""
        offsets = (np.arange(order) + 0.5) / order - 0.5
        within = np.stack(np.meshgrid(offsets, offsets, indexing="ij"), axis=-1).reshape(-1, 2)
        faint = np.flatnonzero(~bright).astype(np.int32)
        fine_indices = (self.indices[bright, None] + within).reshape(-1, 2)
        first_taps, weights = _interpolation_weights(offsets)
        corners = self.indices[bright] + self._border
        spreading = sparse.csc_matrix(
            _spreading(faint, corners, self._numbers, first_taps, weights / order),
            shape=(len(self.indices), len(faint) + len(fine_indices)),
        )
        points = np.concatenate([self.pixels[faint], self.grid.positions(fine_indices)])
        shares = np.concatenate([np.ones(len(faint)), np.full(len(fine_indices), order**-2.0)])
        return Sampling(points, self.area * shares, spreading)

    def sky_of_points(self, images: np.ndarray) -> np.ndarray:
        """Return the sky at the masked pixels for point `images`: [image, (dra, ddec, flux)]."""
        sky = np.zeros(len(self.indices))
        for image in images:
            numbers, patches = self.point_images(image[:2])
            sky[numbers] += image[2] * patches[:, 2]
        return sky

    def point_images(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the numbers of the masked pixels near a sky position, and three images on them.

        The images, [pixel, 3], are the derivatives of a point of 1 Jy in dra and ddec, and then
        that point itself. They are empty if it lies off the grid.
        """
        index = self.grid.indices(position)
        reach = SAMPLING.point_reach
        if not ((index > 1 - reach) & (index < np.array(self.mask.shape) + reach - 2)).all():
            return np.zeros(0, int), np.zeros((0, 3))
        first = np.floor(index).astype(int) + 1 - reach
        i, j = first + self._border
        numbers = self._numbers[i : i + 2 * reach, j : j + 2 * reach]
        distances = (first - index)[:, None] + np.arange(2 * reach)
        steps = _POINT_STEP * np.array([0, 1, -1])
        at, behind, ahead = _windowed_sinc(distances + steps[:, None, None])
        slopes = (ahead - behind) / (2 * _POINT_STEP)
        i, j = np.nonzero(numbers >= 0)
        per_pixel = np.column_stack([slopes[0, i] * at[1, j], at[0, i] * slopes[1, j]])
        per_arcsec = per_pixel @ self.grid.unit_axes / self.grid.cell_arcsec
        return numbers[i, j], np.column_stack([per_arcsec, at[0, i] * at[1, j]]) / self.area


@dataclass(frozen=True, eq=False)
class Sampling:
    """Rays through the masked pixels: one through each faint pixel, and more through the others."""

    points: np.ndarray  # the sky position of each ray, in arcsec: [ray, 2]
    areas: np.ndarray  # of the sky for which each ray stands, in arcsec^2
    spreading: sparse.csc_matrix  # from the brightness of the rays to that of the pixels


def _windowed_sinc(distances: np.ndarray) -> np.ndarray:
    """Return the weights of pixels at those `distances` from a point, in pixels."""
    inside = np.maximum(1 - (distances / SAMPLING.point_reach) ** 2, 0.0)
    return np.sinc(distances) * np.exp(SAMPLING.point_window * (np.sqrt(inside) - 1))


def _interpolation_weights(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first of the pixels that share the light at each offset, and their weights.

    The weights, [offset, tap], add up to 1, and have the least chi2 under a Gaussian dirty beam.
    """
    ntaps = SAMPLING.taps
    first_taps = np.floor(offsets).astype(np.int64) + 1 - ntaps // 2
    taps = np.arange(ntaps)

    def beam(lags: np.ndarray) -> np.ndarray:
        return np.exp(-((lags / SAMPLING.beam_sigma_pixels) ** 2) / 2)

    # The last row and column are those of Lagrange's multiplier.
    matrix = np.ones((ntaps + 1, ntaps + 1))
    matrix[:ntaps, :ntaps] = beam(taps[:, None] - taps)
    matrix[ntaps, ntaps] = 0.0
    targets = np.vstack([beam(taps[:, None] + first_taps - offsets), np.ones(len(offsets))])
    weights = np.linalg.solve(matrix, targets)[:ntaps].T
    weights[np.abs(weights) < 1e-10] = 0.0  # for a ray through the middle of a pixel
    return first_taps, weights


@compiled
def _spreading(
    faint: np.ndarray,
    corners: np.ndarray,
    numbers: np.ndarray,
    first_taps: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the values, the rows and the column starts of the matrix [pixel, ray].

    `faint` holds the numbers of the pixels with one ray. `corners` holds the indices, in the image
    `numbers`, of the others. Light that would spread out of the mask is lost.
    """
    order, ntaps = weights.shape
    nrays = len(faint) + len(corners) * order**2
    values = np.empty(len(faint) + (nrays - len(faint)) * ntaps**2)
    rows = np.empty(len(values), np.int32)
    starts = np.empty(nrays + 1, np.int32)
    for ray in range(len(faint)):
        starts[ray] = ray
        values[ray] = 1.0
        rows[ray] = faint[ray]
    ray = len(faint)
    count = len(faint)
    for pixel in range(len(corners)):
        for a in range(order):
            for b in range(order):
                starts[ray] = count
                ray += 1
                for tap_i in range(ntaps):
                    i = corners[pixel, 0] + first_taps[a] + tap_i
                    for tap_j in range(ntaps):
                        row = numbers[i, corners[pixel, 1] + first_taps[b] + tap_j]
                        weight = weights[a, tap_i] * weights[b, tap_j]
                        if row >= 0 and weight != 0:
                            values[count] = weight
                            rows[count] = row
                            count += 1
    starts[nrays] = count
    return values[:count], rows[:count], starts
