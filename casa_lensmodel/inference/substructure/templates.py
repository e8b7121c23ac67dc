"""The products t.r of a residual with a subhalo of each mass at each pixel.

Whatever the source, the log evidence changes by the sum over the rays of a *pull* times the ray's
deflection. A pull is the rise in log evidence for each arcsec by which a ray lands further on. So
for subhaloes of one shape at all pixels, t.r is a convolution, once the pulls are binned in cells.

Binning blurs the cusp of a subhalo. So each ray's effect on the four nearest subhaloes is summed
exactly, as in the particle-particle, particle-mesh method of N-body codes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, sparse

from casa_lensmodel.inference.substructure.family import MASSES, SubhaloFamily
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.models.mass.rays import halo_deflection

_CORNERS = np.array([(0, 0), (0, 1), (1, 0), (1, 1)])


@dataclass(frozen=True)
class BinnedRays:
    """How the pulls of some rays reach the cells."""

    shares: sparse.csr_matrix  # [cell, ray]
    # What binning leaves out of t.r at the nearest cells: [mass and cell, ray and axis].
    near_field: sparse.csc_matrix


class Templates:
    """The deflections of a subhalo of each of `MASSES`, at one place for each masked pixel.

    The `places` are where the pixels' rays cross the main galaxy's plane, in arcsec.
    """

    def __init__(self, inverter: Inverter, family: SubhaloFamily, places: np.ndarray) -> None:
        self.places = places
        self._family = family
        self._grid = inverter.data.grid
        # A ray that passes the centre of a galaxy in front is thrown far off.
        side = np.array(inverter.mask.shape)
        cells = np.clip(np.rint(self._grid.indices(places)), -side // 2, 3 * side // 2).astype(int)
        self._corner = cells.min(axis=0)
        self._cells = tuple((cells - self._corner).T)
        self._box = tuple(np.ptp(cells, axis=0) + 1)
        # The transforms are padded to twice the size, so that the convolution does not wrap.
        self._shape = [fft.next_fast_len(2 * n, True) for n in self._box]
        lags = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in self._shape), indexing="ij")
        self._spectra = [
            fft.rfft2(np.moveaxis(self._deflection(mass, np.stack(lags, -1)), -1, 0))
            for mass in MASSES
        ]

    def _deflection(self, mass: float, lags: np.ndarray) -> np.ndarray:
        """Return the deflection [..., 2] at `lags` [..., 2] from a subhalo, which are in cells."""
        offsets = lags.reshape(-1, 2) @ self._grid.pixel_axes
        deflection = halo_deflection(self._family.halo(mass), self._family.scales, offsets)
        return deflection.reshape(lags.shape).astype(np.float32)

    def binned(self, points: np.ndarray) -> BinnedRays:
        """Return the rays that cross the main galaxy's plane at `points` [ray, 2], in arcsec."""
        nrays = len(points)
        ncells = math.prod(self._box)
        indices = np.clip(self._grid.indices(points) - self._corner, 0, np.array(self._box) - 1)
        corners = np.floor(indices).astype(int)[:, None] + _CORNERS
        lags = indices[:, None] - corners  # [ray, corner, axis]
        shares = np.prod(1 - np.abs(lags), axis=2)
        cells = np.ravel_multi_index(tuple(np.moveaxis(corners, -1, 0)), self._box, mode="clip")
        is_in_box = (corners < self._box).all(axis=2)

        missed = np.empty((nrays, 2, len(MASSES), len(_CORNERS)), np.float32)
        for number, mass in enumerate(MASSES):
            between_corners = self._deflection(mass, _CORNERS[:, None] - _CORNERS)
            as_binned = np.tensordot(shares, between_corners, 1)
            error = (as_binned - self._deflection(mass, lags)) * is_in_box[..., None]
            missed[:, :, number] = error.transpose(0, 2, 1)
        rows = cells[:, None, None] + ncells * np.arange(len(MASSES))[:, None]
        near_field = _by_column(missed, rows, (len(MASSES) * ncells, 2 * nrays))
        return BinnedRays(_by_column(shares, cells, (ncells, nrays)).tocsr(), near_field)

    def products(self, rays: BinnedRays, pulls: np.ndarray) -> np.ndarray:
        """Return t.r as [mass, masked pixel], for the `pulls` [ray, 2] of some `rays`."""
        binned = (rays.shares @ pulls).T.reshape(2, *self._box)
        east, north = fft.rfft2(binned.astype(np.float32), self._shape)
        near = (rays.near_field @ pulls.astype(np.float32).ravel()).reshape(-1, *self._box)
        products = []
        for (kernel_east, kernel_north), of_nearest in zip(self._spectra, near, strict=True):
            # Only the rows within the box are taken through the second transform.
            rows = fft.ifft(east * kernel_east + north * kernel_north, axis=0)[: self._box[0]]
            products.append(fft.irfft(rows, self._shape[1])[self._cells] + of_nearest[self._cells])
        return np.array(products, float)


def _by_column(values: np.ndarray, rows: np.ndarray, shape: tuple[int, int]) -> sparse.csc_matrix:
    """Return the matrix whose columns, in order, hold equally many `values`, in those `rows`."""
    all_rows = np.broadcast_to(rows.astype(np.int32), values.shape).flatten()
    starts = np.arange(0, values.size + 1, values.size // shape[1])
    matrix = sparse.csc_matrix((values.flatten(), all_rows, starts), shape)
    matrix.eliminate_zeros()
    return matrix
